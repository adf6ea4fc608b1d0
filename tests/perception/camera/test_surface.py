"""The search by dense correspondences, with a network that is told the truth, or half of it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav_geometry.measurements import PLACED
from relnav_geometry.mesh import Box, Cylinder, assemble
from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.sensors import Camera
from relnav_perception.camera.edges import Edges
from relnav_perception.camera.model import Model
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.refining import Refiner
from relnav_perception.camera.surface import Correspondences, SurfaceFit
from relnav_perception.camera.surface_passes import PoseHypotheses
from relnav_perception.camera.surface_search import SearchState, SurfaceSearch
from relnav_perception.camera.windows import SURFACE_PX, Pyramid, Window, outline_px
from relnav_perception.settings import DetectorSettings
from relnav_sim_bridge.rendering.imaging import ImageSettings, photograph
from relnav_sim_bridge.rendering.scene import Scene, nominal_materials
from relnav_training.data.anchors import choose_anchors
from relnav_training.data.views import Conditions, random_picture
from relnav_training.evaluation import CHI_SQUARE_95, compare
from relnav_training.studio.stage import Raster

CAMERA, NOMINAL = Camera(fy=1920.0), np.zeros(1)


@pytest.fixture(scope="module")
def anchors(envisat):
    return choose_anchors(envisat)


def pictured(envisat, seed):
    conditions = Conditions(CAMERA, (45, 55), (0, 60), earth_share=0, hinged=False)
    picture = random_picture(envisat, conditions, np.random.default_rng(seed))
    return picture, Pose(picture.scene.R_camera_target, picture.scene.position_m)


def turned(pose, degrees):
    return replace(pose, R_frame_target=pose.R_frame_target @ Rotation.from_rotvec(degrees, degrees=True).as_matrix())


def reading(target, anchors, shares, angles_rad=NOMINAL):
    """What a network would say that gives each of those poses that share of its belief."""
    mesh, places = target.turned(angles_rad).mesh, np.array(anchors.points_m)
    window = Window.around(CAMERA, outline_px(mesh, next(iter(shares)), CAMERA), SURFACE_PX, 1.15)
    cover, mass, offsets = np.zeros((32, 32)), np.full((len(places), 32, 32), 1e-9), np.zeros((len(places), 3, 32, 32))
    for pose, share in shares.items():
        labels = Raster(mesh, pose, CAMERA, window).labels(target, angles_rad)
        for v, u in np.argwhere(np.isfinite(labels.points_m[..., 0])):
            apart = np.linalg.norm(places - labels.points_m[v, u], axis=1)
            k = np.where(np.array(anchors.hinge) == labels.hinge[v, u], apart, np.inf).argmin()
            cover[v, u] += share
            mass[k, v, u] += share
            offsets[k, :, v, u] = (labels.points_m[v, u] - places[k]) / anchors.spacing_m
    cover = cover.clip(1e-3, 1 - 1e-3)
    maps = np.concatenate([np.log(cover / (1 - cover))[None], np.log(mass), offsets.reshape(-1, 32, 32)])
    return Correspondences.of(maps, anchors, window, CAMERA)


def test_true_correspondences_give_the_pose_and_the_hinges_angle(envisat, anchors):
    pose, angles_rad = pictured(envisat, 900)[1], np.radians([40.0])
    best = SurfaceFit(envisat, anchors).hypotheses([reading(envisat, anchors, {pose: 1}, angles_rad)], NOMINAL, [])[0]
    assert np.degrees(apart_rad(best.articulated.pose, pose)) < 1
    assert np.linalg.norm(best.articulated.pose.position_m - pose.position_m) < 0.5
    assert np.degrees(best.articulated.angles_rad) == pytest.approx([40], abs=3)
    assert best.agreement > 0.8


@pytest.mark.parametrize("seed", [900, 901, 902])
def test_the_edges_bring_a_rough_pose_to_under_a_pixel(envisat, seed):
    picture, pose = pictured(envisat, seed)
    rough = turned(replace(pose, position_m=1.02 * pose.position_m), [2.0, 1.0, -1.0])
    found = Edges(envisat).align(Pyramid(picture.image), CAMERA, ArticulatedPose(rough, NOMINAL), 7.0)
    before, after = (
        np.median(np.linalg.norm(CAMERA.project(each.place(envisat.markers_m)) - picture.pixels, axis=1))
        for each in (rough, found.articulated.pose)
    )
    assert after < 1 < 4 < before


def searching(envisat, anchors, hypotheses, min_score):
    model = Model(envisat, DetectorSettings())
    search = SurfaceSearch(envisat, model, Refiner(envisat, model, min_score), anchors)
    search.passes = lambda *_: iter([hypotheses])
    return search


def test_the_edges_overrule_a_network_that_leans_to_the_flipped_pose(envisat, anchors):
    picture, pose = pictured(envisat, 901)
    flipped, fit = turned(pose, [180.0, 0, 0]), SurfaceFit(envisat, anchors)
    ranked = [
        replace(fit.hypotheses([reading(envisat, anchors, {each: 1})], NOMINAL, [])[0], agreement=agreement)
        for each, agreement in ((flipped, 0.45), (pose, 0.4))
    ]
    hypotheses = PoseHypotheses([reading(envisat, anchors, {pose: 1})] * 2, ranked)
    chosen = searching(envisat, anchors, hypotheses, 0.4).choose(
        SearchState(Pyramid(picture.image), CAMERA, hypotheses)
    )
    assert np.degrees(apart_rad(chosen.alignment.articulated.pose, pose)) < 1


def test_a_lookalike_that_corners_confirm_gives_way_to_the_true_pose(envisat):
    bus = Cylinder(from_m=(0, 0, 0), to_m=(0, 0, 2), radii_m=(5, 5), sides=6)
    vertices, mesh = assemble([bus]).vertices, assemble([bus, Box(size_m=(2, 3, 3), centre_m=(2, 0, -1.5))])
    rims = vertices[np.linalg.norm(vertices[:, :2], axis=1) > 1]
    target = replace(envisat, mesh=mesh, markers_m=rims, marker_names=tuple("ABCDEFGHIJKL"), hinges=())
    pose = turned(Pose(np.eye(3), np.array([0, 0, 40.0])), [30.0, 15, 0])
    scene = Scene(
        CAMERA, pose.R_frame_target, pose.position_m, np.array([0.48, 0.6, -0.64]), 1.0, nominal_materials(mesh)
    )
    image = photograph(mesh, scene, ImageSettings(), np.random.default_rng(900))
    anchors, rigid = choose_anchors(target), np.zeros(0)
    readings = [reading(target, anchors, {turned(pose, [0, 0, 60.0]): 0.6, pose: 0.4}, rigid)] * 2
    wrong = SurfaceFit(target, anchors).hypotheses(readings, rigid, [])[:1]
    assert np.degrees(apart_rad(wrong[0].articulated.pose, pose)) > 50
    search = SurfaceSearch(target, None, Refiner(target, Model(envisat, DetectorSettings()), 0.4), anchors)
    search.passes = lambda *_: iter([PoseHypotheses(readings, wrong)])
    assert np.degrees(apart_rad(search.search(Pyramid(image), CAMERA, rigid).articulated.pose, pose)) < 1


def test_corners_that_cannot_be_measured_are_placed_with_a_covariance_that_holds(envisat, anchors):
    picture, pose = pictured(envisat, 902)
    readings = [reading(envisat, anchors, {turned(pose, [2.0, 1, 0]): 1})] * 2
    hypotheses = PoseHypotheses(readings, SurfaceFit(envisat, anchors).hypotheses(readings, NOMINAL, []))
    measured, placed = (
        searching(envisat, anchors, hypotheses, min_score).search(Pyramid(picture.image), CAMERA, NOMINAL).corners
        for min_score in (0.4, 1.0)
    )
    assert np.count_nonzero(measured.score != PLACED) >= 5
    assert len(placed) >= 5
    assert (placed.score == PLACED).all()
    assert np.median(placed.covariance_px[:, 0, 0]) > 10 * np.median(measured.covariance_px[:, 0, 0])
    assert compare(placed, picture.pixels, picture.visible).squared_sigmas.max() < CHI_SQUARE_95
