"""Pointing jitter: a turn that moves all of one frame or cloud together, new each time.

It is learnt by covariance matching on how one frame's turn differs from the last one's. That difference does not grow
when the filter drifts, so the jitter cannot hide a drift.
"""

import math

import numpy as np

from relnav_filter.core.ukf import Innovation, cholesky
from relnav_filter.supervision.gating import Evidence
from relnav_geometry.linear import with_common
from relnav_io.arrays import Array

WORST_BURST = 16.0
"""The most by which one frame's jitter may exceed the usual variance."""
_SLOWEST = 0.02
_LEAST_RAD = 5e-7
_MOST_SURPRISE = 12.0


class Jitter:
    def __init__(self, sigmas_rad: tuple[float, float, float]) -> None:
        self.variance = np.square(sigmas_rad)
        """About each of the sensor's axes."""
        self._last: dict[int, tuple[float, float]] = {}
        self._frames = 0

    def added_to(self, innovation: Innovation, jacobian: Array) -> Innovation:
        """With this frame's jitter in R. It comes in bursts, so a frame that is far out gets more, as under Student's
        t."""
        self._frames += 1
        usual = with_common(innovation.covariance, jacobian, self.variance)
        evidence, now = Evidence.of(innovation.residual, cholesky(usual), jacobian), self.variance.copy()
        pairs = zip(evidence.score.tolist(), evidence.information.diagonal().tolist(), strict=True)
        for axis, (score, information) in enumerate(pairs):
            if information > 0:
                now[axis] *= min(max(score**2 / information / 4, 1.0), WORST_BURST)
                self._learn(axis, score / information, 1 / information)
        return innovation.with_noise(with_common(innovation.noise, jacobian, now))

    def _learn(self, axis: int, turn: float, expected: float) -> None:
        if axis in self._last:
            last_turn, last_expected = self._last[axis]
            surprise = min((turn - last_turn) ** 2 / (expected + last_expected), _MOST_SURPRISE) - 1
            variance = float(self.variance[axis])
            rate = max(0.3 / math.sqrt(self._frames), _SLOWEST) * min(variance / expected, 1.0) ** 0.1
            self.variance[axis] = max(variance * math.exp(min(rate * surprise, 1.0)), _LEAST_RAD**2)
        self._last[axis] = (turn, expected)
