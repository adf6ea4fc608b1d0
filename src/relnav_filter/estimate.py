"""What the filter publishes, and its form in the status."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, cast, get_args

import numpy as np

from relnav_dynamics.setup import Setup
from relnav_filter.frames import frame_poses
from relnav_filter.sensors import extrinsics
from relnav_filter.states import centre_of_mass, chaser_attitude, disturbances, inertia, scale, translation
from relnav_geometry.target import BodyFrame
from relnav_io.arrays import Array
from relnav_io.errors import InputError, suggestion

Mode = Literal["acquiring", "tracking", "lidar_only", "coasting", "lost"]
MODES: tuple[Mode, ...] = get_args(Mode)
Phase = Literal["none", "bearing", "position", "pose"]
PHASES: tuple[Phase, ...] = get_args(Phase)
INERTIA_TERMS = inertia.INERTIA_TERMS
CALIBRATIONS = (*extrinsics.labels("lidar"), "focal_scale", *translation.ACCELEROMETER_LABELS, *centre_of_mass.LABELS)
UPPER = np.triu_indices(12)
TRANSLATION_UPPER = np.triu_indices(6)
_OF_A_FRAME = ("corners", "corners_used", "nis", "innovation_px", "r_gain")
_OF_NOISE = ("pixel_scale", "correlation")
FIGURES = (
    *_OF_A_FRAME,
    "q_gain",
    *_OF_NOISE,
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
"""Those of every scenario. Hinges, further sensors and plug-ins add their own."""
_NOT_FIGURES = {
    "mode",
    "eclipse",
    "cause",
    "datum",
    "warning",
    "symmetry",
    "excluded",
    "outage_s",
    "t",
    "state",
    "covariance",
    "phase",
    "translation",
    "translation_covariance",
}


@dataclass(frozen=True, eq=False)
class PointEstimate:
    """What is known of a target whose attitude is not."""

    phase: Phase
    translation: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """The target's state relative to the chaser at one time, and how far it can be trusted.

    In the modes `acquiring` and `lost` there is no pose, and `state` and `covariance` are None.
    """

    t: float
    """Seconds from the scenario's start."""
    mode: Mode
    """`acquiring`, `tracking`, `lidar_only`, `coasting` or `lost`."""
    state: Array | None
    """x, y, z, vx, vy, vz of the target's origin in `lvlh`; the quaternion qx, qy, qz, qw from `target` to `lvlh`; and
    the rate wx, wy, wz relative to `lvlh`, in the target's axes."""
    covariance: Array | None
    """12 x 12: position, velocity, attitude in radians about the axes of `lvlh`, rate."""
    eclipse: bool = False
    """Whether the images are dark."""
    outage_s: float = 0.0
    """The time since a measurement was last fused."""
    cause: str = ""
    """Why the mode is what it is, and what has just happened to the track, in words."""
    figures: dict[str, float] = field(default_factory=dict)
    """The calibrations, learnt noises and counts, under the names of the columns of `estimate.csv`. One that does not
    apply is left out."""
    datum: str = ""
    """The sensor whose mount and clock are taken as stated."""
    warning: str = ""
    """What makes this estimate suspect, such as sensors that disagree. `cause` holds it too."""
    symmetry: str = "none"
    """The turns of the target that the sensors cannot see."""
    excluded: tuple[str, ...] = ()
    """The names of the sensors that are shut out."""
    _frames: Mapping[str, BodyFrame] = field(default_factory=dict, repr=False)
    _point: PointEstimate | None = field(default=None, repr=False)

    @property
    def phase(self) -> Phase:
        """How much is known: `none`, a direction (`bearing`), also a measured range (`position`), or the `pose`."""
        if self.state is not None:
            return "pose"
        return self._point.phase if self._point else "none"

    @property
    def translation(self) -> Array | None:
        """x, y, z, vx, vy, vz of the target's origin in `lvlh`. None only in the phase `none`."""
        if self.state is not None:
            return self.state[:6]
        return self._point.translation if self._point else None

    @property
    def translation_covariance(self) -> Array | None:
        """The 6 x 6 covariance of `translation`. In the phase `bearing` it is far wider along the line of sight."""
        if self.covariance is not None:
            return self.covariance[:6, :6]
        return self._point.covariance if self._point else None

    def frame(self, name: str) -> tuple[Array, Array] | None:
        """Give the pose of a frame that the target's file names, or of `target` itself. None without a pose.

        The pose is x, y, z, qx, qy, qz, qw in `lvlh`. Its 6 x 6 covariance is of position, and of attitude in radians
        about the axes of `lvlh`.
        """
        if name not in self._frames:
            raise InputError(f"the target has no frame '{name}'; {suggestion(str(name), self._frames)}")
        if self.state is None or self.covariance is None:
            return None
        motion = self.state[None], self.covariance[None]
        position_m, quaternion, covariance = frame_poses(self._frames[name], *motion, scale.published(self.figures))
        return np.concatenate([position_m[0], quaternion[0]]), covariance[0]

    @property
    def protection_m(self) -> float | None:
        """A bound on the norm of the position's error, at a risk of 1e-3. None without a pose.

        If `figures["fault_tolerant"]` is 1, it holds even when any one sensor is faulty.
        """
        return None if self.state is None else self.figures.get("protection_m")

    @property
    def protection_rad(self) -> float | None:
        """A bound on the angle of the attitude's error, on the same terms as `protection_m`."""
        return None if self.state is None else self.figures.get("protection_rad")

    @property
    def outage(self) -> bool:
        """True unless the mode is `tracking` or `lidar_only`."""
        return self.mode not in ("tracking", "lidar_only")

    @property
    def sigmas(self) -> Array:
        """The 12 standard deviations on the diagonal of `covariance`. They are NaN without a pose."""
        return np.full(12, math.nan) if self.covariance is None else np.sqrt(self.covariance.diagonal())


