"""Local registration: one scan reduced to a pose and its covariance, from a prediction.

Inside, a small motion is a shift of the target's centre and a turn about it, since a mesh's origin may be anywhere.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from relnav_geometry.linear import factor, inverse_of
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose, moved, shifting
from relnav_geometry.rotations import skew
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import outline
from relnav_perception.lidar.icp.acceptance import is_target
from relnav_perception.lidar.icp.debiasing import without_blur, without_late_returns
from relnav_perception.lidar.icp.nearest import draw_in
from relnav_perception.lidar.icp.parts import PartShifts
from relnav_perception.lidar.icp.random_effects import shared_scatter
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS, Placement, RangeFit, fit_ranges, normal_equations
from relnav_perception.lidar.icp.rays import MOST_RAYS, Rays
from relnav_perception.lidar.icp.result import Beam, Guess, Registration, Residuals
from relnav_perception.lidar.surface import Surface

_MOST_BEAMS = 1400
"""A wide beam costs seven rays, and its errors are shared, so more of them would add little."""
_NEAR = 0.01
"""Of the target's size. From a guess that is as good as this, the ranges can be fitted at once."""
_JOLT = 0.08
"""The sigma by which a guess is widened, of the target's size and in radians. ICP converges from three times that."""
_CLOSER = 0.3
"""Of the target's size: the margin around a first fit within which rays are chosen anew."""
_SAME_TIME = 0.1
"""Of a scan's duration. Over so short a time the twist's Jacobian carries the pose well."""
_LEAST_REACH = np.array([*[0.005] * 3, *[0.005] * 3, 0.001])
"""Added to the guess's sigmas, in the target's sizes and in radians, so that it steers only the free directions."""
_FREE = np.array([*[0.05] * 3, *[0.03] * 3, 1.0])
"""A direction whose sigma is wider than these counts as free: the linearisation would not hold so far."""
_NEW_EACH_SCAN = 0.25
"""The share of the shared error's variance that changes from one scan to the next, as the rays fall on other places."""
_FACETS_OVER_PARTS = 0.3
"""Where the parts are displaced, their own sizes are taken to be off by this share as much."""
_BEAM_MEMORY = 0.997
"""What is known of the beam fades over some 300 scans, since its width depends on the surfaces in view."""
_BEAM_DISTRUST = 2.0
"""A scan's estimate of the beam leans toward the width it was traced with, so the first ones must be outweighed."""
_WIDEST_FOOTPRINT = 0.05
"""Of the target's breadth: the most that a footprint's radius may be."""
_SIGNIFICANT = 4.0
"""The beam counts as wide from this many sigmas on. It is tested in every scan, so the chance must be small."""


@dataclass(frozen=True, eq=False)
class _Prior:
    at: Placement
    covariance: Array
    """7 x 7, as the guess has it."""
    information: Array
    """8 x 8, and a little wider."""
    sigma_m: float
    """How far the surface may be from there."""


def _units(surface: Surface) -> Array:
    return np.array([*[surface.size_m] * 3, 1, 1, 1, surface.size_m])


def _pose_at(guess: Guess, t_s: float) -> Pose:
    return guess.pose if t_s == guess.t_s else moved(guess.pose, guess.twist * (t_s - guess.t_s), guess.pose.position_m)


def _prior(surface: Surface, guess: Guess, t_s: float) -> _Prior:
    pose = _pose_at(guess, t_s)
    to_centre = shifting(pose.R_frame_target @ surface.centre_m)
    covariance = to_centre @ guess.covariance @ to_centre.T
    information = np.zeros((8, 8))
    information[:7, :7] = inverse_of(covariance + np.diag((_LEAST_REACH * _units(surface)) ** 2))
    information[7, 7] = guess.beam.sigma_rad**-2
    # The bias moves the returns along the line of sight, and a filter knows its sum with the range far better.
    centre, variances = surface.centre_at(pose), covariance.diagonal().tolist()
    shared = 2 * float(centre.dot(covariance[:3, 6])) / max(math.hypot(*centre.tolist()), 1e-30)
    variance = sum(variances[:3]) + variances[6] + shared + surface.spread_m**2 * sum(variances[3:6]) / 2
    at = Placement(pose, guess.bias_m, guess.beam.half_width_rad)
    return _Prior(at, covariance, information, math.sqrt(max(variance, 0)))


