"""Global registration: the poses that one scan allows, with no prior."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import cKDTree

from relnav_geometry.linear import factor, inverse_of
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose, moved, shifting, step_between
from relnav_io.arrays import Array
from relnav_perception.lidar.articulated import Articulated
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.ranges import GATE_SIGMAS, LEAST_RETURNS, Placement, RangeFit, fit_ranges
from relnav_perception.lidar.icp.rays import MOST_RAYS, Rays, evenly, lengths
from relnav_perception.lidar.icp.result import Beam, Guess
from relnav_perception.lidar.search import proposals, regions
from relnav_perception.lidar.search.atlas import Atlas, atlas_of
from relnav_perception.lidar.search.proposals import is_same as is_same
from relnav_perception.lidar.search.regions import Region
from relnav_perception.lidar.search.segmentation import Segments, segment
from relnav_perception.lidar.search.verification import Verification, Verifier
from relnav_perception.lidar.surface import Surface

_MOST_REGIONS = 3
"""Of a scene's places, so many get the full search in one cloud."""
_BODY_FINALISTS = 4
"""Fewer than of the whole mesh, since each needs a search of the hinges."""
_EXPLAINED = 0.85
"""A pose that fits this share of the returns leaves no more than late and false returns account for. A place with this
share of the best one's score is as good, within the quick search's scatter."""
_SMOOTH_ERROR_M, _WIDEST_GATE = 0.03, (0.012, 0.06)
"""Another craft fits any mesh within a gate that is wide enough. So past what the scan's own roughness explains, the
gate is no wider than the errors of real sensors and meshes, held between those shares of the breadth."""
_MEDIAN_DIFFERENCE = 0.954
"""Of two standard normal numbers."""
_SCALE_SIGMA = 0.003
"""No mesh's size, and no sensor's angles, are known better than this. It limits what one scan says of the bias."""
_HINGE_SIGMA_RAD = 0.2
"""Added to each fitted angle's error, which marginalises it out."""
_SURE_LOG_ODDS = np.log(20)
"""One scan gives a pose only if that is 95 % sure against each rival."""
_CONTENDING = 0.6
"""A pose that fits this share of the best one's returns is tried again with its hinges free."""


@dataclass(frozen=True, eq=False)
class Candidate:
    pose: Pose
    evidence: Verification
    source: int | None
    """Which of the expected poses it grew from, if any."""
    surface: Surface
    """With the hinges at the angles that suit it."""


@dataclass(frozen=True, eq=False)
class _Start:
    pose: Pose
    source: int | None
    surface: Surface
    fit: RangeFit | None
    turned: Callable[[], tuple[Surface, RangeFit] | None]
    """The same with its hinges searched. That is costly, so it is done once, and only if it is asked for."""


@dataclass(frozen=True, eq=False)
class Located:
    t_s: float
    """The mean time of the target's returns, in seconds after the scan's stamp."""
    pose: Pose
    covariance: Array
    """Of position and a small turn about the sensor's axes, with the bias and the time-correlated error in it."""


_Expected = dict[int, tuple[Pose, Surface]]


def candidates(
    shape: Articulated,
    scan: Scan,
    bias_sigma_m: float,
    expected: Sequence[tuple[Pose, Surface]] = (),
    draw: int | None = 0,
) -> list[Candidate]:
    """The best poses, best first, and whatever the expected ones became. `draw` seeds the search; None makes none."""
    rays, surface = Rays.of(scan), shape.nominal
    if len(rays) < LEAST_RETURNS:
        return []
    step_m = atlas_of(surface).step_m
    segments = segment(rays, surface, step_m)
    if segments is None:
        region = regions.whole(rays, step_m)
        return _in_region(shape, region, bias_sigma_m, dict(enumerate(expected)), draw) if region else []
    searched: list[list[Candidate]] = []
    for centre_m, here, is_due in islice(_agenda(surface, rays, segments, expected, draw), _MOST_REGIONS):
        if is_due or not any(map(_has_target, searched)):
            region = regions.around(centre_m, rays, segments, surface, step_m)
            searched.append(_in_region(shape, region, bias_sigma_m, here, draw) if region else [])
    return _joined([found for found in searched if _has_target(found)] or searched[:1])


