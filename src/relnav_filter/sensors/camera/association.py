"""Which marker each corner is."""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial import cKDTree

from relnav_filter.core.blocks import Belief
from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.settings import FilterSettings
from relnav_filter.states import motion
from relnav_geometry.measurements import NAMELESS
from relnav_geometry.pose import Pose
from relnav_geometry.raycast import unhidden, view
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.nearest import facing

_LEAST_TO_ALIGN = 5
"""With fewer corners, some shift puts them on markers by chance."""
_FREEDOM = 4.0
"""The degrees of freedom of Student's t for a depth, which is the usual choice for errors with outliers."""
_HIDDEN_COST = 2 * np.log(0.9 / 0.02)
"""From the probabilities that a marker is detected, if it is in view and if the mesh seems to hide it."""
_VIEW_STEP = 0.1
"""Views are told apart to this many radians, and to this share of the range."""


class Association:
    def __init__(self, settings: FilterSettings, target: Target) -> None:
        self._settings = settings
        self._target = target
        self._spread_m2 = float(target.markers_m.var(axis=0).sum()) if len(target.markers_m) else 0.0
        self._wanted = np.zeros(len(target.markers_m) + 1, bool)  # the last entry is what NAMELESS indexes
        for name in settings.markers or target.marker_names:
            self._wanted[target.marker_index(name, "filter.markers")] = True
        neighbours = cKDTree(target.markers_m).query(target.markers_m, [2])[0]
        self._spacing_m = float(np.median(neighbours)) if len(neighbours) else 0.0

    def match(self, frame: Frame, pose: Pose, points: Array, belief: Belief, bias_m: float) -> Array:
        """Give each corner's marker, or NAMELESS for one that is not to be used. `pose` and `points` are as predicted.

        Corners without names take the free markers by global nearest neighbour, in sigmas. The depth tells apart the
        markers that lie along one ray. Its tails are heavy, since a corner's return may be from another surface.
        """
        marker = frame.marker.copy() if self._settings.use_names else np.full(len(frame.marker), NAMELESS)
        if NAMELESS in marker.tolist():
            from scipy.optimize import linear_sum_assignment  # slow to import, and named corners do not need it

            nameless = (marker == NAMELESS).nonzero()[0]
            position, attitude = motion.relative_variances(belief)
            position_m2 = position * motion.range_m(belief) ** 2
            apart = frame.rays[:, None] * points[:, 2:] - points[:, :2]
            if len(marker) >= _LEAST_TO_ALIGN and position_m2 > (self._spacing_m / 10) ** 2:
                apart -= _common_shift(apart, self._spacing_m)
            is_free = np.ones(len(points) + 1, bool)  # the last entry is what NAMELESS indexes
            is_free[marker] = False
            free = is_free[:-1].nonzero()[0]
            costs = self._costs(frame, points, apart, bias_m, position_m2 + attitude * self._spread_m2)
            costs += _HIDDEN_COST * _hidden(self._target, *_viewpoint(pose))
            rows, columns = linear_sum_assignment(costs[nameless][:, free])
            marker[nameless[rows]] = free[columns]
        if self._settings.markers:
            marker[~self._wanted[marker]] = NAMELESS
        return marker

    def _costs(self, frame: Frame, points: Array, apart: Array, bias_m: float, predicted_m2: float) -> Array:
        """Twice the negative log-likelihood of each corner under each marker: Gaussian across, Student's t along."""
        settings, mean_m = self._settings, sum(points[:, 2].tolist()) / len(points)
        across_m2 = predicted_m2 + (settings.pixel_sigma_px * mean_m) ** 2 / math.prod(frame.focal_px.tolist())
        along_m2 = predicted_m2 + np.fmax(frame.depth_sigma_m, settings.depth_sigma_m)[:, None] ** 2
        along = np.fmax((frame.depth_m[:, None] - bias_m - points[:, 2]) ** 2 / along_m2, 0) * settings.use_depth
        across = (apart[..., 0] ** 2 + apart[..., 1] ** 2) / across_m2
        return np.asarray(across + (_FREEDOM + 1) * np.log1p(along / _FREEDOM))


@lru_cache(maxsize=8192)
def _hidden(target: Target, log_range: int, *sight: int) -> Array:
    """Which markers the mesh hides from a viewpoint."""
    if target.mesh is None:
        return np.zeros(len(target.markers_m), bool)
    pose = Pose(facing(np.array(sight, float)), np.array([0, 0, np.exp(_VIEW_STEP * log_range)]))
    seen = view(target.mesh, pose.R_frame_target, pose.position_m, cells=2)
    return ~unhidden(seen, pose.place(target.markers_m), 0.01 * target.size_m)


def _viewpoint(pose: Pose) -> list[int]:
    """The logarithm of the range, and the line of sight in the target's frame, in whole steps."""
    sight_m = pose.position_m.dot(pose.R_frame_target).tolist()
    range_m = math.hypot(*sight_m)
    return [round(term / _VIEW_STEP) for term in (math.log(range_m), *(m / range_m for m in sight_m))]


def _common_shift(apart: Array, reach_m: float) -> Array:
    """Of the shifts across the image that put one marker on one corner's ray, the one that brings all nearest."""
    shifts = apart.reshape(-1, 2)
    costs = sum(np.minimum(cKDTree(corner).query(shifts)[0], reach_m) ** 2 for corner in apart)
    return np.asarray(shifts[np.argmin(costs)])