def _starts(surface: Surface, rays: Rays, prior: _Prior) -> Iterator[tuple[Placement, float]]:
    """Where to fit the ranges from, and how far off that may be. The likeliest and cheapest come first."""
    near = prior.sigma_m < _NEAR * surface.size_m
    if near:
        yield prior.at, prior.sigma_m
    points, pose = rays.points_m(prior.at.bias_m), prior.at.pose

    def drawn_in(start: Pose, reach_m: float) -> tuple[Placement, float]:
        found, slack_m = draw_in(surface, points, start, reach_m)
        return replace(prior.at, pose=found), slack_m

    yield drawn_in(pose, max(1.5 * prior.sigma_m, 2 * _NEAR * surface.size_m))
    if not near:
        yield prior.at, _NEAR * surface.size_m
    if prior.sigma_m > 5 * _NEAR * surface.size_m:  # clutter may have drawn it aside
        scale = np.repeat([1, surface.spread_m], 3)
        variances, axes = np.linalg.eigh(prior.covariance[:6, :6] * np.outer(scale, scale))
        for step in 1.5 * (axes * np.sqrt(np.maximum(variances, 0))).T[:2:-1] / scale:
            for sign in (1, -1):
                yield drawn_in(moved(pose, sign * step, surface.centre_at(pose)), prior.sigma_m / 2)


def _free_directions(surface: Surface, fit: RangeFit, prior: _Prior) -> list[tuple[Array, float]]:
    """Those in which the outline can tell more than the ranges and the guess do, each with the guess's sigma in it."""
    spacing_m = surface.spacing_m(fit.inlier.sum())
    if prior.sigma_m < spacing_m / 4:
        return []
    scale = np.repeat([1, surface.spread_m], 3)
    information, _ = normal_equations(fit.jacobian[:6], fit.weights, fit.residuals_m)
    values, axes = np.linalg.eigh(information / np.outer(scale, scale))
    # So few returns hold these directions that they may be an edge's, or clutter's.
    weak = axes[:, values < max(spacing_m**-2, 5 / fit.sigma_m**2)]
    variances, within = np.linalg.eigh(weak.T @ (prior.covariance[:6, :6] * np.outer(scale, scale)) @ weak)
    return [
        (np.r_[axis / scale, 0, 0], float(np.sqrt(variance)))
        for axis, variance in zip((weak @ within).T, variances, strict=True)
        if variance > (spacing_m / 4) ** 2
    ]


def _with_outline(surface: Surface, rays: Rays, fit: RangeFit, prior: _Prior) -> tuple[RangeFit, Array, Array] | None:
    """The fit after a search along its free directions, and what that found: a placement's step from the fit, and the
    8 x 8 information about it."""
    at, information = fit.at, np.zeros((8, 8))
    scale = np.array([1, 1, 1, *[surface.spread_m**2] * 3, 0, 0])
    spacing_m = surface.spacing_m(fit.inlier.sum())
    for direction, sigma_m in _free_directions(surface, fit, prior):
        reach_m = min(max(4 * sigma_m, 4 * spacing_m), surface.size_m / 2)
        shift_m, found_m = outline.search(surface, rays, at, direction, reach_m, fit.gate_m)
        if np.isfinite(found_m):
            at = at.plus(shift_m * direction, surface)
            information += np.outer(direction * scale, direction * scale) / (found_m**2 + spacing_m**2 / 12)
    if not information.any():
        return fit, np.zeros(8), information
    both = prior.information + information
    middle = at.plus(inverse_of(both) @ prior.information @ prior.at.minus(at, surface), surface)
    again = fit_ranges(surface, rays, at, middle, both, fit.sigma_m)
    return (again, at.minus(again.at, surface), information) if again else None


def _with_hinges(surface: Surface, fit: RangeFit) -> RangeFit:
    """With a term for each hinge's angle before the beam's."""
    if not surface.hinges:
        return fit
    part, by_angle = surface.part.take(fit.faces), []
    for hinge in surface.hinges:
        # The part's turn is one of the whole target, about the hinge's axis and through its point.
        axis, arm_m = hinge.axis, surface.centre_m - hinge.point_m
        twist = np.array([skew(axis).dot(arm_m), axis]).dot(fit.at.pose.R_frame_target.T).ravel()
        by_angle.append(twist.dot(fit.jacobian[:6]) * (hinge.parts[:, None] == part).any(axis=0))
    return replace(fit, jacobian=np.concatenate([fit.jacobian[:7], by_angle, fit.jacobian[7:]]))


def _with_scale(fit: RangeFit) -> RangeFit:
    """With a term for the scale before the beam's. Growth shifts each point by its own place in `target`."""
    growth = np.einsum("in,in->n", fit.jacobian[:3], fit.at.pose.R_frame_target @ fit.points_m.T)
    return replace(fit, jacobian=np.insert(fit.jacobian, -1, growth, axis=0))


