"""The gate on each corner, and what a whole measurement says against the filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.ukf import Innovation, whitened
from relnav_filter.measurements.corners import DEPTH, CornerMeasurement, U
from relnav_geometry.linear import solved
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
    covariance = innovation.covariance + (measurement.jitter_jacobian * jitter) @ measurement.jitter_jacobian.T
    us, depths = (measurement.kind == U).nonzero()[0], (measurement.kind == DEPTH).nonzero()[0]
    if len(us) >= SELF_CHECKING:
        slack = measurement.pose_jacobian * ((_SLACK_RANGE_SHARE * range_m,) * 3 + (_SLACK_RAD,) * 3)
        covariance += slack @ slack.T
    half = whitened(covariance, np.eye(len(covariance)))
    precision = half @ half.T
    residuals, kept = np.empty(len(precision)), np.ones(len(precision), bool)
    while len(us):
        pull, diagonal, vs = precision @ innovation.residual, precision.diagonal(), us + 1
        lean = precision[us, vs] / diagonal[us]
        residuals[us] = pull[us] / np.sqrt(diagonal[us])
        residuals[vs] = (pull[vs] - lean * pull[us]) / np.sqrt(diagonal[vs] - lean**2 * diagonal[us])
        residuals[depths] = pull[depths] / np.sqrt(diagonal[depths])
        squares = residuals**2
        excess = np.concatenate([(squares[us] + squares[vs]) / PIXEL_GATE, squares[depths] / DEPTH_GATE])
        if not reject or excess.max() <= 1:
            break
        worst = np.concatenate([us, depths])[excess.argmax()]
        for row in range(worst, len(kept)):  # a corner takes its depth with it
            if kept[row] and measurement.corner[row] == measurement.corner[worst]:
                kept[row] = False
                precision = precision - precision[row, :, None] * (precision[row] / precision[row, row])
        us, depths = us[kept[us]], depths[kept[depths]]
    return innovation if kept.all() else innovation.take(kept.nonzero()[0]), residuals


@dataclass(frozen=True, eq=False)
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
    def of(cls, residual: Array, covariance: Array, jacobian: Array) -> "Evidence":
        both = whitened(covariance, np.concatenate([jacobian.T, residual[None]]))
        products = both @ both.T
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

    @cached_property
    def chi_square(self) -> float:
        """Twice the log of the generalised likelihood ratio of some offset to none."""
        return float(self.score @ solved(self.variance, self.score))

    def offset(self) -> tuple[Array, Array]:
        """The most likely offset, and its covariance."""
        inverse = np.linalg.pinv(self.information, 1e-9, hermitian=True)
        return inverse @ self.score, inverse @ self.variance @ inverse

    def log_odds(self, offset: Array) -> float:
        """The log of the likelihood ratio of that offset to none."""
        return float(offset @ self.score - offset @ self.information @ offset / 2)
