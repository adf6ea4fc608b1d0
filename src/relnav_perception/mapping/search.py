"""Rough poses of a cloud on the map, by the mesh search's ICP on a distance field: near a guess, or from nothing."""

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_geometry.pose import Pose, apart_rad, moved
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import field
from relnav_perception.lidar.icp.rays import evenly
from relnav_perception.mapping.keyframe import Keyframe
from relnav_perception.mapping.surfels import Surfels

SAME_RAD = 0.15
"""Poses within this angle converge to one fit."""
_BASIN_RAD = 0.2
"""ICP converges from this angle, so a guess that is surer needs no other starts."""
_TIE = 0.03
"""A start must beat the guess by this share of its score. A nearly symmetric view would else win by chance."""
_VIEWS, _ROLLS = 32, 12
"""The search starts from so many of the map's viewpoints, each turned so many ways about the line of sight."""
_SHORTLIST, _FINALISTS = 30, 4
"""So many poses get a second ICP with more points, and so many the full fit."""


def near(surfels: Surfels, cloud: Keyframe, guess: Pose, sigma_rad: float) -> Pose:
    """Give the best pose from the guess itself, and from turns of it by one and two sigma about each axis."""
    turns = [np.zeros(3)]
    if 2 * sigma_rad > _BASIN_RAD:
        turns += [sigmas * sigma_rad * axis for sigmas in (-1, 1, -2, 2) for axis in np.eye(3)]
    starts = [moved(guess, np.r_[0, 0, 0, turn], cloud.middle_m) for turn in turns]
    poses, scores = _aligned(surfels, cloud, np.array([field.matrix_of(each) for each in starts]), 300, 20)
    scores[0] *= 1 + _TIE
    return field.pose_of(poses[scores.argmax()])


def anywhere(surfels: Surfels, cloud: Keyframe, keyframes: list[Keyframe], draw: int) -> list[Pose]:
    """Give the few distinct poses that deserve a full fit. Each start shows the cloud as one keyframe saw the body."""
    rng, starts = np.random.default_rng(draw), []
    sight = cloud.middle_m / np.linalg.norm(cloud.middle_m)
    for number in rng.permutation(len(keyframes))[:_VIEWS]:
        keyframe = keyframes[number]
        rolls_rad = (np.arange(_ROLLS) + rng.random()) * 2 * np.pi / _ROLLS
        facing = Rotation.align_vectors(sight[None], keyframe.middle_m[None])[0]
        for R in (Rotation.from_rotvec(np.outer(rolls_rad, sight)) * facing).as_matrix():
            position_m = cloud.middle_m + R @ (keyframe.pose.position_m - keyframe.middle_m)
            starts.append(field.matrix_of(Pose(R @ keyframe.pose.R_frame_target, position_m)))
    poses, scores = _aligned(surfels, cloud, np.array(starts), 80, 10)
    poses, scores = _aligned(surfels, cloud, poses[np.argsort(-scores)[:_SHORTLIST]], 300, 12)
    found: list[Pose] = []
    for pose in map(field.pose_of, poses[np.argsort(-scores)]):
        if len(found) < _FINALISTS and all(apart_rad(pose, other) > SAME_RAD for other in found):
            found.append(pose)
    return found


def _aligned(surfels: Surfels, cloud: Keyframe, starts: Array, points: int, steps: int) -> tuple[Array, Array]:
    rows = evenly(len(cloud.packed), points)
    scales_m = np.geomspace(surfels.spread_m / 4, surfels.radius_m / 2, steps)
    return field.align(surfels.distances, starts, cloud.points_m[rows], cloud.normals[rows], scales_m)
