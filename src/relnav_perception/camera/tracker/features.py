"""Patches of the last frame, anchored on the surface and found again by normalised correlation, coarse to fine.

They show how the target has moved since that frame, whatever lies behind it. They cannot show where it is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import inner, kernel
from relnav_geometry.linear import inverse_of
from relnav_io.arrays import Array
from relnav_perception.camera.tracker.mixture import Rows, solve, worth_of
from relnav_perception.camera.tracker.outline import MeshView
from relnav_perception.camera.tracker.placement import Placement, Projector
from relnav_perception.camera.tracker.scales import coarsest_level, level_for, spread_px
from relnav_perception.camera.windows import Pyramid

_HALF = 4
_SIDE = 2 * _HALF + 1
"""Of a patch, in samples."""
_FINEST_SIZE = 320
"""Features are matched at the finest level at which the target spans at most this many samples."""
_RAYS, _MOST_FEATURES, _LEAST_FEATURES = 300, 48, 8
"""The points that are tried, the most that are kept, and the fewest that check each other on a pose."""
_COARSE_FEATURES = 32
"""At a coarse level the patches overlap, so fewer are matched."""
_LEAST_TEXTURE = 1.0
"""The mean square of a patch's gradient in its weaker direction, in grey levels. Less is mostly noise."""
_BROKEN_SHARE = 0.1
"""A patch across the outline holds background too, so its texture counts for this much."""
_LEAST_FACING = 0.25
"""The cosine at which a surface is too oblique for a patch to keep its look."""
_LEAST_CORRELATION = 0.7
"""A patch that explains under half of the variance is no match."""
_USUAL_REACH, _MOST_REACH, _REFINING_REACH = 5, 14, 3
"""In samples: of the first search unless the target is too small for a coarser one, then, and of each later one."""
_PRESENCE = 0.8
"""The probability that a match is true."""
_LEAST_MATCHED = 0.4
"""The share of the features that must agree on one motion. Those of a target that is gone reach about a tenth."""
_SHARED_SIZE, _SHARED_CORRELATION = 0.25, 0.5
"""Within this share of the target's size, features have errors that are so correlated, since the light is the same."""
_LEAST_SCATTER = 0.1
"""In samples. It is what interpolation leaves."""


@dataclass(eq=False)
class Keyframe:
    image: Array
    """The part of a level of the pyramid that holds the target."""
    corner: Array
    """Its first sample in that level."""
    level: int
    size_px: float
    points_m: Array
    tangents: Array
    """(n, 3, 2): two directions along the surface at each point, in `target`."""
    pixels: Array
    slopes: Array
    """(n, 2, 2): how the pixel moves along those."""
    worth: Array
    """Of each feature, as a share of an independent one. They are in order of their texture."""

    @classmethod
    def of(cls, pyramid: Pyramid, projector: Projector, seen: MeshView, placement: Placement) -> "Keyframe | None":
        """Anchor the most textured patches where that placement puts them."""
        level = max(int(np.ceil(np.log2(seen.size_px / _FINEST_SIZE))), 0)
        points_m, normals, is_unbroken = seen.surface_points(_RAYS, _HALF * 2**level)
        if len(points_m) < _LEAST_FEATURES:
            return None
        pixels, jacobians = projector.project(placement, points_m, np.full(len(points_m), -1))
        image, pose = pyramid.level(level), placement.pose
        samples = (pixels + 0.5) / 2**level - 0.5
        sights = points_m + pose.position_m @ pose.R_frame_target
        is_facing = np.abs(np.einsum("ni,ni->n", sights, normals)) > _LEAST_FACING * np.linalg.norm(sights, axis=1)
        texture = _texture(image, samples) * is_facing
        kept = np.argsort(-texture * np.where(is_unbroken, 1.0, _BROKEN_SHARE), kind="stable")[:_MOST_FEATURES]
        kept = kept[texture[kept] > _LEAST_TEXTURE]
        if len(kept) < _LEAST_FEATURES:
            return None
        tangents = _tangents(normals[kept])
        slopes = jacobians[kept, :, :3] @ pose.R_frame_target @ tangents
        margin = 2 * _HALF * 2 ** max(coarsest_level(seen.size_px) - level, 0)
        left, top = corner = np.maximum(samples[kept].min(axis=0).astype(int) - margin, 0)
        right, bottom = samples[kept].max(axis=0).astype(int) + margin
        cut = image[top : bottom + 1, left : right + 1].copy()
        pixels = pixels[kept]
        worth = worth_of(pixels, np.full(pixels.shape, 0.5**0.5), _SHARED_SIZE * seen.size_px, _SHARED_CORRELATION)
        return cls(cut, corner, level, seen.size_px, points_m[kept], tangents, pixels, slopes, worth)


