"""The angle of each hinged part. Until a search has found it, it spans its range and no measurement uses it."""

import math
from collections.abc import Sequence

import numpy as np

from relnav_filter.core.blocks import Belief, Block, estimated_if
from relnav_geometry.hinges import Hinge
from relnav_io.arrays import Array

HINGES = "hinges"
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


def sigmas_rad(belief: Belief) -> Array:
    return np.sqrt(belief.covariance_of(HINGES).diagonal())


def are_found(belief: Belief) -> list[bool]:
    return [variance < (2 * FOUND_SIGMA_RAD) ** 2 for variance in belief.covariance_of(HINGES).diagonal().tolist()]