def _has_target(found: Sequence[Candidate]) -> bool:
    return bool(found) and found[0].evidence.plausible


def _agenda(
    surface: Surface, rays: Rays, segments: Segments, expected: Sequence[tuple[Pose, Surface]], draw: int | None
) -> Iterator[tuple[Array, _Expected, bool]]:
    """Where to look in a scene: first where the target is expected, and then at the likeliest other places.

    Each comes with the poses that are expected there, and whether it is due even if the target has been found. That
    is so if the quick search scored it about as high as the best, since it may then hold a rival.
    """
    visited: list[Array] = []
    left = dict(enumerate(expected))
    while left:
        centres = {source: surface.centre_at(pose) for source, (pose, _) in left.items()}
        visited.append(centres[min(left)])
        is_here = lengths(np.array(list(centres.values())) - visited[-1]) < surface.radius_m
        is_here[0] = True
        yield visited[-1], {source: left.pop(source) for source in np.array(list(centres))[is_here].tolist()}, True
    places = [] if draw is None else proposals.likeliest_places(surface, rays, segments, draw)
    for score, pose in places:
        centre_m = surface.centre_at(pose)
        if all(np.linalg.norm(centre_m - other) > surface.radius_m / 2 for other in visited):
            visited.append(centre_m)
            yield centre_m, {}, score > _EXPLAINED * places[0][0]


def _joined(by_region: Sequence[list[Candidate]]) -> list[Candidate]:
    """The candidates of several regions, best first. Each abstains on the others' rays, so that all compare."""
    ends = np.cumsum([0] + [len(found[0].evidence.votes) if found else 0 for found in by_region])
    joined = [
        replace(each, evidence=replace(each.evidence, votes=np.pad(each.evidence.votes, (start, ends[-1] - end))))
        for found, start, end in zip(by_region, ends, ends[1:], strict=False)
        for each in found
    ]
    return sorted(joined, key=lambda each: -each.evidence.score)


def _in_region(
    shape: Articulated, region: Region, bias_sigma_m: float, expected: _Expected, draw: int | None
) -> list[Candidate]:
    """A hinged part that is far from its nominal angle misleads the votes. So if the best pose leaves much of the scan
    unexplained, the body is searched for by itself too."""
    atlas, rays = atlas_of(shape.nominal), region.foreground
    starts = []
    for source, (pose, surface) in expected.items():
        rigid = atlas if surface is shape.nominal else atlas_of(shape.body)
        followed = proposals.followed(rigid, surface, region.scene, pose)
        starts.append(_start(shape, surface, rays, followed, bias_sigma_m, source))
    if draw is None:
        return _verified(shape, region, starts)
    known = [start.pose for start in starts]

    def new_poses(surface: Surface) -> list[Pose]:
        found = proposals.finalists(shape, surface, region, draw)
        return [pose for pose in found if not any(is_same(shape, pose, other) for other in known)]

    starts += [_start(shape, shape.nominal, rays, pose, bias_sigma_m) for pose in new_poses(shape.nominal)]
    found = _verified(shape, region, starts)
    if not shape.hinges or (_has_target(found) and _is_explained(region, found[0].evidence)):
        return found
    for pose in new_poses(shape.body)[:_BODY_FINALISTS]:
        if turned := _with_hinges_turned(shape, atlas, rays, pose, bias_sigma_m):
            starts.append(_Start(turned[1].at.pose, None, *turned, lambda: None))
    return _verified(shape, region, starts)


def _is_explained(region: Region, evidence: Verification) -> bool:
    """In clutter the rest of the returns may be anything's, so the body is always searched for too."""
    return region.clutter is None and evidence.fitting > _EXPLAINED * len(evidence.votes)


def _covariance(surface: Surface, sigma_m: float, bias_sigma_m: float, pose: Pose) -> Array:
    """About the target's centre, for a pose that is within `sigma_m` of the returns, whose bias is unknown."""
    centre = surface.centre_at(pose)
    biased = bias_sigma_m * np.concatenate([-centre / (np.linalg.norm(centre) + 1e-30), (0, 0, 0, 1)])
    sigmas = np.repeat([sigma_m, sigma_m / surface.spread_m, 0], (3, 3, 1))
    return np.asarray(np.diag(sigmas**2) + np.outer(biased, biased))


