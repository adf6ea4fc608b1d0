"""Broken inputs for a campaign: the kinds of fault, what a seed draws, and a simulator that has the fault."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.experiment import Experiment
from relnav_dynamics.chaser import Fix
from relnav_geometry.measurements import Scan
from relnav_geometry.rotations import quad
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_sim_bridge.settings import Burn
from relnav_sim_bridge.simulator import Instant, Simulator
from relnav_sim_bridge.streams import Stream, generator, generator_at

Source = Literal["camera", "lidar", "odometry", "world"]
SUDDEN_S, IN_RESIDUALS_S, IN_MOTION_S = 3.0, 10.0, 60.0
"""The times to alert: for a fault that shows at once, for one that shows only in what a fit leaves over, and for one
that shows only in the motion."""
_FROM_THE_START = 0.5
"""The share of the runs in which a fault that can be seen from the start is there from the start."""
_BURN_S = 5.0
BLACKOUT = "blackout"
_BETWEEN_SENSORS = (
    *("lidar_shift_sigma_m", "lidar_turn_sigma_deg", "shadow_turn_sigma_deg", "lidar_clock_sigma_s"),
    "focal_scale_sigma",
)


@dataclass(frozen=True)
class Kind:
    source: Source
    change: Callable[..., Any] | None = None
    """Gives the broken image, cloud or fix, from the sound one and a `Moment`."""
    sizes: tuple[float, float] = (1.0, 1.0)
    alert_s: float = SUDDEN_S
    onset: Literal["start", "flight", "either"] = "flight"
    """A constant error of the datum's mount or clock shows nowhere, so such a fault begins in flight."""
    needs: tuple[str, ...] = ()
    """The sensors without which nothing could show it."""


@dataclass(frozen=True, eq=False)
class Fault:
    name: str
    size: float
    onset_s: float
    axis: Array
    """A direction for the kinds that have one."""
    sensors: tuple[str, ...]
    """Those that the run has."""

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]


@dataclass(frozen=True, eq=False)
class Moment:
    fault: Fault
    since_s: float
    first: Any
    """The sound reading at the onset."""
    recent: deque[Any]
    """The last sound readings, the newest first."""
    camera: Camera
    rng: np.random.Generator


def _with_noise(image: Array, levels: float, rng: np.random.Generator) -> Array:
    return np.asarray((image + levels * rng.standard_normal(image.shape, np.float32)).round().clip(0, 255), np.uint8)


def _warped(image: Array, camera: Camera, turn_deg: Array, zoom: float = 1.0) -> Array:
    """Give what the camera would see if it were turned, or had another focal length."""
    K = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    H = K @ np.diag([zoom, zoom, 1]) @ Rotation.from_rotvec(turn_deg, degrees=True).as_matrix() @ np.linalg.inv(K)
    return cv2.warpPerspective(image, H, image.shape[1::-1], borderMode=cv2.BORDER_REPLICATE)


def _blurred(image: Array, now: Moment) -> Array:
    """The size is the length of a streak, in pixels."""
    half = int(now.fault.size) // 2
    du, dv = (half * now.fault.axis[:2] / np.linalg.norm(now.fault.axis[:2])).round().astype(int).tolist()
    streak = cv2.line(np.zeros((2 * half + 1, 2 * half + 1)), (half - du, half - dv), (half + du, half + dv), (1,))
    return cv2.filter2D(image, -1, streak / streak.sum())


def _distorted(image: Array, now: Moment) -> Array:
    """The size is the barrel distortion's -k1."""
    camera = now.camera
    v, u = np.indices(image.shape[:2], np.float32)
    factor = 1 + now.fault.size * (((u - camera.cx) / camera.fx) ** 2 + ((v - camera.cy) / camera.fy) ** 2)
    u, v = camera.cx + (u - camera.cx) * factor, camera.cy + (v - camera.cy) * factor
    return cv2.remap(image, np.asarray(u, np.float32), np.asarray(v, np.float32), cv2.INTER_LINEAR)


def _covered(image: Array, now: Moment) -> Array:
    """The size is the share of the width that something hides."""
    return np.asarray(image * (np.arange(image.shape[1]) > now.fault.size * image.shape[1]), np.uint8)


def _late(_: Any, now: Moment) -> Any:
    return now.recent[min(round(now.fault.size), len(now.recent) - 1)]


def _ranges_plus(scan: Scan, added_m: Array | float) -> Scan:
    return replace(scan, points_m=scan.points_m * (1 + added_m / np.linalg.norm(scan.points_m, axis=1))[:, None])


