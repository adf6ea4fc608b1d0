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
from relnav_perception.camera.trail import Posture
from relnav_perception.camera.windows import Pyramid

_CREASE_COSINE = np.cos(np.radians(25))
_MOST_EDGES, _TRIED, _POINTS = 6000, 700, 200
_REACH, _ALONG = 7, (-3.0, -1.5, 0.0, 1.5, 3.0)
"""In samples of a level: how far a line is read on each side, and the parallel lines that are averaged."""
_SIGMAS = (2.5, 2.0, 1.5, 1.0, 0.6, 0.45)
_MATCHED = 0.75
"""In samples. An edge point is matched if its strongest candidate is this near."""
_LEAST_MATCHED, WELL_MATCHED = 0.25, 0.5
_FIRST_SAMPLE, _ASIDE = 0.3, 0.7
"""A first level's sample, over the start's; and how far beside an edge its two surfaces are probed, in such samples."""
_NO_EDGE = 0.15
_TELLING = 100
"""Fewer points than this cannot all count as matched: a few edges fit many poses."""
_START_WORTH = 4.0
"""In points, so that what the edges leave free stays where it was."""
_SEEN_ANEW_RAD = np.radians(5)
_INDEPENDENT = 12
"""Points along one edge share its error, so however many they are, they count as this many."""


@dataclass(frozen=True, eq=False)
class Alignment:
    posture: Posture
    matched: float
    """The share of the edge points that are. About 0.1 by chance."""
    covariance: Array
    """Of position, then of a small turn about the camera's axes."""


def _edges_of(mesh: Mesh) -> tuple[Array, Array]:
    """For the longest edges that are not within a plane: the two ends, and the third vertex of the face on each side;
    and whether it is a crease or a border, which shows from any side."""
    places, welded = np.unique(mesh.vertices.round(9), axis=0, return_inverse=True)
    corners = np.concatenate([np.roll(mesh.faces, k, axis=1) for k in range(3)])
    keys = np.sort(welded.ravel()[corners[:, :2]], axis=1) @ (len(places), 1)
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    one, other = order[starts], order[np.append(starts[1:], len(order)) - 1]
    cosines = np.abs(np.einsum("ni,ni->n", *(mesh.normals[side % len(mesh.faces)] for side in (one, other))))
    edges = np.column_stack([corners[one], corners[other, 2]])
    is_sharp = (one == other) | (cosines < _CREASE_COSINE)
    lengths_m = np.linalg.norm(mesh.vertices[edges[:, 0]] - mesh.vertices[edges[:, 1]], axis=1)
    kept = np.argsort(-lengths_m * (is_sharp | (cosines < 0.9999)), kind="stable")[:_MOST_EDGES]
    return edges[kept], is_sharp[kept]


class Edges:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._mesh = target.require_mesh()
        self._edges, self._is_sharp = _edges_of(self._mesh)

    def align(self, pyramid: Pyramid, camera: Camera, start: Posture, sample_px: float) -> Alignment | None:
        """`sample_px` is the size of the samples that gave the start.

        A coarse first level reaches farther, but runs thin parts together, so it is tried only if a finer one fails.
        """
        level = max(int(np.ceil(np.log2(_FIRST_SAMPLE * sample_px))), 0)
        seen, best = self._in_view(start, _ASIDE * 2**level / camera.fx), None
        for first in (level, level + 1, level + 2) if len(seen[0]) >= _INDEPENDENT else ():
            found = self._descend(pyramid, camera, start, seen, (first, level))
            best = max(best or found, found, key=lambda each: each.matched)
            if best.matched > WELL_MATCHED:
                break
        return best

    def _descend(
        self, pyramid: Pyramid, camera: Camera, start: Posture, seen: tuple[Array, Array], levels: tuple[int, int]
    ) -> Alignment:
        """From the first of those levels to the second. Then finer, for as long as the edges match better than by
        chance, which those of a mesh that is a little wrong soon do not."""
        (first, judged), pose = levels, start.pose
        for level in range(first, judged - 1, -1):
            pose = _align(pyramid, camera, pose, *seen, level)[0]
        if apart_rad(pose, start.pose) > _SEEN_ANEW_RAD:
            again = self._in_view(Posture(pose, start.angles_rad), _ASIDE * 2**judged / camera.fx)
            seen = again if len(again[0]) >= _INDEPENDENT else seen
        pose, matched, covariance = _align(pyramid, camera, pose, *seen, judged)
        for level in range(judged - 1, -1, -1):
            finer = _align(pyramid, camera, pose, *seen, level)
            if finer[1] < max(_LEAST_MATCHED, 0.6 * matched):
                break
            pose, matched, covariance = finer
        return Alignment(Posture(pose, start.angles_rad), matched, covariance)

    def _in_view(self, posture: Posture, aside_rad: float) -> tuple[Array, Array]:
        """Points of creases and of the outline, evenly spread, and their edges' directions; in `target`.

        A point counts if nothing hides it, and the surfaces that far to its two sides differ.
        """
        mesh, pose = turned_mesh(self._target.hinges, self._mesh, posture.angles_rad), posture.pose
        a, b, c, d = pose.place(mesh.vertices)[self._edges.T]
        plane = np.cross(a, b)
        is_outline = np.einsum("ni,ni->n", plane, c) * np.einsum("ni,ni->n", plane, d) > 0
        is_ahead = (a[:, 2] > 0) & (b[:, 2] > 0)
        spans = np.linalg.norm(plane, axis=1) / np.maximum(a[:, 2] * b[:, 2], 1e-12)
        ends = np.cumsum(spans := spans * (is_ahead & (self._is_sharp | is_outline)))
        stations = (np.arange(_TRIED) + 0.5) / _TRIED * ends[-1]
        edge = np.searchsorted(ends, stations)
        along = (b - a)[edge]
        points = b[edge] - along * ((ends[edge] - stations) / np.maximum(spans[edge], 1e-30))[:, None]
        rays, aside = points[:, :2] / points[:, 2:], _units(plane[edge, :2]) * aside_rad
        seen = view(mesh, pose.R_camera_target, pose.position_m, cells=24)
        (left, left_m), (right, right_m) = cast(seen, rays + aside), cast(seen, rays - aside)
        tolerance_m = 4 * aside_rad * points[:, 2]
        is_front = np.abs(np.minimum(left_m, right_m) - points[:, 2]) < tolerance_m
        is_step = np.maximum(left_m, right_m) > points[:, 2] + 2 * tolerance_m
        is_fold = np.abs(np.einsum("ni,ni->n", mesh.normals[left], mesh.normals[right])) < _CREASE_COSINE
        kept = np.flatnonzero(is_front & (is_step | is_fold))
        kept = kept[np.linspace(0, len(kept) - 1, min(len(kept), _POINTS)).astype(int)]
        return (points[kept] - pose.position_m) @ pose.R_camera_target, along[kept] @ pose.R_camera_target


