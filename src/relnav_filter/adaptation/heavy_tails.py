"""Priors with heavy tails, so that a calibration far outside its prior is not held back by it."""

from collections.abc import Iterable

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import State

_REFUTED_SIGMAS = 3.5
_WIDENING = 3.0
_MOST_LEFT = 0.9
"""With more of its prior variance left, the data has said too little of a state to refute anything."""


class HeavyTails:
    """Once the data refutes a state's prior, a wider one takes its place, as in reweighted least squares.

    The estimate of a constant differs from its prior mean with the variance P0 - P. And to exchange the prior is to
    fuse its mean once more with the information 1 / P1 - 1 / P0, which is negative. That keeps every correlation.
    """

    def __init__(self, prior: Belief, names: Iterable[str]) -> None:
        """Those blocks must be vectors."""
        self._places = prior.layout.indices(names)
        self._mean = prior.mean[self._places]
        self._variances = prior.covariance.diagonal()[self._places]

    def review(self, state: State) -> State:
        belief = state.belief
        offsets, left = belief.mean[self._places] - self._mean, belief.covariance.diagonal()[self._places]
        refuted = (offsets**2 > _REFUTED_SIGMAS**2 * (self._variances - left)) & (left < _MOST_LEFT * self._variances)
        if not refuted.any():
            return state
        k = int(refuted.argmax())
        noise = self._variances[k] / (_WIDENING**-2 - 1)
        self._variances[k] *= _WIDENING**2
        cross = belief.covariance[self._places[k]]
        gain = cross / (left[k] + noise)
        mean = belief.layout.plus(belief.mean, -offsets[k] * gain[None])[0]
        return state.believing(Belief(belief.layout, mean, belief.covariance - np.outer(gain, cross)))
