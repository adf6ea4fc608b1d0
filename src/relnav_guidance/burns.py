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


def passive_margins_m(now: Situation, burns_m_s: Array, radius_m: float, burn_sigma_m_s: float) -> Array:
    """Give the least gap between the sphere and the ellipsoid of the drift after each burn.

    The gap is taken across a plane between the two, so it is never too large. The plane is the one that would be best
    if the sphere were a part of the covariance.
    """
    transitions = hill.transition(now.n, np.linspace(0, _ORBITS * hill.period_s(now.n), _CHORDS + 1))[:, :3]
    covariance = now.covariance + np.diag([0, 0, 0, 1, 1, 1]) * burn_sigma_m_s**2
    spreads = SIGMAS**2 * transitions[1:] @ covariance @ transitions[1:].transpose(0, 2, 1)
    whitening = np.linalg.inv(np.linalg.cholesky(spreads + radius_m**2 * np.eye(3)))
    paths_m = (transitions @ burnt(now, burns_m_s).T).transpose(0, 2, 1)
    start_m, chord_m = paths_m[:-1], np.diff(paths_m, axis=0)
    ends = np.stack([paths_m[:-1], paths_m[1:]], axis=2) @ whitening.transpose(0, 2, 1)[:, None]
    nearest, shares = hill.nearest_on_chords(ends)
    normals = nearest[:, :, 0] @ whitening
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True) + 1e-30
    reach_m = np.sqrt(((normals @ spreads) * normals).sum(axis=-1))
    return np.asarray(((normals * (start_m + shares * chord_m)).sum(axis=-1) - reach_m).min(axis=0) - radius_m)


def safest(now: Situation, burns_m_s: Array, costs_m_s: Array, radius_m: float, thrust_sigma: float) -> Array:
    """Give the cheapest of those burns that is passively safe, or else one that is nearly the safest."""
    sizes_m_s = np.linalg.norm(burns_m_s, axis=1)

    def risks_m_s(tried_m_s: Array, size_m_s: float) -> Array:
        margins_m = passive_margins_m(now, tried_m_s, radius_m, thrust_sigma * size_m_s)
        return np.asarray(_PRICE_OF_SAFETY * now.n * np.maximum(-margins_m, 0))

    ranks = costs_m_s + risks_m_s(burns_m_s, sizes_m_s[costs_m_s.argmin()])
    finalists = np.union1d(ranks.argsort()[:_FINALISTS], [sizes_m_s.argmin()])
    totals_m_s = []
    for k in finalists:
        cut_off = risks_m_s(np.outer(_SHARES, burns_m_s[k]), sizes_m_s[k])
        totals_m_s.append(costs_m_s[k] + cut_off[-1] + cut_off.max())
    return np.asarray(burns_m_s[finalists[np.argmin(totals_m_s)]])
