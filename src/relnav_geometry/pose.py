"""A pose from one frame's corners."""

from dataclasses import dataclass

import numpy as np
import poselib

from relnav_geometry.arrays import Array, kernel
from relnav_geometry.rotations import exp, matrix

_UNIT_CAMERA = {"model": "PINHOLE", "width": 2, "height": 2, "params": [1.0, 1.0, 0.0, 0.0]}
_CAUCHY_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Pose:
    """The target in `camera_optical`."""

    R_camera_target: Array
    position_m: Array

    def place(self, points_target: Array) -> Array:
        return np.asarray(points_target @ self.R_camera_target.T + self.position_m)


@dataclass(frozen=True, eq=False)
class Fit:
    pose: Pose
    covariance: Array
    """Of position, then of a small turn about the camera's axes."""
    misses: Array
    """Each corner's squared distance from the pose, in its own sigmas."""


def consensus(points: Array, rays: Array, tolerance: float, *, draws: int = 60) -> tuple[Pose, Array] | None:
    """RANSAC: the pose that most rays, given as (x/z, y/z), agree with, and which of them do."""
    if len(points) < 4:
        return None
    options = {"max_reproj_error": tolerance, "min_iterations": draws, "max_iterations": 10 * draws}
    found, info = poselib.estimate_absolute_pose(rays, points, _UNIT_CAMERA, options, {"max_iterations": 10})
    agree = np.array(info["inliers"], bool)
    pose = Pose(np.array(found.R), np.array(found.t))
    if agree.sum() < 4 or not np.isfinite(pose.position_m).all() or pose.place(points[agree])[:, 2].min() <= 0:
        return None
    return pose, agree


def refine(start: Pose, points: Array, rays: Array, covariances: Array) -> Fit | None:
    """The most likely pose near `start`, under heavy-tailed errors with those (n, 2, 2) covariances."""
    arrays = (start.R_camera_target, start.position_m, points, rays, np.linalg.inv(covariances))
    R, position, information, misses = _gauss_newton(*(np.ascontiguousarray(a, float) for a in arrays))
    if not (np.isfinite(information).all() and np.isfinite(misses).all()) or np.linalg.cond(information) > 1e13:
        return None
    return Fit(Pose(R, position), np.linalg.inv(information), misses)


@kernel
def _gauss_newton(
    R: Array, position: Array, points: Array, rays: Array, weights: Array
) -> tuple[Array, Array, Array, Array]:
    misses, slope, information = np.zeros(len(points)), np.zeros((2, 6)), np.zeros((6, 6))
    for _ in range(15):
        information, gradient, arms = np.zeros((6, 6)), np.zeros(6), points @ R.T
        for n in range(len(points)):
            a, b, c = arms[n, 0], arms[n, 1], arms[n, 2]
            near = 1 / (c + position[2])
            x, y = (a + position[0]) * near, (b + position[1]) * near
            for i, (du, dv) in enumerate(
                ((1.0, 0.0), (0.0, 1.0), (-x, -y), (-x * b, -c - y * b), (c + x * a, y * a), (-b, a))
            ):
                slope[0, i], slope[1, i] = du * near, dv * near
            ex, ey, w = rays[n, 0] - x, rays[n, 1] - y, weights[n]
            misses[n] = w[0, 0] * ex * ex + 2 * w[0, 1] * ex * ey + w[1, 1] * ey * ey if near > 0 else 1e12
            trust = 1 / (1 + misses[n] / _CAUCHY_SIGMAS**2)
            for i in range(6):
                wx = trust * (slope[0, i] * w[0, 0] + slope[1, i] * w[0, 1])
                wy = trust * (slope[0, i] * w[0, 1] + slope[1, i] * w[1, 1])
                gradient[i] += wx * ex + wy * ey
                for j in range(6):
                    information[i, j] += wx * slope[0, j] + wy * slope[1, j]
        if not np.isfinite(information.sum() + gradient.sum()):
            break
        step = np.linalg.solve(information + (1e-12 * np.trace(information) + 1e-30) * np.eye(6), gradient)
        R, position = matrix(exp((step[3], step[4], step[5]))) @ R, position + step[:3]
        if step @ gradient < 1e-4:
            break
    return R, position, information, misses
