"""Q, learnt in flight: the variance s of the unmodelled force, or of the torque, by evidence maximisation.

With a the estimate of the disturbance and P its covariance, a has the covariance s I - P if s is right. So MacKay's
fixed point, s = <a'a> / <trace(I - P / s)>, is covariance matching on a. A score test raises s at once when it is far
too small.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.blocks import Belief
from relnav_filter.core.kernels import chi_square
from relnav_filter.core.predictor import State
from relnav_filter.states import disturbances
from relnav_filter.states.disturbances import FIRST_SIGMA, FORCE, LEVEL_LABELS, MEMORY_S, TORQUE
from relnav_filter.tracking.revision import Hypothesis, PriorExchange, Revision
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import is_definite
from relnav_io.arrays import Array

HYPOTHESES = {
    FORCE: Hypothesis("a stronger force", (FORCE,), 1e-8),
    TORQUE: Hypothesis("a stronger torque", (TORQUE,), 1e-3),
}
"""Errors of shape that turn with the target look like a force, so that test is the stricter."""
_THRESHOLDS = {name: float(chdtri(3, hypothesis.prior)) for name, hypothesis in HYPOTHESES.items()}
_SUSTAINED = float(chdtri(3, 1e-6))
"""After a manoeuvre, an estimate past this is a disturbance that has stayed."""
_PERIOD_S = 2.0
"""Between two reviews. The level moves too slowly for more to help."""
_AVERAGED_S, _RECENT_S, _FASTEST_S = 2 * MEMORY_S, MEMORY_S / 10, MEMORY_S / 3
"""The spans of the fixed point and of the score test, and the least time in which s changes by a factor of e."""
_QUIET_PRIOR = 0.1
"""Degrees of freedom that say there is no disturbance, so that s decays when the disturbance is unobservable."""
_LEAST, _MOST = 1e-5 * FIRST_SIGMA**2, 1e10 * FIRST_SIGMA**2
"""From far below radiation pressure up to a small thruster."""


@dataclass(eq=False)
class DisturbanceLevel:
    name: str
    reviewed_t: float
    level: float = FIRST_SIGMA**2
    squares: float = 0.0
    freedom: float = 0.0
    recent: Array = field(default_factory=lambda: np.zeros((4, 3)))
    """The latest corrections of the estimate, summed as they fade, and below them their covariance."""

    def review(self, before: Belief, state: State) -> Iterator[Revision]:
        belief = state.belief
        places = belief.layout.in_covariance[self.name]
        if (level := disturbances.variance(belief, self.name)) != self.level:  # the track is back on an earlier branch
            self._start_from(level, self.freedom)
        _add_correction(self.recent, before.mean, before.covariance, belief.mean, belief.covariance, places.start)
        if (span_s := state.t - self.reviewed_t) < _PERIOD_S:
            return
        self.reviewed_t = state.t
        terms = _terms(belief.mean, belief.covariance, places.start, level, self.recent)
        is_within_prior, square, explained, surprise, sustained = terms
        prior = level
        if is_within_prior:
            self._learn(square, explained, surprise, min(span_s, 5 * _PERIOD_S))
        else:  # P was opened beyond s by a manoeuvre. If a disturbance then shows, s takes its size and P stays.
            self.recent[:] = 0
            if sustained > _SUSTAINED:
                self._start_from(square / 3, 0.0)
                prior = self.level
        if self.level != level:
            settings = {LEVEL_LABELS[self.name]: self.level}
            yield PriorExchange(HYPOTHESES[self.name], places, 0.0, prior, self.level, settings)

    def _learn(self, square: float, explained: float, surprise: float, span_s: float) -> None:
        level = self.level
        self.squares += (square - self.squares) * span_s / _AVERAGED_S
        self.freedom += (explained / level - self.freedom) * span_s / _AVERAGED_S
        if surprise > _THRESHOLDS[self.name]:
            self._start_from(min(4 * level, _MOST), 0.0)  # twice the sigma
            return
        most = math.exp(span_s / _FASTEST_S)
        wanted = min(max(self.squares / (self.freedom + _QUIET_PRIOR), level / most), level * most)
        self.level = min(max(wanted, _LEAST), _MOST)
        _fade(self.recent, math.exp(-span_s / _RECENT_S))

    def _start_from(self, level: float, freedom: float) -> None:
        self.level = level
        self.freedom = freedom
        self.squares = level * (freedom + _QUIET_PRIOR)
        self.recent[:] = 0


@kernel
def _add_correction(
    recent: Array, mean: Array, covariance: Array, new_mean: Array, new_covariance: Array, at: int
) -> None:
    for i in range(3):
        recent[0, i] += new_mean[at + i] - mean[at + i]
        for j in range(3):
            recent[1 + i, j] += covariance[at + i, at + j] - new_covariance[at + i, at + j]


@kernel
def _fade(recent: Array, share: float) -> None:
    for i in range(3):
        recent[0, i] *= share
        for j in range(3):
            recent[1 + i, j] *= share**2


@kernel
def _terms(
    mean: Array, covariance: Array, at: int, level: float, recent: Array
) -> tuple[bool, float, float, float, float]:
    """Give whether P is within s I; a'a; trace(s I - P); the larger chi-square of a and of its recent corrections, if s
    is right; and the chi-square of a under P + s I."""
    estimate, own, explained = mean[at : at + 3].copy(), np.empty((3, 3)), np.empty((3, 3))
    square = trace = 0.0
    for i in range(3):
        for j in range(3):
            own[i, j] = covariance[at + i, at + j]
            explained[i, j] = (level if i == j else 0.0) - own[i, j]
        square += estimate[i] ** 2
        trace += explained[i, i]
    floor = 1e-12 * level  # so that rounding does not pass for evidence along an axis that nothing shows
    surprise = max(_chi_square(estimate, explained, floor), _chi_square(recent[0], recent[1:], floor))
    return is_definite(_raised(explained, 0.01 * level)), square, trace, surprise, _chi_square(estimate, own, level)


@kernel
def _raised(covariance: Array, variance: float) -> Array:
    raised = covariance.copy()
    for i in range(3):
        raised[i, i] += variance
    return raised


@kernel
def _chi_square(value: Array, covariance: Array, added: float) -> float:
    return chi_square(value, _raised(covariance, added))
