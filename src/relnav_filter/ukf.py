"""The unscented transform and the Kalman update.

Sums are taken about the central sigma point. That equals the textbook's weighted sums, but every term is positive
semi-definite even when the central weight is negative.
"""

from dataclasses import dataclass

import numpy as np

from relnav_filter.state import Belief, add_into, minus, plus
from relnav_geometry.arrays import Array, kernel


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
        mean, covariance, cross = _combine(errors, moved, noise, *self._weights)
        return _checked(mean, covariance), cross

    def forecast(self, errors: Array, measured: Array) -> Forecast:
        return Forecast(*_moments(errors, measured[1:] - measured[0], measured[0], *self._weights))


def update(belief: Belief, forecast: Forecast, innovation: Array, noise: Array, rows: Array) -> tuple[Belief, Array]:
    """Fuse those rows of a measurement. Also gives the correction."""
    mean, covariance, correction = _update(
        belief.mean, belief.covariance, forecast.spread, forecast.cross, innovation, noise, rows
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
def factor(matrix: Array) -> tuple[Array, float]:
    """The Cholesky factor, with a zero column for each direction that has no variance left.

    The second result is the most by which a pivot fell below zero, as a share of its variance.
    """
    n, deficit = len(matrix), 0.0
    root = np.zeros((n, n))
    for j in range(n):
        for i in range(j, n):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i > j:
                root[i, j] = rest / root[j, j]
            elif rest > 1e-14 * matrix[j, j]:
                root[j, j] = np.sqrt(rest)
            else:
                deficit = max(deficit, -rest / (abs(matrix[j, j]) + 1e-300))
                break
    return root, deficit


@kernel
def whiten(root: Array, columns: Array) -> Array:
    """Solve root x = columns. Directions without variance give zero."""
    solved = columns.copy()
    for i in range(len(root)):
        for k in range(i):
            for j in range(solved.shape[1]):
                solved[i, j] -= root[i, k] * solved[k, j]
        for j in range(solved.shape[1]):
            solved[i, j] = solved[i, j] / root[i, i] if root[i, i] > 0 else 0.0
    return solved


@kernel
def inverse_of(matrix: Array) -> Array:
    """Of a covariance or an information matrix, whatever the units of its terms, and even if it is singular."""
    half = whiten(factor(matrix)[0], np.eye(len(matrix)))
    return half.T @ half


@kernel
def pick(matrix: Array, rows: Array) -> Array:
    """Those rows and the same columns."""
    picked = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(len(rows)):
            picked[i, j] = matrix[rows[i], rows[j]]
    return picked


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
def _combine(
    errors: Array, moved: Array, noise: Array, weight: float, shift_weight: float
) -> tuple[Array, Array, Array]:
    size = errors.shape[1]
    shift, spread, cross = _moments(errors, minus(moved[1:], moved[0], size), np.zeros(size), weight, shift_weight)
    return plus(moved[0], shift), spread + noise, cross


@kernel
def _update(
    mean: Array, covariance: Array, spread: Array, cross: Array, innovation: Array, noise: Array, rows: Array
) -> tuple[Array, Array, Array]:
    n, both = len(covariance), np.empty((len(rows), len(covariance) + 1))
    for i in range(len(rows)):
        for j in range(n):
            both[i, j] = cross[j, rows[i]]
        both[i, n] = innovation[rows[i]]
    both = whiten(factor(pick(spread + noise, rows))[0], both)
    products = both.T @ both  # K S K' and, in the last row, K e
    correction = products[n, :n].copy()
    return plus(mean, correction), covariance - products[:n, :n], correction
