from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from relnav_geometry.measurements import Scan
from relnav_geometry.mesh import Box, Cylinder, Mesh, assemble
from relnav_geometry.pose import Pose, step_between
from relnav_perception.lidar.articulated import articulated
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.nearest import in_view
from relnav_perception.lidar.icp.result import Beam, Guess
from relnav_perception.lidar.residual_map import ResidualMap
from relnav_perception.lidar.search.locate import locate
from relnav_perception.lidar.surface import prepare
from relnav_sim_bridge.lidar import scan, sweep
from relnav_sim_bridge.settings import LidarTruth

from support import rotation

REAL = LidarTruth(beam_deg=0.12, angle_noise_deg=0.03, late_returns=0.08, specular_finishes=("cells", "substrate"))
STEPPED = assemble(
    [
        Box(size_m=(3, 2, 1), centre_m=(0, 0, 0)),
        Box(size_m=(1, 0.8, 0.8), centre_m=(0.9, 0.5, 0.9)),
        Cylinder(from_m=(-1, -0.4, -0.5), to_m=(-1, -0.4, -1.4), radii_m=(0.3, 0.5)),
    ]
)


def posed(seed, range_m=35.0):
    return Pose(rotation(seed).as_matrix(), np.array([range_m, 0.0, 0.0]))


def seen(mesh, pose, lidar=REAL, seed=0):
    return Scan(scan(mesh, pose, lidar, 0.0, np.random.default_rng(seed)))


def guess(pose, sigma_m, sigma_rad, twist=(0,) * 6):
    return Guess(0.0, pose, np.array(twist, float), 0.0, np.diag(np.repeat([sigma_m, sigma_rad, 1e-5], [3, 3, 1]) ** 2))


def error(fit, pose):
    return step_between(fit.pose, pose, np.zeros(3))


def covariance(fit):
    return (np.linalg.inv(fit.information + np.eye(7)) + fit.correlated_covariance)[:6, :6]


def test_the_stated_covariance_matches_the_errors(envisat):
    squares = []
    for seed in range(25):
        pose = posed(seed)
        known_beam = replace(guess(pose, 0.05, 0.003), beam=Beam(0.0, 1e-6))
        fit = register(prepare(envisat.mesh), seen(envisat.mesh, pose, LidarTruth(), seed), known_beam)
        terms = np.append(error(fit, pose), -fit.bias_m)
        squares.append(terms @ fit.information @ terms / np.linalg.matrix_rank(fit.information, 1e-3))
    assert 0.6 < np.mean(squares) < 1.5


def test_more_returns_do_not_average_out_a_wrong_mesh(envisat):
    mesh, pose = envisat.mesh, posed(0)
    moved = mesh.vertices.copy()
    moved[mesh.faces] += np.random.default_rng(0).normal(size=(len(mesh.finish), 3))[mesh.part, None] * 0.02
    real = Mesh(moved, mesh.faces, mesh.part, mesh.finish)
    for step_deg in (0.3, 0.1):
        fit = register(prepare(mesh), seen(real, pose, LidarTruth(step_deg=step_deg)), guess(pose, 0.05, 0.003))
        sigmas = np.sqrt(covariance(fit).diagonal())
        assert sigmas[:3].max() > 0.005
        assert abs(error(fit, pose) / sigmas).max() < 4


def test_marginalising_the_parts_shifts_leaves_the_pose_to_the_main_body(envisat):
    mesh, errors = envisat.mesh, []
    for seed in range(12):
        shifts_m = np.random.default_rng(seed).normal(size=(len(mesh.finish), 3)) * 0.02
        moved = mesh.vertices.copy()
        moved[mesh.faces] += (shifts_m[mesh.pieces] * (mesh.pieces != mesh.main_body)[:, None])[:, None]
        cloud = seen(replace(mesh, vertices=moved), pose := posed(seed), LidarTruth(noise_m=0.005))
        start = replace(guess(pose, 0.05, 0.003), beam=Beam(0.0, 1e-6))
        fits = [register(prepare(mesh), cloud, replace(start, part_sigma_m=sigma_m)) for sigma_m in (0.0, 0.02)]
        errors.append([np.linalg.norm(error(fit, pose)[3:]) for fit in fits])
    rigid, loose = np.median(errors, axis=0)
    assert loose < 0.6 * rigid


