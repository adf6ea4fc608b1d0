"""From far away to just outside the sweep, by burns that are passively safe.

The chaser flies an arc that passes beside the target. Its aim point is biased by as much as the covariance asks for,
and is walked in as navigation improves. It brakes only once it is near.
"""

import math

import numpy as np

from relnav_dynamics import hill
from relnav_guidance import burns
from relnav_guidance.own_state import OwnState
from relnav_guidance.situation import Situation
from relnav_guidance.zones import Zones
from relnav_io.arrays import Array

ROLL_RAD_S = math.radians(1)
"""On bearings alone, a chaser with no least impulse rolls about the line of sight (carouseling). The accelerometer's
bias then averages out across that line, where it would otherwise pass for the parallax of a burn."""
_KNOWN_RANGE = 0.02
"""A range that is known to this share needs no burn to show it."""
_BEFORE_ORBITS, _AFTER_ORBITS = 0.07, 0.07
"""How long bearings are gathered before that burn and after it. It shows only as a change of their rate."""
_PARALLAX_RAD = 0.05
"""What that burn moves the target by in that time. It is tens of times the wander of a tumbling target's centroid."""
_DURATIONS_ORBITS = np.arange(0.02, 0.9, 0.02)
"""An arc of nearly a whole orbit cannot be steered."""
_ORBIT_M_S, _DARK_M_S = 5.0, 5.0
"""What an orbit of waiting is worth in fuel, and an arrival in the dark."""
_LIT_S = np.linspace(-200, 900, 12)
"""About the arrival: the time to acquire a pose before it, and to inspect, close in and hold after it."""
_BIASES = np.array([1.0, 1.2, 1.6, 2.2, 3, 4.5, 7, 10, 15, 22, 33])
"""The aim points' distances, in radii of inspection."""
_AIMS = burns.directions(32)
_CHECKS, _CHECK_EVERY_S = 15, (10.0, 120.0)
"""The arc is checked this many times in what is left of it, within those bounds."""
_LEAST_GAIN_M_S = 0.01
"""A burn has to save this, and the velocity's sigma too, so that the chaser does not chase the estimate's noise."""
_LEAVING_RAD_S = np.array([0.002, 0.005, 0.01, 0.02, 0.04])
"""The speeds that are tried for leaving, over the sweep's radius."""


class Transfer:
    def __init__(self, now: Situation, thrust_sigma: float) -> None:
        self._thrust_sigma = thrust_sigma
        self._needs_parallax = now.range_sigma_m > _KNOWN_RANGE * now.range_m
        self._due_t = now.t + (_BEFORE_ORBITS * hill.period_s(now.n) if self._needs_parallax else 0.0)
        self._arrival_t = now.t

    def burn(self, now: Situation, own: OwnState, zones: Zones) -> Array | None:
        """Give the change of velocity that is due now, if any."""
        if now.t < self._due_t:
            return None
        if self._needs_parallax:
            self._needs_parallax = False
            self._due_t = now.t + _AFTER_ORBITS * hill.period_s(now.n)
            return self._for_parallax(now, zones, self._due_t - now.t)
        if self._arrival_t - now.t < _CHECK_EVERY_S[0]:
            self._arrival_t = now.t + _best_duration_s(now, own)
        left_s = self._arrival_t - now.t
        self._due_t = now.t + float(np.clip(left_s / _CHECKS, *_CHECK_EVERY_S))
        return self._correction(now, zones, left_s)

    def _for_parallax(self, now: Situation, zones: Zones, duration_s: float) -> Array:
        """Bearings alone leave the scale of the relative orbit free. A known burn across the sight fixes it."""
        sight = now.chaser[:3] / now.range_m
        axis = np.eye(3)[2 if abs(sight[2]) < 0.7 else 0]  # a burn across the orbit's plane starts no drift
        across = axis - (axis @ sight) * sight
        burn_m_s = _PARALLAX_RAD * now.range_m / duration_s * across / np.linalg.norm(across)
        return burns.safest(now, np.array([burn_m_s, -burn_m_s]), np.zeros(2), zones.keep_out_m, self._thrust_sigma)

    def _correction(self, now: Situation, zones: Zones, left_s: float) -> Array:
        """A burn costs itself, the later one that takes its bias out, and the braking."""
        radii_m = zones.inspection_m * _BIASES
        aims_m = np.multiply.outer(radii_m[radii_m <= max(now.range_m / 2, radii_m[1])], _AIMS).reshape(-1, 3)
        burns_m_s = np.vstack([np.zeros(3), burns.aimed(now, aims_m, left_s)])
        arrivals = burns.burnt(now, burns_m_s) @ hill.transition(now.n, left_s).T
        misses_m = np.linalg.norm(arrivals[:, :3], axis=1)
        later_m_s = np.maximum(misses_m - radii_m[1], 0) / min(left_s / 3, 1 / now.n)
        costs_m_s = np.linalg.norm(burns_m_s, axis=1) + later_m_s + np.linalg.norm(arrivals[:, 3:], axis=1)
        costs_m_s[1:] += min(_LEAST_GAIN_M_S, zones.inspection_m / 10 / left_s) + np.sqrt(
            now.covariance[3:, 3:].trace()
        )
        return burns.safest(now, burns_m_s, costs_m_s, zones.keep_out_m, self._thrust_sigma)


def _best_duration_s(now: Situation, own: OwnState) -> float:
    period_s = hill.period_s(now.n)
    costs_m_s = []
    for duration_s in _DURATIONS_ORBITS * period_s:
        burn_m_s = burns.aimed(now, np.zeros(3), duration_s)
        braking_m_s = hill.transition(now.n, duration_s)[3:] @ burns.burnt(now, burn_m_s)
        costs_m_s.append(np.linalg.norm(burn_m_s) + np.linalg.norm(braking_m_s))
    _, sunlight = own.light(np.add.outer(_DURATIONS_ORBITS * period_s, _LIT_S).ravel())
    is_dark = sunlight.reshape(-1, len(_LIT_S)).min(axis=1) < 1
    return float(
        period_s * _DURATIONS_ORBITS[np.argmin(costs_m_s + _ORBIT_M_S * _DURATIONS_ORBITS + _DARK_M_S * is_dark)]
    )


def leaving(now: Situation, zones: Zones, thrust_sigma: float) -> Array:
    """Give the burn onto a slow drift that is passively safe. The speed that is left counts too, for the way back."""
    velocities_m_s = np.vstack([now.chaser[3:], *np.multiply.outer(now.sweep_m * _LEAVING_RAD_S, _AIMS)])
    burns_m_s = velocities_m_s - now.chaser[3:]
    costs_m_s = np.linalg.norm(burns_m_s, axis=1) + 2 * np.linalg.norm(velocities_m_s, axis=1)
    return burns.safest(now, burns_m_s, costs_m_s, zones.keep_out_m, thrust_sigma)
