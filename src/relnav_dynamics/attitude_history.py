"""Samples of an attitude, which can be read at any recent time."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

from relnav_geometry.rotations import Quad, from_mrp, inverse, multiply, to_mrp

KEPT_SAMPLES = 4096
"""At 200 Hz this is 20 s, which is longer than any measurement may be late."""
_BRIDGED_PERIODS = 2.5
"""One missing sample is interpolated over. Two are a silence."""
_STILL_RAD = 3e-4
"""A turn between two samples that is less than this is a star tracker's noise, and is not tested for a bend."""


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
        return AttitudeHistory(self.samples[max(self._index(t) - 4, 0) :])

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
            last = earlier + 1
            t1, q1, _ = self.samples[last]
        elif earlier and self._is_bridged(earlier - 1):
            last = earlier
            t1, q1, _ = self.samples[earlier - 1]
            t = min(t, t0 + period_s)
        else:
            return q0
        share = (t - t0) / (t1 - t0)
        x, y, z = to_mrp(multiply(q1, inverse(q0)))
        a, b, c = self._bend(last) if math.hypot(x, y, z) > _STILL_RAD else (0.0, 0.0, 0.0)
        arc_s2 = (t - t0) * (t - t1)
        return multiply(from_mrp((share * x + arc_s2 * a, share * y + arc_s2 * b, share * z + arc_s2 * c)), q0)

    def _bend(self, last: int) -> list[float]:
        """Give half the angular acceleration up to that sample: a slew of 0.01 rad/s² leaves a chord of 1 s by 1 mrad.

        Of two successive estimates it takes the smaller, and none if they differ in sign (the minmod limiter). So a
        step of the attitude or of its rate bends nothing.
        """
        if last < 3 or not all(self._is_bridged(index) for index in range(last - 3, last - 1)):
            return [0.0, 0.0, 0.0]
        samples = self.samples[last - 3 : last + 1]
        rates = [
            [turn / (end - start) for turn in to_mrp(multiply(later, inverse(q)))]
            for (start, q, _), (end, later, _) in pairwise(samples)
        ]
        first_s, second_s = samples[2][0] - samples[0][0], samples[3][0] - samples[1][0]
        return [median((0.0, (b - a) / first_s, (c - b) / second_s)) for a, b, c in zip(*rates, strict=True)]

    def _index(self, t: float) -> int:
        return bisect_left(self.samples, (t, (math.inf,))) - 1

    def _is_bridged(self, index: int) -> bool:
        """Whether the next sample came soon enough after that one to interpolate between them."""
        if index + 1 >= len(self.samples):
            return False
        t, _, period_s = self.samples[index]
        return index == 0 or self.samples[index + 1][0] - t <= _BRIDGED_PERIODS * period_s
