"""The joint adjustment of all keyframes: a bundle adjustment whose landmarks are the surfels' heights.

Keyframe k sees surfel s at the mean height h_sk, with the weight w_sk. A small motion x_k of its returns changes that
by J_s x_k, and a wider beam by -a_sk db. Each surfel's own height is eliminated (the Schur complement), which leaves

    cost = sum over s and k of w_sk (e_sk - the weighted mean of e_s)^2,    e_sk = h_sk + J_s x_k - a_sk db

A side that comes back into view shares surfels with the keyframes that first saw it. That closes the loop, with no
separate recognition of places.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.result import Beam
from relnav_perception.mapping.surfels import CENTRE, NORMAL, SCATTER, Sightings, Surfels, motion_jacobian

_VIEW_SHARE = 0.15
"""Of a return's sigma: the error that one keyframe's returns on one surfel share."""
_ROBUST_SIGMAS = 2.5
"""The Cauchy kernel's width, at which it is 95 % efficient for normal errors."""
_TRUST_RADII = 1.0
"""The sigma of the damping on a keyframe's step, in surfels' radii. The associations do not hold further."""


class Adjustment(NamedTuple):
    steps: Array
    """For each keyframe, the shift of its returns and their turn about the origin of `target`."""
    covariances: Array
    """Of each keyframe's placement, about the mean of them all."""
    half_width_rad: float
    lifts_m: Array
    """How far each surfel moves along its normal."""


def adjust(surfels: Surfels, sightings: Sightings) -> Adjustment:
    """Take one Gauss-Newton step. The keyframes' mean step is zero (inner constraints), so the frame stays put."""
    table, count = surfels.table, sightings.counts.shape[1]
    variances = table[:, SCATTER, None] * (1 / (sightings.counts + 1e-9) + _VIEW_SHARE**2)
    weights = 1 / (variances + (sightings.heights_m / _ROBUST_SIGMAS) ** 2)
    totals = weights.sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return np.asarray((weights * values).sum(axis=1, keepdims=True) / totals)

    heights_m = sightings.heights_m - mean(sightings.heights_m)
    by_beam = mean(sightings.widening_m) - sightings.widening_m
    jacobian = motion_jacobian(table[:, CENTRE], table[:, NORMAL])

    information = np.empty((6 * count + 1, 6 * count + 1))
    information[:-1, :-1] = _between_keyframes(jacobian, weights, totals)
    information[-1, :-1] = information[:-1, -1] = ((weights * by_beam).T @ jacobian).ravel()
    information[-1, -1] = (weights * by_beam**2).sum() + Beam().sigma_rad ** -2
    of_beam = (weights * by_beam * heights_m).sum() + surfels.half_width_rad * Beam().sigma_rad ** -2
    gradient = np.append((weights * heights_m).T @ jacobian, of_beam)
    damping = (np.repeat([1, surfels.spread_m], 3) / (_TRUST_RADII * surfels.radius_m)) ** 2
    information[:-1, :-1] += np.diag(np.tile(damping, count))

    covariance = cho_solve(cho_factor(information), np.eye(len(information)))
    solution = -covariance @ gradient
    steps = solution[:-1].reshape(count, 6)
    steps -= steps.mean(axis=0)
    lifts_m = mean(jacobian @ steps.T - sightings.widening_m * solution[-1])[:, 0]
    return Adjustment(steps, _about_mean(covariance[:-1, :-1]), surfels.half_width_rad + solution[-1], lifts_m)


def _between_keyframes(jacobian: Array, weights: Array, totals: Array) -> Array:
    """The block of keyframes k and l is the sum over the surfels of (w_k if k = l, less w_k w_l / total) J'J."""
    own = weights.T @ (jacobian[:, :, None] * jacobian[:, None]).reshape(-1, 36)
    shared = ((weights / np.sqrt(totals))[:, :, None] * jacobian[:, None]).reshape(len(jacobian), -1)
    return np.asarray(block_diag(*own.reshape(-1, 6, 6)) - shared.T @ shared)


def _about_mean(covariance: Array) -> Array:
    count = len(covariance) // 6
    blocks = covariance.reshape(count, 6, count, 6)
    with_mean = blocks.mean(axis=2)
    return np.asarray(
        np.einsum("kikj->kij", blocks) - with_mean - with_mean.transpose(0, 2, 1) + with_mean.mean(axis=0)
    )
