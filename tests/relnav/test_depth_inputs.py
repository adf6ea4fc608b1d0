"""Depth images in the wrong unit, through every command. The unit can be named only if they have been read."""

import time

import cv2
import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import CompressedImage

from relnav import Navigator, load_scenario, read_run
from relnav.graph import description, supervisor
from relnav_ros.messages import decode, encode

from support import assert_same_estimates, relnav, user_node, wait_for

SCENARIO = """
target: target.yaml
camera: {enabled: false}
lidar: {lens: {width: 32, height: 24, fx: 30, fy: 30, cx: 16, cy: 12}}
"""
WALL = cv2.imencode(".png", np.full((24, 32), 5000, np.uint16))[1].tobytes()
"""Half a metre away, in tenths of a millimetre."""
NAMED = "seem to be in tenths of a millimetre (set lidar.unit_m=0.0001)"


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "target.yaml").write_text("boxes: [{size_m: [0.1, 0.06, 0.04], centre_m: [0, 0, 0]}]")
    (tmp_path / "scenario.yaml").write_text(SCENARIO)
    return tmp_path / "scenario.yaml"


def test_each_command_reads_a_folder_of_depth_images_and_names_their_unit(tmp_path, scenario, domain):
    (folder := tmp_path / "frames").mkdir()
    for number in range(3):
        (folder / f"{number}.png").write_bytes(WALL)
    given = (folder, "--scenario", scenario)
    assert NAMED in relnav("process", *given, "--out", tmp_path / "offline").stdout.replace("\n", " ")
    assert NAMED in read_run(tmp_path / "offline").estimate["cause"][-1]
    relnav("replay", *given, "--speed", "max", "--out", tmp_path / "replayed")
    assert_same_estimates(tmp_path / "offline", tmp_path / "replayed")
    assert NAMED in relnav("pose", *given, "--out", tmp_path / "poses.csv").stderr
    assert NAMED in relnav("check", *given, status=2).stdout
    assert "seem to be" not in relnav("check", *given, "--set", "lidar.unit_m=0.0001").stdout


def test_the_unit_is_named_with_a_prior_too(scenario):
    navigator = Navigator(
        load_scenario(scenario, {"filter.prior": {"position_m": [0, -0.5, 0], "quaternion": [0, 0, 0, 1]}})
    )
    for t in range(3):
        navigator.add_cloud(t, np.random.default_rng(t).uniform((400, -300, -200), (600, 300, 200), (500, 3)))
        estimate = navigator.estimate(t)
    assert "seem to be in millimetres (set lidar.unit_m=0.001)" in estimate.warning


@pytest.mark.parametrize(
    ("named", "topic", "data"),
    [("/tof/image", "/tof/image/compressedDepth", bytes(12) + WALL), ("/tof/image/compressed",) * 2 + (WALL,)],
    ids=["compressedDepth", "compressed"],
)
def test_compressed_depth_is_heard_live(tmp_path, scenario, domain, named, topic, data):
    (spec,) = description.navigation(load_scenario(scenario, {"topics.depth": named}), scenario, sim_time=False)
    with user_node(domain) as (node, spin):
        causes = []
        node.create_subscription(
            DiagnosticArray, "relnav/status", lambda m: causes.append(decode.values(m)["cause"]), 9
        )
        camera = node.create_publisher(CompressedImage, topic, 2)
        node.create_timer(
            0.5, lambda: camera.publish(CompressedImage(header=encode.header(time.time_ns(), "lidar"), data=data))
        )
        process = supervisor.start(spec, tmp_path, {})
        try:
            wait_for(lambda: any(NAMED in cause for cause in causes), pause=spin)
        finally:
            supervisor.stop([process], 20)