def _units(vectors: Array) -> Array:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30))


def pixel_jacobians(pose: Pose, points_m: Array, camera: Camera) -> tuple[Array, Array]:
    """The pixels of points of the target, and their (n, 2, 6) Jacobians by the pose."""
    placed = pose.place(points_m)
    pixels = camera.project(placed)
    return pixels, _jacobians(placed, pose.position_m, camera.ray_jacobian(pixels))


@kernel
def _jacobians(placed: Array, origin_m: Array, by_pixel: Array) -> Array:
    """A row g of the Jacobian by the point is the lens's inverse times that of (x/z, y/z); by the turn, arm x g."""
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
    """For each line, the size of the image's central difference along it, averaged over its parallels."""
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
    """Each line's peaks: their offsets, by a parabola; and their strengths, g^2 / (the greatest g^2 + floor^2).

    A line's are at its start, and end at the first strength of zero.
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
    """The step, its information, the points that count in it, and the strength of those that are matched.

    A candidate's share is strength x N(offset - J step; sigma), over the line's sum of those and a constant for none.
    """
    step, information, counted, matched = np.zeros(6), prior.copy(), 0.0, 0.0
    for sigma in _SIGMAS:
        information, pull, counted = prior.copy(), np.zeros(6), 0.0
        for n in range(len(jacobian)):
            moved, total, moment = _times(jacobian[n], step), 0.0, 0.0
            for k in range(offsets.shape[1]):
                if strengths[n, k] > 0:
                    likelihood = strengths[n, k] * np.exp(-0.5 * ((offsets[n, k] - moved) / sigma) ** 2)
                    total, moment = total + likelihood, moment + likelihood * offsets[n, k]
            scale = 1 / ((total + _NO_EDGE) * sigma**2)
            counted += total / (total + _NO_EDGE)
            for i in range(6):
                pull[i] += scale * moment * jacobian[n, i]
                for j in range(6):
                    information[i, j] += scale * total * jacobian[n, i] * jacobian[n, j]
        step = solved(information, pull)
    for n in range(len(jacobian)):
        k = strengths[n].argmax()
        if abs(offsets[n, k] - _times(jacobian[n], step)) < _MATCHED:
            matched += strengths[n, k]
    return step, information, counted, matched


@inner
def _times(row: Array, step: Array) -> float:
    return dot(triple(row, 0), triple(step, 0)) + dot(triple(row, 3), triple(step, 3))


def _align(
    pyramid: Pyramid, camera: Camera, pose: Pose, points_m: Array, along: Array, level: int
) -> tuple[Pose, float, Array]:
    (pixels, jacobians), image = pixel_jacobians(pose, points_m, camera), pyramid.level(level)
    is_seen = camera.sees(pixels)
    if np.count_nonzero(is_seen) < _INDEPENDENT or min(image.shape) < 2:
        return pose, 0.0, np.eye(6)
    jacobians, directions = jacobians[is_seen] / 2**level, along[is_seen] @ pose.R_camera_target.T
    tangents = _units(np.einsum("nij,nj->ni", jacobians[:, :, :3], directions))
    jacobian = np.ascontiguousarray(tangents[:, 1:] * jacobians[:, 0] - tangents[:, :1] * jacobians[:, 1])
    gradients = _gradients(np.ascontiguousarray(image), (pixels[is_seen] + 0.5) / 2**level - 0.5, tangents)
    quiet = np.sort(gradients[::3], axis=None)
    rows = jacobians.reshape(-1, 6)
    prior = rows.T @ rows * _START_WORTH / (len(jacobian) * _SIGMAS[0] ** 2)
    found = _candidates(gradients, 3 * quiet[len(quiet) * 3 // 10] + 0.5)
    step, information, counted, matched = _maximise(jacobian, *found, prior)
    moved = Pose(matrix(exp(triple(step, 3))) @ pose.R_camera_target, pose.position_m + step[:3])
    return moved, matched / max(len(jacobian), _TELLING), inverse_of(information) * max(counted / _INDEPENDENT, 1)
