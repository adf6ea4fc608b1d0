"""The turns that leave a mesh as it is, and that a LiDAR therefore cannot see."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array

_SAMPLES, _TRIED, _TRIED_FIRST, _TRIED_MOVED = 20_000, 4000, 100, 400
_TOLERANCE = 0.005
"""Of the mesh's length. It lets a cylinder have flat sides."""
_ROUND_MISFITS, _EQUAL_MISFITS = 0.01, 0.001
"""The share of the surface that may differ. A pipe along a rocket stage is too little to hold its roll."""
_NEAR_TOLERANCE, _NEAR_MISFITS = 0.02, 0.02
"""For a turn that a camera may mistake: of the mesh's radius, and of its surface."""
_UNEVEN_RAD = (0.37, 1.1, 2.4)
_ORDERS = (12, 10, 8, 6, 5, 4, 3, 2)
_MOST_NORMALS, _MOST_TURNS = 12, 60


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
        R = pose.R_camera_target @ self.turn_toward(pose.R_camera_target, reference.R_camera_target)
        return Pose(R, pose.place(self.centre_m) - R @ self.centre_m)


class Samples:
    """Even points of a surface, about its centroid."""

    def __init__(self, mesh: Mesh, tolerance_m: float | None = None) -> None:
        rng = np.random.default_rng(0)
        faces = rng.choice(len(mesh.faces), _SAMPLES, p=mesh.areas_m2 / mesh.areas_m2.sum())
        corners = mesh.vertices[mesh.faces[faces]] - mesh.centroid_m
        self._points = np.einsum("nk,nki->ni", rng.dirichlet(np.ones(3), _SAMPLES), corners)
        self._normals, self._centre_m = mesh.normals[faces], mesh.centroid_m
        self._tree = cKDTree(self._points, balanced_tree=False)
        self._gap_m = 2 * math.sqrt(mesh.areas_m2.sum() / _SAMPLES)
        self._tolerance_m = tolerance_m or _TOLERANCE * mesh.length_m

    def is_kept(self, axis: Array, angle_rad: float, most: float) -> bool:
        turn = Rotation.from_rotvec(axis * angle_rad)
        few, many = self._points[:_TRIED_FIRST], self._points[:_TRIED]
        return self._misfits(turn.apply(few)) < 0.05 and self._misfits(turn.apply(many)) <= most

    def overlap(self, motion: Pose) -> float:
        """The share of the surface that this motion, in the mesh's frame, puts on the surface."""
        return 1 - self._misfits(motion.place(self._points[:_TRIED_MOVED] + self._centre_m) - self._centre_m)

    def _misfits(self, turned: Array) -> float:
        distances_m, nearest = self._tree.query(turned, 8)
        heights_m = np.einsum("nki,nki->nk", turned[:, None] - self._points[nearest], self._normals[nearest])
        on = (abs(heights_m) < self._tolerance_m) & (distances_m < self._gap_m + self._tolerance_m)
        return float(1 - on.any(axis=1).mean())


def _second_moments(mesh: Mesh) -> Array:
    corners = mesh.vertices[mesh.faces] - mesh.centroid_m
    points = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1)
    return np.asarray(np.einsum("f,fki,fkj->ij", mesh.areas_m2 / mesh.areas_m2.sum(), points, points) / 12)


def _largest_normals(mesh: Mesh) -> Array:
    _, first, label = np.unique(mesh.normals.round(3) @ (1, 2003, 2003**2), return_index=True, return_inverse=True)
    return np.asarray(mesh.normals[first[np.argsort(-np.bincount(label, mesh.areas_m2))[:_MOST_NORMALS]]])


def _group(generators: list[Array]) -> Array:
    turns = [np.eye(3)]
    for turn in turns:
        for product in (turn @ generator for generator in generators):
            if len(turns) < _MOST_TURNS and np.einsum("nij,ij->n", turns, product).max() < 2.99:
                turns.append(product)
    return np.array(turns)


@lru_cache(maxsize=4)
def symmetry_of(mesh: Mesh) -> Symmetry:
    """An axis of symmetry is a principal axis of the surface, or, where those are not distinct, a face's normal."""
    samples = Samples(mesh)
    moments, principal = np.linalg.eigh(_second_moments(mesh))
    principal = principal.T * np.sign(principal[abs(principal).argmax(axis=0), range(3)])[:, None]
    principal = principal.round(5) / np.linalg.norm(principal.round(5), axis=1, keepdims=True)  # a file's rounding
    for k, axis in enumerate(principal):
        if all(samples.is_kept(axis, angle_rad, _ROUND_MISFITS) for angle_rad in _UNEVEN_RAD):
            flips = [Rotation.from_rotvec(np.pi * principal[k - 1]).as_matrix()]
            turns = _group(flips if samples.is_kept(principal[k - 1], np.pi, _ROUND_MISFITS) else [])
            return Symmetry(mesh.centroid_m, turns, axis, float(1 - moments[k] / moments.sum()) / 2)
    generators = []
    for axis in (*principal, *(_largest_normals(mesh) if np.diff(moments).min() < 0.05 * moments[1] else ())):
        if order := next((n for n in _ORDERS if samples.is_kept(axis, math.tau / n, _EQUAL_MISFITS)), None):
            generators.append(Rotation.from_rotvec(axis * math.tau / order).as_matrix())
    return Symmetry(mesh.centroid_m, _group(generators))


def near_symmetries(mesh: Mesh) -> list[tuple[Array, int]]:
    """The axes about which a turn leaves the shape nearly as it was, each with its order."""
    samples, found = Samples(mesh, _NEAR_TOLERANCE * mesh.radius_m), []
    oblique = [axis for axis in np.linalg.eigh(_second_moments(mesh))[1].T if np.abs(axis).max() < 0.999]
    for axis in (*np.eye(3), *oblique):
        if order := next((n for n in (6, 4, 3, 2) if samples.is_kept(axis, math.tau / n, _NEAR_MISFITS)), None):
            found.append((axis, order))
    return found
