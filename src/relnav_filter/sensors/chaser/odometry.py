"""The chaser's own navigation solution. It places `lvlh` and the body, and is tested but not fused."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.chaser import Chaser, Fix
from relnav_dynamics.coasting import centre_state
from relnav_dynamics.orbit import EARTH_RADIUS_M
from relnav_filter.core.blocks import Belief, Block
from relnav_filter.core.predictor import State
from relnav_filter.sensors.activity import Activity
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.chaser.conventions import ConventionTest
from relnav_filter.settings import FilterSettings
from relnav_filter.states import motion
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_filter.states.chaser_attitude import ChaserAttitude
from relnav_filter.states.motion import MOTION, TRANSLATION
from relnav_filter.tracking.hypotheses import covering
from relnav_filter.tracking.track import Track
from relnav_io.arrays import Array

_OVERDUE_S = 1.5
"""A fix that is later than this is missing, and not merely slow. A position may also be repeated for this long, as a
receiver's is between its own fixes."""
_LEAST_ADVANCE = 0.5
"""Of the way that the velocity says. No error of a receiver comes near that."""
_BURN_SIGMAS = 10.0
"""A thrust of this many sigmas of the accelerometer's bias is surely a burn."""


@dataclass(eq=False)
class _Heard(Activity):
    position_m: Array | None = None
    """Of the last fix that had moved on along the orbit."""
    moved_t: float = -math.inf
    has_moved: bool = False
    is_frozen: bool = False
    convention: ConventionTest = field(default_factory=ConventionTest)
    target: Array | None = None
    """The track's latest position and velocity of the centre of mass."""


class Odometry(Sensor):
    NAME = "chaser/odometry"
    is_own_state = True
    reading_type = Fix
    activity: _Heard

    def __init__(self, settings: FilterSettings, chaser: Chaser, *, has_gyro: bool) -> None:
        super().__init__(self.NAME)
        self.activity = _Heard(self.activity.period_s)
        self._chaser = chaser
        self._error = ChaserAttitude(settings.chaser_spin_noise, chaser, has_gyro=has_gyro)
        self._is_tested = settings.recover
        self._rig = settings.calibration

    def blocks(self) -> list[Block]:
        return [self._error]

    def receive(self, t: float, reading: Fix) -> None:
        """A fix that has frozen is left out, so that the filter bridges it as it does a silence."""
        heard = self.activity
        if self._is_tested and reading.state[:3] @ reading.state[:3] > EARTH_RADIUS_M**2:
            self._test_advance(t, reading)
            if heard.is_frozen:
                return
            if heard.has_moved and heard.moved_t == t:
                self._note_burn(t)
                heard.convention.add(t, reading, heard.target)
        self._chaser.add_fix(t, reading)

    def _note_burn(self, t: float) -> None:
        thrust_m_s2 = self._chaser.thrust(t - _OVERDUE_S, t, np.array([self._rig.accelerometer_bias_m_s2]))
        if np.linalg.norm(thrust_m_s2) > _BURN_SIGMAS * self._rig.accelerometer_sigma_m_s2:
            self.activity.convention.burnt_t = t

    def _test_advance(self, t: float, fix: Fix) -> None:
        heard, position_m = self.activity, fix.state[:3]
        expected_m = math.hypot(*fix.state[3:].tolist()) * min(t - heard.moved_t, _OVERDUE_S)
        if heard.position_m is None or math.dist(position_m, heard.position_m) > _LEAST_ADVANCE * expected_m:
            heard.has_moved = heard.position_m is not None
            heard.position_m = position_m
            heard.moved_t = t
        heard.is_frozen = heard.has_moved and t - heard.moved_t > _OVERDUE_S

    def audit(self, state: State) -> None:
        """The origin circles the centre of mass at so many rates that one of them would match a rival by chance."""
        if self.activity.position_m is not None:
            self.activity.target = centre_state(state.belief[MOTION], state.belief[CENTRE_OF_MASS])

    def warning(self, t: float, track: Track | None) -> str:
        if self.activity.is_frozen and not self.activity.is_silent(t):
            return f"{self.name} is frozen: its position does not move along the orbit"
        if self._chaser.silence_s(t) > _OVERDUE_S:
            return f"{self.name} is silent"
        if rival := self.activity.convention.rival:
            return f"the motion does not fit {self.name}; it would if its quaternion were read as {rival}"
        return ""

    def cover(self, belief: Belief) -> Array | None:
        if not self.activity.convention.rival:
            return None
        turn, position_m = self.activity.convention.turn(), motion.position(belief[TRANSLATION])
        return covering(np.concatenate([turn @ position_m - position_m, Rotation.from_matrix(turn).as_rotvec()]))
