"""Delayed initialisation of each hinge: its angle from searches of its whole range, and its rate once it drifts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import State
from relnav_filter.states import hinges
from relnav_filter.states.hinges import FOUND_SIGMA_RAD, HINGE_RATES, HINGES
from relnav_filter.states.motion import MOTION, TRANSLATION
from relnav_filter.tracking.revision import Hypothesis, Inflation, Restart, Revision
from relnav_io.arrays import Array

TURNED_HINGE = Hypothesis("a hinge at another angle", (HINGES,))
_TO_FIND, _TO_OVERTURN = 2, 5
"""Searches in a row that must agree with each other. An angle that was found is not given up for a passing mistake."""
_CHECK_PERIOD_S = 20.0
"""An angle that was found is searched for again this often, in case it was wrong or the part has slipped."""
TURNING_HINGE = Hypothesis("a hinge that turns", (HINGES, HINGE_RATES, MOTION))
_SLACK_SIGMAS, _ALARM_SIGMAS = 1.0, 5.0
"""The CUSUM's reference value and its threshold. The first is wide, since the errors in one view are correlated."""
_MOST_SIGMAS = 4.0
"""What one correction can count for, so that one outlier raises no alarm."""
_RIVAL_SHARE = 0.99
"""An update that moves the translation by about as many sigmas may be a burn's, and does not count. A measurement of
one row moves every state by the same number."""
_RATE_SIGMA_RAD_S = math.radians(0.2)
"""The sigma of a rate that is freed. An array that follows the Sun in a low orbit turns at a third of this."""
_PULLED_SIGMAS = 2.0
"""By the time of an alarm, the turning part has biased the target's motion by about this many sigmas."""


@dataclass(eq=False)
class HingeSearch:
    pending: dict[int, list[float]] = field(default_factory=dict)
    """For each hinge, the angles in a row that agree with each other and not with the filter."""
    checked_t: dict[str, float] = field(default_factory=dict)
    """By each sensor."""

    def is_due(self, t: float, sensor: str, belief: Belief) -> bool:
        if t - self.checked_t.get(sensor, -math.inf) >= _CHECK_PERIOD_S:
            self.checked_t[sensor] = t
            return True
        return bool(self.pending) or not all(hinges.are_found(belief))

    def offer(self, belief: Belief, found_rad: Array) -> Iterator[Revision]:
        """Give a restart for each angle that those settle. A hinge that was not seen has NaN.

        An angle that is overturned may have turned too fast for the gates, so its rate is freed too.
        """
        is_found = hinges.are_found(belief)
        for k in np.flatnonzero(np.isfinite(found_rad)).tolist():
            angle_rad, earlier = float(found_rad[k]), self.pending.pop(k, [])
            if is_found[k] and _is_alike(angle_rad, belief[HINGES][k]):
                continue
            run = [*earlier, angle_rad] if earlier and _is_alike(angle_rad, earlier[-1]) else [angle_rad]
            if len(run) >= (_TO_OVERTURN if is_found[k] else _TO_FIND):
                yield Restart(TURNED_HINGE, HINGES, k, angle_rad, FOUND_SIGMA_RAD)
                if is_found[k]:
                    yield _rate_freed(belief, k, 0.0)
            else:
                self.pending[k] = run


@dataclass(eq=False)
class HingeDrift:
    """The test of whether a hinge turns, or has changed its rate. It follows every update.

    While the model holds, the corrections of an angle are independent, each with the variance that its update removed.
    A rate that the filter lacks pulls them all one way, which a two-sided CUSUM (Page) detects.
    """

    hinge: int
    quiet_t: float
    """When both sums were last zero."""
    rising: float = 0.0
    falling: float = 0.0

    def review(self, before: Belief, state: State) -> Iterator[Revision]:
        belief = state.belief
        place = belief.layout.in_covariance[HINGES].start + self.hinge
        variance = belief.covariance.item(place, place)
        removed = before.covariance.item(place, place) - variance
        if removed <= 1e-9 * variance or variance > FOUND_SIGMA_RAD**2:
            return
        sigmas = (belief.mean.item(place) - before.mean.item(place)) / math.sqrt(removed)
        if abs(sigmas) > _SLACK_SIGMAS and _shifted_sigmas(before, belief) > _RIVAL_SHARE * abs(sigmas):
            return
        sigmas = min(max(sigmas, -_MOST_SIGMAS), _MOST_SIGMAS)
        self.rising = max(self.rising + sigmas - _SLACK_SIGMAS, 0.0)
        self.falling = max(self.falling - sigmas - _SLACK_SIGMAS, 0.0)
        if not (self.rising or self.falling):
            self.quiet_t = state.t
        elif max(self.rising, self.falling) > _ALARM_SIGMAS:
            yield _rate_freed(belief, self.hinge, min(_RATE_SIGMA_RAD_S * (state.t - self.quiet_t), FOUND_SIGMA_RAD))
            self.rising = self.falling = 0.0
            self.quiet_t = state.t


def _shifted_sigmas(before: Belief, after: Belief) -> float:
    """Give the largest correction of the translation, in its own sigmas."""
    means = zip(before[TRANSLATION].tolist(), after[TRANSLATION].tolist(), strict=True)
    variances = zip(before.variances_of(TRANSLATION), after.variances_of(TRANSLATION), strict=True)
    terms = zip(means, variances, strict=True)
    return float(max(abs(new - old) / math.sqrt(max(had - left, 1e-30)) for (old, new), (had, left) in terms))


def _rate_freed(belief: Belief, hinge: int, lag_rad: float) -> Inflation:
    """`lag_rad` is how far the angle may have fallen behind."""
    own = np.diag(np.arange(len(belief[HINGES])) == hinge)
    added = {HINGES: own * lag_rad**2, HINGE_RATES: own * _RATE_SIGMA_RAD_S**2}
    return Inflation(TURNING_HINGE, added | {MOTION: _PULLED_SIGMAS**2 * belief.covariance_of(MOTION)})


def _is_alike(first_rad: float, second_rad: float) -> bool:
    return abs(math.remainder(first_rad - second_rad, math.tau)) < 2 * FOUND_SIGMA_RAD
