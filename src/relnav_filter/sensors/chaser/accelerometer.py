"""The acceleration of `chaser/imu`. It drives the prediction, and the target's motion reveals its bias."""

import math

import numpy as np

from relnav_dynamics.chaser import Chaser, Thrust
from relnav_filter.core.blocks import Belief, Block, estimated_if
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.extrinsics import FarTest
from relnav_filter.settings import Calibration
from relnav_filter.states.translation import ACCELEROMETER, ACCELEROMETER_LABELS
from relnav_filter.tracking.track import Track

MOST_BIAS_M_S2 = 0.5
"""The physical bound: 50 milli-g, as the cheapest MEMS parts have. Gravity that was left in is far past it."""


class Accelerometer(Sensor):
    NAME = "chaser/imu"
    is_own_state = True
    reading_type = Thrust

    def __init__(self, rig: Calibration, chaser: Chaser, *, estimated: bool) -> None:
        super().__init__(self.NAME)
        self._chaser = chaser
        bias, sigma, walk = rig.accelerometer_bias_m_s2, rig.accelerometer_sigma_m_s2, rig.accelerometer_walk_m_s2
        role = estimated_if(estimated and sigma)
        self._bias = Block(ACCELEROMETER, bias, sigma, walk=walk, role=role, labels=ACCELEROMETER_LABELS)
        self._is_far = FarTest(self._bias)

    def blocks(self) -> list[Block]:
        return [self._bias]

    def receive(self, t: float, reading: Thrust) -> None:
        self._chaser.add_thrust(t, reading)

    def warning(self, t: float, track: Track | None) -> str:
        is_physical = not track or math.hypot(*track.latest.belief[ACCELEROMETER].tolist()) < MOST_BIAS_M_S2
        return "" if is_physical else f"{self.name}'s bias is outside its physical bounds"

    def notes(self, belief: Belief) -> list[str]:
        if not any(self._is_far(belief)):
            return []
        return [f"{self.name} has a bias of {np.linalg.norm(belief[ACCELEROMETER]):.2g} m/s2"]
