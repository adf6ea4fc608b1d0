"""Global registration: the poses that one scan allows, with no prior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import cKDTree

from relnav_geometry.linear import inverse_of
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array
from relnav_perception.lidar.articulated import Articulated
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.ranges import GATE_SIGMAS, LEAST_RETURNS, Placement, RangeFit, fit_ranges
from relnav_perception.lidar.icp.rays import Rays, evenly, lengths, moved, shifting, step_between
from relnav_perception.lidar.icp.result import Beam, Guess
from relnav_perception.lidar.search import field as global_field
from relnav_perception.lidar.search import pairs as global_pairs
from relnav_perception.lidar.search.atlas import Atlas, atlas_of
from relnav_perception.lidar.search.evidence import Evidence, Witness
from relnav_perception.lidar.search.scene import Scene, survey
from relnav_perception.lidar.surface import Surface

_FIRST_POINTS = 60
_SHORTLIST = 40
_FINALISTS, _BODY_FINALISTS = 6, 4
_EXPLAINED = 0.85
_SAME_RAD = np.radians(6)
_SAME_SHIFT = 0.08
"""Of the root of the mean silhouette. Poses that are nearer than these are one hypothesis."""
_WIDEST_GATE = (0.012, 0.06)
_SMOOTH_ERROR_M = 0.03
"""Another craft fits any mesh within a gate that is wide enough. So past what the scan's own roughness explains, the
gate is no wider than the errors of real sensors and meshes, held between those shares of the mean silhouette's root."""
_SCALE_SIGMA = 0.003
"""Of a mesh's size, or a sensor's angles."""
_HINGE_SIGMA_RAD = 0.2
"""Added to each fitted angle's error, which marginalises it out."""
_SURE_LOG_ODDS = np.log(20)
_CONTENDING = 0.6
"""A pose that fits this share of the best one's returns is tried again with its hinges free."""


@dataclass(frozen=True, eq=False)
class Candidate:
    pose: Pose
    evidence: Evidence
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
    """Of position and a small turn about the sensor's axes, with the bias and the lasting error in it."""


def _inverse(T: Array) -> Pose:
    return Pose(np.ascontiguousarray(T[:, :3].T), -T[:, 3] @ T[:, :3])


def _matrix(pose: Pose) -> Array:
    return np.column_stack([pose.R_camera_target.T, -pose.position_m @ pose.R_camera_target])


def _distinct(poses: Array, surface: Surface, most: int) -> list[int]:
    """Indices of the T_target_sensor that are unlike every one before them."""
    centres = np.einsum("nij,ni->nj", poses[:, :, :3], surface.centre_m - poses[:, :, 3])
    turns = poses[:, :, :3].reshape(-1, 9)
    left, kept = np.ones(len(poses), bool), list[int]()
    while left.any() and len(kept) < most:
        kept.append(k := int(left.argmax()))
        near = lengths(centres - centres[k]) < _SAME_SHIFT * surface.spacing_m(1)
        left &= ~(near & (turns @ turns[k] > 1 + 2 * np.cos(_SAME_RAD)))
        left[k] = False
    return kept


def is_same(shape: Articulated, first: Pose, second: Pose) -> bool:
    """Whether two poses are one hypothesis: near each other, or equal by a symmetry of the mesh.

    The named symmetries settle most. The atlas also knows those of a mesh with hinges, for which none is named.
    """
    surface, first = shape.drawn, shape.symmetry.nearest(first, second)
    near = len(_distinct(np.array([_matrix(first), _matrix(second)]), surface, 2)) == 1
    return near or atlas_of(surface).is_symmetry(first, second)


def _aligned(atlas: Atlas, scene: Scene, seeds: Array, rows: Array, scales: Sequence[float]) -> tuple[Array, Array]:
    return global_field.align(
        atlas.field, seeds, scene.points_m[rows], scene.normals[rows], atlas.step_m * np.array(scales)
    )


