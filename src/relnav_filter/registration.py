"""Registering a LiDAR cloud to the target's mesh.

Each return is compared with the range that its own ray would have at the predicted pose. That choice of surface does
not depend on the return's noise, as the nearest surface would, so the fit has no bias from it.
"""

from dataclasses import dataclass

import numpy as np

from relnav_filter.observation import Mount, Observation, shake_slope
from relnav_filter.shape import ShapeError
from relnav_filter.state import AT_BIAS, AT_QUATERNION, MEAN_SIZE, minus, plus
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import factor, solved
from relnav_geometry.mesh import Mesh
from relnav_geometry.raycast import cast, view
from relnav_geometry.rotations import cross, dot, matrix, put, quad, triple
from relnav_io.arrays import Array

TERMS = np.array([0, 1, 2, 6, 7, 8, 12])
"""Position, attitude and bias, as places in the state's covariance."""
_PLACING = np.eye(13)[:, TERMS]
_MOST_POINTS, _LEAST_POINTS = 4000, 30
_LEAST_FITTING = 0.8
_GRAZING_COSINE = 0.25
_LEAST_SIGMA_M = 1e-3
_UNTELLING = 0.01
"""A misfit under this share of the noise's variance cannot be told from chance."""


@dataclass(frozen=True, eq=False)
class Registration:
    mean: Array
    """A state that holds the fitted pose and bias."""
    information: Array
    """Over TERMS. It is singular along whatever the faces in view leave free."""
    misfit_m2: float = 0.0
    """How much whole faces miss by, beyond their noise: a sign that the mesh is not the real shape.

    It is below zero, on average, for a mesh that is right.
    """

    def observation(self, mean: Array, mount: Mount, shape: ShapeError) -> Observation:
        root = factor(self.information)[0].T.copy()
        slope, placed = root[:, :6].copy(), _PLACING @ root.T
        shake = shake_slope(slope, mean, mount.R_sensor_lvlh, mount.origin_m)
        noise = shape.added_to(np.eye(7), slope)
        return Observation(np.zeros(7), noise, lambda states: minus(states, self.mean, 13) @ placed, slope, shake)


def _facing(sight: Array) -> Array:
    """R_viewer_lvlh, for a viewer whose z axis is along `sight`."""
    forward = triple(sight / np.sqrt(sight @ sight), 0)
    across = np.array(cross(forward, (1.0, 0.0, 0.0) if abs(forward[0]) < 0.8 else (0.0, 1.0, 0.0)))
    across /= np.sqrt(across @ across)
    return np.array([across, cross(forward, triple(across, 0)), forward])


