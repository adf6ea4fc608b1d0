"""Samples of an attitude, which can be read at any recent time."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field

from relnav_geometry.rotations import Quad, from_mrp, inverse, multiply, to_mrp

KEPT_SAMPLES = 4096
"""At 200 Hz this is 20 s, which is longer than any measurement may be late."""
_BRIDGED_PERIODS = 2.5
"""One missing sample is interpolated over. Two are a silence."""


@dataclass(eq=False)
class AttitudeHistory:
    samples: list[tuple[float, Quad, float]] = field(default_factory=list)
    """Each has its time, its quaternion, and the period that the source had by then."""

    def __bool__(self) -> bool:
        return bool(self.samples)

    def add(self, t: float, q: Quad) -> None:
        period_s = 1.0
        if self.samples:  # one long silence must not pass for a slow source, nor one early sample for a fast one
            last_t, _, period_s = self.samples[-1]
            period_s = t - last_t if len(self.samples) == 1 else min(max(t - last_t, period_s / 2), 1.5 * period_s)
        self.samples.append((t, q, period_s))
        if len(self.samples) > 2 * KEPT_SAMPLES:
            del self.samples[:KEPT_SAMPLES]

    def since(self, t: float) -> "AttitudeHistory":
        """Give a copy that reads the same from that time on."""
        return AttitudeHistory(self.samples[max(self._index(t) - 2, 0) :])

    def is_timely(self, t: float) -> bool:
        """Whether a sample at that time would follow the last one with no silence between them."""
        last_t, _, period_s = self.samples[-1]
        return len(self.samples) == 1 or t - last_t <= _BRIDGED_PERIODS * period_s

    def covers(self, t: float) -> bool:
        """Whether the attitude then is a sample's, or lies between two."""
        earlier = self._index(t)
        return earlier >= 0 and (t == self.samples[earlier][0] or self._is_bridged(earlier))

    def silence_s(self, t: float) -> float:
        """Give the time for which a sample has been overdue at `t`. It is zero before the first sample."""
        earlier = self._index(t) if self.samples else -1
        if earlier < 0 or self._is_bridged(earlier):
            return 0.0
        last_t, _, period_s = self.samples[earlier]
        return max(t - last_t - period_s - 1e-6, 0.0)

    def last_t(self, t: float) -> float:
        """Give the time of the last sample up to `t`, or minus infinity."""
        earlier = self._index(t)
        return self.samples[earlier][0] if earlier >= 0 else -math.inf

    def at(self, t: float) -> Quad:
        """Interpolate between samples. Into a silence, the attitude is carried on for one period and then held."""
        earlier = self._index(t)
        t0, q0, period_s = self.samples[max(earlier, 0)]
        if t <= t0:
            return q0
        if self._is_bridged(earlier):
            t1, q1, _ = self.samples[earlier + 1]
        elif earlier and self._is_bridged(earlier - 1):
            t1, q1, _ = self.samples[earlier - 1]
            t = min(t, t0 + period_s)
        else:
            return q0
        share = (t - t0) / (t1 - t0)
        x, y, z = to_mrp(multiply(q1, inverse(q0)))
        return multiply(from_mrp((share * x, share * y, share * z)), q0)

    def _index(self, t: float) -> int:
        return bisect_left(self.samples, (t, (math.inf,))) - 1

    def _is_bridged(self, index: int) -> bool:
        """Whether the next sample came soon enough after that one to interpolate between them."""
        if index + 1 >= len(self.samples):
            return False
        t, _, period_s = self.samples[index]
        return index == 0 or self.samples[index + 1][0] - t <= _BRIDGED_PERIODS * period_s
