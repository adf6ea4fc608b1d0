"""Aligning the mesh's edges with the image's, from coarse to fine (RAPiD, with several candidates on each line).

At points of the edges that the pose puts in view, the image is read along the edge's normal. Each peak of its gradient
is a candidate. Expectation-maximisation then weighs the candidates by their strength and their distance from the
edge, and moves the pose by Gauss-Newton.
"""

from dataclasses import dataclass

import numpy as np

from relnav_geometry.hinges import turned_mesh
from relnav_geometry.kernels import inner, kernel
from relnav_geometry.linear import inverse_of, solved
from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.raycast import cast, view
from relnav_geometry.rotations import add, cross, dot, exp, matrix, put, triple
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import Pyramid

CREASE_COSINE = np.cos(np.radians(25))
"""Faces that meet at a smaller angle are facets of one curved surface, which shows no edge there."""
_MOST_EDGES = 6000
"""Only a mesh's longest edges are used, which bounds the cost of a fine mesh."""
_POINTS = 200
"""The most edge points that are aligned. More would add cost and, as they share their errors, little information."""
_TRIED = 700
"""The points that are tested to find those, since most are hidden or show no contrast."""
_REACH = 7
"""How far each search line is read on each side, in samples of the pyramid's level. A coarser level reaches farther."""
_ALONG = (-3.0, -1.5, 0.0, 1.5, 3.0)
"""The offsets of the parallel lines that are averaged, in samples. That suppresses noise and texture, but no edge."""
_SIGMAS = (2.5, 2.0, 1.5, 1.0, 0.6, 0.45)
"""The annealing schedule, in samples. It starts wide so that far candidates attract the edge too."""
_MATCHED = 0.75
"""An edge point is matched if its strongest candidate is within this many samples. That is a tenth of the line."""
_WELL_MATCHED = 0.5
"""With most of its edge points matched, an alignment needs no coarser start."""
_BEYOND_CHANCE = 0.7
"""Edges that have settled on the wrong lines do not reach this share of matched points."""
_FIRST_SAMPLE = 0.3
"""The first level's sample over that of the crop which gave the start, so that the lines reach half a cell or more."""
_ASIDE = 0.7
"""How far to each side of an edge its two surfaces are probed, in samples. Thinner parts show no edge at that level."""
_NO_EDGE = 0.15
"""The likelihood that none of a line's candidates is the edge. It lets a hidden or unlit edge drop out of the fit."""
_START_WORTH = 4.0
"""The start counts as this many points, so that what the edges leave free stays where it was."""
_SEEN_ANEW_RAD = np.radians(5)
"""After a larger turn other edges may be in view, so the points are chosen again."""
_SHOWN_LEVEL = 1
"""At half size, an edge is still found where the pose or the mesh is a pixel or two wrong."""
_INDEPENDENT = 12
"""Points along one edge share its error, so however many they are, they count as this many."""


@dataclass(frozen=True, eq=False)
class Alignment:
    articulated: ArticulatedPose
    matched: float
    """The share of the edge points that are matched. It is about 0.1 by chance."""
    covariance: Array
    """The covariance of the position, then of a small turn about the camera's axes."""

    @property
    def is_sharp(self) -> bool:
        return self.matched > _WELL_MATCHED

    @property
    def is_beyond_chance(self) -> bool:
        return self.matched > _BEYOND_CHANCE


def edges_of(mesh: Mesh, most: int) -> tuple[Array, Array]:
    """Return the longest edges that are not within a plane, and which of them are creases or borders.

    An edge's row holds its two ends, then the third vertex of the face on each side. A crease or a border shows from
    any side, and another edge only on the outline.
    """
    places, welded = np.unique(mesh.vertices.round(9), axis=0, return_inverse=True)
    corners = np.concatenate([np.roll(mesh.faces, k, axis=1) for k in range(3)])
    keys = np.sort(welded.ravel()[corners[:, :2]], axis=1) @ (len(places), 1)
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    one = order[starts]
    other = order[np.append(starts[1:], len(order)) - 1]
    cosines = np.abs(np.einsum("ni,ni->n", *(mesh.normals[side % len(mesh.faces)] for side in (one, other))))
    edges = np.column_stack([corners[one], corners[other, 2]])
    is_sharp = (one == other) | (cosines < CREASE_COSINE)
    lengths_m = np.linalg.norm(mesh.vertices[edges[:, 0]] - mesh.vertices[edges[:, 1]], axis=1)
    kept = np.argsort(-lengths_m * (is_sharp | (cosines < 0.9999)), kind="stable")[:most]
    return edges[kept], is_sharp[kept]


