"""The simulator's own rig: how the mounts, clocks and lenses differ from what the scenario states."""

import math

import numpy as np

from relnav_geometry.rotations import exp, matrix, triple
from relnav_geometry.sensors import Camera, Lidar
from relnav_io.arrays import Array
from relnav_sim_bridge.settings import RigTruth, World
from relnav_sim_bridge.streams import Stream, generator, generator_at

_SECONDS_PER_HOUR = 3600


def _draw(rng: np.random.Generator, sigma: float, given: object = None, mean: float = 0.0) -> Array:
    """Return an error for each axis. It is drawn even if it is given, so that the later draws stay the same."""
    drawn = mean + sigma * rng.normal(size=3)
    return drawn if given is None else np.resize(np.array(given, float), 3)


def _by_axis(pattern: str, vector: Array) -> dict[str, float]:
    return {pattern.format(axis): float(value) for axis, value in zip("xyz", vector, strict=True)}


def _mount_figures(name: str, shift_m: Array, turn_rad: Array) -> dict[str, float]:
    return _by_axis(name + "_{}_m", shift_m) | _by_axis(name + "_r{}_rad", turn_rad)


class TrueLidar:
    """A LiDAR's true mount, clock and range bias. `cooled` goes from 0 in the light to 1 after long in shadow."""

    def __init__(self, name: str, stated: Lidar, world: World, errors: RigTruth, rng: np.random.Generator) -> None:
        self._name = name
        self._stated = stated
        self._shift_m = _draw(rng, errors.lidar_shift_sigma_m, errors.lidar_shift_m)
        self._turn_rad = np.radians(_draw(rng, errors.lidar_turn_sigma_deg, errors.lidar_turn_deg))
        self._shadow_turn_rad = np.radians(_draw(rng, errors.shadow_turn_sigma_deg, errors.shadow_turn_deg))
        self.clock_s = float(_draw(rng, errors.lidar_clock_sigma_s, errors.lidar_clock_s)[0])
        first_bias_m = world.truth.lidar.bias_m
        if name != "lidar":
            first_bias_m += errors.lidar_bias_sigma_m * rng.normal()
        steps = generator_at(Stream.RANGE_BIAS, world.seed, sensor=name).normal(size=math.ceil(world.duration_s) + 1)
        steps_m = steps * world.truth.lidar.bias_walk_m
        self.bias_m = first_bias_m + np.cumsum(steps_m) - steps_m[0]
        """The range bias in each second."""

    def _turn(self, cooled: float) -> Array:
        return np.asarray(self._turn_rad + cooled * self._shadow_turn_rad)

    def mount(self, cooled: float) -> tuple[Array, Array]:
        """Return R_body_lidar and the LiDAR's position."""
        R_body_lidar = matrix(exp(triple(self._turn(cooled), 0))) @ self._stated.R_body_sensor
        return R_body_lidar, self._stated.position_m + self._shift_m

    def figures(self, cooled: float) -> dict[str, float]:
        return _mount_figures(self._name, self._shift_m, self._turn(cooled))


class TrueCamera:
    """A camera's true lens, mount and clock. The datum's mount and clock are as stated, by definition."""

    def __init__(
        self, name: str, stated: Camera, errors: RigTruth, rng: np.random.Generator, *, is_datum: bool
    ) -> None:
        self._name = name
        self._is_datum = is_datum
        self.focal_scale = float(_draw(rng, errors.focal_scale_sigma, errors.focal_scale, mean=1.0)[0])
        self.lens = stated.model_copy(update={"fx": stated.fx * self.focal_scale, "fy": stated.fy * self.focal_scale})
        self.R_body_camera = stated.R_body_sensor
        self.position_m = np.array(stated.at_optical_centre().position_m)
        self.clock_s = 0.0
        if not is_datum:
            self._shift_m = _draw(rng, errors.camera_shift_sigma_m)
            self._turn_rad = np.radians(_draw(rng, errors.camera_turn_sigma_deg))
            self.clock_s = float(_draw(rng, errors.camera_clock_sigma_s)[0])
            self.R_body_camera = matrix(exp(triple(self._turn_rad, 0))) @ self.R_body_camera
            self.position_m += self._shift_m

    def figures(self) -> dict[str, float]:
        figures = {"focal_scale" if self._name == "camera" else f"{self._name}_focal_scale": self.focal_scale}
        if not self._is_datum:
            figures |= _mount_figures(self._name, self._shift_m, self._turn_rad)
            figures[f"{self._name}_clock_s"] = self.clock_s
        return figures


class TrueRig:
    """Every sensor's true calibration. `camera` and `lidar` are here even if disabled, as they share one stream."""

    def __init__(self, world: World) -> None:
        errors = world.truth.rig
        self._has_gyro = world.imu.gyro
        rng = generator(Stream.RIG, world.seed)
        self.lidars = {"lidar": TrueLidar("lidar", world.lidar, world, errors, rng)}
        self.cameras = {"camera": TrueCamera("camera", world.camera, errors, rng, is_datum=True)}
        self.accelerometer_m_s2 = _draw(rng, errors.accelerometer_sigma_m_s2, errors.accelerometer_m_s2)
        gyro_deg_h = _draw(rng, errors.gyro_bias_sigma_deg_h, errors.gyro_bias_deg_h)
        self.gyro_rad_s = np.radians(gyro_deg_h) / _SECONDS_PER_HOUR
        self.gyro_walk_rad_root_s = math.radians(errors.gyro_walk_deg_root_h) / math.sqrt(_SECONDS_PER_HOUR)

        # An error that the scenario gives outright is that of `camera` or `lidar`. Further sensors draw all theirs.
        sigmas = RigTruth(**{key: value for key, value in errors if "_sigma" in key})
        for name, lidar in world.lidars.items():
            if lidar.enabled:
                self.lidars[name] = TrueLidar(name, lidar, world, sigmas, generator(Stream.RIG, world.seed, name))
        for name, camera in world.cameras.items():
            if camera.enabled:
                rng = generator(Stream.RIG, world.seed, name)
                self.cameras[name] = TrueCamera(name, camera, sigmas, rng, is_datum=name == world.datum)

    @property
    def camera(self) -> Camera:
        """The true lens of `camera`."""
        return self.cameras["camera"].lens

    def figures(self, cooled: float) -> dict[str, float]:
        """Return the errors under the names that the filter's status gives them."""
        figures: dict[str, float] = {}
        for lidar in self.lidars.values():
            figures |= lidar.figures(cooled)
        figures |= _by_axis("accelerometer_{}_m_s2", self.accelerometer_m_s2)
        figures |= {f"{name}_clock_s": lidar.clock_s for name, lidar in self.lidars.items()}
        for camera in self.cameras.values():
            figures |= camera.figures()
        if self._has_gyro:
            figures |= _by_axis("gyro_{}_rad_s", self.gyro_rad_s)
        return figures
