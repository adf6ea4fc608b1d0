"""Impulsive burns: aiming one, and choosing one after which the chaser is safe if it never thrusts again."""

import numpy as np

from relnav_dynamics import hill
from relnav_guidance.situation import Situation
from relnav_io.arrays import Array

SIGMAS = 3.0
"""A drift is safe if the ellipsoid of this many sigmas about it stays outside the keep-out sphere."""
_CHORDS = 160
_ORBITS = 1.1
"""A drift is followed beyond one orbit, since it is not checked again at once."""
_WEAKEST = 0.15
"""A direction that a burn moves by less than this share of the usual is not aimed. After half an orbit, the one across
the orbit's plane is such."""
_PRICE_OF_SAFETY = 100.0
"""To move a relative orbit by a metre costs about n m/s. A metre inside the sphere counts this many times as much."""
_FINALISTS, _SHARES = 6, np.linspace(0, 1, 25)[1:]
"""The best burns are also tried as cut off at these shares, since thrust may stop at any time."""


def directions(count: int) -> Array:
    """Give unit vectors that cover the sphere evenly: a Fibonacci lattice."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles_rad = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles_rad), radii * np.sin(angles_rad), heights])


def steering(n: float, duration_s: float) -> Array:
    """Give the matrix from a wanted shift of the position after that time to the burn that makes it."""
    left, gains_s, right = np.linalg.svd(hill.transition(n, duration_s)[:3, 3:])
    is_aimed = gains_s > _WEAKEST * min(duration_s, 1 / n)
    return np.asarray((right[is_aimed].T / gains_s[is_aimed]) @ left.T[is_aimed])


def aimed(now: Situation, places_m: Array, duration_s: float) -> Array:
    """Give the burn that takes the chaser to each place in that time."""
    drifted_m = hill.transition(now.n, duration_s)[:3] @ now.chaser
    return np.asarray((places_m - drifted_m) @ steering(now.n, duration_s).T)


def burnt(now: Situation, burns_m_s: Array) -> Array:
    """Give the chaser's state after each burn."""
    return np.asarray(now.chaser + np.concatenate([np.zeros_like(burns_m_s), burns_m_s], axis=-1))


def passive_margins_m(now: Situation, burns_m_s: Array, radius_m: float, thrust_sigma: float) -> Array:
    """Give the least gap between the sphere and the ellipsoid of the drift after each burn.

    The gap is taken across a plane between the two, so it is never too large. Two planes are tried for each chord of
    the drift: the best for a burn with no error, and the best for a burn of the median size.
    """
    transitions = hill.transition(now.n, np.linspace(0, _ORBITS * hill.period_s(now.n), _CHORDS + 1))[:, :3]
    paths_m = (transitions @ burnt(now, burns_m_s).T).transpose(0, 2, 1)
    by_state, by_burn = SIGMAS * transitions[1:], SIGMAS * thrust_sigma * transitions[1:, :, 3:]
    of_navigation = by_state @ now.covariance @ by_state.transpose(0, 2, 1)
    of_a_unit_burn = by_burn @ by_burn.transpose(0, 2, 1)
    sizes_m2_s2 = np.square(burns_m_s).sum(axis=1)
    gaps_m = []
    for size_m2_s2 in (0.0, np.median(sizes_m2_s2)):
        normals, heights_m = _planes(paths_m, of_navigation + size_m2_s2 * of_a_unit_burn + radius_m**2 * np.eye(3))
        reach_m2 = ((normals @ of_navigation + sizes_m2_s2[:, None] * (normals @ of_a_unit_burn)) * normals).sum(
            axis=-1
        )
        gaps_m.append(heights_m - np.sqrt(reach_m2))
    return np.asarray(np.max(gaps_m, axis=0).min(axis=0) - radius_m)


def _planes(paths_m: Array, spreads: Array) -> tuple[Array, Array]:
    """Give the normal and the height of the plane that best parts each chord from the origin, under that spread."""
    whitening = np.linalg.inv(np.linalg.cholesky(spreads))
    ends = np.stack([paths_m[:-1], paths_m[1:]], axis=2) @ whitening.transpose(0, 2, 1)[:, None]
    nearest, shares = hill.nearest_on_chords(ends)
    normals = nearest[:, :, 0] @ whitening
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True) + 1e-30
    return normals, (normals * (paths_m[:-1] + shares * np.diff(paths_m, axis=0))).sum(axis=-1)


def safest(now: Situation, burns_m_s: Array, costs_m_s: Array, radius_m: float, thrust_sigma: float) -> Array:
    """Give the cheapest of those burns that is passively safe, or else one that is nearly the safest."""

    def risks_m_s(tried_m_s: Array) -> Array:
        margins_m = passive_margins_m(now, tried_m_s, radius_m, thrust_sigma)
        return np.asarray(_PRICE_OF_SAFETY * now.n * np.maximum(-margins_m, 0))

    totals_m_s = costs_m_s + risks_m_s(burns_m_s)
    smallest = np.linalg.norm(burns_m_s, axis=1).argmin()
    finalists = np.union1d(totals_m_s.argsort()[:_FINALISTS], [smallest])
    cut_off_m_s = burns_m_s[finalists, None] * _SHARES[:, None]
    on_the_way_m_s = risks_m_s(cut_off_m_s.reshape(-1, 3)).reshape(len(finalists), -1).max(axis=1)
    return np.asarray(burns_m_s[finalists[np.argmin(totals_m_s[finalists] + on_the_way_m_s)]])
