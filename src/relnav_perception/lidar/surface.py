"""A mesh made ready for registration."""

import logging
import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from relnav_geometry.hinges import Hinge
from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import bvh

_SLOW_FACES = 100_000
"""From this size on, building the tree takes long enough for the user to be told."""
_FACET_OFFSETS = 100
"""Parallel faces belong to one facet if they are within the target's size over this."""
_REACH = 1.3
"""A pose that is off by more than 0.3 of the radius is beyond what ICP recovers."""
_NEARBY = 0.15
"""As a share of the breadth. It is several gates, and less than the clearance between a craft's parts."""
_FLAT_SHARE = 0.1
"""A facet with less than this of its side's area is part of a curve. A prism of twelve sides is still flat."""


@dataclass(frozen=True, eq=False)
class Surface:
    """Faces are in the tree's order."""

    tree: bvh.Tree
    areas_m2: Array
    facet: Array
    """For each face, a label that it shares with the faces of its part that lie in about the same plane."""
    side: Array
    """The same, but the small facets of a curved part share a label if their normals are nearest to one axis."""
    centre_m: Array
    half_sides_m: Array
    """Of the box around the mesh, in `target`."""
    spread_m: float
    """The RMS distance of the surface from `centre_m`: what a turn of one radian moves it by."""
    area_m2: float
    part: Array
    piece: Array
    """Each face's, as the mesh's `part` and `loose_pieces` have them."""
    hinges: tuple[Hinge, ...] = ()
    angles_rad: Array = field(default_factory=lambda: np.zeros(0))
    """At which the hinged parts stand."""

    @cached_property
    def size_m(self) -> float:
        return 2 * float(self.half_sides_m.max())

    @cached_property
    def radius_m(self) -> float:
        return float(np.linalg.norm(self.half_sides_m))

    @property
    def reach_m(self) -> float:
        """The radius around a rough pose's centre that holds all of the target's returns."""
        return _REACH * self.radius_m

    @cached_property
    def breadth_m(self) -> float:
        """The root of the mean silhouette, which for a convex body is a quarter of its area (Cauchy)."""
        return float(np.sqrt(self.area_m2 / 4))

    @property
    def nearby_m(self) -> float:
        """A return that is this near the mesh is taken to come from the target, or from something that touches it."""
        return _NEARBY * self.breadth_m

    @property
    def normals(self) -> Array:
        """Of either sign, since an open mesh has no inside."""
        return self.tree.faces[:, 9:]

    def centre_at(self, pose: Pose) -> Array:
        return pose.place(self.centre_m)

    def range_at(self, pose: Pose) -> float:
        """To the centre."""
        return math.hypot(*self.centre_at(pose).tolist())

    def spacing_m(self, returns: float) -> float:
        """About how far apart that many returns lie."""
        return self.breadth_m / math.sqrt(max(returns, 1))


def _facets(mesh: Mesh, centre_m: Array) -> Array:
    normals = mesh.normals * np.where(mesh.normals @ (0.6, 0.48, 0.64) < 0, -1, 1)[:, None]
    offsets = np.einsum("ni,ni->n", normals, mesh.vertices[mesh.faces[:, 0]] - centre_m) / mesh.length_m
    planes = np.rint(np.column_stack([3 * normals + 3, _FACET_OFFSETS * (offsets + 1)])).astype(np.int64)
    part = mesh.part if mesh.has_parts else 0
    keys = planes @ (1, 7, 49, 343) + 343 * (2 * _FACET_OFFSETS + 1) * part
    return np.asarray(np.unique(keys, return_inverse=True)[1])


def _sides(mesh: Mesh, facet: Array) -> Array:
    side = abs(mesh.normals).argmax(axis=1) + 3 * (mesh.part if mesh.has_parts else 0)
    facet_m2, side_m2 = (np.bincount(label, mesh.areas_m2)[label] for label in (facet, side))
    return np.where(facet_m2 < _FLAT_SHARE * side_m2, facet.max() + 1 + side, facet)


@lru_cache(maxsize=4)
def prepare(mesh: Mesh) -> Surface:
    if len(mesh.faces) > _SLOW_FACES:
        logging.getLogger("relnav").warning(
            "preparing a mesh of %s faces, once; this takes some seconds", f"{len(mesh.faces):,}"
        )
    return made_ready(mesh, mesh.loose_pieces)


def made_ready(mesh: Mesh, loose_pieces: Array) -> Surface:
    tree, order = bvh.build(mesh)
    low, high = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
    centre_m = (low + high) / 2
    squared = np.square(mesh.vertices - centre_m).sum(axis=1)[mesh.faces].mean(axis=1)
    spread_m = float(np.sqrt(np.average(squared, weights=mesh.areas_m2)))
    facet = _facets(mesh, centre_m)
    labels = facet[order], _sides(mesh, facet)[order]
    area_m2 = float(mesh.areas_m2.sum())
    pieces = mesh.part[order], loose_pieces[order]
    return Surface(tree, mesh.areas_m2[order], *labels, centre_m, (high - low) / 2, spread_m, area_m2, *pieces)
