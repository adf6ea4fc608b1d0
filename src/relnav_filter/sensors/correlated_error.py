"""The part of a sensor's error in the pose that no averaging removes, as a Gauss-Markov process of unit variance.

The measurement model scales it by what it has learnt of that sensor. Light and lenses give errors that stay with the
sensor, and a wrong mesh or marker gives errors that turn with the target. A sensor has some of these terms:

    SENSOR_SHIFT, SENSOR_TURN   along and about the sensor's axes
    TARGET_SHIFT, TARGET_TURN   along and about the target's axes
    ZOOM          the same share on the focal length and on the range, which only perspective tells apart
    RANGE_SPLIT   added to the range bias and taken from the distance, which only the apparent size tells apart
    HINGE_TURN    added to the angle of every hinge
"""

import math
from collections.abc import Sequence

import numpy as np

from relnav_filter.core.blocks import Block, estimated_if
from relnav_io.arrays import Array

SENSOR_SHIFT, TARGET_TURN, TARGET_SHIFT, SENSOR_TURN = np.arange(12).reshape(4, 3)
ZOOM, RANGE_SPLIT, HINGE_TURN = 12, 13, 14
TERM_COUNT = 15
OF_SHAPE = np.isin(range(TERM_COUNT), (*TARGET_SHIFT, HINGE_TURN))
"""The terms that a wrong shape sets for good."""
_MEMORY_S = np.where(OF_SHAPE, 20_000.0, 1000.0)
"""The light changes within an orbit. The shape does not."""
_HINGE_SHARE, _WIDEST_HINGE_RAD = 0.3, 2.5e-3
"""Of the sigma that a first view leaves to a turn. They keep the array of `derelict` consistent on tuning seeds."""


class CorrelatedError(Block):
    outlives_track = False

    def __init__(self, sensor: str, terms: Sequence[int], *, estimated: bool) -> None:
        self.terms = np.array(terms)
        memory_s = _MEMORY_S[self.terms]
        super().__init__(f"{sensor}/error", np.zeros(len(terms)), 1.0, memory_s=memory_s, role=estimated_if(estimated))


def hinge_sigma_rad(first_variance: float) -> float:
    """Size HINGE_TURN, once: a scale that changed would seem to tell it from the angle itself, which nothing does."""
    return min(_HINGE_SHARE * math.sqrt(first_variance), _WIDEST_HINGE_RAD)


def no_error() -> Array:
    return np.zeros(TERM_COUNT)
