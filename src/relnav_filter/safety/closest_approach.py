"""The chaser's closest approach to the target within an orbit, if nothing thrusts. It is that of the estimate itself.

The tumble is predicted for two minutes. From then on the target may have any attitude, and fills its sweep.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relnav_dynamics import hill
from relnav_dynamics.coasting import STEP_S, Mass, chaser_in_target, coast
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import dot, triple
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
def _drift(orbit_radius_km: int, from_s: float) -> tuple[float, Array]:
    """Give the time that a chord takes, and the (6, 3 n) matrix from a state to the chords' ends."""
    n = hill.mean_motion(1e3 * orbit_radius_km)
    times_s, chord_s = np.linspace(from_s, hill.period_s(n), _CHORDS + 1, retstep=True)
    return float(chord_s), hill.transition(n, times_s)[:, :3].reshape(-1, 6).T.copy()


def on_the_sweep(centre: Array, sweep_m: float, orbit_radius_m: float, from_s: float = 0.0) -> Approach:
    """`centre` is the position and the velocity of the sphere's centre."""
    chord_s, positions = _drift(round(orbit_radius_m / 1e3), from_s)
    distance_m, chords = _nearest(positions, np.ascontiguousarray(centre))
    return Approach(distance_m - sweep_m, from_s + chords * chord_s)


@kernel
def _nearest(positions: Array, centre: Array) -> tuple[float, float]:
    """Give the drift's least distance from the origin, and after how many of its chords that comes."""
    path_m, least_m2, chords = centre @ positions, np.inf, 0.0
    for k in range(_CHORDS):
        nearest, share = hill.nearest_on_chord(triple(path_m, 3 * k), triple(path_m, 3 * k + 3))
        if dot(nearest, nearest) < least_m2:
            least_m2, chords = dot(nearest, nearest), k + share
    return np.sqrt(least_m2), chords


def on_the_shape(
    state: Array,
    centre: Array,
    mass: Mass,
    shape: KeepOut,
    figures: Mapping[str, float],
    sweep_m: float,
    orbit_radius_m: float,
) -> Approach:
    """`state` is of the target's origin, and `centre` of its centre of mass."""
    later = on_the_sweep(centre, sweep_m, orbit_radius_m, TUMBLE_S)
    if on_the_sweep(centre, sweep_m, orbit_radius_m).after_s >= TUMBLE_S:  # the shape is within the sweep
        return later
    states = coast(state, mass, orbit_radius_m, round(TUMBLE_S / STEP_S))
    distances_m, _ = shape.distances(chaser_in_target(states), figures)
    step = int(distances_m.argmin())
    return min(Approach(float(distances_m[step]), step * STEP_S), later)
