"""Fitting ranges: ICP with projective association.

Each return is compared with the range that its own beam would have at the pose. That choice of surface does not depend
on the return's noise, as the nearest surface would, so the fit has no bias from it. For a face with normal n, met by
the direction d at an arm a from the target's centre, the range's Jacobian by the eight terms is

    shift: n / (n.d)     turn: (a x n) / (n.d)     bias: 1     the beam's half width: -range tan(incidence)
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import tight_loop
from relnav_geometry.linear import solved
from relnav_geometry.pose import Pose, moved, step_between
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import tracing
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
_ROUGH_RAYS = 400
"""So many bring the pose to a seventh of one return's sigma, from where a single step on all rays ends the fit."""
_ANNEALING = 0.35
"""The share of the slack that is left after each pass."""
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
    axes: tracing.Axes
    """Every ray in `target`, as it was last traced."""
    missed: Array
    """For every ray, whether it meets no face at all."""
    passed: Array
    """The faces that rays went through, to end far beyond the target."""
    rows: Array
    faces: Array
    points_m: Array
    """Where the face is met, in `target`."""
    jacobian: Array
    """This one has a row for each term and a column for each such ray, so that sums over the rays run on vectors."""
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

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self.inlier / self.variances_m2)


class _Linearised(NamedTuple):
    """Past `passed`, its arrays have a column for each ray that meets a face well and ends near the target."""

    axes: tracing.Axes
    hits: Array
    rows: Array
    passed: Array
    jacobian: Array
    points_m: Array
    cosines: Array
    residuals_m: Array


def _linearised(surface: Surface, rays: Rays, at: Placement, traced_rad: float, reach_m: float) -> _Linearised:
    """What is far in front of the target or far behind it could be most of the returns, and is left out."""
    origins, directions = rays.in_target(at.pose)
    axes = tracing.traced(surface.tree, origins, directions)
    predicted, hits, widening = tracing.widened(surface.tree, axes, traced_rad)
    ranges_m, cosines = rays.ranges_m - at.bias_m, np.empty(len(rays))
    _incidence(surface.tree.faces, hits, directions, cosines)
    beyond_m = ranges_m - surface.range_at(at.pose)
    is_met = abs(cosines) > GRAZING_COSINE
    rows = (is_met & (abs(beyond_m) < reach_m)).nonzero()[0]
    jacobian, points_m = np.ones((8, len(rows))), np.empty((len(rows), 3))
    R = np.ascontiguousarray(at.pose.R_frame_target)
    met = (hits, predicted, cosines, origins, directions)
    _differentiate(surface.tree.faces, rows, *met, surface.centre_m, R, jacobian, points_m)
    jacobian[7] = widening.take(rows)
    residuals_m = (ranges_m - predicted).take(rows) - jacobian[7] * (at.half_width_rad - traced_rad)
    passed = hits[is_met & (beyond_m >= reach_m)]
    return _Linearised(axes, hits, rows, passed, jacobian, points_m, abs(cosines.take(rows)), residuals_m)


@tight_loop
def _incidence(faces: Array, hits: Array, directions: Array, cosines: Array) -> None:
    """n.d, or zero for a miss."""
    for i in range(len(hits)):
        cosines[i] = 0.0
        for k in range(3 if hits[i] >= 0 else 0):
            cosines[i] += faces[hits[i], 9 + k] * directions[i, k]


