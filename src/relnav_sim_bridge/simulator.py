"""The sensors' readings of the true world. Each depends only on the seed and its own time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.chaser import Fix, Thrust
from relnav_dynamics.orbit import EARTH_RADIUS_M
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import exp, matrix, multiply, quad, triple, turn_into
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_sim_bridge import lidar
from relnav_sim_bridge.flight import Flight, Samples, share_done, within
from relnav_sim_bridge.imaging import photograph
from relnav_sim_bridge.rig import TrueRig
from relnav_sim_bridge.scene import Scene, Sky, nominal_materials
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.shape import true_angles_rad, true_target

_BURST_S = 30
_SECONDS_AT_ONCE = 100
_POSES_IN_A_SCAN = 5
_JITTER, _IMAGE, _CLOUD, _BIAS, _FIX, _BURN = range(10, 16)


@dataclass(frozen=True, eq=False)
class Instant:
    """A time at which something is sent, and the truth then."""

    t: float
    previous_t: float
    samples: Samples
    row: int
    has_image: bool
    has_cloud: bool
    has_fix: bool
    jitter_rad: Array
    """The camera's turn about its own axes."""
    noise: Array
    """Nine standard normal numbers, for the chaser's own navigation."""
    cooled: float
    """How far the LiDAR's mount has turned with the shadow, 0 to 1."""
    scan_path: Array | None
    """T_body_target at even times through the scan that is stamped now. None if no scan is due."""

    @property
    def relative(self) -> Array:
        return np.asarray(self.samples.relative[self.row])

    @property
    def sunlight(self) -> float:
        return float(self.samples.sunlight[self.row])


