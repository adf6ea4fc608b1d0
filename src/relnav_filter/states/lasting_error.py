"""The part of a sensor's error in the pose that no averaging removes, as a Gauss-Markov process of unit variance.

The measurement model scales it by what it has learnt of that sensor. The terms are a shift along the sensor's axes, a
turn about the target's and, where there are nine, a shift along the target's.
"""

import math

import numpy as np

from relnav_filter.core.blocks import Belief, Block, States, Step
from relnav_io.arrays import Array

CAMERA_ERROR, CLOUD_ERROR = "camera_error", "cloud_error"
_CAMERA_MEMORY_S = 1000.0
_CLOUD_MEMORY_S = 1000.0


class LastingError(Block):
    outlives_track = False

    def __init__(self, name: str, size: int, *, estimated: bool) -> None:
        super().__init__(name, np.zeros(size), 1.0, role="estimated" if estimated else "fixed")
        self._memory_s = _CAMERA_MEMORY_S if name == CAMERA_ERROR else _CLOUD_MEMORY_S

    def propagate(self, points: States, step: Step) -> None:
        points[self.name][:] *= math.exp(-step.duration_s / self._memory_s)

    def noise(self, belief: Belief, step: Step) -> Array:
        return -math.expm1(-2 * step.duration_s / self._memory_s) * self.covariance


def scaled(states: States, name: str, sigmas: Array) -> Array:
    """Each state's nine terms in metres and radians, given their nine sigmas."""
    units = states[name]
    errors = np.zeros((len(units), 9))
    errors[:, : units.shape[1]] = units * sigmas[: units.shape[1]]
    return errors
