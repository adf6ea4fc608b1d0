"""The sensors' readings of the true world. Each depends only on the seed and its own time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from relnav_dynamics.chaser import Fix, Thrust
from relnav_dynamics.orbit import EARTH_RADIUS_M
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import exp, matrix, multiply, quad, triple, turn_into
from relnav_geometry.sensors import Sensor
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_sim_bridge import lidar
from relnav_sim_bridge.flight import Flight, Samples, share_done, within
from relnav_sim_bridge.imaging import photograph
from relnav_sim_bridge.scene import Scene, Sky, nominal_materials
from relnav_sim_bridge.settings import World

_BURST_S = 30
_SECONDS_AT_ONCE = 100
_SHAKE, _IMAGE, _CLOUD, _BIAS, _FIX, _BURN = range(10, 16)


@dataclass(frozen=True, eq=False)
class Instant:
    """A time at which something is sent, and the truth then."""

    t: float
    previous_t: float
    samples: Samples
    row: int
    has_image: bool
    has_cloud: bool
    shake_rad: Array
    """The camera's turn about its own axes."""
    noise: Array
    """Nine standard normal numbers, for the chaser's own navigation."""

    @property
    def relative(self) -> Array:
        return np.asarray(self.samples.relative[self.row])

    @property
    def sunlight(self) -> float:
        return float(self.samples.sunlight[self.row])


class Simulator:
    def __init__(self, world: World, target: Target) -> None:
        self.world, self._target, self._flight = world, target, Flight(world, target)
        self.start_ns = round(self._flight.start.timestamp()) * 10**9
        steps = self._rng(_BIAS).normal(size=math.ceil(world.duration_s) + 1) * world.truth.lidar.bias_walk_m
        self._bias_m = world.truth.lidar.bias_m + np.cumsum(steps) - steps[0]
        self._bursts = self._rng(_SHAKE).random(len(steps) // _BURST_S + 1) < world.truth.shake.burst_share
        self._burn_scales = 1 + world.truth.chaser.burn_error * self._rng(_BURN).choice([-1, 1], len(world.truth.burns))

    def _rng(self, stream: int, t: float = -1e-6) -> np.random.Generator:
        return np.random.default_rng([stream, self.world.seed, round(t * 1e6) + 1])

    def instants(self) -> Iterator[Instant]:
        """Every whole second up to the duration, and each sensor's times between."""
        world, truth, previous_t = self.world, self.world.truth, 0.0
        shift_px, camera = truth.shake.shift_px, world.camera
        shake = np.array([shift_px / camera.fy, shift_px / camera.fx, np.radians(truth.shake.roll_deg)])
        for start in range(0, int(world.duration_s) + 1, _SECONDS_AT_ONCE):
            end = min(start + _SECONDS_AT_ONCE, int(world.duration_s) + 1e-3)
            seconds, images, clouds = (
                (np.arange(math.ceil(start * rate - 1e-9), math.ceil(end * rate - 1e-9)) / rate).round(6)
                for rate in (1.0, world.camera.rate_hz, world.lidar.rate_hz)
            )
            t = np.unique(np.concatenate([seconds, images, clouds]))
            samples, awake = self._flight.sample(t), ~within(t, truth.silent_spans_s)
            has_image = np.isin(t, images) & awake
            can_range = truth.lidar.works_in_dark | (samples.sunlight > 0)
            has_cloud = np.isin(t, clouds) & awake & world.lidar.enabled & can_range
            bursts = 1 + 2 * self._bursts[t.astype(int) // _BURST_S, None]
            shakes = self._rng(_SHAKE, start).normal(size=(len(t), 3)) * shake * bursts
            noise = self._rng(_FIX, start).normal(size=(len(t), 9))
            for row, now in enumerate(t.tolist()):
                yield Instant(
                    now, previous_t, samples, row, bool(has_image[row]), bool(has_cloud[row]), shakes[row], noise[row]
                )
                previous_t = now

    def bias_m(self, instant: Instant) -> float:
        return float(self._bias_m[int(instant.t)])

    def _sight(self, instant: Instant, sensor: Sensor, R_body_sensor: Array) -> tuple[Pose, Array]:
        """The target's pose in a sensor's frame, and R_sensor_lvlh."""
        R_lvlh_body, state = instant.samples.R_lvlh_body[instant.row], instant.relative
        R_sensor_lvlh = (R_lvlh_body @ R_body_sensor).T
        position_m = R_sensor_lvlh @ (state[:3] - R_lvlh_body @ sensor.position_m)
        return Pose(R_sensor_lvlh @ matrix(quad(state, 6)), position_m), R_sensor_lvlh

    def camera_sight(self, instant: Instant) -> tuple[Pose, Array]:
        camera = self.world.camera
        return self._sight(instant, camera, camera.R_body_sensor @ matrix(exp(triple(instant.shake_rad, 0))))

    def lidar_sight(self, instant: Instant) -> Pose:
        return self._sight(instant, self.world.lidar, self.world.lidar.R_body_sensor)[0]

    def scene(self, instant: Instant) -> Scene:
        (pose, R_camera_lvlh), samples, row = self.camera_sight(instant), instant.samples, instant.row
        sky = None
        if self.world.orbit and self.world.truth.sun_phase_deg is None:
            earth_rad = math.asin(EARTH_RADIUS_M / np.linalg.norm(samples.chaser[row, :3]))
            sky = Sky(R_camera_lvlh @ samples.R_inertial_lvlh[row].T, -R_camera_lvlh[:, 0], earth_rad)
        sun = R_camera_lvlh @ samples.sun_lvlh[row]
        materials = nominal_materials(self._target.require_mesh())
        return Scene(self.world.camera, pose.R_camera_target, pose.position_m, sun, instant.sunlight, materials, sky)

    def image(self, instant: Instant) -> Array:
        return photograph(
            self._target.require_mesh(), self.scene(instant), self.world.truth.image, self._rng(_IMAGE, instant.t)
        )

    def cloud(self, instant: Instant) -> Array:
        mesh, rng = self._target.require_mesh(), self._rng(_CLOUD, instant.t)
        return lidar.scan(mesh, self.lidar_sight(instant), self.world.truth.lidar, self.bias_m(instant), rng)

    def fix(self, instant: Instant) -> Fix:
        own, samples, row, noise = self.world.truth.chaser, instant.samples, instant.row, instant.noise
        error = exp(triple(noise * math.radians(own.attitude_deg), 6))
        q = multiply(turn_into(samples.R_inertial_lvlh[row] @ samples.R_lvlh_body[row]), error)
        return Fix(samples.chaser[row] + noise[:6] * ((own.position_m,) * 3 + (own.velocity_m_s,) * 3), q)

    def thrust(self, instant: Instant) -> Thrust:
        start, end, measured = instant.previous_t, instant.t, np.zeros(3)
        for burn, scale in zip(self.world.truth.burns, self._burn_scales, strict=True):
            if burn.announced and burn.at_s < end and start < burn.at_s + burn.duration_s:
                share_per_s = scale * (share_done(burn, end) - share_done(burn, start)) / (end - start)
                measured += share_per_s * np.array(burn.delta_v_m_s)
        x, y, z = (measured @ instant.samples.R_lvlh_body[instant.row]).tolist()
        return Thrust((x, y, z))
