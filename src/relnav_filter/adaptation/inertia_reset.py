"""Covariance resetting for the inertia, whose first estimates were linearised far from the truth."""

import math

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import Predictor, State
from relnav_filter.states import inertia
from relnav_filter.states.inertia import INERTIA
from relnav_geometry.linear import inverse_of

_FIRST_REVIEW_S = 20.0
_SETTLED, _SHARE, _MOST = 2e-3, 0.2, 0.1


class InertiaReset:
    """At doubling intervals, while the estimate still moves, its covariance gets back a share of that move."""

    def __init__(self, start: State, predictor: Predictor) -> None:
        self._predictor = predictor
        self._born_t = start.t
        self._due_s = _FIRST_REVIEW_S
        self._reviewed = start.belief[INERTIA]

    def review(self, before: Belief, state: State) -> State:
        if state.t - self._born_t < self._due_s:
            return state
        now = state.belief[INERTIA]
        change = now - self._reviewed
        self._due_s = 2 * (state.t - self._born_t)
        self._reviewed = now
        moved = math.sqrt(change @ inverse_of(inertia.spread(now, 1.0)) @ change)
        if moved < _SETTLED:
            return state
        return self._predictor.inflate(state, {INERTIA: inertia.spread(now, min(_SHARE * moved, _MOST))})
