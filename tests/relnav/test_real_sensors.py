"""The three navigation nodes with nothing pacing them, as `navigation.launch.py` starts them."""

import itertools
import signal
import subprocess
import time

import numpy as np
import pytest
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, PointCloud2
from std_srvs.srv import Trigger

from relnav import load_scenario, simulate
from relnav_geometry.measurements import Corners
from relnav_ros import topics
from relnav_ros.messages import cdr, decode, encode
from relnav_ros.node import message_type

import drivers
import faults
from live_graph import navigation
from support import RELNAV, started, wait_for

STILL = {
    "orbit": None,
    "truth.rate_rad_s": [0, 0, 0],
    "truth.velocity_m_s": [0, 0, 0],
    "filter.motion": "constant_rate",
}
# A larger image would overflow the default shared memory of the test's own publisher whenever no other core is free.
SMALL = {"camera": {"width": 512, "height": 384, "fx": 540, "fy": 540, "cx": 256, "cy": 192}}


def seconds(statuses):
    """How far the filter has come. It stays at 0 until its time has started."""
    return float(statuses[-1][1]["t"])


def test_a_fast_best_effort_camera_of_the_users_own_is_tracked_at_1_hz(tmp_path, domain):
    world = load_scenario("demo", {**STILL, **SMALL, "duration_s": 3})
    readings = list(simulate(world))
    pictures = itertools.cycle([encode.image(0, "camera_optical", reading.image) for reading in readings])
    changes = {**STILL, "topics.image": "/eye/image", "detector.follow": False}  # a tracking detector would keep up
    with navigation(tmp_path, domain, changes) as (node, spin, statuses, poses, processes, start):
        assert (statuses[0][1]["cause"], statuses[0][1]["dropped"]) == ("camera/image_raw is silent", "0.0")
        images = node.create_publisher(Image, "/eye/image", qos_profile_sensor_data)
        infos = node.create_publisher(CameraInfo, "/eye/camera_info", 5)
        broken, behind_ns = False, 0

        def send():
            picture = next(pictures)
            picture.header.stamp = encode.time(time.time_ns() - behind_ns)
            picture.encoding = "32FC1" if broken else "mono8"
            infos.publish(encode.camera_info(time.time_ns(), world.camera))
            images.publish(picture)

        def until(condition):
            seen = len(statuses)
            wait_for(lambda: any(condition(values) for _, values in statuses[seen:]), 90, spin)

        timer = node.create_timer(1 / 100, send)
        until(lambda values: values["mode"] == "tracking" and float(values["t"]) > 6 and float(values["dropped"]) > 0)
        wait_for(lambda: len(poses) >= 3, 30, spin)
        assert set(np.diff([decode.stamp_ns(pose) for pose in poses])) == {10**9}
        assert poses[-1].pose.pose.position.y == pytest.approx(readings[0].truth[1], abs=0.3)
        assert abs(decode.stamp_ns(poses[-1]) - time.time_ns()) < 10e9

        timer.timer_period_ns = 200_000_000
        with started([*RELNAV, "check", "live"], stdout=subprocess.PIPE, text=True) as check:
            wait_for(lambda: check.poll() is not None, 90, spin)
            assert "/eye/image is read as camera/image_raw" in (printed := check.stdout.read())
            assert "Nothing stands in the way" in printed
        client = node.create_client(Trigger, "relnav/reset")
        wait_for(client.service_is_ready, 30, spin)
        client.call_async(Trigger.Request())
        until(lambda values: values["mode"] == "acquiring")

        processes["detector"].kill()
        processes["detector"].wait()
        until(lambda values: "camera/image_raw is silent" in values["cause"])
        start("detector")
        until(lambda values: values["mode"] == "tracking")

        behind_ns = 100 * 10**9  # as when a bag loops
        until(lambda values: values["mode"] == "acquiring" and float(values["t"]) < 5)
        until(lambda values: values["mode"] == "tracking")
        broken = True
        until(lambda values: "32FC1" in values["cause"])


