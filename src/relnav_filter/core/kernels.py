"""The unscented transform's inner sums. The matrices are so small that NumPy would spend its time on the calls."""

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import solved, upper_factor
from relnav_io.arrays import Array


class NumericalError(ArithmeticError):
    """A step gave no valid covariance. The caller keeps its last good state."""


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
    errors = np.empty((2 * count + 1, size))
    for i in range(size):
        errors[0, i] = 0.0
    for k in range(count):
        for i in range(size):
            errors[1 + k, i] = reach * root[k, i]
        for i in range(size):
            errors[1 + count + k, i] = -reach * root[k, i]
    return root[:count], errors, reach, deficit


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
def predicted(
    covariance: Array,
    root: Array,
    changes: Array,
    reach: float,
    shift_weight: float,
    moved: Array,
    decay: Array,
    noise: Array,
) -> tuple[Array, Array, Array]:
    """Give the mean's shift as a row of errors; F P F' + Q; and the `moved` terms' covariance with the state before.

    `changes` are the sigma points after the step, as errors from the central one, and `root` is their L'. They give
    the `moved` terms, and all others only decay.
    """
    size, own = len(covariance), np.empty((len(changes), len(moved)))
    for n in range(len(changes)):
        for a, i in enumerate(moved):
            own[n, a] = changes[n, i]
    mean, spread, jacobian = moments(own, reach, shift_weight)
    cross = jacobian.T @ root
    shift, after = np.zeros((1, size)), np.empty((size, size))
    for i in range(size):
        for j in range(size):
            after[i, j] = covariance[i, j] * (decay[i] * decay[j]) + noise[i, j]
    for a, i in enumerate(moved):
        shift[0, i] = mean[a]
        for j in range(size):
            after[i, j] = after[j, i] = cross[a, j] * (decay[i] * decay[j]) + noise[i, j]
    for a, i in enumerate(moved):
        for b, j in enumerate(moved):
            after[i, j] = spread[a, b] * (decay[i] * decay[j]) + noise[i, j]
    return shift, after, cross


@kernel
def innovated(
    measured: Array, values: Array, reach: float, shift_weight: float, curvature: float
) -> tuple[Array, Array, Array, Array]:
    """From h at each sigma point, give the rows' numbers, z less the mean of h, the covariance of h, and (H L)'.

    Each variance gains the share `curvature`.
    """
    mean, spread, jacobian = moments(values, reach, shift_weight)
    rows, residual = np.empty(len(mean), np.int64), np.empty(len(mean))
    for i in range(len(mean)):
        rows[i] = i
        residual[i] = measured[i] - mean[i]
        spread[i, i] *= 1 + curvature
    return rows, residual, spread, jacobian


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
    errors = np.empty((len(rows), size))
    for n in range(len(rows)):
        for i in range(count):
            errors[n, i] = rows[n, i] - values[i]
        for i in range(count, size):
            errors[n, i] = 0.0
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
def faded_terms(
    value: Array, information: Array, variance: Array, earlier: tuple[Array, Array, Array], memory: float
) -> tuple[Array, Array, Array]:
    """Give u + m u0, F + m F0 and V + m^2 V0, for a score, its information and its variance."""
    values, informations, variances = value.copy(), information.copy(), variance.copy()
    for i in range(len(value)):
        values[i] += memory * earlier[0][i]
        for j in range(len(value)):
            informations[i, j] += memory * earlier[1][i, j]
            variances[i, j] += memory**2 * earlier[2][i, j]
    return values, informations, variances


@kernel
def chi_square(value: Array, covariance: Array) -> float:
    """Give x' C^-1 x. Directions without variance count for nothing."""
    solution, total = solved(covariance, value), 0.0
    for i in range(len(value)):
        total += value[i] * solution[i]
    return total


@kernel
def largest_ratio(spread: Array, noise: Array) -> float:
    """Of a variance of the first to the same one of the second."""
    largest = 0.0
    for i in range(len(spread)):
        largest = max(largest, spread[i, i] / noise[i, i])
    return largest


@kernel
def summed(first: Array, second: Array) -> Array:
    total = np.empty(first.shape)
    for i in range(len(first)):
        for j in range(len(first)):
            total[i, j] = first[i, j] + second[i, j]
    return total


@kernel
def cholesky(covariance: Array) -> Array:
    """Give the upper factor U, with U'U the covariance, which must be positive definite."""
    upper = upper_factor(covariance)[0]
    for i in range(len(upper)):
        if not 0 < upper[i, i] < np.inf:
            raise NumericalError
    return upper


@kernel
def factor_of_sum(spread: Array, noise: Array) -> Array:
    return cholesky(summed(spread, noise))


@kernel
def precision_of(covariance: Array) -> Array:
    """Give the inverse, as X'X with X = U'^-1."""
    upper, size = cholesky(covariance), len(covariance)
    half, row = np.empty((size, size)), np.empty(size)
    for n in range(size):
        for i in range(size):
            row[i] = 1.0 if i == n else 0.0
        for k in range(n):
            share = upper[k, n]
            for i in range(k + 1):
                row[i] -= share * half[k, i]
        scale = 1 / upper[n, n]
        for i in range(size):
            half[n, i] = scale * row[i]
    return half.T @ half
