"""Small symmetric systems, for the kernels. They take singular matrices, and compile far sooner than `np.linalg`."""

import numpy as np

from relnav_geometry.kernels import kernel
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


@kernel
def factor(matrix: Array) -> tuple[Array, float]:
    """The same with the Cholesky factor L = U'."""
    root, deficit = upper_factor(matrix)
    for j in range(len(root)):
        for i in range(j + 1, len(root)):
            root[i, j], root[j, i] = root[j, i], 0.0
    return root, deficit


@kernel
def is_definite(matrix: Array) -> bool:
    root, definite = upper_factor(matrix)[0], True
    for i in range(len(root)):
        definite &= 0 < root[i, i] < np.inf
    return definite


@kernel
def whiten(root: Array, columns: Array) -> Array:
    """Solve root x = columns. Directions without variance give zero."""
    x, row = np.empty(columns.shape), np.empty(columns.shape[1])  # a row of its own lets the loops vectorise
    for i in range(len(root)):
        for j in range(len(row)):
            row[j] = columns[i, j]
        for k in range(i):
            share = root[i, k]
            for j in range(len(row)):
                row[j] -= share * x[k, j]
        pivot = root[i, i]
        for j in range(len(row)):
            x[i, j] = row[j] / pivot if pivot > 0 else 0.0
    return x


@kernel
def inverse_of(matrix: Array) -> Array:
    """Of a covariance or an information matrix, whatever the units of its terms, and even if it is singular."""
    half = whiten(factor(matrix)[0], np.eye(len(matrix)))
    return half.T @ half


@kernel
def solved(matrix: Array, vector: Array) -> Array:
    """Solve matrix x = vector. Directions without variance give zero."""
    root = factor(matrix)[0]
    x = whiten(root, vector.reshape(-1, 1)).ravel()
    for i in range(len(x) - 1, -1, -1):
        for k in range(i + 1, len(x)):
            x[i] -= root[k, i] * x[k]
        x[i] = x[i] / root[i, i] if root[i, i] > 0 else 0.0
    return x


@kernel
def pick(matrix: Array, rows: Array) -> Array:
    """Those rows and the same columns."""
    picked = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(len(rows)):
            picked[i, j] = matrix[rows[i], rows[j]]
    return picked