def _reduce(
    surface: Surface, rays: Rays, fit: RangeFit, outlined: tuple[Array, Array], guess: Guess, t_s: float
) -> Registration:
    """The fit without the guess's prior, with the hinges freed and the beam marginalised out, about the origin."""
    fit = _with_hinges(surface, without_blur(surface, rays, without_late_returns(surface, fit)))
    if guess.frees_scale:
        fit = _with_scale(fit)
    n = len(fit.jacobian) - 1
    rigid = [*range(7), n]
    outline_information = np.zeros((n + 1, n + 1))
    outline_information[:6, :6] = outlined[1][:6, :6]
    parts = PartShifts(surface, fit, guess.part_sigma_m)
    weighted = parts.jacobian * fit.weights
    information = weighted @ fit.jacobian.T + outline_information
    gradient = weighted @ fit.residuals_m + outline_information[:, :6] @ outlined[0][:6]
    information[n, n] += guess.beam.sigma_rad**-2
    gradient[n] += (guess.beam.half_width_rad - fit.at.half_width_rad) * guess.beam.sigma_rad**-2

    without_beam = np.eye(n, n + 1)
    without_beam[:, n] = -information[:n, n] / information[n, n]
    units = np.concatenate([_FREE * _units(surface), [_FREE[3]] * (n - 7)])
    values, axes = np.linalg.eigh(without_beam @ information @ without_beam.T * units * units[:, None])
    values, axes = values[values > 1], axes[:, values > 1]
    covariance = without_beam.T @ ((axes * units[:, None] / values) @ (axes.T * units)) @ without_beam
    covariance[n, n] += 1 / information[n, n]
    step = covariance @ gradient
    at = fit.at.plus(step[rigid], surface)
    left_m = fit.residuals_m - step @ fit.jacobian
    normals = (-at.pose.R_frame_target.T @ fit.jacobian[:3] * fit.cosines).T

    unexplained_m, shifts_m = parts.removed_from(left_m)
    rest = replace(fit, jacobian=parts.jacobian, residuals_m=unexplained_m)
    scatter, facets_m = shared_scatter(surface, rest, covariance, _FACETS_OVER_PARTS * guess.part_sigma_m)
    # The sandwich estimator, through a square root so that rounding cannot make it indefinite.
    half = covariance @ factor(scatter + parts.scatter + outline_information)[0]
    correlated = half @ half.T
    beam = _learnt(guess.beam, at.half_width_rad, covariance[n, n], correlated[n, n])
    from_beam = covariance[n, :, None] * covariance[n] * (_BEAM_DISTRUST * beam.sigma_rad / covariance[n, n]) ** 2
    root = axes / units[:, None]
    new = (_NEW_EACH_SCAN * correlated + from_beam)[:n, :n]
    renewed = root @ inverse_of(np.diag(1 / values) + root.T @ new @ root) @ root.T
    if fit.blur_m or at.half_width_rad**2 > _SIGNIFICANT**2 * covariance[n, n]:
        correlated += from_beam  # the next scans will use that width too

    arm_m = at.pose.R_frame_target @ surface.centre_m
    to_centre, to_origin = shifting(arm_m, n), shifting(-arm_m, n)
    skew_jacobian = np.zeros((n, 6))
    if rays.times_s is not None:
        drift = (weighted * (rays.times_s.take(fit.rows) - t_s)) @ fit.jacobian[:6].T
        skew_jacobian = to_origin @ covariance[:n] @ drift @ to_centre[:6, :6]
    return Registration(
        t_s=t_s,
        pose=at.pose,
        bias_m=at.bias_m,
        information=to_centre.T @ renewed @ to_centre,
        correlated_covariance=to_origin @ correlated[:n, :n] @ to_origin.T,
        twist=guess.twist,
        twist_jacobian=skew_jacobian,
        beam=beam,
        angles_rad=surface.angles_rad + step[7 : 7 + len(surface.hinges)],
        residuals=Residuals(fit.points_m, normals, -left_m * fit.cosines, fit.inlier),
        misfit_m=max(shifts_m, facets_m),
        scale=1 + float(step[n - 1]) if guess.frees_scale else None,
    )


def _learnt(beam: Beam, half_width_rad: float, variance: float, correlated_variance: float) -> Beam:
    """The beam after this scan, whose own estimate counts for less by its time-correlated error."""
    prior = beam.sigma_rad**2
    gain = 1 - variance / prior
    if gain < 1e-9:
        return beam
    own_variance = (variance + correlated_variance / gain) / gain
    new_gain = prior / (prior + own_variance)
    mean = beam.half_width_rad + (half_width_rad - beam.half_width_rad) * new_gain / gain
    return Beam(
        float(mean), min(float(np.sqrt(prior * (1 - new_gain / _BEAM_DISTRUST**2) / _BEAM_MEMORY)), Beam().sigma_rad)
    )


