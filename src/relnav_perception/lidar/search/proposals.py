"""Rough poses to verify: point pair features vote for them, and ICP on a distance field refines and ranks them.

Here a pose is a 3 x 4 matrix T_target_sensor, so that hundreds can be refined at once.
"""

from collections.abc import Sequence

import numpy as np

from relnav_geometry.pose import Pose
from relnav_io.arrays import Array
from relnav_perception.lidar.articulated import Articulated
from relnav_perception.lidar.icp.field import align, matrix_of, pose_of
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import Rays, evenly, lengths
from relnav_perception.lidar.search import pairs
from relnav_perception.lidar.search.atlas import Atlas, atlas_of
from relnav_perception.lidar.search.regions import Region
from relnav_perception.lidar.search.scene import Scene
from relnav_perception.lidar.search.segmentation import Segments
from relnav_perception.lidar.surface import Surface

_REFERENCE_POINTS = 60
"""Each votes for a few poses. A plane's points vote at random, so it takes dozens to find a craft and its rivals."""
_SHORTLIST, _FINALISTS = 40, 6
"""So many poses get a second ICP, and so many the full fit. Each stage then costs about the same."""
_PLACES = 10
"""So many places of a scene are tried in one cloud, for about the cost of two full searches."""
_SAME_RAD, _SAME_SHIFT = np.radians(6), 0.08
"""Poses within this angle, and this share of the breadth, converge to one fit."""


def is_same(shape: Articulated, first: Pose, second: Pose) -> bool:
    """Whether two poses are one hypothesis: near each other, or equal by a symmetry of the mesh.

    The named symmetries settle most. The atlas also knows those of a mesh with hinges, for which none is named.
    """
    surface = shape.nominal
    first = shape.symmetry.nearest(first, second)
    is_near = len(_distinct(np.array([matrix_of(first), matrix_of(second)]), surface, 2)) == 1
    return is_near or atlas_of(surface).is_symmetry(first, second)


def followed(atlas: Atlas, surface: Surface, scene: Scene, pose: Pose) -> Pose:
    """An expected pose, drawn onto the key points."""
    rows = scene.near(surface.centre_at(pose), surface.reach_m, 300)
    return pose_of(_aligned(atlas, scene, matrix_of(pose)[None], rows, np.geomspace(3, 0.3, 16).tolist())[0][0])


