"""Hypotheses that a prior was wrong. Each has a test of its own, which follows every update."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import State
from relnav_filter.states import inertia
from relnav_filter.states.inertia import INERTIA
from relnav_filter.tracking.revision import Hypothesis, Inflation, PriorExchange, Revision
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import inverse_of
from relnav_io.arrays import Array

WRONG_INERTIA = Hypothesis("an inertia that was linearised far from the truth", (INERTIA,))
_OUTSIDE_PROBABILITY = 4.65e-4
"""Of a constant's estimate lying further from its prior mean than the test allows."""
_REFUTED_SIGMAS = float(-ndtri(_OUTSIDE_PROBABILITY / 2))
_WIDENING = 3.0
"""Of a refuted prior's sigma. It brings the estimate to about one sigma of the new prior."""
_SETTLED, _RETURNED_SHARE, _MOST_RETURNED = 2e-3, 0.2, 0.1
"""An inertia that moves by more than the first gets the second share of that move back as a sigma, up to the third."""


@dataclass(eq=False)
class HeavyTails:
    """Once the data refutes a constant's prior, a wider one takes its place, as in reweighted least squares.

    The estimate of a constant differs from its prior mean with the variance P0 - P.
    """

    blocks: tuple[str, ...]
    mean: Array
    prior: Array
    """P0. What a variance gains between two updates counts as part of it."""
    left: Array
    """P, after the last update."""

    @classmethod
    def of(cls, start: Belief, blocks: tuple[str, ...]) -> "HeavyTails":
        places = start.layout.indices(*blocks)
        variances = start.covariance.diagonal()[places]
        return cls(blocks, start.mean[places], variances, variances.copy())

    def review(self, before: Belief, state: State) -> Iterator[Revision]:
        belief = state.belief
        places = belief.layout.indices(*self.blocks)
        refuted = _refuted(before.covariance, belief.mean, belief.covariance, places, self.mean, self.prior, self.left)
        for k in refuted.tolist():
            hypothesis = Hypothesis("a calibration outside its prior", self.blocks, _OUTSIDE_PROBABILITY)
            place, mean, variance = int(places[k]), float(self.mean[k]), float(self.prior[k])
            self.prior[k] *= _WIDENING**2
            self.left[:] = math.inf  # what the exchange adds to each variance is no gain of its prior
            yield PriorExchange(hypothesis, slice(place, place + 1), mean, variance, _WIDENING**2 * variance)


@kernel
def _refuted(
    before: Array, mean: Array, after: Array, places: Array, prior_mean: Array, prior: Array, left: Array
) -> Array:
    """Give the terms whose estimate refutes their prior, and bring P0 and P up to date.

    A state that is hardly observable drifts a little with any error of the model, and a wider prior would multiply
    that drift. So it must also be two sigma of the prior itself away, and have lost a fiftieth of its variance.
    """
    refuted, count = np.empty(len(places), np.int64), 0
    for k, i in enumerate(places):
        prior[k] += max(before[i, i] - left[k], 0.0)
        left[k] = after[i, i]
        bound = max(_REFUTED_SIGMAS**2 * (prior[k] - left[k]), 2**2 * prior[k])
        if (mean[i] - prior_mean[k]) ** 2 > bound and left[k] < 0.98 * prior[k]:
            refuted[count] = k
            count += 1
    return refuted[:count]


@dataclass(eq=False)
class InertiaReset:
    """Covariance resetting: at doubling intervals, an inertia that still moves gets back a share of that move."""

    born_t: float
    reviewed: Array
    due_s: float = 20.0

    def review(self, before: Belief, state: State) -> Iterator[Revision]:
        if state.t - self.born_t < self.due_s:
            return
        now = state.belief[INERTIA]
        change = now - self.reviewed
        self.due_s = 2 * (state.t - self.born_t)
        self.reviewed = now
        moved = math.sqrt(change @ inverse_of(inertia.spread(now, 1.0)) @ change)
        if moved >= _SETTLED:
            yield Inflation(WRONG_INERTIA, {INERTIA: inertia.spread(now, min(_RETURNED_SHARE * moved, _MOST_RETURNED))})
