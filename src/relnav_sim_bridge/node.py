"""The simulation bridge's node."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from relnav_geometry.sensors import Sensor
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_ros import topics
from relnav_ros.cadence import Cadence
from relnav_ros.messages import encode
from relnav_ros.node import Node, message_type
from relnav_ros.source import Source
from relnav_ros.topics import SECOND_NS
from relnav_sim_bridge.flight import Flight
from relnav_sim_bridge.lockstep import Lockstep
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.simulator import Instant, Simulator

_LINEAR = [0, 7, 14]
"""The variances of x, y and z in a message's 6 x 6 covariance."""


def _own_stamp_ns(stamp_ns: int, sensor: Sensor) -> int:
    """A sensor's own clock is off by what the navigation nodes will add back."""
    return stamp_ns - round(sensor.clock_offset_s * 1e9)


class BridgeNode:
    def __init__(
        self, node: Node, world: World, target: Target, source: Source, output_rate_hz: float, patience_s: float
    ) -> None:
        """`patience_s` is how long it waits for a controller's wrench."""
        self._world = world
        self._simulator = Simulator(world, target, commanded=world.controller != "none")
        commanded = self._simulator.commanded
        self._lockstep = commanded and Lockstep(node, source, commanded.thrusters, patience_s)
        self._flight_figures = commanded and node.publisher(topics.FLIGHT)
        self._source = source
        self._flight = commanded or Flight(world, target)
        """For the truth at the outputs that fall between the sensors' instants."""
        self._cadence = Cadence(output_rate_hz, self._simulator.start_ns)
        self._output_ns = self._simulator.start_ns
        """The time of the next output."""
        sensors = [*world.all_cameras.values(), *world.all_lidars.values()]
        self._period_s = 1 / max(1.0, *(sensor.rate_hz for sensor in sensors))
        # An Imu that is turned cannot be sent in the body's frame, since navigation would take it as not turned.
        self._imu_frame = world.imu.frame_id or world.frame_prefix + ("imu" if any(world.imu.rpy_rad) else topics.BODY)
        self._frames = topics.Frames(world.frame_prefix)
        self._true_figures = node.publisher(topics.TRUE_FIGURES, depth=2)
        if mounts := node.publisher(topics.TF_STATIC, depth=1):
            links = encode.static_transforms(self._simulator.start_ns, world)
            mounts.publish(message_type(topics.TF_STATIC)(transforms=links))

    def run(self) -> None:
        stamp_ns = 0
        for index, instant in enumerate(self._simulator.instants()):
            stamp_ns = self._simulator.start_ns + round(instant.t * 1e6) * 1000
            messages = list(self._messages(instant, stamp_ns))  # rendered before the wait, so that they go out on time
            if index == 0:
                self._source.await_graph()
            if index == 0 and self._lockstep and self._world.controller == "external":
                self._lockstep.await_user()
            self._close_outputs_before(stamp_ns)
            self._send(instant, stamp_ns, messages)
            if self._lockstep:
                self._lockstep.obey(self._cadence.before(self._output_ns))
                if self._lockstep.is_over:
                    break
        self._close_outputs_before(self._cadence.at_or_after(stamp_ns) + 1)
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
            camera_ns = _own_stamp_ns(stamp_ns, camera)
            yield topics.of_sensor(topics.CAMERA_INFO, name), encode.camera_info(camera_ns, camera)
            image = encode.image(camera_ns, camera.frame_id, simulator.image(instant, name))
            yield topics.of_sensor(topics.IMAGE, name), image
        for name in instant.lidars:
            lidar = self._world.all_lidars[name]
            scan = simulator.cloud(instant, name)
            cloud = encode.cloud(_own_stamp_ns(stamp_ns, lidar), lidar.frame_id, scan.points_m, scan.times_s)
            yield topics.of_sensor(topics.CLOUD, name), cloud

    def _send(self, instant: Instant, stamp_ns: int, messages: list[tuple[topics.Topic, Any]]) -> None:
        source = self._source
        source.advance_to(stamp_ns)
        for topic, message in messages:
            source.send(topic, message)
        if stamp_ns == self._output_ns:
            self._close_output(instant.relative)
        if instant.t.is_integer():
            if self._true_figures.get_subscription_count():
                figures = {name: str(value) for name, value in self._simulator.true_figures(instant).items()}
                self._true_figures.publish(encode.diagnostics(stamp_ns, figures))
            if self._flight_figures:
                figures = {name: str(value) for name, value in self._simulator.flight_figures(instant).items()}
                self._flight_figures.publish(encode.diagnostics(stamp_ns, figures))
            source.give_way(self._period_s)

    def _close_outputs_before(self, stamp_ns: int) -> None:
        """Rendering the next instant has delayed these. They catch up, so that the run keeps to its speed."""
        while self._output_ns < stamp_ns:
            t = (self._output_ns - self._simulator.start_ns) / SECOND_NS
            relative = self._flight.sample(np.array([t])).relative[0]
            self._source.advance_to(self._output_ns, may_rush=True)
            self._close_output(relative)

    def _close_output(self, relative: Array) -> None:
        """Send the truth for the next output, which is then complete."""
        frames = (self._frames.lvlh, self._frames.target)
        self._source.send(topics.TRUTH, encode.odometry(self._output_ns, relative, None, frames))
        self._source.close(self._output_ns)
        self._output_ns = self._cadence.after(self._output_ns)