def _near(scene: Scene, point_m: Array, radius_m: float, most: int) -> Array:
    rows = np.flatnonzero(lengths(scene.points_m - point_m) < radius_m)
    return np.asarray(rows[evenly(len(rows), most)])


def _voted(surface: Surface, atlas: Atlas, scene: Scene, draw: int) -> tuple[Array, Array]:
    """Poses that the scan's point pairs vote for, after a rough ICP, and how many points each explains."""
    rng = np.random.default_rng(draw)
    # A scene with more in it than the target needs more tries, for as many to begin on the target.
    tries = int(_FIRST_POINTS * np.clip(len(scene.points_m) / 1000, 1, 3))
    flat = np.argsort(scene.roughness_m / lengths(scene.points_m), kind="stable")[
        : max(len(scene.points_m) * 3 // 4, tries)
    ]
    firsts = rng.permutation(flat)[:tries]
    poses, scores = [], []
    while len(firsts):
        here = lengths(scene.points_m[firsts] - scene.points_m[firsts[0]]) < surface.radius_m
        middle = scene.points_m[firsts[here]].mean(axis=0)
        around = _near(scene, middle, 2 * surface.radius_m, len(scene.points_m))
        paired = np.union1d(around[evenly(len(around), 500)], firsts[here])
        seeds = global_pairs.seeds(
            atlas.pairs, scene.points_m[paired], scene.normals[paired], np.searchsorted(paired, firsts[here])
        )
        rows = around[evenly(len(around), max(100, len(around) // 6))]
        aligned, fitting = _aligned(atlas, scene, seeds, rows, (2.0, 2, 1.5, 1.5, 1, 1, 0.7, 0.5))
        poses.append(aligned)
        scores.append(fitting * len(around) / len(rows))
        firsts = firsts[~here]
    return np.vstack(poses), np.concatenate(scores)


def _rough_score(surface: Surface, rays: Rays, pose: Pose, gate_m: float) -> float:
    predicted, faces, _ = rays.sound(surface, pose)
    behind = (rays.ranges_m - predicted)[faces >= 0] / gate_m
    return float(np.sum(1 / (1 + behind**2)) - np.count_nonzero(behind > 2))


def _toward_any(surface: Surface, rays: Rays, poses: Sequence[Pose], most: int) -> Rays:
    centres = np.array([surface.centre_at(pose) for pose in poses])
    along = np.maximum(centres @ rays.directions.T, 0)
    inside = np.square(centres).sum(axis=1)[:, None] - along**2 < (1.3 * surface.radius_m) ** 2
    return rays.take(np.flatnonzero(inside.any(axis=0))).thinned(most)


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


def candidates(
    shape: Articulated,
    scan: Scan,
    bias_sigma_m: float,
    expected: Sequence[tuple[Pose, Surface]] = (),
    draw: int | None = 0,
) -> list[Candidate]:
    """The best poses, best first, and whatever the expected ones became. `draw` seeds the search; None makes none.

    A hinged part that is far from where it is drawn misleads the votes. So if the best pose leaves much of the scan
    unexplained, the body is searched for by itself too.
    """
    rays = Rays.of(scan)
    if len(rays) < LEAST_RETURNS:
        return []
    atlas = atlas_of(shape.drawn)
    scene = survey(rays.points_m(), shape.drawn, atlas.step_m)
    if scene is None:
        return []
    starts = []
    for source, (pose, surface) in enumerate(expected):
        rows = _near(scene, surface.centre_at(pose), 1.3 * surface.radius_m, 300)
        rigid = atlas if surface is shape.drawn else atlas_of(shape.body)
        aligned, _ = _aligned(rigid, scene, _matrix(pose)[None], rows, np.geomspace(3, 0.3, 16).tolist())
        starts.append(_start(shape, surface, rays, _inverse(aligned[0]), bias_sigma_m, source))

    def new_poses(surface: Surface, draw: int) -> list[Pose]:
        known = [start.pose for start in starts[: len(expected)]]
        found = _shortlist(shape, surface, scene, rays, draw)
        return [pose for pose in found if not any(is_same(shape, pose, other) for other in known)]

    if draw is not None:
        starts += [_start(shape, shape.drawn, rays, pose, bias_sigma_m) for pose in new_poses(shape.drawn, draw)]
    judged = _judged(shape, scene, rays, starts)
    best = judged[0].evidence if judged else None
    if draw is None or not shape.hinges or (best and best.plausible and best.fitting > _EXPLAINED * len(best.votes)):
        return judged
    for pose in new_poses(shape.body, draw)[:_BODY_FINALISTS]:
        if turned := _with_hinges_turned(shape, atlas, rays, pose, bias_sigma_m):
            starts.append(_Start(turned[1].at.pose, None, *turned, lambda: None))
    return _judged(shape, scene, rays, starts)


def _start(
    shape: Articulated, surface: Surface, rays: Rays, pose: Pose, bias_sigma_m: float, source: int | None = None
) -> _Start:
    atlas = atlas_of(shape.drawn)
    turned = cache(lambda: _with_hinges_turned(shape, atlas, rays, pose, bias_sigma_m))
    return _Start(pose, source, surface, _fitted(surface, atlas, rays, pose, bias_sigma_m), turned)


def _judged(shape: Articulated, scene: Scene, rays: Rays, starts: Sequence[_Start]) -> list[Candidate]:
    """All by the same rays and the same gate, best first."""
    surface, atlas = shape.drawn, atlas_of(shape.drawn)
    fits = [start.fit for start in starts if start.fit]
    most = max((fit.inlier.sum() for fit in fits), default=0)
    gates_m = [fit.gate_m for fit in fits if fit.inlier.sum() > 0.7 * most]
    if not gates_m:
        return []
    placements = [start.fit.at if start.fit else Placement(start.pose, 0.0, 0.0) for start in starts]
    near = _toward_any(surface, rays, [at.pose for at in placements], 4000)
    if len(near) < LEAST_RETURNS:
        return []
    smooth_m = float(np.clip(_SMOOTH_ERROR_M, *np.multiply(_WIDEST_GATE, surface.spacing_m(1))))
    widest_m = max(smooth_m, 2 * GATE_SIGMAS * float(np.median(scene.roughness_m)))
    witness = Witness(atlas, near, min(*gates_m, widest_m))
    judged = [
        Candidate(at.pose, witness.judge(start.surface, at), start.source, start.surface)
        for at, start in zip(placements, starts, strict=True)
    ]
    to_beat = max((each.evidence.fitting for each in judged if each.evidence.plausible), default=0)
    for k, (candidate, start) in enumerate(zip(judged, starts, strict=True)):
        if shape.hinges and not candidate.evidence.plausible and candidate.evidence.fitting >= _CONTENDING * to_beat:
            turned = start.turned()
            if turned and (evidence := witness.judge(turned[0], turned[1].at)).score > candidate.evidence.score:
                judged[k] = Candidate(turned[1].at.pose, evidence, candidate.source, turned[0])
    kept: list[Candidate] = []
    for candidate in sorted(judged, key=lambda each: -each.evidence.score):
        if candidate.source is not None or not (kept and is_same(shape, candidate.pose, kept[0].pose)):
            kept.append(candidate)
    return kept


def _with_hinges_turned(
    shape: Articulated, atlas: Atlas, rays: Rays, start: Pose, bias_sigma_m: float
) -> tuple[Surface, RangeFit] | None:
    """The body is fitted alone, then each angle is searched, and then the whole is fitted."""
    if not (body := _fitted(shape.body, atlas, rays, start, bias_sigma_m)):
        return None
    near = rays.toward(shape.drawn, body.at.pose, shape.drawn.spread_m / 2, 2000)
    surface = shape.at(shape.search(near, body.at.pose, body.at.bias_m)[0])
    whole = _fitted(surface, atlas, rays, body.at.pose, bias_sigma_m)
    return surface, whole or body


def _shortlist(shape: Articulated, surface: Surface, scene: Scene, rays: Rays, draw: int) -> list[Pose]:
    atlas = atlas_of(surface)
    poses, scores = _voted(surface, atlas, scene, draw)
    poses = poses[np.argsort(-scores, kind="stable")]
    poses = poses[_distinct(poses, surface, _SHORTLIST)]
    for k, T in enumerate(poses):
        rows = _near(scene, surface.centre_at(_inverse(T)), 1.3 * surface.radius_m, 200)
        poses[k] = _aligned(atlas, scene, T[None], rows, (1.5, 1.5, 1, 1, 1, 0.7, 0.7, 0.5, 0.3, 0.3))[0][0]
    placed = [_inverse(T) for T in poses]
    few = _toward_any(surface, rays, placed, 500 * int(np.clip(len(scene.points_m) / 500, 1, 6)))
    rough = [_rough_score(surface, few, pose, atlas.step_m / 2) for pose in placed]
    poses = poses[np.argsort(np.negative(rough), kind="stable")]
    finalists: list[Pose] = []
    for pose in map(_inverse, poses[_distinct(poses, surface, _SHORTLIST)]):
        if len(finalists) < _FINALISTS and not (finalists and is_same(shape, pose, finalists[0])):
            finalists.append(pose)
    return finalists


def refine(
    shape: Articulated, surface: Surface, scan: Scan, pose: Pose, twist: Array, bias_sigma_m: float
) -> Located | None:
    """A candidate's pose by local registration, with the bias drawn toward zero by its prior."""
    to_origin = shifting(-pose.R_camera_target @ surface.centre_m)
    prior = (
        to_origin
        @ _covariance(surface, atlas_of(shape.drawn).step_m / 4, bias_sigma_m + 1e-6 * surface.size_m, pose)
        @ to_origin.T
    )
    t_s = 0.0 if scan.times_s is None else float(np.mean(scan.times_s))
    fit = register(surface, scan, Guess(t_s, pose, twist, 0.0, prior))
    if fit is None:
        return None
    pose = moved(pose, twist * (fit.t_s - t_s), pose.position_m)
    # One scan tells the bias from the distance by the target's apparent size alone.
    scaled = _SCALE_SIGMA * np.concatenate(
        [-surface.centre_at(pose), (0, 0, 0, np.linalg.norm(surface.centre_at(pose)))]
    )
    lasting = fit.lasting_covariance + block_diag(
        np.outer(scaled, scaled), _HINGE_SIGMA_RAD**2 * np.eye(len(fit.angles_rad))
    )
    information = np.linalg.solve(np.eye(len(lasting)) + fit.information @ lasting, fit.information)[:7, :7]
    covariance = np.linalg.solve(np.eye(7) + prior @ information, prior)
    step = covariance @ information @ np.append(step_between(pose, fit.pose, np.zeros(3)), fit.bias_m)
    return Located(fit.t_s, moved(pose, step, pose.position_m), covariance[:6, :6])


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


def unit_fault(surface: Surface, scan: Scan) -> str:
    """Why a mesh of this size cannot be in the scan, if that is so."""
    rays = Rays.of(scan)
    if len(rays) < 10 * LEAST_RETURNS:
        return ""
    points = rays.thinned(2000).points_m()
    span_m = float(np.linalg.norm(np.ptp(np.quantile(points, [0.02, 0.98], axis=0), axis=0)))
    if span_m < surface.size_m / 15:
        return (
            f"the mesh is {surface.size_m:.4g} m long, but the whole cloud spans {span_m:.2g} m: is it in millimetres?"
        )
    gap_m = float(np.quantile(cKDTree(rays.points_m()).query(points, [3])[0], 0.1))
    if gap_m > surface.size_m / 3:
        return f"the mesh is {surface.size_m:.4g} m long, but the returns lie {gap_m:.2g} m apart: is it in metres?"
    return ""
