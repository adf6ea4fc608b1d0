"""Two effects that shift the mean of a residual by millimetres. That matters because the bias is told from the distance
by the target's apparent size: at fifty times its width, one millimetre there is fifty in range."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from relnav_geometry.registration.ranges import GATE_SIGMAS, RangeFit
from relnav_geometry.registration.rays import GOLDEN, Rays, lengths
from relnav_geometry.registration.surface import Surface

_TAIL_SIGMAS = 3.0
_LATEST = 0.15
"""Of the root of the mean silhouette. A return that is later still is from another surface."""
_MOST_PROBES = 4000


def without_late_returns(surface: Surface, fit: RangeFit) -> RangeFit:
    """Late returns have an exponential excess, of which the start lies within the gate. Its share and its mean are
    read from the tail, and each return is weighted by the probability that it is not one of them."""
    residuals, sigmas = fit.residuals_m, np.sqrt(fit.variances_m2)
    excess = abs(residuals) - _TAIL_SIGMAS * sigmas
    in_tails = (excess > 0) & (excess < _LATEST * surface.spacing_m(1))
    late = excess[in_tails & (residuals > 0)]
    surplus = 2 * len(late) - np.count_nonzero(in_tails)
    if surplus <= 2 * np.sqrt(np.count_nonzero(in_tails)):
        return fit
    mean_m = max(float(late.mean()), 2 * fit.sigma_m)
    share = min(surplus / np.exp(-_TAIL_SIGMAS * sigmas / mean_m).sum(), 0.3)
    # The exponentially modified normal density over the normal one.
    shifted = residuals / sigmas - sigmas / mean_m
    log_ratio = np.log(np.sqrt(2 * np.pi) * sigmas / mean_m) + shifted**2 / 2 + log_ndtr(shifted)
    return replace(fit, inlier=fit.inlier / (1 + share / (1 - share) * np.exp(np.minimum(log_ratio, 80))))


def without_blur(surface: Surface, rays: Rays, fit: RangeFit) -> RangeFit:
    """Noise in a beam's direction rounds each edge and crease off, on average. The mean range over that noise is taken
    from sigma points, in opposite pairs, so that it is the beam's own on a plane.

    The probes are thin rays, at a seventh of the cost of beams.
    """
    if not fit.blur_m:
        return fit
    rays = rays.take(fit.rows)
    own_m = rays.sound(surface, fit.at.pose)[0]
    across = np.cross(rays.directions, np.eye(3)[abs(rays.directions[0]).argmin()])
    across /= lengths(across)[:, None] + 1e-30
    up = np.cross(rays.directions, across)
    probes = 4 if 4 * len(rays) <= _MOST_PROBES else 2
    radius_rad = np.sqrt(2) * fit.blur_m / rays.ranges_m[:, None]
    sums_m, counts = np.zeros((2, len(rays)))
    for probe in range(probes):
        angles = 2 * np.pi * (GOLDEN * np.arange(len(rays))[:, None] + probe / probes)
        aside = replace(rays, directions=rays.directions + radius_rad * (np.cos(angles) * across + np.sin(angles) * up))
        changes_m = aside.sound(surface, fit.at.pose)[0] - own_m
        within = (changes_m**2 < GATE_SIGMAS**2 * fit.variances_m2) & (own_m < 2 * rays.ranges_m)
        sums_m += np.where(within, changes_m, 0)
        counts += within
    return replace(fit, residuals_m=fit.residuals_m - sums_m / np.maximum(counts, 1))
