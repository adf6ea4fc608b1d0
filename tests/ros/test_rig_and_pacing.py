from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav_dynamics.setup import Setup
from relnav_io.errors import InputError
from relnav_ros.clocks.flow_control import FlowControl
from relnav_ros.messages import encode
from relnav_ros.rig import Rig

S = 10**9
PITCH_90 = Rotation.from_euler("xyz", [0.3, np.pi / 2, 0])


def rig(*links, **settings):
    made = Rig(Setup(**settings))
    made.mounts.add_static(
        SimpleNamespace(transforms=[encode.transform(0, *link[:3], link[3].as_quat()) for link in links])
    )
    return made


def test_mounts_are_chained_through_tf_static():
    chained = rig(
        ("base_link", "mast", (1, 0, 0), Rotation.from_euler("z", 90, degrees=True)),
        ("mast", "eye", (0.3, 0, 0), PITCH_90),
    )
    camera = chained.camera("eye")
    assert camera.position_m == pytest.approx((1, 0.3, 0))
    assert np.allclose(camera.R_body_sensor, (Rotation.from_euler("z", 90, degrees=True) * PITCH_90).as_matrix())


def test_a_tree_without_a_body_places_the_lidar_from_the_camera():
    pair = rig(("eye", "laser", (0, 0, 0.3), Rotation.identity()))
    assert np.allclose(pair.camera("eye").R_body_sensor, Setup().camera.R_body_sensor)
    assert pair.lidars["lidar"].placed("laser").position_m == pytest.approx((0, -0.3, 0))


def test_a_missing_mount_is_an_error_and_never_the_identity():
    with pytest.raises(InputError, match="no mount is known for the frame 'laser'"):
        rig(("base_link", "eye", (0, 0, 0), PITCH_90)).lidars["lidar"].placed("laser")


def test_a_second_is_due_once_all_that_was_sent_for_it_is_heard():
    flow = FlowControl()
    flow.expect(["camera", "lidar"])
    flow.announce(5 * S, {"camera": str(5 * S), "imu": str(5 * S)})
    assert list(flow.due()) == []
    flow.heard("camera", 5 * S)
    assert list(flow.due()) == [5 * S]


def test_the_body_is_the_robots_own_frame_where_its_tree_has_one():
    assert Rig(Setup(frame_prefix="left/")).mounts.body_frame == "left/chaser"
    on_a_robot = rig(("base_link", "eye", (0, 0, 0), PITCH_90))
    on_a_robot.camera("eye")
    assert on_a_robot.mounts.body_frame == "base_link"
    under_a_prefix = rig(("base_link", "lidar", (0, 0, 2), PITCH_90), frame_prefix="left/")
    assert (under_a_prefix.lidars["lidar"].placed("lidar").position_m, under_a_prefix.mounts.body_frame) == (
        (0, 0, 2),
        "base_link",
    )
