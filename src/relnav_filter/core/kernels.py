"""The unscented transform's inner sums. The matrices are so small that NumPy would spend its time on the calls."""

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import upper_factor
from relnav_io.arrays import Array


@kernel
def sigma_errors(covariance: Array, places: Array, alpha: float, kappa: float) -> tuple[Array, Array, float, float]:
    """Give the sigma points of the terms at those places, by a partial Cholesky factorisation.

    With P = L L' and those terms first, only the first k columns of L move them. The results are those columns as
    rows; the errors 0, +g L' and -g L', a row each; g = alpha sqrt(k + kappa); and by how much P fell short of being
    positive semi-definite. A term with no variance left gets no column.
    """
    size = len(covariance)
    root = np.empty((len(places), size))
    row = np.empty(size)  # a row of its own lets the loops vectorise
    count = 0
    deficit = 0.0
    for j in places:
        for i in range(size):
            row[i] = covariance[j, i]
        for k in range(count):
            share = root[k, j]
            if share != 0:
                for i in range(size):
                    row[i] -= share * root[k, i]
        if row[j] > 1e-14 * covariance[j, j]:
            scale = 1 / np.sqrt(row[j])
            for i in range(size):
                root[count, i] = scale * row[i]
            count += 1
        else:
            deficit = max(deficit, -row[j] / (abs(covariance[j, j]) + 1e-300))
    reach = alpha * np.sqrt(count + kappa)
    errors = np.zeros((2 * count + 1, size))
    for k in range(count):
        for i in range(size):
            errors[1 + k, i] = reach * root[k, i]
        for i in range(size):
            errors[1 + count + k, i] = -reach * root[k, i]
    return root[:count], errors, reach, deficit


@kernel
def predicted_covariance(
    covariance: Array, moved: Array, spread: Array, cross: Array, decay: Array, noise: Array
) -> Array:
    """Give F P F' + Q, where the sigma points gave the `moved` terms and all others only decay.

    `spread` is the new covariance of the moved terms, and `cross` their covariance with the whole state before.
    """
    predicted = covariance.copy()
    for a, i in enumerate(moved):
        for j in range(len(predicted)):
            predicted[i, j] = predicted[j, i] = cross[a, j]
    for a, i in enumerate(moved):
        for b, j in enumerate(moved):
            predicted[i, j] = spread[a, b]
    for i in range(len(predicted)):
        for j in range(len(predicted)):
            predicted[i, j] = predicted[i, j] * (decay[i] * decay[j]) + noise[i, j]
    return predicted


@kernel
def moments(values: Array, reach: float, shift_weight: float) -> tuple[Array, Array, Array]:
    """With d the outer rows less the central one, and w = 1 / (2 g^2): the mean, which is that row plus m = w sum d;
    the covariance w sum d d' + (beta - alpha^2) m m'; and (H L)' = (d+ - d-) / (2 g)."""
    count, size, weight = len(values) // 2, values.shape[1], 0.5 / reach**2
    changes, mean, jacobian = np.empty((2 * count, size)), np.zeros(size), np.empty((count, size))
    for k in range(count):
        for i in range(size):
            changes[k, i] = values[1 + k, i] - values[0, i]
            changes[count + k, i] = values[1 + count + k, i] - values[0, i]
            mean[i] += weight * (changes[k, i] + changes[count + k, i])
            jacobian[k, i] = (changes[k, i] - changes[count + k, i]) / (2 * reach)
    spread = changes.T @ changes
    for i in range(size):
        for j in range(size):
            spread[i, j] = weight * spread[i, j] + shift_weight * mean[i] * mean[j]
    for i in range(size):
        mean[i] += values[0, i]
    return mean, spread, jacobian


@kernel
def offset_rows(values: Array, errors: Array, count: int) -> Array:
    """`values` plus the first `count` terms of each row of `errors`."""
    rows = np.empty((len(errors), len(values)))
    for n in range(len(errors)):
        for i in range(count):
            rows[n, i] = values[i] + errors[n, i]
        for i in range(count, len(values)):
            rows[n, i] = values[i]
    return rows


@kernel
def row_offsets(rows: Array, values: Array, count: int, size: int) -> Array:
    """The inverse: the first `count` terms of each row less those of `values`, in rows of that size."""
    errors = np.zeros((len(rows), size))
    for n in range(len(rows)):
        for i in range(count):
            errors[n, i] = rows[n, i] - values[i]
    return errors


@kernel
def is_sound(mean: Array, covariance: Array) -> bool:
    """Every number is finite, and no variance is negative."""
    sound = True
    for i in range(len(mean)):
        sound &= abs(mean[i]) < np.inf
    for i in range(len(covariance)):
        sound &= covariance[i, i] >= 0
        for j in range(len(covariance)):
            sound &= abs(covariance[i, j]) < np.inf
    return sound


@kernel
def whitened(upper: Array, columns: Array, last: Array) -> Array:
    """Give U'^-1 [columns, last] by forward substitution, where U'U is the covariance of their rows."""
    rows, width = len(last), columns.shape[1] + 1
    solution, row = np.empty((rows, width)), np.empty(width)
    for n in range(rows):
        for i in range(width - 1):
            row[i] = columns[n, i]
        row[width - 1] = last[n]
        for k in range(n):
            share = upper[k, n]
            for i in range(width):
                row[i] -= share * solution[k, i]
        scale = 1 / upper[n, n]
        for i in range(width):
            solution[n, i] = scale * row[i]
    return solution


@kernel
def whitened_gain(jacobian: Array, upper: Array, residual: Array) -> tuple[Array, Array]:
    """From (H L)', give W' = U'^-1 H L, so that P falls by L W W' L'; and the correction in the coordinates of L."""
    both, size = whitened(upper, jacobian.T.copy(), residual), len(jacobian)
    gain, step = np.empty((len(both), size)), np.zeros(size)
    for n in range(len(both)):
        for k in range(size):
            gain[n, k] = both[n, k]
            step[k] += both[n, k] * both[n, size]
    return gain, step


@kernel
def corrected(covariance: Array, root: Array, gain: Array, step: Array, considered: Array) -> tuple[Array, Array]:
    """Give the correction L step, as a row, and P - L W W' L'. `root` is L'. The considered terms keep their own."""
    size = len(covariance)
    error, half = np.zeros((1, size)), gain @ root
    for k in range(len(step)):
        for i in range(size):
            error[0, i] += step[k] * root[k, i]
    after = half.T @ half
    for i in considered:
        error[0, i] = 0.0
        for j in considered:
            after[i, j] = 0.0
    for i in range(size):
        for j in range(size):
            after[i, j] = covariance[i, j] - after[i, j]
    return error, after


@kernel
def score_terms(upper: Array, jacobian: Array, residual: Array) -> tuple[Array, Array, float]:
    """Give J' S^-1 e, J' S^-1 J and e' S^-1 e, where S = U'U."""
    both, size = whitened(upper, jacobian, residual), jacobian.shape[1]
    value, information, nis = np.zeros(size), np.zeros((size, size)), 0.0
    for n in range(len(both)):
        nis += both[n, size] ** 2
        for i in range(size):
            value[i] += both[n, i] * both[n, size]
            for j in range(size):
                information[i, j] += both[n, i] * both[n, j]
    return value, information, nis


@kernel
def definite_factor(covariance: Array) -> tuple[Array, bool]:
    """Give U, with U'U the covariance, and whether that is positive definite."""
    upper, is_definite = upper_factor(covariance)[0], True
    for i in range(len(upper)):
        is_definite &= 0 < upper[i, i] < np.inf
    return upper, is_definite
