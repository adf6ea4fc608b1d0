"""The acceleration of `chaser/imu`. It drives the prediction, and the target's motion reveals its bias."""

import math

import numpy as np

from relnav_dynamics.chaser import Chaser, Thrust
from relnav_dynamics.vehicle import Vehicle
from relnav_filter.core.blocks import Belief, Block, estimated_if
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.extrinsics import FarTest
from relnav_filter.settings import Calibration
from relnav_filter.states.translation import ACCELEROMETER, ACCELEROMETER_LABELS
from relnav_filter.tracking.track import Track
from relnav_io.arrays import Array

MOST_BIAS_M_S2 = 0.5
"""The physical bound: 50 milli-g, as the cheapest MEMS parts have. Gravity that was left in is far past it."""
_RESTING_SIGMAS, _RESTING_GAIN = 4.0, 0.05
"""The first reading within that many of the bias's sigmas is the resting one, which then follows the others."""


class Accelerometer(Sensor):
    NAME = "chaser/imu"
    is_own_state = True
    reading_type = Thrust

    def __init__(self, rig: Calibration, chaser: Chaser, vehicle: Vehicle, *, estimated: bool) -> None:
        super().__init__(self.NAME)
        self._chaser = chaser
        self._deadband_m_s2 = vehicle.least_impulse_n_s / vehicle.mass_kg / 2
        bias, sigma, walk = rig.accelerometer_bias_m_s2, rig.accelerometer_sigma_m_s2, rig.accelerometer_walk_m_s2
        role = estimated_if(estimated and sigma)
        self._bias = Block(ACCELEROMETER, bias, sigma, walk=walk, role=role, labels=ACCELEROMETER_LABELS)
        self._is_far = FarTest(self._bias)

    def blocks(self) -> list[Block]:
        return [self._bias]

    def receive(self, t: float, reading: Thrust) -> None:
        is_resting = self._deadband_m_s2 and self._is_resting(np.array(reading.acceleration_m_s2))
        self._chaser.add_thrust(t, Thrust((0.0, 0.0, 0.0)) if is_resting else reading)

    def _is_resting(self, reading_m_s2: Array) -> bool:
        """Apply a deadband, so that the bias acts only during burns. Bearings alone cannot find all of that bias, and
        in an eclipse the rest moves the estimate by hundreds of metres."""
        record, bias = self._chaser.record, self._bias
        if record.resting_m_s2 is None:
            reach_m_s2 = _RESTING_SIGMAS * np.sqrt(bias.covariance.diagonal()) + self._deadband_m_s2
            if (np.abs(reading_m_s2 - bias.mean) > reach_m_s2).any():
                return False
            record.resting_m_s2 = reading_m_s2
        change_m_s2 = reading_m_s2 - record.resting_m_s2
        if np.abs(change_m_s2).max() > self._deadband_m_s2:
            return False
        record.resting_m_s2 = record.resting_m_s2 + _RESTING_GAIN * change_m_s2
        return True

    def warning(self, t: float, track: Track | None) -> str:
        is_physical = not track or math.hypot(*track.latest.belief[ACCELEROMETER].tolist()) < MOST_BIAS_M_S2
        return "" if is_physical else f"{self.name}'s bias is outside its physical bounds"

    def notes(self, belief: Belief) -> list[str]:
        if not any(self._is_far(belief)):
            return []
        return [f"{self.name} has a bias of {np.linalg.norm(belief[ACCELEROMETER]):.2g} m/s2"]
