"""The navigation nodes with nothing pacing them, fed by a fast camera and a fast LiDAR."""

import os
import threading
import time

import numpy as np
from common import report

from relnav import load_scenario
from relnav._scenario import config_folder
from relnav.graph import description, supervisor
from relnav_analysis.metrics import scaled_nees, state_errors
from relnav_filter.estimate import from_status
from relnav_geometry.target import load_target
from relnav_ros import topics
from relnav_ros.messages import decode, encode
from relnav_ros.topics import SECOND_NS
from relnav_sim_bridge.simulator import Simulator

_DURATION_S, _FROM_S, _FIX_HZ = 60, 15, 5
_FAST = {"duration_s": _DURATION_S, "camera.rate_hz": 30, "lidar.rate_hz": 10, "truth.lidar.scan_s": 0.1}
_FAST["filter.output_rate_hz"] = 10


def _script(world):
    """Each message with the time that it is sent at and that of its stamp; and the truth. It takes 5 GB."""
    simulator, sends, truth = Simulator(world, load_target(world.target)), [], {}
    for now in simulator.instants():
        if round(now.t * _FIX_HZ, 3).is_integer():
            sends.append((now.t, now.t, topics.CHASER, encode.fix(0, simulator.fix(now))))
        if now.has_image:
            sends.append((now.t, now.t, topics.IMAGE, encode.image(0, world.camera.frame_id, simulator.image(now))))
        if now.has_cloud:
            scan = simulator.cloud(now)
            cloud = encode.cloud(0, world.lidar.frame_id, scan.points_m, scan.times_s)
            sends.append((now.t + world.truth.lidar.scan_s, now.t, topics.CLOUD, cloud))
        truth[round(now.t, 3)] = now.relative
    return sorted(sends, key=lambda send: send[0]), truth


def _listen_and_send(node, sends):
    """The stamp of t = 0, the statuses, and the frames of corners."""
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from sensor_msgs.msg import PointCloud2

    statuses, frames = [], []
    node.create_subscription(DiagnosticArray, topics.STATUS.name, statuses.append, 100)
    node.create_subscription(PointCloud2, topics.CORNERS_3D.name, frames.append, 100)
    kinds = {topic: type(message) for _, _, topic, message in sends}
    out = {topic: node.create_publisher(kind, topic.name, 10) for topic, kind in kinds.items()}
    while not (statuses and all(publisher.get_subscription_count() for publisher in out.values())):
        rclpy.spin_once(node, timeout_sec=0.1)
    start_ns = (time.time_ns() // SECOND_NS + 5) * SECOND_NS

    def send():
        for sent_t, t, topic, message in sends:
            message.header.stamp = encode.time(start_ns + round(t * 1e6) * 1000)
            time.sleep(max(start_ns / 1e9 + sent_t - time.time(), 0))
            out[topic].publish(message)
        time.sleep(2)

    (sender := threading.Thread(target=send)).start()
    while sender.is_alive():
        rclpy.spin_once(node, timeout_sec=0.1)
    return start_ns, statuses, frames


def fast_camera(scratch):
    """On `field`, with the chaser's attitude at 5 Hz. The sender shares the cores with the nodes."""
    import rclpy

    world = load_scenario("field", _FAST)
    sends, truth = _script(world)
    with supervisor.own_domain() as domain:
        specs = description.navigation(world, "field", sim_time=False)
        nodes = [supervisor.start(spec, scratch, {"ROS_DOMAIN_ID": str(domain)}) for spec in specs]
        os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(config_folder() / "fastdds.xml")
        try:
            rclpy.init(args=[], domain_id=domain)
            start_ns, statuses, frames = _listen_and_send(rclpy.create_node("sensors"), sends)
            rclpy.shutdown()
        finally:
            del os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"]
            supervisor.stop(nodes, 10)

    def scored(messages):
        timed = ((round((decode.stamp_ns(message) - start_ns) / 1e9, 3), message) for message in messages)
        return {t: message for t, message in timed if _FROM_S < t <= _DURATION_S}

    estimates = {t: from_status(decode.values(message)) for t, message in scored(statuses).items()}
    sent = (_DURATION_S - _FROM_S) * world.camera.rate_hz
    read = sum(frame.width > 1 for frame in scored(frames).values()) / sent
    fused = read * np.mean([estimate.figures.get("corners_used", 0) > 0 for estimate in estimates.values()])
    errors = state_errors(np.array([truth[t] for t in estimates]), np.array([e.state for e in estimates.values()]))
    snees = scaled_nees(errors, np.array([estimate.covariance for estimate in estimates.values()])).mean()
    dropped = np.ptp([estimate.figures["dropped"] for estimate in estimates.values()])
    metres, radians = np.sqrt(np.square(errors).reshape(-1, 4, 3).sum(axis=2).mean(axis=0))[[0, 2]]
    text = f"{fused:.1%} of the frames fused; {dropped:.0f} inputs dropped; "
    text += f"{1e3 * metres:.1f} mm, {np.degrees(radians):.3f} deg, SNEES {snees:.2f}"
    report(
        "A 30 Hz camera and a 10 Hz LiDAR, live, with the output at 10 Hz",
        text,
        "95 %; consistent",
        fused >= 0.95 and snees < 2,
    )
