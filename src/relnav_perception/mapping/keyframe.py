"""One cloud as the map keeps it: a bounded number of deskewed returns that lie on a surface, with normals."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from relnav_geometry.pose import Pose
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import GATE_SIGMAS, LEAST_RETURNS
from relnav_perception.lidar.icp.rays import evenly, lengths
from relnav_perception.lidar.search.scene import planes

MOST_POINTS = 2500
"""They resolve a fiftieth of the target's breadth. With the number of keyframes, this bounds the map."""
_NEIGHBOURS = 12
"""For a normal: two rings of a scan's grid."""
_ROUGHEST = 0.19
"""The median distance of neighbours from their plane, over their spacing. Points that fill a volume give 0.25 or more,
however they are thinned. A craft gives about 0.12, and a noisy one does once it is thinned."""
_LEAST_FACING = 0.3
"""Of the median cosine of incidence. Random ranges in a narrow field lie in planes too, but along their rays."""
_LEAST_POINTS = 3 * LEAST_RETURNS
"""Fewer have too few neighbourhoods to tell a surface from noise."""
_STRAY_SPACINGS = 3.0
"""A return whose fourth neighbour is this many spacings away is false. A face at 80 degrees keeps its returns."""
_STEPS = 32_000
"""Points and normals are kept as 16-bit integers, which makes a checkpoint a fifth of the size."""


@dataclass(eq=False)
class Keyframe:
    pose: Pose
    """The target's, in the sensor's frame. The adjustment moves it."""
    middle_m: Array
    unit_m: float
    packed: Array
    """For each return, its offset from `middle_m` in that unit, and its normal toward the sensor."""
    spacing_m: float
    noise_m: float
    """The sigma of a return along the normal."""

    @property
    def points_m(self) -> Array:
        """In the sensor's frame."""
        return np.asarray(self.middle_m + self.unit_m * self.packed[:, :3])

    @property
    def normals(self) -> Array:
        return np.asarray(self.packed[:, 3:] / _STEPS)

    @property
    def viewpoint_m(self) -> Array:
        """Where the sensor was, in `target`."""
        return np.asarray(-self.pose.position_m @ self.pose.R_frame_target)


def keyframe_of(points_m: Array, pose: Pose | None = None) -> Keyframe | None:
    """None unless the returns show a surface. With no pose, `target` is put at their middle, in the sensor's axes."""
    count = min(len(points_m), MOST_POINTS)
    while count >= _LEAST_POINTS:
        if keyframe := _of_sample(points_m[evenly(len(points_m), count)], pose):
            return keyframe
        count //= 2
    return None


def _of_sample(points_m: Array, pose: Pose | None) -> Keyframe | None:
    gaps_m, neighbours = cKDTree(points_m, balanced_tree=False).query(points_m, _NEIGHBOURS)
    spacing_m = float(np.median(gaps_m[:, -1]) * np.sqrt(np.pi / _NEIGHBOURS))
    means_m, normals, roughness_m = planes(points_m[neighbours], passes=2)
    facing = np.median(-np.einsum("ni,ni->n", normals, points_m) / lengths(points_m))
    if not (np.median(roughness_m) < _ROUGHEST * spacing_m and facing > _LEAST_FACING):
        return None
    heights_m = abs(np.einsum("ni,ni->n", points_m - means_m, normals))
    # The median of a normal error's size is 0.675 sigma. Without noise, the planes' own error is left.
    noise_m = max(float(np.median(heights_m)) / 0.675, 0.02 * spacing_m)
    is_kept = (gaps_m[:, 4] < _STRAY_SPACINGS * spacing_m) & (heights_m < GATE_SIGMAS * np.hypot(noise_m, roughness_m))
    if np.count_nonzero(is_kept) < LEAST_RETURNS:
        return None
    points_m, normals = points_m[is_kept], normals[is_kept]
    middle_m = points_m.mean(axis=0)
    unit_m = float(lengths(points_m - middle_m).max()) / _STEPS
    packed = np.rint(np.hstack([(points_m - middle_m) / unit_m, _STEPS * normals])).astype(np.int16)
    return Keyframe(pose or Pose(np.eye(3), middle_m), middle_m, unit_m, packed, spacing_m, noise_m)
