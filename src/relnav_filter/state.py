"""The state, and how a small error is added to it or taken between two.

The mean is position, velocity, quaternion, rate, LiDAR bias, five inertia terms and six offsets of the camera's view.
The covariance has three attitude terms in the quaternion's place: four times the MRPs of the error about the axes of
`lvlh`. It covers only the leading terms that the settings estimate (12, 13, 18 or 24); the rest stay fixed.
"""

from dataclasses import dataclass

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import from_mrp, inverse, multiply, put, quad, to_mrp, triple, unit
from relnav_io.arrays import Array

POSITION, VELOCITY, ATTITUDE, RATE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12)
BIAS, INERTIA, OFFSET = 12, slice(13, 18), slice(18, 24)
POSE = np.array([0, 1, 2, 6, 7, 8])
"""Above: places in the covariance. Below: places in the mean."""
AT_QUATERNION, AT_BIAS, AT_INERTIA, AT_OFFSET, MEAN_SIZE = 6, 13, 14, 19, 25


@dataclass(frozen=True, eq=False)
class Belief:
    mean: Array
    covariance: Array


@kernel
def add_into(out: Array, mean: Array, error: Array, scale: float) -> None:
    for i in range(len(mean)):
        out[i] = mean[i]
    for i in range(len(error)):
        if not 6 <= i < 9:
            out[i + (i >= 9)] += scale * error[i]
    x, y, z = triple(error, 6)
    put(out, AT_QUATERNION, unit(multiply(from_mrp((scale * x, scale * y, scale * z)), quad(mean, AT_QUATERNION))))


@kernel
def plus(mean: Array, error: Array) -> Array:
    out = np.empty(len(mean))
    add_into(out, mean, error, 1.0)
    return out


@kernel
def minus(means: Array, reference: Array, size: int) -> Array:
    """For each row, the error that takes `reference` to it."""
    errors = np.empty((len(means), size))
    for n in range(len(means)):
        for i in range(size):
            errors[n, i] = means[n, i + (i >= 9)] - reference[i + (i >= 9)]
        put(errors[n], 6, to_mrp(multiply(quad(means[n], AT_QUATERNION), inverse(quad(reference, AT_QUATERNION)))))
    return errors


def relative_variances(belief: Belief) -> tuple[float, float]:
    """The widest variance of position over the range squared, and the widest of attitude."""
    variances = belief.covariance.diagonal().tolist()
    (x, y, z) = belief.mean[POSITION].tolist()
    return max(variances[POSITION]) / (x * x + y * y + z * z + 1e-12), max(variances[ATTITUDE])
