"""What the target's shape says of it at an attitude that is not known."""

import math
from dataclasses import dataclass

import numpy as np

from relnav_geometry.target import Target
from relnav_io.arrays import Array

_VIEWS = 200
"""Enough for the mean of the apparent size to within a few per cent."""
_SPIN_RAD_S = 0.1
"""A fast tumble, which bounds the speed of the origin about the centre of mass."""


@dataclass(frozen=True, eq=False)
class Extent:
    radius_m: float
    """Of the sphere about the centre of mass that holds the craft."""
    lopsided_m2: float
    """The squared distance from the centre of mass to the centroid of the surface, with the variance of the first."""
    spread_m2: float
    """The mean squared distance of the surface from that centroid."""
    depth_m: float
    """How much nearer than that centroid the side in view is."""
    log_size: float
    log_size_sigma: float
    """The mean and the sigma, over all views, of the logarithm of the outline's RMS radius in metres."""
    origin_m2: float
    """The squared distance from the centre of mass to the origin of `target`."""

    @classmethod
    def of(cls, target: Target) -> "Extent":
        points_m, weights = _surface(target)
        centroid_m = weights @ points_m
        variances = np.linalg.eigvalsh(np.cov(points_m.T, aweights=weights, ddof=0)).clip(0)
        views = np.square(np.random.default_rng(0).normal(size=(_VIEWS, 3)))
        log_sizes = np.log(variances.sum() - views @ variances / views.sum(axis=1)) / 2
        centre_m, unsure_m2 = target.centre_of_mass_m, target.centre_of_mass_sigma_m**2
        return cls(
            radius_m=float(np.linalg.norm(points_m - centre_m, axis=1).max()),
            lopsided_m2=float(np.square(centroid_m - centre_m).sum()) + unsure_m2,
            spread_m2=float(variances.sum()),
            depth_m=math.sqrt(variances[:2].mean()),
            log_size=float(log_sizes.mean()),
            log_size_sigma=math.hypot(log_sizes.std(), target.scale_sigma),
            origin_m2=float(centre_m @ centre_m),
        )

    @classmethod
    def within(cls, reach_m: float) -> "Extent":
        """Give that of an unknown craft which reaches at most so far. Its origin will be among its first returns."""
        spread_m2 = (reach_m / 3) ** 2
        return cls(reach_m, 2 * spread_m2, spread_m2, 0.0, math.log(reach_m / 3), math.inf, spread_m2 / 2)


def circling(distance_m2: float) -> Array:
    """Give the covariance of the position and the velocity of a point of the body, about the centre of mass's."""
    return np.asarray(distance_m2 / 3 * np.diag(np.repeat([1, _SPIN_RAD_S**2 / 3], 3)))


def _surface(target: Target) -> tuple[Array, Array]:
    """Give points and their weights. The midpoints of a triangle's sides have its second moments exactly."""
    if (mesh := target.mesh) is None:
        return target.points_m, np.full(len(target.points_m), 1 / len(target.points_m))
    corners_m = mesh.vertices[mesh.faces]
    points_m = ((corners_m + np.roll(corners_m, 1, axis=1)) / 2).reshape(-1, 3)
    return points_m, np.repeat(mesh.areas_m2, 3) / (3 * mesh.areas_m2.sum())