class Motion(NamedTuple):
    placement: Placement
    """Where the target is now, if it was where the keyframe has it."""
    covariance: Array
    """Of the position and the attitude, given that."""


def follow(
    keyframe: Keyframe, pyramid: Pyramid, projector: Projector, guess: Placement, covariance: Array
) -> Motion | None:
    """Find the features within the covariance of a guess. Give None unless enough of them agree on one motion."""
    count, prior = len(keyframe.points_m), inverse_of(covariance[:6, :6].copy())
    on_body, earlier = np.full(count, -1), Pyramid(keyframe.image)
    placement, step = guess, np.zeros(len(covariance))
    pixels, jacobians = projector.project(placement, keyframe.points_m, on_body)
    reach_px = 2 * spread_px(jacobians[:, :, :6].reshape(-1, 6), covariance[:6, :6])
    first = max(level_for(reach_px, _USUAL_REACH, keyframe.size_px), keyframe.level)
    reach = int(np.clip(np.ceil(reach_px / 2**first), _REFINING_REACH, _MOST_REACH))
    for level in (*range(first, keyframe.level, -2), keyframe.level):
        halvings = level - keyframe.level
        used = slice(_COARSE_FEATURES if halvings else None)
        then = ((keyframe.pixels[used] + 0.5) / 2**keyframe.level - keyframe.corner) / 2**halvings - 0.5
        now = (pixels[used] + 0.5) / 2**level - 0.5
        slopes = jacobians[used, :, :3] @ placement.pose.R_frame_target @ keyframe.tangents[used]
        images = earlier.level(halvings), pyramid.level(level)
        offsets, axes, is_found = _matches(*images, then, keyframe.slopes, now, slopes, reach)
        jacobian = (axes @ jacobians[used, :, :6]).reshape(-1, 6) / 2**level
        shares, worth = is_found.repeat(2), keyframe.worth[used].repeat(2)
        rows = Rows(jacobian, offsets.reshape(-1, 1), shares[:, None], _PRESENCE * shares, worth, 2.0 * reach + 1)
        solution = solve(rows, placement.step_to(guess)[:6], prior, np.zeros(6), reach / 2)
        step[:6] = solution.step
        placement, reach = placement.moved(step), _REFINING_REACH
        if level > keyframe.level:
            pixels, jacobians = projector.project(placement, keyframe.points_m, on_body)
    matched = float(solution.matched.reshape(-1, 2).min(axis=1).sum())
    if matched < max(_LEAST_MATCHED * np.count_nonzero(projector.camera.sees(pixels)), _LEAST_FEATURES):
        return None
    information = solution.information / max(solution.scatter, _LEAST_SCATTER) ** 2
    return Motion(placement, inverse_of(information + prior))


@kernel
def _tangents(normals: Array) -> Array:
    """Give an orthonormal pair for each normal (Duff et al.)."""
    tangents = np.empty((len(normals), 3, 2))
    for n in range(len(normals)):
        x, y, z = normals[n, 0], normals[n, 1], normals[n, 2]
        sign = np.copysign(1.0, z)
        a = -1 / (sign + z)
        tangents[n, 0, 0], tangents[n, 1, 0], tangents[n, 2, 0] = 1 + sign * x * x * a, sign * x * y * a, -sign * x
        tangents[n, 0, 1], tangents[n, 1, 1], tangents[n, 2, 1] = x * y * a, sign + y * y * a, -y
    return tangents


