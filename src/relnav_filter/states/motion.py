"""The target's position, velocity, attitude and rate.

The mean is laid out like `Estimate.state`. The covariance has three attitude terms in the quaternion's place: four
times the MRPs of the error about the axes of `lvlh`.
"""

import math

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.relative import propagate
from relnav_filter.core.blocks import Belief, Block, States, Step
from relnav_filter.settings import FilterSettings
from relnav_filter.states import inertia
from relnav_filter.states.accelerometer import ACCELEROMETER
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_filter.states.disturbances import FORCE, TORQUE
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import from_mrp, inverse, matrix, multiply, put, quad, to_mrp, triple, unit
from relnav_io.arrays import Array

MOTION = "motion"
_POSITION, _VELOCITY, _ATTITUDE, _RATE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12)
_QUATERNION, _MEAN_RATE = slice(6, 10), slice(10, 13)
POSE = np.r_[_POSITION, _ATTITUDE]
RATES = np.r_[_VELOCITY, _RATE]
"""Within this block's covariance."""
_TURNING = np.diag(np.repeat([0.0, 1.0], 6))
_SHORT_MEMORY_S, _MOST_STEADINESS = 150.0, 10.0
"""A steady force does the harm of a white one whose power grows with the time that the filter averages over."""
_BURN_S = 10.0
"""A burn's error is the same in every second of it. Taken as white, it is scaled for a burn this long."""


class Motion(Block):
    outlives_track = False

    def __init__(self, settings: FilterSettings, chaser: Chaser, j2: bool) -> None:
        super().__init__(MOTION, [0.0] * 9 + [1.0] + [0.0] * 3, 0.0)
        self.covariance = np.zeros((12, 12))
        self._settings = settings
        self._chaser = chaser
        self._j2 = j2

    def plus(self, values: Array, errors: Array, at: int, error_at: int) -> None:
        _plus(values, errors, at, error_at)

    def minus(self, values: Array, reference: Array, errors: Array, at: int, error_at: int) -> None:
        _minus(values, reference, errors, at, error_at)

    def propagate(self, points: States, step: Step) -> None:
        moved, centres_m, torques = points.copies(MOTION, CENTRE_OF_MASS, TORQUE)
        pushes = -points[FORCE]
        if self._chaser.has_burnt_since(min(step.start, step.end)):
            pushes += self._chaser.thrust(step.start, step.end, points[ACCELEROMETER])
        propagate(
            moved,
            inertia.tensors(points),
            centres_m,
            pushes,
            torques,
            self._chaser.frames(step.start, step.end),
            step.duration_s,
            self._j2,
            self._settings.gravity_gradient,
        )
        points[MOTION][:] = moved

    def noise(self, belief: Belief, step: Step) -> Array:
        """White acceleration and angular acceleration, and the error of a measured burn."""
        settings, force = self._settings, self._settings.acceleration_noise**2
        if settings.model_correlation:
            variances = belief.covariance_of(MOTION).diagonal().tolist()
            memory_s = math.sqrt(sum(variances[_POSITION]) / (sum(variances[_VELOCITY]) + 1e-300))
            force *= min(max(memory_s / _SHORT_MEMORY_S, 1.0), _MOST_STEADINESS)
        if self._chaser.has_burnt_since(step.start):
            thrust = self._chaser.thrust(step.start, step.end, belief[ACCELEROMETER][None])[0]
            force += settings.burn_sigma**2 * _BURN_S * float(thrust.dot(thrust))
        return _white_accelerations(force, settings.spin_noise**2, belief[MOTION], step.duration_s)


