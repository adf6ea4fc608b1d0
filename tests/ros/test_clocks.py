"""The outputs' times, what a live node skips, and the live clock on real DDS."""

import threading
import time

import numpy as np
import pytest
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from relnav_dynamics.setup import Setup
from relnav_geometry.sensors import Camera
from relnav_ros import topics
from relnav_ros.cadence import Cadence
from relnav_ros.clocks.base import Consumer
from relnav_ros.clocks.live import LiveClock
from relnav_ros.clocks.skipping import CloudBudget, FrameQueue
from relnav_ros.messages import encode
from relnav_ros.node import Node
from relnav_ros.timeline import Timeline

from support import wait_for

S = 10**9
START = 1_790_000_003 * S


@pytest.mark.parametrize("rate_hz", [0.1, 1, 2.5, 30, 50])
def test_outputs_step_evenly_from_the_origin_and_do_not_drift(rate_hz):
    cadence, times_ns = Cadence(rate_hz, START), [START]
    for _ in range(90):
        times_ns.append(cadence.after(times_ns[-1]))
    assert np.array(times_ns) - START == pytest.approx(np.arange(91) * S / rate_hz, rel=0, abs=500)
    assert [cadence.at_or_after(ns) for ns in times_ns] == times_ns
    assert [cadence.before(ns) for ns in times_ns[1:]] == times_ns[:-1]
    assert cadence.at_or_after(START + 100_000 * S) == START + 100_000 * S
    assert sum(map(cadence.is_nearest_to_a_second, times_ns[1:])) == min(int(90 / rate_hz), 90)


def test_at_10_hz_an_output_does_not_wait_for_a_camera_at_1_hz():
    timeline, delays_s = Timeline("camera", {}, lambda *fault: pytest.fail(str(fault)), None, 10), {}
    for step in range(1000):
        clock_ns = step * S // 100
        if step % 100 == 0:
            timeline.place("camera", START + clock_ns, clock_ns, None)
        delays_s |= {(ns - START) / S: (clock_ns + START - ns) / S for ns in timeline.due(clock_ns, S)}
    assert list(delays_s) == pytest.approx(np.arange(100) / 10)
    assert max(delay_s for t, delay_s in delays_s.items() if t > 2) < 0.011


@pytest.mark.parametrize(("output_hz", "cloud_s", "fused_a_second"), [(1, 0.1, 5), (10, 0.01, 10), (10, 0.2, 2.5)])
def test_clouds_take_at_most_half_of_the_filters_time_at_any_output_rate(output_hz, cloud_s, fused_a_second):
    budget, fused = CloudBudget(output_hz, lidars=1), 0
    budget.fused(1, cloud_s)
    for output in np.arange(100).reshape(10 * output_hz, -1):
        fused += min(sum(budget.admits("lidar", START + int(n) * S // 10) for n in output), budget.most)
    assert fused / 10 == fused_a_second


def test_a_fast_camera_loses_only_its_own_frames_and_the_cameras_take_turns():
    dropped = []
    frames = FrameQueue(["fast", "slow"], dropped.append)
    frames.put("slow", 0)
    for n in range(100):
        frames.put("fast", n)
    assert [frames.take(0)[0] for _ in range(2)] == ["fast", "slow"]
    assert sum(dropped) + 1 + len(list(iter(lambda: frames.take(0), None))) == 100
    assert sum(dropped) > 0


@pytest.fixture
def node(domain):
    import rclpy

    rclpy.init(args=[], domain_id=domain, signal_handler_options=rclpy.SignalHandlerOptions.NO)
    ros = rclpy.create_node("follower")
    yield Node(ros, threading.Event())
    ros.destroy_node()
    rclpy.shutdown()


def test_live_each_lidars_sectors_are_joined_and_a_topic_may_carry_depth_images(node):
    setup = Setup(camera={"enabled": False}, lidars={"aft": {"topic": "/rear/cloud"}, "tof": {"topic": "/tof/image"}})
    node.names |= topics.stated_names(setup)
    clock, scans = LiveClock(node, setup), {"lidar": [], "aft": [], "tof": []}

    def use(topic, time_ns, message):
        scans[topic.sensor].append(clock.rig.scan(message, time_ns, topic.sensor)[0].points_m)

    clock.follow(Consumer(topics.for_all(setup, *topics.SCANS), use, patience_s=0.1))
    kinds = {
        "lidar/points": PointCloud2,
        "/rear/cloud": PointCloud2,
        "/tof/image": Image,
        "/tof/camera_info": CameraInfo,
    }
    out = {name: node.ros.create_publisher(kind, name, 100) for name, kind in kinds.items()}
    wait_for(lambda: all(each.get_subscription_count() for each in out.values()), 30, lambda: node.spin_once(0.02))
    azimuth = np.repeat(np.linspace(-0.2, 0.2, 30), 4)
    points_m = 20 * np.column_stack([np.cos(azimuth), np.sin(azimuth), np.tile(np.linspace(-0.1, 0.1, 4), 30)])
    depths_mm = np.full((16, 16), 5000, "<u2")

    def send():
        now_ns = time.time_ns()
        for name, frame, count in (("lidar/points", "lidar", 3), ("/rear/cloud", "aft", 5)):
            for index, sector in enumerate(np.split(points_m, count)):
                out[name].publish(encode.cloud(now_ns + index * 1000, frame, sector))
        out["/tof/camera_info"].publish(encode.camera_info(now_ns, Camera(width=16, height=16, cx=8, cy=8)))
        header = encode.header(now_ns, "tof")
        out["/tof/image"].publish(
            Image(header=header, height=16, width=16, encoding="16UC1", step=32, data=depths_mm.tobytes())
        )

    node.every(0.1, send)
    wait_for(lambda: min(map(len, scans.values())) >= 5, 30, lambda: node.spin_once(0.02))
    for sensor in ("lidar", "aft"):  # the first scan is not known to come in sectors, and so is in two parts
        assert all(np.allclose(scan, points_m, atol=1e-5) for scan in scans[sensor][2:])
    assert scans["tof"][-1][:, 2] == pytest.approx(np.full(256, 5.0))