@kernel
def _texture(image: Array, samples: Array) -> Array:
    """Give the lesser eigenvalue of each patch's structure tensor (Shi and Tomasi), or zero at the frame's border."""
    texture = np.zeros(len(samples))
    for n in range(len(samples)):
        if _HALF < samples[n, 0] < image.shape[1] - _HALF - 2 and _HALF < samples[n, 1] < len(image) - _HALF - 2:
            column, row = int(samples[n, 0] + 0.5), int(samples[n, 1] + 0.5)
            uu, uv, vv = _structure(image[row - _HALF : row + _HALF + 1, column - _HALF : column + _HALF + 1])
            texture[n] = (uu + vv) / 2 - np.hypot((uu - vv) / 2, uv)
    return texture


@inner
def _structure(patch: Array) -> tuple[float, float, float]:
    uu = uv = vv = 0.0
    for v in range(1, _SIDE - 1):
        for u in range(1, _SIDE - 1):
            du, dv = float(patch[v, u + 1]) - patch[v, u - 1], float(patch[v + 1, u]) - patch[v - 1, u]
            uu += du * du
            uv += du * dv
            vv += dv * dv
    scale = 0.25 / (_SIDE - 2) ** 2
    return scale * uu, scale * uv, scale * vv


@inner
def _cut(patch: Array, image: Array, u: float, v: float, warp: tuple[float, float, float, float]) -> None:
    """Fill a patch from around (u, v), with zero mean and unit norm."""
    mean = squares = 0.0
    for row in range(_SIDE):
        for column in range(_SIDE):
            x = min(max(u + warp[0] * (column - _HALF) + warp[1] * (row - _HALF), 0.0), image.shape[1] - 1.001)
            y = min(max(v + warp[2] * (column - _HALF) + warp[3] * (row - _HALF), 0.0), len(image) - 1.001)
            i, j = int(y), int(x)
            upper = image[i, j] + (x - j) * (float(image[i, j + 1]) - image[i, j])
            lower = image[i + 1, j] + (x - j) * (float(image[i + 1, j + 1]) - image[i + 1, j])
            patch[row, column] = grey = upper + (y - i) * (lower - upper)
            mean += grey / _SIDE**2
            squares += grey * grey
    scale = 1 / np.sqrt(max(squares - _SIDE**2 * mean**2, 1.0))
    for row in range(_SIDE):
        for column in range(_SIDE):
            patch[row, column] = (patch[row, column] - mean) * scale


@inner
def _best_place(patch: Array, image: Array, column: int, row: int, reach: int, scratch: Array) -> tuple[int, int]:
    """Give the shift with the greatest normalised correlation. The window is flat, so that the sums vectorise."""
    width, window, products = 2 * reach + _SIDE, scratch[0], scratch[1]
    across, across_squares, totals, squares = scratch[2], scratch[3], scratch[4], scratch[5]
    middle = np.float32(image[row, column])
    for v in range(width):
        i = min(max(row - reach - _HALF + v, 0), len(image) - 1)
        for u in range(width):
            window[v * width + u] = image[i, min(max(column - reach - _HALF + u, 0), image.shape[1] - 1)] - middle
    for k in range(width * width):
        products[k] = across[k] = across_squares[k] = totals[k] = squares[k] = 0
    for u in range(_SIDE):
        shifted = window[u:]
        for k in range(width * width - _SIDE + 1):
            across[k] += shifted[k]
            across_squares[k] += shifted[k] * shifted[k]
        for v in range(_SIDE):
            shifted, weight = window[v * width + u :], np.float32(patch[v, u])
            for k in range(2 * reach * (width + 1) + 1):
                products[k] += weight * shifted[k]
    count = 2 * reach * (width + 1) + 1
    for v in range(1, _SIDE):
        below, below_squares = across[v * width :], across_squares[v * width :]
        for k in range(count):
            totals[k] += below[k]
            squares[k] += below_squares[k]
    best, best_u, best_v = 0.0, reach, reach
    for v in range(2 * reach + 1):
        for u in range(2 * reach + 1):
            k = v * width + u
            variance = max(squares[k] + across_squares[k] - (totals[k] + across[k]) ** 2 / _SIDE**2, 1.0)
            if products[k] * abs(products[k]) > best * variance:
                best, best_u, best_v = products[k] ** 2 / variance, u, v
    return best_u - reach, best_v - reach


