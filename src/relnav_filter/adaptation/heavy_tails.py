"""Priors with heavy tails, so that a calibration far outside its prior is not held back by it."""

from collections.abc import Iterable

import numpy as np

from relnav_filter.adaptation.prior_exchange import exchanged
from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import State

_REFUTED_SIGMAS = 3.5
_LEAST_SIGMAS = 2.0
"""Of the prior itself. A state that is hardly observable drifts a little with any error of the model, and a wider
prior would multiply that drift."""
_WIDENING = 3.0
_MOST_LEFT = 0.98
"""With more of its prior variance left, the data has said too little of a state to refute anything."""


class HeavyTails:
    """Once the data refutes a state's prior, a wider one takes its place, as in reweighted least squares.

    The estimate of a constant differs from its prior mean with the variance P0 - P.
    """

    def __init__(self, start: Belief, names: Iterable[str]) -> None:
        """Those blocks must be vectors."""
        self._places = start.layout.indices(names)
        self._mean = start.mean[self._places]
        self._prior = start.covariance.diagonal()[self._places]
        self._left = self._prior.copy()

    def review(self, before: Belief, state: State) -> State:
        """After an update. What a variance had gained since the last one, it counts as part of the prior."""
        belief, places = state.belief, self._places
        self._prior += np.maximum(before.covariance.diagonal()[places] - self._left, 0)
        offsets, left = belief.mean[places] - self._mean, belief.covariance.diagonal()[places]
        is_far = offsets**2 > np.maximum(_REFUTED_SIGMAS**2 * (self._prior - left), _LEAST_SIGMAS**2 * self._prior)
        refuted = is_far & (left < _MOST_LEFT * self._prior)
        for k in refuted.nonzero()[0]:
            one, variance = slice(places[k], places[k] + 1), float(self._prior[k])
            belief = exchanged(belief, one, self._mean[k], variance, _WIDENING**2 * variance)
            self._prior[k] *= _WIDENING**2
        self._left = belief.covariance.diagonal()[places]
        return state if belief is state.belief else state.believing(belief)
