"""The true motion when a controller flies the chaser."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.orbit import lvlh_axes
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import (
    Triple,
    add,
    cross,
    dot,
    exp,
    matrix,
    multiply,
    put,
    quad,
    rotate,
    triple,
    turn_into,
    unit,
)
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_sim_bridge.flight import STEP_S, Flight, Physics, step
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.thrusters import Thrusters

_ATTITUDE, _RATE = 19, 23
"""After a `Flight`'s state come the chaser's quaternion from its body to the inertial frame, and its body's rate."""
_MOMENT_S = 1e-3
"""The rate of a chaser that keeps to its pointing is the difference over this time."""
_DRIFT_STEP_S = 10.0
"""RK4 holds a relative orbit to well under a millimetre at this step."""


class CommandedFlight(Flight):
    """It knows one wrench at a time, and may be sampled anywhere near the span over which that is held.

    A scan or an exposure that ends after that span is drawn as if the wrench were held on.
    """

    def __init__(self, world: World, target: Target) -> None:
        super().__init__(world, target)
        self.thrusters = Thrusters(world)
        self.acceleration_m_s2 = np.zeros(3)
        """From the thrusters over the span, in the body's axes."""
        self._start_t = self._end_t = 0.0
        self._inertia_kg_m2 = np.array(world.chaser.inertia_kg_m2)
        self._in_lvlh_m_s2 = np.zeros(3)
        """That acceleration in `lvlh`, for a chaser that keeps to its pointing."""
        self._torque_n_m: Array | None = None
        """None while it does."""
        self._state = np.concatenate([self._state, [0, 0, 0, 1, 0, 0, 0]])
        if world.truth.pointing == "free":
            self._let_go()

    def copy(self) -> "CommandedFlight":
        """Sampling moves nothing, so all sensors share the one flight that is commanded."""
        return self

    def hold_until(self, t: float) -> None:
        """Begin the next span, under the thrusters' present command."""
        if t <= self._end_t:
            return
        self._state = self._states(np.array([self._end_t]))[0]
        self._start_t, self._end_t = self._end_t, t
        self.acceleration_m_s2 = self.thrusters.fire(t - self._start_t)
        self._in_lvlh_m_s2 = np.zeros(3)
        torque_n_m = self.thrusters.torque_n_m
        if torque_n_m is None and self._world.truth.pointing != "free":
            self._torque_n_m = None
            if self.acceleration_m_s2.any():
                R_lvlh_body = self.sample(np.array([(self._start_t + t) / 2])).R_lvlh_body[0]
                self._in_lvlh_m_s2 = R_lvlh_body @ self.acceleration_m_s2
            return
        if self._torque_n_m is None:
            self._let_go()
        self._torque_n_m = np.zeros(3) if torque_n_m is None else torque_n_m

    def free_drift_m(self, duration_s: float) -> Array:
        """Return the path of the target's centre of mass from the chaser, if thrust stopped for good at the span's end.

        It is in the inertial axes.
        """
        state = self._states(np.array([self._end_t]))[0, :_ATTITUDE]
        return _drift(state, self._end_t, math.ceil(duration_s / _DRIFT_STEP_S), self._physics)

    def _let_go(self) -> None:
        """The attitude goes on from the pointing's, with its rate."""
        now, later = self.sample(self._start_t + np.array([0.0, _MOMENT_S])).R_inertial_body()
        rate_rad_s = Rotation.from_matrix(now.T @ later).as_rotvec() / _MOMENT_S
        self._state[_ATTITUDE:] = (*turn_into(now), *rate_rad_s)
        self._torque_n_m = np.zeros(3)

    def _states(self, t: Array) -> Array:
        wrench = np.concatenate([self._in_lvlh_m_s2, np.zeros(6)])
        if self._torque_n_m is not None:
            wrench[3:] = (*self.acceleration_m_s2, *self._torque_n_m)
        return _hold(self._state, self._start_t, t, wrench, self._inertia_kg_m2, self._physics)

    def _attitude(self, t: Array, position: Array, states: Array, axes: Array) -> Array:
        if self._torque_n_m is None:
            return super()._attitude(t, position, states, axes)
        return np.asarray(axes.transpose(0, 2, 1) @ [matrix(quad(state, _ATTITUDE)) for state in states])


@kernel
def _spinning_up(rate: Triple, torque: Triple, inertia: Array) -> Triple:
    """Euler's equations, in the principal axes."""
    x, y, z = add(torque, cross(rate, (inertia[0] * rate[0], inertia[1] * rate[1], inertia[2] * rate[2])), -1.0)
    return x / inertia[0], y / inertia[1], z / inertia[2]


@kernel
def _turn(y: Array, h: float, torque: Triple, inertia: Array) -> None:
    """Move the chaser's attitude and rate on by the midpoint rule."""
    rate = triple(y, _RATE)
    midway = add(rate, _spinning_up(rate, torque, inertia), h / 2)
    put(y, _ATTITUDE, unit(multiply(quad(y, _ATTITUDE), exp(add((0.0, 0.0, 0.0), midway, h)))))
    put(y, _RATE, add(rate, _spinning_up(midway, torque, inertia), h))


@kernel
def _hold(start: Array, t: float, times: Array, wrench: Array, inertia: Array, physics: Physics) -> Array:
    """`wrench` is an acceleration in `lvlh`, another in the body's axes, and the torque."""
    states, y = np.empty((len(times), len(start))), start.copy()
    for k in range(len(times)):
        count = math.ceil(abs(times[k] - t) / STEP_S)
        for n in range(count):
            h = (times[k] - t) / count
            _turn(y, h / 2, triple(wrench, 6), inertia)
            thrust = rotate(quad(y, _ATTITUDE), triple(wrench, 3))
            _turn(y, h / 2, triple(wrench, 6), inertia)
            if physics.in_orbit:
                midway = y[:6].copy().reshape(1, 6)
                put(midway[0], 0, add(triple(y, 0), triple(y, 3), h / 2))
                x, along, z = lvlh_axes(midway)[0].T
                thrust = (dot(triple(x, 0), thrust), dot(triple(along, 0), thrust), dot(triple(z, 0), thrust))
            put(y, 0, step(y[:_ATTITUDE].copy(), t + n * h, h, add(thrust, triple(wrench, 0), 1.0), physics))
        t = times[k]
        put(states[k], 0, y)
    return states


@kernel
def _drift(y: Array, t: float, steps: int, physics: Physics) -> Array:
    path, y = np.empty((steps + 1, 3)), y.copy()
    for k in range(steps + 1):
        put(path[k], 0, triple(y, 6))
        put(y, 16, (0.0, 0.0, 0.0))  # the tumble plays no part, and could not be followed at this step
        y = step(y, t + k * _DRIFT_STEP_S, _DRIFT_STEP_S, (0.0, 0.0, 0.0), physics)
    return path
