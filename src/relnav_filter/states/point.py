"""The translation of the target's centre of mass in a track that has no attitude, in two kinds of coordinates."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.relative import propagate
from relnav_filter.core.blocks import Belief, Block, States, Step
from relnav_filter.settings import FilterSettings
from relnav_filter.states import disturbances
from relnav_filter.states.motion import TRANSLATION, white_acceleration
from relnav_filter.states.translation import ACCELEROMETER, burn_power
from relnav_geometry.rotations import skew
from relnav_io.arrays import Array

_STEADY_POWER = 2 * disturbances.FIRST_SIGMA**2 * disturbances.MEMORY_S
"""The white acceleration that does the harm of the unmodelled force, which a point is too coarse to estimate."""
_PRODUCT_S = 20.0
"""How long a second-order error counts as steady. On tuning seeds it makes the range consistent after an eclipse."""


class CartesianPoint(Block):
    """Position and velocity in `lvlh`. They suit a range that has been measured."""

    outlives_track = False
    reads = (ACCELEROMETER,)

    def __init__(self, settings: FilterSettings, chaser: Chaser) -> None:
        super().__init__(TRANSLATION, np.zeros(6), 0.0)
        self._settings = settings
        self._chaser = chaser

    def mean_of(self, translation: Array) -> Array:
        """Give this block's mean. It always starts with the position and the velocity."""
        return translation

    def jacobian(self, mean: Array) -> Array:
        """Give the derivative of the position and the velocity by this block's errors."""
        return np.eye(6)

    def stretch(self, belief: Belief) -> float:
        """Give the factor on a covariance that `jacobian` has carried to other coordinates."""
        return 1.0

    def propagate(self, points: States, step: Step) -> None:
        own = points[self.name]
        count = len(own)
        bodies, balls, nothing = np.zeros((count, 13)), np.zeros((count, 6)), np.zeros((count, 3))
        bodies[:, :6] = own[:, :6]
        bodies[:, 9] = balls[:, :3] = 1
        thrusts = np.ascontiguousarray(self._chaser.thrust(step.start, step.end, points[ACCELEROMETER]))
        frames = self._chaser.frames(step.start, step.end)
        propagate(bodies, balls, nothing, thrusts, nothing, frames, step.duration_s, self._chaser.j2, False)
        own[:, :6] = bodies[:, :6]

    def noise(self, belief: Belief, step: Step) -> Array:
        settings = self._settings
        power = settings.acceleration_noise**2 + _STEADY_POWER + burn_power(settings, self._chaser, belief, step)
        return white_acceleration(power, np.eye(3), step.duration_s)


class LogSphericalPoint(CartesianPoint):
    """Log-spherical coordinates, in which a range that is hardly known leaves the direction as sharp as it is.

    The errors are of ln r, of two angles across the line of sight, and of the velocity over the range along those three
    axes. Free relative motion is the same at every scale, so only thrust and the orbit's curvature tie ln r to the
    others. The mean carries the first cross axis along with it, so that no direction is a pole.
    """

    def __init__(self, settings: FilterSettings, chaser: Chaser) -> None:
        super().__init__(settings, chaser)
        self.mean = self.mean_of(np.eye(6)[0])

    def mean_of(self, translation: Array) -> Array:
        return np.concatenate([translation, across(translation[:3])[0]])

    def jacobian(self, mean: Array) -> Array:
        axes, range_m = _axes(mean)
        jacobian = np.kron(np.eye(2), range_m * axes.T)
        jacobian[3:, :3] = np.column_stack([mean[3:6], -skew(mean[3:6]) @ _turns(axes).T])
        return jacobian

    def stretch(self, belief: Belief) -> float:
        """The mean square of a log-normal range, or of its inverse, over the square of its median."""
        return math.exp(2 * belief.covariance_of(self.name)[0, 0])

    def plus(self, values: Array, errors: Array, at: int, error_at: int) -> None:
        """Every row starts from one mean."""
        own, error = values[:, at : at + 9], errors[:, error_at : error_at + 6]
        axes, range_m = _axes(own[0])
        own[:, 3:6] += range_m * error[:, 3:] @ axes
        own[:, :6] *= np.exp(error[:, :1])
        turns = Rotation.from_rotvec(error[:, 1:3] @ _turns(axes)).as_matrix()
        own[:] = (own.reshape(-1, 3, 3) @ turns.transpose(0, 2, 1)).reshape(-1, 9)

    def minus(self, values: Array, reference: Array, errors: Array, at: int, error_at: int) -> None:
        own, error = values[:, at : at + 6], errors[:, error_at : error_at + 6]
        axes, range_m = _axes(reference[at : at + 9])
        local = own[:, :3] @ axes.T
        ranges_m, across_m = np.linalg.norm(local, axis=1), np.hypot(local[:, 1], local[:, 2])
        error[:, 0] = np.log(ranges_m / range_m)
        error[:, 1:3] = local[:, 1:] * (np.arctan2(across_m, local[:, 0]) / (across_m + 1e-300))[:, None]
        back = Rotation.from_rotvec(-error[:, 1:3] @ _turns(axes))
        error[:, 3:] = (back.apply(own[:, 3:] / ranges_m[:, None]) - reference[at + 3 : at + 6] / range_m) @ axes.T

    def propagate(self, points: States, step: Step) -> None:
        super().propagate(points, step)
        own = points[self.name]
        own[:, 6:] = _axes(own[0])[0][1]

    def noise(self, belief: Belief, step: Step) -> Array:
        """The accelerometer's bias turns the sight by the bias over the range. The product of their two errors is the
        same from step to step, but sigma points draw it anew in each, so it is added as a steady force."""
        inverse = np.linalg.inv(self.jacobian(belief[self.name]))
        product = belief.covariance_of(self.name)[0, 0] * belief.covariance_of(ACCELEROMETER).trace() / 3
        noise = super().noise(belief, step) + white_acceleration(_PRODUCT_S * product, np.eye(3), step.duration_s)
        return np.asarray(self.stretch(belief) * inverse @ noise @ inverse.T)


def across(direction: Array) -> Array:
    """Give two unit vectors, a row each, that make a right-handed set after that direction."""
    along = skew(direction / math.hypot(*direction.tolist()))
    first = along[:, np.abs(direction).argmin()]
    first = first / math.hypot(*first.tolist())
    return np.array([first, along @ first])


def _axes(mean: Array) -> tuple[Array, float]:
    """Give the line of sight and the two cross axes, a row each, and the range."""
    range_m = math.hypot(*mean[:3].tolist())
    sight = mean[:3] / range_m
    first = mean[6:] - sight * sight.dot(mean[6:])
    first /= math.hypot(*first.tolist())
    return np.array([sight, first, skew(sight) @ first]), range_m


def _turns(axes: Array) -> Array:
    """Give the axes of the turns that move the line of sight toward each cross axis."""
    return np.array([axes[2], -axes[1]])
