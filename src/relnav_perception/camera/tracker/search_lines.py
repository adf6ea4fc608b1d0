"""The image's edges along a line across each of the mesh's (RAPiD, with several candidates on a line)."""

import numpy as np

from relnav_geometry.kernels import inner, kernel, tight_loop
from relnav_io.arrays import Array
from relnav_perception.camera.tracker.mixture import Rows, worth_of
from relnav_perception.camera.tracker.outline import CREASE, EdgePoints
from relnav_perception.camera.tracker.placement import DILATION, Placement, Projector

_PARALLELS = np.array([-3.0, -1.5, 0.0, 1.5, 3.0])
"""The offsets of the lines that are averaged, in samples. That suppresses noise and texture, but no edge."""
_PARALLEL_SQUARES = float(np.square(_PARALLELS).sum())
_MOST_CANDIDATES = 8
_SKEW_SIGMA = 0.3
"""Of the tangent of the angle between an edge of the mesh and its own image. A shadow's edge seldom runs so near."""
_STEP_REACH, _ABRUPT, _RAMP = 4, 0.25, 0.5
"""The rise from two samples beyond a peak to this many, over the peak's own, is under the second for a step that is
blurred by a sample, and over the third for shading."""
_SIGNIFICANT = 4.0
"""A gradient counts from this many times the lower third of all that were read, which lie on no edge."""
_LEAST_GRADIENT = 0.15
"""In square roots of grey levels over two samples. It is what rounding to whole levels can give in the dark."""
_PRESENCE = np.array([0.8, 0.6, 0.6])
"""For each kind of edge: the probability that it is among the candidates of a line that has any."""
_SHARED_SIZE, _SHARED_CORRELATION = 0.1, 0.8
"""Within this share of the target's size, points of alike edges have errors that are so correlated."""
_MOST_SHARED = 32.0
"""In samples. Farther apart, two points do not meet the same clutter, however large the target is."""


def sharing(size_px: float, level: int) -> float:
    """Give the factor by which the rows' errors are shared over a longer way than their worth allows for."""
    return max(_SHARED_SIZE * size_px / 2**level / _MOST_SHARED, 1.0)


