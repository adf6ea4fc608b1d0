import json

import numpy as np
import pytest

from relnav import InputError, Navigator, load_scenario, simulate
from relnav_analysis.metrics import state_errors

from support import ROOT

SMALL = {"camera": {"width": 960, "height": 640, "fx": 960, "fy": 640, "cx": 480, "cy": 320}}
DERELICT = load_scenario("derelict", {"duration_s": 62, "seed": 900, "imu.gyro": True, **SMALL})


def fed(navigator, readings):
    estimates = []
    for reading in readings:
        navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
        navigator.add_thrust(reading.t, reading.thrust_m_s2)
        navigator.add_rate(reading.t, reading.rate_rad_s)
        navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
        if reading.image is not None:
            navigator.add_image(reading.t, reading.image)
        estimates.append(navigator.estimate(reading.t))
    return estimates


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Give a checkpoint at 50 s, the readings after it, and the unbroken run's estimates from 50 s."""
    readings, navigator = list(simulate(DERELICT)), Navigator(DERELICT)
    last = fed(navigator, readings[:51])[-1]
    navigator.save(path := tmp_path_factory.mktemp("checkpoint") / "state.json")
    return path, readings[51:], [last, *fed(navigator, readings[51:])]


def test_a_resumed_run_carries_on_as_the_unbroken_one(saved):
    path, readings, unbroken = saved
    navigator = Navigator(DERELICT, resume=path)
    resumed = [navigator.predict(50), *fed(navigator, readings)]
    apart = state_errors(*(np.array([estimate.state for estimate in run]) for run in (unbroken, resumed)))
    assert np.abs(apart / [estimate.sigmas for estimate in unbroken]).max() < 1e-6
    assert resumed[-1].figures == pytest.approx(unbroken[-1].figures, rel=1e-6)
    assert [(e.mode, e.cause) for e in resumed] == [(e.mode, e.cause) for e in unbroken]
    assert json.loads(path.read_text())["format_version"] == 1


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: text[: len(text) // 2], "is cut short, damaged or not a checkpoint"),
        (lambda text: text.replace('"values":[0', '"values":[1', 1), "is cut short, damaged or not a checkpoint"),
        (lambda text: "[1, 2]", "is cut short, damaged or not a checkpoint"),
        (lambda text: text.replace('"format_version":1', '"format_version":99'), "99"),
    ],
    ids=["cut short", "one digit changed", "other JSON", "a later format"],
)
def test_a_damaged_checkpoint_is_refused_by_name(saved, tmp_path, spoil, words):
    (path := tmp_path / "spoilt.json").write_text(spoil(saved[0].read_text()))
    with pytest.raises(InputError, match=f"spoilt.json: .*{words}"):
        Navigator(DERELICT, resume=path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"target": str(ROOT / "config/targets/rocket_stage.obj")}, "is for another target"),
        ({"lidar.position_m": [1, 0, 0]}, "is for another rig"),
        ({"camera.fx": 900}, "is for another rig"),
        ({"lidars.second": {}}, "is for another rig"),
        ({"filter.learn_inertia": False}, "is for other filter settings"),
    ],
    ids=lambda each: next(iter(each)) if isinstance(each, dict) else "",
)
def test_a_checkpoint_of_something_else_is_refused_by_name(saved, change, words):
    other = load_scenario("derelict", {"seed": 900, "imu.gyro": True, **SMALL, **change})
    with pytest.raises(InputError, match=f"state.json: {words}"):
        Navigator(other, resume=saved[0])


def test_a_lidar_that_works_alone_for_want_of_a_model_resumes_alone(tmp_path):
    stage = {"target": str(ROOT / "config/targets/rocket_stage.obj"), "duration_s": 10, "imu.gyro": True}
    scenario = load_scenario("lidar", stage)
    readings, navigator = list(simulate(scenario)), Navigator(scenario)
    fed(navigator, readings[:9])
    navigator.save(tmp_path / "state.json")
    unbroken, resumed = (
        fed(each, readings[9:])[-1] for each in (navigator, Navigator(scenario, tmp_path / "state.json"))
    )
    assert resumed.mode == "lidar_only"
    assert resumed.state == pytest.approx(unbroken.state, abs=1e-9)


def test_a_frame_of_the_target_is_placed_by_the_estimate(saved):
    estimate = saved[2][-1]
    (pose, covariance), (own, own_covariance) = estimate.frame("launch_adapter"), estimate.frame("target")
    assert own == pytest.approx(estimate.state[[0, 1, 2, 6, 7, 8, 9]])
    assert np.sqrt(own_covariance.diagonal()) == pytest.approx(estimate.sigmas[[0, 1, 2, 6, 7, 8]])
    assert np.linalg.norm(pose[:3] - own[:3]) == pytest.approx(np.hypot(4.35, 0.1))
    assert covariance[3:, 3:] == pytest.approx(own_covariance[3:, 3:])
    assert Navigator(DERELICT).estimate(0).frame("launch_adapter") is None
    with pytest.raises(InputError, match=r"no frame 'launch_adaptor'.*launch_adapter"):
        estimate.frame("launch_adaptor")
