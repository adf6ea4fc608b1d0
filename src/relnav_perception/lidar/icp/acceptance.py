"""Whether the returns that a pose was fitted to are the target's."""

import numpy as np

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS, RangeFit
from relnav_perception.lidar.icp.rays import Rays, evenly, lengths
from relnav_perception.lidar.surface import Surface

_LEAST_FITTING = 0.7
"""The share of the returns that reach the mesh which must lie on it. The rest may be late or false returns, or come
through a missing part."""
_LEAST_EXPLAINED = 0.5
"""Of the returns at the target's place, the mesh must explain more than it leaves."""
_ROUGHEST = 0.03
"""The greatest sigma of a return, as a share of the breadth. Past it, any lump fits any other."""


def is_target(surface: Surface, rays: Rays, fit: RangeFit) -> bool:
    """A table under the target counts neither for the fit nor against it."""
    beside = _about_centre(surface, rays.take(fit.missed.nonzero()[0]), fit)
    x, y, z = (abs(beside) < surface.half_sides_m + fit.gate_m).T
    is_in_box = x & y & z
    fitting, concerned = fit.inlier.sum(), len(fit.rows) + np.count_nonzero(is_in_box)
    if support := _support(beside[~is_in_box & (lengths(beside) < 2 * surface.radius_m)], surface.size_m, fit.gate_m):
        point_m, normal = support
        concerning = np.vstack([_about_centre(surface, rays.take(fit.rows), fit), beside[is_in_box]])
        is_free = abs((concerning - point_m) @ normal) >= fit.gate_m
        fitting, concerned = fit.inlier @ is_free[: len(fit.rows)], np.count_nonzero(is_free)
    through = (1 - fit.inlier) @ (fit.residuals_m > 0) + _opaque(surface, fit)
    least = max(LEAST_RETURNS, _LEAST_FITTING * (fitting + through), _LEAST_EXPLAINED * concerned)
    # A wide beam, or a stereo matcher's window, smooths away the details that are smaller than its footprint.
    footprint_m = max(fit.at.half_width_rad, 0) * surface.range_at(fit.at.pose)
    return bool(fitting >= least and fit.sigma_m < np.hypot(_ROUGHEST * surface.breadth_m, footprint_m / 2))


def _about_centre(surface: Surface, rays: Rays, fit: RangeFit) -> Array:
    return np.asarray((rays.points_m(fit.at.bias_m) - surface.centre_at(fit.at.pose)) @ fit.at.pose.R_frame_target)


def _opaque(surface: Surface, fit: RangeFit) -> int:
    """How many rays went through the mesh to a far background, and should not have.

    A large facet that gives next to no returns, as a solar array may, is taken to let the background show.
    """
    if not len(fit.passed):
        return 0
    facets = surface.facet[fit.passed]
    count = int(surface.facet.max()) + 1
    passing = np.bincount(facets, minlength=count)
    answering = np.bincount(surface.facet[fit.faces], fit.inlier, minlength=count)
    return int(passing[(passing < LEAST_RETURNS) | (passing < 4 * answering)].sum())


def _support(around: Array, size_m: float, gate_m: float) -> tuple[Array, Array] | None:
    """A point and the normal of a plane that reaches across the target's surroundings, if RANSAC finds one."""
    if len(around) < LEAST_RETURNS:
        return None
    around = around[evenly(len(around), 300)]
    a, b, c = around[np.random.default_rng(0).integers(len(around), size=(3, 40))]
    normals = np.cross(b - a, c - a)
    is_triangle = lengths(normals) > 0
    normals /= lengths(normals)[:, None] + 1e-300
    agrees = (abs(around @ normals.T - np.einsum("ni,ni->n", a, normals)) < gate_m) & is_triangle
    inliers = around[agrees[:, agrees.sum(axis=0).argmax()]]
    if len(inliers) < max(LEAST_RETURNS, len(around) / 3) or np.linalg.norm(np.ptp(inliers, axis=0)) < size_m:
        return None
    return inliers.mean(axis=0), np.linalg.eigh(np.cov(inliers.T))[1][:, 0]
