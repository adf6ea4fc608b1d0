"""The angle and the rate of each hinged part.

Until a search has found an angle, it spans its range and no measurement uses it. A rate has no variance until its
angle is seen to drift.
"""

import math
from collections.abc import Sequence

import numpy as np

from relnav_filter.core.blocks import Belief, Block, States, Step, estimated_if
from relnav_geometry.hinges import Hinge
from relnav_io.arrays import Array

HINGES, HINGE_RATES = "hinges", "hinge_rates"
FOUND_SIGMA_RAD = math.radians(1.5)
"""The sigma that a found angle starts with. A search is about this good, and the models are linear within it."""
_WALK_RAD = 1e-6
"""Per root second. A dead drive holds its angle but for thermal creep."""


def hinge_angles(hinges: Sequence[Hinge], *, estimated: bool) -> Block:
    """One that is not estimated stays as it is drawn."""
    low, high = np.reshape([hinge.range_rad for hinge in hinges], (-1, 2)).T
    mean = (low + high) / 2 if estimated else np.zeros(len(hinges))
    sigma = np.maximum((high - low) / math.sqrt(12), 1e-9)
    labels = [hinge.label for hinge in hinges]
    return Block(HINGES, mean, sigma, walk=_WALK_RAD, role=estimated_if(estimated and hinges), labels=labels)


class HingeRates(Block):
    moves = (HINGES,)

    def __init__(self, hinges: Sequence[Hinge], *, estimated: bool) -> None:
        labels = [hinge.rate_label for hinge in hinges]
        super().__init__(
            HINGE_RATES, np.zeros(len(hinges)), 0.0, role=estimated_if(estimated and hinges), labels=labels
        )

    def propagate(self, points: States, step: Step) -> None:
        points[HINGES][:] += step.duration_s * points[HINGE_RATES]


def sigmas_rad(belief: Belief) -> Array:
    return np.sqrt(belief.covariance_of(HINGES).diagonal())


def are_found(belief: Belief) -> list[bool]:
    return [variance < (2 * FOUND_SIGMA_RAD) ** 2 for variance in belief.variances_of(HINGES)]
