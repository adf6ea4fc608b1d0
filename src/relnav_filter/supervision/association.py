"""Which marker each corner is."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree

from relnav_filter.measurements.frame import Frame
from relnav_filter.settings import FilterSettings
from relnav_geometry.measurements import NAMELESS
from relnav_geometry.target import Target
from relnav_io.arrays import Array

_LEAST_TO_ALIGN = 5


class Association:
    def __init__(self, settings: FilterSettings, target: Target) -> None:
        self._uses_names = settings.use_names
        self._wanted = np.zeros(len(target.markers_m) + 1, bool)  # the last entry is what NAMELESS indexes
        for name in settings.markers or target.marker_names:
            self._wanted[target.marker_index(name, "filter.markers")] = True
        neighbours = cKDTree(target.markers_m).query(target.markers_m, [2])[0]
        self._spacing_m = float(np.median(neighbours)) if len(neighbours) else 0.0

    def match(self, frame: Frame, points: Array, position_sigma_m: float) -> Array:
        """Each corner's marker, or NAMELESS for one that is not to be used. `points` are the predicted markers.

        Corners without names take the free markers by global nearest neighbour, on the distance across their rays.
        Depths play no part: a corner's nearest return is often a metre off, on another surface.
        """
        marker = frame.marker.copy() if self._uses_names else np.full(len(frame.marker), NAMELESS)
        nameless = (marker == NAMELESS).nonzero()[0]
        if len(nameless):
            apart = frame.rays[:, None] * points[:, 2:] - points[:, :2]
            if len(marker) >= _LEAST_TO_ALIGN and position_sigma_m > self._spacing_m / 10:
                apart -= _common_shift(apart, self._spacing_m)
            free = np.delete(np.arange(len(points)), marker[marker != NAMELESS])
            rows, columns = linear_sum_assignment(np.square(apart[nameless][:, free]).sum(axis=2))
            marker[nameless[rows]] = free[columns]
        marker[~self._wanted[marker]] = NAMELESS
        return marker


def _common_shift(apart: Array, reach_m: float) -> Array:
    """Of the shifts across the image that put one marker on one corner's ray, the one that brings all nearest."""
    shifts = apart.reshape(-1, 2)
    costs = sum(np.minimum(cKDTree(corner).query(shifts)[0], reach_m) ** 2 for corner in apart)
    return np.asarray(shifts[np.argmin(costs)])