def further_figures(setup: Setup) -> list[str]:
    """Give the names of the figures of the gyro, and of the sensors under `cameras` and `lidars`."""
    plain: list[str] = []
    estimated = list(chaser_attitude.GYRO_LABELS) if setup.imu.gyro else []
    for name, sensor in (*setup.cameras.items(), *setup.lidars.items()):
        if sensor.enabled:
            is_camera = name in setup.cameras
            plain += [f"{name}_{figure}" for figure in (*_OF_A_FRAME, *_OF_NOISE) if is_camera]
            estimated += [*extrinsics.labels(name), f"{name}_focal_scale" if is_camera else f"{name}_bias_m"]
    return [*plain, *(kind + label for label in estimated for kind in ("", "sd_"))]


def status_values(estimate: Estimate) -> dict[str, str]:
    """The keys of `relnav/status`. Numbers are written in full, so a recording holds the estimate exactly."""
    values = {"mode": estimate.mode, "eclipse": str(estimate.eclipse).lower(), "cause": estimate.cause}
    values |= {"datum": estimate.datum, "warning": estimate.warning, "symmetry": estimate.symmetry}
    values["excluded"] = " ".join(estimate.excluded)
    values["phase"] = estimate.phase
    values |= {
        name: repr(float(value))
        for name, value in {"outage_s": estimate.outage_s, "t": estimate.t, **estimate.figures}.items()
    }
    if estimate.state is not None and estimate.covariance is not None:
        values["state"] = " ".join(map(repr, estimate.state.tolist()))
        values["covariance"] = " ".join(map(repr, estimate.covariance[UPPER].tolist()))
    elif estimate.translation is not None and estimate.translation_covariance is not None:
        values["translation"] = " ".join(map(repr, estimate.translation.tolist()))
        upper = estimate.translation_covariance[TRANSLATION_UPPER]
        values["translation_covariance"] = " ".join(map(repr, upper.tolist()))
    return values


def from_status(values: dict[str, str]) -> Estimate:
    state, covariance, point = None, None, None
    if "translation" in values:
        mean, upper = (np.array(values[key].split(), float) for key in ("translation", "translation_covariance"))
        point = PointEstimate(cast(Phase, values["phase"]), mean, symmetric(upper))
    if "state" in values:
        state = np.array(values["state"].split(), float)
        covariance = symmetric(np.array(values["covariance"].split(), float))
    figures = {name: float(value) for name, value in values.items() if name not in _NOT_FIGURES}
    mode, eclipse = cast(Mode, values["mode"]), values["eclipse"] == "true"
    excluded = tuple(values.get("excluded", "").split())
    words = values["cause"], figures, values.get("datum", ""), values.get("warning", ""), values.get("symmetry", "none")
    t, outage_s = float(values["t"]), float(values["outage_s"])
    return Estimate(t, mode, state, covariance, eclipse, outage_s, *words, excluded, _point=point)


def symmetric(upper: Array) -> Array:
    """Give symmetric matrices from their upper triangles, which are by rows along the last axis."""
    size = math.isqrt(2 * upper.shape[-1])
    rows, columns = np.triu_indices(size)
    matrices = np.empty((*upper.shape[:-1], size, size))
    matrices[..., rows, columns] = matrices[..., columns, rows] = upper
    return matrices
