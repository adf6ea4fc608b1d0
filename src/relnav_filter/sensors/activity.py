"""Whether a sensor is still speaking."""

import math
from dataclasses import dataclass

_LEAST_PATIENCE_S = 2.5
"""However fast a sensor is, a gap that is shorter than this is no outage."""


@dataclass(eq=False)
class Activity:
    period_s: float
    last_t: float = -math.inf

    def heard(self, t: float) -> None:
        gap_s = t - self.last_t
        if self.period_s < gap_s < math.inf:  # one long silence must not pass for a slow sensor
            self.period_s = min(gap_s, 1.5 * self.period_s)
        elif 0 < gap_s <= self.period_s:
            self.period_s = (self.period_s + gap_s) / 2
        self.last_t = t

    def is_recent(self, then: float, now: float) -> bool:
        """Whether `then` is within two periods of `now`, with a tenth to spare."""
        return now - then < max(2.2 * self.period_s, _LEAST_PATIENCE_S)

    def is_silent(self, now: float) -> bool:
        return not self.is_recent(self.last_t, now)
