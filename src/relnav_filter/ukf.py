"""The unscented transform and the Kalman update.

Sums are taken about the central sigma point. That equals the textbook's weighted sums, but every term is positive
semi-definite even when the central weight is negative.
"""

from dataclasses import dataclass

import numpy as np

from relnav_filter.state import Belief, add_into, minus, plus
from relnav_geometry.arrays import Array, kernel
from relnav_geometry.linear import factor, pick, whiten


class NumericalError(ArithmeticError):
    """A step gave no valid covariance. The caller keeps its last good state."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a belief expects a measurement to be."""

    mean: Array
    spread: Array
    """The sigma points' covariance, without R."""
    cross: Array


class Unscented:
    def __init__(self, size: int, alpha: float, beta: float, kappa: float) -> None:
        reach_squared = alpha**2 * (size + kappa)  # L + lambda
        self._reach, self._weights = reach_squared**0.5, (0.5 / reach_squared, beta - alpha**2)
        self.repairs = 0

    def points(self, belief: Belief) -> tuple[Array, Array]:
        """The sigma points, and the errors that lead from the mean to all but the first."""
        root, deficit = factor(belief.covariance)
        self.repairs += deficit > 1e-9
        return _points(belief.mean, root, self._reach)

    def combine(self, errors: Array, moved: Array, noise: Array) -> tuple[Belief, Array]:
        """The belief that propagated points describe, and its cross-covariance D with the belief they came from."""
        size = errors.shape[1]
        shift, spread, cross = _moments(errors, minus(moved[1:], moved[0], size), np.zeros(size), *self._weights)
        return _checked(plus(moved[0], shift), spread + noise), cross

    def forecast(self, errors: Array, measured: Array) -> Forecast:
        return Forecast(*_moments(errors, measured[1:] - measured[0], measured[0], *self._weights))


def update(belief: Belief, forecast: Forecast, innovation: Array, noise: Array, rows: Array) -> tuple[Belief, Array]:
    """Fuse those rows of a measurement. Also gives the correction."""
    mean, covariance, correction = _update(
        belief.mean, belief.covariance, forecast.spread + noise, forecast.cross, innovation, rows
    )
    return _checked(mean, covariance), correction


def _checked(mean: Array, covariance: Array) -> Belief:
    if not _sound(mean, covariance):
        raise NumericalError
    return Belief(mean, covariance)


@kernel
def _sound(mean: Array, covariance: Array) -> bool:
    for i in range(len(covariance)):
        if covariance[i, i] < 0:
            return False
    return bool(np.isfinite(mean.sum() + covariance.sum()))


@kernel
def _points(mean: Array, root: Array, reach: float) -> tuple[Array, Array]:
    n = len(root)
    points, errors = np.empty((2 * n + 1, len(mean))), np.empty((2 * n, n))
    for k in range(2 * n):
        for i in range(n):
            errors[k, i] = root[i, k % n] * (reach if k < n else -reach)
        add_into(points[k + 1], mean, errors[k], 1.0)
    add_into(points[0], mean, errors[0], 0.0)
    return points, errors


@kernel
def _moments(
    errors: Array, changes: Array, centre: Array, weight: float, shift_weight: float
) -> tuple[Array, Array, Array]:
    shift, spread = np.zeros(len(centre)), changes.T @ changes
    for k in range(len(changes)):
        for i in range(len(shift)):
            shift[i] += weight * changes[k, i]
    for i in range(len(shift)):
        for j in range(len(shift)):
            spread[i, j] = weight * spread[i, j] + shift_weight * shift[i] * shift[j]
    return centre + shift, spread, weight * (errors.T @ changes)


@kernel
def _update(
    mean: Array, covariance: Array, total: Array, cross: Array, innovation: Array, rows: Array
) -> tuple[Array, Array, Array]:
    n, both = len(covariance), np.empty((len(rows), len(covariance) + 1))
    for i in range(len(rows)):
        for j in range(n):
            both[i, j] = cross[j, rows[i]]
        both[i, n] = innovation[rows[i]]
    both = whiten(factor(pick(total, rows))[0], both)
    products = both.T @ both  # K S K' and, in the last row, K e
    correction, updated = products[n, :n].copy(), covariance.copy()
    for i in range(n):
        for j in range(n):
            updated[i, j] -= products[i, j]
    return plus(mean, correction), updated, correction
