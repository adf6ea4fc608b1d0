"""The target as a sensor sees it. Mounts, clocks and the chaser's attitude enter every measurement here."""

import math

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_filter.sensors.correlated_error import TERM_COUNT
from relnav_geometry.kernels import kernel
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import (
    Triple,
    add,
    cross,
    dot,
    exp,
    inverse,
    multiply,
    put,
    quad,
    rotate,
    triple,
    turn_into,
)
from relnav_geometry.sensors import Sensor
from relnav_io.arrays import Array

_STILL, _EXACT = np.zeros(3), np.zeros((3, 3))


class Mount:
    """A sensor as it is stated to be, at one instant."""

    def __init__(
        self,
        sensor: Sensor,
        R_lvlh_body: Array,
        rate_rad_s: Array = _STILL,
        attitude_covariance: Array = _EXACT,
        R_lvlh_held: Array | None = None,
    ) -> None:
        """All but the sensor are the chaser's, with the rate and the covariance about the axes of `lvlh`."""
        self.attitude_covariance = attitude_covariance
        self._R_lvlh_body = R_lvlh_body
        self.sensor = sensor
        held = R_lvlh_body if R_lvlh_held is None else R_lvlh_held
        R_body_sensor, (x, y, z) = np.ascontiguousarray(sensor.R_body_sensor), sensor.position_m
        self.R_lvlh_sensor: Array = R_lvlh_body.dot(R_body_sensor)
        self.packed = _packed(R_lvlh_body, R_body_sensor, (float(x), float(y), float(z)), rate_rad_s, held)

    @classmethod
    def at(cls, t: float, sensor: Sensor, chaser: Chaser, period_s: float = math.inf) -> "Mount":
        """`period_s` is between the sensor's measurements, if they are to be fused."""
        R_lvlh_body = chaser.R_lvlh_body(t)
        return cls(sensor, R_lvlh_body, chaser.rate(t), chaser.shared_covariance(period_s), chaser.held(R_lvlh_body))

    @property
    def origin_m(self) -> Array:
        return np.asarray(self._R_lvlh_body.dot(self.sensor.position_m))

    def points_in_lvlh(self, points_m: Array) -> Array:
        return np.asarray(points_m @ self.R_lvlh_sensor.T + self.origin_m)

    def in_lvlh(self, pose: Pose) -> Pose:
        return Pose(self.R_lvlh_sensor @ pose.R_frame_target, self.points_in_lvlh(pose.position_m))

    def in_sensor(self, pose: Pose) -> Pose:
        return Pose(self.R_lvlh_sensor.T @ pose.R_frame_target, (pose.position_m - self.origin_m) @ self.R_lvlh_sensor)

    def covariance_in_lvlh(self, covariance: Array) -> Array:
        """Turn a covariance of position and attitude out of the sensor's axes."""
        turn = np.kron(np.eye(2), self.R_lvlh_sensor)
        return np.asarray(turn @ covariance @ turn.T)

    def linearised(self, in_sensor_axes: Array, position_m: Array) -> tuple[Array, Array, Array]:
        """From a measurement's Jacobian by the pose in the sensor's frame, where the target is at `position_m`, give:

        its Jacobian by the pose in `lvlh`; its Jacobian by a turn of the whole scene about the sensor's axes; and what
        the stated error of the chaser's attitude, taken as white, adds to R.
        """
        return _linearised(in_sensor_axes, position_m, self.R_lvlh_sensor, self.attitude_covariance)


@kernel
def _packed(R_lvlh_body: Array, R_body_sensor: Array, position_m: Triple, rate_rad_s: Array, held: Array) -> Array:
    """Lay a mount out for `sight`."""
    terms = np.empty(18)
    put(terms, 0, turn_into(R_lvlh_body))
    put(terms, 4, turn_into(R_body_sensor))
    put(terms, 8, position_m)
    put(terms, 11, triple(rate_rad_s, 0))
    put(terms, 14, turn_into(held))
    return terms


