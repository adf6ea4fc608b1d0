"""The gate on each corner: Baarda's data snooping."""

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.kernels import precision_of, summed
from relnav_filter.core.ukf import Innovation
from relnav_filter.sensors.camera.corners import CornerObservation, U, V
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import with_common
from relnav_io.arrays import Array

PIXEL_GATE, DEPTH_GATE = float(chdtri(2, 1e-3)), float(chdtri(1, 1e-3))
"""Baarda's own level: one good corner in a thousand is left out."""
SELF_CHECKING = 6
"""From this many corners on, a frame can find its own outliers without leaning on the prediction."""
_SLACK = (0.01, 0.032)
"""Such a frame's pose may be this far from the prediction, as a share of the range and in radians, with no corner
failing for it. That is more than a burn moves it before its alarm."""


def screen(
    innovation: Innovation, observation: CornerObservation, jitter: Array, range_m: float, *, reject: bool
) -> tuple[Innovation, Array]:
    """Test each corner, and each depth, against what all the other rows say it should be.

    The worst goes first, until all pass. The test is generous to what moves the whole frame, which is judged
    afterwards. It gives the rows that are kept, and every row's residual in its own sigmas.
    """
    slack = _SLACK if observation.count >= SELF_CHECKING else (0.0, 0.0)
    common = observation.jitter_jacobian, jitter, observation.pose_jacobian, slack[0] * range_m, slack[1]
    precision = _generous_precision(innovation.spread, innovation.noise, *common)
    rows, residuals = _snoop(precision, innovation.residual, observation.kind, observation.corner, reject)
    return innovation if len(rows) == len(residuals) else innovation.take(rows), residuals


@kernel
def _generous_precision(
    spread: Array, noise: Array, by_jitter: Array, jitter: Array, by_pose: Array, shift_m: float, turn_rad: float
) -> Array:
    """Give S^-1, with the variances of that jitter and those sigmas of the pose in S."""
    slack = np.empty(6)
    for i in range(3):
        slack[i], slack[3 + i] = shift_m**2, turn_rad**2
    return precision_of(with_common(with_common(summed(spread, noise), by_jitter, jitter), by_pose, slack))


@kernel
def _snoop(precision: Array, residual: Array, kind: Array, corner: Array, reject: bool) -> tuple[Array, Array]:
    """Give the rows that are kept, and every row's residual.

    With W = S^-1, a row's residual against all the others is (W e)_i / sqrt(W_ii). A corner's V is whitened against
    its U. To leave row i out is to take W_i W_i' / W_ii from W.
    """
    n = len(residual)
    kept, residuals, score, column = np.ones(n, np.bool_), np.empty(n), np.empty(n), np.empty(n)
    while True:
        for i in range(n):
            score[i] = 0.0
            for j in range(n):
                score[i] += precision[i, j] * residual[j]
        worst, most = -1, 1.0
        for i in range(n):
            if kept[i] and kind[i] != V:
                residuals[i] = score[i] / np.sqrt(precision[i, i])
                excess = residuals[i] ** 2 / DEPTH_GATE
                if kind[i] == U:
                    lean = precision[i, i + 1] / precision[i, i]
                    left = precision[i + 1, i + 1] - lean * precision[i, i + 1]
                    residuals[i + 1] = (score[i + 1] - lean * score[i]) / np.sqrt(left)
                    excess = (residuals[i] ** 2 + residuals[i + 1] ** 2) / PIXEL_GATE
                if not excess <= most:
                    worst, most = i, excess
        if worst < 0 or not reject:
            return np.nonzero(kept)[0], residuals
        for row in range(worst, n):  # a corner takes its depth with it
            if kept[row] and corner[row] == corner[worst]:
                kept[row] = False
                for i in range(n):
                    column[i] = precision[row, i] / np.sqrt(precision[row, row])
                for i in range(n):
                    for j in range(n):
                        precision[i, j] -= column[i] * column[j]
