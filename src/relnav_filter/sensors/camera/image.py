"""A followed image as a measurement: the pose in the camera's frame, the focal scale and the hinges' angles.

z = C' (the predicted terms less the fitted ones), where C C' is the fit's information. So R starts from I, and a
direction that the view leaves free has no row.
"""

from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.blocks import States
from relnav_filter.core.ukf import Measurement
from relnav_filter.sensors import averaging
from relnav_filter.sensors import correlated_error as error
from relnav_filter.sensors.pose_sensor import PoseObservation, PoseSensor
from relnav_filter.sensors.sight import Mount, sight
from relnav_filter.states import hinges, motion, scale
from relnav_filter.states.chaser_attitude import CHASER_ATTITUDE
from relnav_filter.states.hinges import HINGES
from relnav_filter.states.motion import MOTION
from relnav_filter.states.scale import OF_TARGET, SCALE
from relnav_filter.tracking.track import Track
from relnav_geometry.linear import inverse_of
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import turn_into
from relnav_io.arrays import Array
from relnav_perception.camera.tracker.placement import FIRST_HINGE, FOCAL, Placement
from relnav_perception.camera.tracker.tracker import Fit, Guess

_ALIKE_RAD, _LONGEST_ALIKE_S = 0.15, 20.0
"""Two views share their error while the target has turned by less than this between them, and for at most this long."""
_PERSISTENT_SHARE = 0.25
"""The share of one frame's variance which does not average out over whole turns either. It makes exact meshes
on `field`, and ENVISAT on `derelict`, consistent on tuning seeds."""
_FREE_SIGMA = 0.05
"""In radians, and as a share of the range. A free direction sizes the time-correlated error as if it had this."""
_LEAST_VARIANCE = 1e-18
"""A geometric mean could not recover from a zero."""
_LEAST_INFORMATION = 1e-9
"""Of an eigenvalue, once each term's own information is one. Less is rounding."""


@dataclass(eq=False)
class ImageNoise:
    """The sigmas of the time-correlated error: a geometric mean over the frames, so that no poor view sets them."""

    error_sigmas: Array = field(default_factory=error.no_error)
    frames: int = 0

    def learn(self, fit: Fit, *, is_tumbling: bool) -> None:
        """The light's errors stay with the camera's axes, and those of a wrong mesh turn with the target."""
        pose = fit.placement.pose
        free = _FREE_SIGMA * np.repeat([np.linalg.norm(pose.position_m), 1.0], [3, 4])
        information = fit.information[: FOCAL + 1, : FOCAL + 1] + np.diag(free**-2)
        covariance, R = inverse_of(information[:6, :6].copy()), pose.R_frame_target
        variances = error.no_error()
        variances[error.SENSOR_SHIFT] = covariance.diagonal()[:3]
        variances[error.SENSOR_TURN] = covariance.diagonal()[3:] / 2
        variances[error.TARGET_SHIFT] = covariance.diagonal()[:2].mean()
        variances[error.TARGET_TURN] = (R.T @ covariance[3:, 3:] @ R).diagonal() / 2
        variances[error.ZOOM] = inverse_of(information)[FOCAL, FOCAL]
        # A carried target may show one side for good, so none of its error is sure to average out.
        sigmas = np.sqrt((_PERSISTENT_SHARE if is_tumbling else 1.0) * np.maximum(variances, _LEAST_VARIANCE))
        sigmas[error.HINGE_TURN] = self.error_sigmas[error.HINGE_TURN] or error.hinge_sigma_rad(
            covariance[3:, 3:].trace()
        )
        self.frames += 1
        gain = averaging.gain(self.frames)
        self.error_sigmas = self.error_sigmas ** (1 - gain) * sigmas**gain


@dataclass(slots=True, eq=False)
class ImageObservation(PoseObservation):
    is_confirmed: bool
    """Whether the contour was seen, and not the features alone."""


