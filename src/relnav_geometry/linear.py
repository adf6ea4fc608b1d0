"""Small symmetric systems, for the kernels. They take singular matrices, and compile far sooner than `np.linalg`."""

import numpy as np

from relnav_geometry.kernels import inner, kernel
from relnav_io.arrays import Array


@kernel
def upper_factor(matrix: Array) -> tuple[Array, float]:
    """U, with U'U the matrix, and a zero row for each direction that has no variance left.

    The second result is the most by which a pivot fell below zero, as a share of its variance.
    """
    n, deficit = len(matrix), 0.0
    upper, row = np.zeros((n, n)), np.empty(n)  # a row of its own and unsigned indices let the loops vectorise
    for j in range(n):
        for i in range(j, n):
            row[i] = matrix[i, j]
        for k in range(j):
            share = upper[k, j]
            if share != 0:
                for i in range(j, n):
                    row[np.uint64(i)] -= share * upper[k, np.uint64(i)]
        if row[j] > 1e-14 * matrix[j, j]:
            upper[j, j] = pivot = np.sqrt(row[j])
            for i in range(j + 1, n):
                upper[j, np.uint64(i)] = row[np.uint64(i)] / pivot
        else:
            deficit = max(deficit, -row[j] / (abs(matrix[j, j]) + 1e-300))
    return upper, deficit


def factor(matrix: Array) -> tuple[Array, float]:
    """The same with the Cholesky factor L = U'."""
    upper, deficit = upper_factor(matrix)
    return upper.T, deficit


@kernel
def is_definite(matrix: Array) -> bool:
    root, definite = upper_factor(matrix)[0], True
    for i in range(len(root)):
        definite &= 0 < root[i, i] < np.inf
    return definite


@inner
def _substitute(upper: Array, x: Array) -> None:
    """x becomes (U'U)^-1 x, forward and then back. Directions without variance give zero."""
    n = len(x)
    for i in range(n):
        for k in range(i):
            x[i] -= upper[k, i] * x[k]
        x[i] = x[i] / upper[i, i] if upper[i, i] > 0 else 0.0
    for back in range(n):
        i = n - 1 - back
        for k in range(i + 1, n):
            x[i] -= upper[i, k] * x[k]
        x[i] = x[i] / upper[i, i] if upper[i, i] > 0 else 0.0


@kernel
def inverse_of(matrix: Array) -> Array:
    """Of a covariance or an information matrix, whatever the units of its terms, and even if it is singular."""
    upper, inverse = upper_factor(matrix)[0], np.zeros((len(matrix), len(matrix)))
    for j in range(len(inverse)):
        inverse[j, j] = 1.0
        _substitute(upper, inverse[j])
        for i in range(j):
            inverse[j, i] = inverse[i, j]
    return inverse


@kernel
def solved(matrix: Array, vector: Array) -> Array:
    """Solve matrix x = vector."""
    x = np.empty(len(vector))
    for i in range(len(x)):
        x[i] = vector[i]
    _substitute(upper_factor(matrix)[0], x)
    return x


@kernel
def pick(matrix: Array, rows: Array) -> Array:
    """Those rows and the same columns."""
    picked = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(len(rows)):
            picked[i, j] = matrix[rows[i], rows[j]]
    return picked


@kernel
def with_common(matrix: Array, columns: Array, variances: Array) -> Array:
    """M + G diag(variances) G': a covariance, with errors that its rows have in common."""
    total = matrix.copy()
    for k in range(len(variances)):
        column = columns[:, k].copy()
        for i in range(len(total)):
            scaled = variances[k] * column[i]
            for j in range(len(total)):
                total[i, j] += scaled * column[j]
    return total
