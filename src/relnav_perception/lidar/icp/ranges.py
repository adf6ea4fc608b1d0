"""Fitting ranges: ICP with projective association.

Each return is compared with the range that its own beam would have at the pose. That choice of surface does not depend
on the return's noise, as the nearest surface would, so the fit has no bias from it. For a face with normal n, met by
the direction d at an arm a from the target's centre, the range's Jacobian by the eight terms is

    shift: n / (n.d)     turn: (a x n) / (n.d)     bias: 1     the beam's half width: -range tan(incidence)
"""

from dataclasses import dataclass

import numpy as np

from relnav_geometry.kernels import tight_loop
from relnav_geometry.linear import solved
from relnav_geometry.pose import Pose, moved, step_between
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.lidar.surface import Surface

LEAST_RETURNS = 30
"""About four for each fitted term, which is the least that leaves a check on the fit."""
GATE_SIGMAS = 3.5
"""Noise puts one return in 2,000 outside the gate."""
GRAZING_COSINE = 0.2
"""Past 78 degrees of incidence, a range is too sensitive to the beam's direction to be linearised."""
_MESH_TOLERANCE = 1e-3
"""Of the target's size. The gate is never drawn for a smaller sigma, or a quiet sensor would see only outliers on the
faces that are a little misplaced."""
_LEAST_SIGMA = 4e-5
"""Of the target's size. It keeps the weights finite for a cloud without noise."""
_MOST_ITERATIONS = 14
"""About six anneal the widest slack away. A fit that has not come to rest after as many more is sliding."""


@dataclass(frozen=True, eq=False)
class Placement:
    """The eight terms that are fitted."""

    pose: Pose
    bias_m: float
    half_width_rad: float

    def plus(self, step: Array, surface: Surface) -> "Placement":
        pose = moved(self.pose, step, surface.centre_at(self.pose))
        return Placement(pose, self.bias_m + float(step[6]), self.half_width_rad + float(step[7]))

    def minus(self, start: "Placement", surface: Surface) -> Array:
        rest = self.bias_m - start.bias_m, self.half_width_rad - start.half_width_rad
        return np.concatenate([step_between(start.pose, self.pose, surface.centre_m), rest])


@dataclass(frozen=True, eq=False)
class RangeFit:
    """The last linearisation. Its arrays have a row for each ray that meets a face well."""

    at: Placement
    missed: Array
    """For every ray, whether it meets no face at all."""
    passed: Array
    """The faces that rays went through, to end far beyond the target."""
    rows: Array
    faces: Array
    points_m: Array
    """Where the face is met, in `target`."""
    jacobian: Array
    cosines: Array
    residuals_m: Array
    """After the fit."""
    inlier: Array
    """The probability that the return is the face's own, and not late, false or something else's."""
    variances_m2: Array
    sigma_m: float
    """Of a return at normal incidence."""
    blur_m: float
    """How far across the beam its angle noise reaches, or zero if that does not show beside the range noise."""
    gate_m: float

    @property
    def weights(self) -> Array:
        return np.asarray(self.inlier / self.variances_m2)


@tight_loop
def _linearise(
    faces: Array, hits: Array, predicted: Array, widening: Array, arms: Array, directions: Array, R: Array, out: Array
) -> None:
    """Each row of `out` is the Jacobian in the sensor's axes, then the cosine of incidence (0 for a miss)."""
    for i in range(len(hits)):
        out[i, 8] = 0.0
        if hits[i] >= 0:
            nx, ny, nz = faces[hits[i], 9], faces[hits[i], 10], faces[hits[i], 11]
            cosine = nx * directions[i, 0] + ny * directions[i, 1] + nz * directions[i, 2] + 1e-30
            nx, ny, nz, j = nx / cosine, ny / cosine, nz / cosine, min(i, len(arms) - 1)
            ax = arms[j, 0] + predicted[i] * directions[i, 0]
            ay = arms[j, 1] + predicted[i] * directions[i, 1]
            az = arms[j, 2] + predicted[i] * directions[i, 2]
            for k in range(3):
                out[i, k] = R[k, 0] * nx + R[k, 1] * ny + R[k, 2] * nz
                out[i, k + 3] = (
                    R[k, 0] * (ay * nz - az * ny) + R[k, 1] * (az * nx - ax * nz) + R[k, 2] * (ax * ny - ay * nx)
                )
            out[i, 6], out[i, 7], out[i, 8] = 1.0, widening[i], abs(cosine)


@tight_loop
def _reweigh(table: Array, residuals: Array, step: Array, noise: Array, inlier: Array, normal: Array) -> None:
    """With variance = a + b tan^2(incidence), slack = s^2 / cos^2(incidence), and z the residual after `step`:

    inlier = 1 / (1 + exp((z^2 / (max(variance, tolerance) + slack) - gate^2) / 2))
    normal = the lower half of the sum of inlier / (variance + slack) x [J r]' [J r]
    """
    a, b, tolerance, slack = noise[0], noise[1], noise[2], noise[3]
    for i in range(len(residuals)):
        left, secant2 = residuals[i], 1 / (table[i, 8] * table[i, 8])
        for k in range(8):
            left -= table[i, k] * step[k]
        variance = a + b * (secant2 - 1)
        z2 = left * left / (max(variance, tolerance) + slack * secant2)
        inlier[i] = 1 / (1 + np.exp(min(z2 - GATE_SIGMAS**2, 80.0) / 2))
        weight = inlier[i] / (variance + slack * secant2)
        for j in range(8):
            normal[8, j] += weight * table[i, j] * residuals[i]
            for k in range(j + 1):
                normal[j, k] += weight * table[i, j] * table[i, k]


