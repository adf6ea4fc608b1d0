"""The map, on scans of known poses. The expected values are the simulator's own."""

from functools import cache

import numpy as np
import pytest
import trimesh
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.target import load_target
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.mapping import body_map
from relnav_perception.mapping.body_map import BodyMap
from relnav_perception.mapping.meshing import mesh_for_display, mesh_of
from relnav_perception.mapping.surfels import Surfels
from relnav_perception.mapping.unseen import UnseenAsSolid, unseen_sides
from relnav_sim_bridge.lidar import scan
from relnav_sim_bridge.settings import LidarTruth

from support import ROOT

FRAGMENT = load_target(ROOT / "config/targets/fragment.yaml").mesh
STAGE = load_target(ROOT / "config/targets/rocket_stage.obj").mesh
LIDAR = LidarTruth(beam_deg=0.12, angle_noise_deg=0.03, late_returns=0.08, false_returns=0.005, missing=0.05)
STEP_DEG = 12


def true_pose(step, range_m=20.0):
    """The target turns about the LiDAR's z axis."""
    R = Rotation.from_euler("z", STEP_DEG * step, degrees=True) * Rotation.from_rotvec([0.5, 0.3, 0.2])
    return Pose(R.as_matrix(), np.array([range_m, 0.0, 0.0]))


def rays_at(pose, seed, mesh=FRAGMENT):
    return Rays.of(Scan(scan(mesh, pose, LIDAR, 0.0, np.random.default_rng(900 + seed))))


def as_mapped(pose, first):
    """Give a true pose as that of the map's frame, which was at `first` in the first scan."""
    start = true_pose(0)
    turn = pose.R_frame_target @ start.R_frame_target.T
    return Pose(turn @ first.R_frame_target, pose.position_m + turn @ (first.position_m - start.position_m))


def mapped(steps):
    body = BodyMap.begun(rays_at(true_pose(0), 0), may_be_round=True)
    first = pose = body.keyframes[0].pose
    for step in range(1, steps):
        rays = rays_at(true_pose(step), step)
        fit = body.register(rays, pose, 0.3, 0.15)  # from the last pose, with no knowledge of the motion
        pose = body.keyframes[-1].pose if body.extend(rays, fit) else fit.pose
    return body, first


whole_turn = cache(lambda: mapped(36))


def test_a_turn_closes_its_loop_and_shows_the_beam():
    body, first = whole_turn()
    assert not body.is_round
    assert len(body.keyframes) == 30  # the second time round, no view is new
    errors = [
        Rotation.from_matrix(as_mapped(true_pose(k), first).R_frame_target.T @ each.pose.R_frame_target).as_rotvec()
        for k, each in enumerate(body.keyframes)
    ]
    assert np.degrees(np.linalg.norm(np.std(errors, axis=0))) < 0.25
    assert np.degrees(np.linalg.norm(errors[-1] - errors[0])) < 0.4
    assert body.surfels.half_width_rad == pytest.approx(np.radians(LIDAR.beam_deg / 2), rel=0.3)


def test_a_full_map_does_not_grow(monkeypatch):
    monkeypatch.setattr(body_map, "MOST_KEYFRAMES", 10)
    body, _ = mapped(24)
    assert len(body.keyframes) == 10
    sights = np.array([each.viewpoint_m / np.linalg.norm(each.viewpoint_m) for each in body.keyframes])
    assert (sights @ sights.T).min() < -0.9  # it has made room for the far side


def test_a_cloud_is_found_on_the_map_with_no_guess_and_another_craft_is_not():
    body, first = whole_turn()
    rolled = Rotation.from_rotvec([2.0, 0, 0]).as_matrix() @ true_pose(7.5).R_frame_target
    pose = Pose(rolled, np.array([24.0, 2.0, -1.0]))
    best = max(body.locate(rays_at(pose, 50), 0), key=lambda fit: fit.explained)
    assert np.degrees(apart_rad(best.pose, as_mapped(pose, first))) < 1.5
    assert body.locate(rays_at(true_pose(3), 51, STAGE), 0) == []


def test_the_mesh_lies_on_the_true_surface_and_covers_what_answered():
    body, first = whole_turn()
    mesh, start = mesh_of(body.surfels), true_pose(0)
    vertices_m = (first.place(mesh.vertices) - start.position_m) @ start.R_frame_target
    true_m = trimesh.Trimesh(FRAGMENT.vertices, FRAGMENT.faces).sample(200_000, seed=0)
    assert np.mean(cKDTree(true_m).query(vertices_m)[0] < 0.05) > 0.95
    pose = true_pose(20.5)
    answered_m = (
        scan(FRAGMENT, pose, LidarTruth(noise_m=0), 0.0, np.random.default_rng(0)) - pose.position_m
    ) @ pose.R_frame_target
    assert np.mean(cKDTree(vertices_m).query(answered_m)[0] < 0.08) > 0.9
    assert 500 < len(mesh_for_display(body.surfels, 1500).faces) <= 1500
    a, b, c = mesh.largest_triangles(500).transpose(1, 0, 2)
    assert len(a) <= 500
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 > 0.5 * mesh.areas_m2.sum()


def test_the_mesh_does_not_span_the_slot_between_two_plates():
    plate_m = 0.1 * np.indices((20, 20, 1)).reshape(3, -1).T + (0.25, 0, 0)
    centres_m = np.vstack([plate_m, plate_m * (-1, 1, 1)])
    mesh = mesh_of(Surfels(np.hstack([centres_m, np.tile([0, 0, 1, 1e-4, 1e-4, 20], (800, 1))]), 0.22, 0.01, 0.0))
    assert abs(mesh.vertices[mesh.faces].mean(axis=1)[:, 0]).min() > 0.04
    assert mesh.areas_m2.sum() == pytest.approx(2 * 2.1**2, rel=0.15)


def test_the_sides_that_were_never_seen_are_named():
    body, _ = whole_turn()
    viewpoints_m = np.array([each.viewpoint_m for each in body.keyframes])
    assert unseen_sides(viewpoints_m, body.surfels.middle_m) == ["+z", "-z"]


def test_only_space_that_a_return_has_passed_through_is_clear():
    body, _ = mapped(2)  # seen from -x alone
    shape = UnseenAsSolid(10.0, lambda: body)
    points_m = np.array([[-4.0, 0, 0], [4.0, 0, 0], [0, 0, 6.0], [0, 13.0, 0]])
    in_front, behind, beside, outside = shape.distances(points_m, {})[0]
    assert 0.2 < in_front < 3
    assert behind == beside == 0
    assert outside == pytest.approx(3)
    assert UnseenAsSolid(0.1, lambda: body).sweep_m(np.zeros(3), {}) > 2  # what has been seen overrules the reach


def test_a_rocket_stage_has_its_axis_as_z():
    pose = Pose(Rotation.from_rotvec([0.9, 0.4, 0.2]).as_matrix(), np.array([30.0, 0, 0]))
    body = BodyMap.begun(rays_at(pose, 0, STAGE), may_be_round=True)
    assert body.is_round
    cosine = abs(body.keyframes[0].pose.R_frame_target[:, 2] @ pose.R_frame_target[:, 2])
    assert np.degrees(np.arccos(cosine)) < 0.5


@pytest.mark.parametrize("count", [0, 40, 500, 5000])
def test_noise_begins_no_map(count):
    points_m = np.random.default_rng(900).normal([30, 0, 0], 2, (count, 3))
    assert BodyMap.begun(Rays.of(Scan(points_m)), may_be_round=True) is None
