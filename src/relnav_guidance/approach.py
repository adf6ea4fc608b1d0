"""The reference path from outside the sweep to the hold point, through a gap that the tumble leaves.

It is a cubic in `lvlh` that meets the hold point at that point's own velocity, which takes the least energy, plus a
detour that fades at both ends. So the chaser does not turn with the target until it is near, where that is cheap.
"""

from dataclasses import dataclass

import numpy as np

from relnav_guidance import burns
from relnav_guidance.situation import Situation
from relnav_io.arrays import Array

_DURATIONS_S = np.arange(60, 201, 5)
_DETOURS = np.vstack([np.zeros(3), *np.multiply.outer([0.4, 0.8], burns.directions(12))])
"""At the middle of the path, in radii of the sweep."""
_SAMPLED = np.arange(0, _DURATIONS_S[-1] + 1, 2)
_THRUST_SHARE = 0.6
"""Of the chaser's thrust, what the path may take. The rest is for feedback and for a retreat."""
_SECOND_M_S = 0.02
"""What a second inside the sweep is worth in fuel."""
_WIDENING = 0.15
"""The room that the path must have grows by this share of the way still to go, as a docking corridor does."""
_HOLD_ROOM_SHARE = 0.9
"""No part of the path is nearer to the craft than this share of the hold point's own distance."""
_BATCH, _MOST_TRIED = 25, 200


@dataclass(frozen=True, eq=False)
class Approach:
    start_t: float
    start: Array
    duration_s: int
    detour_m: Array

    @property
    def arrival_t(self) -> float:
        return self.start_t + self.duration_s

    def states(self, t: float, hold: Array) -> Array:
        """Give the positions and the velocities from `t` on. `hold` has the hold point's, as they are predicted now."""
        left = round(self.arrival_t - t)
        if left <= 0:
            return hold
        shares = (t - self.start_t + np.arange(left)) / self.duration_s
        terms = _terms(self.start, hold[left], self.duration_s, self.detour_m)
        on_the_way = np.hstack([_basis(shares, 0) @ terms, _basis(shares, 1) @ terms / self.duration_s])
        return np.vstack([on_the_way, hold[left:]])


def _basis(shares: Array, derivative: int) -> Array:
    """Give Hermite's four cubics and the detour's quartic, or a derivative of them."""
    by_power = np.array([[1, 0, -3, 2, 0], [0, 1, -2, 1, 0], [0, 0, 3, -2, 0], [0, 0, -1, 1, 0], [0, 0, 16, -32, 16]])
    derived = np.polynomial.polynomial.polyder(by_power.T, derivative)
    return np.asarray(shares[..., None] ** np.arange(len(derived)) @ derived)


def _terms(start: Array, end: Array, duration_s: float, detours_m: Array) -> Array:
    """Give the (..., 5, 3) weights of that basis."""
    ends = (start[:3], duration_s * start[3:], end[:3], duration_s * end[3:])
    return np.stack(np.broadcast_arrays(*ends, detours_m), axis=-2)


def planned(now: Situation, hold: Array, room_m: float, most_m_s2: float) -> Approach | None:
    """Give the cheapest path that has room and is within the thrust, or None if the tumble leaves none for now."""
    room_m = max(room_m, _HOLD_ROOM_SHARE * now.distances(hold[:1, :3], _SAMPLED[:1])[0][0])
    detours_m = now.sweep_m * _DETOURS
    terms = np.array([_terms(now.chaser, hold[each], each, detours_m) for each in _DURATIONS_S.tolist()])
    shares = np.minimum(_SAMPLED / _DURATIONS_S[:, None], 1.0)
    positions_m = _basis(shares, 0)[:, None] @ terms
    thrusts_m_s2 = np.linalg.norm(_basis(shares, 2)[:, None] @ terms, axis=-1) / _DURATIONS_S[:, None, None] ** 2
    thrusts_m_s2 *= shares[:, None] < 1
    costs_m_s = thrusts_m_s2.sum(axis=-1) * _SAMPLED[1] + _SECOND_M_S * _DURATIONS_S[:, None]
    costs_m_s[thrusts_m_s2.max(axis=-1) > _THRUST_SHARE * most_m_s2] = np.inf
    ranked = np.argsort(costs_m_s, axis=None)[: min(_MOST_TRIED, np.isfinite(costs_m_s).sum())]
    for first in range(0, len(ranked), _BATCH):
        timings, detours = np.unravel_index(ranked[first : first + _BATCH], costs_m_s.shape)
        paths_m = np.where(shares[timings, :, None] < 1, positions_m[timings, detours], hold[_SAMPLED, :3])
        needed_m = room_m + _WIDENING * np.linalg.norm(paths_m - hold[_SAMPLED, :3], axis=-1)
        has_room = (now.distances(paths_m, _SAMPLED)[0] > needed_m).all(axis=1)
        if has_room.any():
            best = has_room.argmax()
            return Approach(now.t, now.chaser, int(_DURATIONS_S[timings[best]]), detours_m[detours[best]])
    return None