def test_a_scan_is_deskewed_to_the_mean_time_of_its_returns(envisat):
    start, rate = posed(1), np.radians([2.0, -4.0, 4.0])

    def at(t):
        return Pose(Rotation.from_rotvec(rate * t).as_matrix() @ start.R_frame_target, start.position_m)

    path = np.array([np.column_stack([at(t).R_frame_target, start.position_m]) for t in np.linspace(0, 1, 4)])
    swept = sweep(envisat.mesh, path, LidarTruth(scan_s=1.0), 0.0, np.random.default_rng(0))
    fit = register(prepare(envisat.mesh), swept, guess(start, 0.1, 0.01, [0, 0, 0, *rate]))
    assert fit.t_s == pytest.approx(swept.times_s.mean(), abs=0.02)
    assert np.degrees(np.linalg.norm(error(fit, at(fit.t_s))[3:])) < 0.03


def test_a_wild_guess_gives_no_fit_and_no_error(envisat):
    wild = Pose(np.eye(3), np.array([1e20, 1e19, 1e19]))
    assert in_view(prepare(envisat.mesh), wild, 60, np.array([1.0, 0, 0]))[0].size == 0
    assert register(prepare(envisat.mesh), seen(envisat.mesh, posed(0)), guess(wild, 1e20, 1.0)) is None


def test_a_wide_guess_among_clutter_keeps_the_targets_returns():
    pose = Pose(Rotation.from_euler("yz", [-35, 40], degrees=True).as_matrix(), np.array([20.0, 0, 0]))
    table = Box(size_m=(25, 25, 0.1), centre_m=(0, 0, -0.55))
    cloud = seen(assemble([box := Box(size_m=(1, 1.2, 1), centre_m=(0, 0, 0)), table]), pose, LidarTruth(step_deg=0.1))
    narrow, wide = (register(prepare(assemble([box])), cloud, guess(pose, m, 0.02)) for m in (0.02, 1.5))
    assert wide.residuals.inlier.sum() > 0.8 * narrow.residuals.inlier.sum()
    assert np.linalg.norm(error(wide, pose)[:3]) < 0.02


@pytest.mark.parametrize("scale", [0.03, 1.0], ids=["9 cm", "3 m"])
def test_one_scan_gives_the_pose_of_an_open_mesh_at_any_size(scale):
    mesh = Mesh(scale * STEPPED.vertices, STEPPED.faces[:-2], STEPPED.part[:-2], STEPPED.finish)
    found = []
    for seed in range(6):
        pose = posed(seed, 10 * scale)
        if fit := locate(articulated(mesh, ()), seen(mesh, pose, LidarTruth(noise_m=0.01 * scale)), 0.0):
            found.append(error(fit, pose) / np.repeat([scale, 1], 3))
    assert len(found) >= 4
    assert np.abs(found).max() < 0.02


def test_one_scan_gives_the_pose_with_the_array_turned(envisat):
    shape, turned = articulated(envisat.mesh, envisat.hinges), envisat.turned(np.radians([-50])).mesh
    for seed in (0, 2, 5):
        fit = locate(shape, seen(turned, posed(seed), LidarTruth()), 0.2)
        assert np.degrees(np.linalg.norm(error(fit, posed(seed))[3:])) < 0.5


def test_a_fine_mesh_registers_like_its_coarse_original():
    fine = trimesh.Trimesh(STEPPED.vertices, STEPPED.faces).subdivide(iterations=4)
    mesh, pose = Mesh(fine.vertices, fine.faces, np.zeros(len(fine.faces), int), STEPPED.finish[:1]), posed(2, 10)
    fit = register(prepare(mesh), seen(STEPPED, pose, LidarTruth()), guess(pose, 0.1, 0.02))
    assert np.linalg.norm(error(fit, pose)) < 0.01


def test_the_residual_map_shows_a_part_that_stands_out():
    pose = Pose(Rotation.from_euler("yz", [-50, 20], degrees=True).as_matrix(), np.array([10.0, 0, 0]))
    moved = STEPPED.vertices + np.outer(STEPPED.vertices_of(np.array([1])), [0, 0, 0.2])
    real, residuals = Mesh(moved, STEPPED.faces, STEPPED.part, STEPPED.finish), ResidualMap(prepare(STEPPED))
    for seed in range(5):
        cloud = seen(real, pose, LidarTruth(noise_m=0.005), seed)
        residuals.add(register(prepare(STEPPED), cloud, guess(pose, 0.01, 0.003)).residuals)
    x, _, z, _, _, nz, _, height_m = residuals.table().T
    assert np.median(height_m[(nz > 0.9) & (z > 1.2)]) == pytest.approx(0.2, abs=0.02)
    assert np.median(height_m[(nz > 0.9) & (z < 0.6) & (x < 0)]) == pytest.approx(0, abs=0.005)
