"""The chaser's own orbit and attitude, from `chaser/odometry`, and from the gyro while that is missing."""

import math

import numpy as np

from relnav_dynamics.chaser import Fix
from relnav_dynamics.hill import mean_motion
from relnav_dynamics.orbit import Orbit, lvlh_axes
from relnav_dynamics.relative import fly_chaser
from relnav_dynamics.sun import days_since_j2000, lighting
from relnav_geometry.rotations import exp, matrix, multiply, triple, turn_into, unit
from relnav_io.arrays import Array

_OVERDUE_S = 1.5
"""One missing fix of a source at 1 Hz is no silence."""
_JUMP_RAD, _DRIFT_RAD_S = math.radians(1), math.radians(0.01)
"""A fix may differ from the gyro's reckoning by about a thruster's misalignment, plus the drift of a poor gyro since
the last fix. One that differs by more would turn a retreat toward the craft."""


class OwnState:
    def __init__(self, orbit: Orbit, j2: bool) -> None:
        self._j2 = j2
        self._start_days = days_since_j2000(orbit.start)
        self._t = self._fixed_t = 0.0
        self._fixed_m: Array | None = None
        self._orbit = orbit.initial_state()
        self._q_inertial_body = turn_into(self._R_inertial_lvlh)
        self.orbit_radius_m = float(np.linalg.norm(self._orbit[:3]))
        self.mean_motion = mean_motion(self.orbit_radius_m)
        self.rate_rad_s = np.zeros(3)
        """In inertial space, about the body's axes."""
        self.spinning_up_rad_s2 = np.zeros(3)
        """What the last torque was to give."""

    def sense(self, t: float, fix: Fix | None, rate_rad_s: Array) -> None:
        """`rate_rad_s` is the gyro's mean since the last call."""
        step_s, self._t = t - self._t, t
        self._q_inertial_body = unit(multiply(self._q_inertial_body, exp(triple(rate_rad_s * step_s, 0))))
        self.rate_rad_s = rate_rad_s + self.spinning_up_rad_s2 * step_s / 2
        if fix is None or not self._is_plausible(fix):
            self._orbit, _ = fly_chaser(self._orbit, step_s, self._j2)
            return
        self._orbit, self._q_inertial_body = fix.state, fix.q_inertial_body
        self._fixed_t, self._fixed_m = t, fix.state[:3]

    def _is_plausible(self, fix: Fix) -> bool:
        """One that has not moved along the orbit is frozen, and one that the gyro does not lead up to has jumped."""
        if self._fixed_m is None:
            return True
        turn_rad = 2 * math.acos(min(abs(np.dot(self._q_inertial_body, fix.q_inertial_body)), 1.0))
        has_jumped = turn_rad > _JUMP_RAD + _DRIFT_RAD_S * (self._t - self._fixed_t)
        return not (has_jumped or np.array_equal(fix.state[:3], self._fixed_m))

    @property
    def is_measured(self) -> bool:
        return self._t - self._fixed_t < _OVERDUE_S

    def R_lvlh_body(self, after_s: float = 0.0) -> Array:
        turned = multiply(self._q_inertial_body, exp(triple(self.rate_rad_s * after_s, 0)))
        return np.asarray(self._R_inertial_lvlh.T @ matrix(turned))

    def light(self, after_s: Array) -> tuple[Array, Array]:
        """Give the Sun's direction in `lvlh` at those times from now, and the share of it that the Earth leaves."""
        up, along, normal = self._R_inertial_lvlh.T
        cos, sin = np.cos(self.mean_motion * after_s)[:, None], np.sin(self.mean_motion * after_s)[:, None]
        axes = np.stack([cos * up + sin * along, cos * along - sin * up, np.tile(normal, (len(after_s), 1))], axis=1)
        sun, sunlight = lighting(self._start_days + (self._t + after_s) / 86400, self.orbit_radius_m * axes[:, 0])
        return np.einsum("nij,nj->ni", axes, sun), sunlight

    @property
    def _R_inertial_lvlh(self) -> Array:
        return np.asarray(lvlh_axes(self._orbit[None])[0])
