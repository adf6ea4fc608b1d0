"""Pointing jitter: a turn that moves all of one frame or cloud together, and is new each time.

It is learnt by covariance matching on how one frame's turn differs from the last one's. That difference does not grow
when the filter drifts, so the jitter cannot hide a drift.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.kernels import cholesky, score_terms, summed
from relnav_filter.sensors.averaging import SLOWEST
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import with_common
from relnav_io.arrays import Array

WORST_BURST = 16.0
"""The most by which one frame's jitter may exceed the usual variance: four times its sigma."""
_REPEATS_OF_A_STEP = 2
"""A burst repeats its turn twice by chance in under one frame of twenty."""
_LEAST_RAD = 5e-7
"""A variance that reached zero could never grow again."""
_MOST_SURPRISE = 12.0
"""One difference counts for at most this many variances, which a good frame passes once in 2,000."""


@dataclass(eq=False)
class Jitter:
    variance: Array
    """About each of the sensor's axes."""
    last: dict[int, tuple[float, float]] = field(default_factory=dict)
    """For each axis, the last frame's turn and that turn's variance."""
    frames: int = 0
    tells_steps: bool = True
    """False where the target is carried by hand, since its own motion then repeats from frame to frame."""
    repeats: list[int] = field(default_factory=lambda: [0, 0, 0])
    """For each axis, the frames in a row whose turn was much like the one before."""

    def added_to(self, noise: Array, spread: Array, residual: Array, jacobian: Array) -> Array:
        """Give R with this frame's jitter in it, and learn from the frame. `spread` is S without R.

        Jitter comes in bursts, so a frame that is more than two sigma out gets more, as under Student's t. A turn
        that stays is no burst but a step, and is left for the gate to see.
        """
        self.frames += 1
        now = self.variance.tolist()
        for axis, (value, information) in enumerate(_scores(spread, noise, residual, jacobian, self.variance).tolist()):
            if information > 0:
                turn = value / information
                is_alike = abs(turn - self.last.get(axis, (0.0, 0.0))[0]) < abs(turn) / 2
                self.repeats[axis] = self.repeats[axis] + 1 if is_alike and self.tells_steps else 0
                self._learn(axis, now[axis], turn, 1 / information)
                if self.repeats[axis] < _REPEATS_OF_A_STEP:
                    now[axis] *= min(max(value * turn / 4, 1.0), WORST_BURST)
        return with_common(noise, jacobian, np.array(now))

    def _learn(self, axis: int, variance: float, turn: float, expected: float) -> None:
        """Take a step of stochastic approximation on the variance's logarithm."""
        if axis in self.last:
            last_turn, last_expected = self.last[axis]
            surprise = min((turn - last_turn) ** 2 / (expected + last_expected), _MOST_SURPRISE) - 1
            rate = max(0.3 / math.sqrt(self.frames), SLOWEST) * min(variance / expected, 1.0) ** 0.1
            self.variance[axis] = max(variance * math.exp(min(rate * surprise, 1.0)), _LEAST_RAD**2)
        self.last[axis] = (turn, expected)


@kernel
def _scores(spread: Array, noise: Array, residual: Array, jacobian: Array, variance: Array) -> Array:
    """Give j' S^-1 e and j' S^-1 j for each axis's column j, where S holds the usual jitter."""
    upper = cholesky(with_common(summed(spread, noise), jacobian, variance))
    value, information, _ = score_terms(upper, jacobian, residual)
    scores = np.empty((len(value), 2))
    for axis in range(len(value)):
        scores[axis, 0], scores[axis, 1] = value[axis], information[axis, axis]
    return scores
