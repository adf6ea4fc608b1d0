"""How a sensor's mount and clock differ from the stated ones.

The terms are a shift and a turn in the body's axes, with R_true = Exp(turn) R_stated, and what to add to its stamps.
"""

import math
from collections.abc import Sequence

import numpy as np

from relnav_filter.core.blocks import Belief, Block, estimated_if
from relnav_filter.settings import Calibration, SensorCalibration
from relnav_io.arrays import Array

MOST_SHIFT_M, MOST_TURN_RAD, MOST_CLOCK_S = 0.5, 0.15, 1.0
"""The physical bounds of a calibration. A mount that is further off has been given wrongly, and is not merely bent."""
_FAR_SIGMAS = 4.0
"""A calibration that ends this far from its stated value, in sigmas of its prior, is named in the status."""


def block_name(sensor: str) -> str:
    return f"{sensor}/mount"


def labels(sensor: str) -> tuple[str, ...]:
    shifts = (f"{sensor}_{axis}_m" for axis in "xyz")
    turns = (f"{sensor}_r{axis}_rad" for axis in "xyz")
    return (*shifts, *turns, f"{sensor}_clock_s")


def _terms(shift: float, turn: float, clock: float) -> Array:
    return np.repeat([shift, turn, clock], [3, 3, 1])


def of_datum(sensor: str, rig: Calibration) -> Block:
    """No measurement can reveal the datum's own errors, so they are considered and never estimated."""
    sigmas = _terms(rig.datum_shift_sigma_m, rig.datum_turn_sigma_rad, rig.datum_clock_sigma_s)
    return Block(block_name(sensor), np.zeros(7), sigmas, role="considered" if sigmas.any() else "fixed")


def against_datum(sensor: str, stated: SensorCalibration, *, estimated: bool) -> Block:
    """The mount's turn drifts, as it does with temperature."""
    mean = (*stated.shift_m, *stated.turn_rad, stated.clock_s)
    sigmas = _terms(stated.shift_sigma_m, stated.turn_sigma_rad, stated.clock_sigma_s)
    walk = _terms(0.0, stated.drift_rad, 0.0)
    role = estimated_if(estimated and (sigmas.any() or walk.any()))
    bounds = _terms(MOST_SHIFT_M, MOST_TURN_RAD, MOST_CLOCK_S)
    return Block(block_name(sensor), mean, sigmas, walk=walk, role=role, labels=labels(sensor), bounds=bounds)


def isotropic(shift_m: float, turn_rad: float, clock_s: float) -> Array:
    """Give a covariance of such a block, from one sigma for each axis."""
    return np.diag(_terms(shift_m, turn_rad, clock_s) ** 2)


def parts(values: Array) -> tuple[Array, Array, Array]:
    """Split a mean, or its variances, into the shift, the turn and the clock."""
    return values[..., :3], values[..., 3:6], values[..., 6]


def is_physical(terms: Sequence[float]) -> bool:
    shift_m, turn_rad = math.hypot(*terms[:3]), math.hypot(*terms[3:6])
    return shift_m <= MOST_SHIFT_M and turn_rad <= MOST_TURN_RAD and abs(terms[6]) <= MOST_CLOCK_S


class FarTest:
    """Tells which terms of a calibration have turned out well outside their prior."""

    def __init__(self, block: Block, sigma: float = 0.0) -> None:
        """`sigma` stands for a prior that the block does not have from the start."""
        self._name = block.name
        reach = _FAR_SIGMAS * np.maximum(np.sqrt(block.covariance.diagonal()), sigma)
        reach[reach == 0] = np.inf
        self._bounds = list(zip((block.mean - reach).tolist(), (block.mean + reach).tolist(), strict=True))
        self._is_estimated = block.role == "estimated"

    def __call__(self, belief: Belief) -> list[bool]:
        if not self._is_estimated:
            return []
        values = belief[self._name].tolist()
        return [not low <= value <= high for value, (low, high) in zip(values, self._bounds, strict=True)]
