"""Charge that no light has made: hot pixels and cosmic rays. The lens blurs neither."""

import cv2
import numpy as np

from relnav_io.arrays import Array

_CHARGE = (0.02, 1.0)
"""Of full scale. It is drawn evenly in its logarithm."""
_MEAN_STREAK_PX = 3.0
"""Most particles cross the thin sensitive layer steeply."""


def _charges(rng: np.random.Generator, count: int) -> Array:
    least, most = _CHARGE
    return np.asarray(least * (most / least) ** rng.random(count))


def add_hot_pixels(radiance: Array, count: int) -> None:
    """They are the same in every image of that size."""
    rng = np.random.default_rng(4)
    rows, columns = rng.integers(radiance.shape, size=(count, 2)).T
    radiance[rows, columns] += _charges(rng, count)


def add_cosmic_rays(radiance: Array, mean_count: float, rng: np.random.Generator) -> None:
    for charge in _charges(rng, rng.poisson(mean_count)):
        start = rng.integers(radiance.shape[::-1])
        end = start + np.round(rng.exponential(_MEAN_STREAK_PX) * rng.normal(size=2)).astype(int)
        cv2.line(radiance, start.tolist(), end.tolist(), float(charge + radiance[start[1], start[0]]))