class Edges:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._mesh = target.require_mesh()
        self._edges, self._is_sharp = edges_of(self._mesh, _MOST_EDGES)

    def align(self, pyramid: Pyramid, camera: Camera, start: ArticulatedPose, sample_px: float) -> Alignment | None:
        """Align the edges from a start, which came from samples of `sample_px`. Return None if too few are in view.

        A coarse first level reaches farther, but runs thin parts together, so it is tried only if a finer one fails.
        """
        level = max(int(np.ceil(np.log2(_FIRST_SAMPLE * sample_px))), 0)
        seen = self._in_view(start, _ASIDE * 2**level / camera.fx)
        if len(seen[0]) < _INDEPENDENT:
            return None
        best = None
        for first in (level, level + 1, level + 2):
            found = self._descend(pyramid, camera, start, seen, (first, level))
            if best is None or found.matched > best.matched:
                best = found
            if best.is_sharp:
                break
        return best

    def shown(self, pyramid: Pyramid, camera: Camera, articulated: ArticulatedPose) -> tuple[Array, Array]:
        """Return edge points that the pose puts in view, in `target`, and whether the image has an edge at each."""
        points_m, along = self._in_view(articulated, _ASIDE * 2**_SHOWN_LEVEL / camera.fx)
        is_seen = camera.sees(camera.project(articulated.pose.place(points_m)))
        if np.count_nonzero(is_seen) < _INDEPENDENT or min(pyramid.level(_SHOWN_LEVEL).shape) < 2:
            return np.zeros((0, 3)), np.zeros(0, bool)
        points_m, along = points_m[is_seen], along[is_seen]
        offsets, strengths = _searched(pyramid, camera, articulated.pose, points_m, along, _SHOWN_LEVEL)[2:]
        return points_m, np.asarray(((abs(offsets) < 2 * _MATCHED) & (strengths > _WELL_MATCHED)).any(axis=1))

    def _descend(
        self,
        pyramid: Pyramid,
        camera: Camera,
        start: ArticulatedPose,
        seen: tuple[Array, Array],
        levels: tuple[int, int],
    ) -> Alignment:
        """Align at each level from the first of `levels` to the second, and then at finer ones while the edges match.

        The edges of a mesh that is a little wrong soon stop matching at the finer levels.
        """
        first, judged = levels
        pose = start.pose
        for level in range(first, judged - 1, -1):
            pose = _align(pyramid, camera, pose, *seen, level)[0]
        if apart_rad(pose, start.pose) > _SEEN_ANEW_RAD:
            again = self._in_view(ArticulatedPose(pose, start.angles_rad), _ASIDE * 2**judged / camera.fx)
            if len(again[0]) >= _INDEPENDENT:
                seen = again
        pose, matched, covariance = _align(pyramid, camera, pose, *seen, judged)
        for level in range(judged - 1, -1, -1):
            finer = _align(pyramid, camera, pose, *seen, level)
            if finer[1] < max(_WELL_MATCHED / 2, 0.6 * matched):
                break
            pose, matched, covariance = finer
        return Alignment(ArticulatedPose(pose, start.angles_rad), matched, covariance)

    def _in_view(self, articulated: ArticulatedPose, aside_rad: float) -> tuple[Array, Array]:
        """Return evenly spread points of the creases and the outline, and their edges' directions, in `target`.

        A point counts if nothing hides it, and the surfaces that far to its two sides differ.
        """
        mesh = turned_mesh(self._target.hinges, self._mesh, articulated.angles_rad)
        pose = articulated.pose
        a, b, c, d = pose.place(mesh.vertices)[self._edges.T]
        plane = np.cross(a, b)
        is_outline = np.einsum("ni,ni->n", plane, c) * np.einsum("ni,ni->n", plane, d) > 0
        is_ahead = (a[:, 2] > 0) & (b[:, 2] > 0)
        spans = np.linalg.norm(plane, axis=1) / np.maximum(a[:, 2] * b[:, 2], 1e-12)
        spans = np.where(is_ahead & (self._is_sharp | is_outline), spans, 0.0)
        ends = np.cumsum(spans)
        stations = (np.arange(_TRIED) + 0.5) / _TRIED * ends[-1]
        edge = np.searchsorted(ends, stations)
        along = (b - a)[edge]
        points = b[edge] - along * ((ends[edge] - stations) / np.maximum(spans[edge], 1e-30))[:, None]
        rays = points[:, :2] / points[:, 2:]
        aside = _units(plane[edge, :2]) * aside_rad
        seen = view(mesh, pose.R_frame_target, pose.position_m, cells=24)
        left, left_m = cast(seen, rays + aside)
        right, right_m = cast(seen, rays - aside)
        tolerance_m = 4 * aside_rad * points[:, 2]
        is_front = np.abs(np.minimum(left_m, right_m) - points[:, 2]) < tolerance_m
        is_step = np.maximum(left_m, right_m) > points[:, 2] + 2 * tolerance_m
        is_fold = np.abs(np.einsum("ni,ni->n", mesh.normals[left], mesh.normals[right])) < CREASE_COSINE
        kept = np.flatnonzero(is_front & (is_step | is_fold))
        kept = kept[np.linspace(0, len(kept) - 1, min(len(kept), _POINTS)).astype(int)]
        return (points[kept] - pose.position_m) @ pose.R_frame_target, along[kept] @ pose.R_frame_target


