"""The motions that leave a mesh as it is, or nearly so, and that a sensor therefore cannot tell from none."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array

_SAMPLES = 20_000
"""Of the surface. A fifth of them are moved, which resolves the least share that may differ."""
_ORDERS = (12, 10, 8, 6, 5, 4, 3, 2)
"""Of the axes that are tried. A prism with more sides passes as a body of revolution."""
_MOST_TURNS = 60
"""The icosahedron's, which is the largest finite group with several axes of high order."""


class Likeness(NamedTuple):
    """How nearly a motion must put a surface on itself."""

    tolerance: float
    """A point is on the surface within this share of the mesh's length."""
    differing: float
    """The share of the surface that may be off it."""


EQUAL = Likeness(0.005, 0.001)
"""To a LiDAR. The tolerance lets a cylinder have flat sides."""
ROUND = Likeness(0.005, 0.01)
"""For a body of revolution. A pipe along a rocket stage is too little to hold its roll."""
SIMILAR = Likeness(0.012, 0.02)
"""To a camera, which may mistake one such attitude for the other."""


@dataclass(frozen=True, eq=False)
class Symmetry:
    centre_m: Array
    turns: Array
    """(n, 3, 3), about that point. The first is no turn."""
    axis: Array | None = None
    """Of a body of revolution."""
    axial_share: float = 1 / 3
    """Of such a body's inertia, if it is an even shell: the moment about the axis over the trace."""

    def __str__(self) -> str:
        if self.axis is None:
            return f"{len(self.turns)} equal attitudes" if len(self.turns) > 1 else "none"
        about = " ".join(f"{round(term, 3) + 0.0:g}" for term in self.axis.tolist())
        return f"revolution about {about}" + (", with equal ends" if len(self.turns) > 1 else "")

    def turn_toward(self, R_frame_target: Array, R_frame_reference: Array) -> Array:
        """The symmetry S that brings R S nearest to the reference."""
        apart = R_frame_target.T @ R_frame_reference
        if self.axis is None:
            return np.asarray(self.turns[np.einsum("nij,ij->n", self.turns, apart).argmax()])
        turn = self.turns[(self.turns @ self.axis @ (apart @ self.axis)).argmax()]
        *vector, scalar = Rotation.from_matrix(turn.T @ apart).as_quat()
        return np.asarray(
            turn @ Rotation.from_rotvec(2 * math.atan2(vector @ self.axis, scalar) * self.axis).as_matrix()
        )

    def nearest(self, pose: Pose, reference: Pose) -> Pose:
        """Of the poses that look like the first, the one nearest to the second."""
        R = pose.R_frame_target @ self.turn_toward(pose.R_frame_target, reference.R_frame_target)
        return Pose(R, pose.place(self.centre_m) - R @ self.centre_m)


