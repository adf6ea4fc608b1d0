"""How a sensor's mount and clock differ from the stated ones.

The terms are a shift and a turn in the body's axes, with R_true = Exp(turn) R_stated, and what to add to its stamps.
"""

import numpy as np

from relnav_filter.core.blocks import Block, estimated_if
from relnav_filter.settings import Calibration
from relnav_io.arrays import Array

CAMERA, LIDAR = "camera", "lidar"
LABELS = (*(f"lidar_{axis}_m" for axis in "xyz"), *(f"lidar_r{axis}_rad" for axis in "xyz"), "lidar_clock_s")


def _terms(shift: float, turn: float, clock: float) -> Array:
    return np.repeat([shift, turn, clock], [3, 3, 1])


def datum(name: str, rig: Calibration) -> Block:
    """No measurement can reveal the datum's own errors, so they are considered and never estimated."""
    sigmas = _terms(rig.datum_shift_sigma_m, rig.datum_turn_sigma_rad, rig.datum_clock_sigma_s)
    return Block(name, np.zeros(7), sigmas, role="considered" if sigmas.any() else "fixed")


def lidar(rig: Calibration, *, estimated: bool) -> Block:
    """Against the camera. The mount's turn drifts, as it does with temperature."""
    mean = (*rig.lidar_shift_m, *rig.lidar_turn_rad, rig.lidar_clock_s)
    sigmas = _terms(rig.lidar_shift_sigma_m, rig.lidar_turn_sigma_rad, rig.lidar_clock_sigma_s)
    walk = _terms(0.0, rig.lidar_drift_rad, 0.0)
    role = estimated_if(estimated and (sigmas.any() or walk.any()))
    return Block(LIDAR, mean, sigmas, walk=walk, role=role, labels=LABELS)


def isotropic(shift_m: float, turn_rad: float, clock_s: float) -> Array:
    """A covariance of such a block, from one sigma for each axis."""
    return np.diag(_terms(shift_m, turn_rad, clock_s) ** 2)


def parts(values: Array) -> tuple[Array, Array, Array]:
    """The shift, the turn and the clock, of a mean or of its variances."""
    return values[..., :3], values[..., 3:6], values[..., 6]
