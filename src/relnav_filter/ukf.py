"""The unscented transform and the Kalman update.

Sums are taken about the central sigma point. That equals the textbook's weighted sums, but every term is positive
semi-definite even when the central weight is negative.
"""

from dataclasses import dataclass

import numpy as np

from relnav_filter.state import Belief, add_into, minus, plus
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import factor, pick, whiten
from relnav_io.arrays import Array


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
        points, errors, deficit = _points(belief.mean, belief.covariance, self._reach)
        self.repairs += deficit > 1e-9
        return points, errors

    def combine(self, errors: Array, moved: Array, noise: Array) -> tuple[Belief, Array]:
        """The belief that propagated points describe, and its cross-covariance D with the belief they came from."""
        mean, covariance, cross = _combine(errors, moved, noise, *self._weights)
        return _checked(mean, covariance), cross

    def forecast(self, errors: Array, measured: Array) -> Forecast:
        return Forecast(*_forecast(errors, measured, *self._weights))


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
def _points(mean: Array, covariance: Array, reach: float) -> tuple[Array, Array, float]:
    (root, deficit), n = factor(covariance), len(covariance)
    points, errors = np.empty((2 * n + 1, len(mean))), np.empty((2 * n, n))
    for k in range(2 * n):
        for i in range(n):
            errors[k, i] = root[i, k % n] * (reach if k < n else -reach)
        add_into(points[k + 1], mean, errors[k], 1.0)
    add_into(points[0], mean, errors[0], 0.0)
    return points, errors, deficit


@kernel
def _moments(errors: Array, changes: Array, weight: float, shift_weight: float) -> tuple[Array, Array, Array]:
    """The mean, covariance and cross-covariance of the other points' changes from the central one."""
    shift, spread, cross = np.zeros(changes.shape[1]), changes.T @ changes, errors.T @ changes
    for k in range(len(changes)):
        for i in range(len(shift)):
            shift[i] += weight * changes[k, i]
    for i in range(len(shift)):
        for j in range(len(shift)):
            spread[i, j] = weight * spread[i, j] + shift_weight * shift[i] * shift[j]
    cross *= weight
    return shift, spread, cross


@kernel
def _combine(
    errors: Array, moved: Array, noise: Array, weight: float, shift_weight: float
) -> tuple[Array, Array, Array]:
    shift, spread, cross = _moments(errors, minus(moved[1:], moved[0], len(noise)), weight, shift_weight)
    spread += noise
    return plus(moved[0], shift), spread, cross


@kernel
def _forecast(errors: Array, measured: Array, weight: float, shift_weight: float) -> tuple[Array, Array, Array]:
    changes = np.empty((len(errors), measured.shape[1]))
    for k in range(len(changes)):
        for i in range(changes.shape[1]):
            changes[k, i] = measured[k + 1, i] - measured[0, i]
    mean, spread, cross = _moments(errors, changes, weight, shift_weight)
    mean += measured[0]
    return mean, spread, cross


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
