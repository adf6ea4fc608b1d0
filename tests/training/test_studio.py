import numpy as np
import pytest
import trimesh

from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import STRIDE, Window, outline_px
from relnav_training.data.views import Conditions, random_picture
from relnav_training.studio.shapes import as_built, made_up_craft
from relnav_training.studio.shots import Photograph, Shots, close_up, whole_frame
from relnav_training.studio.stage import Studio
from relnav_training.verdict import Verdict

CAMERA = Camera(width=640, height=480, fx=600, fy=560, cx=330, cy=230)


def test_each_cell_is_labelled_with_the_point_that_it_shows_with_the_hinge_undone(envisat):
    angles_rad, rng = np.radians([50.0]), np.random.default_rng(0)
    studio = Studio([(envisat.turned(angles_rad).mesh, angles_rad)], CAMERA, (40, 50), envisat)
    placement = studio.random_placement(rng)
    window = Window.around(studio.camera, outline_px(placement.body.mesh, placement.pose, studio.camera), 128, 1.1, 0.7)
    labels = studio.layer(placement, window, rng).labels
    cells = np.argwhere(np.isfinite(labels.points_m[..., 0]))
    points_m, on_hinge = labels.points_m[tuple(cells.T)].astype(float), labels.hinge[tuple(cells.T)] == 0
    drawn = trimesh.Trimesh(envisat.mesh.vertices, envisat.mesh.faces, process=False)
    assert trimesh.proximity.closest_point_naive(drawn, points_m)[1].max() < 1e-3
    assert 0 < on_hinge.mean() < 1
    points_m[on_hinge] = envisat.hinges[0].turned(points_m[on_hinge], angles_rad[0])
    samples = window.from_image(studio.camera.project(placement.pose.place(points_m)))
    assert samples == pytest.approx((cells[:, ::-1] + 0.5) * STRIDE - 0.5, abs=0.3)


@pytest.mark.parametrize("framing", [whole_frame, close_up])
def test_the_labels_of_a_photograph_through_a_distorting_lens_cover_its_craft(envisat, framing):
    camera, rng = CAMERA.model_copy(update={"distortion": (-0.3, 0.1, 0, 0, 0)}), np.random.default_rng(900)
    picture = random_picture(envisat, Conditions(camera, (35, 40), (0, 20), earth_share=0, hinged=False), rng)
    articulated = ArticulatedPose(Pose(picture.scene.R_camera_target, picture.scene.position_m), np.zeros(1))
    for _ in range(4):
        shot = Photograph.of(picture.image, camera, articulated, envisat).shot(envisat, framing, rng)
        side = len(shot.labels.cover)
        light = np.maximum(shot.image - 20.0, 0).reshape(side, STRIDE, side, STRIDE).sum(axis=(1, 3))
        assert light[shot.labels.cover > 0].sum() > 0.99 * light.sum() > 0


def test_the_shots_run_from_near_the_noise_floor_to_saturation():
    rng = np.random.default_rng(0)
    meshes = [as_built(made_up_craft(rng), rng) for _ in range(4)]
    shots = Shots(Studio([(mesh, np.empty(0)) for mesh in meshes], CAMERA, (5, 9)), close_up, echoes=1, empty_share=0)
    craft = [shot.image[2::STRIDE, 2::STRIDE][shot.labels.cover > 0.9] for shot in shots.draw(60, rng)]
    assert min(np.ptp(levels) for levels in craft if len(levels)) < 30
    assert max(np.mean(levels == 255) for levels in craft if len(levels)) > 0.3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "passes on renders, and is unproven on real images"),
        ({"posed": 0.2}, "more --minutes"),
        ({"misposed": 0.2, "symmetries": ("180 degrees about (0, 0, 1)",)}, "alike after a turn of 180 degrees"),
        ({"median_px": 2.0}, "sharp corners"),
        ({"frames": 5}, "too few"),
    ],
)
def test_the_verdict_says_what_would_help(changes, words):
    good = {"frames": 80, "reported": 0.9, "wrong": 0, "median_px": 0.4, "posed": 0.7, "misposed": 0}
    said = str(Verdict(**good | changes, variance_scale=1.0))
    assert words in said
    assert ("not good enough" in said) == bool(changes)