def _noise(squares: Array, tangents2: Array, weights: Array, least: float) -> tuple[float, float]:
    """Regress the squared residuals on variance = a + b tan^2(incidence): range noise, and angle noise on a slope."""
    sloped = weights * tangents2
    n, t, tt, y, ty = weights.sum() + 1e-300, sloped.sum(), sloped @ tangents2, weights @ squares, sloped @ squares
    b = max((n * ty - t * y) / (n * tt - t * t + 1e-3 * n * n + 1e-300), 0.0)
    a = max((y - b * t) / n, 0.2 * y / n, least)
    return float(a), float(b)


def fit_ranges(
    surface: Surface, rays: Rays, start: Placement, prior: Placement, prior_information: Array, slack_m: float
) -> RangeFit | None:
    """The most probable placement, by iteratively reweighted least squares. None if it does not come to rest.

    `slack_m` is how far the surface may lie from the start. It widens the gate, and is annealed away.
    """
    at, least, tolerance = start, (_LEAST_SIGMA * surface.size_m) ** 2, (_MESH_TOLERANCE * surface.size_m) ** 2
    a = b = 0.0
    # What is far in front of the target or far behind it could be most of the returns, and mislead the noise's median.
    beyond_m = rays.ranges_m - at.bias_m - np.linalg.norm(surface.centre_at(at.pose))
    is_near = abs(beyond_m) < surface.reach_m + GATE_SIGMAS * slack_m
    for iteration in range(_MOST_ITERATIONS):
        origins, directions = rays.in_target(at.pose)
        footprint_m = max(at.half_width_rad, 0) * float(np.linalg.norm(surface.centre_at(at.pose)))
        traced_rad = at.half_width_rad if footprint_m**2 > 0.1 * max(a, tolerance) + slack_m**2 else 0.0
        predicted, hits, widening = rays.sound(surface, at.pose, traced_rad)
        table = np.empty((len(rays), 9))
        R = np.ascontiguousarray(at.pose.R_frame_target)
        _linearise(surface.tree.faces, hits, predicted, widening, origins - surface.centre_m, directions, R, table)
        is_met = table[:, 8] > GRAZING_COSINE
        rows = np.flatnonzero(is_met & is_near)
        if len(rows) < LEAST_RETURNS:
            return None
        table = table.take(rows, axis=0)
        jacobian, secants2 = table[:, :8], table[:, 8] ** -2
        tangents2 = secants2 - 1
        residuals = (rays.ranges_m - predicted)[rows] - at.bias_m - jacobian[:, 7] * (at.half_width_rad - traced_rad)
        prior_gradient = prior_information @ prior.minus(at, surface) if at is not prior else np.zeros(8)
        left = residuals
        # The median is taken afresh while the fit slides, since the regression can shrink only slowly.
        if not iteration or slack_m**2 > 0.1 * a:
            sample = (left**2 / (1 + 0.3 * tangents2))[:: len(left) // 300 + 1]
            a = max(float(np.partition(sample, len(sample) // 2)[len(sample) // 2]) / 0.455, least)
            b = 0.3 * a
        step, inlier = np.zeros(8), np.empty(len(rows))
        for _ in range(2):
            normal = np.zeros((9, 8))
            _reweigh(table, residuals, step, np.array([a, b, tolerance, slack_m**2]), inlier, normal)
            step = solved(normal[:8] + prior_information, normal[8] + prior_gradient)
            change = jacobian @ step
            left = residuals - change
            a, b = _noise(left**2, tangents2, inlier / (a + b * tangents2) ** 2, least)
        variances = a + b * tangents2
        reached = at.plus(step, surface)
        # Done when the step is too small to change which faces are met. A fit that slid in from afar must come to rest.
        step_m = np.sqrt(step[:3] @ step[:3] + surface.spread_m**2 * step[3:6] @ step[3:6]) - abs(step[6])
        shift = inlier @ (change**2 / np.maximum(variances, 0.1 * tolerance)) / (inlier.sum() + 1e-30)
        resting = shift < (0.03 if iteration else 0.25) and step_m < 0.2 * surface.spacing_m(len(rows))
        if slack_m**2 < 0.25 * max(a, tolerance) and (resting or (iteration == _MOST_ITERATIONS - 1 and shift < 0.25)):
            gate_m = GATE_SIGMAS * max(a + b, tolerance) ** 0.5
            points_m = (origins + directions * predicted[:, None]).take(rows, axis=0)
            met = (hits < 0, hits[is_met & ~is_near & (beyond_m > 0)], rows, hits[rows], points_m)
            return RangeFit(
                reached,
                *met,
                jacobian,
                table[:, 8],
                left,
                inlier,
                variances,
                a**0.5,
                b**0.5 if b > 0.25 * a else 0.0,
                gate_m,
            )
        at = reached
        slack_m *= 0.35
    return None
