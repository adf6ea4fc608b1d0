"""The error that a scan's returns share: a random-effects model, whose variances come from the residuals.

Each facet, and each patch of it, is taken to lie off the mesh by a random distance along its normal, and each facet to
tilt. With g the sum of weight x Jacobian x the change of range over one such effect, and H the information, the fit's
error has the covariance

    H^-1 (sum of variance x g g^T) H^-1

which, unlike the noise's, does not shrink as the returns grow in number.
"""

import numpy as np
from scipy.special import chdtri

from relnav_geometry.kernels import kernel, tight_loop
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import RangeFit
from relnav_perception.lidar.surface import Surface

_FALSE_ALARM = 1e-4
"""The chance that a perfect mesh is taken for a wrong one. At one scan a second, that is once in three hours."""
_FALSE_ALARM_ON_CURVES = 0.2
"""No mesh of a curved body is perfect, so there a weak sign of an error is believed."""
_PATCHES_ALONG = 6
"""Across the target's length. Fewer would be absorbed by the pose, and more would hold too few returns each."""
_BEAM_MODEL_ERROR = 0.07
"""Of the footprint's radius: no real beam is a cone with a sharp rim."""
_G, _SCORE, _WEIGHT, _MOMENT = slice(-5), -5, -4, slice(-3, None)
"""A group's row: g, its score, its weight, and its weight times its centroid."""


def renumbered(labels: Array) -> Array:
    """Labels that are not negative, as groups from zero."""
    if labels.max() > 10 * len(labels):  # sorting is then quicker than counting
        return np.asarray(np.unique(labels, return_inverse=True)[1])
    return np.asarray((np.bincount(labels) > 0).cumsum()[labels] - 1)


def sums_by(groups: Array, columns: Array, weights: Array | None = None) -> Array:
    """The weighted sums of the rows in each group. Groups are numbered from zero."""
    sums = np.zeros((groups.max() + 1, columns.shape[1]))
    _accumulate(groups, np.ascontiguousarray(columns), np.ones(len(groups)) if weights is None else weights, sums)
    return sums


@tight_loop
def _accumulate(groups: Array, columns: Array, weights: Array, sums: Array) -> None:
    for i in range(len(groups)):
        for k in range(columns.shape[1]):
            sums[groups[i], k] += weights[i] * columns[i, k]


def _variance_m2(sums: Array, covariance: Array, false_alarm: float) -> float:
    """Of the groups' offsets, by the method of moments (DerSimonian and Laird), allowing for what the fit absorbed."""
    sums = sums[sums[:, _WEIGHT] > 1e-3 * sums[:, _WEIGHT].mean()]
    g, scores, weights = sums[:, _G], sums[:, _SCORE], sums[:, _WEIGHT]
    absorbed = g @ covariance
    # The scores' covariance is M = diag(weights) - g H^-1 g^T from the noise, plus variance x M M from the offsets.
    own = np.einsum("gi,gi->g", absorbed, g)
    from_noise = weights - own
    from_offsets = weights**2 - 2 * weights * own + np.einsum("gi,gi->g", absorbed @ (g.T @ g), absorbed)
    freedom = float((from_noise / weights).sum())
    if freedom < 1 or (scores**2 / weights).sum() < chdtri(freedom, false_alarm):
        return 0.0
    variance = 0.0
    for _ in range(2):
        trust = 1 / (weights * (1 + variance * weights))
        variance = max(float(trust @ (scores**2 - from_noise) / (trust @ from_offsets)), 0.0)
    return variance


def _tilts(patches: Array, facets: Array, of_facet: Array) -> Array:
    """Three rows of g for each facet, for tilts that move its patches by one unit RMS."""
    weights, totals = patches[:, _WEIGHT] + 1e-300, facets[:, _WEIGHT] + 1e-300
    arms = patches[:, _MOMENT] / weights[:, None] - (facets[:, _MOMENT] / totals[:, None])[of_facet]
    spreads = np.sqrt(np.bincount(of_facet, weights * np.square(arms).sum(axis=1)) / totals)
    arms /= spreads[of_facet, None] + 1e-9
    return sums_by(of_facet, (arms[:, :, None] * patches[:, None, _G]).reshape(len(arms), -1)).reshape(
        3 * len(facets), -1
    )


