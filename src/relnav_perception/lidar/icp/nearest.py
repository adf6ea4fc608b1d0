"""The side of the mesh that is in view, and drawing a distant guess in to it."""

import numpy as np

from relnav_geometry.pose import Pose
from relnav_geometry.rotations import skew
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import field, tracing
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import evenly, lengths
from relnav_perception.lidar.surface import Surface

_RAYS_ACROSS, _MOST_POINTS, _ITERATIONS = 90, 400, 16
"""These bring a pose within about a hundredth of the target's size, from where the ranges can be fitted."""


def facing(sight: Array) -> Array:
    """R_viewer_sensor, for a viewer whose z axis is along `sight` and whose x axis is square to a sensor's axis."""
    forward = sight / np.linalg.norm(sight)
    crossing = skew(forward)
    across = crossing[:, 2 if abs(forward[2]) < 0.7 else 1]
    across = across / np.linalg.norm(across)
    return np.array([across, crossing.dot(across), forward])


def in_view(surface: Surface, pose: Pose, across: int, sight: Array) -> tuple[Array, Array]:
    """Points of the surface, in `target`, that an even grid of rays from the sensor meets, and their faces.

    The grid is aimed at the target's centre. From up close that may be outside the field, so it is aimed along `sight`.
    """
    centre = surface.centre_at(pose)
    R_viewer_sensor = facing(centre if np.linalg.norm(centre) > surface.radius_m else sight + 1e-12)
    corners = surface.centre_m + surface.half_sides_m * (np.indices((2, 2, 2)).reshape(3, 8).T * 2 - 1)
    corners = pose.place(corners) @ R_viewer_sensor.T
    slopes = np.clip(corners[:, :2] / np.maximum(corners[:, 2:], 1e-9), -1.5, 1.5)
    low, sides = slopes.min(axis=0), np.ptp(slopes, axis=0)
    pitch = max(np.sqrt(sides.prod()), 0.1 * sides.max()) / across
    if not pitch > 0:  # the pose is so far off that the target is a point
        return np.empty((0, 3)), np.empty(0, int)
    grid = low + pitch * (np.indices(tuple((sides / pitch).astype(int) + 1)).reshape(2, -1).T + 0.5)
    directions = np.column_stack([grid, np.ones(len(grid))]) @ (R_viewer_sensor @ pose.R_frame_target)
    directions /= lengths(directions)[:, None]
    origin = -pose.position_m @ pose.R_frame_target
    ranges, faces, _ = tracing.sound(surface.tree, origin, directions)
    met = faces >= 0
    return origin + directions[met] * ranges[met, None], faces[met]


def draw_in(surface: Surface, points: Array, start: Pose, reach_m: float) -> tuple[Pose, float]:
    """The pose after ICP on a coarse field of the side in view, and how far from the returns it may leave the surface.

    The robust kernel narrows from `reach_m` to the field's resolution.
    """
    model, faces = in_view(surface, start, _RAYS_ACROSS, points.sum(axis=0))
    if len(model) < LEAST_RETURNS:
        return start, reach_m
    finest_m = surface.spacing_m(len(model))
    low_m = model.min(axis=0) - finest_m
    samples = np.column_stack([model, surface.normals[faces], np.ones(len(model))])
    nearby = field.lay_out(samples, low_m, model.max(axis=0) + finest_m - low_m, _RAYS_ACROSS**2 * 8)
    points = points[evenly(len(points), 4 * _MOST_POINTS)]
    points = points[nearby.distances_m((points - start.position_m) @ start.R_frame_target) < 2 * reach_m]
    points = points[evenly(len(points), _MOST_POINTS)]
    if len(points) < LEAST_RETURNS:
        return start, reach_m
    scales_m = np.geomspace(max(reach_m, finest_m), finest_m, _ITERATIONS)
    aligned, _ = field.align(nearby, field.matrix_of(start)[None], points, np.zeros_like(points), scales_m)
    return field.pose_of(aligned[0]), finest_m / 2
