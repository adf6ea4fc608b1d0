"""When each sensor reports, and the true state of the world at those times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relnav_geometry.sensors import Sensor
from relnav_io.arrays import Array
from relnav_sim_bridge.commanded import CommandedFlight
from relnav_sim_bridge.flight import Flight, Samples, within
from relnav_sim_bridge.rig import TrueRig
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.streams import Stream, generator_at

_BURST_S = 30  # as `truth.shake.burst_share` states
_BATCH_S = 100  # The flight is sampled in batches, which bounds the memory. Each batch seeds its own noise.
_POSES_IN_A_SCAN = 5  # A quartic through five poses follows a tumble over one scan to well under the range noise.
_TICK_S = 1e-6  # Stamps are rounded to this.
MOMENT_S = 1e-3  # The target's motion in a camera is the difference over this time.


class Exposures(NamedTuple):
    """What one camera would see at each time of a batch."""

    samples: Samples
    """The world at the true times of those stamps."""
    jitter_rad: Array
    """The camera's turns about its own axes."""
    later: Samples | None
    """The world `MOMENT_S` after `samples`. None if the camera's images take no time."""


@dataclass(frozen=True, eq=False)
class Instant:
    """A time at which something is sent, and the truth then."""

    t: float
    previous_t: float
    """That of the last instant. The first has the second before the start."""
    samples: Samples
    row: int
    """This instant's row in `samples` and in each of `exposures`."""
    cameras: tuple[str, ...]
    """The names of the cameras that send an image now."""
    lidars: tuple[str, ...]
    """The names of the LiDARs that send a cloud now."""
    has_fix: bool
    noise: Array
    """Nine standard normal numbers, for the chaser's own navigation."""
    cooled: float
    """How far the LiDARs' mounts have turned with the shadow, 0 to 1."""
    R_previous_body: Array
    """The body's turn in inertial space since `previous_t`."""
    exposures: dict[str, Exposures]
    scan_paths: dict[str, Array]
    """T_body_target at even times through each scan that is stamped now."""

    @property
    def has_image(self) -> bool:
        """Whether `camera` sends an image."""
        return "camera" in self.cameras

    @property
    def has_cloud(self) -> bool:
        """Whether `lidar` sends a cloud."""
        return "lidar" in self.lidars

    @property
    def relative(self) -> Array:
        return np.asarray(self.samples.relative[self.row])

    @property
    def sunlight(self) -> float:
        return float(self.samples.sunlight[self.row])


class _Timetable(NamedTuple):
    """What a batch of instants has, however the chaser flies."""

    t: Array
    is_due: dict[str, Array]
    noise: Array
    jitter_rad: dict[str, Array]

    def only(self, row: int) -> "_Timetable":
        rows = slice(row, row + 1)
        is_due = {name: flags[rows] for name, flags in self.is_due.items()}
        jitter_rad = {name: turns[rows] for name, turns in self.jitter_rad.items()}
        return _Timetable(self.t[rows], is_due, self.noise[rows], jitter_rad)


def _ticks(start_s: float, end_s: float, rate_hz: float) -> Array:
    """Return the multiples of a period from the start up to the end, to the microsecond."""
    first = math.ceil(start_s * rate_hz - 1e-9)
    beyond = math.ceil(end_s * rate_hz - 1e-9)
    return (np.arange(first, beyond) / rate_hz).round(6)


