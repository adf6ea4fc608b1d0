"""The error that a scan's returns share: a random-effects model, whose variances come from the residuals.

Each facet, and each patch of it, is taken to lie off the mesh by a random distance along its normal, and each facet to
tilt. With g the sum of weight x Jacobian x the change of range over one such effect, and H the information, the fit's
error has the covariance

    H^-1 (sum of variance x g g^T) H^-1

which, unlike the noise's, does not shrink as the returns grow in number.
"""

import numpy as np
from scipy.special import chdtri

from relnav_geometry.kernels import kernel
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


@kernel
def renumbered(labels: Array) -> tuple[Array, int]:
    """Labels that are not negative, as groups from zero in the order of their first rows; and the groups' number."""
    highest, count = 0, 0
    for label in labels:
        highest = max(highest, label)
    group_of, groups = np.zeros(highest + 1, np.int32), np.empty(len(labels), np.int64)
    for i in range(len(labels)):
        if not group_of[labels[i]]:
            count += 1
            group_of[labels[i]] = count
        groups[i] = group_of[labels[i]] - 1
    return groups, count


@kernel
def _sums_by(groups: Array, count: int, columns: Array) -> Array:
    sums = np.zeros((count, columns.shape[1]))
    for i in range(len(groups)):
        for k in range(columns.shape[1]):
            sums[groups[i], k] += columns[i, k]
    return sums


def _variance_m2(sums: Array, covariance: Array, false_alarm: float) -> float:
    """Of the groups' offsets, by the method of moments (DerSimonian and Laird), allowing for what the fit absorbed."""
    sums = sums.compress(sums[:, _WEIGHT] > 1e-3 * sums[:, _WEIGHT].sum() / len(sums), axis=0)
    g, scores, weights = sums[:, _G], sums[:, _SCORE], sums[:, _WEIGHT]
    absorbed = g @ covariance
    # The scores' covariance is M = diag(weights) - g H^-1 g^T from the noise, plus variance x M M from the offsets.
    own = np.einsum("gi,gi->g", absorbed, g)
    from_noise = weights - own
    freedom = float((from_noise / weights).sum())
    if freedom < 1 or (scores**2 / weights).sum() < chdtri(freedom, false_alarm):
        return 0.0
    from_offsets = weights**2 - 2 * weights * own + np.einsum("gi,gi->g", absorbed @ (g.T @ g), absorbed)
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
    moments = (arms[:, :, None] * patches[:, None, _G]).reshape(len(arms), -1)
    return _sums_by(of_facet, len(facets), moments).reshape(3 * len(facets), -1)


@kernel
def _patch_labels(facet: Array, points_m: Array, centre_m: Array, size_m: float) -> Array:
    """A number for each facet and cell of a grid. A wide beam may answer from outside the grid."""
    labels, cells_per_m = facet.copy(), _PATCHES_ALONG / size_m
    for i in range(len(labels)):
        for k in range(3):
            cell = (points_m[i, k] - centre_m[k]) * cells_per_m + (_PATCHES_ALONG + 0.5) / 2
            labels[i] = labels[i] * (_PATCHES_ALONG + 1) + int(min(max(cell, 0), _PATCHES_ALONG))
    return labels


def _grouped(surface: Surface, fit: RangeFit) -> tuple[Array, Array, Array]:
    """A row of sums for each patch that has returns, that patch's facet, and whether each facet is of a curve.

    A curved surface has hundreds of facets, but its errors are smooth and do not average out over them. So each of its
    sides counts as one facet. Opposite sides are told apart by the way that they face the sensor.
    """
    inward = fit.at.pose.R_frame_target.T @ fit.jacobian[:3]
    is_reversed = inward.max(axis=0) < -inward.min(axis=0)
    side = surface.side.take(fit.faces)
    facet, facets = renumbered(2 * side + is_reversed)
    is_curved = np.zeros(facets, bool)
    is_curved[facet[side != surface.facet.take(fit.faces)]] = True

    of_patch, patches = renumbered(_patch_labels(facet, fit.points_m, surface.centre_m, surface.size_m))
    of_facet = np.empty(patches, np.int64)
    of_facet[of_patch] = facet
    sums = _patch_sums(of_patch, patches, fit.jacobian, fit.residuals_m, fit.weights, fit.cosines, fit.points_m)
    return sums, of_facet, is_curved


@kernel
def _patch_sums(
    of_patch: Array, count: int, jacobian: Array, residuals: Array, weights: Array, cosines: Array, points: Array
) -> Array:
    """A patch's offset changes a range by that over the cosine of incidence."""
    terms = len(jacobian)
    sums = np.zeros((count, terms + 5))
    for i in range(len(of_patch)):
        patch, along = np.uint64(of_patch[i]), weights[i] / cosines[i]
        weight = along / cosines[i]
        for k in range(terms):
            sums[patch, k] += along * jacobian[k, i]
        sums[patch, _SCORE] += along * residuals[i]
        sums[patch, _WEIGHT] += weight
        for k in range(3):
            sums[patch, k - 3] += weight * points[i, k]
    return sums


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
    facets = _sums_by(of_facet, len(is_curved), patches)
    patch_m2 = _variance_m2(patches, covariance, _FALSE_ALARM)
    shown_m2 = _variance_m2(facets, covariance, _FALSE_ALARM)
    misfit_m = float(np.sqrt(max(shown_m2, patch_m2)))
    half_width_rad = max(fit.at.half_width_rad - 3 * np.sqrt(covariance[-1, -1]), 0)
    footprint_m = half_width_rad * surface.range_at(fit.at.pose)
    facet_m2 = max(shown_m2, least_m**2, _BEAM_MODEL_ERROR**2 * (footprint_m**2 + fit.blur_m**2))

    # The fit absorbs the offsets of the largest facets whole. They are taken to be no smaller than their patches'.
    offsets_m2 = np.full(len(facets), max(facet_m2, patch_m2))
    # A flat facet is warped only by what its shift does not explain. A curve has no true plane, so it is warped by all.
    warps_m2 = np.full(len(facets), max(patch_m2 - facet_m2, 0))
    if is_curved[of_facet].dot(patches[:, _WEIGHT]) > patches[:, _WEIGHT].sum() / 2:
        patch_m2 = max(patch_m2, _variance_m2(patches, covariance, _FALSE_ALARM_ON_CURVES))
        offsets_m2[is_curved] = warps_m2[is_curved] = max(facet_m2, patch_m2)
    effects = [(facets[:, _G], offsets_m2)]
    if warps_m2.any():
        effects += [(patches[:, _G], warps_m2[of_facet]), (_tilts(patches, facets, of_facet), warps_m2.repeat(3))]
    if patch_m2:
        effects.append((_of_whole(surface, fit, patches), np.full(2, patch_m2)))
    return np.sum([(g.T * variances_m2) @ g for g, variances_m2 in effects], axis=0), misfit_m