@kernel
def _linearised(
    jacobian: Array, position_m: Array, R_lvlh_sensor: Array, attitude_covariance: Array
) -> tuple[Array, Array, Array]:
    count = len(jacobian)
    by_pose, by_jitter = np.empty((count, 6)), np.empty((count, 3))
    by_chaser, weighted = np.empty((count, 3)), np.empty((count, 3))
    for n in range(count):
        by_shift, by_turn = triple(jacobian[n], 0), triple(jacobian[n], 3)
        by_scene = add(by_turn, cross(triple(position_m, 0), by_shift), 1.0)
        put(by_jitter[n], 0, by_scene)
        for i in range(3):
            axis = triple(R_lvlh_sensor[i], 0)
            by_pose[n, i], by_pose[n, 3 + i] = dot(axis, by_shift), dot(axis, by_turn)
            by_chaser[n, i] = dot(axis, by_scene)
        for i in range(3):
            weighted[n, i] = dot(triple(attitude_covariance[i], 0), triple(by_chaser[n], 0))
    noise = np.empty((count, count))
    for n in range(count):
        for m in range(count):
            noise[n, m] = dot(triple(weighted[n], 0), triple(by_chaser[m], 0))
    return by_pose, by_jitter, noise


@kernel
def sight(values: Array, starts: Array, terms: Array, sigmas: Array, mount: Array) -> tuple[Array, Array]:
    """Give each state's motion in the sensor's true frame, and the sensor's time-correlated errors in their units.

    `starts` are the columns of the motion, the extrinsics, the chaser's attitude and that error, which has those
    `terms`. With B = Exp(chaser's turn) R_lvlh_body, S = B Exp(turn) R_body_sensor, and W the chaser's rate:

    v_s = S' (v - W x p)    p_s = S' (p - B (stated place + shift)) + v_s clock
    w_s = S' (R w - W)      R_s = Exp(w_s clock) S' R

    The shift is turned by the held attitude. With the noisy one, its Jacobian would share the measurement's noise
    (errors in variables), and the estimate would creep along the line of sight, where nothing observes it.
    """
    motion, own, chaser, error = starts[0], starts[1], starts[2], starts[3]
    seen, errors = np.empty((len(values), 13)), np.zeros((len(values), TERM_COUNT))
    for n in range(len(values)):
        state = values[n]
        for k in range(len(terms)):
            errors[n, terms[k]] = state[error + k] * sigmas[terms[k]]
        p, q, clock = triple(state, motion), quad(state, motion + 6), state[own + 6]
        chaser_turn = exp(triple(state, chaser))
        body, held = multiply(chaser_turn, quad(mount, 0)), multiply(chaser_turn, quad(mount, 14))
        body_rate = add(triple(mount, 11), triple(state, chaser + 3), 1.0)
        into = inverse(multiply(body, multiply(exp(triple(state, own + 3)), quad(mount, 4))))
        origin = add(rotate(body, triple(mount, 8)), rotate(held, triple(state, own)), 1.0)
        velocity = rotate(into, add(triple(state, motion + 3), cross(body_rate, p), -1.0))
        rate = rotate(into, add(rotate(q, triple(state, motion + 10)), body_rate, -1.0))
        position = add(rotate(into, add(p, origin, -1.0)), velocity, clock)
        attitude = multiply(exp(add((0.0, 0.0, 0.0), rate, clock)), multiply(into, q))
        position = add(add(position, triple(errors[n], 0), 1.0), rotate(attitude, triple(errors[n], 6)), 1.0)
        put(seen[n], 0, position)
        put(seen[n], 3, velocity)
        put(seen[n], 6, multiply(multiply(exp(triple(errors[n], 9)), attitude), exp(triple(errors[n], 3))))
        put(seen[n], 10, rate)
    return seen, errors
