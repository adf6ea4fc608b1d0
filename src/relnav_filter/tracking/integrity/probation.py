"""A manoeuvre is on probation for some seconds. Until the rates have settled, it cannot be told from a fault."""

from dataclasses import dataclass

import numpy as np

from relnav_filter.core.predictor import Predictor, State
from relnav_filter.sensors.base import Sensor
from relnav_filter.tracking.integrity.departure import Departure, in_words
from relnav_io.arrays import Array

_PROBATION_S, _LEAST_READINGS = 8.0, 5
"""The time and the readings after the alarm by which a step and a ramp have clearly parted."""


@dataclass(eq=False)
class Probation:
    name: str
    """The name of the hypothesis that was taken."""
    sensor: Sensor
    """The sensor that raised the alarm."""
    agreed_t: float
    """When that sensor last fitted the track."""
    alarm_t: float
    coasting: State
    """The state from before the alarm."""
    departure: Departure | None = None
    readings: int = 0
    step: Array | None = None
    """The offset just after the alarm, before the coasting state's own errors have grown."""

    def follow(self, state: State, predictor: Predictor) -> Departure | None:
        """Take the state after an update. Give its departure once the time is up."""
        self.coasting = predictor.predict(self.coasting, state.t)
        self.readings += 1
        is_over = state.t - self.alarm_t >= _PROBATION_S and self.readings >= _LEAST_READINGS
        earlier = (state.t - self.alarm_t, self.step) if is_over and self.step is not None else None
        self.departure = Departure.of(state.belief, self.coasting.belief, state.t - self.agreed_t, earlier)
        if self.step is None:
            self.step = self.departure.offset
        return self.departure if is_over else None

    def jump(self, scale: Array) -> Array:
        """Give the size of a jump. If the track took most of it at once, that first step is the better measure."""
        assert self.departure is not None
        assert self.step is not None
        is_sudden = 2 * np.linalg.norm(scale * self.step) > np.linalg.norm(scale * self.departure.offset)
        return self.step if is_sudden else self.departure.offset

    @property
    def doubt(self) -> Array:
        return self.departure.offset if self.departure and self.departure.is_large else np.zeros(6)

    @property
    def warning(self) -> str:
        if not self.doubt.any():
            return ""
        return f"the pose has left its prediction by {in_words(self.doubt)}, after {self.name} or a fault"
