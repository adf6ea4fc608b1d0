"""What the filter says once a second."""

import math
from dataclasses import dataclass, field
from typing import Literal, cast, get_args

import numpy as np

from relnav_filter.states import accelerometer, centre_of_mass, disturbances, extrinsics, inertia, lens
from relnav_io.arrays import Array

Mode = Literal["acquiring", "tracking", "lidar_only", "coasting", "lost"]
MODES: tuple[Mode, ...] = get_args(Mode)
INERTIA_TERMS = inertia.INERTIA_TERMS
CALIBRATIONS = (*extrinsics.LABELS, *lens.LABELS, *accelerometer.LABELS, *centre_of_mass.LABELS)
UPPER = np.triu_indices(12)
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
    *(f"{kind}{label}" for label in CALIBRATIONS for kind in ("", "sd_")),
    *disturbances.LEVEL_LABELS.values(),
)
"""The built-in ones. Any other state block may add its own."""
_NOT_FIGURES = {"mode", "eclipse", "cause", "datum", "warning", "symmetry", "outage_s", "t", "state", "covariance"}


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
    datum: str = ""
    """The sensor whose mount and clock are taken as stated: `camera` or `lidar`."""
    warning: str = ""
    """What makes this estimate suspect, such as sensors that disagree. `cause` holds it too."""
    symmetry: str = "none"
    """The turns of the target that the sensors cannot see."""

    @property
    def outage(self) -> bool:
        return self.mode not in ("tracking", "lidar_only")

    @property
    def sigmas(self) -> Array:
        return np.full(12, math.nan) if self.covariance is None else np.sqrt(self.covariance.diagonal())


def status_values(estimate: Estimate) -> dict[str, str]:
    """The keys of `relnav/status`. Numbers are written in full, so a recording holds the estimate exactly."""
    values = {"mode": estimate.mode, "eclipse": str(estimate.eclipse).lower(), "cause": estimate.cause}
    values |= {"datum": estimate.datum, "warning": estimate.warning, "symmetry": estimate.symmetry}
    values |= {
        name: repr(float(value))
        for name, value in {"outage_s": estimate.outage_s, "t": estimate.t, **estimate.figures}.items()
    }
    if estimate.state is not None and estimate.covariance is not None:
        values["state"] = " ".join(map(repr, estimate.state.tolist()))
        values["covariance"] = " ".join(map(repr, estimate.covariance[UPPER].tolist()))
    return values


def from_status(values: dict[str, str]) -> Estimate:
    state, covariance = None, None
    if "state" in values:
        state = np.array(values["state"].split(), float)
        covariance = symmetric(np.array(values["covariance"].split(), float))
    figures = {name: float(value) for name, value in values.items() if name not in _NOT_FIGURES}
    mode, eclipse = cast(Mode, values["mode"]), values["eclipse"] == "true"
    words = values["cause"], figures, values.get("datum", ""), values.get("warning", ""), values.get("symmetry", "none")
    return Estimate(float(values["t"]), mode, state, covariance, eclipse, float(values["outage_s"]), *words)


def symmetric(upper: Array) -> Array:
    """12 x 12 matrices from their (..., 78) upper triangles."""
    matrices = np.empty((*upper.shape[:-1], 12, 12))
    matrices[..., UPPER[0], UPPER[1]] = matrices[..., UPPER[1], UPPER[0]] = upper
    return matrices
