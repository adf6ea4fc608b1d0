"""The gate on each corner, and what a whole measurement says against the filter."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.ukf import Innovation, precision_of, whitened
from relnav_filter.measurements.corners import CornerMeasurement, U, V
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import solved, with_common
from relnav_io.arrays import Array

PIXEL_GATE, DEPTH_GATE = float(chdtri(2, 1e-3)), float(chdtri(1, 1e-3))
SELF_CHECKING = 6
"""From this many corners on, a frame can find its own outliers without leaning on the prediction."""
_SLACK_RANGE_SHARE, _SLACK_RAD = 0.01, 0.032


def screen(
    innovation: Innovation, measurement: CornerMeasurement, jitter: Array, range_m: float, *, reject: bool
) -> tuple[Innovation, Array]:
    """Baarda's data snooping: test each corner, and each depth, against what all the other rows say it should be.

    The worst goes first, until all pass. The test is generous to what moves the whole frame, which is judged
    afterwards. Returns the rows that are kept, and every row's residual in its own sigmas.
    """
    covariance = with_common(innovation.covariance, measurement.jitter_jacobian, jitter)
    if np.count_nonzero(measurement.kind == U) >= SELF_CHECKING:
        slack = np.array([(_SLACK_RANGE_SHARE * range_m) ** 2] * 3 + [_SLACK_RAD**2] * 3)
        covariance = with_common(covariance, measurement.pose_jacobian, slack)
    kept, residuals = _snoop(
        precision_of(covariance), innovation.residual, measurement.kind, measurement.corner, reject
    )
    rows = kept.nonzero()[0]
    return innovation if len(rows) == len(kept) else innovation.take(rows), residuals


@kernel
def _snoop(precision: Array, residual: Array, kind: Array, corner: Array, reject: bool) -> tuple[Array, Array]:
    """With W = S^-1, a row's residual against all the others is (W e)_i / sqrt(W_ii). A corner's V is whitened against
    its U. To leave row i out is to take W_i W_i' / W_ii from W."""
    n = len(residual)
    kept, residuals, pull, column = np.ones(n, np.bool_), np.empty(n), np.empty(n), np.empty(n)
    while True:
        for i in range(n):
            pull[i] = 0.0
            for j in range(n):
                pull[i] += precision[i, j] * residual[j]
        worst, most = -1, 1.0
        for i in range(n):
            if kept[i] and kind[i] != V:
                residuals[i] = pull[i] / np.sqrt(precision[i, i])
                excess = residuals[i] ** 2 / DEPTH_GATE
                if kind[i] == U:
                    lean = precision[i, i + 1] / precision[i, i]
                    left = precision[i + 1, i + 1] - lean * precision[i, i + 1]
                    residuals[i + 1] = (pull[i + 1] - lean * pull[i]) / np.sqrt(left)
                    excess = (residuals[i] ** 2 + residuals[i + 1] ** 2) / PIXEL_GATE
                if not excess <= most:
                    worst, most = i, excess
        if worst < 0 or not reject:
            return kept, residuals
        for row in range(worst, n):  # a corner takes its depth with it
            if kept[row] and corner[row] == corner[worst]:
                kept[row] = False
                for i in range(n):
                    column[i] = precision[row, i] / np.sqrt(precision[row, row])
                for i in range(n):
                    for j in range(n):
                        precision[i, j] -= column[i] * column[j]


@dataclass(slots=True, eq=False)
class Evidence:
    """That the truth is off from the prediction along the columns of some Jacobian J."""

    score: Array
    """J' S^-1 e."""
    information: Array
    """J' S^-1 J."""
    variance: Array
    """Of the score, if the filter is right."""
    nis: float = 0.0
    """e' S^-1 e."""

    @classmethod
    def of(cls, residual: Array, factor: Array, jacobian: Array) -> "Evidence":
        """`factor` is the Cholesky factor of S."""
        both = whitened(factor, jacobian.T, residual)
        products = both.dot(both.T)
        information = products[:-1, :-1].copy()
        return cls(products[-1, :-1].copy(), information, information, float(products[-1, -1]))

    def after(self, earlier: "Evidence | None", memory: float) -> "Evidence":
        """Summed with earlier evidence that fades."""
        if earlier is None:
            return self
        return Evidence(
            self.score + memory * earlier.score,
            self.information + memory * earlier.information,
            self.variance + memory**2 * earlier.variance,
        )

    @property
    def chi_square(self) -> float:
        """Twice the log of the generalised likelihood ratio of some offset to none."""
        return float(self.score.dot(solved(self.variance, self.score)))

    def offset(self) -> tuple[Array, Array]:
        """The most likely offset, and its covariance."""
        inverse = np.linalg.pinv(self.information, 1e-9, hermitian=True)
        return inverse @ self.score, inverse @ self.variance @ inverse

    def log_odds(self, offset: Array) -> float:
        """The log of the likelihood ratio of that offset to none."""
        return float(offset @ self.score - offset @ self.information @ offset / 2)
