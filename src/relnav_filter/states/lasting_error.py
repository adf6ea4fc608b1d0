"""The part of a sensor's error in the pose that no averaging removes, as a Gauss-Markov process of unit variance.

The measurement model scales it by what it has learnt of that sensor. Light and lenses give errors that stay with the
sensor; a wrong mesh or marker gives errors that turn with the target. So the terms are a shift along the sensor's axes,
a turn about the target's, a shift along the target's and a turn about the sensor's. The last is a camera's zoom:
the same share on the focal length and on the range, which only perspective tells apart. A sensor has some of them.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from relnav_filter.core.blocks import Belief, Block, States, Step, estimated_if
from relnav_io.arrays import Array

CAMERA_ERROR, CLOUD_ERROR = "camera_error", "cloud_error"
_MEMORY_S = 1000.0
SENSOR_SHIFT, TARGET_TURN, TARGET_SHIFT, SENSOR_TURN = np.arange(12).reshape(4, 3)
ZOOM = np.array([12])
RANGE_SPLIT = np.array([13])
"""A LiDAR's: added to the bias and taken from the distance, which only the target's apparent size tells apart."""
TERM_COUNT = 14


class LastingError(Block):
    outlives_track = False

    def __init__(self, name: str, terms: Sequence[Array], *, estimated: bool) -> None:
        self.terms = np.concatenate(terms)
        super().__init__(name, np.zeros(len(self.terms)), 1.0, role=estimated_if(estimated))

    def propagate(self, points: States, step: Step) -> None:
        points[self.name][:] *= math.exp(-step.duration_s / _MEMORY_S)

    def noise(self, belief: Belief, step: Step) -> Array:
        return -math.expm1(-2 * step.duration_s / _MEMORY_S) * self.covariance


def scaled(states: States, name: str, sigmas: Array) -> Array:
    """Each state's terms in their units, given the sigmas of at least those that the sensor has."""
    block = cast(LastingError, states.layout.blocks[name])
    errors = np.zeros((len(states.values), TERM_COUNT))
    if block.role != "fixed":
        errors[:, block.terms] = states[name] * sigmas[block.terms]
    return errors
