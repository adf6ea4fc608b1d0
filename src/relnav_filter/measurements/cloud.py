"""A cloud as a measurement: its registration, which is a pose and a range bias in the LiDAR's frame."""

import numpy as np
from scipy.linalg import block_diag

from relnav_filter.core.blocks import Belief, States, Step
from relnav_filter.core.ukf import Unscented
from relnav_filter.measurements.sight import Mount, PoseMeasurement, chaser_noise, pose_jacobians, sight
from relnav_filter.states import lasting_error, motion
from relnav_filter.states.extrinsics import LIDAR
from relnav_filter.states.lasting_error import CLOUD_ERROR
from relnav_filter.states.range_bias import RANGE_BIAS
from relnav_geometry.linear import factor
from relnav_geometry.pose import Pose
from relnav_geometry.registration.result import Beam, Guess, Registration
from relnav_geometry.rotations import turn_into
from relnav_io.arrays import Array

_ALIKE_RAD, _LONGEST_ALIKE_S = 0.4, 20.0
"""Two views share their error while the target has turned by less than this between them."""
_LASTING_SHARE = 0.5
"""The share of that error's variance which does not average out over whole turns either."""
_SLOWEST = 0.01


class CloudModel:
    """z = 0 = C' (predicted terms less fitted ones), where C C' is the fit's information; so R starts from I."""

    def __init__(self, *, correlated: bool) -> None:
        """`correlated` allows for errors that one cloud shares with the next."""
        self._correlated = correlated
        self._variances = np.zeros(9)
        self._clouds = 0
        self._beam = Beam()

    def guess(self, belief: Belief, mount: Mount, span: Step, t_s: float, unscented: Unscented) -> Guess:
        """Where registration should start. `span` ends `t_s` after the scan's stamp."""
        centre = self._sight(belief.centre, mount, span)[0]

        def terms(states: States) -> Array:
            offsets = motion.difference(self._sight(states, mount, span), centre)
            return np.column_stack([offsets[:, motion.POSE], states[RANGE_BIAS]])

        pose = Pose(motion.attitude_matrix(centre), motion.position(centre))
        twist = np.concatenate([motion.velocity(centre), motion.rate(centre)])
        covariance = unscented.transform(belief, terms)[1]
        return Guess(t_s, pose, twist, float(belief[RANGE_BIAS][0]), covariance, self._beam)

    def measurement(self, fit: Registration, mount: Mount, span: Step, period_s: float) -> PoseMeasurement:
        self._learn(fit)
        root = factor(fit.information)[0]
        velocity, rate = np.split(fit.twist, 2)
        fitted = motion.assembled(fit.pose.position_m, velocity, np.array(turn_into(fit.pose.R_camera_target)), rate)

        def predict(states: States) -> Array:
            offsets = motion.difference(self._sight(states, mount, span), fitted)
            terms = np.column_stack([offsets[:, motion.POSE], states[RANGE_BIAS] - fit.bias_m])
            return np.asarray((terms + offsets[:, motion.RATES] @ fit.twist_jacobian.T) @ root)

        pose_jacobian, jitter_jacobian = pose_jacobians(root[:6].T.copy(), fit.pose.position_m, mount)
        shared = self._clouds_alike(float(np.linalg.norm(rate)), period_s) * fit.lasting_covariance
        noise = np.eye(7) + root.T @ shared @ root + chaser_noise(jitter_jacobian, mount)
        return PoseMeasurement(np.zeros(7), noise, predict, pose_jacobian, jitter_jacobian)

    def _sight(self, states: States, mount: Mount, span: Step) -> Array:
        return sight(states, LIDAR, mount, lasting_error.scaled(states, CLOUD_ERROR, np.sqrt(self._variances)), span)

    def _clouds_alike(self, rate_rad_s: float, period_s: float) -> float:
        """An error that n clouds share counts as a white one of n times its variance."""
        alike_s = _ALIKE_RAD / max(rate_rad_s, _ALIKE_RAD / _LONGEST_ALIKE_S)
        return max(alike_s / period_s, 1.0) if self._correlated else 1.0

    def _learn(self, fit: Registration) -> None:
        """Size the lasting error by the running mean of what the fits say of it. Its shift is split evenly between
        the sensor's axes and the target's."""
        R_lidar_target, lasting = fit.pose.R_camera_target, fit.lasting_covariance[:6, :6]
        turn = block_diag(R_lidar_target, R_lidar_target)
        shift, attitude = np.split((turn.T @ lasting @ turn).diagonal(), 2)
        variances = _LASTING_SHARE * np.concatenate([lasting.diagonal()[:3] / 2, attitude, shift / 2])
        self._beam = fit.beam
        self._clouds += 1
        self._variances = self._variances + (np.maximum(variances, 0) - self._variances) * max(
            1 / self._clouds, _SLOWEST
        )