class ImageModel:
    def __init__(self, sensor: PoseSensor, lens: str, correlated: error.CorrelatedError) -> None:
        """`lens` names the block of the focal scale."""
        self._settings = sensor.context.settings
        self._sensor = sensor
        self._lens = lens
        self._error = correlated
        self._sight_blocks = (MOTION, sensor.mount_block.name, CHASER_ATTITUDE, correlated.name)
        self._blocks = (*self._sight_blocks, lens, HINGES, SCALE)

    def guess(self, t: float, track: Track, mount: Mount, noise: ImageNoise, jitter_rad2: Array) -> Guess:
        """Give where the tracker should search. `jitter_rad2` is about the camera's axes, and is not in the state."""
        belief = track.at(t).belief
        (seen,), (others,) = self._seen(track.mean_at(t), mount, noise.error_sigmas)
        pose = Pose(motion.attitude_matrix(seen), motion.position(seen))
        placement = Placement(pose, others[FIRST_HINGE - FOCAL :], float(others[0]))

        def terms(states: States) -> Array:
            motions, rest = self._seen(states, mount, noise.error_sigmas)
            return np.column_stack([motion.difference(motions, motions[0])[:, motion.POSE], rest])

        covariance = track.design.ukf.transform(belief, terms, self._blocks)[1]
        by_jitter = mount.linearised(np.eye(6), pose.position_m)[1]
        covariance[:6, :6] += by_jitter * jitter_rad2 @ by_jitter.T
        twist = np.concatenate([motion.velocity(seen), motion.rate(seen)])
        seeing = (each for each in track.design.sensors.values() if isinstance(each, PoseSensor))
        part_sigma_m = max(each.part_sigma_m(track) for each in seeing) / scale.of_target(belief)
        return Guess(placement, covariance, twist, np.array(hinges.are_found(belief), bool), part_sigma_m)

    def observation(
        self, t: float, fit: Fit, guess: Guess, track: Track, mount: Mount, noise: ImageNoise
    ) -> ImageObservation:
        placement, error_sigmas = fit.placement, noise.error_sigmas
        position_m, q = placement.pose.position_m, np.array(turn_into(placement.pose.R_frame_target))
        fitted = motion.assembled(position_m, np.zeros(3), q, np.zeros(3))
        fitted_others = np.concatenate([(placement.focal_scale, 0.0), placement.angles_rad])
        root, value = _whitened(*self._without_roll(fit))
        # An error that n frames share counts as a white one of n times its variance.
        weight = self._frames_alike(fit, float(np.linalg.norm(guess.twist[3:]))) ** -0.5
        root, value = weight * root, weight * value

        def predict(states: States) -> Array:
            motions, others = self._seen(states, mount, error_sigmas)
            offsets = motion.difference(motions, fitted)[:, motion.POSE]
            return np.asarray(offsets @ root[:6] + (others - fitted_others) @ root[6:])

        size = scale.of_target(track.latest.belief)
        by_pose = np.ascontiguousarray(root[:6].T / np.repeat([size, 1.0], 3))
        pose_jacobian, jitter_jacobian, of_chaser = mount.linearised(by_pose, size * position_m)
        measurement = Measurement(value, np.eye(len(value)) + of_chaser, predict, self._blocks)
        return ImageObservation(t, measurement, pose_jacobian, jitter_jacobian, fit.contour is not None)

    def _seen(self, states: States, mount: Mount, sigmas: Array) -> tuple[Array, Array]:
        """Give each state's motion in the camera's frame and the mesh's units, and the tracker's other terms."""
        starts = states.layout.starts(*self._sight_blocks)
        seen, errors = sight(states.values, starts, self._error.terms, sigmas, mount.packed)
        zoom = 1 + errors[:, error.ZOOM]
        seen[:, :6] /= states[SCALE][:, OF_TARGET, None]
        seen[:, 2] *= zoom
        angles_rad = states[HINGES] + errors[:, error.HINGE_TURN, None]
        return seen, np.column_stack([zoom * states[self._lens][:, 0], np.zeros(len(seen)), angles_rad])

    def _without_roll(self, fit: Fit) -> tuple[Array, Array]:
        """The filter keeps no roll for a body of revolution, so what its facets and its features say is left out."""
        symmetry, R = self._sensor.symmetry, fit.placement.pose.R_frame_target
        if symmetry is None or symmetry.axis is None:
            return fit.information, fit.gradient
        roll = np.zeros(len(fit.gradient))
        roll[:6] = np.concatenate([R @ np.cross(symmetry.centre_m, symmetry.axis), R @ symmetry.axis])
        coupling = fit.information @ roll
        gain = coupling / (roll @ coupling + 1e-6)
        return fit.information - np.outer(gain, coupling), fit.gradient - gain * roll.dot(fit.gradient)

    def _frames_alike(self, fit: Fit, rate_rad_s: float) -> float:
        """A carried target's error is all in the time-correlated one, but for the part that is new in this frame."""
        if not self._settings.model_correlation:
            return 1.0
        if self._settings.motion != "tumbling":
            return 1 / max(fit.frames, 1.0)
        alike_s = _ALIKE_RAD / max(rate_rad_s, _ALIKE_RAD / _LONGEST_ALIKE_S)
        return max(alike_s / self._sensor.activity.period_s, 1.0)


def _whitened(information: Array, gradient: Array) -> tuple[Array, Array]:
    """Give C with C C' the information and no column for a free direction, and z with C z the gradient."""
    units = np.sqrt(np.maximum(information.diagonal(), 0.0))
    inverse = np.divide(1.0, units, out=np.zeros_like(units), where=units > 0)
    values, vectors = np.linalg.eigh(information * np.outer(inverse, inverse))
    is_seen = values > _LEAST_INFORMATION
    roots, vectors = np.sqrt(values[is_seen]), vectors[:, is_seen]
    return units[:, None] * vectors * roots, (inverse * gradient) @ vectors / roots
