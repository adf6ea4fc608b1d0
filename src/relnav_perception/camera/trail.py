"""The detector's own last poses, and where they lead."""

from dataclasses import dataclass

from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.rotations import exp, log, matrix, turn_into
from relnav_io.arrays import Array

_LONGEST_GAP_S = 2.5
_WIDEST_TURN_RAD = 0.6
_BASELINE_S = 0.3
"""A rate is taken over at least this long, or a fast camera's noise would swamp it."""


@dataclass(frozen=True, eq=False)
class Posture:
    pose: Pose
    angles_rad: Array
    """Of the target's hinges."""


class Trail:
    def __init__(self, pivot_m: Array) -> None:
        """The target is taken to turn about that point of its own."""
        self._pivot_m = pivot_m
        self._marks: list[tuple[float, Posture]] = []

    def add(self, t: float, posture: Posture) -> None:
        """A pose that does not continue the last one starts a new trail."""
        if not (self._is_fresh(t) and apart_rad(self._marks[-1][1].pose, posture.pose) < _WIDEST_TURN_RAD):
            self._marks = []
        self._marks.append((t, posture))
        while len(self._marks) > 2 and t - self._marks[1][0] >= _BASELINE_S:
            del self._marks[0]

    def expected(self, t: float) -> Posture | None:
        """At a constant velocity and rate."""
        if len(self._marks) < 2 or not self._is_fresh(t):
            return None
        (first_t, first), (last_t, last) = self._marks[0], self._marks[-1]
        share = (t - last_t) / (last_t - first_t)
        x, y, z = log(turn_into(last.pose.R_camera_target.dot(first.pose.R_camera_target.T)))
        R = matrix(exp((share * x, share * y, share * z))) @ last.pose.R_camera_target
        before_m, now_m = first.pose.place(self._pivot_m), last.pose.place(self._pivot_m)
        return Posture(Pose(R, now_m + share * (now_m - before_m) - R @ self._pivot_m), last.angles_rad)

    def _is_fresh(self, t: float) -> bool:
        return bool(self._marks) and 0 < t - self._marks[-1][0] <= _LONGEST_GAP_S
