"""The space that the target may fill, and how far points are from it. Points are in `target`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from relnav_geometry.hinges import Hinge
from relnav_geometry.kernels import inner, kernel
from relnav_geometry.mesh import Mesh
from relnav_geometry.rotations import Triple, add, cross, dot, put, triple
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import bvh

_SIGMAS = 3.5
"""Of a hinge's angle and of the scale. A Gaussian passes this less often than the protection levels' risk."""
_HINGE_STEP_RAD = math.radians(5)
"""An angle that is hardly known is tried at this spacing, and what lies between is taken off the distance."""


class KeepOut(Protocol):
    def sweep_m(self, centre_m: Array, figures: Mapping[str, float]) -> float:
        """Give the radius of the sphere about that point which holds the target."""

    def distances(self, points_m: Array, figures: Mapping[str, float]) -> tuple[Array, Array]:
        """Give a lower bound on each point's distance, and the unit vector that leads away from the target there.

        `figures` are an estimate's, for the hinges and the scale.
        """


@dataclass(frozen=True, eq=False)
class SolidSphere:
    """For a target of which no more is known than how far it reaches."""

    radius_m: float
    centre_m: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def sweep_m(self, centre_m: Array, figures: Mapping[str, float]) -> float:
        return self.radius_m + math.dist(centre_m, self.centre_m)

    def distances(self, points_m: Array, figures: Mapping[str, float]) -> tuple[Array, Array]:
        lengths_m, away = _split(points_m - self.centre_m)
        return lengths_m - self.radius_m, away


class _Piece:
    def __init__(self, mesh: Mesh) -> None:
        self.vertices_m = mesh.vertices
        self._mesh = mesh

    @cached_property
    def _tree(self) -> bvh.Tree:
        return bvh.build(self._mesh)[0]

    def offsets_m(self, points_m: Array) -> Array:
        """Give the vector to each point from the nearest one on the surface."""
        return _offsets(np.ascontiguousarray(points_m, float), *self._tree)


class _HingedPiece(_Piece):
    def __init__(self, mesh: Mesh, hinge: Hinge) -> None:
        super().__init__(mesh)
        self._hinge = hinge
        arms_m = mesh.vertices - hinge.point_m
        self._along_m = arms_m @ hinge.axis
        self._across_m = np.linalg.norm(np.cross(arms_m, hinge.axis), axis=1)

    def sweep_m(self, centre_m: Array) -> float:
        """It holds at any angle."""
        arm_m = centre_m - self._hinge.point_m
        along_m = arm_m @ self._hinge.axis
        across_m = math.sqrt(max(arm_m @ arm_m - along_m**2, 0.0))
        return float(np.hypot(self._along_m - along_m, self._across_m + across_m).max())

    def distances(self, points_m: Array, figures: Mapping[str, float]) -> tuple[Array, Array]:
        hinge = self._hinge
        angle_rad = figures.get(hinge.label, 0.0)
        spread_rad = min(_SIGMAS * figures.get(f"sd_{hinge.label}", 0.0), math.pi)
        count = max(math.ceil(2 * spread_rad / _HINGE_STEP_RAD), 1)
        least_m, away = np.full(len(points_m), np.inf), np.zeros_like(points_m)
        for tried_rad in angle_rad + spread_rad * (2 * np.arange(count) + 1 - count) / count:
            unturned_m = hinge.turned(points_m, -tried_rad)
            lengths_m, directions = _split(points_m - hinge.turned(unturned_m - self.offsets_m(unturned_m), tried_rad))
            away = np.where((lengths_m < least_m)[:, None], directions, away)
            least_m = np.minimum(least_m, lengths_m)
        return least_m - self._across_m.max() * spread_rad / count, away


class JointedMesh:
    """A mesh with its hinged parts anywhere that their sigmas allow. Distances are from its surface."""

    def __init__(self, mesh: Mesh, hinges: tuple[Hinge, ...] = ()) -> None:
        moving = [np.isin(mesh.part, hinge.parts) for hinge in hinges]
        self._fixed = _Piece(mesh.take(~np.any([np.zeros(len(mesh.part), bool), *moving], axis=0)))
        self._hinged = [_HingedPiece(mesh.take(faces), hinge) for faces, hinge in zip(moving, hinges, strict=True)]
        self._radius_m = mesh.radius_m

    def sweep_m(self, centre_m: Array, figures: Mapping[str, float]) -> float:
        scale, growth_m = self._size(figures)
        fixed_m = math.sqrt(np.square(self._fixed.vertices_m - centre_m / scale).sum(axis=1).max())
        return scale * max([fixed_m, *(piece.sweep_m(centre_m / scale) for piece in self._hinged)]) + growth_m

    def distances(self, points_m: Array, figures: Mapping[str, float]) -> tuple[Array, Array]:
        scale, growth_m = self._size(figures)
        least_m, away = _split(self._fixed.offsets_m(points_m / scale))
        for piece in self._hinged:
            lengths_m, directions = piece.distances(points_m / scale, figures)
            away = np.where((lengths_m < least_m)[:, None], directions, away)
            least_m = np.minimum(least_m, lengths_m)
        return scale * least_m - growth_m, away

    def _size(self, figures: Mapping[str, float]) -> tuple[float, float]:
        """Give the scale, and how far its error can move the surface."""
        return figures.get("target_scale", 1.0), _SIGMAS * figures.get("sd_target_scale", 0.0) * self._radius_m


def keep_out(target: Target) -> KeepOut:
    """A target that has only markers is taken to fill the sphere that they reach."""
    return JointedMesh(target.mesh, target.hinges) if target.mesh else SolidSphere(target.radius_m)


def _split(vectors: Array) -> tuple[Array, Array]:
    lengths = np.sqrt(np.square(vectors).sum(axis=1))
    return lengths, vectors / np.maximum(lengths, 1e-30)[:, None]


@inner
def _from_segment(point: Triple, edge: Triple) -> Triple:
    """The segment starts at the origin."""
    return add(point, edge, -max(0.0, min(dot(point, edge) / (dot(edge, edge) + 1e-300), 1.0)))


@inner
def _from_triangle(point: Triple, face: Array) -> Triple:
    arm, first, second, normal = add(point, triple(face, 0), -1.0), triple(face, 3), triple(face, 6), triple(face, 9)
    u, v = dot(cross(arm, second), normal), dot(cross(first, arm), normal)
    if u > 0 and v > 0 and u + v < dot(cross(first, second), normal):
        return add((0.0, 0.0, 0.0), normal, dot(arm, normal))
    best = _from_segment(arm, first)
    for other in (_from_segment(arm, second), _from_segment(add(arm, first, -1.0), add(second, first, -1.0))):
        if dot(other, other) < dot(best, best):
            best = other
    return best


@inner
def _squared_from_box(point: Triple, boxes: Array, node: int) -> float:
    squared = 0.0
    for k in range(3):
        squared += max(boxes[node, k] - point[k], point[k] - boxes[node, k + 3], 0.0) ** 2
    return squared


@kernel
def _offsets(points: Array, boxes: Array, links: Array, faces: Array) -> Array:
    """Walk the tree depth first, the nearer child first, and skip each box that is farther than the best face."""
    offsets, stack = np.empty((len(points), 3)), np.empty(bvh.DEEPEST + 2, np.int64)
    for n in range(len(points)):
        point, least = triple(points[n], 0), np.inf
        stack[0], size = 0, 1
        while size:
            size -= 1
            node = stack[size]
            if _squared_from_box(point, boxes, node) >= least:
                continue
            first, count = links[node, 0], links[node, 1]
            for face in range(first, first + count):
                offset = _from_triangle(point, faces[face])
                if dot(offset, offset) < least:
                    least = dot(offset, offset)
                    put(offsets[n], 0, offset)
            if not count:
                second_is_nearer = _squared_from_box(point, boxes, first + 1) < _squared_from_box(point, boxes, first)
                stack[size] = first + 1 - second_is_nearer
                stack[size + 1] = first + second_is_nearer
                size += 2
    return offsets
