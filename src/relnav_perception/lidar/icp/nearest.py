"""Drawing a distant guess in: ICP with nearest neighbours, between the returns and the mesh's side in view."""

import numpy as np
from scipy.spatial import cKDTree

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import solved
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import cross, dot, skew, triple
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import tracing
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import evenly, lengths, moved, step_between
from relnav_perception.lidar.surface import Surface

_RAYS_ACROSS = 90
_MOST_POINTS = 400
_ITERATIONS = 16
_ALONG_FACE = 0.1
"""The weight of a distance along the face, beside one along its normal."""
_INDEPENDENT_POINTS = 30


def facing(sight: Array) -> Array:
    """R_viewer_sensor, for a viewer whose z axis is along `sight` and whose x axis is square to a sensor's axis."""
    forward = sight / np.linalg.norm(sight)
    crossing = skew(forward)
    across = crossing[:, 2 if abs(forward[2]) < 0.7 else 1]
    across = across / np.linalg.norm(across)
    return np.array([across, crossing.dot(across), forward])


def in_view(surface: Surface, pose: Pose, across: int) -> tuple[Array, Array]:
    """Points of the surface, in `target`, that an even grid of rays from the sensor meets, and their faces."""
    centre = surface.centre_at(pose)
    R_viewer_sensor = facing(centre)
    corners = surface.centre_m + surface.half_sides_m * (np.indices((2, 2, 2)).reshape(3, 8).T * 2 - 1)
    corners = pose.place(corners) @ R_viewer_sensor.T
    slopes = np.clip(corners[:, :2] / np.maximum(corners[:, 2:], 1e-9), -1.5, 1.5)
    low, sides = slopes.min(axis=0), np.ptp(slopes, axis=0)
    pitch = max(np.sqrt(sides.prod()), 0.1 * sides.max()) / across
    if not pitch > 0:  # a wild pose, so far off that the target is a point
        return np.empty((0, 3)), np.empty(0, int)
    grid = low + pitch * (np.indices(tuple((sides / pitch).astype(int) + 1)).reshape(2, -1).T + 0.5)
    directions = np.column_stack([grid, np.ones(len(grid))]) @ (R_viewer_sensor @ pose.R_camera_target)
    directions /= lengths(directions)[:, None]
    origin = -pose.position_m @ pose.R_camera_target
    ranges, faces, _ = tracing.sound(surface.tree, origin, directions)
    met = faces >= 0
    return origin + directions[met] * ranges[met, None], faces[met]


@kernel
def _normal_equations(arms: Array, offsets: Array, normals: Array, weights: Array) -> Array:
    """The sum of w [J r]' J, with J = (d, arm x d) and r = d . offset, for d the normal and then each axis."""
    sums = np.zeros((7, 6))
    for n in range(len(arms)):
        for k, along in enumerate((triple(normals[n], 0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
            row = (*along, *cross(triple(arms[n], 0), along), dot(along, triple(offsets[n], 0)))
            weight = weights[n] * (_ALONG_FACE if k else 1.0)
            for i in range(7):
                for j in range(6):
                    sums[i, j] += weight * row[i] * row[j]
    return sums


def draw_in(
    surface: Surface, points: Array, start: Pose, prior: Pose, information: Array, reach_m: float
) -> tuple[Pose, float]:
    """The pose, and how far from the returns it leaves the surface. The Geman-McClure kernel narrows from `reach_m`."""
    model, faces = in_view(surface, start, _RAYS_ACROSS)
    if len(model) < LEAST_RETURNS:
        return start, reach_m
    tree, normals = cKDTree(model, balanced_tree=False), surface.normals[faces]
    points = points[evenly(len(points), 4 * _MOST_POINTS)]
    near = tree.query((points - start.position_m) @ start.R_camera_target, distance_upper_bound=2 * reach_m, eps=0.5)[0]
    points = points[np.isfinite(near)]
    points = points[evenly(len(points), _MOST_POINTS)]
    if len(points) < LEAST_RETURNS:
        return start, reach_m
    pose, finest_m = start, surface.spacing_m(len(model))
    for scale_m in np.geomspace(max(reach_m, finest_m), finest_m, _ITERATIONS):
        R, centre = pose.R_camera_target, surface.centre_at(pose)
        distances, nearest = tree.query((points - pose.position_m) @ R, eps=0.2)
        placed = pose.place(model[nearest])
        weights = (1 + (distances / scale_m) ** 2) ** -2
        weights *= _INDEPENDENT_POINTS / (weights.sum() * (scale_m / 3) ** 2)
        normal = _normal_equations(placed - centre, points - placed, normals[nearest].dot(R.T), weights)
        pull = information @ step_between(pose, prior, surface.centre_m)
        pose = moved(pose, solved(normal[:6] + information, normal[6] + pull), centre)
    return pose, finest_m / 2
