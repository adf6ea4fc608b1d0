"""What the filter knows of its own craft: its orbit, attitude and thrust at any recent time."""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass

import numpy as np

from relnav_dynamics.orbit import EARTH_RADIUS_M, Orbit, lvlh_axes
from relnav_dynamics.relative import fly_chaser
from relnav_geometry.rotations import Quad, Triple, add, from_mrp, inverse, matrix, multiply, to_mrp, triple, turn_into
from relnav_io.arrays import Array
from relnav_io.errors import InputError

_KEPT = 4096
_LONGEST_STEP_S = 10.0
_FREE_SPACE = np.zeros((3, 7))
_ALIGNED = np.eye(3)


@dataclass(frozen=True, eq=False)
class Fix:
    """The chaser's own navigation solution."""

    state: Array
    """Inertial position and velocity."""
    q_inertial_body: Quad
    attitude_covariance: Array | None = None
    """3 x 3, of a turn about the inertial axes. None where the source states none."""


@dataclass(frozen=True)
class Thrust:
    """The mean acceleration from thrust since the last sample, in the body frame."""

    acceleration_m_s2: Triple


class Chaser:
    """Until a fix arrives it flies the scenario's orbit, with its body axes along those of `lvlh`."""

    def __init__(self, orbit: Orbit | None, j2: bool) -> None:
        self._j2 = j2
        self._flown = (0.0, orbit.initial_state()) if orbit else None
        self._attitudes: deque[tuple[float, Quad]] = deque(maxlen=_KEPT)
        self._burns: deque[tuple[float, float, Array]] = deque(maxlen=_KEPT)
        self._last_thrust_t: float | None = None

    def add_fix(self, t: float, fix: Fix) -> None:
        in_orbit = fix.state[:3] @ fix.state[:3] > EARTH_RADIUS_M**2
        if self._flown and not in_orbit:
            raise InputError("chaser/odometry: the position is inside the Earth; it must be inertial, in metres")
        if in_orbit:  # on a bench, the odometry's own frame stands for `lvlh`
            self._flown = (t, fix.state)
        q_inertial_lvlh = turn_into(lvlh_axes(fix.state[None])[0]) if self._flown else (0.0, 0.0, 0.0, 1.0)
        self._attitudes.append((t, multiply(inverse(q_inertial_lvlh), fix.q_inertial_body)))

    def add_thrust(self, t: float, thrust: Thrust) -> None:
        if self._last_thrust_t is not None and any(thrust.acceleration_m_s2):
            start = max(self._last_thrust_t, t - _LONGEST_STEP_S)
            self._burns.append((start, t, self.R_lvlh_body((start + t) / 2) @ thrust.acceleration_m_s2))
        self._last_thrust_t = t

    def R_lvlh_body(self, t: float) -> Array:
        """Interpolated between fixes, and carried on past the last for at most one more interval."""
        if len(self._attitudes) < 2:
            return matrix(self._attitudes[0][1]) if self._attitudes else _ALIGNED
        later = min(max(bisect_left(self._attitudes, (t,)), 1), len(self._attitudes) - 1)
        (t0, q0), (t1, q1) = self._attitudes[later - 1], self._attitudes[later]
        if t == t1:
            return matrix(q1)
        share = min(max((t - t1) / (t1 - t0), -1.0), 1.0) if t1 > t0 else 0.0
        x, y, z = to_mrp(multiply(q1, inverse(q0)))
        return matrix(multiply(from_mrp((share * x, share * y, share * z)), q1))

    def thrust(self, start: float, end: float) -> Triple:
        """The mean acceleration from thrust, in `lvlh`."""
        total = (0.0, 0.0, 0.0)
        for begun, ended, acceleration in reversed(self._burns):
            if ended <= start:
                break
            total = add(total, triple(acceleration, 0), max(min(end, ended) - max(start, begun), 0.0) / (end - start))
        return total

    def frames(self, start: float, end: float) -> Array:
        """`lvlh` at the start, middle and end of a step, as `relative.propagate` takes it."""
        if self._flown is None:
            return _FREE_SPACE
        t, state = self._flown
        steps = math.ceil(abs(start - t) / _LONGEST_STEP_S)
        for _ in range(steps):
            state, _ = fly_chaser(state, (start - t) / steps, self._j2)
        state, frames = fly_chaser(state, end - start, self._j2)
        self._flown = (end, state)
        return frames