def _units(vectors: Array) -> Array:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30))


def pixel_jacobians(pose: Pose, points_m: Array, camera: Camera) -> tuple[Array, Array]:
    """Return the pixels of points of the target, and their (n, 2, 6) Jacobians with respect to the pose."""
    placed = pose.place(points_m)
    pixels = camera.project(placed)
    return pixels, _jacobians(placed, pose.position_m, camera.ray_jacobian(pixels))


@kernel
def _jacobians(placed: Array, origin_m: Array, by_pixel: Array) -> Array:
    """A row g for the position is the lens's inverse times the Jacobian of (x/z, y/z). For the turn it is arm x g."""
    jacobians = np.empty((len(placed), 2, 6))
    for n in range(len(placed)):
        x, y, z = triple(placed[n], 0)
        a, b, c, d = by_pixel[n, 0, 0], by_pixel[n, 0, 1], by_pixel[n, 1, 0], by_pixel[n, 1, 1]
        scale = 1 / ((a * d - b * c) * z)
        for k, (p, q) in enumerate(((d, -b), (-c, a))):
            g = (scale * p, scale * q, -scale * (p * x + q * y) / z)
            put(jacobians[n, k], 0, g)
            put(jacobians[n, k], 3, cross(add((x, y, z), triple(origin_m, 0), -1.0), g))
    return jacobians


@kernel
def _gradients(image: Array, centres: Array, tangents: Array) -> Array:
    """Return the size of the image's central difference along each search line, averaged over its parallels."""
    gradients, profile = np.empty((len(centres), 2 * _REACH + 3)), np.empty(2 * _REACH + 5)
    right, bottom = image.shape[1] - 1.001, len(image) - 1.001
    for n in range(len(centres)):
        for k in range(len(profile)):
            across, profile[k] = k - _REACH - 2, 0.0
            for along in _ALONG:
                x = min(max(centres[n, 0] + along * tangents[n, 0] + across * tangents[n, 1], 0.0), right)
                y = min(max(centres[n, 1] + along * tangents[n, 1] - across * tangents[n, 0], 0.0), bottom)
                u, v = int(x), int(y)
                upper = (u + 1 - x) * image[v, u] + (x - u) * image[v, u + 1]
                lower = (u + 1 - x) * image[v + 1, u] + (x - u) * image[v + 1, u + 1]
                profile[k] += (upper + (y - v) * (lower - upper)) / len(_ALONG)
        for k in range(gradients.shape[1]):
            gradients[n, k] = abs(profile[k + 2] - profile[k])
    return gradients


@kernel
def _candidates(gradients: Array, floor: float) -> tuple[Array, Array]:
    """Return the offsets and the strengths of each line's peaks, in rows that are padded with zeros.

    An offset is interpolated by a parabola. A strength is g^2 / (the greatest g^2 + floor^2).
    """
    offsets, strengths = np.zeros((len(gradients), _REACH + 2)), np.zeros((len(gradients), _REACH + 2))
    for n in range(len(gradients)):
        count, greatest = 0, 0.0
        for k in range(1, gradients.shape[1] - 1):
            rise, fall = gradients[n, k] - gradients[n, k - 1], gradients[n, k] - gradients[n, k + 1]
            greatest = max(greatest, gradients[n, k])
            if rise > 0 and fall >= 0:
                offsets[n, count] = k - _REACH - 1 + 0.5 * (rise - fall) / (rise + fall)
                strengths[n, count] = gradients[n, k] ** 2
                count += 1
        for k in range(count):
            strengths[n, k] /= greatest**2 + floor**2
    return offsets, strengths


