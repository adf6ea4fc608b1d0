"""The filter's node: corners, clouds and the chaser's own state in; pose and status out, once a second."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from std_msgs.msg import Bool
from std_srvs.srv import Trigger

from relnav_dynamics.setup import Setup
from relnav_filter.estimate import Estimate, status_values
from relnav_filter.filter import Filter
from relnav_filter.sequencer import Sequencer
from relnav_filter.settings import FilterSettings
from relnav_filter.view import View
from relnav_filter.warm_up import warm_up
from relnav_geometry.rotations import quad, turn_into
from relnav_geometry.sensors import Sensor
from relnav_geometry.target import Target
from relnav_io.errors import InputError
from relnav_ros import topics
from relnav_ros.messages import decode, encode
from relnav_ros.node import Node, message_type
from relnav_ros.pacing import Deadline
from relnav_ros.rig import corrected_ns
from relnav_ros.topics import Topic

_LEVELS = {"tracking": 0, "lidar_only": 0, "acquiring": 1, "coasting": 1, "lost": 2}
_OWN_STATE_QUEUE, _CLOUD_QUEUE = 200, 60
_CLOUD_BUDGET_S = 0.5
"""Live, the time that a second's clouds may take. Those that do not fit in it are skipped."""


class FilterNode:
    def __init__(self, node: Node, setup: Setup, target: Target, settings: FilterSettings, timeout_s: float) -> None:
        self._node, self._setup, self._target, self._settings = node, setup, target, settings
        node.warm_up(lambda: warm_up(settings, target, setup))
        self._sequencer = Sequencer(Filter(settings, target, setup))
        self._rig = node.follow_rig(setup)
        self._view, self._deadline = View(node, target), Deadline(timeout_s)
        outputs = (topics.POSE, topics.ODOMETRY, topics.STATUS, topics.DIAGNOSTICS, topics.OUTAGE, topics.TF)
        self._out = {topic: node.publisher(topic) for topic in outputs}
        sensors = {topics.IMAGE: setup.camera, topics.CLOUD: setup.lidar}
        self._streams = [stream for stream, sensor in sensors.items() if sensor.enabled]
        self._ledger = node.follow_ledger([*self._streams, topics.CHASER, topics.IMU], self._settle)
        self._most_clouds = 10
        self._fault, self._poll = "", node.every(0.1, self._settle)
        self._poll.cancel()  # until there is a deadline to watch, so that an idle node sleeps
        if setup.camera.enabled:
            node.subscribe(topics.CORNERS_3D, self._receiver(topics.IMAGE, self._add_corners, setup.camera))
        node.subscribe_to_sensor(topics.CHASER, self._receiver(topics.CHASER, self._add_fix), _OWN_STATE_QUEUE)
        node.subscribe_to_sensor(topics.IMU, self._receiver(topics.IMU, self._add_thrust), _OWN_STATE_QUEUE)
        for topic in (topics.CLOUD, topics.DEPTH) if setup.lidar.enabled else ():
            node.subscribe_to_sensor(topic, self._receiver(topics.CLOUD, self._add_cloud, setup.lidar), _CLOUD_QUEUE)
        node.subscribe(topics.FAULTS, self._on_fault)
        node.ros.create_service(Trigger, topics.RESET_SERVICE, self._on_reset)
        if not node.paced:
            node.every(1.0, self._say_what_is_awaited)
        self.run = node.run

    def _receiver(
        self, stream: Topic, add: Callable[[int, Any], None], sensor: Sensor | None = None
    ) -> Callable[[Any], None]:
        def receive(message: Any) -> None:
            stamp_ns = decode.stamp_ns(message)
            own_ns = corrected_ns(stamp_ns, sensor) if sensor else stamp_ns
            self._ledger.heard(stream.name, stamp_ns)
            try:
                if stamp_ns <= 0:
                    raise InputError(f"{stream.name}: stamped zero; does its driver have a clock?")
                if not self._node.paced and self._deadline.heard(stream.name, own_ns, self._clock_ns()):
                    self._node.ros.get_logger().warning("time started over: acquiring anew")
                    self._sequencer = Sequencer(Filter(self._settings, self._target, self._setup))
                    self._sequencer.filter.forget()
                add(own_ns, message)
            except InputError as error:
                self._node.log_once(str(error))
                self._note(str(error), 1, own_ns)
            self._settle()

        return receive

    def _add_corners(self, stamp_ns: int, message: Any) -> None:
        corners = decode.corners(message, len(self._target.markers_m))
        camera = self._rig.camera(message.header.frame_id)
        self._sequencer.add_corners(stamp_ns, corners, camera)

    def _add_cloud(self, stamp_ns: int, message: Any) -> None:
        scan, lidar, warning = self._rig.scan(message)
        self._sequencer.add_cloud(stamp_ns, scan, lidar)
        if warning:
            self._node.log_once(warning)
            self._note(warning, 0, stamp_ns)

    def _add_fix(self, stamp_ns: int, message: Any) -> None:
        self._sequencer.add_fix(stamp_ns, decode.fix(message))

    def _add_thrust(self, stamp_ns: int, message: Any) -> None:
        self._sequencer.add_thrust(stamp_ns, decode.thrust(message))

    def _on_fault(self, message: Any) -> None:
        values = decode.values(message)
        self._note(values["fault"], int(values["dropped"]), decode.stamp_ns(message))

    def _note(self, fault: str, dropped: int, stamp_ns: int) -> None:
        self._sequencer.note(fault, dropped, stamp_ns if self._node.paced else 0)
        self._fault = fault or self._fault

    def _on_reset(self, _: Any, response: Any) -> Any:
        self._sequencer.filter.forget()
        response.success, response.message = True, "acquiring anew"
        return response

    def _clock_ns(self) -> int:
        """Simulated time stands still with a paused bag. Wall time may be stepped, so the steady clock stands in."""
        clock = self._node.ros.get_clock()
        return int(clock.now().nanoseconds) if clock.ros_time_is_active else time.monotonic_ns()

    def _settle(self) -> None:
        for second_ns in self._ledger.due() if self._node.paced else self._deadline.due(self._clock_ns()):
            self._publish(second_ns, self._estimate(second_ns))
        if self._deadline.started and self._poll.is_canceled():
            self._poll.reset()

    def _estimate(self, second_ns: int) -> Estimate:
        if self._node.paced:
            return self._sequencer.estimate(second_ns)
        started = time.monotonic()
        estimate = self._sequencer.estimate(second_ns, self._most_clouds)
        if fused := self._sequencer.clouds_fused:
            self._most_clouds = max(int(fused * _CLOUD_BUDGET_S / (time.monotonic() - started)), 1)
        return estimate

    def _say_what_is_awaited(self) -> None:
        if not self._clock_ns():
            self._node.log_once("use_sim_time is set, but nothing publishes /clock")
        if not self._deadline.started:
            cause = self._fault or f"{self._streams[0].name} is silent"
            waiting = Estimate(0.0, "acquiring", None, None, cause=cause, figures={**self._sequencer.filter.counts})
            self._publish(self._node.ros.get_clock().now().nanoseconds, waiting)

    def _publish(self, stamp_ns: int, estimate: Estimate) -> None:
        links = [(topics.BODY, np.zeros(3), turn_into(self._sequencer.filter.chaser.R_lvlh_body(estimate.t)))]
        if estimate.state is not None:
            odometry = encode.odometry(stamp_ns, estimate.state, estimate.covariance)
            self._out[topics.POSE].publish(encode.pose_of(odometry))
            self._out[topics.ODOMETRY].publish(odometry)
            links.append((topics.TARGET, estimate.state[:3], quad(estimate.state, 6)))
        self._out[topics.OUTAGE].publish(Bool(data=estimate.outage))
        summary = f"{estimate.mode}: {estimate.cause}" if estimate.cause else estimate.mode
        values = {**status_values(estimate), "datum": estimate.datum, "warning": estimate.warning}
        status = encode.diagnostics(stamp_ns, values, summary, max(_LEVELS[estimate.mode], bool(estimate.warning)))
        self._out[topics.STATUS].publish(status)
        self._out[topics.DIAGNOSTICS].publish(status)
        if self._out[topics.TF]:
            transforms = [encode.transform(stamp_ns, topics.LVLH, *link) for link in links]
            self._out[topics.TF].publish(message_type(topics.TF)(transforms=transforms))
        self._view.show(stamp_ns, estimate, self._sequencer.filter)
