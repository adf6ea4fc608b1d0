"""The simulation bridge's node."""

from relnav_geometry.target import Target
from relnav_ros import topics
from relnav_ros.messages import display, encode
from relnav_ros.node import Node, message_type
from relnav_ros.source import Source
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.simulator import Instant, Simulator

_LINEAR = [0, 7, 14]
"""The variances of x, y and z in a message's 6 x 6 covariance."""


class BridgeNode:
    def __init__(self, node: Node, world: World, target: Target, source: Source) -> None:
        self._world, self._simulator, self._source = world, Simulator(world, target), source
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

    def _send(self, instant: Instant, *, first: bool) -> None:
        simulator, source, camera, lidar = self._simulator, self._source, self._world.camera, self._world.lidar
        stamp_ns = simulator.start_ns + round(instant.t * 1e6) * 1000
        # A sensor's own clock is off by what the navigation nodes will add back.
        camera_ns, lidar_ns = (stamp_ns - round(sensor.clock_offset_s * 1e9) for sensor in (camera, lidar))
        messages = []
        own = self._world.truth.chaser
        if instant.has_fix:
            odometry = encode.fix(stamp_ns, simulator.fix(instant), (self._frames.inertial, self._frames.body))
            odometry.pose.covariance[_LINEAR] = own.position_m**2
            odometry.twist.covariance[_LINEAR] = own.velocity_m_s**2
            messages.append((topics.CHASER, odometry))
        if own.published:
            messages.append((topics.IMU, encode.thrust(stamp_ns, simulator.thrust(instant), self._frames.body)))
        if instant.has_image:
            messages.append((topics.CAMERA_INFO, encode.camera_info(camera_ns, camera)))
            messages.append((topics.IMAGE, encode.image(camera_ns, camera.frame_id, simulator.image(instant))))
        if instant.has_cloud:
            scan = simulator.cloud(instant)
            messages.append((topics.CLOUD, encode.cloud(lidar_ns, lidar.frame_id, scan.points_m, scan.times_s)))
        if first:
            source.await_graph()
        source.advance_to(stamp_ns)
        for topic, message in messages:
            source.send(topic, message)
        if instant.t.is_integer():
            source.send(
                topics.TRUTH,
                encode.odometry(stamp_ns, instant.relative, None, (self._frames.lvlh, self._frames.target)),
            )
            source.close_second(stamp_ns)
            if self._ghosts.get_subscription_count():
                ghost = display.placed(self._ghost, instant.relative[:3], instant.relative[6:10])
                self._ghosts.publish(display.array(stamp_ns, self._frames.lvlh, [ghost]))
            source.give_way(1 / max(camera.rate_hz, lidar.rate_hz, 1))
