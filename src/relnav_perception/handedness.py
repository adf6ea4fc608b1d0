"""The places on a target that tell it from its mirror image.

Most craft are nearly symmetric about a plane, so mirrored data fits some wrong pose well. Only what lies on one side
alone, such as an instrument, shows which it is. Data is mirrored if it shows those places only once it is flipped.
"""

from functools import lru_cache

import numpy as np

from relnav_geometry.hinges import Hinge
from relnav_geometry.mesh import MAIN_BODY, Mesh
from relnav_geometry.pose import Pose
from relnav_geometry.symmetry import SIMILAR, SelfOverlap, principal_axes
from relnav_io.arrays import Array

_LEAST_SHARE = 0.005
"""The share of the surface that must be one-sided. With less, no sensor could tell."""
_AS_GOOD = 1.5
"""Mirrored data may fit by any plane that leaves no more than this times the best one's share off the surface."""


class Handedness:
    def __init__(self, mesh: Mesh, hinges: tuple[Hinge, ...]) -> None:
        """Hinged parts are left out, since another angle may pass for their mirror image."""
        self.body = body = mesh.take(~np.isin(mesh.part, np.concatenate([[], *(hinge.parts for hinge in hinges)])))
        self._overlap = SelfOverlap(body)
        core = mesh.take(mesh.loose_pieces == MAIN_BODY)
        mirrors = []
        for normal in principal_axes(core)[1]:
            heights_m, R = core.vertices @ normal, np.eye(3) - 2 * np.outer(normal, normal)
            places_m = (core.centroid_m @ normal, (heights_m.min() + heights_m.max()) / 2, body.centroid_m @ normal)
            mirrors.append(max((Pose(R, 2 * place_m * normal) for place_m in places_m), key=self._overlap.share))
        differing = [1 - self._overlap.share(mirror) for mirror in mirrors]
        self.mirrors = [each for each, off in zip(mirrors, differing, strict=True) if off <= _AS_GOOD * min(differing)]
        self.is_chiral = bool(self.are_one_sided(self._overlap.points[:1000]).mean() > _LEAST_SHARE)

    def are_one_sided(self, points_m: Array) -> Array:
        """Which points are on the body, and off it in each mirror that nearly keeps it."""
        rows = np.arange(len(points_m))
        for mirror in self.mirrors:  # these first, since they leave few
            rows = rows[~self._overlap.are_on(mirror.place(points_m[rows]), SIMILAR.tolerance)]
        rows = rows[self._overlap.are_on(points_m[rows], SIMILAR.tolerance)]
        return np.isin(np.arange(len(points_m)), rows)


@lru_cache(maxsize=4)
def handedness_of(mesh: Mesh, hinges: tuple[Hinge, ...]) -> Handedness:
    return Handedness(mesh, hinges)
