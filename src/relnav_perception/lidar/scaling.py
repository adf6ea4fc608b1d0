"""Registration to a target that is not the size of its mesh.

A scan that is shrunk about the sensor by the target's scale fits the mesh as it is drawn, so no surface is rebuilt.
Lengths in such a scan are said to be in mesh units.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relnav_geometry.linear import inverse_of
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.lidar.icp.result import Guess, Registration
from relnav_perception.lidar.surface import Surface

LEAST_SCALE, GREATEST_SCALE = 0.75, 1.3
"""The physical bounds. A craft that is further from its drawing is another craft, or the units are wrong."""
LINEAR_SHARE = 0.02
"""Registration is linear in the scale, which holds within this share of the size that it is tried at."""
_SETTLED_SHARE, _MOST_ITERATIONS = 0.003, 4
"""A step that is smaller than this leaves an error of second order, which is negligible."""
_MOST_SOUNDED = 500
"""The median ratio of so many ranges is far better than the pose that they are predicted from."""


class FittedScale(NamedTuple):
    """The target's apparent size over its mesh's."""

    scale: float
    sigma: float


def shrunk(scan: Scan, scale: float) -> Scan:
    return scan if scale == 1 else replace(scan, points_m=scan.points_m / scale)


def _units(scale: float, terms: int) -> Array:
    """The factor on each term of a guess or a fit. Position and bias are lengths, and the angles are not."""
    units = np.ones(terms)
    units[[0, 1, 2, 6]] = scale
    return units


def _grown(pose: Pose, scale: float) -> Pose:
    return Pose(pose.R_frame_target, scale * pose.position_m)


def in_mesh_units(guess: Guess, scale: float) -> Guess:
    if scale == 1:
        return guess
    units = _units(1 / scale, 7)
    return replace(
        guess,
        pose=_grown(guess.pose, 1 / scale),
        twist=guess.twist * units[:6],
        bias_m=guess.bias_m / scale,
        covariance=guess.covariance * np.outer(units, units),
    )


def in_metres(fit: Registration, scale: float) -> Registration:
    """Its residuals stay in mesh units, since they are of places on the mesh."""
    if scale == 1:
        return fit
    units = _units(scale, len(fit.information))
    if fit.scale is not None:
        units[-1] = scale
    return replace(
        fit,
        pose=_grown(fit.pose, scale),
        bias_m=scale * fit.bias_m,
        information=fit.information / np.outer(units, units),
        correlated_covariance=fit.correlated_covariance * np.outer(units, units),
        twist=fit.twist * units[:6],
        twist_jacobian=fit.twist_jacobian * np.outer(units, 1 / units[:6]),
        scale=None if fit.scale is None else scale * fit.scale,
    )


def fit_scale(surface: Surface, scan: Scan, guess: Guess, scale: float) -> FittedScale | None:
    """Fit a similarity, starting from that scale. None if no size within the bounds fits, or the scan shows none.

    `guess` is in mesh units, as a camera would have it whatever the size. The range bias can mimic the target's angular
    size, so it is the target's own depth that shows the scale.
    """
    ratio = _range_ratio(surface, shrunk(scan, scale), guess)
    if abs(ratio - 1) > LINEAR_SHARE:
        scale *= ratio
    centre_m = surface.centre_at(guess.pose)
    mimicked = LINEAR_SHARE * np.concatenate([-centre_m, (0, 0, 0, np.linalg.norm(centre_m))])
    guess = replace(guess, covariance=guess.covariance + np.outer(mimicked, mimicked), frees_scale=True)
    for _ in range(_MOST_ITERATIONS):
        fit = register(surface, shrunk(scan, scale), guess)
        if fit is None or fit.scale is None or (sigma := _sigma(surface, fit)) > LINEAR_SHARE:
            return None
        scale *= fit.scale
        if not LEAST_SCALE < scale < GREATEST_SCALE:
            return None
        if abs(fit.scale - 1) < max(_SETTLED_SHARE, sigma):
            return FittedScale(scale, scale * sigma)
        guess = replace(guess, t_s=fit.t_s, pose=_grown(fit.pose, 1 / fit.scale), bias_m=fit.bias_m / fit.scale)
    return None


def _range_ratio(surface: Surface, scan: Scan, guess: Guess) -> float:
    """The median of the measured ranges over those that the guess predicts."""
    rays = Rays.of(scan).toward(surface, guess.pose, 0.0, _MOST_SOUNDED)
    predicted_m, faces, _ = rays.sound(surface, guess.pose)
    is_met = faces >= 0
    if np.count_nonzero(is_met) < LEAST_RETURNS:
        return 1.0
    return float(np.median((rays.ranges_m[is_met] - guess.bias_m) / predicted_m[is_met]))


def _sigma(surface: Surface, fit: Registration) -> float:
    """Of the fitted scale, with every other term free. A term that the scan leaves free gets a sigma of one unit."""
    units = _units(surface.size_m, len(fit.information))
    white = inverse_of(fit.information * np.outer(units, units) + np.eye(len(units)))
    return math.sqrt(white[-1, -1] + fit.correlated_covariance[-1, -1])
