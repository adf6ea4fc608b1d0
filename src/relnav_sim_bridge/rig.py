"""The simulator's own rig: how the mounts, clocks and lens differ from what the scenario states."""

import numpy as np

from relnav_geometry.rotations import exp, matrix, triple
from relnav_io.arrays import Array
from relnav_sim_bridge.settings import World

_RIG_STREAM = 17


class TrueRig:
    def __init__(self, world: World) -> None:
        errors, self._lidar = world.truth.rig, world.lidar
        rng = np.random.default_rng([_RIG_STREAM, world.seed])

        def chosen(given: object, sigma: float, mean: float = 0.0) -> Array:
            """It draws in any case, so that to set one error leaves the others as they were."""
            drawn = mean + sigma * rng.normal(size=3)
            return drawn if given is None else np.resize(np.array(given, float), 3)

        self._shift_m = chosen(errors.lidar_shift_m, errors.lidar_shift_sigma_m)
        self._turn_rad = np.radians(chosen(errors.lidar_turn_deg, errors.lidar_turn_sigma_deg))
        self._shadow_turn_rad = np.radians(chosen(errors.shadow_turn_deg, errors.shadow_turn_sigma_deg))
        self.lidar_clock_s = float(chosen(errors.lidar_clock_s, errors.lidar_clock_sigma_s)[0])
        self.focal_scale = float(chosen(errors.focal_scale, errors.focal_scale_sigma, mean=1.0)[0])
        self.accelerometer_m_s2 = chosen(errors.accelerometer_m_s2, errors.accelerometer_sigma_m_s2)
        stated = world.camera
        self.camera = stated.model_copy(update={"fx": stated.fx * self.focal_scale, "fy": stated.fy * self.focal_scale})

    def _turn(self, cooled: float) -> Array:
        return np.asarray(self._turn_rad + cooled * self._shadow_turn_rad)

    def lidar_mount(self, cooled: float) -> tuple[Array, Array]:
        """R_body_lidar and the LiDAR's position. `cooled` goes from 0 in the light to 1 after long in shadow."""
        return matrix(
            exp(triple(self._turn(cooled), 0))
        ) @ self._lidar.R_body_sensor, self._lidar.position_m + self._shift_m

    def figures(self, cooled: float) -> dict[str, float]:
        """Under the names that the filter's status gives them."""
        vectors = {
            "lidar_{}_m": self._shift_m,
            "lidar_r{}_rad": self._turn(cooled),
            "accelerometer_{}_m_s2": self.accelerometer_m_s2,
        }
        return {
            **{
                name.format(axis): float(v)
                for name, vector in vectors.items()
                for axis, v in zip("xyz", vector, strict=True)
            },
            "lidar_clock_s": self.lidar_clock_s,
            "focal_scale": self.focal_scale,
        }
