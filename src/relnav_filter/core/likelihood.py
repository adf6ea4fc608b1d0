"""The generalised likelihood-ratio test for an offset between the prediction and the truth (Willsky and Jones)."""

from dataclasses import dataclass

import numpy as np

from relnav_filter.core.kernels import chi_square, faded_terms, score_terms
from relnav_io.arrays import Array


@dataclass(slots=True, eq=False)
class Score:
    """What innovations e, of covariance S, say about an offset along the columns of a Jacobian J."""

    value: Array
    """J' S^-1 e."""
    information: Array
    """J' S^-1 J."""
    variance: Array
    """The covariance of `value` if there is no offset."""
    nis: float = 0.0
    """The normalised innovation squared, e' S^-1 e."""

    @classmethod
    def of(cls, residual: Array, factor: Array, jacobian: Array) -> "Score":
        """`factor` is the upper Cholesky factor of S."""
        value, information, nis = score_terms(factor, jacobian, residual)
        return cls(value, information, information, nis)

    def after(self, earlier: "Score | None", memory: float) -> "Score":
        """Give the sum of this score and an earlier one that fades by that factor."""
        if earlier is None:
            return self
        terms = earlier.value, earlier.information, earlier.variance
        return Score(*faded_terms(self.value, self.information, self.variance, terms, memory))

    @property
    def chi_square(self) -> float:
        """Twice the log of the likelihood ratio of the best offset to none."""
        return chi_square(self.value, self.variance)

    def offset(self) -> Array:
        """Give the likeliest offset. It is zero along any direction that the innovations do not show."""
        values, axes = np.linalg.eigh(self.information)
        is_shown = values > 1e-9 * values[-1]
        return np.asarray(axes[:, is_shown] @ (self.value @ axes[:, is_shown] / values[is_shown]))