def _turned(scan: Scan, turn_deg: Array) -> Scan:
    return replace(scan, points_m=Rotation.from_rotvec(turn_deg, degrees=True).apply(scan.points_m))


def _with_ghosts(scan: Scan, now: Moment) -> Scan:
    """The size is the share of the returns that come back up to 2 m late, as after a second reflection."""
    return _ranges_plus(scan, 2 * now.rng.random(len(scan)) * (now.rng.random(len(scan)) < now.fault.size))


def _with_attitude(fix: Fix, q: Array) -> Fix:
    return replace(fix, q_inertial_body=quad(q, 0))


def _star_tracker_jump(fix: Fix, now: Moment) -> Fix:
    turn = Rotation.from_rotvec(now.fault.size * now.fault.axis, degrees=True)
    return _with_attitude(fix, (Rotation.from_quat(fix.q_inertial_body) * turn).as_quat())


_BOTH = ("camera", "lidar")
KINDS = {
    "frozen_camera": Kind("camera", lambda _, now: _with_noise(now.first, now.fault.size, now.rng), (0, 3)),
    "late_camera": Kind("camera", _late, (1, 3)),
    "knocked_camera": Kind(
        "camera", lambda image, now: _warped(image, now.camera, now.fault.size * now.fault.axis), (0.2, 5)
    ),
    "drifting_camera": Kind(
        "camera",
        lambda image, now: _warped(image, now.camera, now.fault.size * now.since_s * now.fault.axis),
        (0.005, 0.05),
        IN_RESIDUALS_S,
        needs=_BOTH,
    ),
    "zoomed": Kind(
        "camera",
        lambda image, now: _warped(image, now.camera, np.zeros(3), now.fault.size),
        (1.02, 1.2),
        IN_RESIDUALS_S,
    ),
    "mirrored_image": Kind("camera", lambda image, _: image[:, ::-1].copy(), alert_s=IN_RESIDUALS_S, onset="either"),
    "blurred": Kind("camera", _blurred, (5, 21), IN_RESIDUALS_S, "either"),
    "distorted": Kind("camera", _distorted, (0.05, 0.3), IN_RESIDUALS_S, "either"),
    "noisy_image": Kind(
        "camera", lambda image, now: _with_noise(image, now.fault.size, now.rng), (10, 40), IN_RESIDUALS_S, "either"
    ),
    "covered_lens": Kind("camera", _covered, (0.35, 0.55), IN_RESIDUALS_S, "either"),
    "frozen_lidar": Kind(
        "lidar", lambda _, now: _ranges_plus(now.first, now.rng.normal(0, now.fault.size, len(now.first))), (0, 0.02)
    ),
    "late_lidar": Kind("lidar", _late, (1, 3)),
    "knocked_lidar": Kind("lidar", lambda scan, now: _turned(scan, now.fault.size * now.fault.axis), (0.2, 15)),
    "drifting_lidar": Kind(
        "lidar",
        lambda scan, now: _turned(scan, now.fault.size * now.since_s * now.fault.axis),
        (0.005, 0.05),
        IN_RESIDUALS_S,
        needs=_BOTH,
    ),
    "range_step": Kind("lidar", lambda scan, now: _ranges_plus(scan, now.fault.size), (0.1, 3)),
    "range_scale": Kind(
        "lidar", lambda scan, now: replace(scan, points_m=now.fault.size * scan.points_m), (1.005, 1.05), IN_RESIDUALS_S
    ),
    "mirrored_cloud": Kind(
        "lidar",
        lambda scan, _: replace(scan, points_m=scan.points_m * [1, -1, 1]),
        alert_s=IN_RESIDUALS_S,
        onset="either",
    ),
    "ghost_returns": Kind("lidar", _with_ghosts, (0.1, 0.5), IN_RESIDUALS_S, "either"),
    "quaternion_wxyz": Kind(
        "odometry",
        lambda fix, _: _with_attitude(fix, np.roll(fix.q_inertial_body, 1)),
        alert_s=IN_MOTION_S,
        onset="start",
    ),
    "quaternion_inverse": Kind(
        "odometry",
        lambda fix, _: _with_attitude(fix, np.multiply(fix.q_inertial_body, [-1, -1, -1, 1])),
        alert_s=IN_MOTION_S,
        onset="start",
    ),
    "frozen_odometry": Kind("odometry", lambda _, now: now.first),
    "star_tracker_jump": Kind("odometry", _star_tracker_jump, (0.2, 5), IN_MOTION_S),
    "wrong_size": Kind("world", None, (0.8, 1.2), IN_RESIDUALS_S, "start", needs=("lidar",)),
    "array_turns": Kind("world", None, (-0.12, 0.12), IN_RESIDUALS_S, "start"),
    "unannounced_burn": Kind("world", None, (0.02, 0.2)),
    BLACKOUT: Kind("world"),
}
"""Sizes are in degrees, degrees a second, metres, metres a second, grey levels or frames, or are factors."""