@kernel
def _white_accelerations(force: float, torque: float, value: Array, step_s: float) -> Array:
    """q [[dt^3 / 3, dt^2 / 2], [dt^2 / 2, dt]] for each axis. The rate is in the target's axes, the attitude is not."""
    noise, R_lvlh_target = np.zeros((12, 12)), matrix(quad(value, 6))
    for i in range(3):
        noise[i, i], noise[3 + i, 3 + i] = force * step_s**3 / 3, force * step_s
        noise[6 + i, 6 + i], noise[9 + i, 9 + i] = torque * step_s**3 / 3, torque * step_s
        noise[i, 3 + i] = noise[3 + i, i] = force * step_s**2 / 2
        for j in range(3):
            noise[6 + i, 9 + j] = noise[9 + j, 6 + i] = torque * step_s**2 / 2 * R_lvlh_target[i, j]
    return noise


@kernel
def _plus(values: Array, errors: Array, at: int, error_at: int) -> None:
    """q becomes q(error) * q, and the rest adds."""
    for n in range(len(errors)):
        for i in range(6):
            values[n, at + i] += errors[n, error_at + i]
        for i in range(3):
            values[n, at + 10 + i] += errors[n, error_at + 9 + i]
        put(values[n], at + 6, unit(multiply(from_mrp(triple(errors[n], error_at + 6)), quad(values[n], at + 6))))


@kernel
def _minus(values: Array, reference: Array, errors: Array, at: int, error_at: int) -> None:
    for n in range(len(values)):
        for i in range(6):
            errors[n, error_at + i] = values[n, at + i] - reference[at + i]
        for i in range(3):
            errors[n, error_at + 9 + i] = values[n, at + 10 + i] - reference[at + 10 + i]
        put(errors[n], error_at + 6, to_mrp(multiply(quad(values[n], at + 6), inverse(quad(reference, at + 6)))))


def difference(values: Array, reference: Array) -> Array:
    """For each row of `values`, the error that takes `reference` to it."""
    errors = np.empty((len(values), 12))
    _minus(np.ascontiguousarray(values), reference, errors, 0, 0)
    return errors


def assembled(position_m: Array, velocity_m_s: Array, q: Array, rate_rad_s: Array) -> Array:
    return np.concatenate([position_m, velocity_m_s, q, rate_rad_s], dtype=float)


def position(values: Array) -> Array:
    return values[..., _POSITION]


def velocity(values: Array) -> Array:
    return values[..., _VELOCITY]


def quaternion(values: Array) -> Array:
    return values[..., _QUATERNION]


def rate(values: Array) -> Array:
    return values[..., _MEAN_RATE]


def attitude_matrix(value: Array) -> Array:
    x, y, z, w = value[_QUATERNION].tolist()
    return matrix((x, y, z, w))


def range_m(belief: Belief) -> float:
    return math.hypot(*belief[MOTION][_POSITION].tolist())


def spin_rad_s(belief: Belief) -> float:
    return math.hypot(*belief[MOTION][_MEAN_RATE].tolist())


def isotropic(position_m: float, velocity_m_s: float, attitude_rad: float, rate_rad_s: float) -> Array:
    """A covariance of this block, from one sigma for each axis."""
    return np.diag(np.repeat([position_m, velocity_m_s, attitude_rad, rate_rad_s], 3) ** 2.0)


def joined(pose: Array, rates: Array) -> Array:
    """A covariance of this block, from that of position and attitude and that of velocity and rate."""
    covariance = np.zeros((12, 12))
    covariance[np.ix_(POSE, POSE)] = pose
    covariance[np.ix_(RATES, RATES)] = rates
    return covariance


def relative_variances(belief: Belief) -> tuple[float, float]:
    """The widest variance of position over the range squared, and the widest of attitude."""
    variances = belief.covariance_of(MOTION).diagonal().tolist()
    return max(variances[_POSITION]) / (range_m(belief) ** 2 + 1e-12), max(variances[_ATTITUDE])


def with_curvature(covariance: Array) -> Array:
    """Sigma points miss the second-order terms of a wide attitude, and so tie it too tightly to the rate.

    Those terms are independent of the first-order ones, and smaller by the attitude's sigma in radians.
    """
    return np.asarray(covariance * (1 + max(covariance.diagonal()[_ATTITUDE].tolist()) * _TURNING))