class SelfOverlap:
    """The one test of a symmetry: how much of a mesh's surface a motion puts on that surface."""

    def __init__(self, mesh: Mesh) -> None:
        rng = np.random.default_rng(0)
        faces = rng.choice(len(mesh.faces), _SAMPLES, p=mesh.areas_m2 / mesh.areas_m2.sum())
        self._mesh = mesh
        self.points = np.einsum("nk,nki->ni", rng.dirichlet(np.ones(3), _SAMPLES), mesh.vertices[mesh.faces[faces]])
        self._normals = mesh.normals[faces]
        self._tree = cKDTree(self.points, balanced_tree=False)
        self._gap_m = 2 * math.sqrt(mesh.areas_m2.sum() / _SAMPLES)

    def share(self, motion: Pose, tolerance: float = EQUAL.tolerance, samples: int = _SAMPLES // 50) -> float:
        """The motion is in the mesh's frame."""
        return float(self.are_on(motion.place(self.points[:samples]), tolerance).mean())

    def are_on(self, points_m: Array, tolerance: float) -> Array:
        """Which points are on the surface, within that share of the mesh's length."""
        distances_m, nearest = self._tree.query(points_m, 8)
        heights_m = np.einsum("nki,nki->nk", points_m[:, None] - self.points[nearest], self._normals[nearest])
        tolerance_m = tolerance * self._mesh.length_m
        is_on = (abs(heights_m) < tolerance_m) & (distances_m < self._gap_m + tolerance_m)
        return np.asarray(is_on.any(axis=1))

    def keeps(self, axis: Array, angle_rad: float, likeness: Likeness) -> bool:
        """Whether a turn about an axis through the centroid is a symmetry. A few samples dismiss most turns."""
        R = _turn(axis, angle_rad)
        motion = Pose(R, self._mesh.centroid_m - R @ self._mesh.centroid_m)
        if self.share(motion, likeness.tolerance, _SAMPLES // 200) < 0.95:
            return False
        return 1 - self.share(motion, likeness.tolerance, _SAMPLES // 5) <= likeness.differing

    def axes(self, likeness: Likeness) -> list[tuple[Array, int]]:
        """Each axis of symmetry, with its order.

        Such an axis is a principal axis of the surface, or where those are not distinct, a large face's normal. A shape
        that is only nearly symmetric has its principal axes a little off, so the frame's own are tried too.
        """
        moments, principal = principal_axes(self._mesh)
        is_degenerate = np.diff(moments).min() < 0.05 * moments[1]
        found: list[tuple[Array, int]] = []
        for axis in (*principal, *(_largest_normals(self._mesh) if is_degenerate else ()), *np.eye(3)):
            if any(abs(axis @ other) > 0.995 for other, _ in found):
                continue
            if order := next((n for n in _ORDERS if self.keeps(axis, math.tau / n, likeness)), None):
                found.append((axis, order))
        return found


def _turn(axis: Array, angle_rad: float) -> Array:
    return np.asarray(Rotation.from_rotvec(axis * angle_rad).as_matrix())


def principal_axes(mesh: Mesh) -> tuple[Array, Array]:
    """The surface's second moments about its centroid, and their axes as rows."""
    corners = mesh.vertices[mesh.faces] - mesh.centroid_m
    points = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1)
    moments, axes = np.linalg.eigh(np.einsum("f,fki,fkj->ij", mesh.areas_m2 / mesh.areas_m2.sum(), points, points) / 12)
    axes = axes.T * np.sign(axes[abs(axes).argmax(axis=0), range(3)])[:, None]
    axes = axes.round(5)  # a file's own rounding must not tilt them
    return moments, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _largest_normals(mesh: Mesh) -> Array:
    _, first, label = np.unique(mesh.normals.round(3) @ (1, 2003, 2003**2), return_index=True, return_inverse=True)
    return np.asarray(mesh.normals[first[np.argsort(-np.bincount(label, mesh.areas_m2))[: max(_ORDERS)]]])


def _group(generators: list[Array]) -> Array:
    turns = [np.eye(3)]
    for turn in turns:
        for product in (turn @ generator for generator in generators):
            if len(turns) < _MOST_TURNS and np.einsum("nij,ij->n", turns, product).max() < 2.99:
                turns.append(product)
    return np.array(turns)


@lru_cache(maxsize=4)
def symmetry_of(mesh: Mesh) -> Symmetry:
    """The attitudes that a LiDAR cannot tell apart."""
    overlap = SelfOverlap(mesh)
    moments, principal = principal_axes(mesh)
    for k, axis in enumerate(principal):
        # No prism is kept by all of these angles.
        if all(overlap.keeps(axis, angle_rad, ROUND) for angle_rad in (0.37, 1.1, 2.4)):
            across = principal[k - 1]
            flips = [_turn(across, math.pi)] if overlap.keeps(across, math.pi, ROUND) else []
            return Symmetry(mesh.centroid_m, _group(flips), axis, float(1 - moments[k] / moments.sum()) / 2)
    return Symmetry(mesh.centroid_m, _group([_turn(axis, math.tau / order) for axis, order in overlap.axes(EQUAL)]))
