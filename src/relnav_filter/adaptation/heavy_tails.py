"""Priors with heavy tails, so that a calibration far outside its prior is not held back by it."""

from collections.abc import Iterable

from relnav_filter.adaptation.prior_exchange import exchanged
from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import State
from relnav_geometry.kernels import kernel
from relnav_io.arrays import Array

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
        refuted = _refuted(
            before.covariance, belief.mean, belief.covariance, places, self._mean, self._prior, self._left
        )
        if not refuted:
            return state
        for k in refuted:
            one, variance = slice(places[k], places[k] + 1), float(self._prior[k])
            belief = exchanged(belief, one, self._mean[k], variance, _WIDENING**2 * variance)
            self._prior[k] *= _WIDENING**2
        self._left = belief.covariance.diagonal()[places]
        self._left = belief.covariance.diagonal()[places]
        return state.believing(belief)


@kernel
def _refuted(
    before: Array, mean: Array, after: Array, places: Array, prior_mean: Array, prior: Array, left: Array
) -> list[int]:
    """The terms with (x - x0)^2 > max(3.5^2 (P0 - P), 2^2 P0). It also brings P0 and P, `left`, up to date."""
    refuted = []
    for k, i in enumerate(places):
        prior[k] += max(before[i, i] - left[k], 0.0)
        left[k] = after[i, i]
        bound = max(_REFUTED_SIGMAS**2 * (prior[k] - left[k]), _LEAST_SIGMAS**2 * prior[k])
        if (mean[i] - prior_mean[k]) ** 2 > bound and left[k] < _MOST_LEFT * prior[k]:
            refuted.append(k)
    return refuted
