"""Triangle meshes, from a file or from boxes and cylinders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.spatial.transform import Rotation

from relnav_io.arrays import Array
from relnav_io.meshes import read_named_triangles, read_triangles
from relnav_io.settings import Settings, Vector

Finish = Literal["foil", "paint", "cells", "metal", "black", "tiles", "substrate"]
FINISHES: tuple[str, ...] = get_args(Finish)
MAIN_BODY = -1
_BOX_QUADS = ((0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3))


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: Array
    faces: Array
    part: Array
    """For each face, the piece of the craft that it belongs to."""
    finish: Array
    """For each part, an index into FINISHES."""
    part_names: tuple[str, ...] = ()
    """For each part, if any has a name. Several may share one."""

    @cached_property
    def normals(self) -> Array:
        a, b, c = self.vertices[self.faces].transpose(1, 0, 2)
        normals = np.cross(b - a, c - a)
        return np.asarray(normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30))

    @cached_property
    def areas_m2(self) -> Array:
        a, b, c = self.vertices[self.faces].transpose(1, 0, 2)
        return np.asarray(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2)

    @cached_property
    def centroid_m(self) -> Array:
        """Of the surface, which an open mesh has too."""
        return np.asarray(self.areas_m2 @ self.vertices[self.faces].mean(axis=1) / self.areas_m2.sum())

    @cached_property
    def length_m(self) -> float:
        """The longest side of the box around it."""
        return float(np.ptp(self.vertices, axis=0).max())

    @cached_property
    def radius_m(self) -> float:
        return float(np.linalg.norm(self.vertices, axis=1).max())

    @property
    def has_parts(self) -> bool:
        """A mesh of loose triangles has as many parts as faces, and they mean nothing."""
        return bool(self.part.max() < len(self.faces) / 4)

    @cached_property
    def pieces(self) -> Array:
        """For each face, a label that it shares with its part and with all parts of that name."""
        names = self.part_names or ("",) * len(self.finish)
        first = {name: k for k, name in reversed(list(enumerate(names)))}
        return np.asarray(np.array([first[name] if name else k for k, name in enumerate(names)])[self.part])

    @cached_property
    def main_body(self) -> int:
        """The bulkiest piece, by the determinant of its vertices' covariance. It defines the frame."""

        def bulk(label: int) -> float:
            return float(np.linalg.det(np.cov(self.vertices[np.unique(self.faces[self.pieces == label])].T)))

        areas_m2 = np.bincount(self.pieces, self.areas_m2)
        return int(max(np.argsort(-areas_m2)[: min(np.count_nonzero(areas_m2), 50)].tolist(), key=bulk))

    @cached_property
    def loose_pieces(self) -> Array:
        """`pieces`, with MAIN_BODY for that one. A mesh without parts is all main body."""
        if not self.has_parts:
            return np.full(len(self.faces), MAIN_BODY)
        return np.where(self.pieces == self.main_body, MAIN_BODY, self.pieces)

    def faces_at(self, points_m: Array) -> Array:
        """For each point, a face with the vertex that is nearest to it."""
        nearest = [np.square(self.vertices - point).sum(axis=1)[self.faces].min(axis=1).argmin() for point in points_m]
        return np.array(nearest, int)

    def vertices_of(self, parts: Array) -> Array:
        """Which vertices belong to those parts."""
        is_part = np.zeros(len(self.finish), bool)
        is_part[parts] = True
        belongs = np.zeros(len(self.vertices), bool)
        belongs[self.faces[is_part[self.part]]] = True
        return belongs

    def take(self, faces: Array) -> "Mesh":
        """Those faces alone. The parts keep their numbers."""
        used, renumbered = np.unique(self.faces[faces], return_inverse=True)
        return replace(self, vertices=self.vertices[used], faces=renumbered.reshape(-1, 3), part=self.part[faces])

    def largest_triangles(self, count: int) -> Array:
        """(n, 3, 3) corners of at most that many faces, for a display.

        Where those would be under half of the surface, as in a mesh from scans, it is made coarser instead.
        """
        largest = np.sort(np.argsort(-self.areas_m2)[:count])
        if self.areas_m2[largest].sum() >= self.areas_m2.sum() / 2:
            return np.asarray(self.vertices[self.faces[largest]])
        cell_m = float(np.sqrt(self.areas_m2.sum() / count))
        while len(triangles := self._clustered(cell_m)) > count:
            cell_m *= 1.2
        return triangles

    def _clustered(self, cell_m: float) -> Array:
        """Give the triangles that are left when the vertices in each cell become their mean (vertex clustering)."""
        cells = np.unique(np.floor(self.vertices / cell_m), axis=0, return_inverse=True)[1].ravel()
        means_m = np.column_stack([np.bincount(cells, axis) / np.bincount(cells) for axis in self.vertices.T])
        faces = cells[self.faces]
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        return np.asarray(means_m[faces[np.unique(np.sort(faces), axis=0, return_index=True)[1]]])