def search(
    image: Array, level: int, reach: int, projector: Projector, placement: Placement, edges: EdgePoints, size_px: float
) -> Rows:
    """Read a level of the pyramid `reach` samples to each side of each point."""
    pixels, jacobians = projector.project(placement, edges.points_m, edges.hinge)
    centres, normals, jacobian = _lines(
        pixels, jacobians, edges.along, edges.across, edges.kind, placement.dilation_px, 2.0**level
    )
    profiles, slopes = np.empty((2, len(centres), 2 * reach + 5), np.float32)
    _read(profiles, slopes, image, centres, normals)
    gradients = (profiles[:, 2:] - profiles[:, :-2]) / np.sqrt(profiles[:, 1:-1] + 4)  # so that shot noise is even
    quiet = np.abs(gradients[::3]).ravel()
    floor = _SIGNIFICANT * float(np.partition(quiet, len(quiet) // 3)[len(quiet) // 3]) + _LEAST_GRADIENT
    offsets, shares, contrast = _candidates(profiles, slopes, gradients, floor)
    worth = worth_of(centres, normals, min(_SHARED_SIZE * size_px / 2**level, _MOST_SHARED), _SHARED_CORRELATION)
    return Rows(jacobian, offsets, shares, contrast * _PRESENCE[edges.kind], worth, 2.0 * reach + 1)


@kernel
def _lines(
    pixels: Array, jacobians: Array, along: Array, across: Array, kind: Array, dilation_px: float, sample_px: float
) -> tuple[Array, Array, Array]:
    """Give each line's middle, its unit direction, and the Jacobian of the edge's place along it, all in samples."""
    centres, normals = np.empty((len(pixels), 2)), np.empty((len(pixels), 2))
    jacobian = np.empty((len(pixels), jacobians.shape[2]))
    for n in range(len(pixels)):
        du = dv = out_u = out_v = 0.0
        for i in range(3):
            du += jacobians[n, 0, i] * along[n, i]
            dv += jacobians[n, 1, i] * along[n, i]
            out_u += jacobians[n, 0, i] * across[n, i]
            out_v += jacobians[n, 1, i] * across[n, i]
        scale = np.copysign(1 / (np.hypot(du, dv) + 1e-300), dv * out_u - du * out_v)
        normals[n, 0], normals[n, 1] = scale * dv, -scale * du
        dilates = 0.0 if kind[n] == CREASE else 1.0
        for i in range(2):
            centres[n, i] = (pixels[n, i] + dilates * dilation_px * normals[n, i] + 0.5) / sample_px - 0.5
        for i in range(jacobian.shape[1]):
            jacobian[n, i] = (normals[n, 0] * jacobians[n, 0, i] + normals[n, 1] * jacobians[n, 1, i]) / sample_px
        jacobian[n, DILATION] = dilates / sample_px
    return centres, normals, jacobian


@tight_loop
def _read(profiles: Array, slopes: Array, image: Array, centres: Array, normals: Array) -> None:
    """Fill in each line's mean over its parallels, and the slope across them. Beyond the frame, a line is flat."""
    right, bottom, middle = image.shape[1] - 1.001, len(image) - 1.001, profiles.shape[1] // 2
    for n in range(len(centres)):
        du, dv = normals[n, 0], normals[n, 1]
        for k in range(profiles.shape[1]):
            total = moment = 0.0
            for aside in _PARALLELS:
                x = min(max(centres[n, 0] + (k - middle) * du - aside * dv, 0.0), right)
                y = min(max(centres[n, 1] + (k - middle) * dv + aside * du, 0.0), bottom)
                u, v = np.uint32(x), np.uint32(y)
                next_u, next_v = u + np.uint32(1), v + np.uint32(1)
                upper = image[v, u] + (x - u) * (float(image[v, next_u]) - image[v, u])
                lower = image[next_v, u] + (x - u) * (float(image[next_v, next_u]) - image[next_v, u])
                grey = upper + (y - v) * (lower - upper)
                total += grey
                moment += aside * grey
            profiles[n, k] = total / len(_PARALLELS)
            slopes[n, k] = moment / _PARALLEL_SQUARES


@inner
def _abruptness(profile: Array, k: int) -> float:
    """Give one for a step, and zero for a ramp out of the dark, such as the terminator of a curved surface."""
    step = abs(profile[k + 1] - profile[k - 1])
    way = 1 if profile[k + 1] > profile[k - 1] else -1
    lit = profile[min(max(k + way * _STEP_REACH, 0), len(profile) - 1)]
    beyond = (lit - profile[k + 2 * way]) / step if 2 * profile[k - 2 * way] < lit else 0.0
    return float(min(max((_RAMP - beyond) / (_RAMP - _ABRUPT), 0.0), 1.0))


@kernel
def _candidates(profiles: Array, slopes: Array, gradients: Array, floor: float) -> tuple[Array, Array, Array]:
    """Give the offsets and the shares of the strongest peaks of each line's gradient, and whether the line has any.

    A peak counts less if it is faint or skew. Its place is that of a parabola through the plain differences.
    """
    shape = len(profiles), _MOST_CANDIDATES
    offsets, shares, contrast = np.zeros(shape), np.zeros(shape), np.zeros(len(profiles))
    for n in range(len(profiles)):
        for k in range(2, profiles.shape[1] - 2):
            step = profiles[n, k + 1] - profiles[n, k - 1]
            sign = 1.0 if step > 0 else -1.0
            rise = sign * (step - profiles[n, k] + profiles[n, k - 2])
            fall = sign * (step - profiles[n, k + 2] + profiles[n, k])
            size = abs(gradients[n, k - 1]) / floor
            if rise <= 0 or fall < 0 or size < 0.5:
                continue
            significance = size**4 / (1 + size**4) * _abruptness(profiles[n], k)
            straightness = np.exp(-0.5 * (2 * slopes[n, k] / step / _SKEW_SIGMA) ** 2)
            contrast[n] = max(contrast[n], significance * straightness)
            weakest, share = shares[n].argmin(), np.sqrt(size) * significance * straightness
            if share > shares[n, weakest]:
                shares[n, weakest] = share
                offsets[n, weakest] = k - profiles.shape[1] // 2 + 0.5 * (rise - fall) / (rise + fall)
        total = 1e-300
        for place in range(_MOST_CANDIDATES):
            total += shares[n, place]
        for place in range(_MOST_CANDIDATES):
            shares[n, place] /= total
    return offsets, shares, contrast
