"""The chaser's inertial state at a run's times, with its covariance."""

import math
from dataclasses import dataclass

import numpy as np

from relnav_dynamics.relative import fly_chaser
from relnav_io.arrays import Array

_LONGEST_STEP_S = 10.0
"""Runge-Kutta's error over such a step is under a millimetre in a low orbit."""


@dataclass(frozen=True, eq=False)
class Orbits:
    """Inertial positions and velocities, a row for each time."""

    t: Array
    states: Array
    covariances: Array
    """(n, 6, 6), with NaN where none is known."""


def _sigma_points(state: Array, covariance: Array) -> Array:
    """Give the state, and after it a step of one sigma along each principal axis if there is a covariance."""
    if np.isnan(covariance).any():
        return state[None]
    variances, axes = np.linalg.eigh(covariance)
    return np.vstack([state, state + (axes * np.sqrt(np.maximum(variances, 0))).T])


def _flown(points: Array, duration_s: float, j2: bool) -> Array:
    steps = math.ceil(abs(duration_s) / _LONGEST_STEP_S)
    for _ in range(steps):
        points = np.array([fly_chaser(point, duration_s / steps, j2)[0] for point in points])
    return points


def carried_to(fixes: Orbits, t: Array, *, j2: bool) -> Orbits:
    """Fly the latest fix to each time, under gravity alone as the filter does. Times before the first take that one."""
    states = np.empty((len(t), 6))
    covariances = np.full((len(t), 6, 6), np.nan)
    latest = np.maximum(np.searchsorted(fixes.t, t + 1e-6) - 1, 0)
    for row, fix in enumerate(latest):
        if row == 0 or fix != latest[row - 1]:
            points = _sigma_points(fixes.states[fix], fixes.covariances[fix])
            flown_t = fixes.t[fix]
        points = _flown(points, t[row] - flown_t, j2)
        flown_t = t[row]
        states[row] = points[0]
        if len(steps := points[1:] - points[0]):
            covariances[row] = steps.T @ steps
    return Orbits(t, states, covariances)


def lvlh_rates(states: Array, *, j2: bool) -> Array:
    """Give the inertial rate of `lvlh`, in its own axes."""
    return np.array([fly_chaser(state, 0.0, j2)[1][0, 1:4] for state in states])
