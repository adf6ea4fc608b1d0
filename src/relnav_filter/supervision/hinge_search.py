"""Delayed initialisation of each hinge's angle, from sightings that search its whole range."""

import math

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.measurements.frame import Frame
from relnav_filter.states import hinges as angles
from relnav_filter.states.hinges import FOUND_SIGMA_RAD, HINGES
from relnav_geometry.hinges import angle_from_rays
from relnav_geometry.pose import Pose
from relnav_geometry.target import Target
from relnav_io.arrays import Array

_TO_FIND, _TO_OVERTURN = 2, 5
"""Sightings in a row that must agree with each other."""
_ALIKE_RAD = 2 * FOUND_SIGMA_RAD
_CHECK_PERIOD_S = 20.0
_POSE_ERROR_PX = 2.0


class HingeSearch:
    def __init__(self, target: Target, *, enabled: bool) -> None:
        self._target = target
        self._hinges = target.hinges if enabled else ()
        self._pending: dict[int, list[float]] = {}
        self._checked_t: dict[str, float] = {}

    def is_due(self, t: float, sensor: str, belief: Belief) -> bool:
        """An angle that was found is checked at intervals, in case it was wrong or the part has slipped."""
        if not self._hinges:
            return False
        is_due = t - self._checked_t.get(sensor, -math.inf) >= _CHECK_PERIOD_S
        if is_due:
            self._checked_t[sensor] = t
        return is_due or bool(self._pending) or not angles.are_found(belief).all()

    def from_corners(self, frame: Frame, marker: Array, pose: Pose, sigma_px: float) -> Array:
        """Each hinge's angle, or NaN. `marker` is each corner's, and `pose` the target's in the camera's frame."""
        found = np.full(len(self._hinges), np.nan)
        covariances = frame.covariances_or(sigma_px) + _POSE_ERROR_PX**2 * np.eye(2)
        covariances /= np.outer(frame.focal_px, frame.focal_px)
        for k, hinge in enumerate(self._hinges):
            if (rows := np.isin(marker, hinge.markers)).any():
                points_m = self._target.markers_m[marker[rows]]
                angle_rad, sigma_rad, agreeing = angle_from_rays(
                    hinge, pose, points_m, frame.rays[rows], covariances[rows]
                )
                if 2 * agreeing > len(points_m) and sigma_rad < FOUND_SIGMA_RAD:
                    found[k] = angle_rad
        return found

    def offer(self, belief: Belief, sighted_rad: Array) -> Belief:
        """The same belief, unless those sightings settle an angle. A hinge that was not seen has NaN."""
        is_found = angles.are_found(belief)
        for k in np.flatnonzero(np.isfinite(sighted_rad)).tolist():
            angle_rad, earlier = float(sighted_rad[k]), self._pending.pop(k, [])
            if is_found[k] and _is_alike(angle_rad, belief[HINGES][k]):
                continue
            run = [*earlier, angle_rad] if earlier and _is_alike(angle_rad, earlier[-1]) else [angle_rad]
            if len(run) >= (_TO_OVERTURN if is_found[k] else _TO_FIND):
                belief = angles.restarted(belief, k, angle_rad)
            else:
                self._pending[k] = run
        return belief


def _is_alike(first_rad: float, second_rad: float) -> bool:
    return abs(math.remainder(first_rad - second_rad, math.tau)) < _ALIKE_RAD