@kernel
def _patch_labels(facet: Array, points_m: Array, centre_m: Array, size_m: float) -> Array:
    """A number for each facet and cell of a grid. A wide beam may answer from outside the grid."""
    labels = facet.copy()
    for i in range(len(labels)):
        for k in range(3):
            cell = (points_m[i, k] - centre_m[k]) * _PATCHES_ALONG / size_m + (_PATCHES_ALONG + 0.5) / 2
            labels[i] = labels[i] * (_PATCHES_ALONG + 1) + int(min(max(cell, 0), _PATCHES_ALONG))
    return labels


def _grouped(surface: Surface, fit: RangeFit) -> tuple[Array, Array, Array]:
    """A row of sums for each patch that has returns, that patch's facet, and whether each facet is of a curve.

    A curved surface has hundreds of facets, but its errors are smooth and do not average out over them. So each of its
    sides counts as one facet. Opposite sides are told apart by the way that they face the sensor.
    """
    inward = fit.at.pose.R_frame_target.T @ fit.jacobian[:, :3].T
    is_reversed = inward.max(axis=0) < -inward.min(axis=0)
    facet = renumbered(2 * surface.side[fit.faces] + is_reversed)
    is_curved = np.bincount(facet, surface.side[fit.faces] != surface.facet[fit.faces]) > 0

    of_patch = renumbered(_patch_labels(facet, fit.points_m, surface.centre_m, surface.size_m))
    of_facet = np.empty(of_patch.max() + 1, np.int64)
    of_facet[of_patch] = facet

    along = fit.weights / fit.cosines
    weights = along / fit.cosines
    g = sums_by(of_patch, fit.jacobian, along)
    scores = np.bincount(of_patch, along * fit.residuals_m)
    moments = sums_by(of_patch, fit.points_m, weights)
    return np.column_stack([g, scores, np.bincount(of_patch, weights), moments]), of_facet, is_curved


def _of_whole(surface: Surface, fit: RangeFit, patches: Array) -> Array:
    """Two rows of g: for all patches swelling alike, as under a blanket or in a smoothed mesh, and for the scale."""
    weights = patches[:, _WEIGHT] + 1e-300
    arms_m = (patches[:, _MOMENT] / weights[:, None] - surface.centre_m) @ fit.at.pose.R_frame_target.T
    heights_m = np.einsum("pi,pi->p", patches[:, :3], arms_m) / weights
    return np.array([patches[:, _G].sum(axis=0), heights_m @ patches[:, _G] / surface.spread_m])


def shared_scatter(surface: Surface, fit: RangeFit, covariance: Array, least_m: float) -> tuple[Array, float]:
    """The sum of variance x g g^T, and the sigma of the offsets that the residuals show.

    `covariance` is H^-1, and its last term is the beam's width. The facets' sigma is at least `least_m`.
    """
    patches, of_facet, is_curved = _grouped(surface, fit)
    facets = sums_by(of_facet, patches)
    patch_m2 = _variance_m2(patches, covariance, _FALSE_ALARM)
    shown_m2 = _variance_m2(facets, covariance, _FALSE_ALARM)
    misfit_m = float(np.sqrt(max(shown_m2, patch_m2)))
    half_width_rad = max(fit.at.half_width_rad - 3 * np.sqrt(covariance[-1, -1]), 0)
    footprint_m = half_width_rad * float(np.linalg.norm(surface.centre_at(fit.at.pose)))
    facet_m2 = max(shown_m2, least_m**2, _BEAM_MODEL_ERROR**2 * (footprint_m**2 + fit.blur_m**2))

    # The fit absorbs the offsets of the largest facets whole. They are taken to be no smaller than their patches'.
    offsets_m2 = np.full(len(facets), max(facet_m2, patch_m2))
    # A flat facet is warped only by what its shift does not explain. A curve has no true plane, so it is warped by all.
    warps_m2 = np.full(len(facets), max(patch_m2 - facet_m2, 0))
    if is_curved[of_facet].dot(patches[:, _WEIGHT]) > patches[:, _WEIGHT].sum() / 2:
        patch_m2 = max(patch_m2, _variance_m2(patches, covariance, _FALSE_ALARM_ON_CURVES))
        offsets_m2[is_curved] = warps_m2[is_curved] = max(facet_m2, patch_m2)
    g = np.vstack([facets[:, _G], patches[:, _G], _tilts(patches, facets, of_facet), _of_whole(surface, fit, patches)])
    variances_m2 = np.concatenate([offsets_m2, warps_m2[of_facet], warps_m2.repeat(3), [patch_m2, patch_m2]])
    return (g.T * variances_m2) @ g, misfit_m
