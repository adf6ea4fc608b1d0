"""A model is trained from random weights, and must then give right poses of images that it has never seen.

To fit in a test, its network is narrow, and it learns one side of a plain craft, at any roll.
"""

import csv
from dataclasses import replace
from functools import partial

import cv2
import numpy as np
import pytest
import trimesh
from rich.progress import Progress
from scipy.spatial.transform import Rotation

from relnav_geometry.mesh import Box, assemble
from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_geometry.target import load_target
from relnav_sim_bridge.rendering.imaging import ImageSettings, photograph
from relnav_sim_bridge.rendering.scene import Scene, nominal_materials
from relnav_training.proposal import with_markers
from relnav_training.studio.stage import Studio

from support import relnav

LENS = {"width": 320, "height": 240, "fx": 320, "fy": 320, "cx": 160, "cy": 120}
CRAFT = (
    Box(size_m=(2, 1.4, 3), centre_m=(0, 0, 0)),
    Box(size_m=(3, 0.2, 1.4), centre_m=(2.5, 0.6, 0.8)),
    Box(size_m=(0.8, 1.8, 0.8), centre_m=(-0.6, -1.6, -1.1)),
)
RANGE_M, STEPS, STEP_S, IMAGES = 14.0, 200, 0.1, 12


def posed(centre_m, rng):
    tilt = Rotation.from_rotvec(rng.uniform(-0.2, 0.2, 3)) * Rotation.from_euler("xy", [0.5, 0.5])
    R = (Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)) * tilt).as_matrix()
    return Pose(R, (0, 0, RANGE_M) - R @ centre_m)


@pytest.mark.train
def test_a_small_model_from_a_bare_mesh_gives_right_poses(tmp_path, monkeypatch):
    from relnav_training import recipe
    from relnav_training.networks import fitting

    from step_clock import StepClock

    def of_one_side(studio, rng, anywhere=Studio.random_placement):
        placement = anywhere(studio, rng)
        return replace(placement, pose=posed(placement.body.centre_m, rng))

    monkeypatch.setattr(Studio, "random_placement", of_one_side)
    monkeypatch.setattr(fitting, "time", StepClock(STEP_S))
    monkeypatch.setattr(recipe, "download_resnet", lambda: None)
    monkeypatch.setattr(recipe, "CorrespondenceNetwork", partial(recipe.CorrespondenceNetwork, width=24))
    mesh, camera, model = assemble(CRAFT), Camera(**LENS), tmp_path / "model.onnx"
    trimesh.Trimesh(mesh.vertices, mesh.faces).export(path := tmp_path / "craft.ply")
    target = with_markers(load_target(path))
    recipe.train(recipe.Order(target, camera, (12, 16), model, STEPS * STEP_S, 1, 0), Progress(disable=True))

    rng, sun = np.random.default_rng(900), np.array([0.3, 0.4, -(0.75**0.5)])
    truths = [posed(mesh.centroid_m, rng) for _ in range(IMAGES)]
    (folder := tmp_path / "images").mkdir()
    for n, true in enumerate(truths):
        scene = Scene(camera, true.R_frame_target, true.position_m, sun, 1.0, nominal_materials(mesh))
        cv2.imwrite(str(folder / f"{n:02}.png"), photograph(mesh, scene, ImageSettings(), rng))
    changes = {"target": path, "detector.model": model, **{f"camera.{key}": value for key, value in LENS.items()}}
    relnav("pose", folder, *(f"--set={key}={value}" for key, value in changes.items()), "--out", tmp_path / "poses.csv")
    rows = csv.DictReader((tmp_path / "poses.csv").read_text().splitlines())
    found = [(row, true) for row, true in zip(rows, truths, strict=True) if row["x"]]
    assert len(found) >= 0.75 * IMAGES
    for row, true in found:
        attitude = Rotation.from_quat([float(row[f"q{axis}"]) for axis in "xyzw"])
        assert np.degrees((attitude * Rotation.from_matrix(true.R_frame_target).inv()).magnitude()) < 5
        assert np.linalg.norm([float(row[axis]) for axis in "xyz"] - true.position_m) < 0.05 * RANGE_M