def register(mesh: Mesh, cloud: Array, mount: Mount, mean: Array) -> Registration | None:
    """Fit from the pose in `mean`. None if too few returns are near the target, or too many of those do not fit."""
    R_viewer_lvlh = _facing(mean[:3] - mount.origin_m)
    points = cloud[:: len(cloud) // (20 * _MOST_POINTS) + 1] @ (R_viewer_lvlh @ mount.R_sensor_lvlh.T).T
    rays, ranges = _near_target(points, float(np.linalg.norm(mean[:3] - mount.origin_m)), 1.1 * mesh.radius_m)
    if len(rays) < _LEAST_POINTS:
        return None
    to_viewer, fitted = np.eye(7), mean[:MEAN_SIZE]
    to_viewer[:3, :3] = to_viewer[3:6, 3:6] = R_viewer_lvlh
    for iteration in range(12):
        R_viewer_target = R_viewer_lvlh @ matrix(quad(fitted, AT_QUATERNION))
        centre = R_viewer_lvlh @ (fitted[:3] - mount.origin_m)
        faces, depths = cast(view(mesh, R_viewer_target, centre, cells=24), rays)
        normals = mesh.normals @ R_viewer_target.T
        slopes, misses, hit = _linearise(rays, ranges - fitted[AT_BIAS], faces, depths, normals, centre)
        if len(misses) < _LEAST_POINTS:
            return None
        step, information, fitting, sigma_m, misfit_m2 = _robust_fit(slopes, misses, hit, mesh.radius_m)
        change = np.zeros(13)
        change[TERMS] = step @ to_viewer
        fitted = plus(fitted, change)
        # Done when the step is too small to change which faces are hit. A fit that slid in from afar must come to rest.
        if np.abs(slopes @ step).mean() < (0.1 if iteration else 0.5) * sigma_m:
            on_mesh = np.count_nonzero(faces >= 0) / len(rays)
            if fitting * on_mesh < _LEAST_FITTING or sigma_m > 0.02 * mesh.radius_m:
                return None
            return Registration(fitted, to_viewer.T @ information @ to_viewer, misfit_m2)
    return None


@kernel
def _near_target(points: Array, distance_m: float, radius_m: float) -> tuple[Array, Array]:
    """Rays and ranges of the returns within the target's sphere, thinned evenly to a bounded number."""
    near = [
        i
        for i in range(len(points))
        if points[i, 2] > 0 and points[i, 0] ** 2 + points[i, 1] ** 2 + (points[i, 2] - distance_m) ** 2 < radius_m**2
    ]
    count = min(len(near), _MOST_POINTS)
    rays, ranges = np.empty((count, 2)), np.empty(count)
    for k in range(count):
        point = triple(points[near[k * len(near) // count]], 0)
        rays[k, 0] = point[0] / point[2]
        rays[k, 1] = point[1] / point[2]
        ranges[k] = np.sqrt(dot(point, point))
    return rays, ranges


@kernel
def _linearise(
    rays: Array, ranges: Array, faces: Array, depths: Array, normals: Array, centre: Array
) -> tuple[Array, Array, Array]:
    """For each ray that meets a face well, its range's derivative, its miss and the face."""
    slopes = np.empty((len(rays), 7))
    misses = np.empty(len(rays))
    hit = np.empty(len(rays), np.int64)
    count = 0
    for i in range(len(rays)):
        if faces[i] >= 0:
            ray, normal, z = (rays[i, 0], rays[i, 1], 1.0), triple(normals[faces[i]], 0), depths[i]
            length = np.sqrt(dot(ray, ray))
            cosine = dot(normal, ray) / length
            if abs(cosine) > _GRAZING_COSINE:
                along = (normal[0] / cosine, normal[1] / cosine, normal[2] / cosine)
                arm = (z * ray[0] - centre[0], z * ray[1] - centre[1], z - centre[2])
                put(slopes[count], 0, (*along, *cross(arm, along), 1.0))
                misses[count], hit[count] = ranges[i] - z * length, faces[i]
                count += 1
    return slopes[:count], misses[:count], hit[:count]


def _robust_fit(slopes: Array, misses: Array, hit: Array, size_m: float) -> tuple[Array, Array, float, float, float]:
    """Least squares over the returns within four sigmas, the sigma being taken from the misses themselves.

    Returns the step, its information, the share of returns that fit, their sigma, and the faces' misfit.
    """
    reach = 0.01 * np.array([size_m, size_m, size_m, 1, 1, 1, size_m])
    left = misses
    for _ in range(3):
        sigma = max(1.4826 * float(np.median(np.abs(left[:: len(left) // 400 + 1]))), _LEAST_SIGMA_M)
        fits = np.abs(left) < 4 * sigma
        kept = slopes.compress(fits, axis=0)
        information, count = kept.T @ kept, len(kept)
        damping = np.diag((sigma / reach) ** 2)  # keeps the free directions where they were
        step = solved(information + damping, misses[fits] @ kept)
        left = misses - slopes @ step
    fits = np.abs(left) < 4 * sigma
    left, hit = left[fits], hit[fits]
    variance = max(left @ left / max(count - 7, 1), _LEAST_SIGMA_M**2)
    counts = np.bincount(hit)
    by_face = (np.bincount(hit, left) ** 2 / np.maximum(counts, 1)).sum()
    misfit = (by_face - max(int(np.count_nonzero(counts)) - 7, 0) * variance) / count - _UNTELLING * variance
    return step, information / variance, count / len(misses), np.sqrt(variance), misfit
