"""`relnav train` from a bare mesh, and from a user's unlabelled images."""

import shutil

import cv2
import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from relnav import load_scenario, read_run
from relnav.cli.self_training import labeller
from relnav_geometry.measurements import Corners
from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.sensors import Camera
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.model import BUNDLED, read_card
from relnav_perception.settings import DetectorSettings
from relnav_training.data.views import Conditions, random_picture

from support import DATA, refusal, relnav

LENS = [f"--set=camera.{given}" for given in ("width=320", "height=240", "fx=320", "fy=320", "cx=160", "cy=120")]
RUN = DATA / "release_0_1/run"


@pytest.mark.train
def test_a_bare_mesh_trains_with_no_network_and_goes_on_from_its_model(tmp_path, envisat, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "empty"))
    trimesh.Trimesh(envisat.mesh.vertices, envisat.mesh.faces).export(mesh := tmp_path / "craft.ply")
    model, options = tmp_path / "model.onnx", [*LENS, "--range", 40, 80, "--cores", 1]
    done = relnav("train", mesh, *options, "--minutes", 0.02, "--out", model)
    assert "timm/resnet18.a1_in1k" in done.stderr
    assert "--encoder" in done.stderr
    assert "Verdict: not good enough to fly" in done.stdout
    first = read_card(model, DetectorSettings())
    assert (first.format_version, len(first.markers_m)) == (2, 18)
    assert np.linalg.norm(envisat.mesh.vertices - first.markers_m["A"], axis=1).min() < 1e-4

    relnav("dataset", mesh, "--frames", 3, *options, "--out", data := tmp_path / "data")
    relnav(
        "train", mesh, data, *options, "--start-from", model, "--minutes", 0.02, "--out", more := tmp_path / "more.onnx"
    )
    second = read_card(more, DetectorSettings())
    assert second.steps["namer"] > first.steps["namer"]
    assert second.anchors == first.anchors
    assert second.own_images > 0


def test_unrelated_images_are_labelled_where_their_corners_agree_on_a_pose(tmp_path, envisat):
    conditions = Conditions(Camera(), (30, 45), (0, 60), earth_share=0)
    pictures = [random_picture(envisat, conditions, np.random.default_rng(n), empty=n == 901) for n in (900, 901, 902)]
    for n, picture in enumerate(pictures):
        cv2.imwrite(str(tmp_path / f"{n}.png"), picture.image)
    posed = list(labeller([tmp_path], envisat, None, {})(BUNDLED / "envisat.onnx"))
    assert len(posed) == 2
    for (image, _, articulated), picture in zip(posed, pictures[::2], strict=True):
        assert (image == picture.image).all()
        assert apart_rad(articulated.pose, Pose(picture.scene.R_camera_target, picture.scene.position_m)) < 0.01


def test_a_bags_clouds_label_the_images_in_which_the_detector_finds_nothing(envisat, monkeypatch):
    monkeypatch.setattr(Detector, "detect", lambda *_: Corners.none(1.0))
    posed = list(labeller([RUN / "bag"], envisat, None, {})(BUNDLED / "envisat.onnx"))
    truth, R_camera_lvlh = read_run(RUN).truth, load_scenario(RUN / "scenario.yaml").camera.R_body_sensor.T
    attitudes = Rotation.from_quat(np.column_stack([truth[f"q{axis}"] for axis in "xyzw"])).as_matrix()
    assert posed
    for _, _, articulated in posed:
        assert min(apart_rad(articulated.pose, Pose(R_camera_lvlh @ R, np.zeros(3))) for R in attitudes) < 0.01


def test_unlabelled_input_that_cannot_be_used_is_refused_before_any_training(tmp_path):
    shutil.copy(RUN / "frames/0.000.jpg", tmp_path)
    out = ["--out", tmp_path / "model.onnx"]
    assert "has no labels" in refusal("train", "envisat", tmp_path, "--recipe", "heatmaps", *out)
    assert "no such folder" in refusal("train", "envisat", tmp_path / "missing", *out)
    assert "holds no images" in refusal("train", "envisat", RUN / "bag", "--set", "topics.image=none", *out)