@kernel
def _matches(
    earlier: Array, image: Array, then: Array, then_slopes: Array, now: Array, slopes: Array, reach: int
) -> tuple[Array, Array, Array]:
    """Give each feature's offset from `now` along two axes, those axes, and whether it was found.

    The axes are the patch's own. One along which it has little texture is shortened, which gives that row less weight.
    """
    offsets, axes, is_found = np.zeros((len(now), 2)), np.zeros((len(now), 2, 2)), np.zeros(len(now))
    patch, found = np.empty((_SIDE, _SIDE)), np.empty((_SIDE, _SIDE))
    scratch = np.empty((6, (2 * reach + _SIDE) ** 2), np.float32)
    for n in range(len(now)):
        a, b, c, d = slopes[n, 0, 0], slopes[n, 0, 1], slopes[n, 1, 0], slopes[n, 1, 1]
        p, q, r, s = then_slopes[n, 0, 0], then_slopes[n, 0, 1], then_slopes[n, 1, 0], then_slopes[n, 1, 1]
        area = a * d - b * c
        is_inside = 0 <= now[n, 0] < image.shape[1] - 1 and 0 <= now[n, 1] < len(image) - 1
        if not (is_inside and 0.25 < area / (p * s - q * r) < 4 and min(earlier.shape) > 1):
            continue
        warp = (p * d - q * c) / area, (q * a - p * b) / area, (r * d - s * c) / area, (s * a - r * b) / area
        _cut(patch, earlier, then[n, 0], then[n, 1], warp)
        column, row = int(now[n, 0] + 0.5), int(now[n, 1] + 0.5)
        shift = _best_place(patch, image, column, row, reach, scratch)
        u, v = float(column + shift[0]), float(row + shift[1])
        uu, uv, vv = _structure(patch)
        damping = 0.02 * (uu + vv) + 1e-12
        correlation = 0.0
        for _ in range(2):  # Lucas-Kanade, for the fraction of a sample
            _cut(found, image, u, v, (1.0, 0.0, 0.0, 1.0))
            along_u = along_v = correlation = 0.0
            for i in range(_SIDE):
                for j in range(_SIDE):
                    correlation += patch[i, j] * found[i, j]
                    if 0 < i < _SIDE - 1 and 0 < j < _SIDE - 1:
                        along_u += (patch[i, j + 1] - patch[i, j - 1]) * (patch[i, j] - found[i, j])
                        along_v += (patch[i + 1, j] - patch[i - 1, j]) * (patch[i, j] - found[i, j])
            gain = 0.5 / (_SIDE - 2) ** 2 / ((uu + damping) * (vv + damping) - uv * uv)
            u += min(max(gain * ((vv + damping) * along_u - uv * along_v), -0.6), 0.6)
            v += min(max(gain * ((uu + damping) * along_v - uv * along_u), -0.6), 0.6)
        if correlation > _LEAST_CORRELATION:
            angle, half_gap = 0.5 * np.arctan2(2 * uv, uu - vv), np.hypot((uu - vv) / 2, uv)
            weak = min(np.sqrt(3 * max((uu + vv) / 2 - half_gap, 0.0) / ((uu + vv) / 2 + half_gap)), 1.0)
            axes[n, 0, 0], axes[n, 0, 1] = np.cos(angle), np.sin(angle)
            axes[n, 1, 0], axes[n, 1, 1] = -weak * np.sin(angle), weak * np.cos(angle)
            for i in range(2):
                offsets[n, i] = axes[n, i, 0] * (u - now[n, 0]) + axes[n, i, 1] * (v - now[n, 1])
            is_found[n] = 1.0
    return offsets, axes, is_found