def test_a_reliable_camera_is_heard_and_a_lidar_on_another_clock_is_named(tmp_path, domain):
    world = load_scenario("demo", {**STILL, **SMALL, "duration_s": 1})
    reading = next(simulate(world))
    with navigation(tmp_path, domain, {**STILL, **SMALL}) as (node, spin, statuses, *_):
        images = node.create_publisher(Image, "camera/image_raw", 2)
        clouds = node.create_publisher(PointCloud2, "lidar/points", 2)

        def send():
            images.publish(encode.image(time.time_ns(), "camera_optical", reading.image))
            if seconds(statuses) > 0:  # time is the camera's only if that is heard within 3 s of the first cloud
                clouds.publish(encode.cloud(time.time_ns() + 37 * 10**9, "lidar", reading.cloud))

        node.create_timer(0.05, send)
        wait_for(lambda: "by their arrival, -37.000 s is added" in statuses[-1][1]["cause"], 90, spin)
        wait_for(lambda: statuses[-1][1]["mode"] == "tracking", 90, spin)


def test_a_bag_of_ours_that_is_played_with_a_late_clock_a_spike_and_its_old_corners_is_tracked(tmp_path, domain, capfd):
    log, off = drivers.recorded(), {"topics.imu": "none", "topics.odometry": "none"}
    spiked = 8
    drivers.shift(drivers.on(drivers.CLOUD, log)[spiked].message, 5)
    faults.halved(log)  # for the same reason as SMALL
    camera = load_scenario("demo", {"camera.width": 480, "camera.height": 320}).camera
    stale = Corners(np.arange(6), np.full((6, 2), 9.0), np.tile(np.eye(2), (6, 1, 1)), *np.ones((3, 6)))
    with navigation(tmp_path, domain, off, sim_time=True) as (node, spin, statuses, poses, *_):
        played = (*topics.INPUTS.values(), topics.CORNERS, topics.CORNERS_3D, topics.CLOCK)
        out = {f"/{t.name.lstrip('/')}": node.create_publisher(message_type(t), t.name, 20) for t in played}
        compressed = node.create_publisher(CompressedImage, topics.COMPRESSED.name, 2)
        heard = []
        node.create_subscription(PointCloud2, topics.OWN_CORNERS_3D.name, heard.append, 20)
        readers = {drivers.IMAGE: 2, drivers.INFO: 3, drivers.CLOUD: 2, "/relnav/corners": 1, "/clock": 3}

        def let_the_filter_idle():
            waited = len(statuses)
            wait_for(lambda: len(statuses) >= waited + 2, 60, spin)

        wait_for(lambda: all(out[name].get_subscription_count() == n for name, n in readers.items()), 90, spin)
        out[drivers.INFO].publish(cdr.written(drivers.on(drivers.INFO, log)[0].message))
        let_the_filter_idle()
        assert compressed.get_subscription_count() == 0
        assert not poses
        assert "nothing publishes /clock" in capfd.readouterr().err
        for second in range(13):
            rows = [row for row in log if row.second == second]
            if second:
                out["/clock"].publish(Clock(clock=encode.time(rows[0].logged_ns)))
            for name in ("/relnav/corners", "/relnav/corners_3d"):
                out[name].publish(encode.corners(rows[0].logged_ns, "camera_optical", stale, camera))
            for row in sorted(rows, key=lambda row: row.topic == drivers.IMAGE):
                out[row.topic].publish(cdr.written(row.message))
            wait_for(lambda: heard and decode.stamp_ns(heard[-1]) == rows[0].logged_ns, 60, spin)  # noqa: B023
            # If /clock ran on while the filter was busy, the spike would seem to have come on time.
            if not second:
                let_the_filter_idle()
            elif second != spiked:  # that estimate waits for its cloud until the clock moves
                wait_for(lambda: seconds(statuses) >= second, 60, spin)  # noqa: B023
        wait_for(lambda: poses and decode.stamp_ns(poses[-1]) == log[-1].logged_ns, 30, spin)
        assert [out[name].get_subscription_count() for name in (drivers.IMU, drivers.ODOMETRY)] == [0, 0]
    in_time = [stamp_ns for stamp_ns, _ in statuses if stamp_ns >= log[0].logged_ns]
    assert in_time[-9:] == [log[0].logged_ns + second * 10**9 for second in range(4, 13)]
    assert len(in_time) < 20
    assert (statuses[-1][1]["mode"], statuses[-1][1]["dropped"]) == ("tracking", "1.0")
    assert decode.vector(poses[-1].pose.pose.position, "") == pytest.approx(drivers.true_states()[-1, :3], abs=0.1)


def test_a_node_ends_cleanly_however_often_it_is_interrupted(tmp_path, domain):
    with navigation(tmp_path, domain, {"topics.image": "none"}) as (*_, processes, _):
        node = processes["filter"]
        wait_for(lambda: node.send_signal(signal.SIGINT) or node.poll() is not None, 30, lambda: time.sleep(0.005))
    assert node.returncode == 0