class Schedule:
    """One pass through a scenario's instants."""

    def __init__(self, world: World, flight: Flight, rig: TrueRig) -> None:
        self._world = world
        self._rig = rig
        self._cameras = {"camera": world.camera, **world.all_cameras}
        self._lidars = {"lidar": world.lidar, **world.all_lidars}
        self._sensors: dict[str, Sensor] = {**self._cameras, **self._lidars}
        # A flight cannot go back in time, so each sensor samples its own copy by its own clock.
        self._flight = flight.copy()
        self._flights = {name: flight.copy() for name in self._sensors}
        self._later_flights = {name: flight.copy() for name in self._cameras}
        spans = (math.ceil(world.duration_s) + 1) // _BURST_S + 1
        self._bursts = generator_at(Stream.JITTER, world.seed).random(spans) < world.truth.shake.burst_share

    def __iter__(self) -> Iterator[Instant]:
        world = self._world
        previous_t = -1.0
        R_inertial_previous = self._flight.copy().sample(np.array([previous_t])).R_inertial_body()[0]
        cooled = 0.0
        shade = 0.0
        for table in self._timetables():
            samples = self._flight.sample(table.t)
            R_inertial_body = samples.R_inertial_body()
            reports = {name: self._reports(name, table.is_due[name], samples) for name in self._sensors}
            has_fix = ~within(table.t, world.truth.chaser.silent_spans_s) & world.truth.chaser.published
            exposures = {name: self._exposures(name, samples, table.jitter_rad[name]) for name in self._cameras}
            paths = {name: self._scan_paths(name, table.t[table.is_due[name]]) for name in self._lidars}
            for row, now in enumerate(table.t.tolist()):
                cooled = shade + (cooled - shade) * math.exp(
                    (previous_t - now) / world.truth.rig.shadow_time_constant_s
                )
                yield Instant(
                    t=now,
                    previous_t=previous_t,
                    samples=samples,
                    row=row,
                    cameras=tuple(name for name in self._cameras if reports[name][row]),
                    lidars=tuple(name for name in self._lidars if reports[name][row]),
                    has_fix=bool(has_fix[row]),
                    noise=table.noise[row],
                    cooled=cooled,
                    R_previous_body=R_inertial_previous.T @ R_inertial_body[row],
                    exposures=exposures,
                    scan_paths={name: path[now] for name, path in paths.items() if now in path},
                )
                previous_t = now
                R_inertial_previous = R_inertial_body[row]
                shade = 1 - float(samples.sunlight[row])

    def _timetables(self) -> Iterator[_Timetable]:
        """A commanded flight goes one instant at a time, since each depends on the command that followed the last."""
        for start_s in range(0, int(self._world.duration_s) + 1, _BATCH_S):
            table = self._timetable(start_s)
            if not isinstance(self._flight, CommandedFlight):
                yield table
                continue
            for row, t in enumerate(table.t.tolist()):
                self._flight.hold_until(t)
                yield table.only(row)

    def _timetable(self, start_s: int) -> _Timetable:
        end_s = min(start_s + _BATCH_S, int(self._world.duration_s) + 1e-3)
        stamps = {name: _ticks(start_s, end_s, sensor.rate_hz) for name, sensor in self._sensors.items()}
        basic_t = np.unique(np.concatenate([_ticks(start_s, end_s, 1.0), stamps["camera"], stamps["lidar"]]))
        t = np.unique(np.concatenate([basic_t, *stamps.values()]))
        is_basic = np.isin(t, basic_t)
        is_due = {name: np.isin(t, stamps[name]) for name in self._sensors}
        jitter_rad = {
            name: self._jitter_rad(name, start_s, t, is_basic if name == "camera" else is_due[name])
            for name in self._cameras
        }
        return _Timetable(t, is_due, self._odometry_noise(start_s, is_basic), jitter_rad)

    def _reports(self, name: str, is_due: Array, samples: Samples) -> Array:
        """Return whether a sensor sends anything at each time of a batch."""
        truth, sensor = self._world.truth, self._sensors[name]
        silent = within(samples.t, (*truth.silent_spans_s, *truth.sensor_silent_spans_s.get(name, ())))
        if name in self._lidars and not truth.lidar.works_in_dark:
            silent |= samples.sunlight <= 0
        if truth.far_range_m is not None:
            is_first_of_period = (samples.t + _TICK_S) % truth.far_period_s < 1 / sensor.rate_hz
            silent |= ~is_first_of_period & (np.linalg.norm(samples.relative[:, :3], axis=1) > truth.far_range_m)
        return np.asarray(is_due & ~silent & sensor.enabled)

    def _odometry_noise(self, start_s: int, is_basic: Array) -> Array:
        """The times that only further sensors add have a stream of their own, so the other times keep their noise."""
        noise = np.empty((len(is_basic), 9))
        for stream, rows in ((Stream.ODOMETRY, is_basic), (Stream.FURTHER_ODOMETRY, ~is_basic)):
            noise[rows] = generator_at(stream, self._world.seed, start_s).normal(size=(rows.sum(), 9))
        return noise

    def _jitter_rad(self, name: str, start_s: int, t: Array, is_shaken: Array) -> Array:
        camera = self._cameras[name]
        shake = self._world.truth.shake
        sigmas_rad = np.array([shake.shift_px / camera.fy, shake.shift_px / camera.fx, np.radians(shake.roll_deg)])
        gains = np.where(self._bursts[t.astype(int) // _BURST_S, None], 3, 1)
        draws = np.zeros((len(t), 3))
        draws[is_shaken] = generator_at(Stream.JITTER, self._world.seed, start_s, name).normal(
            size=(is_shaken.sum(), 3)
        )
        return np.asarray(draws * sigmas_rad * gains)

    def _exposures(self, name: str, samples: Samples, jitter_rad: Array) -> Exposures:
        camera = self._cameras[name]
        clock_s = self._rig.cameras[name].clock_s
        later = None
        if camera.readout_s or self._world.truth.image.exposure_s:
            later = self._later_flights[name].sample(samples.t + clock_s + MOMENT_S)
        if clock_s:
            samples = self._flights[name].sample(samples.t + clock_s)
        return Exposures(samples, jitter_rad, later)

    def _scan_paths(self, name: str, stamps: Array) -> dict[float, Array]:
        if not len(stamps):
            return {}
        scan_s = self._world.truth.lidar.scan_s
        after_s = self._rig.lidars[name].clock_s + np.linspace(0, scan_s, _POSES_IN_A_SCAN if scan_s else 1)
        poses = self._flights[name].sample(np.add.outer(stamps, after_s).ravel()).T_body_target()
        return dict(zip(stamps.tolist(), poses.reshape(len(stamps), -1, 3, 4), strict=True))
