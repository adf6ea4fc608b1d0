"""Which level of the image's pyramid a search starts at."""

import numpy as np

from relnav_io.arrays import Array

_LEAST_SIZE = 40
"""A target that spans fewer samples has too few distinct edges and patches."""


def spread_px(jacobian: Array, covariance: Array) -> float:
    """Give the RMS of those rows under that covariance."""
    return float(np.sqrt(np.vdot(jacobian.dot(covariance), jacobian) / len(jacobian)))


def coarsest_level(size_px: float) -> int:
    return max(int(np.log2(size_px / _LEAST_SIZE)), 0)


def level_for(reach_px: float, reach: int, size_px: float) -> int:
    """Give the finest level at which `reach` samples span `reach_px`, if the target is large enough for it."""
    return min(max(int(np.ceil(np.log2(reach_px / reach))), 0), coarsest_level(size_px))
