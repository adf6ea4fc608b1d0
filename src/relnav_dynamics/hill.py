"""Relative motion near a circular orbit, in closed form: the Hill-Clohessy-Wiltshire equations.

A state is a position and a velocity in `lvlh`. `n` is the orbit's mean motion in radians a second, and zero in free
space.
"""

import math

import numpy as np

from relnav_dynamics.orbit import MU_M3_S2
from relnav_geometry.kernels import inner, kernel
from relnav_geometry.rotations import Triple, add, dot, put, triple
from relnav_io.arrays import Array

_FREE_SPACE_HORIZON_S = 6000.0
"""With no orbit, a drift is followed for about as long as a low one takes."""


def mean_motion(orbit_radius_m: float) -> float:
    return math.sqrt(MU_M3_S2 / orbit_radius_m**3) if orbit_radius_m else 0.0


def period_s(n: float) -> float:
    return math.tau / n if n else _FREE_SPACE_HORIZON_S


def transition(n: float, t: Array | float) -> Array:
    """Give the (..., 6, 6) state transition matrices over those times."""
    t = np.asarray(t, float)
    sin, cos = np.sin(n * t), np.cos(n * t)
    sin_over_n = t * np.sinc(n * t / np.pi)
    versine_over_n = t * np.sin(n * t / 2) * np.sinc(n * t / math.tau)
    terms = {
        (0, 0): 4 - 3 * cos,
        (0, 3): sin_over_n,
        (0, 4): 2 * versine_over_n,
        (1, 0): 6 * (sin - n * t),
        (1, 1): 1.0,
        (1, 3): -2 * versine_over_n,
        (1, 4): 4 * sin_over_n - 3 * t,
        (2, 2): cos,
        (2, 5): sin_over_n,
        (3, 0): 3 * n * sin,
        (3, 3): cos,
        (3, 4): 2 * sin,
        (4, 0): 6 * n * (cos - 1),
        (4, 3): -2 * sin,
        (4, 4): 4 * cos - 3,
        (5, 2): -n * sin,
        (5, 5): cos,
    }
    matrices = np.zeros((*t.shape, 6, 6))
    for (row, column), term in terms.items():
        matrices[..., row, column] = term
    return matrices


def held_thrust(n: float, t: Array | float) -> Array:
    """Give the (..., 6, 3) change of the state by a unit acceleration that is held for those times.

    It is the integral of the transition by Simpson's rule, which is exact enough for a small part of an orbit.
    """
    t = np.asarray(t, float)
    start, middle, end = transition(n, np.multiply.outer([0.0, 0.5, 1.0], t))[..., 3:]
    return np.asarray(t[..., None, None] * (start + 4 * middle + end) / 6)


@inner
def nearest_on_chord(start: Triple, end: Triple) -> tuple[Triple, float]:
    """Give the chord's point that is nearest to the origin, and its share of the chord."""
    chord = add(end, start, -1.0)
    share = min(max(-dot(start, chord) / (dot(chord, chord) + 1e-30), 0.0), 1.0)
    return add(start, chord, share), share


def nearest_on_chords(points_m: Array) -> tuple[Array, Array]:
    """The same for each chord of paths of (..., n, 3) points."""
    *paths, count, _ = points_m.shape
    nearest_m, shares = _nearest_on_paths(np.ascontiguousarray(points_m, float).reshape(-1, count, 3))
    return nearest_m.reshape(*paths, count - 1, 3), shares.reshape(*paths, count - 1)


@kernel
def _nearest_on_paths(paths_m: Array) -> tuple[Array, Array]:
    count, chords = len(paths_m), paths_m.shape[1] - 1
    nearest_m, shares = np.empty((count, chords, 3)), np.empty((count, chords))
    for n in range(count):
        for k in range(chords):
            point_m, shares[n, k] = nearest_on_chord(triple(paths_m[n, k], 0), triple(paths_m[n, k + 1], 0))
            put(nearest_m[n, k], 0, point_m)
    return nearest_m, shares
