"""The gate on each corner, and the test of a whole frame against the filter."""

from dataclasses import dataclass

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import factor, inverse_of, pick, solved, whiten
from relnav_io.arrays import Array

PIXEL_GATE, DEPTH_GATE = 13.8, 10.8
"""Chi-square at 99.9 %, for two degrees of freedom and for one."""


@kernel
def screen(innovation: Array, covariance: Array, rows: Array, reject: bool) -> tuple[Array, Array]:
    """Test each corner, and each depth, against what all the other rows say that it should be.

    So neither a wide prior nor a shake of the whole frame hides an outlier. The worst goes first, until all pass.
    Returns the rows kept, and every tested row's miss in its own sigmas (NaN for the rest).
    """
    precision, kept = inverse_of(pick(covariance, rows)), np.ones(len(rows), np.bool_)
    misses, errors = np.full(len(innovation), np.nan), innovation[rows]
    while True:
        pull, worst, worst_excess = precision @ errors, -1, 1.0
        for i in range(len(rows)):
            if not kept[i] or rows[i] % 3 == 1:
                continue
            misses[rows[i]] = pull[i] / np.sqrt(precision[i, i])
            excess = misses[rows[i]] ** 2 / DEPTH_GATE
            if rows[i] % 3 == 0:
                lean = precision[i, i + 1] / precision[i, i]
                left = precision[i + 1, i + 1] - lean * precision[i, i + 1]
                misses[rows[i] + 1] = (pull[i + 1] - lean * pull[i]) / np.sqrt(left)
                excess = (misses[rows[i]] ** 2 + misses[rows[i] + 1] ** 2) / PIXEL_GATE
            if reject and not excess <= worst_excess:
                worst, worst_excess = i, excess
        if worst < 0:
            return rows[kept], misses
        for i in range(worst, len(rows)):  # a corner takes its depth with it
            if rows[i] // 3 == rows[worst] // 3 and kept[i]:
                kept[i] = False
                precision = with_common(precision, precision[i].reshape(-1, 1), np.full(1, -1 / precision[i, i]))


@kernel
def weigh(innovation: Array, covariance: Array, slope: Array, rows: Array) -> tuple[Array, Array, float]:
    """The score H' S^-1 e of a change along `slope`, its covariance H' S^-1 H, and e' S^-1 e."""
    n, both = slope.shape[1], np.empty((len(rows), slope.shape[1] + 1))
    for i in range(len(rows)):
        for j in range(n + 1):
            both[i, j] = slope[rows[i], j] if j < n else innovation[rows[i]]
    both = whiten(factor(pick(covariance, rows))[0], both)
    products = both.T @ both
    return products[n, :n].copy(), products[:n, :n].copy(), float(products[n, n])


@kernel
def with_common(covariance: Array, slope: Array, variances: Array) -> Array:
    """The covariance plus that of independent errors which move all the rows together, along `slope`."""
    total = covariance.copy()
    for i in range(len(total)):
        for k in range(len(variances)):
            scaled = slope[i, k] * variances[k]
            for j in range(len(total)):
                total[i, j] += scaled * slope[j, k]
    return total


@kernel
def corner_rows(innovation: Array, rows: Array) -> tuple[Array, float]:
    """Which corners those rows belong to, and their RMS innovation across the image."""
    used, squares, count = np.zeros(len(innovation) // 3, np.bool_), 0.0, 0
    for i in rows:
        if i % 3 == 0:
            used[i // 3] = True
            squares += innovation[i] ** 2 + innovation[i + 1] ** 2
            count += 1
    return used, np.sqrt(squares / count)


@dataclass(frozen=True, eq=False)
class Disagreement:
    """Evidence that the filter's pose is off by more than it admits."""

    score: Array
    information: Array
    variance: Array
    """Of the score, if the filter is right."""

    @classmethod
    def none(cls) -> "Disagreement":
        return cls(np.zeros(6), np.zeros((6, 6)), np.zeros((6, 6)))

    def after(self, earlier: "Disagreement", memory: float) -> "Disagreement":
        return Disagreement(
            self.score + memory * earlier.score,
            self.information + memory * earlier.information,
            self.variance + memory**2 * earlier.variance,
        )

    @property
    def chi_square(self) -> float:
        return float(self.score @ solved(self.variance, self.score))

    def offset(self) -> tuple[Array, Array]:
        """The shift and turn that would explain it, and their covariance."""
        spread = np.linalg.pinv(self.information, 1e-9, hermitian=True)
        return spread @ self.score, spread @ self.variance @ spread
