"""Q of a carried target, learnt in flight: a factor on the power of its white acceleration, or of its angular one.

If Q is right, successive corrections of the velocity are uncorrelated. If it is too small, the filter lags, and they
point the same way. Unlike their size, that does not depend on R being right (Mehra's test of whiteness).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import State
from relnav_filter.states.disturbances import ROUGHNESS_LABELS, roughness
from relnav_filter.tracking.revision import Hypothesis, PriorExchange, Revision
from relnav_io.arrays import Array

ROUGH_MOTION = Hypothesis("rougher motion", ())
_MOST_CORRELATION = 3.0
"""The factor's logarithm moves by the correlation. This bounds what one bad pair of measurements can do."""
_CHANCE_CORRELATION = 0.05
"""Less than this lowers the factor, so that noise alone keeps it near one."""
_MOST = 1e4
"""A hundred times the stated noise. The default then reaches a hand that is shaken."""


@dataclass(eq=False)
class Roughness:
    name: str
    """The block, whose last three terms are the velocity or the rate."""
    last: Array = field(default_factory=lambda: np.zeros(3))
    """The last correction of those, over its expected size."""

    def review(self, before: Belief, state: State) -> Iterator[Revision]:
        belief = state.belief
        expected = sum(before.variances_of(self.name)[-3:]) - sum(belief.variances_of(self.name)[-3:])
        if expected <= 0:
            return
        correction = (belief[self.name][-3:] - before[self.name][-3:]) / math.sqrt(expected)
        correlation = float(np.clip(correction @ self.last, -_MOST_CORRELATION, _MOST_CORRELATION))
        self.last = correction
        factor = roughness(belief, self.name) * math.exp(correlation - _CHANCE_CORRELATION)
        settings = {ROUGHNESS_LABELS[self.name]: min(max(factor, 1.0), _MOST)}
        yield PriorExchange(ROUGH_MOTION, slice(0, 0), 0.0, 1.0, 1.0, settings)