class Simulator:
    def __init__(self, world: World, target: Target) -> None:
        self.world = world
        self.target = true_target(world, target)
        self._flight = Flight(world, target)
        self._angles_rad = dict(
            zip((hinge.label for hinge in target.hinges), true_angles_rad(world, target).tolist(), strict=True)
        )
        self.rig = TrueRig(world)
        self._scanned_flight = Flight(world, target)  # the same motion, sampled by the LiDAR's clock
        self.start_ns = round(self._flight.start.timestamp()) * 10**9
        steps = self._rng(_BIAS).normal(size=math.ceil(world.duration_s) + 1) * world.truth.lidar.bias_walk_m
        self._bias_m = world.truth.lidar.bias_m + np.cumsum(steps) - steps[0]
        self._bursts = self._rng(_JITTER).random(len(steps) // _BURST_S + 1) < world.truth.shake.burst_share
        self._burn_scales = 1 + world.truth.chaser.burn_error * self._rng(_BURN).choice([-1, 1], len(world.truth.burns))

    def _rng(self, stream: int, t: float = -1e-6) -> np.random.Generator:
        return np.random.default_rng([stream, self.world.seed, round(t * 1e6) + 1])

    def instants(self) -> Iterator[Instant]:
        """Every whole second up to the duration, and each sensor's times between."""
        world, truth, previous_t = self.world, self.world.truth, 0.0
        cooled = shade = 0.0
        shift_px, camera = truth.shake.shift_px, world.camera
        jitter = np.array([shift_px / camera.fy, shift_px / camera.fx, np.radians(truth.shake.roll_deg)])
        for start in range(0, int(world.duration_s) + 1, _SECONDS_AT_ONCE):
            end = min(start + _SECONDS_AT_ONCE, int(world.duration_s) + 1e-3)
            seconds, images, clouds = (
                (np.arange(math.ceil(start * rate - 1e-9), math.ceil(end * rate - 1e-9)) / rate).round(6)
                for rate in (1.0, world.camera.rate_hz, world.lidar.rate_hz)
            )
            t = np.unique(np.concatenate([seconds, images, clouds]))
            samples, awake = self._flight.sample(t), ~within(t, truth.silent_spans_s)
            has_image = np.isin(t, images) & awake & camera.enabled
            has_fix = ~within(t, truth.chaser.silent_spans_s) & truth.chaser.published
            paths = self._scan_paths(clouds)
            can_range = truth.lidar.works_in_dark | (samples.sunlight > 0)
            has_cloud = np.isin(t, clouds) & awake & world.lidar.enabled & can_range
            bursts = 1 + 2 * self._bursts[t.astype(int) // _BURST_S, None]
            jitters = self._rng(_JITTER, start).normal(size=(len(t), 3)) * jitter * bursts
            noise = self._rng(_FIX, start).normal(size=(len(t), 9))
            for row, now in enumerate(t.tolist()):
                cooled = shade + (cooled - shade) * math.exp((previous_t - now) / truth.rig.shadow_time_constant_s)
                sent = bool(has_image[row]), bool(has_cloud[row]), bool(has_fix[row])
                yield Instant(now, previous_t, samples, row, *sent, jitters[row], noise[row], cooled, paths.get(now))
                previous_t = now
                shade = 1 - float(samples.sunlight[row])

    def _scan_paths(self, stamps: Array) -> dict[float, Array]:
        if not len(stamps):
            return {}
        scan_s = self.world.truth.lidar.scan_s
        after_s = self.rig.lidar_clock_s + np.linspace(0, scan_s, _POSES_IN_A_SCAN if scan_s else 1)
        poses = self._scanned_flight.sample(np.add.outer(stamps, after_s).ravel()).T_body_target()
        return dict(zip(stamps.tolist(), poses.reshape(len(stamps), -1, 3, 4), strict=True))

    def bias_m(self, instant: Instant) -> float:
        return float(self._bias_m[int(instant.t)])

    def true_figures(self, instant: Instant) -> dict[str, float]:
        """The true value of each calibration figure of the filter's status."""
        centre = {f"com_{axis}_m": float(v) for axis, v in zip("xyz", self._flight.centre_of_mass_m, strict=True)}
        return {"bias_m": self.bias_m(instant), **self.rig.figures(instant.cooled), **centre, **self._angles_rad}

    def camera_sight(self, instant: Instant) -> tuple[Pose, Array]:
        """The target's pose in the camera's frame, and R_camera_lvlh."""
        camera, state = self.world.camera, instant.relative
        R_lvlh_body = instant.samples.R_lvlh_body[instant.row]
        R_camera_lvlh = (R_lvlh_body @ (camera.R_body_sensor @ matrix(exp(triple(instant.jitter_rad, 0))))).T
        position_m = R_camera_lvlh @ (state[:3] - R_lvlh_body @ camera.position_m)
        return Pose(R_camera_lvlh @ matrix(quad(state, 6)), position_m), R_camera_lvlh

    def _lidar_path(self, instant: Instant) -> Array:
        if instant.scan_path is None:
            raise ValueError(f"no scan is due at t = {instant.t}")
        R_body_lidar, position_m = self.rig.lidar_mount(instant.cooled)
        path = instant.scan_path.copy()
        path[:, :, 3] -= position_m
        return np.asarray(R_body_lidar.T @ path)

    def lidar_sight(self, instant: Instant, after_s: float = 0.0) -> Pose:
        """The target's pose in the LiDAR's true frame, when the LiDAR's clock reads that long after the stamp."""
        path, scan_s = self._lidar_path(instant), self.world.truth.lidar.scan_s
        T_lidar_target = lidar.along(path, np.array([after_s / scan_s]))[0] if after_s and scan_s else path[0]
        return Pose(T_lidar_target[:, :3].copy(), T_lidar_target[:, 3].copy())

    def lidar_twist(self, instant: Instant) -> Array:
        """The velocity of the target's origin, then its rate, in the LiDAR's axes.

        Over a scan they are relative to the LiDAR. An instant scan shows no motion, and is given that in `lvlh`.
        """
        start, scan_s, state = self.lidar_sight(instant), self.world.truth.lidar.scan_s, instant.relative
        if not scan_s:
            velocity = state[3:6] @ matrix(quad(state, 6))
            return np.concatenate([start.R_camera_target @ velocity, start.R_camera_target @ state[10:]])
        end = self.lidar_sight(instant, scan_s)
        turn = Rotation.from_matrix(end.R_camera_target @ start.R_camera_target.T).as_rotvec()
        return np.concatenate([(end.position_m - start.position_m) / scan_s, turn / scan_s])

    def scene(self, instant: Instant) -> Scene:
        (pose, R_camera_lvlh), samples, row = self.camera_sight(instant), instant.samples, instant.row
        sky = None
        if self.world.orbit and self.world.truth.sun_phase_deg is None:
            earth_rad = math.asin(EARTH_RADIUS_M / np.linalg.norm(samples.chaser[row, :3]))
            sky = Sky(R_camera_lvlh @ samples.R_inertial_lvlh[row].T, -R_camera_lvlh[:, 0], earth_rad)
        sun = R_camera_lvlh @ samples.sun_lvlh[row]
        materials = nominal_materials(self.target.require_mesh())
        return Scene(self.rig.camera, pose.R_camera_target, pose.position_m, sun, instant.sunlight, materials, sky)

    def image(self, instant: Instant) -> Array:
        return photograph(
            self.target.require_mesh(), self.scene(instant), self.world.truth.image, self._rng(_IMAGE, instant.t)
        )

    def cloud(self, instant: Instant) -> Scan:
        mesh, rng = self.target.require_mesh(), self._rng(_CLOUD, instant.t)
        return lidar.sweep(mesh, self._lidar_path(instant), self.world.truth.lidar, self.bias_m(instant), rng)

    def fix(self, instant: Instant) -> Fix:
        own, samples, row, noise = self.world.truth.chaser, instant.samples, instant.row, instant.noise
        error = exp(triple(noise * math.radians(own.attitude_deg), 6))
        q = multiply(turn_into(samples.R_inertial_lvlh[row] @ samples.R_lvlh_body[row]), error)
        state = samples.chaser[row] + noise[:6] * ((own.position_m,) * 3 + (own.velocity_m_s,) * 3)
        return Fix(state, q, math.radians(own.attitude_deg) ** 2 * np.eye(3) if own.attitude_deg else None)

    def thrust(self, instant: Instant) -> Thrust:
        start, end, measured = instant.previous_t, instant.t, np.zeros(3)
        for burn, scale in zip(self.world.truth.burns, self._burn_scales, strict=True):
            if burn.announced and burn.at_s < end and start < burn.at_s + burn.duration_s:
                share_per_s = scale * (share_done(burn, end) - share_done(burn, start)) / (end - start)
                measured += share_per_s * np.array(burn.delta_v_m_s)
        x, y, z = (measured @ instant.samples.R_lvlh_body[instant.row] + self.rig.accelerometer_m_s2).tolist()
        return Thrust((x, y, z))
