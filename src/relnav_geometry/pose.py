"""A pose from one frame's corners."""

import math
from dataclasses import dataclass

import numpy as np
import poselib

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import inverse_of, is_definite, solved
from relnav_geometry.rotations import Quad, Triple, add, dot, exp, matrix, multiply, rotate, triple, turn_into
from relnav_io.arrays import Array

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


def apart_rad(one: Pose, other: Pose) -> float:
    return math.acos(min(max((np.vdot(one.R_camera_target, other.R_camera_target) - 1) / 2, -1.0), 1.0))


def consensus(points: Array, rays: Array, tolerance: float, *, draws: int = 60) -> tuple[Pose, Array] | None:
    """RANSAC: the pose that most rays, given as (x/z, y/z), agree with, and which of them do."""
    if len(points) < 4:
        return None
    options = {"max_reproj_error": tolerance, "min_iterations": draws, "max_iterations": 10 * draws}
    found, info = poselib.estimate_absolute_pose(rays, points, _UNIT_CAMERA, options, {"max_iterations": 10})
    pose = Pose(np.ascontiguousarray(found.R), np.array(found.t))
    agree = np.array(info["inliers"], bool)
    depths = (points[agree] @ pose.R_camera_target[2] + pose.position_m[2]).tolist()
    return (pose, agree) if len(depths) >= 4 and all(0 < depth < math.inf for depth in depths) else None


def refine(start: Pose, points: Array, rays: Array, covariances: Array) -> Fit | None:
    """The most likely pose near `start`, under heavy-tailed errors with those (n, 2, 2) covariances."""
    arrays = (start.R_camera_target, start.position_m, points, rays, covariances)
    q, position, information, misses = _gauss_newton(*[np.ascontiguousarray(a, float) for a in arrays])
    if not (is_definite(information) and math.isfinite(misses.sum())):
        return None
    return Fit(Pose(matrix(q), np.array(position)), inverse_of(information), misses)


@kernel
def _gauss_newton(
    R: Array, start_m: Array, points: Array, rays: Array, covariances: Array
) -> tuple[Quad, Triple, Array, Array]:
    q, position = turn_into(R), triple(start_m, 0)
    misses = np.zeros(len(points))
    slope = np.zeros((2, 6))
    information = np.zeros((6, 6))
    for _ in range(15):
        information, gradient = np.zeros((6, 6)), np.zeros(6)
        for n in range(len(points)):
            a, b, c = rotate(q, triple(points[n], 0))
            near = 1 / (c + position[2])
            x, y = (a + position[0]) * near, (b + position[1]) * near
            for i, (du, dv) in enumerate(
                ((1.0, 0.0), (0.0, 1.0), (-x, -y), (-x * b, -c - y * b), (c + x * a, y * a), (-b, a))
            ):
                slope[0, i], slope[1, i] = du * near, dv * near
            ex, ey, spread = rays[n, 0] - x, rays[n, 1] - y, covariances[n]
            determinant = spread[0, 0] * spread[1, 1] - spread[0, 1] ** 2
            xx = spread[1, 1] / determinant
            xy = -spread[0, 1] / determinant
            yy = spread[0, 0] / determinant
            misses[n] = xx * ex * ex + 2 * xy * ex * ey + yy * ey * ey if near > 0 else 1e12
            trust = 1 / (1 + misses[n] / _CAUCHY_SIGMAS**2)
            for i in range(6):
                wx = trust * (slope[0, i] * xx + slope[1, i] * xy)
                wy = trust * (slope[0, i] * xy + slope[1, i] * yy)
                gradient[i] += wx * ex + wy * ey
                for j in range(6):
                    information[i, j] += wx * slope[0, j] + wy * slope[1, j]
        step = solved(information, gradient)
        shift, turn = triple(step, 0), triple(step, 3)
        q, position = multiply(exp(turn), q), add(position, shift, 1.0)
        if not dot(shift, triple(gradient, 0)) + dot(turn, triple(gradient, 3)) >= 1e-4:
            break
    return q, position, information, misses
