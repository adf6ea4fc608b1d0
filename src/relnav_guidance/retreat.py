"""The way out of the sweep: one burn and a coast. It needs neither a solver nor, once it has begun, an estimate."""

from typing import NamedTuple

import numpy as np

from relnav_dynamics import hill
from relnav_guidance import burns
from relnav_guidance.situation import Situation
from relnav_guidance.zones import Zones
from relnav_io.arrays import Array

_WAYS = burns.directions(40)
_STEPS = np.arange(1, 46)
_CROSSING_S = 20.0
"""It leaves at the speed that crosses the sweep's radius in this time, which is about that of the tip of a target that
turns at 3 degrees a second."""
_ROOMINESS = 0.1
"""Near the craft, all good ways have their least gap at the start. This weight on the mean gap tells them apart."""


class Retreat(NamedTuple):
    burn_m_s: Array
    distance_m: float
    """The least from the chaser's centre to the craft on the way, less what the burn's error could take from it."""


def prepared(now: Situation, zones: Zones, most_m_s2: float, thrust_sigma: float) -> Retreat:
    """Give the way that keeps farthest from the craft as it is predicted to turn."""
    burns_m_s = now.sweep_m / _CROSSING_S * _WAYS - now.chaser[3:]
    sizes_m_s = np.linalg.norm(burns_m_s, axis=1, keepdims=True)
    burning_s = np.minimum(_STEPS, sizes_m_s / most_m_s2)
    shifts_m = most_m_s2 * burning_s * (_STEPS - burning_s / 2)
    drift_m = hill.transition(now.n, _STEPS)[:, :3] @ now.chaser
    paths_m = drift_m + shifts_m[:, :, None] * (burns_m_s / sizes_m_s)[:, None]
    gaps_m = now.distances(paths_m, _STEPS)[0] - burns.SIGMAS * thrust_sigma * shifts_m
    still_inside_m = np.maximum(zones.inspection_m - np.linalg.norm(paths_m[:, -1], axis=1), 0)
    best = np.argmax(gaps_m.min(axis=1) + _ROOMINESS * (gaps_m.mean(axis=1) - still_inside_m))
    return Retreat(burns_m_s[best], float(gaps_m[best].min()))