class Box(Settings):
    size_m: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    """Length of the sides."""
    centre_m: Vector
    """In `target`."""
    rpy_deg: Vector = (0.0, 0.0, 0.0)
    """Turn about the centre."""
    finish: Finish = "foil"
    """How the simulator draws the surface."""
    name: str = ""
    """For a hinge to refer to. Shapes that share one are one part."""

    def triangles(self) -> tuple[Array, Array]:
        corners = (np.indices((2, 2, 2)).reshape(3, 8).T - 0.5) * self.size_m
        faces = [face for a, b, c, d in _BOX_QUADS for face in ((a, b, c), (a, c, d))]
        return Rotation.from_euler("xyz", self.rpy_deg, degrees=True).apply(corners) + self.centre_m, np.array(faces)


class Cylinder(Settings):
    from_m: Vector
    """Centre of one end, in `target`."""
    to_m: Vector
    """Centre of the other end."""
    radii_m: tuple[PositiveFloat, PositiveFloat]
    """At the two ends. Unequal radii make a cone or a dish."""
    sides: int = Field(default=12, ge=3, le=256)
    """Flat faces around the axis."""
    finish: Finish = "metal"
    """How the simulator draws the surface."""
    name: str = ""
    """As for a box."""

    def triangles(self) -> tuple[Array, Array]:
        n, ends = self.sides, np.array([self.from_m, self.to_m])
        axis = ends[1] - ends[0]
        across = np.cross(axis, np.eye(3)[np.argmin(np.abs(axis))])
        basis = np.array([across, np.cross(axis, across)])
        basis /= np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-30)
        angles = 2 * np.pi * np.arange(n) / n
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ basis
        faces = []
        for i in range(n):
            j = (i + 1) % n
            faces += [(i, j, n + j), (i, n + j, n + i), (2 * n, j, i), (2 * n + 1, n + i, n + j)]
        return np.vstack([ends[0] + self.radii_m[0] * ring, ends[1] + self.radii_m[1] * ring, ends]), np.array(faces)


def assemble(shapes: Sequence[Box | Cylinder]) -> Mesh:
    pieces = [shape.triangles() for shape in shapes]
    starts = np.cumsum([0] + [len(vertices) for vertices, _ in pieces])
    return Mesh(
        vertices=np.vstack([vertices for vertices, _ in pieces]),
        faces=np.vstack([faces + start for (_, faces), start in zip(pieces, starts, strict=False)]),
        part=np.repeat(np.arange(len(pieces)), [len(faces) for _, faces in pieces]),
        finish=np.array([FINISHES.index(shape.finish) for shape in shapes]),
        part_names=tuple(shape.name for shape in shapes),
    )


def read_mesh(path: Path, *, named: bool = False) -> Mesh:
    """Geometry alone. Each connected piece is a part, and the parts take foil, paint and metal in turn.

    With `named`, each of the file's objects is a part.
    """
    if named:
        vertices, faces, part, names = read_named_triangles(path)
    else:
        (vertices, faces, part), names = read_triangles(path), ()
    finish = np.resize([FINISHES.index(name) for name in ("foil", "paint", "metal")], part.max() + 1)
    return Mesh(vertices, faces, part, finish, names)
