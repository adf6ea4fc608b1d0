"""Further cameras and LiDARs in a scenario."""

import pytest
import yaml

from relnav import InputError, load_scenario
from relnav._scenario import (
    Navigation,
    dumped,
    from_parameters,
    read_parameter_file,
    resolve,
    to_parameters,
    without_camera,
)
from relnav_io.settings import merged

RIG = {"cameras.wide.fx": 500, "cameras.narrow": {}, "cameras.spare.enabled": False, "lidars.aft.rate_hz": 2}
CALIBRATION = {
    "image_width": 640,
    "image_height": 480,
    "camera_matrix": {"rows": 3, "cols": 3, "data": [400, 0, 320, 0, 410, 240, 0, 0, 1]},
    "distortion_model": "plumb_bob",
    "distortion_coefficients": {"rows": 1, "cols": 5, "data": [-0.1, 0, 0, 0, 0]},
    "projection_matrix": {"rows": 3, "cols": 4, "data": [380, 0, 320, 0, 0, 390, 240, 0, 0, 0, 1, 0]},
}


def test_enabled_sensors_come_default_first_and_then_by_name():
    scenario = load_scenario("demo", RIG)
    assert list(scenario.all_cameras) == ["camera", "narrow", "wide"]
    assert list(scenario.all_lidars) == ["lidar", "aft"]
    assert scenario.datum == "camera"
    assert load_scenario("demo", RIG | {"camera.enabled": False, "lidar.enabled": False}).datum == "narrow"
    assert not without_camera(scenario).all_cameras
    assert without_camera(load_scenario("demo", RIG | {"lidar.enabled": False})).datum == "aft"


def test_default_frames_take_the_name_and_the_prefix_once():
    scenario = load_scenario("demo", RIG | {"frame_prefix": "a/", "cameras.narrow.frame_id": "mine"})
    for resolved in (scenario, resolve(dumped(scenario), "a dump")):
        frames = [sensor.frame_id for sensor in (resolved.all_cameras | resolved.all_lidars).values()]
        assert frames == ["a/camera_optical", "mine", "a/wide_optical", "a/lidar", "a/aft"]


@pytest.mark.parametrize("changes", [{}, RIG])
def test_sensors_survive_a_dump_and_ros_parameters(changes):
    scenario = load_scenario("demo", changes)
    assert resolve(yaml.safe_load(yaml.safe_dump(dumped(scenario))), "a dump") == scenario
    parameters = to_parameters(scenario.navigation().model_dump(mode="json"))
    received = Navigation(**merged({}, from_parameters(dict(reversed(parameters.items())))))
    assert received == scenario.navigation()
    assert list(received.all_cameras) == list(scenario.all_cameras)


def test_a_parameter_file_can_declare_a_sensor_with_no_settings(tmp_path):
    path = tmp_path / "parameters.yaml"
    path.write_text("/**:\n  ros__parameters:\n    lidars: {aft: {}}\nfilter:\n  ros__parameters: {}\n")
    assert list(load_scenario("demo", read_parameter_file(path)).all_lidars) == ["lidar", "aft"]


def test_each_camera_reads_its_calibration_beside_the_scenario(tmp_path):
    (tmp_path / "lens.yaml").write_text(yaml.safe_dump(CALIBRATION))
    cameras = {"raw": {"calibration": "lens.yaml"}, "flat": {"calibration": "lens.yaml", "topic": "/a/image_rect"}}
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump({"cameras": cameras}))
    raw, flat = (load_scenario(tmp_path / "rig.yaml").cameras[name] for name in ("raw", "flat"))
    assert (raw.fx, raw.distortion[0], raw.use_camera_info, raw.calibration) == (400, -0.1, False, None)
    assert (flat.fx, flat.distortion) == (380, ())


def test_a_change_outranks_the_messages_for_that_sensor_only():
    scenario = load_scenario("demo", RIG | {"lidars.aft.position_m": [0, 0, 1]})
    assert [camera.use_camera_info for camera in scenario.all_cameras.values()] == [True, True, False]
    assert [lidar.use_tf_static for lidar in scenario.all_lidars.values()] == [True, False]


def test_the_default_cameras_topic_is_the_one_under_topics():
    scenario = load_scenario("demo", {"camera.topic": "/a/image"})
    assert scenario.topics.image == "/a/image"
    for key in ("camera.topic", "topics.image"):
        changed = resolve(dumped(scenario), "a dump", {key: "/b/image"})
        assert changed.camera.topic == changed.topics.image == "/b/image"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cameras.2nd": {}}, "cannot name a sensor"),
        ({"lidars.a-b": {}}, "cannot name a sensor"),
        ({"cameras.lidar": {}}, "reserved"),
        ({"lidars.truth": {}}, "reserved"),
        ({"cameras.a": {}, "lidars.a": {}}, "names both"),
        ({f"lidars.l{k}": {} for k in range(33)}, "limit of 32"),
        ({"cameras.a.fxx": 1}, "cameras.a.fxx: unknown key; did you mean 'fx'"),
        ({"lidars.a.topic": "lidar/points"}, "same topic"),
        ({"lidars.a.topic": "none"}, "enabled: false"),
        ({"truth.sensor_silent_spans_s.camra": [[0, 1]]}, "did you mean 'camera'"),
        ({"cameras": ["a"]}, "cameras: should be a valid dictionary"),
        ({"camera.enabled": False, "lidar.enabled": False, "lidars.a.enabled": False}, "no sensor"),
    ],
)
def test_a_bad_list_of_sensors_is_refused_by_name(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario("demo", changes)
