"""A pose, small steps between poses, and the pose that fits one frame's corners."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from relnav_geometry.kernels import inner, kernel
from relnav_geometry.linear import inverse_of, is_definite, solved
from relnav_geometry.p3p import solve_p3p
from relnav_geometry.rotations import (
    Quad,
    Triple,
    add,
    dot,
    exp,
    log,
    matrix,
    multiply,
    put,
    rotate,
    skew,
    triple,
    turn_into,
)
from relnav_io.arrays import Array

_CAUCHY_SIGMAS = 3.0
_TOLERANCE_SIGMAS = 2 * _CAUCHY_SIGMAS
"""In RANSAC's own refinement, a ray has half its weight at half the tolerance."""
_MISS_CHANCE = 1e-12
"""RANSAC goes on until it is this unlikely to have drawn no three inliers. It is small because three noisy inliers
often give a poor pose, so that several such draws are needed."""
_MOST_DRAWS = 10
"""As a multiple of the draws that are asked for."""


@dataclass(frozen=True, eq=False)
class Pose:
    """The target in some frame: a sensor's, or `lvlh`."""

    R_frame_target: Array
    position_m: Array

    def place(self, points_target: Array) -> Array:
        return np.asarray(points_target @ self.R_frame_target.T + self.position_m)


@dataclass(frozen=True, eq=False)
class Fit:
    pose: Pose
    covariance: Array
    """Of position, then of a small turn about the camera's axes."""
    squared_residuals: Array
    """Each corner's squared distance from the pose, in its own sigmas."""


def apart_rad(one: Pose, other: Pose) -> float:
    return math.acos(min(max((np.vdot(one.R_frame_target, other.R_frame_target) - 1) / 2, -1.0), 1.0))


def turned(turn_rad: Array) -> Array:
    return matrix(exp((float(turn_rad[0]), float(turn_rad[1]), float(turn_rad[2]))))


def moved(pose: Pose, step: Array, pivot_m: Array) -> Pose:
    """After a turn by step[3:6] about a point, and a shift by step[:3], all in the pose's frame."""
    R = turned(step[3:6])
    return Pose(R.dot(pose.R_frame_target), pivot_m + R.dot(pose.position_m - pivot_m) + step[:3])


def step_between(start: Pose, end: Pose, point_m: Array) -> Array:
    """The inverse of `moved`, for a pivot that is given in `target`."""
    turn = log(turn_into(end.R_frame_target.dot(start.R_frame_target.T)))
    return np.concatenate([end.place(point_m) - start.place(point_m), turn])


def shifting(arm_m: Array, terms: int = 7) -> Array:
    """Takes a registration's terms about one point of the target to those about the point `arm_m` from it."""
    change = np.eye(terms)
    change[:3, 3:6] = -skew(arm_m)
    return change


def consensus(points: Array, rays: Array, tolerance: float, *, draws: int = 60) -> tuple[Pose, Array] | None:
    """RANSAC: the pose that most rays, given as (x/z, y/z), agree with, and which of them do."""
    if len(points) < 4:
        return None
    points, rays = np.ascontiguousarray(points, float), np.ascontiguousarray(rays, float)
    best, agree = _ransac(points, rays, float(tolerance), _uniform_draws(_MOST_DRAWS * draws), draws)
    pose = Pose(best[:, :3].copy(), best[:, 3].copy())
    return (pose, agree) if np.count_nonzero(agree) >= 4 else None


@cache
def _uniform_draws(count: int) -> Array:
    """The same for every call, so that a frame's pose depends on that frame alone."""
    return np.random.default_rng(0).random((count, 3))


def refine(start: Pose, points: Array, rays: Array, covariances: Array) -> Fit | None:
    """The most likely pose near `start`, under heavy-tailed errors with those (n, 2, 2) covariances."""
    arrays = (start.R_frame_target, start.position_m, points, rays, covariances)
    q, position, information, squared_residuals = _gauss_newton(*[np.ascontiguousarray(a, float) for a in arrays])
    if not (is_definite(information) and math.isfinite(sum(squared_residuals.tolist()))):
        return None
    return Fit(Pose(matrix(q), np.array(position)), inverse_of(information), squared_residuals)


@kernel
def _gauss_newton(
    R: Array, start_m: Array, points: Array, rays: Array, covariances: Array
) -> tuple[Quad, Triple, Array, Array]:
    q, position = turn_into(R), triple(start_m, 0)
    squared_residuals = np.zeros(len(points))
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
            squared_residuals[n] = xx * ex * ex + 2 * xy * ex * ey + yy * ey * ey if near > 0 else 1e12
            trust = 1 / (1 + squared_residuals[n] / _CAUCHY_SIGMAS**2)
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
    return q, position, information, squared_residuals


