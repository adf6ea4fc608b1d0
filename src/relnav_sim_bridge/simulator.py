"""The sensors' readings of the true world. Each depends only on the seed, the sensor's name and its own time."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.chaser import Fix, Thrust
from relnav_dynamics.orbit import EARTH_RADIUS_M
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import exp, matrix, multiply, quad, triple, turn_into
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.keep_out import keep_out
from relnav_sim_bridge import lidar
from relnav_sim_bridge.commanded import CommandedFlight
from relnav_sim_bridge.flight import Flight, Samples, share_done
from relnav_sim_bridge.rendering.imaging import photograph
from relnav_sim_bridge.rendering.scene import Scene, Sky, nominal_materials
from relnav_sim_bridge.rendering.shutter import as_read_out
from relnav_sim_bridge.rig import TrueRig
from relnav_sim_bridge.schedule import MOMENT_S, Instant, Schedule
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.shape import TrueShape
from relnav_sim_bridge.streams import Stream, generator_at

__all__ = ["Instant", "Simulator"]
_hull = lru_cache(maxsize=1)(keep_out)


def _twist(start: Pose, end: Pose, duration_s: float) -> Array:
    turn = Rotation.from_matrix(end.R_frame_target @ start.R_frame_target.T).as_rotvec()
    return np.concatenate([(end.position_m - start.position_m) / duration_s, turn / duration_s])


class Simulator:
    """A method's `sensor` is the name of a camera or a LiDAR of the scenario."""

    def __init__(self, world: World, target: Target, *, commanded: bool = False) -> None:
        """`target` is the one that navigation is told. A chaser that is `commanded` flies by `commanded.thrusters`."""
        self.world = world
        self.shape = TrueShape(world, target)
        self.target = self.shape.at(0.0)
        """The true one, at the start."""
        self.rig = TrueRig(world)
        self.commanded = CommandedFlight(world, target) if commanded else None
        self._flight = self.commanded or Flight(world, target)
        self.start_ns = round(self._flight.start.timestamp()) * 10**9
        signs = generator_at(Stream.BURN, world.seed).choice([-1, 1], len(world.truth.burns))
        self._burn_scales = 1 + world.truth.chaser.burn_error * signs
        sign = generator_at(Stream.THRUST, world.seed).choice([-1, 1])
        self._thrust_scale = 1 + world.truth.chaser.burn_error * sign

    def instants(self) -> Iterator[Instant]:
        """Yield every whole second up to the duration, and each sensor's times between."""
        return iter(Schedule(self.world, self._flight, self.rig))

    def bias_m(self, instant: Instant, sensor: str = "lidar") -> float:
        return float(self.rig.lidars[sensor].bias_m[int(instant.t)])

    def true_figures(self, instant: Instant) -> dict[str, float]:
        """Return the true value of each calibration figure of the filter's status."""
        biases = {
            "bias_m" if name == "lidar" else f"{name}_bias_m": self.bias_m(instant, name) for name in self.rig.lidars
        }
        centre = {f"com_{axis}_m": float(v) for axis, v in zip("xyz", self._flight.centre_of_mass_m, strict=True)}
        return biases | self.rig.figures(instant.cooled) | centre | self.shape.figures(instant.t)

    def flight_figures(self, instant: Instant) -> dict[str, float]:
        """Return what a commanded chaser has spent so far, and how far it truly is from the craft and from its goal."""
        assert self.commanded
        thrusters = self.commanded.thrusters
        figures = {"delta_v_m_s": thrusters.delta_v_m_s, "clipped": thrusters.clipped, "refused": thrusters.refused}
        pose = Pose(matrix(quad(instant.relative, 6)), instant.relative[:3])
        chaser_m = -pose.position_m[None] @ pose.R_frame_target
        distances_m, _ = _hull(self.shape.at(instant.t)).distances(chaser_m, {})
        figures["true_clearance_m"] = float(distances_m[0]) - self.world.chaser.radius_m
        if not (goal := self.world.goal):
            return figures
        hold_m, faced_m = pose.place(np.array([goal.position_m, goal.faced_m(self.target)]))
        looking = instant.samples.R_lvlh_body[instant.row] @ self.world.boresight
        off_rad = math.atan2(np.linalg.norm(np.cross(looking, faced_m)), looking @ faced_m)
        return figures | {"goal_error_m": float(np.linalg.norm(hold_m)), "goal_error_deg": math.degrees(off_rad)}

    def camera_sight(self, instant: Instant, sensor: str = "camera") -> tuple[Pose, Array]:
        """Return the target's pose in the camera's true frame at the true time of its stamp, and R_camera_lvlh."""
        return self._sight_in(instant.exposures[sensor].samples, instant, sensor)

    def markers_seen(self, instant: Instant, sensor: str = "camera") -> Array:
        """Return each marker's place in the camera's true frame, at the time of its own row."""
        pose = self.camera_sight(instant, sensor)[0]
        points_m = pose.place(self.shape.at(instant.t).markers_m)
        twist = self._camera_twist(instant, sensor)
        if twist is None:
            return points_m
        return as_read_out(self.rig.cameras[sensor].lens, points_m, pose.position_m, twist)

    def _camera_twist(self, instant: Instant, sensor: str) -> Array | None:
        later = instant.exposures[sensor].later
        if later is None:
            return None
        return _twist(self.camera_sight(instant, sensor)[0], self._sight_in(later, instant, sensor)[0], MOMENT_S)

    def _sight_in(self, samples: Samples, instant: Instant, sensor: str) -> tuple[Pose, Array]:
        camera = self.rig.cameras[sensor]
        jitter_rad = instant.exposures[sensor].jitter_rad
        state = samples.relative[instant.row]
        R_lvlh_body = samples.R_lvlh_body[instant.row]
        R_body_camera = camera.R_body_camera @ matrix(exp(triple(jitter_rad[instant.row], 0)))
        R_camera_lvlh = (R_lvlh_body @ R_body_camera).T
        position_m = R_camera_lvlh @ (state[:3] - R_lvlh_body @ camera.position_m)
        return Pose(R_camera_lvlh @ matrix(quad(state, 6)), position_m), R_camera_lvlh

    def _lidar_path(self, instant: Instant, sensor: str) -> Array:
        if sensor not in instant.scan_paths:
            raise ValueError(f"no scan of '{sensor}' is due at t = {instant.t}")
        R_body_lidar, position_m = self.rig.lidars[sensor].mount(instant.cooled)
        path = instant.scan_paths[sensor].copy()
        path[:, :, 3] -= position_m
        return np.asarray(R_body_lidar.T @ path)

    def lidar_sight(self, instant: Instant, after_s: float = 0.0, sensor: str = "lidar") -> Pose:
        """Return the target's pose in the LiDAR's true frame, when its clock reads that long after the stamp."""
        path = self._lidar_path(instant, sensor)
        scan_s = self.world.truth.lidar.scan_s
        T_lidar_target = lidar.along(path, np.array([after_s / scan_s]))[0] if after_s and scan_s else path[0]
        return Pose(T_lidar_target[:, :3].copy(), T_lidar_target[:, 3].copy())

    def lidar_twist(self, instant: Instant, sensor: str = "lidar") -> Array:
        """Return the velocity of the target's origin, then its rate, in the LiDAR's axes.

        Over a scan they are relative to the LiDAR. An instant scan shows no motion, and is given that in `lvlh`.
        """
        start = self.lidar_sight(instant, sensor=sensor)
        scan_s = self.world.truth.lidar.scan_s
        if not scan_s:
            state = instant.relative
            velocity = state[3:6] @ matrix(quad(state, 6))
            return np.concatenate([start.R_frame_target @ velocity, start.R_frame_target @ state[10:]])
        return _twist(start, self.lidar_sight(instant, scan_s, sensor), scan_s)

    def scene(self, instant: Instant, sensor: str = "camera") -> Scene:
        pose, R_camera_lvlh = self.camera_sight(instant, sensor)
        samples = instant.exposures[sensor].samples
        row = instant.row
        sky = None
        if self.world.orbit and self.world.truth.sun_phase_deg is None:
            earth_rad = math.asin(EARTH_RADIUS_M / np.linalg.norm(samples.chaser[row, :3]))
            sky = Sky(R_camera_lvlh @ samples.R_inertial_lvlh[row].T, -R_camera_lvlh[:, 0], earth_rad)
        sun = R_camera_lvlh @ samples.sun_lvlh[row]
        materials = nominal_materials(self.target.require_mesh())
        lens = self.rig.cameras[sensor].lens
        sunlight = float(samples.sunlight[row])
        twist = self._camera_twist(instant, sensor)
        return Scene(lens, pose.R_frame_target, pose.position_m, sun, sunlight, materials, sky, twist=twist)

    def image(self, instant: Instant, sensor: str = "camera") -> Array:
        rng = generator_at(Stream.IMAGE, self.world.seed, instant.t, sensor)
        mesh = self.shape.at(instant.t + self.rig.cameras[sensor].clock_s).require_mesh()
        return photograph(mesh, self.scene(instant, sensor), self.world.truth.image, rng)

    def cloud(self, instant: Instant, sensor: str = "lidar") -> Scan:
        rng = generator_at(Stream.CLOUD, self.world.seed, instant.t, sensor)
        path = self._lidar_path(instant, sensor)
        middle_t = instant.t + self.rig.lidars[sensor].clock_s + self.world.truth.lidar.scan_s / 2
        mesh = self.shape.at(middle_t).require_mesh()
        return lidar.sweep(mesh, path, self.world.truth.lidar, self.bias_m(instant, sensor), rng)

    def fix(self, instant: Instant) -> Fix:
        own = self.world.truth.chaser
        samples = instant.samples
        row = instant.row
        sigma_rad = math.radians(own.attitude_deg)
        error = exp(triple(instant.noise * sigma_rad, 6))
        q = multiply(turn_into(samples.R_inertial_lvlh[row] @ samples.R_lvlh_body[row]), error)
        state = samples.chaser[row] + instant.noise[:6] * np.repeat([own.position_m, own.velocity_m_s], 3)
        return Fix(state, q, sigma_rad**2 * np.eye(3) if sigma_rad else None)

    def thrust(self, instant: Instant) -> Thrust:
        """Return the measured acceleration from thrust in the body's axes, as the mean since the last instant."""
        start = instant.previous_t
        end = instant.t
        measured = np.zeros(3)
        for burn, scale in zip(self.world.truth.burns, self._burn_scales, strict=True):
            if burn.announced and burn.at_s < end and start < burn.at_s + burn.duration_s:
                share_per_s = scale * (share_done(burn, end) - share_done(burn, start)) / (end - start)
                measured += share_per_s * np.array(burn.delta_v_m_s)
        measured = measured @ instant.samples.R_lvlh_body[instant.row]
        if self.commanded:
            measured += self._thrust_scale * self.commanded.acceleration_m_s2
        x, y, z = (measured + self.rig.accelerometer_m_s2).tolist()
        return Thrust((x, y, z))

    def acceleration(self, instant: Instant) -> Array:
        """Return `thrust` in the Imu's axes, as the accelerometer sends it."""
        return np.asarray(self.thrust(instant).acceleration_m_s2 @ self.world.imu.R_body_frame)

    def rate(self, instant: Instant) -> Array:
        """Return the gyro's reading: the body's inertial rate in the Imu's axes, as the mean since the last instant."""
        turn_rad = Rotation.from_matrix(instant.R_previous_body).as_rotvec()
        rate_rad_s = turn_rad / (instant.t - instant.previous_t) + self.rig.gyro_rad_s
        if sigma_rad_s := self.rate_sigma(instant):
            rate_rad_s += sigma_rad_s * generator_at(Stream.GYRO, self.world.seed, instant.t).normal(size=3)
        return np.asarray(rate_rad_s @ self.world.imu.R_body_frame)

    def rate_sigma(self, instant: Instant) -> float:
        """Return the white noise of `rate`, which is the angle random walk averaged since the last instant."""
        return self.rig.gyro_walk_rad_root_s / math.sqrt(instant.t - instant.previous_t)
