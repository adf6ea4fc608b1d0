"""The chaser's closest approach to the target within an orbit, if nothing thrusts. It is that of the estimate itself.

The tumble is predicted for two minutes. From then on the target may have any attitude, and fills its sweep.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relnav_dynamics import hill
from relnav_dynamics.coasting import STEP_S, Mass, coast
from relnav_io.arrays import Array
from relnav_perception.keep_out import KeepOut

TUMBLE_S = 120.0
_CHORDS = 200
"""Of an orbit. A chord then leaves the path by under a ten-thousandth of the relative orbit's size."""


class Approach(NamedTuple):
    distance_m: float
    """From the chaser's centre."""
    after_s: float


@lru_cache(maxsize=64)
def _drift(orbit_radius_km: int, from_s: float) -> tuple[Array, Array]:
    """Give the times, and the matrix from a state to the positions then."""
    n = hill.mean_motion(1e3 * orbit_radius_km)
    times_s = np.linspace(from_s, hill.period_s(n), _CHORDS + 1)
    return times_s, hill.transition(n, times_s)[:, :3].reshape(-1, 6)


def on_the_sweep(centre: Array, sweep_m: float, orbit_radius_m: float, from_s: float = 0.0) -> Approach:
    """`centre` is the position and the velocity of the sphere's centre."""
    times_s, positions = _drift(round(orbit_radius_m / 1e3), from_s)
    nearest_m, shares = hill.nearest_on_chords((positions @ centre).reshape(-1, 3))
    chord = np.square(nearest_m).sum(axis=1).argmin()
    after_s = times_s[chord] + shares[chord] * (times_s[1] - times_s[0])
    return Approach(float(np.linalg.norm(nearest_m[chord])) - sweep_m, float(after_s))


def on_the_shape(
    state: Array, mass: Mass, shape: KeepOut, figures: Mapping[str, float], sweep_m: float, orbit_radius_m: float
) -> Approach:
    centre = mass.centre_state(state)
    later = on_the_sweep(centre, sweep_m, orbit_radius_m, TUMBLE_S)
    if on_the_sweep(centre, sweep_m, orbit_radius_m).after_s >= TUMBLE_S:  # the shape is within the sweep
        return later
    states, R_lvlh_target = coast(state, mass, orbit_radius_m, round(TUMBLE_S / STEP_S))
    distances_m, _ = shape.distances(-np.einsum("nji,nj->ni", R_lvlh_target, states[:, :3]), figures)
    step = int(distances_m.argmin())
    return min(Approach(float(distances_m[step]), step * STEP_S), later)
