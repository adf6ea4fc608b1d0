"""How a sensor sees a target whose attitude is not known: as one point, the centre of what is lit or answers.

That point is not the centre of mass. Its offset goes round with the tumble, but its mean over a turn lies along the
angular momentum or toward the Sun, and stays. So it is the sum of a fast and a slow Gauss-Markov process.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from relnav_filter.core.blocks import Belief, Block, States
from relnav_filter.core.ukf import Measurement
from relnav_filter.sensors import extrinsics
from relnav_filter.states import chaser_attitude, point
from relnav_filter.states.chaser_attitude import CHASER_ATTITUDE
from relnav_filter.states.extent import Extent
from relnav_filter.states.motion import TRANSLATION
from relnav_io.arrays import Array

FAST_S, SLOW_S = 25.0, 1000.0
"""The times in which a tumble and a low orbit turn through a radian."""
_FAST_SHARE, _SLOW_SHARE, _WHITE_SHARE = 0.6, 0.35, 0.05
"""Of the offset's variance. A third is what a mean over turns about a random axis leaves."""
OFFSET_TERMS = 6
OFFSET_MEMORIES_S = (FAST_S,) * 3 + (SLOW_S,) * 3
OFFSET_GAINS = np.kron(np.sqrt([_FAST_SHARE, _SLOW_SHARE]), np.eye(3))
"""From those terms to an offset with a sigma of about one on each axis."""


@dataclass(frozen=True, eq=False)
class Glimpse:
    """The target as a point in one reading."""

    t: float
    origin_m: Array
    """The sensor's, in `lvlh`."""
    R_lvlh_body: Array
    R_lvlh_sensor: Array
    direction: Array
    """In `lvlh`."""
    sigma_rad: float
    range_m: float
    """Measured, or else guessed from the apparent size."""
    range_sigma: float
    """The white noise of its logarithm. It is infinite if the reading says nothing of the range."""
    offset_sigma_m: float
    """Of the point from the centre of mass, on each axis."""
    is_confirmed: bool = True
    """Whether earlier readings lead up to it. If not, it counts only where a sharp track expects the target."""
    appendage_sigma_m: float = 0.0
    """Of a further offset, by a far-flung part that is seen only now and then. It is independent of the first."""

    @property
    def scatter_rad(self) -> float:
        """Of its direction about the centre of mass."""
        return math.hypot(self.sigma_rad, self.offset_sigma_m / self.range_m, self.appendage_sigma_m / self.range_m)


class PointView:
    measures_range = False

    def __init__(self, name: str, mount: Block, extent: Extent, own_memories_s: Sequence[float] = ()) -> None:
        """`own_memories_s` are those of its further time-correlated errors, each of unit variance."""
        self.name = name
        self.extent = extent
        self.memory: Any = None
        """A dataclass of what it carries from reading to reading. A checkpoint holds it."""
        self._mount = mount
        memories_s = [*OFFSET_MEMORIES_S, *own_memories_s]
        self.errors = Block(f"{name}/offset", np.zeros(len(memories_s)), 1.0, memory_s=memories_s)
        self.errors.outlives_track = False

    def blocks(self) -> list[Block]:
        return [self._mount, self.errors]

    def look(self, t: float, reading: Any, range_m: float | None, *, is_needed: bool) -> list[Glimpse]:
        """Give what may be the target, the likeliest first. `range_m` is the track's, if there is one.

        None is needed while a pose is being tracked.
        """
        raise NotImplementedError

    def cause(self, t: float) -> str:
        """Say why its latest reading gives no attitude, if that shows."""
        return ""

    def error_gains(self, glimpse: Glimpse, believed_m: Array) -> Array:
        """Give how each of its further errors moves the point in `lvlh`, as a share of the range, a column each.

        They depend on where the point is believed to be, and not on where it is seen. A gain that shared the
        measurement's noise would make the estimate creep (errors in variables).
        """
        return np.zeros((3, 0))

    def measurement(self, glimpse: Glimpse, belief: Belief, *, is_cartesian: bool) -> Measurement:
        """Give the rows along the line of sight and across it: ln r and two angles, or their linear forms.

        The offset is turned into angles at a fixed range. Otherwise its estimate would seem to reveal the range.
        """
        axes = np.vstack([glimpse.direction, point.across(glimpse.direction)])
        range_m = glimpse.range_m if self.measures_range else math.dist(belief[TRANSLATION][:3], glimpse.origin_m)
        offset_rad = glimpse.offset_sigma_m / range_m
        gains = axes @ self.error_gains(glimpse, belief[TRANSLATION][:3] - glimpse.origin_m)

        def predict(states: States) -> Array:
            seen = self._seen(states, glimpse) @ axes.T
            if is_cartesian and self.measures_range:
                rows = seen / range_m - (1, 0, 0)
            else:
                rows = np.arctan2(seen, seen[:, :1])
                rows[:, 0] = np.log(np.linalg.norm(seen, axis=1) / glimpse.range_m)
            errors = states[self.errors.name]
            offsets = errors[:, :OFFSET_TERMS] @ OFFSET_GAINS.T
            rows += offset_rad * offsets @ axes.T + errors[:, OFFSET_TERMS:] @ gains.T
            return np.asarray(rows[:, is_used])

        sigmas = np.array([glimpse.range_sigma, glimpse.sigma_rad, glimpse.sigma_rad])
        is_used = np.isfinite(sigmas)
        white_rad2 = _WHITE_SHARE * (offset_rad**2 + (glimpse.appendage_sigma_m / range_m) ** 2)
        noise = np.diag(sigmas[is_used] ** 2 + white_rad2)
        blocks = (TRANSLATION, CHASER_ATTITUDE, self._mount.name, self.errors.name)
        return Measurement(np.zeros(len(noise)), noise, predict, blocks)

    def _seen(self, states: States, glimpse: Glimpse) -> Array:
        """Give the centre of mass as the sensor would report it, through its stated mount, in `lvlh`."""
        shift_m, turn_rad, clock_s = extrinsics.parts(states[self._mount.name])
        motion = states[TRANSLATION]
        seen_m = motion[:, :3] + motion[:, 3:6] * clock_s[:, None] - glimpse.origin_m - shift_m @ glimpse.R_lvlh_body.T
        turns = turn_rad @ glimpse.R_lvlh_body.T + chaser_attitude.parts(states[CHASER_ATTITUDE])[0]
        return np.asarray(seen_m - np.cross(turns, seen_m))
