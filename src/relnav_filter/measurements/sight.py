"""The target as a sensor sees it. Mounts, clocks and the chaser's attitude enter every measurement here."""

import math
from dataclasses import dataclass

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.blocks import Belief, States, Step
from relnav_filter.core.ukf import Measurement
from relnav_filter.states import motion
from relnav_filter.states.chaser_attitude import CHASER_ATTITUDE
from relnav_filter.states.extrinsics import parts
from relnav_filter.states.motion import MOTION
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import add, cross, exp, inverse, multiply, put, quad, rotate, skew, triple, turn_into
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
        R_body_sensor = sensor.R_body_sensor
        self.R_sensor_lvlh: Array = R_lvlh_body.dot(R_body_sensor).T
        self._R_lvlh_body, self._position_m = R_lvlh_body, sensor.position_m
        turns = (*turn_into(R_lvlh_body), *turn_into(R_body_sensor))
        held = turns[:4] if R_lvlh_held is None or R_lvlh_held is R_lvlh_body else turn_into(R_lvlh_held)
        self.packed = np.array([*turns, *sensor.position_m, *rate_rad_s.tolist(), *held])
        """For the kernel: q_lvlh_body, q_body_sensor, the sensor's place, the chaser's rate, and its held attitude."""

    @property
    def origin_m(self) -> Array:
        return np.asarray(self._R_lvlh_body.dot(self._position_m))

    @classmethod
    def at(cls, t: float, sensor: Sensor, chaser: Chaser, period_s: float = math.inf) -> "Mount":
        """`period_s` is between the sensor's measurements, if they are to be fused."""
        R_lvlh_body, covariance = chaser.R_lvlh_body(t), chaser.shared_covariance(period_s)
        return cls(sensor, R_lvlh_body, chaser.rate(t), covariance, chaser.held(R_lvlh_body))


@dataclass(frozen=True, eq=False)
class PoseMeasurement(Measurement):
    """A measurement of the target's pose by one sensor."""

    pose_jacobian: Array
    """By position and attitude, in `lvlh`."""
    jitter_jacobian: Array
    """By a small turn of the whole scene about the sensor's axes."""


def pose_jacobians(in_sensor_axes: Array, position_m: Array, mount: Mount) -> tuple[Array, Array]:
    """Those two, from the Jacobian by the pose in the sensor's frame, where the target is at `position_m`."""
    in_lvlh = in_sensor_axes.reshape(-1, 3).dot(mount.R_sensor_lvlh).reshape(-1, 6)
    return in_lvlh, in_sensor_axes[:, 3:] - in_sensor_axes[:, :3].dot(skew(position_m))


def chaser_noise(jitter_jacobian: Array, mount: Mount) -> Array:
    """What the stated error of the chaser's attitude, taken as white, adds to R."""
    jacobian = jitter_jacobian.dot(mount.R_sensor_lvlh)
    return np.asarray(jacobian.dot(mount.attitude_covariance).dot(jacobian.T))


def clock_noise(measurement: PoseMeasurement, belief: Belief, sensor: str) -> Array:
    """The second-order term that sigma points miss: the clock's error times that of the velocity and the rate.

    Without it, a track's first rates, which are far off, would seem to reveal the clock.
    """
    jacobian = measurement.pose_jacobian.copy()
    jacobian[:, 3:] @= motion.attitude_matrix(belief[MOTION])
    rates = belief.covariance_of(MOTION)[motion.RATES][:, motion.RATES]
    return np.asarray(parts(belief.covariance_of(sensor).diagonal())[2] * jacobian @ rates @ jacobian.T)


def sight(states: States, extrinsics: str, mount: Mount, errors: Array, span: Step | None = None) -> Array:
    """Each state's motion block in the sensor's true frame, with the rate in that frame's axes too.

    `errors` are the sensor's lasting ones. `span` leads from the states' time to a measurement that is older.
    """
    if span and span.duration_s:
        states = States(states.layout, states.values.copy())
        states.layout.blocks[MOTION].propagate(states, span)
    motions, own, chaser = states.copies(MOTION, extrinsics, CHASER_ATTITUDE)
    return _sight(motions, own, chaser, errors, mount.packed)


@kernel
def _sight(motions: Array, extrinsics: Array, chaser: Array, errors: Array, mount: Array) -> Array:
    """With B = Exp(chaser's turn) R_lvlh_body, S = B Exp(turn) R_body_sensor, and W the chaser's rate:

    v_s = S' (v - W x p)    p_s = S' (p - B (stated place + shift)) + v_s clock
    w_s = S' (R w - W)      R_s = Exp(w_s clock) S' R

    The shift is turned by the held attitude. With the noisy one, its Jacobian would share the measurement's noise
    (errors in variables), and the estimate would creep along the line of sight, where nothing observes it.
    """
    seen = np.empty_like(motions)
    for n in range(len(motions)):
        p, q, clock = triple(motions[n], 0), quad(motions[n], 6), extrinsics[n, 6]
        body = multiply(exp(triple(chaser[n], 0)), quad(mount, 0))
        body_rate = add(triple(mount, 11), triple(chaser[n], 3), 1.0)
        into = inverse(multiply(body, multiply(exp(triple(extrinsics[n], 3)), quad(mount, 4))))
        held = multiply(exp(triple(chaser[n], 0)), quad(mount, 14))
        origin = add(rotate(body, triple(mount, 8)), rotate(held, triple(extrinsics[n], 0)), 1.0)
        velocity = rotate(into, add(triple(motions[n], 3), cross(body_rate, p), -1.0))
        rate = rotate(into, add(rotate(q, triple(motions[n], 10)), body_rate, -1.0))
        position = add(rotate(into, add(p, origin, -1.0)), velocity, clock)
        attitude = multiply(exp(add((0.0, 0.0, 0.0), rate, clock)), multiply(into, q))
        position = add(add(position, triple(errors[n], 0), 1.0), rotate(attitude, triple(errors[n], 6)), 1.0)
        put(seen[n], 0, position)
        put(seen[n], 3, velocity)
        put(seen[n], 6, multiply(multiply(exp(triple(errors[n], 9)), attitude), exp(triple(errors[n], 3))))
        put(seen[n], 10, rate)
    return seen
