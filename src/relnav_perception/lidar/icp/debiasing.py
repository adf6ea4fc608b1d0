"""Two effects that shift the mean of a residual by millimetres. That matters because the bias is told from the distance
by the target's apparent size: at fifty times its width, one millimetre there is fifty in range."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from relnav_geometry.kernels import tight_loop
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import GATE_SIGMAS, RangeFit
from relnav_perception.lidar.icp.rays import GOLDEN, MOST_RAYS, Rays
from relnav_perception.lidar.icp.tracing import first_hits
from relnav_perception.lidar.surface import Surface

_TAIL_SIGMAS = 3.0
"""Past this, noise alone gives one return in 700, so a surplus on the far side is of late returns."""


def without_late_returns(surface: Surface, fit: RangeFit) -> RangeFit:
    """Late returns have an exponential excess, of which the start lies within the gate. Its share and its mean are
    read from the tail, and each return is weighted by the probability that it is not one of them."""
    residuals, sigmas = fit.residuals_m, np.sqrt(fit.variances_m2)
    excess = abs(residuals) - _TAIL_SIGMAS * sigmas
    in_tails = (excess > 0) & (excess < surface.nearby_m)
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
    axes, ranges_m = fit.axes.rays.take(fit.rows, axis=0), rays.ranges_m.take(fit.rows)
    count = 4 if 4 * len(axes) <= MOST_RAYS else 2
    probes = np.empty((len(axes), count, 6))
    _spread(axes, np.sqrt(2) * fit.blur_m / ranges_m, probes)
    met_m = first_hits(surface.tree, probes.reshape(-1, 6), (2 * ranges_m).repeat(count))[0]
    changes_m = np.ascontiguousarray(met_m.reshape(-1, count).T) - fit.axes.ranges.take(fit.rows)
    within = changes_m**2 < GATE_SIGMAS**2 * fit.variances_m2
    return replace(
        fit, residuals_m=fit.residuals_m - (changes_m * within).sum(axis=0) / np.maximum(within.sum(axis=0), 1)
    )


@tight_loop
def _spread(axes: Array, radii_rad: Array, probes: Array) -> None:
    """Rays evenly around each axis. Each ring is turned from the last by the golden angle."""
    step_rad, phase = 2 * np.pi / probes.shape[1], 1 + 0j
    step, golden = complex(np.cos(step_rad), np.sin(step_rad)), np.exp(2j * np.pi * GOLDEN)
    for i in range(len(probes)):
        x, y, z = axes[i, 3], axes[i, 4], axes[i, 5]
        ux, uy, uz = (-y, x, 0.0) if abs(z) < 0.9 else (0.0, -z, y)
        vx, vy, vz = y * uz - z * uy, z * ux - x * uz, x * uy - y * ux
        phase *= golden
        offset = phase * (radii_rad[i] / np.sqrt(ux * ux + uy * uy + uz * uz))
        for probe in range(probes.shape[1]):
            a, b = offset.real, offset.imag
            for k in range(3):
                probes[i, probe, k] = axes[i, k]
            probes[i, probe, 3] = x + a * ux + b * vx
            probes[i, probe, 4] = y + a * uy + b * vy
            probes[i, probe, 5] = z + a * uz + b * vz
            offset *= step
