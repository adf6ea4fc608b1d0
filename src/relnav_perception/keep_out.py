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
from relnav_geometry.rotations import Triple, add, cross, dot, exp, inverse, put, rotate, triple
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
        return _from_sphere(np.ascontiguousarray(points_m, float), self.centre_m, self.radius_m)


class _Piece:
    """A rigid part of the mesh, and the hinge that it turns on, if any."""

    def __init__(self, mesh: Mesh, hinge: Hinge | None = None) -> None:
        self._mesh = mesh
        self._hinge = hinge
        self._vertices_m = np.ascontiguousarray(mesh.vertices, float)
        self._axis = np.zeros(6)
        """Its direction and a point on it."""
        self._reach_m = 0.0
        """From the axis."""
        if hinge:
            self._axis = np.concatenate([hinge.axis, hinge.point_m])
            self._reach_m = float(np.linalg.norm(hinge.velocities(mesh.vertices), axis=1).max())

    @cached_property
    def _tree(self) -> bvh.Tree:
        return bvh.build(self._mesh)[0]

    def sweep_m(self, centre_m: Array, scale: float) -> float:
        """It holds at any angle."""
        return scale * _farthest(self._vertices_m, centre_m, scale, self._axis, self._hinge is not None)

    def lower(
        self, least_m: Array, away: Array, points_m: Array, figures: Mapping[str, float], scale: float, slack_m: float
    ) -> None:
        """Where this piece, less that slack, is nearer to a point than `least_m`, put in its distance and direction."""
        angles_rad = [0.0]
        if self._hinge:
            label = self._hinge.label
            spread_rad = min(_SIGMAS * figures.get(f"sd_{label}", 0.0), math.pi)
            count = max(math.ceil(2 * spread_rad / _HINGE_STEP_RAD), 1)
            angles_rad = [figures.get(label, 0.0) + spread_rad * (2 * k + 1 - count) / count for k in range(count)]
            slack_m += scale * self._reach_m * spread_rad / count
        for angle_rad in angles_rad:
            _lower(least_m, away, points_m, self._axis, angle_rad, scale, slack_m, *self._tree[:3])


class JointedMesh:
    """A mesh with its hinged parts anywhere that their sigmas allow. Distances are from its surface."""

    def __init__(self, mesh: Mesh, hinges: tuple[Hinge, ...] = ()) -> None:
        moving = [np.isin(mesh.part, hinge.parts) for hinge in hinges]
        self._pieces = [_Piece(mesh.take(~np.any([np.zeros(len(mesh.part), bool), *moving], axis=0)))]
        self._pieces += [_Piece(mesh.take(faces), hinge) for faces, hinge in zip(moving, hinges, strict=True)]
        self._radius_m = mesh.radius_m

    def sweep_m(self, centre_m: Array, figures: Mapping[str, float]) -> float:
        scale, growth_m = self._size(figures)
        return max([piece.sweep_m(centre_m, scale) for piece in self._pieces]) + growth_m

    def distances(self, points_m: Array, figures: Mapping[str, float]) -> tuple[Array, Array]:
        scale, growth_m = self._size(figures)
        points_m = np.ascontiguousarray(points_m, float)
        least_m, away = np.full(len(points_m), np.inf), np.zeros(points_m.shape)
        for piece in self._pieces:
            piece.lower(least_m, away, points_m, figures, scale, growth_m)
        return least_m, away

    def _size(self, figures: Mapping[str, float]) -> tuple[float, float]:
        """Give the scale, and how far its error can move the surface."""
        return figures.get("target_scale", 1.0), _SIGMAS * figures.get("sd_target_scale", 0.0) * self._radius_m


def keep_out(target: Target) -> KeepOut:
    """A target that has only markers is taken to fill the sphere that they reach."""
    return JointedMesh(target.mesh, target.hinges) if target.mesh else SolidSphere(target.radius_m)


@kernel
def _from_sphere(points_m: Array, centre_m: Triple, radius_m: float) -> tuple[Array, Array]:
    distances_m, away = np.empty(len(points_m)), np.empty(points_m.shape)
    for n in range(len(points_m)):
        length_m, direction = _split(add(triple(points_m[n], 0), centre_m, -1.0))
        distances_m[n] = length_m - radius_m
        put(away[n], 0, direction)
    return distances_m, away


@inner
def _split(vector: Triple) -> tuple[float, Triple]:
    length = np.sqrt(dot(vector, vector))
    return length, add((0.0, 0.0, 0.0), vector, 1 / max(length, 1e-30))


@inner
def _cylindrical(point: Triple, axis: Array) -> tuple[float, float]:
    """Give how far the point is along the axis, and how far from it."""
    arm = add(point, triple(axis, 3), -1.0)
    along = dot(arm, triple(axis, 0))
    return along, np.sqrt(max(dot(arm, arm) - along**2, 0.0))


@kernel
def _farthest(vertices: Array, centre_m: Array, scale: float, axis: Array, turns: bool) -> float:
    """Give the greatest distance of a vertex from the centre. One that turns is farthest on the axis's other side."""
    centre = add((0.0, 0.0, 0.0), triple(centre_m, 0), 1 / scale)
    centre_along, centre_across = _cylindrical(centre, axis)
    most = 0.0
    for n in range(len(vertices)):
        vertex = (vertices[n, 0], vertices[n, 1], vertices[n, 2])
        if turns:
            along, across = _cylindrical(vertex, axis)
            most = max(most, (along - centre_along) ** 2 + (across + centre_across) ** 2)
        else:
            arm = add(vertex, centre, -1.0)
            most = max(most, dot(arm, arm))
    return float(np.sqrt(most))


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
def _from_mesh(point: Triple, boxes: Array, links: Array, faces: Array, stack: Array) -> Triple:
    """Give the vector to the point from the nearest one on the surface.

    Walk the tree depth first, the nearer child first, and skip each box that is farther than the best face.
    """
    best = (np.inf, 0.0, 0.0)
    stack[0], size = 0, 1
    while size:
        size -= 1
        node = stack[size]
        if _squared_from_box(point, boxes, node) >= dot(best, best):
            continue
        first, count = links[node, 0], links[node, 1]
        for face in range(first, first + count):
            offset = _from_triangle(point, faces[face])
            if dot(offset, offset) < dot(best, best):
                best = offset
        if not count:
            second_is_nearer = _squared_from_box(point, boxes, first + 1) < _squared_from_box(point, boxes, first)
            stack[size] = first + 1 - second_is_nearer
            stack[size + 1] = first + second_is_nearer
            size += 2
    return best


@kernel
def _lower(
    least: Array,
    away: Array,
    points: Array,
    axis: Array,
    angle_rad: float,
    scale: float,
    slack: float,
    boxes: Array,
    links: Array,
    faces: Array,
) -> None:
    """The piece is turned by that angle and scaled, so each point is taken back into its tree."""
    turn, pivot = exp(add((0.0, 0.0, 0.0), triple(axis, 0), angle_rad)), triple(axis, 3)
    stack = np.empty(bvh.DEEPEST + 2, np.int64)
    for n in range(len(points)):
        drawn = add((0.0, 0.0, 0.0), triple(points[n], 0), 1 / scale)
        unturned = add(pivot, rotate(inverse(turn), add(drawn, pivot, -1.0)), 1.0)
        length, direction = _split(rotate(turn, _from_mesh(unturned, boxes, links, faces, stack)))
        if scale * length - slack < least[n]:
            least[n] = scale * length - slack
            put(away[n], 0, direction)
