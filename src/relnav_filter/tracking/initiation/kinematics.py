"""From a few poses in a row to the motion that starts a track."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relnav_filter.sensors.base import Proposal
from relnav_filter.states import motion
from relnav_geometry.pose import moved, shifting, step_between
from relnav_geometry.rotations import turn_into
from relnav_geometry.target import Target
from relnav_io.arrays import Array

GENEROUS_SIGMAS = 3.0
"""A track starts this many times as wide as what it starts from, so that it does not count that data twice."""
_STEADY_RAD, _STEADY_SHARE = 0.1, 0.5
"""A pose may miss a steady motion by that angle, or the arc of it, plus this share of the step to it. A flip of the
target misses it by far more."""
_LEAST_SIGMA_RAD = 0.005
"""No first pose is trusted to better than this angle, or the arc of it."""


@dataclass(frozen=True, eq=False)
class Kinematics:
    """The motion of the target's origin, with a generous covariance."""

    t: float
    state: Array
    covariance: Array


class SteadyMotion:
    """The model before there is a track: the target's middle moves in a straight line as it turns at a steady rate."""

    def __init__(self, target: Target) -> None:
        points_m = target.points_m
        self._centre_m = (points_m.min(axis=0) + points_m.max(axis=0)) / 2
        self._size_m = float(np.ptp(points_m, axis=0).max())

    def _steps(self, poses: Sequence[Proposal]) -> tuple[Array, Array]:
        """Give each one's time, and the shift of the middle and the turn to it, from the last."""
        last = poses[-1]
        steps = [step_between(last.pose, each.pose, self._centre_m) for each in poses]
        return np.array([each.t - last.t for each in poses], float), np.array(steps)

    def _twist(self, poses: Sequence[Proposal]) -> Array:
        """Give the middle's velocity and the rate, in `lvlh`, by least squares. It is zero for a single pose."""
        times_s, steps = self._steps(poses)
        times_s -= times_s.mean()
        return np.asarray(times_s @ steps / (times_s @ times_s + 1e-12))

    def origin_twist(self, poses: Sequence[Proposal]) -> Array:
        """Give the velocity of the target's origin and the rate, in `lvlh`, at the last pose."""
        twist = self._twist(poses)
        twist[:3] -= np.cross(twist[3:], poses[-1].pose.R_frame_target @ self._centre_m)
        return twist

    def predicted(self, poses: Sequence[Proposal], t: float) -> Proposal:
        last = poses[-1]
        return replace(
            last, t=t, pose=moved(last.pose, self._twist(poses) * (t - last.t), last.pose.place(self._centre_m))
        )

    def is_steady(self, poses: Sequence[Proposal]) -> bool:
        """Whether the last pose is about where the ones before it were heading."""
        if len(poses) < 3:
            return True
        expected = self._twist(poses[:-1]) * (poses[-1].t - poses[-2].t)
        residual = step_between(poses[-2].pose, poses[-1].pose, self._centre_m) - expected
        scale = np.repeat([1 / self._size_m, 1], 3)
        return bool(np.linalg.norm(residual * scale) < _STEADY_RAD + _STEADY_SHARE * np.linalg.norm(expected * scale))

    def kinematics(self, poses: Sequence[Proposal], t: float) -> Kinematics:
        """Give the motion at `t`, which is near the last pose's time. That pose has a covariance."""
        last, twist, now = poses[-1], self._twist(poses), self.predicted(poses, t)
        assert last.covariance is not None
        times_s, steps = self._steps(poses)
        span_s, R = float(np.ptp(times_s)), now.pose.R_frame_target
        arm_m = R @ self._centre_m
        to_centre = shifting(arm_m)[:6, :6]

        scatter = np.var(steps - np.outer(times_s, twist), axis=0).reshape(2, 3).sum(axis=1)
        reach = np.array([self._size_m / 3, 1])  # what a turn of one radian moves a typical point by
        own = GENEROUS_SIGMAS**2 * np.repeat(scatter + (_LEAST_SIGMA_RAD * reach) ** 2, 3)
        pose = to_centre @ last.covariance @ to_centre.T + np.diag(own)
        # The fitted twist is that of the span's middle, and a tumble turns it by up to the rate times half the span.
        turning = np.diag(np.repeat(float(twist[3:] @ twist[3:]) * span_s / 2 * reach, 3) ** 2)
        rates = 2 * pose / span_s**2 + turning
        pose += rates * (t - last.t) ** 2

        to_origin = shifting(-arm_m)[:6, :6]
        to_body = to_origin.copy()
        to_body[3:, 3:] = R.T
        velocity = twist[:3] - np.cross(twist[3:], arm_m)
        state = motion.assembled(now.pose.position_m, velocity, np.array(turn_into(R)), twist[3:] @ R)
        return Kinematics(t, state, motion.joined(to_origin @ pose @ to_origin.T, to_body @ rates @ to_body.T))