@kernel
def _maximise(jacobian: Array, offsets: Array, strengths: Array, prior: Array) -> tuple[Array, Array, float, float]:
    """Return the step, its information, the number of points that count in it, and the matched ones' strength.

    A candidate's share is strength x N(offset - J step; sigma), over the line's sum of those and a constant for none.
    """
    step, information, counted, matched = np.zeros(6), prior.copy(), 0.0, 0.0
    for sigma in _SIGMAS:
        information, gradient, counted = prior.copy(), np.zeros(6), 0.0
        for n in range(len(jacobian)):
            moved, total, moment = _times(jacobian[n], step), 0.0, 0.0
            for k in range(offsets.shape[1]):
                if strengths[n, k] > 0:
                    likelihood = strengths[n, k] * np.exp(-0.5 * ((offsets[n, k] - moved) / sigma) ** 2)
                    total, moment = total + likelihood, moment + likelihood * offsets[n, k]
            scale = 1 / ((total + _NO_EDGE) * sigma**2)
            counted += total / (total + _NO_EDGE)
            for i in range(6):
                gradient[i] += scale * moment * jacobian[n, i]
                for j in range(6):
                    information[i, j] += scale * total * jacobian[n, i] * jacobian[n, j]
        step = solved(information, gradient)
    for n in range(len(jacobian)):
        k = strengths[n].argmax()
        if abs(offsets[n, k] - _times(jacobian[n], step)) < _MATCHED:
            matched += strengths[n, k]
    return step, information, counted, matched


@inner
def _times(row: Array, step: Array) -> float:
    return dot(triple(row, 0), triple(step, 0)) + dot(triple(row, 3), triple(step, 3))


def _searched(
    pyramid: Pyramid, camera: Camera, pose: Pose, points_m: Array, along: Array, level: int
) -> tuple[Array, Array, Array, Array]:
    """Return the Jacobians of the points' samples and of their offsets, and each search line's candidates."""
    pixels, jacobians = pixel_jacobians(pose, points_m, camera)
    jacobians /= 2**level
    tangents = _units(np.einsum("nij,nj->ni", jacobians[:, :, :3], along @ pose.R_frame_target.T))
    jacobian = np.ascontiguousarray(tangents[:, 1:] * jacobians[:, 0] - tangents[:, :1] * jacobians[:, 1])
    gradients = _gradients(np.ascontiguousarray(pyramid.level(level)), (pixels + 0.5) / 2**level - 0.5, tangents)
    quiet = np.sort(gradients[::3], axis=None)
    noise_floor = 3 * quiet[len(quiet) * 3 // 10] + 0.5  # Most samples lie on no edge, so a low quantile is noise.
    return jacobians, jacobian, *_candidates(gradients, noise_floor)


def _align(
    pyramid: Pyramid, camera: Camera, pose: Pose, points_m: Array, along: Array, level: int
) -> tuple[Pose, float, Array]:
    """Take one step at one level. Return the pose, the share of matched points, and the pose's covariance."""
    is_seen = camera.sees(camera.project(pose.place(points_m)))
    if np.count_nonzero(is_seen) < _INDEPENDENT or min(pyramid.level(level).shape) < 2:
        return pose, 0.0, np.eye(6)
    jacobians, jacobian, offsets, strengths = _searched(pyramid, camera, pose, points_m[is_seen], along[is_seen], level)
    rows = jacobians.reshape(-1, 6)
    prior = rows.T @ rows * _START_WORTH / (len(jacobian) * _SIGMAS[0] ** 2)
    step, information, counted, matched = _maximise(jacobian, offsets, strengths, prior)
    moved = Pose(matrix(exp(triple(step, 3))) @ pose.R_frame_target, pose.position_m + step[:3])
    # A few edges fit many poses, so the share is taken of at least half the usual number of points.
    share = matched / max(len(jacobian), _POINTS // 2)
    return moved, share, inverse_of(information) * max(counted / _INDEPENDENT, 1)
