"""The test for a quaternion that is written in another convention than the one that it is read in.

A misread attitude makes the chaser seem to turn, and the target to circle it, at about the orbital rate. Each rival
reading is a hypothesis. One under which either is at rest in `lvlh`, where as read it is not, is no coincidence.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from relnav_dynamics.chaser import Fix
from relnav_dynamics.orbit import lvlh_axes
from relnav_geometry.rotations import matrix, quad
from relnav_io.arrays import Array

_CONJUGATE = np.array([-1, -1, -1, 1])
RIVALS = {
    "its inverse": lambda q: q * _CONJUGATE,
    "w, x, y, z": lambda q: np.roll(q, -1),
    "y, z, w, x": lambda q: np.roll(q, 1),
    "the inverse of w, x, y, z": lambda q: np.roll(q, -1) * _CONJUGATE,
    "the inverse of y, z, w, x": lambda q: np.roll(q, 1) * _CONJUGATE,
}
"""What the fields x, y, z, w may hold, and what undoes that."""
_SPAN_S = (3.5, 20.0)
"""Over the first, the orbit turns by many times a star tracker's noise. By the second, a wobble has averaged out."""
_MOVING_SHARE, _RESTING_SHARE = 0.3, 0.05
"""Of the orbital rate, for a motion as read; and of that motion, for rest under a rival."""
_STANDS_S = 300.0
"""A finding stands through a slew or a transfer, in which nothing is at rest under any reading."""
_TRANSFER_S = 6000.0
"""For about an orbit after a burn the chaser has its own reason to move. Its rates then pass through so many values
that one rival or another cancels them now and then, so no new finding is made."""


@dataclass(eq=False)
class ConventionTest:
    times: list[float] = field(default_factory=list)
    fixes: list[Fix] = field(default_factory=list)
    rival: str = ""
    """The reading that fits, if the one in use does not."""
    found_t: float = -math.inf
    burnt_t: float = -math.inf

    def add(self, t: float, fix: Fix, target: Array | None) -> None:
        """`target` is its position and its velocity in `lvlh`, if they are known."""
        if self.times and t - self.times[-1] < 1:
            return
        self.times.append(t)
        self.fixes.append(fix)
        while len(self.times) > 2 and t - self.times[0] > _SPAN_S[1]:
            del self.times[0], self.fixes[0]
        if t - self.times[0] < _SPAN_S[0] or (not self.rival and t - self.burnt_t < _TRANSFER_S):
            return
        orbital_rad_s = np.linalg.norm(fix.state[3:]) / np.linalg.norm(fix.state[:3])
        axes = lvlh_axes(np.array([self.fixes[0].state, fix.state]))
        as_read = self._rates("", target, axes)
        is_moving = as_read > _MOVING_SHARE * orbital_rad_s
        rivals = RIVALS if is_moving.any() else ()
        shares = {name: (self._rates(name, target, axes) / as_read)[is_moving].min() for name in rivals}
        if shares and min(shares.values()) < _RESTING_SHARE:
            self.rival = min(shares, key=shares.__getitem__)
            self.found_t = t
        elif not shares or t - self.found_t > _STANDS_S:
            self.rival = ""

    def turn(self) -> Array:
        """Give the rotation that takes a vector in `lvlh` as read to the one under the rival."""
        last = self.fixes[-1]
        (axes,) = lvlh_axes(last.state[None])
        return np.asarray(_R_lvlh_body(self.rival, last, axes) @ _R_lvlh_body("", last, axes).T)

    def _rates(self, rival: str, target: Array | None, axes: Array) -> Array:
        """Give the rates in `lvlh` of the chaser's body and of the line of sight, under that reading.

        `axes` are those of `lvlh` at the first fix and at the last.
        """
        ends, span_s = list(zip((self.fixes[0], self.fixes[-1]), axes, strict=True)), self.times[-1] - self.times[0]
        first, last = (_R_lvlh_body(rival, *end) for end in ends)
        rates = [np.linalg.norm(last - first) / math.sqrt(2) / span_s]
        if target is not None:
            then_m, now_m = target[:3] - span_s * target[3:], target[:3]
            first_as_read, last_as_read = (_R_lvlh_body("", *end) for end in ends)
            moved_m = np.linalg.norm(last @ (now_m @ last_as_read) - first @ (then_m @ first_as_read))
            rates.append(moved_m / np.linalg.norm(now_m) / span_s)
        return np.array([max(float(rate), 1e-12) for rate in rates])


def _R_lvlh_body(rival: str, fix: Fix, R_inertial_lvlh: Array) -> Array:
    q = np.array(fix.q_inertial_body)
    return np.asarray(R_inertial_lvlh.T @ matrix(quad(RIVALS[rival](q) if rival else q, 0)))
