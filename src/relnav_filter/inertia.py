"""The inertia as five states: xx, yy, xy, xz and yz of the tensor scaled to a trace of one.

The scale is unobservable. The terms are the tensor's own, because the tumble constrains them almost linearly.
"""

import numpy as np

from relnav_filter.state import AT_INERTIA
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import put
from relnav_io.arrays import Array

UNKNOWN_SIGMA = 0.4
_PLACES = ([0, 1, 0, 0, 1], [0, 1, 1, 2, 2])
_THINNEST = 1e-4


def terms(tensor: Array) -> Array:
    return np.asarray(tensor[_PLACES] / np.trace(tensor))


def tensor_of(five: Array) -> Array:
    xx, yy, xy, xz, yz = five
    return np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, 1 - xx - yy]])


def spread(five: Array, share: float) -> Array:
    """The terms' covariance when each principal moment is wrong by that share, and the axes by about as many
    radians."""
    moments, axes = np.linalg.eigh(tensor_of(five))
    columns, moments = [], np.maximum(moments, 1e-3)
    for i, j in zip(*np.triu_indices(3), strict=True):
        change = np.outer(axes[:, i], axes[:, j]) * np.sqrt(moments[i] * moments[j]) * share / 2
        columns.append((change + change.T)[_PLACES] - five * 2 * np.trace(change))
    return np.asarray(np.transpose(columns) @ columns)


@kernel
def possible_tensors(states: Array) -> Array:
    """Each state's tensor as xx, yy, zz, xy, xz, yz, blended with a sphere's just enough to be a real body's.

    A body exists if no principal moment exceeds the other two together, which is half the trace.
    """
    tensors = np.empty((len(states), 6))
    for n in range(len(states)):
        a, b = states[n, AT_INERTIA] - 1 / 3, states[n, AT_INERTIA + 1] - 1 / 3
        c, xy, xz, yz = -a - b, states[n, AT_INERTIA + 2], states[n, AT_INERTIA + 3], states[n, AT_INERTIA + 4]
        size = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
        determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
        largest = 2 * size * np.cos(np.arccos(max(-1.0, min(determinant / (2 * size**3), 1.0))) / 3)
        keep = min((1 / 6 - _THINNEST) / largest, 1.0)
        put(tensors[n], 0, (keep * a + 1 / 3, keep * b + 1 / 3, keep * c + 1 / 3, keep * xy, keep * xz, keep * yz))
    return tensors


def made_possible(mean: Array) -> Array:
    mean = mean.copy()
    mean[AT_INERTIA : AT_INERTIA + 5] = possible_tensors(mean[None])[0, [0, 1, 3, 4, 5]]
    return mean
