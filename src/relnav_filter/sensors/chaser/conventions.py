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
        as_read = self._rates("", target)
        is_moving = as_read > _MOVING_SHARE * orbital_rad_s
        shares = {name: (self._rates(name, target) / as_read)[is_moving].min() for name in RIVALS if is_moving.any()}
        if shares and min(shares.values()) < _RESTING_SHARE:
            self.rival = min(shares, key=shares.__getitem__)
            self.found_t = t
        elif not shares or t - self.found_t > _STANDS_S:
            self.rival = ""

    def turn(self) -> Array:
        """Give the rotation that takes a vector in `lvlh` as read to the one under the rival."""
        return self._turn(self.rival, self.fixes[-1])

    def _rates(self, rival: str, target: Array | None) -> Array:
        """Give the rates in `lvlh` of the chaser's body and of the line of sight, under that reading."""
        first, last, span_s = self.fixes[0], self.fixes[-1], self.times[-1] - self.times[0]
        rates = [np.linalg.norm(_R_lvlh_body(rival, last) - _R_lvlh_body(rival, first)) / math.sqrt(2) / span_s]
        if target is not None:
            then_m, now_m = target[:3] - span_s * target[3:], target[:3]
            moved_m = np.linalg.norm(self._turn(rival, last) @ now_m - self._turn(rival, first) @ then_m)
            rates.append(moved_m / np.linalg.norm(now_m) / span_s)
        return np.array([max(float(rate), 1e-12) for rate in rates])

    @staticmethod
    def _turn(rival: str, fix: Fix) -> Array:
        return np.asarray(_R_lvlh_body(rival, fix) @ _R_lvlh_body("", fix).T)


def _R_lvlh_body(rival: str, fix: Fix) -> Array:
    q = np.array(fix.q_inertial_body)
    return np.asarray(lvlh_axes(fix.state[None])[0].T @ matrix(quad(RIVALS[rival](q) if rival else q, 0)))
