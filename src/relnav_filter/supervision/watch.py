"""Whether a sensor is still speaking."""

import math

_LEAST_PATIENCE_S = 2.5


class Watch:
    def __init__(self, period_s: float) -> None:
        self.last_t, self.period_s = -math.inf, period_s

    def heard(self, t: float) -> None:
        if 0 < t - self.last_t < math.inf:  # one long silence must not pass for a slow sensor
            self.period_s = (
                min(t - self.last_t, 1.5 * self.period_s)
                if t - self.last_t > self.period_s
                else (self.period_s + t - self.last_t) / 2
            )
        self.last_t = t

    def is_recent(self, then: float, now: float) -> bool:
        """Whether `then` is within two periods of `now`."""
        return now - then < max(2.2 * self.period_s, _LEAST_PATIENCE_S)

    def is_silent(self, now: float) -> bool:
        return not self.is_recent(self.last_t, now)