def _resolving(beam: Beam, surface: Surface, pose: Pose) -> Beam:
    """The beam within its physical bound: a sensor that gives a pose resolves the target. In sparse clouds the
    estimate could creep to a footprint as wide as the body, with which a wrong attitude fits as well as the right."""
    widest_rad = _WIDEST_FOOTPRINT * surface.breadth_m / max(surface.range_at(pose), 1e-30)
    return beam if beam.half_width_rad <= widest_rad else Beam(widest_rad, beam.sigma_rad)


def register(surface: Surface, scan: Scan, guess: Guess) -> Registration | None:
    """None if no pose near the guess makes the returns there the target's.

    A guess may be surer than it should be, as when a sensor is carried by hand. So one that gives no fit is widened
    once. The caller's gate decides whether to believe the result.
    """
    rays = Rays.of(scan)
    if len(rays) < LEAST_RETURNS:
        return None
    guess = replace(guess, beam=_resolving(guess.beam, surface, guess.pose))
    if fit := _registered(surface, rays, guess):
        return fit
    wider = np.diag(np.repeat([_JOLT * surface.size_m, _JOLT, 0], [3, 3, 1]) ** 2)
    if (guess.covariance.diagonal()[:3] > wider.diagonal()[:3]).all():
        return None
    to_origin = shifting(-guess.pose.R_frame_target @ surface.centre_m)
    return _registered(surface, rays, replace(guess, covariance=guess.covariance + to_origin @ wider @ to_origin.T))


def _registered(surface: Surface, rays: Rays, guess: Guess) -> Registration | None:
    t_s = 0.0 if rays.times_s is None else float(rays.times_s.mean())
    prior = _prior(surface, guess, t_s)
    sweep_m = 0.0
    if rays.times_s is not None:
        twist, arm_m = guess.twist.tolist(), math.hypot(*surface.centre_m.tolist()) + surface.radius_m
        sweep_m = (math.hypot(*twist[:3]) + math.hypot(*twist[3:]) * arm_m) * rays.duration_s
    most = _MOST_BEAMS if guess.beam.half_width_rad > _SIGNIFICANT * guess.beam.sigma_rad else MOST_RAYS
    margin_m = 3 * prior.sigma_m + sweep_m + 0.1 * surface.size_m
    near = rays.toward(surface, prior.at.pose, margin_m, most)
    if len(near) < LEAST_RETURNS:
        return None
    steady = near.deskewed(t_s, prior.at.pose.position_m, guess.twist)
    for start, slack_m in _starts(surface, steady, prior):
        if start is not prior.at:
            steady = near.deskewed(t_s, start.pose.position_m, guess.twist)
        if not (found := _fitted(surface, steady, start, prior, slack_m)):
            continue
        fit, closer_m = found[0], sweep_m + _CLOSER * surface.size_m
        if len(near) == most > 2 * fit.inlier.sum() and closer_m < margin_m:  # clutter took most of the rays
            closer = rays.toward(surface, fit.at.pose, closer_m, most).deskewed(
                t_s, fit.at.pose.position_m, guess.twist
            )
            if again := _fitted(surface, closer, fit.at, prior, fit.sigma_m):
                steady, found = closer, again
        return _at_mean_time(_reduce(surface, steady, found[0], found[1:], guess, t_s), steady, found[0])
    return None


def _fitted(
    surface: Surface, rays: Rays, start: Placement, prior: _Prior, slack_m: float
) -> tuple[RangeFit, Array, Array] | None:
    fit = fit_ranges(surface, rays, start, prior.at, prior.information, slack_m)
    found = _with_outline(surface, rays, fit, prior) if fit else None
    return found if found and is_target(surface, rays, found[0]) else None


def _at_mean_time(registration: Registration, rays: Rays, fit: RangeFit) -> Registration:
    """Carried by its twist to the mean time of the returns that turned out to be the target's.

    If that is close to the scan's own, it stays, since the filter has already predicted to there.
    """
    if rays.times_s is None:
        return registration
    ahead_s = float(rays.times_s[fit.rows].dot(fit.inlier) / fit.inlier.sum()) - registration.t_s
    if abs(ahead_s) < _SAME_TIME * rays.duration_s:
        return registration
    return replace(
        registration,
        t_s=registration.t_s + ahead_s,
        pose=moved(registration.pose, registration.twist * ahead_s, registration.pose.position_m),
        twist_jacobian=registration.twist_jacobian - ahead_s * np.eye(len(registration.information), 6),
    )
