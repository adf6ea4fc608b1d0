"""Parts that are displaced from the main body, as random effects of a range fit (generalised least squares).

A part's shift b moves its ranges by N b, where N is the Jacobian's three columns of shift. With a prior sigma of s,
M = N' W N + I / s^2 and B = N' W J, to marginalise b out is to weigh the returns by J - N M^-1 B in place of J.
"""

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import inverse_of
from relnav_geometry.mesh import MAIN_BODY
from relnav_geometry.rotations import put, triple
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.random_effects import renumbered
from relnav_perception.lidar.icp.ranges import RangeFit
from relnav_perception.lidar.surface import Surface

_LEAST_FREEDOM = 2.0
"""A variance that is estimated from fewer degrees of freedom than this says nothing."""


class PartShifts:
    def __init__(self, surface: Surface, fit: RangeFit, sigma_m: float) -> None:
        """With no sigma, or no part in view, it changes nothing."""
        self._sigma_m = sigma_m
        self._rows = (surface.piece.take(fit.faces) != MAIN_BODY).nonzero()[0] if sigma_m > 0 else np.zeros(0, int)
        self.jacobian = fit.jacobian
        """What weighs the returns."""
        self.scatter = np.zeros((len(fit.jacobian), len(fit.jacobian)))
        """The shifts' share of the gradient's covariance, which every scan of this view has alike."""
        if not len(self._rows):
            return
        self._group, self._count = renumbered(surface.piece.take(fit.faces.take(self._rows)))
        self._by_shift, self._weights = fit.jacobian[:3], fit.weights
        cross = self._crossed(fit.jacobian)
        self._covariances = _posteriors(cross, float(sigma_m))
        absorbed = self._covariances @ cross
        self.jacobian = _less_shifts(fit.jacobian, self._by_shift, self._rows, self._group, absorbed)
        stacked = absorbed.reshape(-1, len(fit.jacobian))
        self.scatter = stacked.T @ stacked / sigma_m**2

    def removed_from(self, residuals_m: Array) -> tuple[Array, float]:
        """The residuals less each part's likeliest shift; and the sigma that those shifts show, by MacKay's fixed
        point, or the given one if too little is in view."""
        if not len(self._rows):
            return residuals_m, self._sigma_m
        shifts_m = self._covariances @ self._crossed(residuals_m[None])
        (left_m,) = _less_shifts(residuals_m[None], self._by_shift, self._rows, self._group, shifts_m)
        freedom = shifts_m.size - np.einsum("gii->", self._covariances) / self._sigma_m**2
        shown_m = float(np.sqrt(np.square(shifts_m).sum() / freedom)) if freedom > _LEAST_FREEDOM else self._sigma_m
        return left_m, shown_m

    def _crossed(self, table: Array) -> Array:
        return _cross_sums(table, self._by_shift, self._rows, self._group, self._count, self._weights)


@kernel
def _cross_sums(table: Array, by_shift: Array, rows: Array, group: Array, count: int, weights: Array) -> Array:
    """N' W X for each part, where `table` is X' and `by_shift` is N'."""
    sums = np.zeros((count, 3, len(table)))
    for n in range(len(rows)):
        i, part = np.uint64(rows[n]), np.uint64(group[n])
        x, y, z = weights[i] * by_shift[0, i], weights[i] * by_shift[1, i], weights[i] * by_shift[2, i]
        for j in range(len(table)):
            sums[part, 0, j] += x * table[j, i]
            sums[part, 1, j] += y * table[j, i]
            sums[part, 2, j] += z * table[j, i]
    return sums


@kernel
def _posteriors(cross: Array, sigma_m: float) -> Array:
    """M^-1 for each part."""
    covariances, information = np.empty((len(cross), 3, 3)), np.empty((3, 3))
    for part in range(len(cross)):
        for i in range(3):
            put(information[i], 0, triple(cross[part, i], 0))
            information[i, i] += 1 / sigma_m**2
        covariance = inverse_of(information)
        for i in range(3):
            put(covariances[part, i], 0, triple(covariance[i], 0))
    return covariances


@kernel
def _less_shifts(table: Array, by_shift: Array, rows: Array, group: Array, shifts: Array) -> Array:
    """(X - N b)', with each part's own b."""
    left = table.copy()
    for n in range(len(rows)):
        i, part = np.uint64(rows[n]), np.uint64(group[n])
        x, y, z = by_shift[0, i], by_shift[1, i], by_shift[2, i]
        for j in range(len(table)):
            left[j, i] -= x * shifts[part, 0, j] + y * shifts[part, 1, j] + z * shifts[part, 2, j]
    return left
