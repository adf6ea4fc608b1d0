"""What the filter says once a second."""

import math
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np

from relnav_geometry.arrays import Array

Mode = Literal["acquiring", "tracking", "lidar_only", "coasting", "lost"]
MODES: tuple[Mode, ...] = get_args(Mode)
INERTIA_TERMS = ("xx", "yy", "zz", "xy", "xz", "yz")
FIGURES = (
    "corners",
    "corners_used",
    "nis",
    "innovation_px",
    "r_gain",
    "q_gain",
    "pixel_scale",
    "correlation",
    "bias_m",
    "sd_bias_m",
    *(f"inertia_{term}" for term in INERTIA_TERMS),
    *(f"sd_inertia_{term}" for term in INERTIA_TERMS),
    "widenings",
    "acquisitions",
    "repairs",
    "dropped",
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The target's state at one time. In `acquiring` and `lost`, `state` and `covariance` are None."""

    t: float
    mode: Mode
    state: Array | None
    """x, y, z, vx, vy, vz, qx, qy, qz, qw, wx, wy, wz."""
    covariance: Array | None
    """12 x 12: position, velocity, attitude in radians about the axes of `lvlh`, rate."""
    eclipse: bool = False
    outage_s: float = 0.0
    """Since the last measurement that was fused."""
    cause: str = ""
    figures: dict[str, float] = field(default_factory=dict)
    """By the names of the further columns of `estimate.csv`. One that does not apply is left out."""

    @property
    def outage(self) -> bool:
        return self.mode not in ("tracking", "lidar_only")

    @property
    def sigmas(self) -> Array:
        return np.full(12, math.nan) if self.covariance is None else np.sqrt(self.covariance.diagonal())
