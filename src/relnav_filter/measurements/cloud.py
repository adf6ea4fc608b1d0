"""A cloud as a measurement: its registered pose in the LiDAR's frame, a range bias and the hinges' angles."""

import numpy as np

from relnav_filter.core.blocks import Belief, States, Step
from relnav_filter.core.ukf import Unscented
from relnav_filter.measurements.sight import Mount, PoseMeasurement, chaser_noise, pose_jacobians, sight
from relnav_filter.states import lasting_error, motion
from relnav_filter.states.extrinsics import LIDAR
from relnav_filter.states.hinges import HINGES
from relnav_filter.states.lasting_error import (
    CLOUD_ERROR,
    HINGE_TURN,
    OF_SHAPE,
    RANGE_SPLIT,
    SENSOR_SHIFT,
    TARGET_SHIFT,
    TARGET_TURN,
    TERM_COUNT,
)
from relnav_filter.states.range_bias import RANGE_BIAS
from relnav_geometry.linear import factor
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import turn_into
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.result import Beam, Guess, Registration

_ALIKE_RAD, _LONGEST_ALIKE_S = 0.4, 20.0
"""Two views share their error while the target has turned by less than this between them."""
_LASTING_SHARE = np.where(OF_SHAPE, 1.0, 0.25)
"""The share of that error's variance which does not average out over whole turns either."""
_SLOWEST = 0.01


class CloudModel:
    """z = 0 = C' (predicted terms less fitted ones), where C C' is the fit's information; so R starts from I."""

    def __init__(self, *, correlated: bool) -> None:
        """`correlated` allows for errors that one cloud shares with the next."""
        self._correlated = correlated
        self._sigmas = np.zeros(TERM_COUNT)
        self._line_of_sight = np.zeros(3)
        self._clouds = 0
        self._beam = Beam()

    def guess(self, belief: Belief, mount: Mount, span: Step, t_s: float, unscented: Unscented) -> Guess:
        """Where registration should start. `span` ends `t_s` after the scan's stamp."""
        (centre,), (centre_bias_m,) = self._sight(belief.centre, mount, span)

        def terms(states: States) -> Array:
            seen, bias_m = self._sight(states, mount, span)
            return np.column_stack([motion.difference(seen, centre)[:, motion.POSE], bias_m])

        pose = Pose(motion.attitude_matrix(centre), motion.position(centre))
        twist = np.concatenate([motion.velocity(centre), motion.rate(centre)])
        covariance = unscented.transform(belief, terms)[1]
        return Guess(t_s, pose, twist, float(centre_bias_m), covariance, self._beam)

    def measurement(self, fit: Registration, mount: Mount, span: Step, period_s: float) -> PoseMeasurement:
        self._learn(fit)
        root = factor(fit.information)[0]
        velocity, rate = fit.twist.reshape(2, 3)
        fitted = motion.assembled(fit.pose.position_m, velocity, np.array(turn_into(fit.pose.R_camera_target)), rate)

        def predict(states: States) -> Array:
            seen, bias_m = self._sight(states, mount, span)
            offsets = motion.difference(seen, fitted)
            terms = np.column_stack([offsets[:, motion.POSE], bias_m - fit.bias_m, self._turned(states, fit)])
            return np.asarray((terms + offsets[:, motion.RATES] @ fit.twist_jacobian.T) @ root)

        pose_jacobian, jitter_jacobian = pose_jacobians(root[:6].T.copy(), fit.pose.position_m, mount)
        shared = self._clouds_alike(float(np.linalg.norm(rate)), period_s) * fit.lasting_covariance
        noise = np.eye(len(root)) + root.T @ shared @ root + chaser_noise(jitter_jacobian, mount)
        return PoseMeasurement(np.zeros(len(root)), noise, predict, pose_jacobian, jitter_jacobian)

    def _sight(self, states: States, mount: Mount, span: Step) -> tuple[Array, Array]:
        """Each state's motion and bias as a registration would give them, with its lasting error."""
        errors = lasting_error.scaled(states, CLOUD_ERROR, self._sigmas)
        errors[:, SENSOR_SHIFT] -= errors[:, RANGE_SPLIT] * self._line_of_sight
        return sight(states, LIDAR, mount, errors, span), (states[RANGE_BIAS] + errors[:, RANGE_SPLIT])[:, 0]

    def _turned(self, states: States, fit: Registration) -> Array:
        """Each state's hinge angles less the fitted ones, if the fit has any."""
        errors = lasting_error.scaled(states, CLOUD_ERROR, self._sigmas)[:, HINGE_TURN]
        return np.asarray(states[HINGES][:, : len(fit.angles_rad)] + errors - fit.angles_rad)

    def _clouds_alike(self, rate_rad_s: float, period_s: float) -> float:
        """An error that n clouds share counts as a white one of n times its variance."""
        alike_s = _ALIKE_RAD / max(rate_rad_s, _ALIKE_RAD / _LONGEST_ALIKE_S)
        return max(alike_s / period_s, 1.0) if self._correlated else 1.0

    def _learn(self, fit: Registration) -> None:
        """Size the lasting error by a running mean of its sigmas, so that one poor view does not set it.

        What the bias takes from the distance is a term of its own. The rest of the shift may stay with the sensor's
        axes or with the target's.
        """
        self._line_of_sight = fit.pose.position_m / np.linalg.norm(fit.pose.position_m)
        unbiased = np.eye(6, 7)
        unbiased[:3, 6] = self._line_of_sight
        lasting, R = unbiased.dot(fit.lasting_covariance[:7, :7]).dot(unbiased.T), fit.pose.R_camera_target
        shift, attitude = (R.T.dot(block).dot(R).diagonal() for block in (lasting[:3, :3], lasting[3:, 3:]))
        variances = np.zeros(TERM_COUNT)
        variances[SENSOR_SHIFT] = lasting.diagonal()[:3] / 2
        variances[TARGET_SHIFT] = shift
        variances[TARGET_TURN] = attitude
        variances[RANGE_SPLIT] = fit.lasting_covariance[6, 6]
        self._beam = fit.beam
        self._clouds += 1
        sigmas = np.sqrt(_LASTING_SHARE * np.maximum(variances, 0))
        (hinge_rad,) = self._sigmas[HINGE_TURN]
        self._sigmas = self._sigmas + (sigmas - self._sigmas) * max(1 / self._clouds, _SLOWEST)
        if len(fit.angles_rad) and not hinge_rad:
            hinge_rad = lasting_error.hinge_sigma_rad(max(*fit.lasting_covariance.diagonal()[7:], *attitude))
        self._sigmas[HINGE_TURN] = hinge_rad