def _fitted(surface: Surface, atlas: Atlas, rays: Rays, pose: Pose, bias_sigma_m: float) -> RangeFit | None:
    information = np.zeros((8, 8))
    information[:7, :7] = inverse_of(_covariance(surface, atlas.step_m / 2, bias_sigma_m + 1e-6 * surface.size_m, pose))
    information[7, 7] = Beam().sigma_rad ** -2
    start = Placement(pose, 0.0, 0.0)
    return fit_ranges(
        surface, rays.toward(surface, pose, atlas.step_m, 800), start, start, information, atlas.step_m / 6
    )


def _start(
    shape: Articulated, surface: Surface, rays: Rays, pose: Pose, bias_sigma_m: float, source: int | None = None
) -> _Start:
    atlas = atlas_of(shape.nominal)
    turned = cache(lambda: _with_hinges_turned(shape, atlas, rays, pose, bias_sigma_m))
    return _Start(pose, source, surface, _fitted(surface, atlas, rays, pose, bias_sigma_m), turned)


def _verified(shape: Articulated, region: Region, starts: Sequence[_Start]) -> list[Candidate]:
    """All by the same rays and the same gate, best first."""
    surface, atlas = shape.nominal, atlas_of(shape.nominal)
    fits = [start.fit for start in starts if start.fit]
    most = max((fit.inlier.sum() for fit in fits), default=0)
    gates_m = [fit.gate_m for fit in fits if fit.inlier.sum() > 0.7 * most]
    if not gates_m:
        return []
    placements = [start.fit.at if start.fit else Placement(start.pose, 0.0, 0.0) for start in starts]
    rows = region.rays.within(np.array([surface.centre_at(at.pose) for at in placements]), surface.reach_m)
    rows = rows[evenly(len(rows), MOST_RAYS)]
    if len(rows) < LEAST_RETURNS:
        return []
    smooth_m = float(np.clip(_SMOOTH_ERROR_M, *np.multiply(_WIDEST_GATE, surface.breadth_m)))
    widest_m = max(smooth_m, 2 * GATE_SIGMAS * float(np.median(region.scene.roughness_m)))
    if not region.clutter and regions.is_partial(region.rays.take(rows).points_m(), surface.spread_m**2):
        # One place on a craft is much like another, to within the errors of a whole mesh.
        widest_m = min(widest_m, max(_SMOOTH_ERROR_M, GATE_SIGMAS * _range_noise_m(region.rays)))
    clutter = region.clutter.take(rows) if region.clutter else None
    gate_m = min(*gates_m, widest_m)
    verifier = Verifier(atlas, region.rays.take(rows), gate_m, clutter)
    verified = [
        Candidate(at.pose, verifier.verify(start.surface, at), start.source, start.surface)
        for at, start in zip(placements, starts, strict=True)
    ]
    to_beat = max((each.evidence.fitting for each in verified if each.evidence.plausible), default=0)
    for k, (candidate, start) in enumerate(zip(verified, starts, strict=True)):
        if shape.hinges and not candidate.evidence.plausible and candidate.evidence.fitting >= _CONTENDING * to_beat:
            turned = start.turned()
            if turned and (evidence := verifier.verify(turned[0], turned[1].at)).score > candidate.evidence.score:
                verified[k] = Candidate(turned[1].at.pose, evidence, candidate.source, turned[0])
    return _distinct(shape, verified, gate_m)


def _range_noise_m(rays: Rays) -> float:
    """Give the ranges' sigma, from the median difference between neighbours in a dense cloud."""
    neighbours = cKDTree(rays.directions, balanced_tree=False).query(rays.thinned(500).directions, 2)[1]
    return float(np.median(np.ptp(rays.ranges_m[neighbours], axis=1))) / _MEDIAN_DIFFERENCE