@tight_loop
def _differentiate(
    faces: Array,
    rows: Array,
    hits: Array,
    predicted: Array,
    cosines: Array,
    origins: Array,
    directions: Array,
    centre: Array,
    R: Array,
    jacobian: Array,
    points: Array,
) -> None:
    """Give where each of those rays meets its face, and the Jacobian's shift and turn in the sensor's axes."""
    for n in range(len(rows)):
        i = np.uint64(rows[n])
        face, origin, secant = np.uint64(hits[i]), np.uint64(min(rows[n], len(origins) - 1)), 1 / cosines[i]
        nx, ny, nz = faces[face, 9] * secant, faces[face, 10] * secant, faces[face, 11] * secant
        for k in range(3):
            points[n, k] = origins[origin, k] + predicted[i] * directions[i, k]
        ax, ay, az = points[n, 0] - centre[0], points[n, 1] - centre[1], points[n, 2] - centre[2]
        tx, ty, tz = ay * nz - az * ny, az * nx - ax * nz, ax * ny - ay * nx
        for k in range(3):
            jacobian[k, n] = R[k, 0] * nx + R[k, 1] * ny + R[k, 2] * nz
            jacobian[k + 3, n] = R[k, 0] * tx + R[k, 1] * ty + R[k, 2] * tz


@tight_loop
def _reweigh(
    residuals: Array, tangents2: Array, noise: tuple[float, float, float, float], inlier: Array, weights: Array
) -> None:
    """With variance = a + b tan^2(incidence), slack = s^2 / cos^2(incidence), and z the residual:

    inlier = 1 / (1 + exp((z^2 / (max(variance, tolerance) + slack) - gate^2) / 2))
    weight = inlier / (variance + slack)

    The exponential is taken as (1 + x / 256)^256, which runs on vectors.
    """
    a, b, tolerance, s2 = noise
    for i in range(len(residuals)):
        variance, slack = a + b * tangents2[i], s2 * (1 + tangents2[i])
        odds = 1 + min(residuals[i] * residuals[i] / (max(variance, tolerance) + slack) - GATE_SIGMAS**2, 80.0) / 512
        for _ in range(8):
            odds *= odds
        inlier[i] = 1 / (1 + odds)
        weights[i] = inlier[i] / (variance + slack)


@tight_loop
def _noise(residuals: Array, tangents2: Array, inlier: Array, a: float, b: float, least: float) -> tuple[float, float]:
    """Regress the squared residuals on variance = a + b tan^2(incidence): range noise, and angle noise on a slope."""
    n, t, tt, y, ty = 1e-300, 0.0, 0.0, 0.0, 0.0
    for i in range(len(residuals)):
        variance, square = a + b * tangents2[i], residuals[i] * residuals[i]
        weight = inlier[i] / (variance * variance)
        n += weight
        t += weight * tangents2[i]
        tt += weight * tangents2[i] * tangents2[i]
        y += weight * square
        ty += weight * tangents2[i] * square
    b = max((n * ty - t * y) / (n * tt - t * t + 1e-3 * n * n + 1e-300), 0.0)
    return max((y - b * t) / n, 0.2 * y / n, least), b


