"""The part of a cloud in which one target is sought."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.rays import Rays, lengths
from relnav_perception.lidar.search.scene import Scene, survey
from relnav_perception.lidar.search.segmentation import Segments
from relnav_perception.lidar.surface import Surface

_WIDE_RAD, _SMALL_PART = 0.25, 0.4
"""The RMS angle of a cloud that fills a field of 35 degrees, and the RMS size of a part over that of the craft."""


class Clutter(NamedTuple):
    """What the segmentation says of each ray."""

    is_plane: Array
    patch: Array
    normals: Array
    roughness_m: float
    """Of the returns near the target."""

    def take(self, rows: Array) -> "Clutter":
        return Clutter(self.is_plane[rows], self.patch[rows], self.normals[rows], self.roughness_m)


@dataclass(frozen=True, eq=False)
class Region:
    foreground: Rays
    """The returns that may be the target's. Poses are fitted to these."""
    scene: Scene
    """Their key points."""
    rays: Rays
    """The returns by which poses are verified. In clutter they include the background."""
    clutter: Clutter | None = None
    """None if the target would be alone here."""
    focus_m: Array | None = None
    """In clutter, where the target's centre is expected."""


def is_partial(points_m: Array, spread_m2: float) -> bool:
    """Whether returns fill a usual field and yet are of a small part of a craft whose surface has that variance."""
    directions = points_m / (lengths(points_m)[:, None] + 1e-300)
    is_wide = directions.var(axis=0).sum() > _WIDE_RAD**2
    return bool(is_wide and points_m.var(axis=0).sum() < _SMALL_PART**2 * spread_m2)


def whole(rays: Rays, step_m: float) -> Region | None:
    """For returns that hold the target alone. None if they are too few."""
    scene = survey(rays.points_m(), step_m)
    return Region(rays, scene, rays) if scene else None


def around(centre_m: Array, rays: Rays, segments: Segments, surface: Surface, step_m: float) -> Region | None:
    """For a target at about that place.

    If the background keeps clear of it, as the walls of a hall do, it is cut out and treated as one that is alone.
    """
    distances_m = lengths(segments.scene.points_m - centre_m)
    if not (segments.is_background & (distances_m < surface.radius_m)).any():
        # The centre may be wrong by a radius, if it is that of a flipped pose.
        is_own = ~segments.is_background & (distances_m < 2 * surface.radius_m)
        nearest = segments.patch[is_own & (distances_m < surface.radius_m)]
        others = is_own & ~np.isin(segments.patch, nearest)
        if np.count_nonzero(others) < np.count_nonzero(is_own) / 2:
            return whole(rays.take(np.flatnonzero(segments.of_rays(is_own, False))), step_m)
    is_near = ~segments.is_plane & (distances_m < 1.5 * surface.radius_m)
    foreground = rays.take(np.flatnonzero(segments.of_rays(is_near, False)))
    if not len(foreground) or (scene := survey(foreground.points_m(), step_m)) is None:
        return None
    rows = rays.within(centre_m[None], 2 * surface.radius_m)
    # A ray whose voxel was left out takes the last one's labels. It is too far off to lie beside the mesh.
    of_voxels = Clutter(segments.is_plane, segments.patch, segments.scene.normals, float(np.median(scene.roughness_m)))
    return Region(foreground, scene, rays.take(rows), of_voxels.take(segments.voxel[rows]), centre_m)
