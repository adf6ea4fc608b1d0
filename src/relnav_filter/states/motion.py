"""The target's motion: its translation and its attitude, read as one.

The mean is laid out like `Estimate.state`. The covariance has three attitude terms in the quaternion's place, which
are four times the modified Rodrigues parameters of the error about the axes of `lvlh`.
"""

import math

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import dot, inverse, matrix, multiply, put, quad, to_mrp, triple
from relnav_io.arrays import Array

MOTION, TRANSLATION, ATTITUDE = "motion", "translation", "attitude"
POSE = np.array([0, 1, 2, 6, 7, 8])
RATES = np.array([3, 4, 5, 9, 10, 11])
"""The places of position and attitude, and of velocity and rate, within the motion's covariance."""


def position(values: Array) -> Array:
    return values[..., :3]


def velocity(values: Array) -> Array:
    return values[..., 3:6]


def quaternion(values: Array) -> Array:
    return values[..., 6:10]


def rate(values: Array) -> Array:
    return values[..., 10:13]


def assembled(position_m: Array, velocity_m_s: Array, q: Array, rate_rad_s: Array) -> Array:
    return np.concatenate([position_m, velocity_m_s, q, rate_rad_s], dtype=float)


def attitude_matrix(value: Array) -> Array:
    x, y, z, w = value.tolist()[6:10]
    return matrix((x, y, z, w))


@kernel
def difference(values: Array, reference: Array) -> Array:
    """For each row of `values`, give the error that takes `reference` to it."""
    errors = np.empty((len(values), 12))
    for n in range(len(values)):
        for i in range(6):
            errors[n, i] = values[n, i] - reference[i]
        put(errors[n], 6, to_mrp(multiply(quad(values[n], 6), inverse(quad(reference, 6)))))
        for i in range(3):
            errors[n, 9 + i] = values[n, 10 + i] - reference[10 + i]
    return errors


def range_m(belief: Belief) -> float:
    return math.hypot(*belief[TRANSLATION].tolist()[:3])


def spin_rad_s(belief: Belief) -> float:
    return math.hypot(*belief[ATTITUDE].tolist()[4:])


def sizes(offset: Array) -> tuple[float, float]:
    """Give an offset of the pose as metres and radians."""
    terms = offset.tolist()
    return math.hypot(*terms[:3]), math.hypot(*terms[3:])


def isotropic(position_m: float, velocity_m_s: float, attitude_rad: float, rate_rad_s: float) -> Array:
    """Give a covariance of the motion, from one sigma for each axis."""
    return np.diag(np.repeat([position_m, velocity_m_s, attitude_rad, rate_rad_s], 3) ** 2.0)


def joined(pose: Array, rates: Array) -> Array:
    """Give a covariance of the motion, from that of position and attitude and that of velocity and rate."""
    covariance = np.zeros((12, 12))
    covariance[np.ix_(POSE, POSE)] = pose
    covariance[np.ix_(RATES, RATES)] = rates
    return covariance


def relative_variances(belief: Belief) -> tuple[float, float]:
    """Give the widest variance of position over the range squared, and the widest variance of attitude."""
    return _relative_variances(belief.mean, belief.covariance, belief.layout.in_covariance[MOTION].start)


@kernel
def _relative_variances(mean: Array, covariance: Array, at: int) -> tuple[float, float]:
    position = attitude = 0.0
    for i in range(at, at + 3):
        position = max(position, covariance[i, i])
        attitude = max(attitude, covariance[i + 6, i + 6])
    return position / (dot(triple(mean, at), triple(mean, at)) + 1e-12), attitude


@kernel
def with_curvature(covariance: Array) -> Array:
    """Allow for the second-order terms of a wide attitude, which sigma points miss.

    Without them the attitude is tied too tightly to the rate. They are independent of the first-order terms, and
    smaller by the attitude's sigma in radians.
    """
    widened = covariance.copy()
    share = max(covariance[6, 6], covariance[7, 7], covariance[8, 8])
    for i in range(6, 12):
        widened[i, i] *= 1 + share
    return widened


@kernel
def white_acceleration(power: float, R: Array, step_s: float) -> Array:
    """Give Q = q [[dt^3 / 3, dt^2 / 2], [dt^2 / 2, dt]] for three axes. R turns the rate's axes into the others."""
    noise = np.zeros((6, 6))
    for i in range(3):
        noise[i, i] = power * step_s**3 / 3
        noise[3 + i, 3 + i] = power * step_s
        for j in range(3):
            noise[i, 3 + j] = noise[3 + j, i] = power * step_s**2 / 2 * R[i, j]
    return noise
