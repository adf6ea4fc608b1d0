"""The rate of `chaser/imu`, which carries the chaser's attitude through a silence of its odometry.

While the odometry speaks, the gyro's drift from it is a measurement of the bias:

    z = (the gyro's turn - the odometry's turn) / T = b + v,    R = (2 P_fix + N^2 T) / T^2

over a window of T seconds, where N is the angle random walk.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.blocks import Belief, Block, estimated_if
from relnav_filter.core.ukf import Innovation, Measurement
from relnav_filter.sensors import averaging
from relnav_filter.sensors.activity import Activity
from relnav_filter.sensors.base import Observation, Sensor
from relnav_filter.sensors.extrinsics import FarTest
from relnav_filter.settings import Calibration
from relnav_filter.states.chaser_attitude import GYRO_BIAS, GYRO_LABELS
from relnav_filter.tracking.revision import Hypothesis, Inflation
from relnav_filter.tracking.track import Track
from relnav_geometry.rotations import Triple
from relnav_io.arrays import Array

WRONG_BIAS = Hypothesis("a gyro's bias that is not as it was", (GYRO_BIAS,))
MOST_BIAS_RAD_S = 0.1
"""The physical bound: some degrees a second, as the cheapest MEMS parts have."""
_WINDOW_S = 10.0
"""Long enough for a drift of a degree an hour to stand out from a star tracker's noise."""


@dataclass(eq=False)
class _Window(Activity):
    turn_rad: Array = field(default_factory=lambda: np.zeros(3))
    duration_s: float = 0.0
    last_drift: Array | None = None
    windows: int = 0
    power: float = 0.0
    """N^2, as the windows show it."""


class Gyro(Sensor):
    NAME = "chaser/gyro"
    is_own_state = True
    reading_type = Triple
    activity: _Window

    def __init__(self, rig: Calibration, chaser: Chaser, *, used: bool) -> None:
        super().__init__(self.NAME)
        self.activity = _Window(1.0)
        self._chaser = chaser
        self._used = used
        self._stated_power = chaser.record.gyro_power = rig.gyro_noise_rad**2
        bias, sigma, role = rig.gyro_bias_rad_s, rig.gyro_sigma_rad_s, estimated_if(used and rig.gyro_sigma_rad_s)
        self._bias = Block(
            GYRO_BIAS, bias, sigma, walk=rig.gyro_walk_rad_s, role=role, labels=GYRO_LABELS, bounds=MOST_BIAS_RAD_S
        )
        self._is_far = FarTest(self._bias)
        chaser.record.gyro_bias_rad_s = self._bias.mean

    def blocks(self) -> list[Block]:
        return [self._bias]

    def receive(self, t: float, reading: Triple) -> Measurement | None:
        """Most samples only carry the attitude on. The one that completes a window gives a measurement."""
        window = self.activity
        if not self._used or not (drift := self._chaser.add_rate(t, reading)):
            return None
        window.turn_rad = window.turn_rad + drift[0] + self._chaser.record.gyro_bias_rad_s * drift[1]
        window.duration_s += drift[1]
        if window.duration_s < _WINDOW_S - 1e-6:
            return None
        drift_rad_s, duration_s = window.turn_rad / window.duration_s, window.duration_s
        window.turn_rad = np.zeros(3)
        window.duration_s = 0.0
        fix_rad2 = float(self._chaser.attitude_covariance.diagonal().max())
        self._learn_noise(drift_rad_s, duration_s, fix_rad2)
        variance = (2 * fix_rad2 + self._chaser.record.gyro_power * duration_s) / duration_s**2
        return Measurement(drift_rad_s, variance * np.eye(3), lambda states: states[GYRO_BIAS], (GYRO_BIAS,))

    def observe(self, t: float, reading: Measurement, track: Track) -> Observation | None:
        """The bias hardly changes, so it is fused where the track stands, ahead of measurements that are older."""
        return Observation(track.latest.t, reading, np.zeros((3, 6))) if self._bias.role == "estimated" else None

    def screen(self, innovation: Innovation, observation: Observation, track: Track) -> Innovation | None:
        """A drift that fails the gate is left out. It may be a bias far outside its prior, such as a MEMS gyro has,
        so the next window is left to say."""
        if not (screened := super().screen(innovation, observation, track)):
            track.revise(Inflation(WRONG_BIAS, {GYRO_BIAS: np.square(innovation.residual).sum() * np.eye(3)}))
        return screened

    def learn(self, innovation: Innovation, observation: Observation, nis: float, track: Track) -> None:
        self._chaser.record.gyro_bias_rad_s = track.state.belief[GYRO_BIAS].copy()

    def notes(self, belief: Belief) -> list[str]:
        if not any(self._is_far(belief)):
            return []
        return [f"the gyro has a bias of {3600 * math.degrees(np.linalg.norm(belief[GYRO_BIAS])):.0f} deg/h"]

    def _learn_noise(self, drift_rad_s: Array, duration_s: float, fix_rad2: float) -> None:
        """Use the Allan variance: two windows differ with the variance (6 P_fix + 2 N^2 T) / T^2, whatever the bias."""
        window = self.activity
        if window.last_drift is not None:
            window.windows += 1
            turn_rad2 = float(np.mean(np.square(drift_rad_s - window.last_drift))) * duration_s**2
            window.power += ((turn_rad2 - 6 * fix_rad2) / (2 * duration_s) - window.power) * averaging.gain(
                window.windows
            )
            self._chaser.record.gyro_power = max(window.power, self._stated_power)
        window.last_drift = drift_rad_s
