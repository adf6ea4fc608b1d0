"""The chaser's own navigation solution. It places `lvlh` and the body, and is not fused."""

from relnav_dynamics.chaser import Chaser, Fix
from relnav_filter.core.blocks import Block
from relnav_filter.sensors.base import Sensor
from relnav_filter.settings import FilterSettings
from relnav_filter.states.chaser_attitude import ChaserAttitude
from relnav_filter.tracking.track import Track

_OVERDUE_S = 1.5
"""A fix that is later than this is missing, and not merely slow."""


class Odometry(Sensor):
    NAME = "chaser/odometry"
    is_own_state = True
    reading_type = Fix

    def __init__(self, settings: FilterSettings, chaser: Chaser, *, has_gyro: bool) -> None:
        super().__init__(self.NAME)
        self._chaser = chaser
        self._error = ChaserAttitude(settings.chaser_spin_noise, chaser, has_gyro=has_gyro)

    def blocks(self) -> list[Block]:
        return [self._error]

    def receive(self, t: float, reading: Fix) -> None:
        self._chaser.add_fix(t, reading)

    def warning(self, t: float, track: Track | None) -> str:
        return f"{self.name} is silent" if self._chaser.silence_s(t) > _OVERDUE_S else ""
