"""Each program in examples/ runs, and shows what its docstring says."""

import runpy

import numpy as np

from support import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_first_pose_tracks_within_its_sigma():
    names = run("first_pose")
    assert names["estimate"].mode == "tracking"
    assert names["error_m"] < 3 * names["sigma_m"] < 0.3


def test_the_grasp_point_comes_to_where_it_was_predicted():
    names = run("predict_a_grasp_point")
    assert names["moved_m"] > 1
    assert names["error_m"] < 3 * names["sigma_m"] < 0.3


def test_own_detections_give_the_motion_that_made_them():
    names = run("own_detections")
    assert np.allclose(names["estimate"].state[:3], names["POSITION_M"], atol=0.03)
    assert np.allclose(names["estimate"].state[10:], names["RATE_RAD_S"], atol=0.01)


def test_a_lidar_alone_gives_a_position_and_then_a_pose():
    names = run("lidar_alone")
    assert list(dict.fromkeys(names["phases"]))[-2:] == ["position", "pose"]
    assert names["error_m"] < 3 * names["sigma_m"] < 1


def test_the_frozen_camera_is_excluded():
    names = run("frozen_camera")
    assert names["estimate"].excluded == ("camera",)
    assert names["estimate"].mode == "lidar_only"
    assert names["error_m"] < names["estimate"].protection_m


def test_the_resumed_navigator_gives_what_the_original_does():
    names = run("save_and_resume")
    assert np.allclose(names["resumed"].state, names["original"].state, atol=1e-6)
