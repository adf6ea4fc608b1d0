"""The simulation bridge's node."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from relnav_geometry.sensors import Sensor
from relnav_geometry.target import Target
from relnav_ros import topics
from relnav_ros.messages import display, encode
from relnav_ros.node import Node, message_type
from relnav_ros.source import Source
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.simulator import Instant, Simulator

_LINEAR = [0, 7, 14]
"""The variances of x, y and z in a message's 6 x 6 covariance."""


def _own_stamp_ns(stamp_ns: int, sensor: Sensor) -> int:
    """A sensor's own clock is off by what the navigation nodes will add back."""
    return stamp_ns - round(sensor.clock_offset_s * 1e9)


class BridgeNode:
    def __init__(self, node: Node, world: World, target: Target, source: Source) -> None:
        self._world = world
        self._simulator = Simulator(world, target)
        self._source = source
        self._camera_topics = {name: topics.of_camera(name, camera.topic) for name, camera in world.all_cameras.items()}
        self._lidar_topics = {name: topics.of_lidar(name, lidar.topic) for name, lidar in world.all_lidars.items()}
        source.advertise([*chain(*self._camera_topics.values()), *self._lidar_topics.values()])
        sensors = [*world.all_cameras.values(), *world.all_lidars.values()]
        self._period_s = 1 / max(1.0, *(sensor.rate_hz for sensor in sensors))
        # An Imu that is turned cannot be sent in the body's frame, since navigation would take it as not turned.
        self._imu_frame = world.imu.frame_id or world.frame_prefix + ("imu" if any(world.imu.rpy_rad) else topics.BODY)
        self._frames = topics.Frames(world.frame_prefix)
        self._ghost = display.shape("truth", self._simulator.target, (0.6, 0.9, 1.0, 0.3))
        self._ghosts = node.publisher(topics.TRUTH_MARKERS, depth=2)
        if mounts := node.publisher(topics.TF_STATIC, depth=1):
            links = encode.static_transforms(self._simulator.start_ns, world)
            mounts.publish(message_type(topics.TF_STATIC)(transforms=links))

    def run(self) -> None:
        for index, instant in enumerate(self._simulator.instants()):
            self._send(instant, first=index == 0)
        self._source.await_end()

    def _messages(self, instant: Instant, stamp_ns: int) -> Iterator[tuple[topics.Topic, Any]]:
        simulator = self._simulator
        own = self._world.truth.chaser
        if instant.has_fix:
            odometry = encode.fix(stamp_ns, simulator.fix(instant), (self._frames.inertial, self._frames.body))
            odometry.pose.covariance[_LINEAR] = own.position_m**2
            odometry.twist.covariance[_LINEAR] = own.velocity_m_s**2
            yield topics.CHASER, odometry
        if own.published:
            measured = simulator.acceleration(instant), simulator.rate(instant), simulator.rate_sigma(instant)
            yield topics.IMU, encode.imu(stamp_ns, self._imu_frame, *measured)
        for name in instant.cameras:
            camera = self._world.all_cameras[name]
            image_topic, info_topic = self._camera_topics[name]
            camera_ns = _own_stamp_ns(stamp_ns, camera)
            yield info_topic, encode.camera_info(camera_ns, camera)
            yield image_topic, encode.image(camera_ns, camera.frame_id, simulator.image(instant, name))
        for name in instant.lidars:
            lidar = self._world.all_lidars[name]
            scan = simulator.cloud(instant, name)
            cloud = encode.cloud(_own_stamp_ns(stamp_ns, lidar), lidar.frame_id, scan.points_m, scan.times_s)
            yield self._lidar_topics[name], cloud

    def _send(self, instant: Instant, *, first: bool) -> None:
        source = self._source
        stamp_ns = self._simulator.start_ns + round(instant.t * 1e6) * 1000
        messages = list(self._messages(instant, stamp_ns))  # rendered before the wait, so that they go out on time
        if first:
            source.await_graph()
        source.advance_to(stamp_ns)
        for topic, message in messages:
            source.send(topic, message)
        if instant.t.is_integer():
            frames = (self._frames.lvlh, self._frames.target)
            source.send(topics.TRUTH, encode.odometry(stamp_ns, instant.relative, None, frames))
            source.close_second(stamp_ns)
            if self._ghosts.get_subscription_count():
                ghost = display.placed(self._ghost, instant.relative[:3], instant.relative[6:10])
                self._ghosts.publish(display.array(stamp_ns, self._frames.lvlh, [ghost]))
            source.give_way(self._period_s)
