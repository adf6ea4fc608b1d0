"""Any cloud, at any scale, against any mesh and guess, gives a fit or a refusal."""

from functools import cache

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation
from tabletop import as_mesh, shape

from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_perception.lidar.articulated import articulated
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.result import Beam, Guess
from relnav_perception.lidar.search.finder import CloudFinder

BODIES = {
    "rock": lambda: shape("rock"),
    "triangle": lambda: trimesh.Trimesh([[0, 0, 0], [3, 0, 0], [0, 2, 0]], [[0, 1, 2]]),
    "cube": lambda: trimesh.creation.box((0.02, 0.02, 0.02)),
    "ball": lambda: trimesh.creation.icosphere(2, 40.0),
    "needle": lambda: trimesh.creation.box((10, 1e-3, 1e-3)),
    "far from its origin": lambda: trimesh.creation.box((1, 2, 0.5)).apply_translation((300, 0, -40)),
    "with faces of no area": lambda: trimesh.Trimesh(
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0, 0]],
        [[0, 1, 2], [0, 1, 3], [0, 2, 3], [0, 1, 4], [2, 2, 2]],
        process=False,
    ),
}


@cache
def body(name):
    made = BODIES[name]()
    return made, articulated(as_mesh(made), ())


def any_power(rng, low, high):
    return 10.0 ** rng.uniform(low, high)


def any_cloud(rng, made, pose):
    """Most hold the target, so that the fit runs to its end, with noise, clutter and faults of any size."""
    count, size_m = int(any_power(rng, 1, 3.5)), made.extents.max()
    points, faces = trimesh.sample.sample_surface(made, count, seed=rng.integers(2**31))
    points = pose.place(points)
    is_front = np.einsum("ni,ni->n", made.face_normals[faces] @ pose.R_frame_target.T, points) < 0
    points = points[is_front] if is_front.any() else points
    points = points + rng.normal(size=points.shape) * size_m * any_power(rng, -9, -1.5)
    middle = pose.place(made.centroid)
    # A point, a line, a plane or a fog.
    spread = rng.normal(size=(rng.integers(4), 3)) * size_m * any_power(rng, -1, 1.5)
    other = middle + rng.normal(size=3) * size_m + rng.uniform(-1, 1, (count, len(spread))) @ spread
    points = [points, points, np.vstack([points, other]), other][rng.integers(4)]
    if rng.random() < 0.25:
        points = points * any_power(rng, *[(-0.1, 0.1), (-4, 4), (-30, 30)][rng.integers(3)])
    if rng.random() < 0.2:
        points[rng.random(len(points)) < rng.random()] = rng.choice([np.nan, np.inf, 0.0, 1e200])
    return Scan(points, rng.uniform(0, any_power(rng, -3, 0.3), len(points)) if rng.random() < 0.3 else None)


def any_case(name, seed):
    rng, (made, _) = np.random.default_rng(seed), body(name)
    size_m, turn = made.extents.max(), Rotation.random(random_state=rng)
    centre_m = rng.normal(size=3) * size_m * any_power(rng, -1, 2) * (rng.random() > 0.03)
    pose = Pose(turn.as_matrix(), centre_m - turn.apply(made.bounds.mean(axis=0)))
    off = any_power(rng, -4, -1) if rng.random() < 0.8 else any_power(rng, -1, 8)
    near = Pose(
        (Rotation.from_rotvec(rng.normal(size=3) * off) * turn).as_matrix(),
        pose.position_m + rng.normal(size=3) * off * size_m,
    )
    sigmas = off * any_power(rng, -2, 2) * np.repeat([size_m, 1, size_m], [3, 3, 1]) * (rng.random(7) > 0.1)
    twist = rng.normal(size=6) * any_power(rng, -6, 1) * np.repeat([size_m, 1], 3)
    beam = Beam(rng.normal() * any_power(rng, -5, -1), any_power(rng, -6, -2.8))
    guess = Guess(0.0, near, twist, rng.normal() * off * size_m, np.diag(sigmas**2), beam, off * size_m * (seed % 2))
    return any_cloud(rng, made, pose), guess


def assert_is_a_pose(pose, *covariances):
    assert np.isfinite(pose.position_m).all()
    assert np.allclose(pose.R_frame_target @ pose.R_frame_target.T, np.eye(3), atol=1e-6)
    for covariance in covariances:
        assert np.isfinite(covariance).all()
        values = np.linalg.eigvalsh(covariance)
        assert values[0] >= -1e-6 * values[-1]


def is_registered(name, seed):
    fit = register(body(name)[1].nominal, *any_case(name, seed))
    if fit:
        assert_is_a_pose(fit.pose, fit.information, fit.correlated_covariance)
        assert np.isfinite([fit.t_s, fit.bias_m, fit.misfit_m, fit.beam.half_width_rad, fit.beam.sigma_rad]).all()
    return fit is not None


def is_searched(name, seed):
    (scan, guess), target = any_case(name, seed), body(name)[1]
    finder = CloudFinder(target, 0.02 * target.nominal.size_m * (seed % 2))
    finder.add(0.0, any_case(name, seed + 1)[0], Pose(np.eye(3), np.zeros(3)))
    finder.add(0.5 + 5 * (seed % 4 > 0), scan, Pose(np.eye(3), np.zeros(3)))
    found = finder.candidates([(guess.pose, target.nominal)] * (seed % 3), seed)
    for each in found:
        assert_is_a_pose(each.pose)
        assert np.isfinite(found[0].evidence.log_odds(each.evidence))
    if found and (located := finder.refine(found[0].surface, found[0].pose, guess.twist)):
        assert_is_a_pose(located.pose, located.covariance)
    return bool(found)


@pytest.mark.parametrize("name", BODIES)
def test_registration_gives_a_fit_or_a_refusal(name):
    fitted = [is_registered(name, seed) for seed in range(900, 940)]
    assert not all(fitted)
    assert any(fitted) or name == "needle"


@pytest.mark.parametrize("name", ["rock", "triangle"])
def test_the_search_gives_candidates_or_none(name):
    assert 0 < sum(is_searched(name, seed) for seed in range(900, 916)) < 16
