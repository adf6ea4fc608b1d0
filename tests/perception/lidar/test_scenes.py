"""The target among other things, and in clouds that each see a part of it."""

import numpy as np
import pytest
import trimesh
from scipy.spatial import cKDTree
from tabletop import SHAPES, Tabletop, as_mesh, follow, is_wrong, shape

from relnav import InputError, Navigator, load_scenario
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose, step_between
from relnav_perception.lidar.articulated import articulated
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.lidar.icp.result import Guess
from relnav_perception.lidar.search.atlas import atlas_of
from relnav_perception.lidar.search.finder import CloudFinder
from relnav_perception.lidar.search.locate import locate
from relnav_perception.lidar.search.segmentation import segment
from relnav_sim_bridge.lidar import scan
from relnav_sim_bridge.settings import LidarTruth

from support import rotation

TARGETS = {name: articulated(as_mesh(shape(name)), ()) for name in ("rock", "capsule")}
STILL = Pose(np.eye(3), np.zeros(3))
MIRRORS = LidarTruth(specular_finishes=("cells", "substrate"), specular_within_deg=5)


def error(found, true):
    return step_between(found.pose, true, np.zeros(3))


def envisat_at(seed):
    return Pose(rotation(seed).as_matrix(), np.array([38.0, 0, 0]))


def in_a_hall(points):
    """The walls answer wherever the target does not, and so through its array."""
    rays = np.random.default_rng(0).normal(size=(60_000, 3)) * (1, 1, 0.3)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    rays = rays[cKDTree(points / np.linalg.norm(points, axis=1, keepdims=True)).query(rays)[0] > 0.005]
    ranges = (np.where(rays > 0, (65, 30, 24), (8, 26, 24)) / abs(rays)).min(axis=1)
    return Scan(np.vstack([points, rays * ranges[:, None]]))


def test_a_track_starts_on_a_cluttered_table_with_no_prior(tmp_path):
    scenes = {"rock": 900, "capsule": 901}
    runs = [follow(name, Tabletop(name, seed), tmp_path, 4) for name, seed in scenes.items()]
    errors, sigmas = np.swapaxes(runs, 0, 1)
    assert np.isfinite(errors[:, -1]).all()
    assert not is_wrong(errors)
    assert 0.1 < np.nanmean((errors / sigmas) ** 2) < 2.5


@pytest.mark.parametrize("seed", [900, 902, 904])
def test_a_table_with_other_lumps_on_it_gives_no_pose(seed):
    assert locate(TARGETS["rock"], Tabletop("rock", seed, with_target=False).scan(0), 0.003) is None


def test_the_errors_of_a_curved_target_do_not_average_out_over_its_facets():
    squares = []
    for seed in range(900, 912):
        table = Tabletop(name := SHAPES[seed % 3], seed)
        guess = Guess(0.0, table.pose(0), np.zeros(6), 0.0, np.diag(np.repeat([3e-3, 0.03, 2e-3], [3, 3, 1]) ** 2))
        if fit := register(articulated(as_mesh(shape(name)), ()).nominal, table.scan(0), guess):
            covariance = np.linalg.inv(fit.information + np.eye(7)) + fit.correlated_covariance
            squares.append(error(fit, table.pose(0)) ** 2 / covariance.diagonal()[:6])
    assert len(squares) >= 11
    assert 0.3 < np.mean(squares) < 2.5


def test_neither_a_solar_array_nor_a_face_of_a_box_is_taken_for_a_table(envisat):
    box = as_mesh(trimesh.creation.box((20, 18, 0.5)))
    for mesh in (envisat.mesh, box):
        surface = articulated(mesh, ()).nominal
        for seed in range(900, 906):
            points = scan(mesh, envisat_at(seed), LidarTruth(false_returns=0.05), 0.0, np.random.default_rng(seed))
            assert segment(Rays.of(Scan(points)), surface, surface.spacing_m(500)) is None


def test_the_walls_of_a_hall_do_not_move_the_pose(envisat):
    target, true = articulated(envisat.mesh, envisat.hinges), envisat_at(901)
    points = scan(envisat.mesh, true, MIRRORS, 0.0, np.random.default_rng(0))
    alone, in_hall = (locate(target, cloud, 0.2) for cloud in (Scan(points), in_a_hall(points)))
    assert np.linalg.norm(error(in_hall, alone.pose)[:3]) < 0.05
    assert np.degrees(np.linalg.norm(error(in_hall, true)[3:])) < 0.3


def test_strips_of_a_swept_sensor_are_accumulated():
    """Each cloud is a tenth of the target. The sensor turns between them."""
    target, true = TARGETS["capsule"], Pose(rotation(902).as_matrix(), np.array([0.6, 0, 0]))
    points = scan(as_mesh(shape("capsule")), true, LidarTruth(noise_m=5e-4), 0.0, np.random.default_rng(0))
    finder = CloudFinder(target, 0.0)
    for k, strip in enumerate(np.array_split(points[np.argsort(points[:, 1] / points[:, 0])], 10)):
        R_world_sensor = trimesh.transformations.rotation_matrix(0.02 * (k - 9), (0, 0, 1))[:3, :3]
        finder.add(0.1 * k, last := Scan(strip @ R_world_sensor), Pose(R_world_sensor, np.zeros(3)))
    alone = locate(target, last, 0.0)
    best = finder.candidates([], 0)[0]
    assert alone is None
    assert abs(error(finder.refine(best.surface, best.pose, np.zeros(6)), true) / np.repeat([0.15, 1], 3)).max() < 0.02


def test_a_target_that_crosses_the_field_is_not_found_where_it_was():
    target, finder = TARGETS["capsule"], CloudFinder(TARGETS["capsule"], 0.0)
    for t, y in enumerate((-0.2, 0.0, 0.2)):
        true = Pose(rotation(902).as_matrix(), np.array([0.8, y, 0]))
        lidar = LidarTruth(noise_m=5e-4)
        finder.add(t, Scan(scan(as_mesh(shape("capsule")), true, lidar, 0.0, np.random.default_rng(t))), STILL)
    assert np.linalg.norm(error(finder.candidates([], 0)[0], true)[:3]) < atlas_of(target.nominal).step_m


def test_a_crop_box_chooses_between_two_targets(envisat):
    poses = [Pose(rotation(901).as_matrix(), np.array([60.0, y, 0])) for y in (-16, 16)]
    clouds = [scan(envisat.mesh, pose, LidarTruth(field_deg=70), 0.0, np.random.default_rng(0)) for pose in poses]
    box = [[80, 0, 30], [40, 40, -30]]
    settings = {"camera.enabled": False, "lidar.rpy_rad": [0, 0, 0], "lidar.crop_box_m": box}
    lidar = load_scenario("lidar", settings).lidar
    both = Scan(np.vstack(clouds), np.repeat([0.0, 0.5], [len(cloud) for cloud in clouds]))
    assert np.array_equal(lidar.cropped(both).points_m, clouds[1])
    assert set(lidar.cropped(both).times_s) == {0.5}
    navigator = Navigator(load_scenario("lidar", {**settings, "lidar.crop_box_m": [[-9, -9, -9], [9, 9, 9]]}))
    for t in range(7):
        navigator.add_cloud(t, clouds[1])
    assert navigator.estimate(6).state is None


def test_an_empty_crop_box_is_refused():
    with pytest.raises(InputError, match="the box is empty"):
        load_scenario("lidar", {"lidar.crop_box_m": [[0, 0, 0], [1, 1, 0]]})
