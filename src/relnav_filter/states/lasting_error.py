"""The part of a sensor's error in the pose that no averaging removes, as a Gauss-Markov process of unit variance.

The measurement model scales it by what it has learnt of that sensor. Light and lenses give errors that stay with the
sensor; a wrong mesh or marker gives errors that turn with the target. So the terms are a shift along the sensor's axes,
a turn about the target's, a shift along the target's and a turn about the sensor's. The last is a camera's zoom:
the same share on the focal length and on the range, which only perspective tells apart. A sensor has some of them.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np

from relnav_filter.core.blocks import Belief, Block, States, Step, estimated_if
from relnav_geometry.kernels import kernel
from relnav_io.arrays import Array

CAMERA_ERROR, CLOUD_ERROR = "camera_error", "cloud_error"
_MEMORY_S, _SHAPE_MEMORY_S = 1000.0, 20_000.0
"""The light changes within an orbit. The shape does not."""
SENSOR_SHIFT, TARGET_TURN, TARGET_SHIFT, SENSOR_TURN = np.arange(12).reshape(4, 3)
ZOOM = np.array([12])
RANGE_SPLIT = np.array([13])
"""A LiDAR's: added to the bias and taken from the distance, which only the target's apparent size tells apart."""
HINGE_TURN = np.array([14])
"""Added to the angle of every hinge. Its sigma is set once: a scale that changed would seem to tell it from the
angle itself, which nothing does."""
_HINGE_SHARE, _WIDEST_HINGE_RAD = 0.3, 2.5e-3
TERM_COUNT = 15
OF_SHAPE = np.isin(range(TERM_COUNT), (*TARGET_SHIFT, *HINGE_TURN))
"""The terms that a wrong shape sets for good."""


class LastingError(Block):
    outlives_track = False

    def __init__(self, name: str, terms: Sequence[Array], *, estimated: bool) -> None:
        self.terms = np.concatenate(terms)
        super().__init__(name, np.zeros(len(self.terms)), 1.0, role=estimated_if(estimated))
        self._decay = -1 / np.where(OF_SHAPE[self.terms], _SHAPE_MEMORY_S, _MEMORY_S)
        self._over = lru_cache(maxsize=4)(self._transition)

    def _transition(self, duration_s: float) -> tuple[Array, Array]:
        return np.exp(self._decay * duration_s), -np.expm1(2 * self._decay * duration_s) * self.covariance

    def propagate(self, points: States, step: Step) -> None:
        terms = points[self.name]
        terms *= self._over(step.duration_s)[0]

    def noise(self, belief: Belief, step: Step) -> Array:
        return self._over(step.duration_s)[1]


def hinge_sigma_rad(first_variance: float) -> float:
    """From the variance that a sensor's first view leaves to a turn."""
    return min(_HINGE_SHARE * math.sqrt(first_variance), _WIDEST_HINGE_RAD)


def scaled(states: States, name: str, sigmas: Array) -> Array:
    """Each state's terms in their units, given the sigmas of at least those that the sensor has."""
    block = cast(LastingError, states.layout.blocks[name])
    return _scattered(states.values, states.layout.in_mean[name].start, block.terms, sigmas)


@kernel
def _scattered(values: Array, at: int, terms: Array, sigmas: Array) -> Array:
    errors = np.zeros((len(values), TERM_COUNT))
    for n in range(len(values)):
        for k in range(len(terms)):
            errors[n, terms[k]] = values[n, at + k] * sigmas[terms[k]]
    return errors
