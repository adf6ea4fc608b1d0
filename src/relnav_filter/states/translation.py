"""The position and the velocity of the target's origin, in `lvlh`.

The origin circles the centre of mass, so the attitude's block moves both as one rigid body.
"""

import math

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.blocks import Belief, Block, Step
from relnav_filter.settings import FilterSettings
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_filter.states.disturbances import roughness
from relnav_filter.states.motion import ATTITUDE, TRANSLATION, white_acceleration
from relnav_io.arrays import Array

ACCELEROMETER = "accelerometer"
"""The block of the bias that is taken from the chaser's measured thrust."""
ACCELEROMETER_LABELS = tuple(f"accelerometer_{axis}_m_s2" for axis in "xyz")
BURN_S = 10.0
"""How long a burn is taken to last. Its error is the same in each second, so as white noise it is scaled by this."""
_SHORT_MEMORY_S, _MOST_STEADINESS = 150.0, 10.0
"""A steady force does the harm of a white one whose power grows with the time that the filter averages over."""
_RATE_RENEWED_S = 3.0
"""While the inertia is being learnt, the rate is corrected by about its own sigma in this time."""
_SAME_AXES = np.eye(3)


class Translation(Block):
    outlives_track = False

    def __init__(self, settings: FilterSettings, chaser: Chaser, *, is_centre_unknown: bool = False) -> None:
        super().__init__(TRANSLATION, np.zeros(6), 0.0)
        self._settings = settings
        self._chaser = chaser
        self._is_centre_unknown = is_centre_unknown

    def noise(self, belief: Belief, step: Step) -> Array:
        """A white acceleration, to which a measured burn adds its own error."""
        power = self._settings.acceleration_noise**2 * roughness(belief, TRANSLATION)
        if self._settings.model_correlation:
            variances = belief.variances_of(TRANSLATION)
            memory_s = math.sqrt(sum(variances[:3]) / (sum(variances[3:]) + 1e-300))
            power *= min(max(memory_s / _SHORT_MEMORY_S, 1.0), _MOST_STEADINESS)
        power += burn_power(self._settings, self._chaser, belief, step)
        if self._is_centre_unknown:
            power += _lever_power(belief)
        return white_acceleration(power, _SAME_AXES, step.duration_s)


def _lever_power(belief: Belief) -> float:
    """Give a second-order term that sigma points miss: the rate's error times that of the centre of mass.

    Each correction of the rate changes the origin's velocity by that much. It matters while the centre is metres
    off, when it would pass for a bias of the accelerometer.
    """
    rate_variance = belief.covariance_of(ATTITUDE)[3:, 3:].trace()
    return float(belief.covariance_of(CENTRE_OF_MASS).trace() / 3 * rate_variance / _RATE_RENEWED_S)


def burn_power(settings: FilterSettings, chaser: Chaser, belief: Belief, step: Step) -> float:
    """Give the error of the measured thrust in that step, as the power of a white acceleration."""
    if not chaser.has_burnt_since(step.start):
        return 0.0
    thrust = chaser.thrust(step.start, step.end, belief[ACCELEROMETER][None])[0]
    return settings.burn_sigma**2 * BURN_S * float(thrust.dot(thrust))
