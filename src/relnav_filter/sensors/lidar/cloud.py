"""A cloud as a measurement: its registered pose in the LiDAR's frame, a range bias, the hinges' angles and any scale.

z = 0 = C' (the predicted terms less the fitted ones), where C C' is the fit's information. So R starts from I.
"""

from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.blocks import Belief, States
from relnav_filter.core.ukf import Measurement, Unscented
from relnav_filter.sensors import averaging
from relnav_filter.sensors import correlated_error as error
from relnav_filter.sensors.pose_sensor import PoseObservation, PoseSensor
from relnav_filter.sensors.sight import Mount
from relnav_filter.states import motion
from relnav_filter.states.hinges import HINGES
from relnav_filter.states.scale import OF_RANGES, SCALE
from relnav_geometry.linear import factor
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import turn_into
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.result import Beam, Guess, Registration

_ALIKE_RAD, _LONGEST_ALIKE_S = 0.4, 20.0
"""Two views share their error while the target has turned by less than this between them, and for at most this long."""
_PERSISTENT_SHARE = np.where(error.OF_SHAPE, 1.0, 0.25)
"""The share of that error's variance which does not average out over whole turns either. It makes `field` and
`derelict` consistent on tuning seeds."""


@dataclass(eq=False)
class CloudNoise:
    """What the registrations so far have shown of the LiDAR's errors."""

    error_sigmas: Array = field(default_factory=error.no_error)
    line_of_sight: Array = field(default_factory=lambda: np.zeros(3))
    clouds: int = 0
    beam: Beam = field(default_factory=Beam)

    def learn(self, fit: Registration, *, is_tumbling: bool) -> None:
        """Size the time-correlated error by a running mean of its sigmas, so that one poor view does not set it.

        What the bias takes from the distance is a term of its own. The rest of the shift may stay with the sensor's
        axes or with the target's.
        """
        self.line_of_sight = fit.pose.position_m / np.linalg.norm(fit.pose.position_m)
        unbiased = np.eye(6, 7)
        unbiased[:3, 6] = self.line_of_sight
        shared, R = unbiased.dot(fit.correlated_covariance[:7, :7]).dot(unbiased.T), fit.pose.R_frame_target
        shift, attitude = (R.T.dot(block).dot(R).diagonal() for block in (shared[:3, :3], shared[3:, 3:]))
        variances = error.no_error()
        variances[error.SENSOR_SHIFT] = shared.diagonal()[:3] / 2
        variances[error.TARGET_SHIFT] = shift
        variances[error.TARGET_TURN] = attitude
        variances[error.RANGE_SPLIT] = fit.correlated_covariance[6, 6]
        self.beam = fit.beam
        self.clouds += 1
        # A carried target may show one side for good, so none of its error is sure to average out.
        sigmas = np.sqrt((_PERSISTENT_SHARE if is_tumbling else 1.0) * np.maximum(variances, 0))
        hinge_rad = self.error_sigmas[error.HINGE_TURN]
        gain = max(1 / self.clouds, averaging.SLOWEST / 2)  # a whole turn of a slow tumble
        self.error_sigmas = self.error_sigmas + (sigmas - self.error_sigmas) * gain
        if len(fit.angles_rad) and not hinge_rad:
            hinge_rad = error.hinge_sigma_rad(
                max(*fit.correlated_covariance.diagonal()[7 : 7 + len(fit.angles_rad)], *attitude)
            )
        self.error_sigmas[error.HINGE_TURN] = hinge_rad


@dataclass(slots=True, eq=False)
class CloudObservation(PoseObservation):
    fit: Registration


class CloudModel:
    def __init__(self, sensor: PoseSensor, bias: str) -> None:
        """`bias` names the block of the range bias."""
        settings = sensor.context.settings
        self._sensor = sensor
        self._bias = bias
        self._blocks = (*sensor.sight_blocks, bias, HINGES, SCALE)
        self._is_correlated = settings.model_correlation and settings.motion == "tumbling"

    def guess(self, belief: Belief, mount: Mount, t_s: float, noise: CloudNoise, unscented: Unscented) -> Guess:
        """Give where registration should start. The belief holds for `t_s` after the scan's stamp."""
        (centre,), (centre_bias_m,), _ = self._sight(belief.centre, mount, noise.error_sigmas, noise.line_of_sight)

        def terms(states: States) -> Array:
            seen, bias_m, _ = self._sight(states, mount, noise.error_sigmas, noise.line_of_sight)
            return np.column_stack([motion.difference(seen, centre)[:, motion.POSE], bias_m])

        pose = Pose(motion.attitude_matrix(centre), motion.position(centre))
        twist = np.concatenate([motion.velocity(centre), motion.rate(centre)])
        covariance = unscented.transform(belief, terms, self._blocks)[1]
        return Guess(t_s, pose, twist, float(centre_bias_m), covariance, noise.beam)

    def observation(self, t: float, fit: Registration, mount: Mount, noise: CloudNoise) -> CloudObservation:
        root = factor(fit.information)[0]
        velocity, rate = fit.twist.reshape(2, 3)
        fitted = motion.assembled(fit.pose.position_m, velocity, np.array(turn_into(fit.pose.R_frame_target)), rate)
        error_sigmas, line_of_sight = noise.error_sigmas, noise.line_of_sight

        def predict(states: States) -> Array:
            seen, bias_m, angles_rad = self._sight(states, mount, error_sigmas, line_of_sight)
            offsets = motion.difference(seen, fitted)
            turned_rad = angles_rad[:, : len(fit.angles_rad)] - fit.angles_rad
            grown = [] if fit.scale is None else [states[SCALE].prod(axis=1) - fit.scale]
            terms = np.column_stack([offsets[:, motion.POSE], bias_m - fit.bias_m, turned_rad, *grown])
            return np.asarray((terms + offsets[:, motion.RATES] @ fit.twist_jacobian.T) @ root)

        pose_jacobian, jitter_jacobian, of_chaser = mount.linearised(root[:6].T.copy(), fit.pose.position_m)
        shared = self._clouds_alike(float(np.linalg.norm(rate))) * fit.correlated_covariance
        covariance = np.eye(len(root)) + root.T @ shared @ root + of_chaser
        measurement = Measurement(np.zeros(len(root)), covariance, predict, self._blocks)
        return CloudObservation(t, measurement, pose_jacobian, jitter_jacobian, fit)

    def _sight(self, states: States, mount: Mount, sigmas: Array, line_of_sight: Array) -> tuple[Array, Array, Array]:
        """Give each state's motion, bias and hinge angles as a registration would find them."""
        seen, errors = self._sensor.sight(states, mount, sigmas)
        seen[:, :6] *= states[SCALE][:, OF_RANGES, None]
        split_m = errors[:, error.RANGE_SPLIT]
        seen[:, :3] -= split_m[:, None] * line_of_sight
        return seen, states[self._bias][:, 0] + split_m, states[HINGES] + errors[:, error.HINGE_TURN, None]

    def _clouds_alike(self, rate_rad_s: float) -> float:
        """An error that n clouds share counts as a white one of n times its variance."""
        alike_s = _ALIKE_RAD / max(rate_rad_s, _ALIKE_RAD / _LONGEST_ALIKE_S)
        return max(alike_s / self._sensor.activity.period_s, 1.0) if self._is_correlated else 1.0
