"""Quaternions (x, y, z, w) and vectors as tuples, so that compiled kernels use them without allocating.

Code outside the kernels uses SciPy's Rotation.
"""

import math
from typing import Any

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_io.arrays import Array

Triple = tuple[float, float, float]
Quad = tuple[float, float, float, float]


@kernel
def triple(values: Any, at: int) -> Triple:
    return values[at], values[at + 1], values[at + 2]


@kernel
def quad(values: Any, at: int) -> Quad:
    return values[at], values[at + 1], values[at + 2], values[at + 3]


@kernel
def put(values: Array, at: int, items: Any) -> None:
    for i in range(len(items)):
        values[at + i] = items[i]


@kernel
def add(a: Triple, b: Triple, scale: float) -> Triple:
    """a + scale b."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@kernel
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def multiply(p: Quad, q: Quad) -> Quad:
    x, y, z = add(add(cross(p[:3], q[:3]), q[:3], p[3]), p[:3], q[3])
    return x, y, z, p[3] * q[3] - dot(p[:3], q[:3])


@kernel
def inverse(q: Quad) -> Quad:
    return -q[0], -q[1], -q[2], q[3]


@kernel
def unit(q: Quad) -> Quad:
    scale = 1 / np.sqrt(dot(q[:3], q[:3]) + q[3] * q[3])
    return scale * q[0], scale * q[1], scale * q[2], scale * q[3]


@kernel
def rotate(q: Quad, v: Triple) -> Triple:
    return add(v, cross(q[:3], add(cross(q[:3], v), v, q[3])), 2.0)


@kernel
def exp(turn: Triple) -> Quad:
    angle = np.sqrt(dot(turn, turn))
    scale = np.sin(angle / 2) / angle if angle > 1e-12 else 0.5
    return scale * turn[0], scale * turn[1], scale * turn[2], np.cos(angle / 2)


def log(q: Quad) -> Triple:
    """The inverse of `exp`, by the shorter way round."""
    sine = math.hypot(*q[:3])
    scale = math.copysign(2 * math.atan2(sine, abs(q[3])) / sine if sine > 1e-12 else 2.0, q[3])
    return scale * q[0], scale * q[1], scale * q[2]


@kernel
def from_mrp(error: Triple) -> Quad:
    """`error` is four times the modified Rodrigues parameters, which for a small turn is its angle in radians."""
    squared = dot(error, error)
    scale = 8 / (16 + squared)
    return scale * error[0], scale * error[1], scale * error[2], (16 - squared) / (16 + squared)


@kernel
def to_mrp(q: Quad) -> Triple:
    """The inverse of `from_mrp`, by the shorter way round."""
    scale = 4 / (q[3] + (1.0 if q[3] >= 0 else -1.0))
    return scale * q[0], scale * q[1], scale * q[2]


@kernel
def matrix(q: Quad) -> Array:
    R = np.empty((3, 3))
    for column, axis in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        R[0, column], R[1, column], R[2, column] = rotate(q, axis)
    return R


@kernel
def turn_into(R: Array) -> Quad:
    """The quaternion of a rotation matrix, from whichever of its four forms is best conditioned."""
    xy, xz, yz = R[0, 1] + R[1, 0], R[0, 2] + R[2, 0], R[1, 2] + R[2, 1]
    wx, wy, wz = R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1]
    trace = R[0, 0] + R[1, 1] + R[2, 2]
    largest = max(R[0, 0], R[1, 1], R[2, 2], trace)
    if largest == trace:
        return unit((wx, wy, wz, 1 + trace))
    if largest == R[0, 0]:
        return unit((1 + 2 * largest - trace, xy, xz, wx))
    if largest == R[1, 1]:
        return unit((xy, 1 + 2 * largest - trace, yz, wy))
    return unit((xz, yz, 1 + 2 * largest - trace, wz))


def skew(v: Array) -> Array:
    """The matrix of `v` cross."""
    x, y, z = np.asarray(v).tolist()
    return np.array([0.0, -z, y, z, 0.0, -x, -y, x, 0.0]).reshape(3, 3)
