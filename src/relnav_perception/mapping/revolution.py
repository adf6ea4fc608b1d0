"""Whether the surfels are of a body of revolution, and about which axis.

The normals of such a surface all meet its axis, so a turn about that changes no height. It is found as the motion
with the least information, beside what noise in the normals alone would give (Pottmann and Randrup's line complex).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from relnav_io.arrays import Array
from relnav_perception.mapping.alignment import FREE_RATIO, spurious_information
from relnav_perception.mapping.surfels import CENTRE, COUNT, NORMAL, SCATTER, Surfels, motion_jacobian


class Axis(NamedTuple):
    point_m: Array
    """The nearest to the origin."""
    direction: Array
    ratio: float
    """Of the information about the roll to the spurious one."""


def likeliest_axis(surfels: Surfels) -> Axis:
    table = surfels.table
    weights = np.sqrt(table[:, COUNT]) / table[:, SCATTER]
    jacobian = motion_jacobian(table[:, CENTRE], table[:, NORMAL])
    information = (jacobian.T * weights) @ jacobian
    spurious = spurious_information(table, jacobian, table[:, CENTRE], weights)
    # For each turn, take the shift that hides it best. A free slide must not pass for a turn about a far axis.
    shifts = -np.linalg.solve((information + spurious)[:3, :3], (information + spurious)[:3, 3:])
    motions = np.vstack([shifts, np.eye(3)])
    ratios, turns = eigh(motions.T @ information @ motions, motions.T @ spurious @ motions)
    direction = turns[:, 0] / np.linalg.norm(turns[:, 0])
    return Axis(np.cross(direction, shifts @ direction), direction, float(ratios[0]))


def axis_of(surfels: Surfels) -> Axis | None:
    axis = likeliest_axis(surfels)
    return axis if axis.ratio < FREE_RATIO else None


def axial_share(surfels: Surfels) -> float:
    """Give the moment about the z axis over the trace of the inertia, for an even shell of revolution about it."""
    centres_m = surfels.table[:, CENTRE]
    radial_m2 = np.square(centres_m[:, :2]).sum(axis=1).mean()
    return float(radial_m2 / (radial_m2 + centres_m[:, 2].var()) / 2)