def drawn_fault(
    names: tuple[str, ...], onsets_s: tuple[float, float], seed: int, *, both: bool = False, blackout_share: float = 0.0
) -> Fault:
    """Half of the runs have both sensors. The others have one, which is the faulty one if either is."""
    rng = generator(Stream.FAULT, seed)
    name = str(rng.choice(names))
    if generator_at(Stream.FAULT, seed).random() < blackout_share:
        name = BLACKOUT
    kind, axis = KINDS[name], rng.normal(size=3)
    alone = (kind.source if kind.source in _BOTH else str(rng.choice(_BOTH)),)
    sensors = alone if rng.random() < 0.5 and set(kind.needs) <= set(alone) and not both else _BOTH
    is_from_start = kind.onset == "start" or (kind.onset == "either" and rng.random() < _FROM_THE_START)
    onset_s = 0.0 if is_from_start else float(round(rng.uniform(min(onsets_s), max(onsets_s))))
    return Fault(name, float(rng.uniform(*kind.sizes)), onset_s, axis / np.linalg.norm(axis), sensors)


def with_fault(scenario: Experiment, target: Target, fault: Fault) -> Experiment:
    """Leave out the sensors that the run lacks, and put a fault of the world into the truth.

    A sensor that is alone is the datum, and is taken as stated. So the errors that it has against the other go.
    """
    truth = scenario.truth
    if len(fault.sensors) == 1:
        truth = truth.model_copy(update={"rig": truth.rig.model_copy(update=dict.fromkeys(_BETWEEN_SENSORS, 0.0))})
    if fault.name == "wrong_size":
        truth = truth.model_copy(update={"shape": truth.shape.model_copy(update={"scale": fault.size})})
    elif fault.name == "array_turns":
        rates = {hinge.name: fault.size for hinge in target.hinges}
        truth = truth.model_copy(update={"shape": truth.shape.model_copy(update={"hinge_rate_deg_s": rates})})
    elif fault.name == BLACKOUT:
        silence = (fault.onset_s, scenario.duration_s + 1)
        truth = truth.model_copy(update={"silent_spans_s": (*truth.silent_spans_s, silence)})
    elif fault.name == "unannounced_burn":
        x, y, z = (fault.size * fault.axis).tolist()
        burn = Burn(at_s=fault.onset_s, duration_s=_BURN_S, delta_v_m_s=(x, y, z), announced=False)
        truth = truth.model_copy(update={"burns": (*truth.burns, burn)})
    off = {name: getattr(scenario, name).model_copy(update={"enabled": False}) for name in _BOTH}
    return scenario.model_copy(
        update={"truth": truth, **{name: off[name] for name in off if name not in fault.sensors}}
    )


class FaultySimulator(Simulator):
    """The fault is in `camera`, `lidar` or the chaser's fix. Each reading must be asked for once, in order of time."""

    def __init__(self, world: Experiment, target: Target, fault: Fault, *, commanded: bool = False) -> None:
        super().__init__(world, target, commanded=commanded)
        self._fault = fault
        self._first: Any = None
        self._recent: deque[Any] = deque(maxlen=4)

    def image(self, instant: Instant, sensor: str = "camera") -> Array:
        image: Array = self._broken(sensor, instant.t, super().image(instant, sensor))
        return image

    def cloud(self, instant: Instant, sensor: str = "lidar") -> Scan:
        scan: Scan = self._broken(sensor, instant.t, super().cloud(instant, sensor))
        return scan

    def fix(self, instant: Instant) -> Fix:
        fix: Fix = self._broken("odometry", instant.t, super().fix(instant))
        return fix

    def _broken(self, source: str, t: float, sound: Any) -> Any:
        fault = self._fault
        if source != fault.kind.source or fault.kind.change is None:
            return sound
        self._recent.appendleft(sound)
        if t < fault.onset_s:
            return sound
        if self._first is None:
            self._first = sound
        rng = generator_at(Stream.FAULT, self.world.seed, t)
        return fault.kind.change(
            sound, Moment(fault, t - fault.onset_s, self._first, self._recent, self.world.camera, rng)
        )