@inner
def _cost(pose: Array, points: Array, rays: Array, tolerance: float, agree: Array, bound: float) -> float:
    """MSAC's sum of squared residuals, each cut off at the tolerance. It marks the rays within that in `agree`.

    It stops once the sum has reached the bound.
    """
    total = 0.0
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        depth = pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3]
        ex = (pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3]) / depth - rays[n, 0]
        ey = (pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3]) / depth - rays[n, 1]
        squared = ex * ex + ey * ey
        agree[n] = squared < tolerance**2 and depth > 0
        total += squared if agree[n] else tolerance**2
        if total >= bound:
            break
    return total


@kernel
def _fitted_to_inliers(pose: Array, points: Array, rays: Array, tolerance: float, agree: Array) -> Array:
    kept_points, kept_rays = np.empty((len(points), 3)), np.empty((len(points), 2))
    covariances = np.zeros((len(points), 2, 2))
    count = 0
    for n in range(len(points)):
        if agree[n]:
            put(kept_points[count], 0, triple(points[n], 0))
            put(kept_rays[count], 0, (rays[n, 0], rays[n, 1]))
            covariances[count, 0, 0] = covariances[count, 1, 1] = (tolerance / _TOLERANCE_SIGMAS) ** 2
            count += 1
    R, start_m = np.empty((3, 3)), np.empty(3)
    for i in range(3):
        put(R[i], 0, triple(pose[i], 0))
        start_m[i] = pose[i, 3]
    q, position, _, _ = _gauss_newton(R, start_m, kept_points[:count], kept_rays[:count], covariances[:count])
    R, fitted = matrix(q), np.empty((3, 4))
    for i in range(3):
        put(fitted[i], 0, (R[i, 0], R[i, 1], R[i, 2], position[i]))
    return fitted


@inner
def _three_of(count: int, uniform: Array) -> tuple[int, int, int]:
    """Three different indices, from three numbers in [0, 1)."""
    i, j, k = int(uniform[0] * count), int(uniform[1] * (count - 1)), int(uniform[2] * (count - 2))
    if j >= i:
        j += 1
    if k >= min(i, j):
        k += 1
    if k >= max(i, j):
        k += 1
    return i, j, k


@inner
def _direction(ray: Array) -> Triple:
    scale = 1 / np.sqrt(ray[0] ** 2 + ray[1] ** 2 + 1)
    return scale * ray[0], scale * ray[1], scale


@kernel
def _ransac(points: Array, rays: Array, tolerance: float, uniform: Array, least_draws: int) -> tuple[Array, Array]:
    """LO-RANSAC: each three-point pose that beats those before it is refined on its inliers. Returns the best [R t]."""
    poses, agree = np.empty((4, 3, 4)), np.zeros(len(points), np.bool_)
    best = np.zeros((3, 4))
    best_cost = best_drawn_cost = len(points) * tolerance**2
    fitted_to = agree.copy()
    needed = float(len(uniform))
    for draw in range(len(uniform)):
        if draw >= max(least_draws, needed):
            break
        for n in range(_drawn_poses(points, rays, uniform, draw, poses)):
            drawn_cost = _cost(poses[n], points, rays, tolerance, agree, best_drawn_cost)
            if not drawn_cost < best_drawn_cost:
                continue
            best_drawn_cost = drawn_cost
            if drawn_cost >= best_cost and _are_equal(agree, fitted_to):  # that would give the best pose again
                continue
            inliers = agree.copy()
            for pose in (poses[n].copy(), _fitted_to_inliers(poses[n], points, rays, tolerance, inliers)):
                cost = _cost(pose, points, rays, tolerance, agree, best_cost)
                if cost < best_cost:
                    best, best_cost, fitted_to = pose, cost, inliers
                    needed = np.log(_MISS_CHANCE) / np.log1p(-((agree.sum() / len(points)) ** 3))
    _cost(best, points, rays, tolerance, agree, np.inf)
    if not _are_equal(agree, fitted_to):  # the last refinement gained inliers, which have not been fitted yet
        polished = _fitted_to_inliers(best, points, rays, tolerance, agree)
        if _cost(polished, points, rays, tolerance, agree, best_cost) < best_cost:
            return polished, agree
        _cost(best, points, rays, tolerance, agree, np.inf)
    return best, agree


@inner
def _drawn_poses(points: Array, rays: Array, uniform: Array, draw: int, poses: Array) -> int:
    i, j, k = _three_of(len(points), uniform[draw])
    corners = (triple(points[i], 0), triple(points[j], 0), triple(points[k], 0))
    return solve_p3p(corners, (_direction(rays[i]), _direction(rays[j]), _direction(rays[k])), poses)


@inner
def _are_equal(first: Array, second: Array) -> bool:
    differing = 0
    for n in range(len(first)):
        differing += first[n] != second[n]
    return differing == 0
