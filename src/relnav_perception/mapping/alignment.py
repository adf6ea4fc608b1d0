"""Fitting a cloud to the surfels: point-to-plane ICP, and what the fit really knows.

A normal that is tilted by noise seems to resist a slide along its own surface. That spurious information N follows
from each normal's variance. A direction in which the fit's information H is not well above N is free, as the roll of
a cylinder is, and the others have H - N.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from relnav_geometry.linear import solved
from relnav_geometry.pose import Pose, turned
from relnav_geometry.rotations import skew
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import GATE_SIGMAS, LEAST_RETURNS
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.mapping.surfels import CENTRE, NORMAL, SCATTER, TILT, Surfels, motion_jacobian

_MOST_ITERATIONS = 12
"""Two are usual from a track's prediction. A fit that still slides after so many is judged as it stands."""
_ROBUST_SIGMAS = 3.0
"""The Geman-McClure kernel's width. It gives a late return next to no weight."""
_AT_REST = 12.0
"""A step with less than this chi-square, twice that of the noise, changes too few associations to go on."""
FREE_RATIO = 2.5
"""Of H to N. A free direction has about one, and the edges of the view add a little."""
_LEAST_TILT_RAD = 0.02
"""No normal is better than this, since a surfel is flat and the surface may not be."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """Its terms are a shift of the returns and their turn about the origin, in `target`."""

    pose: Pose
    information: Array
    """Singular along the free directions."""
    covariance: Array
    """The inverse of that along the others."""
    drift: Array
    """The information, with each return weighted by its time after the mean."""
    ratios: Array
    """Of H to N in each of six directions, the least first."""
    explained: float
    """The share of the returns that lie on a surfel."""
    agreeing: float
    """The same, of those that have a surfel near them."""


def shifted(pose: Pose, step: Array) -> Pose:
    """Give the pose at which the returns lie in `target` where that step would have moved them."""
    R = pose.R_frame_target @ turned(step[3:]).T
    return Pose(R, pose.position_m - R @ step[:3])


def spurious_information(met: Array, jacobian: Array, points_m: Array, weights: Array) -> Array:
    """Give N for points on those surfels: the sum of weight x tilt's variance x the motion along them, squared."""
    weights = weights * (met[:, TILT] + _LEAST_TILT_RAD**2)
    first, second = weights @ points_m, (points_m.T * weights) @ points_m
    whole = np.empty((6, 6))
    whole[:3, :3], whole[:3, 3:] = weights.sum() * np.eye(3), -skew(first)
    whole[3:, :3], whole[3:, 3:] = skew(first), second.trace() * np.eye(3) - second
    return np.asarray(whole - (jacobian.T * weights) @ jacobian + 1e-9 * np.diag(whole.diagonal()))


def align(surfels: Surfels, rays: Rays, start: Pose, slack_m: float) -> Alignment | None:
    """`slack_m` is how far the surface may lie from the start. It widens the kernel, and is annealed away."""
    pose, returns_m = start, rays.points_m()
    damping = np.diag((np.repeat([1, surfels.spread_m], 3) / surfels.radius_m) ** 2)
    for _ in range(_MOST_ITERATIONS):
        points_m = (returns_m - pose.position_m) @ pose.R_frame_target
        toward = rays.directions @ -pose.R_frame_target
        rows, met = surfels.nearest(points_m, toward)
        if len(rows) < LEAST_RETURNS:
            return None
        points_m, normals = points_m.take(rows, axis=0), met[:, NORMAL]
        sines = np.sqrt(np.maximum(1 - np.einsum("ni,ni->n", normals, toward.take(rows, axis=0)) ** 2, 0))
        heights_m = np.einsum("ni,ni->n", points_m - met[:, CENTRE], normals)
        heights_m -= surfels.half_width_rad * rays.ranges_m[rows] * sines
        variances = met[:, SCATTER] + met[:, TILT] * surfels.radius_m**2 / 4 + slack_m**2
        jacobian, step = motion_jacobian(points_m, normals), np.zeros(6)
        for _ in range(2):
            squares = (heights_m + jacobian @ step) ** 2 / variances
            weights = 1 / (variances * (1 + squares / _ROBUST_SIGMAS**2) ** 2)
            weighted = jacobian.T * weights
            information = weighted @ jacobian
            step = -solved(information + damping, weighted @ heights_m)
        pose = shifted(pose, step)
        if slack_m < surfels.noise_m and step @ information @ step < _AT_REST:
            break
        slack_m *= 0.4
    spurious = spurious_information(met, jacobian, points_m, weights)
    ratios, directions = eigh(information, spurious, check_finite=False)
    is_held = ratios > FREE_RATIO
    held, excess = directions[:, is_held], ratios[is_held] - 1
    duals = spurious @ held
    drift = np.zeros((6, 6))
    if rays.times_s is not None:
        drift = (weighted * (rays.times_s[rows] - rays.times_s.mean())) @ jacobian
    fitting = np.count_nonzero(squares < GATE_SIGMAS**2)
    shares = fitting / len(rays), fitting / len(rows)
    return Alignment(pose, duals * excess @ duals.T, held / excess @ held.T, drift, ratios, *shares)