def _distinct(shape: Articulated, found: Sequence[Candidate], gate_m: float) -> list[Candidate]:
    """The best candidate and its rivals.

    A pose whose surface lies within two gates of the best one's is no rival. Where the sensor blurs the target's
    details, one basin has several such minima, and the covariance allows for them. The best one then
    continues the first of the expected poses that ended there.
    """
    best, *others = sorted(found, key=lambda each: -each.evidence.score)
    scale = np.repeat([1, shape.nominal.spread_m], 3)
    rivals = []
    for other in others:
        step = step_between(best.pose, shape.symmetry.nearest(other.pose, best.pose), shape.nominal.centre_m)
        if np.linalg.norm(step * scale) < 2 * gate_m:
            sources = [each.source for each in (best, other) if each.source is not None]
            best = replace(best, source=min(sources, default=None))
        elif other.source is not None or not is_same(shape, other.pose, best.pose):
            rivals.append(other)
    return [best, *rivals]


def _with_hinges_turned(
    shape: Articulated, atlas: Atlas, rays: Rays, start: Pose, bias_sigma_m: float
) -> tuple[Surface, RangeFit] | None:
    """The body is fitted alone, then each angle is searched, and then the whole is fitted."""
    if not (body := _fitted(shape.body, atlas, rays, start, bias_sigma_m)):
        return None
    near = rays.toward(shape.nominal, body.at.pose, shape.nominal.spread_m / 2, 2000)
    surface = shape.at(shape.search(near, body.at.pose, body.at.bias_m)[0])
    whole = _fitted(surface, atlas, rays, body.at.pose, bias_sigma_m)
    return surface, whole or body


def guess_at(shape: Articulated, surface: Surface, scan: Scan, pose: Pose, bias_sigma_m: float) -> Guess:
    """A candidate's pose as the start of a local registration, with the target at rest."""
    to_origin = shifting(-pose.R_frame_target @ surface.centre_m)
    prior = (
        to_origin
        @ _covariance(surface, atlas_of(shape.nominal).step_m / 4, bias_sigma_m + 1e-6 * surface.size_m, pose)
        @ to_origin.T
    )
    t_s = 0.0 if scan.times_s is None else float(np.mean(scan.times_s))
    return Guess(t_s, pose, np.zeros(6), 0.0, prior)


def refine(
    shape: Articulated, surface: Surface, scan: Scan, pose: Pose, twist: Array, bias_sigma_m: float
) -> Located | None:
    """A candidate's pose by local registration, with the bias drawn toward zero by its prior."""
    guess = replace(guess_at(shape, surface, scan, pose, bias_sigma_m), twist=twist)
    prior = guess.covariance
    fit = register(surface, scan, guess)
    if fit is None:
        return None
    pose = moved(pose, twist * (fit.t_s - guess.t_s), pose.position_m)
    # One scan tells the bias from the distance by the target's apparent size alone.
    scaled = _SCALE_SIGMA * np.concatenate(
        [-surface.centre_at(pose), (0, 0, 0, np.linalg.norm(surface.centre_at(pose)))]
    )
    correlated = fit.correlated_covariance + block_diag(
        np.outer(scaled, scaled), _HINGE_SIGMA_RAD**2 * np.eye(len(fit.angles_rad))
    )
    information = np.linalg.solve(np.eye(len(correlated)) + fit.information @ correlated, fit.information)[:7, :7]
    covariance = np.linalg.solve(np.eye(7) + prior @ information, prior)
    step = covariance @ information @ np.append(step_between(pose, fit.pose, np.zeros(3)), fit.bias_m)
    root = factor((covariance + covariance.T) / 2)[0][:6]  # rounding may have left it indefinite
    return Located(fit.t_s, moved(pose, step, pose.position_m), root @ root.T)


def locate(shape: Articulated, scan: Scan, bias_sigma_m: float) -> Located | None:
    """The pose from one scan alone. None unless it explains the scan, and does so clearly better than any other."""
    found = candidates(shape, scan, bias_sigma_m)
    if not found or not found[0].evidence.plausible:
        return None
    best, *rivals = found
    for rival in rivals:
        if best.evidence.log_odds(rival.evidence) < _SURE_LOG_ODDS and not is_same(shape, best.pose, rival.pose):
            return None
    return refine(shape, best.surface, scan, best.pose, np.zeros(6), bias_sigma_m)
