"""Q, learnt in flight: the variance s of the unmodelled force, or of the torque, by evidence maximisation.

With a the estimate of the disturbance and P its covariance, a has the covariance s I - P if s is right. So MacKay's
fixed point, s = <a'a> / <trace(I - P / s)>, is covariance matching on a. A score test raises s at once when it is far
too small.
"""

import math

import numpy as np
from scipy.special import chdtri

from relnav_filter.adaptation.prior_exchange import exchanged
from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import State
from relnav_filter.states import disturbances
from relnav_geometry.linear import is_definite, solved
from relnav_io.arrays import Array

_PERIOD_S = 2.0
_AVERAGED_S, _RECENT_S = 600.0, 30.0
_FASTEST_S = 100.0
"""Without an alarm, the variance takes at least this long to change by a factor of e."""
_QUIET_PRIOR = 0.1
"""Degrees of freedom that say there is no disturbance, so that a level which nothing shows sinks."""
_ALARMS = {disturbances.FORCE: float(chdtri(3, 1e-8)), disturbances.TORQUE: float(chdtri(3, 1e-3))}
"""Errors of shape that turn with the target look like a force, so that test is the stricter."""
_RAISED = 4.0
_SUSTAINED = float(chdtri(3, 1e-6))
_LEAST, _MOST = 1e-5, 1e10
"""Times the first variance."""
_EYE = np.eye(3)


class DisturbanceLevel:
    def __init__(self, start: State, name: str) -> None:
        self._name = name
        self._places = start.belief.layout.in_covariance[name]
        self._reviewed_t = start.t
        self._level = float(disturbances.variance(start.belief, name)[0])
        self._squares = self._freedom = 0.0
        self._recent, self._recent_covariance = np.zeros(3), np.zeros((3, 3))
        """The latest corrections of the estimate, summed as they fade."""

    def review(self, before: Belief, state: State) -> State:
        belief, name = state.belief, self._name
        covariance = belief.covariance[self._places, self._places]
        if (level := float(disturbances.variance(belief, name)[0])) != self._level:  # back on an earlier branch
            self._level, self._squares = level, level * (self._freedom + _QUIET_PRIOR)
            self._recent, self._recent_covariance = np.zeros(3), np.zeros((3, 3))
        self._recent += belief[name] - before[name]
        self._recent_covariance += before.covariance[self._places, self._places] - covariance
        if (span_s := state.t - self._reviewed_t) < _PERIOD_S:
            return state
        self._reviewed_t, span_s = state.t, min(span_s, 5 * _PERIOD_S)
        estimate = belief[name].copy()
        explained = level * _EYE - covariance
        if not is_definite(explained + 0.01 * level * _EYE):
            return self._after_manoeuvre(state, estimate, covariance)
        tests = ((estimate, explained), (self._recent, self._recent_covariance))
        fading = math.exp(-span_s / _RECENT_S)
        self._squares += (float(estimate @ estimate) - self._squares) * span_s / _AVERAGED_S
        self._freedom += (float(explained.trace()) / level - self._freedom) * span_s / _AVERAGED_S
        if any(value @ solved(spread + 1e-12 * level * _EYE, value) > _ALARMS[name] for value, spread in tests):
            wanted, fading = _RAISED * level, 0.0
            self._squares, self._freedom = wanted * _QUIET_PRIOR, 0.0
        else:
            most = math.exp(span_s / _FASTEST_S)
            wanted = min(max(self._squares / (self._freedom + _QUIET_PRIOR), level / most), level * most)
        self._recent *= fading
        self._recent_covariance *= fading**2
        first = disturbances.FIRST_SIGMAS[name] ** 2
        self._level = wanted = min(max(wanted, _LEAST * first), _MOST * first)
        if wanted == level:
            return state
        belief = exchanged(belief, self._places, 0.0, level, wanted)
        disturbances.variance(belief, name)[0] = wanted
        return state.believing(belief)

    def _after_manoeuvre(self, state: State, estimate: Array, covariance: Array) -> State:
        """P was opened beyond s. If a disturbance then shows, s takes its size at once."""
        self._recent, self._recent_covariance = np.zeros(3), np.zeros((3, 3))
        if estimate @ solved(covariance + self._level * _EYE, estimate) <= _SUSTAINED:
            return state
        self._level = float(estimate @ estimate) / 3
        self._squares, self._freedom = self._level * _QUIET_PRIOR, 0.0
        belief = Belief(state.belief.layout, state.belief.mean.copy(), state.belief.covariance)
        disturbances.variance(belief, self._name)[0] = self._level
        return state.believing(belief)
