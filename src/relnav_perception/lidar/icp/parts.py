"""Parts that are displaced from the main body, as random effects of a range fit (generalised least squares).

A part's shift b moves its ranges by N b, where N is the Jacobian's three columns of shift. With a prior sigma of s,
M = N' W N + I / s^2 and B = N' W J, to marginalise b out is to weigh the returns by J - N M^-1 B in place of J.
"""

import numpy as np

from relnav_geometry.kernels import tight_loop
from relnav_geometry.mesh import MAIN_BODY
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.random_effects import renumbered, sums_by
from relnav_perception.lidar.icp.ranges import RangeFit
from relnav_perception.lidar.surface import Surface

_LEAST_FREEDOM = 2.0
"""A variance that is estimated from fewer degrees of freedom than this says nothing."""


class PartShifts:
    def __init__(self, surface: Surface, fit: RangeFit, sigma_m: float) -> None:
        """With no sigma, or no part in view, it changes nothing."""
        piece, terms = surface.piece[fit.faces], fit.jacobian.shape[1]
        self._rows = np.flatnonzero((piece != MAIN_BODY) & (sigma_m > 0))
        self._sigma_m = sigma_m
        self.jacobian = fit.jacobian
        """What weighs the returns."""
        self.scatter = np.zeros((terms, terms))
        """The shifts' share of the gradient's covariance, which every scan of this view has alike."""
        if not len(self._rows):
            return
        own = fit.jacobian.take(self._rows, axis=0)
        self._group = renumbered(piece[self._rows])
        self._by_shift, self._weights = own[:, :3].copy(), fit.weights[self._rows]
        cross = np.stack([sums_by(self._group, own, self._weights * own[:, k]) for k in range(3)], axis=1)
        self._covariances = np.linalg.inv(cross[:, :, :3] + np.eye(3) / sigma_m**2)
        absorbed = self._covariances @ cross
        self.jacobian = fit.jacobian.copy()
        _subtract_shifts(self.jacobian, self._rows, self._by_shift, absorbed, self._group)
        self.scatter = absorbed.reshape(-1, terms).T @ absorbed.reshape(-1, terms) / sigma_m**2

    def removed_from(self, residuals_m: Array) -> tuple[Array, float]:
        """The residuals less each part's likeliest shift; and the sigma that those shifts show, by MacKay's fixed
        point, or the given one if too little is in view."""
        if not len(self._rows):
            return residuals_m, self._sigma_m
        gradients = sums_by(self._group, self._by_shift, self._weights * residuals_m[self._rows])
        shifts_m = np.einsum("gij,gj->gi", self._covariances, gradients)
        left_m = residuals_m.copy()
        _subtract_shifts(left_m.reshape(-1, 1), self._rows, self._by_shift, shifts_m.reshape(-1, 3, 1), self._group)
        freedom = shifts_m.size - np.einsum("gii->", self._covariances) / self._sigma_m**2
        shown_m = float(np.sqrt(np.square(shifts_m).sum() / freedom)) if freedom > _LEAST_FREEDOM else self._sigma_m
        return left_m, shown_m


@tight_loop
def _subtract_shifts(table: Array, rows: Array, by_shift: Array, shifts: Array, group: Array) -> None:
    """Each of those rows loses N b, for its own N and its part's b."""
    for i in range(len(rows)):
        for k in range(3):
            for j in range(table.shape[1]):
                table[rows[i], j] -= by_shift[i, k] * shifts[group[i], k, j]