def finalists(shape: Articulated, surface: Surface, region: Region, draw: int) -> list[Pose]:
    """The few poses of `surface` that deserve a full fit, the likeliest first."""
    atlas, scene = atlas_of(surface), region.scene
    poses, scores = _voted(surface, atlas, region, np.random.default_rng(draw))
    poses = poses[np.argsort(-scores, kind="stable")]
    poses = poses[_distinct(poses, surface, _SHORTLIST // 2 if region.clutter else _SHORTLIST)]
    for k, T in enumerate(poses):
        rows = scene.near(surface.centre_at(pose_of(T)), surface.reach_m, 200)
        poses[k] = _aligned(atlas, scene, T[None], rows, (1.5, 1.5, 1, 1, 1, 0.7, 0.7, 0.5, 0.3, 0.3))[0][0]
    placed = [pose_of(T) for T in poses]
    rows = region.rays.within(np.array([surface.centre_at(pose) for pose in placed]), surface.reach_m)
    few = region.rays.take(rows).thinned(
        2000 if region.clutter else 500 * int(np.clip(len(scene.points_m) / 500, 1, 6))
    )
    rough = [_rough_score(surface, few, pose, atlas.step_m / 2) for pose in placed]
    poses = poses[np.argsort(np.negative(rough), kind="stable")]
    kept: list[Pose] = []
    for pose in map(pose_of, poses[_distinct(poses, surface, _SHORTLIST)]):
        if len(kept) == _FINALISTS:
            break
        if not (kept and is_same(shape, pose, kept[0])):
            kept.append(pose)
    return kept


def likeliest_places(surface: Surface, rays: Rays, segments: Segments, draw: int) -> list[tuple[float, Pose]]:
    """A quick search of some of a scene's places. Gives each one's best pose with its score, the best first.

    The first draw takes the places that weigh most. Later ones sample them by weight, so that in time all are tried.
    """
    atlas, scene, rng = atlas_of(surface), segments.scene, np.random.default_rng(draw)
    keys = segments.weights**2 / (rng.exponential(size=len(segments.weights)) if draw else 1)
    objects = np.flatnonzero(~segments.is_plane)
    sample = rays.thinned(len(rays) // 3 + 4000)
    found = []
    for place in (segments.places[k] for k in np.argsort(-keys, kind="stable")[:_PLACES]):
        middle_m = scene.points_m[place].mean(axis=0)
        around = objects[lengths(scene.points_m[objects] - middle_m) < surface.reach_m]
        references = rng.permutation(place)[: _REFERENCE_POINTS // 8]
        poses, scores = _seeded(atlas, scene, references, around, 50)
        poses = poses[np.argsort(-scores, kind="stable")]
        placed = [pose_of(T) for T in poses[_distinct(poses, surface, _FINALISTS)]]
        few = sample.take(sample.within(middle_m[None], 2 * surface.radius_m)).thinned(1200)
        own_m = scene.points_m[around[segments.patch[around] == segments.patch[place[0]]]]
        shares = [_explained_share(surface, few, own_m, pose) for pose in placed]
        found.append((max(shares), placed[int(np.argmax(shares))]))
    return sorted(found, key=lambda each: -each[0])


def _distinct(poses: Array, surface: Surface, most: int) -> list[int]:
    """Indices of the poses that are unlike every one before them."""
    centres = np.einsum("nij,ni->nj", poses[:, :, :3], surface.centre_m - poses[:, :, 3])
    turns = poses[:, :, :3].reshape(-1, 9)
    left, kept = np.ones(len(poses), bool), list[int]()
    while left.any() and len(kept) < most:
        kept.append(k := int(left.argmax()))
        near = lengths(centres - centres[k]) < _SAME_SHIFT * surface.breadth_m
        left &= ~(near & (turns @ turns[k] > 1 + 2 * np.cos(_SAME_RAD)))
        left[k] = False
    return kept


def _aligned(atlas: Atlas, scene: Scene, seeds: Array, rows: Array, scales: Sequence[float]) -> tuple[Array, Array]:
    return align(atlas.field, seeds, scene.points_m[rows], scene.normals[rows], atlas.step_m * np.array(scales))


def _seeded(atlas: Atlas, scene: Scene, references: Array, around: Array, most: int) -> tuple[Array, Array]:
    """The poses that those reference points vote for, after a rough ICP, and how many of `around` each explains."""
    paired = np.union1d(around[evenly(len(around), 500)], references)
    seeds = pairs.seeds(atlas.pairs, scene.points_m[paired], scene.normals[paired], np.searchsorted(paired, references))
    rows = around[evenly(len(around), most)]
    poses, fitting = _aligned(atlas, scene, seeds, rows, (2.0, 2, 1.5, 1.5, 1, 1, 0.7, 0.5))
    return poses, fitting * len(around) / max(len(rows), 1)


def _voted(surface: Surface, atlas: Atlas, region: Region, rng: np.random.Generator) -> tuple[Array, Array]:
    """The same from the region's flatter key points, whose normals are surest, taken a neighbourhood at a time."""
    scene = region.scene
    rows = np.argsort(scene.roughness_m / lengths(scene.points_m), kind="stable")
    if region.focus_m is not None:
        distances_m = lengths(scene.points_m[rows] - region.focus_m)
        rows = rows[distances_m <= max(surface.radius_m, distances_m.min())]
    # A region with more in it than the target needs more tries, for as many to begin on the target.
    tries = int(_REFERENCE_POINTS * np.clip(len(rows) / 1000, 1, 3))
    if region.focus_m is not None:
        tries //= 2  # the quick search has been here
    references = rng.permutation(rows[: max(len(rows) * 3 // 4, tries)])[:tries]
    found = []
    while len(references):
        here = lengths(scene.points_m[references] - scene.points_m[references[0]]) < surface.radius_m
        middle_m = scene.points_m[references[here]].mean(axis=0)
        around = scene.near(middle_m, 2 * surface.radius_m, len(scene.points_m))
        found.append(_seeded(atlas, scene, references[here], around, max(100, len(around) // 6)))
        references = references[~here]
    return np.vstack([poses for poses, _ in found]), np.concatenate([scores for _, scores in found])


def _residuals(surface: Surface, rays: Rays, pose: Pose) -> Array:
    predicted, faces, _ = rays.sound(surface, pose)
    return np.asarray((rays.ranges_m - predicted)[faces >= 0])


def _rough_score(surface: Surface, rays: Rays, pose: Pose, gate_m: float) -> float:
    """About how many returns lie on the mesh, less those that passed through it."""
    behind = _residuals(surface, rays, pose) / gate_m
    return float(np.sum(1 / (1 + behind**2)) - np.count_nonzero(behind > 2))


def _explained_share(surface: Surface, rays: Rays, patch_m: Array, pose: Pose) -> float:
    """The same as a share of the rays that meet the mesh, so that a far place compares with a near one. It is
    multiplied by the share of the place's patch that the mesh explains."""
    atlas = atlas_of(surface)
    behind = _residuals(surface, rays, pose) / atlas.step_m
    of_mesh = (np.sum(1 / (1 + behind**2)) - np.count_nonzero(behind > 2) / 2) / (len(behind) + LEAST_RETURNS)
    apart = atlas.field.distances_m((patch_m - pose.position_m) @ pose.R_frame_target) / (2 * atlas.step_m)
    return float(of_mesh * np.sum(1 / (1 + apart**2)) / max(len(apart), 1))
