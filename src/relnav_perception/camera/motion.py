"""The detector's own motion model, which predicts where to measure in the next frame."""

from dataclasses import dataclass, field

from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.rotations import exp, log, matrix, turn_into
from relnav_io.arrays import Array

_LONGEST_GAP_S = 2.5
"""The model bridges one missed frame at 1 Hz, and no more."""
_WIDEST_TURN_RAD = 0.6
"""A larger turn between two frames is taken as a jump to another pose, and not as the target's motion."""
_BASELINE_S = 0.3
"""A rate is taken over at least this long, or a fast camera's noise would swamp it."""


@dataclass(frozen=True, eq=False)
class ArticulatedPose:
    """The target's pose in the camera's frame, and the angles of its hinges."""

    pose: Pose
    angles_rad: Array


@dataclass(eq=False)
class ConstantVelocityModel:
    pivot_m: Array
    """The target is taken to turn about this point of its own frame."""
    history: list[tuple[float, ArticulatedPose]] = field(default_factory=list)

    def add(self, t: float, articulated: ArticulatedPose) -> None:
        """Record a measured pose. One that does not continue the last pose restarts the model."""
        if not self._is_fresh(t) or apart_rad(self.history[-1][1].pose, articulated.pose) >= _WIDEST_TURN_RAD:
            self.history = []
        self.history.append((t, articulated))
        while len(self.history) > 2 and t - self.history[1][0] >= _BASELINE_S:
            del self.history[0]

    def predict(self, t: float) -> ArticulatedPose | None:
        """Extrapolate at a constant velocity and rate. Return None if there are not two recent poses."""
        if len(self.history) < 2 or not self._is_fresh(t):
            return None
        first_t, first = self.history[0]
        last_t, last = self.history[-1]
        share = (t - last_t) / (last_t - first_t)
        x, y, z = log(turn_into(last.pose.R_frame_target.dot(first.pose.R_frame_target.T)))
        R_camera_target = matrix(exp((share * x, share * y, share * z))) @ last.pose.R_frame_target
        last_m = last.pose.place(self.pivot_m)
        pivot_m = last_m + share * (last_m - first.pose.place(self.pivot_m))
        return ArticulatedPose(Pose(R_camera_target, pivot_m - R_camera_target @ self.pivot_m), last.angles_rad)

    def _is_fresh(self, t: float) -> bool:
        return bool(self.history) and 0 < t - self.history[-1][0] <= _LONGEST_GAP_S
