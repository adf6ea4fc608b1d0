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
    points = (rays.points_m(fit.at.bias_m) - surface.centre_at(fit.at.pose)) @ fit.at.pose.R_frame_target
    x, y, z = (abs(points) < surface.half_sides_m + fit.gate_m).T
    is_in_box = x & y & z
    is_around = fit.missed & ~is_in_box & (lengths(points) < 2 * surface.radius_m)
    is_free = ~_on_support(points, is_around, surface.size_m, fit.gate_m)
    fitting = fit.inlier @ is_free[fit.rows]
    through = (1 - fit.inlier) @ (fit.residuals_m > 0) + _opaque(surface, fit)
    concerned = np.count_nonzero(is_free[fit.rows]) + np.count_nonzero(fit.missed & is_in_box & is_free)
    least = max(LEAST_RETURNS, _LEAST_FITTING * (fitting + through), _LEAST_EXPLAINED * concerned)
    # A wide beam, or a stereo matcher's window, smooths away the details that are smaller than its footprint.
    footprint_m = max(fit.at.half_width_rad, 0) * np.linalg.norm(surface.centre_at(fit.at.pose))
    return bool(fitting >= least and fit.sigma_m < np.hypot(_ROUGHEST * surface.breadth_m, footprint_m / 2))


def _opaque(surface: Surface, fit: RangeFit) -> int:
    """How many rays went through the mesh to a far background, and should not have.

    A large facet that gives next to no returns, as a solar array may, is taken to let the background show.
    """
    facets = surface.facet[fit.passed]
    count = int(surface.facet.max()) + 1
    passing = np.bincount(facets, minlength=count)
    answering = np.bincount(surface.facet[fit.faces], fit.inlier, minlength=count)
    return int(passing[(passing < LEAST_RETURNS) | (passing < 4 * answering)].sum())


def _on_support(points: Array, is_around: Array, size_m: float, gate_m: float) -> Array:
    """Which points lie on a plane that reaches across the target's surroundings. RANSAC finds it, if there is one."""
    around = points[is_around]
    around = around[evenly(len(around), 300)]
    if len(around) < LEAST_RETURNS:
        return np.zeros(len(points), bool)
    a, b, c = around[np.random.default_rng(0).integers(len(around), size=(3, 40))]
    normals = np.cross(b - a, c - a)
    is_triangle = lengths(normals) > 0
    normals /= lengths(normals)[:, None] + 1e-300
    agrees = (abs(around @ normals.T - np.einsum("ni,ni->n", a, normals)) < gate_m) & is_triangle
    inliers = around[agrees[:, agrees.sum(axis=0).argmax()]]
    if len(inliers) < max(LEAST_RETURNS, len(around) / 3) or np.linalg.norm(np.ptp(inliers, axis=0)) < size_m:
        return np.zeros(len(points), bool)
    normal = np.linalg.eigh(np.cov(inliers.T))[1][:, 0]
    return np.asarray(abs((points - inliers.mean(axis=0)) @ normal) < gate_m)
