"""How far a track has left an earlier prediction, and whether a free body could have done that.

A burn or a torque changes a rate, and the pose then moves away at that rate. A pose that has moved with no such change
has jumped, which only a fault can make it seem to do.
"""

import math
from dataclasses import dataclass

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_io.arrays import Array

LONGEST_GAP_S = 30.0
"""After a longer time unseen, one manoeuvre may have undone another's change of rate, so any pose is possible."""
LEAST_SHARE = 2e-3
"""The smallest offset that counts, as a share of the range and in radians. The errors that a sensor's readings share
can move a track by less."""
_MOST_SPIN_CHANGE_RAD_S = 0.02
"""The largest plausible change of spin within seconds. More would take some 300 N m on a large derelict."""


@dataclass(frozen=True, eq=False)
class Departure:
    """All vectors are of position and attitude, in `lvlh`."""

    offset: Array
    drift: Array
    """The change of the rates."""
    is_large: bool
    is_jump: bool

    @classmethod
    def of(
        cls, belief: Belief, predicted: Belief, since_s: float, earlier: tuple[float, Array] | None = None
    ) -> "Departure":
        """The two last agreed `since_s` ago, and an alarm has shown that they no longer do.

        `earlier` is an age, and the offset then. Just after an alarm the rates are so noisy that they may explain a
        jump by chance, so the offset's own growth must explain it too.
        """
        value, expected = belief[MOTION], predicted[MOTION]
        errors = motion.difference(value[None], expected)[0]
        spins = [motion.attitude_matrix(each) @ motion.rate(each) for each in (value, expected)]
        offset, drift = errors[motion.POSE], np.concatenate([errors[3:6], spins[0] - spins[1]])
        least = LEAST_SHARE * np.array([motion.range_m(belief), 1.0])
        sizes = np.array(motion.sizes(offset))
        drifts = [drift, (offset - earlier[1]) / earlier[0]] if earlier else [drift]
        left = np.array(
            [
                max(_unexplained(offset[part], each[part], since_s) for each in drifts)
                for part in (slice(3), slice(3, 6))
            ]
        )
        is_jump = left > np.maximum(least, sizes / 2)
        return cls(offset, drift, bool((sizes > least).any()), bool(is_jump.any()))

    @property
    def is_violent(self) -> bool:
        """Whether the spin has changed so much that a second sensor must confirm it."""
        return motion.sizes(self.drift)[1] > _MOST_SPIN_CHANGE_RAD_S


def _unexplained(offset: Array, drift: Array, since_s: float) -> float:
    """Give what is left of an offset by a change of rate at the time that explains most of it."""
    acted_s = min(max(offset @ drift / (drift @ drift + 1e-30), 0.0), since_s)
    return float(np.linalg.norm(offset - acted_s * drift))


def in_words(offset: Array) -> str:
    shift_m, turn_rad = motion.sizes(offset)
    return f"{1e3 * shift_m:.0f} mm and {math.degrees(turn_rad):.2f} deg"
