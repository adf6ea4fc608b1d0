"""Fitting a step to rows that each have several candidates, of which none may be right (expectation-maximisation).

A row's likelihood, over what it would be if its candidates had nothing to do with the target, is

    ratio = 1 - p + p L sum_k w_k N(offset_k - J step; sigma),

where p is the probability that the true one is among them, w are their shares, and L is the length that was searched.
"""

from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import solved
from relnav_io.arrays import Array

_ANNEALING = 0.65
"""The factor on sigma from one iteration to the next."""
_SETTLING_ITERATIONS = 4
"""After the annealing."""
_LEAST_SIGMA = 0.4
"""In samples. A narrower kernel would shed the good rows of a tail, and then understate the error."""
_PRIOR_ROWS = 2.0
"""Sigma's estimate has a prior of its floor, with the weight of this many independent rows."""


class Rows(NamedTuple):
    """Lengths are in samples of the pyramid's level."""

    jacobian: Array
    offsets: Array
    shares: Array
    """(rows, candidates), like the offsets. Each row's sum is one, or zero if it has none."""
    presence: Array
    worth: Array
    """The share of an independent measurement that each row is."""
    length: float


class Solution(NamedTuple):
    step: Array
    information: Array
    """Of the rows alone, for a sigma of one sample."""
    gradient: Array
    """Likewise: J' W (offset - J step)."""
    sigma: float
    """Of the kernel."""
    scatter: float
    """The residuals' RMS."""
    matched: Array
    """Each row's probability of having found its true candidate."""
    residuals: Array
    """Each row's, as the mean over its candidates."""
    log_ratio: float
    """The sum over the rows, each by its worth."""


def solve(rows: Rows, prior_step: Array, prior_information: Array, start: Array, first_sigma: float) -> Solution:
    """Anneal from that start and that sigma."""
    annealing = max(int(np.log(_LEAST_SIGMA / first_sigma) / np.log(_ANNEALING)), 0)
    return Solution(*_solve(*rows, prior_step, prior_information, start, first_sigma, annealing + _SETTLING_ITERATIONS))


@kernel
def _solve(
    jacobian: Array,
    offsets: Array,
    shares: Array,
    presence: Array,
    worth: Array,
    length: float,
    prior_step: Array,
    prior_information: Array,
    start: Array,
    sigma: float,
    iterations: int,
) -> tuple[Array, Array, Array, float, float, Array, Array, float]:
    terms = len(start)
    step, matched, residuals = start.copy(), np.zeros(len(jacobian)), np.zeros(len(jacobian))
    information, gradient, posterior, pull = (
        np.zeros((terms, terms)),
        np.zeros(terms),
        prior_information.copy(),
        start.copy(),
    )
    scatter = log_ratio = 0.0
    for iteration in range(iterations + 1):
        information.fill(0.0)
        gradient.fill(0.0)
        counted = squares = log_ratio = 0.0
        peak = length / (np.sqrt(2 * np.pi) * sigma)
        for n in range(len(jacobian)):
            moved = total = first = second = 0.0
            for i in range(terms):
                moved += jacobian[n, i] * step[i]
            for k in range(offsets.shape[1]):
                residual = offsets[n, k] - moved
                if shares[n, k] > 0 and abs(residual) < 5 * sigma:
                    density = presence[n] * shares[n, k] * peak * np.exp(-0.5 * (residual / sigma) ** 2)
                    total += density
                    first += density * residual
                    second += density * residual**2
            ratio = 1 - presence[n] + total
            matched[n] = total / ratio
            if iteration == iterations:
                log_ratio += worth[n] * np.log(ratio)
            if total > 0:
                residuals[n] = first / total
                weight = worth[n] * matched[n]
                counted += weight
                squares += worth[n] * second / ratio
                for i in range(terms):
                    gradient[i] += worth[n] * first / ratio * jacobian[n, i]
                    for j in range(i + 1):
                        information[i, j] += weight * jacobian[n, i] * jacobian[n, j]
        scatter = np.sqrt(squares / max(counted, 1e-9))
        for i in range(terms):
            for j in range(i):
                information[j, i] = information[i, j]
        if iteration == iterations:
            break
        for i in range(terms):
            pull[i] = gradient[i] / sigma**2
            for j in range(terms):
                posterior[i, j] = information[i, j] / sigma**2 + prior_information[i, j]
                pull[i] += prior_information[i, j] * (prior_step[j] - step[j])
        change = solved(posterior, pull)
        for i in range(terms):
            step[i] += change[i]
        estimated = np.sqrt((squares + _PRIOR_ROWS * _LEAST_SIGMA**2) / (counted + _PRIOR_ROWS))
        sigma = max(_ANNEALING * sigma, min(estimated, sigma), _LEAST_SIGMA)
    return step, information, gradient, sigma, scatter, matched, residuals, log_ratio


@kernel
def worth_of(pixels: Array, directions: Array, spread_px: float, correlation: float) -> Array:
    """Give each row's share of an independent one: 1 / (1 + the sum of its correlations with the others).

    Two rows share their error if they are within `spread_px` and measure along alike directions.
    """
    worth = np.empty(len(pixels))
    for n in range(len(pixels)):
        alike = -1.0
        for m in range(len(pixels)):
            apart = ((pixels[n, 0] - pixels[m, 0]) ** 2 + (pixels[n, 1] - pixels[m, 1]) ** 2) / spread_px**2
            cosine = directions[n, 0] * directions[m, 0] + directions[n, 1] * directions[m, 1]
            alike += max(1 - apart, 0.0) * cosine**4
        worth[n] = 1 / (1 + correlation * alike)
    return worth