def _median_noise(residuals: Array, tangents2: Array, least: float) -> tuple[float, float]:
    """The same from the median of a sample, which needs no weights."""
    every = len(residuals) // 300 + 1
    sample = residuals[::every] ** 2 / (1 + 0.3 * tangents2[::every])
    a = max(float(np.partition(sample, len(sample) // 2)[len(sample) // 2]) / 0.455, least)
    return a, 0.3 * a


def fit_ranges(
    surface: Surface, rays: Rays, start: Placement, prior: Placement, prior_information: Array, slack_m: float
) -> RangeFit | None:
    """The most probable placement, by iteratively reweighted least squares. None if it does not come to rest.

    `slack_m` is how far the surface may lie from the start. It widens the gate, and is annealed away. Until then, a
    sample of the rays is enough.
    """
    at, least, tolerance = start, (_LEAST_SIGMA * surface.size_m) ** 2, (_MESH_TOLERANCE * surface.size_m) ** 2
    a = b = 0.0
    reach_m = surface.reach_m + GATE_SIGMAS * slack_m
    used = rays.thinned(_ROUGH_RAYS) if slack_m**2 > tolerance else rays
    for iteration in range(_MOST_ITERATIONS):
        footprint_m = max(at.half_width_rad, 0) * surface.range_at(at.pose)
        # Wide beams are traced only once they matter, but a sample must already see what the next pass will.
        hidden_m = slack_m if used is rays else _ANNEALING * slack_m
        traced_rad = at.half_width_rad if footprint_m**2 > 0.1 * max(a, tolerance) + hidden_m**2 else 0.0
        met = _linearised(surface, used, at, traced_rad, reach_m)
        if used is not rays and len(met.rows) < _ROUGH_RAYS / 2:  # most of them are of something else
            used = rays
            met = _linearised(surface, used, at, traced_rad, reach_m)
        if len(met.rows) < LEAST_RETURNS:
            return None
        left, tangents2 = met.residuals_m, 1 / (met.cosines * met.cosines) - 1
        prior_gradient = prior_information @ prior.minus(at, surface) if at is not prior else np.zeros(8)
        # The median is taken afresh while the fit slides, since the regression can shrink only slowly.
        if not iteration or slack_m**2 > 0.1 * a:
            a, b = _median_noise(left, tangents2, least)
        inlier, weights = np.empty(len(left)), np.empty(len(left))
        for _ in range(2):
            _reweigh(left, tangents2, (a, b, tolerance, float(slack_m**2)), inlier, weights)
            information, gradient = normal_equations(met.jacobian, weights, met.residuals_m)
            step = solved(information + prior_information, gradient + prior_gradient)
            change = step @ met.jacobian
            left = met.residuals_m - change
            a, b = _noise(left, tangents2, inlier, a, b, least)
        variances = a + b * tangents2
        at = at.plus(step, surface)
        # Done when the step is too small to change which faces are met. A fit that slid in from afar must come to rest.
        step_m = math.hypot(*step[:3], surface.spread_m * math.hypot(*step[3:6])) - abs(step[6])
        shift = inlier @ (change * change / np.maximum(variances, 0.1 * tolerance)) / (inlier.sum() + 1e-30)
        resting = shift < (0.05 if iteration else 0.25) and step_m < 0.2 * surface.spacing_m(len(left))
        is_annealed = used is rays and slack_m**2 < 0.25 * max(a, tolerance)
        if is_annealed and (resting or (iteration == _MOST_ITERATIONS - 1 and shift < 0.25)):
            return RangeFit(
                at=at,
                axes=met.axes,
                missed=met.hits < 0,
                passed=met.passed,
                rows=met.rows,
                faces=met.hits.take(met.rows),
                points_m=met.points_m,
                jacobian=met.jacobian,
                cosines=met.cosines,
                residuals_m=left,
                inlier=inlier,
                variances_m2=variances,
                sigma_m=a**0.5,
                blur_m=b**0.5 if b > 0.25 * a else 0.0,
                gate_m=GATE_SIGMAS * max(a + b, tolerance) ** 0.5,
            )
        slack_m *= _ANNEALING
        has_settled = iteration > 0 and shift < 0.15 and slack_m**2 < 0.25 * max(a, tolerance)
        if has_settled or iteration >= _MOST_ITERATIONS // 2:
            used = rays
    return None


def normal_equations(jacobian: Array, weights: Array, residuals: Array) -> tuple[Array, Array]:
    """J W J' and J W r, for a Jacobian with a row for each term."""
    information, gradient = np.empty((len(jacobian), len(jacobian))), np.empty(len(jacobian))
    _sum_products(jacobian, weights, residuals, np.empty(len(weights)), information, gradient)
    return information, gradient


@tight_loop
def _sum_products(
    jacobian: Array, weights: Array, residuals: Array, weighted: Array, information: Array, gradient: Array
) -> None:
    for j in range(len(jacobian)):
        total = 0.0
        for i in range(len(weights)):
            weighted[i] = weights[i] * jacobian[j, i]
            total += weighted[i] * residuals[i]
        gradient[j] = total
        for k in range(j + 1):
            total = 0.0
            for i in range(len(weights)):
                total += weighted[i] * jacobian[k, i]
            information[j, k] = information[k, j] = total
