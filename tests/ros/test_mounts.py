"""Mounts from `/tf` and `camera_info`, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import load_scenario
from relnav_dynamics.setup import Setup
from relnav_geometry.sensors import Camera
from relnav_io.errors import InputError
from relnav_ros.backlog import Backlog
from relnav_ros.messages import cdr, encode
from relnav_ros.rig import Rig
from relnav_ros.timeline import Timeline
from relnav_ros.topics import DEPTH
from relnav_ros.transforms import NoTransform

S, START = 10**9, 1_790_000_000 * 10**9
NONE, HERE = Rotation.identity(), (0, 0, 0)
ALONE = {"camera": {"enabled": False}}


def ns(t):
    return START + round(t * S)


def links(t, *joints):
    return SimpleNamespace(transforms=[encode.transform(ns(t), *joint[:3], joint[3].as_quat()) for joint in joints])


def pan(t, axis="z"):
    return Rotation.from_rotvec(np.multiply.outer(0.5 * np.asarray(t), np.eye(3)["xyz".index(axis)]))


def arm(times, axis="z", base="base_link", **settings):
    """A joint 1 m along x turns at 0.5 rad/s, and carries the frame `tool` 2 m along its own y."""
    rig = Rig(Setup(**settings))
    rig.mounts.add_static(links(0, (base, "shoulder", (1, 0, 0), NONE), ("elbow", "tool", (0, 2, 0), NONE)))
    for t in times:
        rig.mounts.add_moving(links(t, ("shoulder", "elbow", HERE, pan(t, axis))))
    return rig


def test_a_mount_is_interpolated_link_by_link_whatever_order_the_transforms_come_in():
    camera = arm([2, 0, 1]).camera("tool", time_ns=ns(1.4))
    assert camera.position_m == pytest.approx((1 - 2 * np.sin(0.7), 2 * np.cos(0.7), 0))
    assert np.allclose(camera.R_body_sensor, pan(1.4).as_matrix())


@pytest.mark.parametrize("t", [-0.01, 6.5, 11.01], ids=["before the first", "in a dropout", "after the last"])
def test_a_link_that_moves_is_never_extrapolated(t):
    with pytest.raises(NoTransform, match="'shoulder' to 'elbow' has no transform at the time of a measurement"):
        arm([0, 1, 2, 3, 9, 10, 11]).camera("tool", time_ns=ns(t))


def test_a_fixed_link_on_tf_holds_until_its_next_message_is_overdue():
    rig = Rig(Setup())
    for t in range(3):
        rig.mounts.add_moving(links(t, ("base_link", "camera_optical", (0, 0, 3), NONE)))
    assert rig.camera("camera_optical", time_ns=ns(2.9)).position_m == (0, 0, 3)
    with pytest.raises(NoTransform):
        rig.camera("camera_optical", time_ns=ns(4))


def test_the_vehicles_own_motion_and_relnavs_frames_are_no_mounts():
    rig = Rig(Setup())
    rig.mounts.add_static(links(0, ("chaser", "eye", (0, 0, 1), NONE), ("cart", "laser", (0, 0, 2), NONE)))
    for t in range(2):
        ours = [("base_link", "chaser", HERE, NONE), ("chaser", "lvlh", HERE, pan(t)), ("lvlh", "target", HERE, NONE)]
        rig.mounts.add_moving(links(t, *ours, ("odom", "cart", (t, 0, 0), NONE)))
    assert rig.camera("eye", time_ns=ns(50)).position_m == (0, 0, 1)
    assert not any(frame in rig.mounts.tree for frame in ("lvlh", "target", "base_link"))
    rig.cameras["camera"].hear("laser")
    assert rig.camera("laser", time_ns=ns(50)).position_m == (0, 0, 2)
    assert rig.mounts.body_frame == "cart"


def test_an_arm_with_no_body_above_it_has_its_root_for_one():
    rig = arm([0, 1], base="bench", **ALONE)
    _, lidar, _ = rig.scan(encode.cloud(ns(1), "tool", np.ones((1, 3))), ns(1))
    assert lidar.position_m == pytest.approx((1 - 2 * np.sin(0.5), 2 * np.cos(0.5), 0))
    assert rig.mounts.body_frame == "bench"


def test_a_stated_mount_never_stands_in_silence_for_a_frame_that_moves():
    with pytest.raises(InputError, match="joins the two trees"):
        arm([0, 1], base="bench", lidar={"frame_id": "tool"}).lidars["lidar"].placed("tool")
    overruled = arm([0, 1], lidar={"use_tf_static": False})
    overruled.lidars["lidar"].placed("tool")
    assert overruled.warnings == ["lidar.use_tf_static: is false, so the stated mount is used, but 'tool' moves on /tf"]


@pytest.mark.parametrize("axis", "xyz")
def test_each_return_is_carried_by_the_mount_at_its_own_time(axis):
    in_body_m, after_s = np.random.default_rng(900).normal(30, 3, (50, 3)), np.linspace(0.1, 0.9, 50).round(3)
    seen_m = pan(0.5 + after_s, axis).inv().apply(in_body_m - (1, 0, 0)) - (0, 2, 0)
    scan, lidar, _ = arm([0, 1, 2], axis).scan(encode.cloud(ns(0.5), "tool", seen_m, after_s), ns(0.5))
    assert np.abs(scan.points_m @ lidar.R_body_sensor.T + lidar.position_m - in_body_m).max() < 1e-4
    assert np.allclose(lidar.R_body_sensor, pan(1.0, axis).as_matrix())


def test_a_measurement_waits_for_a_late_transform_but_not_for_ever():
    rig, used, faults = arm([0, 1]), [], []
    backlog = Backlog(lambda *fault: faults.append(fault[1:]), patience_ns=S)
    for t in (1.5, 2.5):
        backlog.add("camera", ns(t), lambda t=t: used.append(rig.camera("tool", time_ns=ns(t)).rpy_rad[2]), 0)
    backlog.release(S // 2)
    assert (used, backlog.holds(ns(1)), backlog.holds(ns(2))) == ([], False, True)
    rig.mounts.add_moving(links(2, ("shoulder", "elbow", HERE, pan(2))))
    backlog.release(S // 2)
    assert (used, faults) == ([pytest.approx(0.75)], [])
    backlog.release(S)
    assert (len(used), faults, backlog.holds(ns(3))) == (1, [(1, ns(2.5))], False)


def test_transforms_follow_the_clock_of_the_stream_that_they_are_stamped_on():
    timeline = Timeline("camera", {}, lambda *_: None)
    for t in range(6):
        timeline.place("camera", (100 + t) * S, ns(t), None)
        timeline.place("lidar", ns(t), ns(t), None)
    assert [timeline.on_our_clock(stamp_ns, ns(6)) for stamp_ns in (ns(6), 106 * S)] == [106 * S] * 2


def right_camera_info(turn=NONE):
    """0.12 m to the right of the frame."""
    info = encode.camera_info(START, Camera(width=32, height=24, fx=30, fy=30, cx=16, cy=12))
    info.p[3], info.r = -30 * 0.12, turn.as_matrix().ravel()
    return info


@pytest.mark.parametrize(("frame", "x_m"), [("left_optical", 0.12), ("right_optical", 0.0)])
def test_a_right_camera_sits_its_baseline_from_the_left_ones_frame(frame, x_m):
    rig = Rig(Setup(camera={"frame_id": frame}), {"camera": "/stereo/right/image_rect"})
    rig.cameras["camera"].add_info(right_camera_info())
    assert rig.camera(frame).position_m == pytest.approx((x_m, 0, 0))


def test_a_calibration_file_gives_the_baseline_too(tmp_path):
    (path := tmp_path / "right.yaml").write_text(
        "{image_width: 32, image_height: 24, camera_matrix: [30, 0, 16, 0, 30, 12, 0, 0, 1],"
        " projection_matrix: [30, 0, 16, -3.6, 0, 30, 12, 0, 0, 0, 1, 0]}"
    )
    scenario = load_scenario("demo", {"camera.calibration": str(path), "camera.rectified": True})
    assert Rig(scenario).camera("").position_m == pytest.approx((0.12, 0, 0))


def centre_in_body_m(rig, frame):
    """Of a depth image whose only return is 2 m along the axis."""
    pixels = np.zeros((24, 32), "<u2")
    pixels[12, 16] = 2000
    image = cdr.made(DEPTH.type, cdr.header(START, frame), 24, 32, "16UC1", 0, 64, pixels.view(np.uint8).ravel())
    scan, lidar, _ = rig.scan(image)
    return lidar.R_body_sensor @ scan.points_m[0] + lidar.position_m


def test_a_rectified_depth_image_has_its_r_and_its_baseline():
    rig = Rig(Setup(lidar={"rpy_rad": HERE}), {"lidar": "/depth/image_rect_raw"})
    rig.lidars["lidar"].add_info(right_camera_info(turn := Rotation.from_euler("y", 0.1)))
    assert centre_in_body_m(rig, "lidar") == pytest.approx(turn.inv().apply([0.12, 0, 2]))


def test_a_depth_camera_with_no_stated_turn_looks_where_the_camera_does():
    rig = Rig(Setup(lidar={"frame_id": "depth_frame"}), {"lidar": "/depth/image_raw"})
    rig.lidars["lidar"].add_info(right_camera_info())
    assert centre_in_body_m(rig, "depth_frame") == pytest.approx((0, -2, 0))


@pytest.mark.parametrize("felt", [(0, 0, 9.81), (-6.9, 6.9, 0), (0, 0.02, -0.99)], ids=["level", "tilted", "in g"])
def test_gravity_is_not_taken_for_thrust(felt):
    with pytest.raises(InputError, match="chaser/imu: reads gravity"):
        Rig(Setup()).imu.thrust(encode.imu(START, "", felt, HERE, 0.0))


def test_a_burn_of_one_metre_a_second_squared_is_thrust():
    imu = Rig(Setup()).imu
    felt = [imu.thrust(encode.imu(START, "", (0, 0, a), HERE, 0.0)).acceleration_m_s2[2] for a in (0, 1)]
    assert felt == [0, 1]


@pytest.mark.parametrize(
    ("field", "scanning", "warns"),
    [("intensity", None, False), ("ring", None, True), ("ring", False, False), ("intensity", True, True)],
)
def test_a_lidar_that_is_known_to_scan_and_sends_no_point_times_is_warned_of(field, scanning, warns):
    cloud = encode.cloud(START, "lidar", np.ones((5, 3)), np.zeros(5))
    cloud.fields[3].name = field
    _, lidar, warning = Rig(Setup(lidar={"scanning": scanning})).scan(cloud)
    assert ("the clouds have no point times" in warning) == bool(lidar.scanning) == warns
