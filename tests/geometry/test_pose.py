"""The three-point solver and RANSAC, against poses that the tests choose."""

import itertools

import numpy as np
import pytest

from relnav_geometry.p3p import solve_p3p
from relnav_geometry.pose import consensus

from support import rotation


def solutions(points, placed):
    directions = placed / np.linalg.norm(placed, axis=1, keepdims=True)
    poses = np.empty((4, 3, 4))
    count = solve_p3p(tuple(map(tuple, points)), tuple(map(tuple, directions)), poses)
    return poses[:count], directions


@pytest.mark.parametrize("range_in_sizes", [4, 100, 10_000])
def test_three_points_give_the_true_pose_and_no_pose_that_misses_a_ray(range_in_sizes):
    rng = np.random.default_rng(900)
    for seed in range(200):
        size_m = 10.0 ** rng.uniform(-2, 2)
        points = size_m * rng.uniform(-1, 1, (3, 3))
        R, position = rotation(seed).as_matrix(), size_m * range_in_sizes * np.array([0.2, -0.1, 1])
        poses, directions = solutions(points, points @ R.T + position)
        assert np.abs(poses[:, :, :3] - R).max(axis=(1, 2)).min() < 1e-5
        for pose in poses:
            placed = points @ pose[:, :3].T + pose[:, 3]
            assert np.abs(np.cross(placed, directions)).max() < 1e-5 * size_m
            assert np.linalg.det(pose[:, :3]) == pytest.approx(1)


def test_an_equilateral_triangle_seen_along_its_axis_has_four_poses():
    angles = np.radians([0, 120, 240])
    points = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(3)])
    poses, _ = solutions(points, points + np.array([0, 0, 3]))
    # One has all corners at sqrt(10). In the others, one corner is at the law of cosines' second root, 0.7 times that.
    distances = np.sort(
        np.linalg.norm(points @ poses[:, :, :3].swapaxes(1, 2) + poses[:, None, :, 3], axis=2), axis=None
    )
    assert distances / np.sqrt(10) == pytest.approx([0.7] * 3 + [1] * 9)


@pytest.mark.parametrize("depths", [(-1, 1), (0,)], ids=["a cube", "a flat grid"])
def test_a_regular_target_seen_squarely_and_without_noise_is_found(depths):
    points = np.array(list(itertools.product((-1, 0, 1), (-1, 1), depths)), float)
    placed = points + np.array([0, 0, 10])
    pose, agree = consensus(points, placed[:, :2] / placed[:, 2:], 1e-3)
    assert agree.all()
    assert pose.place(points) == pytest.approx(placed, abs=1e-4)


def test_a_pose_is_found_among_twice_as_many_outliers():
    rng = np.random.default_rng(901)
    for seed in range(20):
        points = rng.uniform(-3, 3, (60, 3))
        placed = rotation(seed).apply(points) + np.array([1, -2, 40])
        rays = placed[:, :2] / placed[:, 2:] + 2e-4 * rng.normal(size=(60, 2))
        rays[20:] += rng.choice([-1, 1], (40, 2)) * rng.uniform(0.005, 0.1, (40, 2))
        pose, agree = consensus(points, rays, 2e-3)
        assert agree.tolist() == [True] * 20 + [False] * 40
        assert np.abs(pose.place(points) - placed).max() < 0.2


@pytest.mark.parametrize("fault", ["one point", "one ray", "NaN", "three"])
def test_input_that_fixes_no_pose_gives_none(fault):
    rng = np.random.default_rng(902)
    points, rays = rng.normal(size=(8, 3)), 0.1 * rng.normal(size=(8, 2))
    spoilt = {
        "one point": (np.ones((8, 3)), rays),
        "one ray": (points, np.zeros((8, 2))),
        "NaN": (points, np.full((8, 2), np.nan)),
        "three": (points[:3], rays[:3]),
    }
    assert consensus(*spoilt[fault], 1e-3) is None
