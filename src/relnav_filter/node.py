"""The filter's node: corners, clouds and the chaser's own state in; pose and status out, once a second."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from std_msgs.msg import Bool
from std_srvs.srv import Trigger

from relnav_filter.estimate import Estimate, status_values
from relnav_filter.forecaster import Forecaster
from relnav_filter.pipeline import Pipeline
from relnav_filter.settings import PipelineSettings
from relnav_filter.view import View
from relnav_filter.warm_up import warm_up
from relnav_geometry.rotations import quad, turn_into
from relnav_geometry.target import Target
from relnav_ros import topics
from relnav_ros.backlog import Backlog
from relnav_ros.messages import clouds, decode, encode
from relnav_ros.node import Node, message_type
from relnav_ros.rig import stated_offsets_ns
from relnav_ros.sectors import Sectors
from relnav_ros.timeline import Timeline
from relnav_ros.topics import SECOND_NS, Topic

_Add = Callable[[int, Any], None]
_LEVELS = {"tracking": 0, "lidar_only": 0, "acquiring": 1, "coasting": 1, "lost": 2}
_OUTPUTS = (topics.POSE, topics.ODOMETRY, topics.STATUS, topics.DIAGNOSTICS, topics.OUTAGE, topics.TF, topics.LINKS)
_OWN_STATE_QUEUE, _CLOUD_QUEUE = 200, 60
_CLOUD_BUDGET_S = 0.5
"""Live, the time that a second's clouds may take. Those that do not fit in it are skipped."""
_PATIENCE_S = 30
_SETTLING_S = 4
"""Until then, a `camera_info` or a mount may only be late: DDS takes up to 3 s to send a lost message again."""


class FilterNode:
    def __init__(self, node: Node, setup: PipelineSettings, target: Target, timeout_s: float) -> None:
        self._node, self._setup, self._target = node, setup, target
        node.warm_up(lambda: warm_up(setup.filter, target, setup))
        self._pipeline = self._new_pipeline()
        self._rig = node.follow_rig(setup)
        self._frames = topics.Frames(setup.frame_prefix)
        self._view = View(node, target, self._frames.lvlh)
        self._forecaster = Forecaster(node, target, setup.frame_prefix)
        self._out = {topic: node.publisher(topic) for topic in _OUTPUTS}
        sensors = [stream for stream, s in ((topics.IMAGE, setup.camera), (topics.CLOUD, setup.lidar)) if s.enabled]
        self._datum = sensors[0].name
        self._stated_ns = stated_offsets_ns(setup)
        self._timeout_ns = round(timeout_s * SECOND_NS)
        self._timeline: Timeline[tuple[Topic, Any]] = Timeline(
            self._datum, self._stated_ns, self._note, self._start_over
        )
        self._sectors = Sectors(setup.lidar)
        self._backlog = Backlog(self._note, 0 if node.paced else self._timeout_ns)
        self._adders: dict[Topic, _Add] = {
            topics.IMAGE: self._add_corners,
            topics.CLOUD: self._add_cloud,
            topics.CHASER: self._add_fix,
            topics.IMU: self._add_thrust,
        }
        node.follow_mounts(self._rig, self._timeline, self._on_transform)
        self._ledger = node.follow_ledger([*sensors, topics.CHASER, topics.IMU], self._settle, self._note)
        self._wants_transforms = any(s.enabled and s.use_tf_static for s in (setup.camera, setup.lidar))
        self._most_clouds = 10
        self._seconds_without_pose = self._live_seconds = 0
        self._fault = ""
        self._poll = node.every(0.1, self._settle)
        self._poll.cancel()  # until there is a deadline to watch, so that an idle node sleeps
        if setup.camera.enabled:
            node.subscribe_to_corners(topics.CORNERS_3D, partial(self._receive, topics.IMAGE))
        for topic in topics.SCANS if setup.lidar.enabled else ():
            node.subscribe_to_sensor(topic, partial(self._receive, topics.CLOUD), _CLOUD_QUEUE)
        for topic in (topics.CHASER, topics.IMU):
            node.subscribe_to_sensor(topic, partial(self._receive, topic), _OWN_STATE_QUEUE)
        node.subscribe(topics.FAULTS, self._on_fault)
        node.ros.create_service(Trigger, topics.RESET_SERVICE, self._on_reset)
        if not node.paced:
            node.every(1.0, self._say_what_is_awaited)

    def run(self) -> None:
        self._node.run()
        self._node.deliver()

    def _new_pipeline(self) -> Pipeline:
        return Pipeline(self._setup, self._target, log=self._node.log_once)

    def _start_over(self) -> None:
        self._node.ros.get_logger().warning("time started over: acquiring anew")
        self._pipeline = self._new_pipeline()
        self._pipeline.filter.forget()
        self._sectors = Sectors(self._setup.lidar)
        self._backlog.clear()
        self._rig.mounts.tree.forget_motion()

    def _on_transform(self) -> None:
        self._backlog.release(self._node.clock_ns())

    def _receive(self, stream: Topic, message: Any) -> None:
        """What the bridge or the player sends has its time settled and its sectors joined already."""
        stamp_ns = decode.stamp_ns(message)
        if self._node.paced:
            self._ledger.heard(stream.name, stamp_ns)
            self._queue(stream, [(stamp_ns + self._stated_ns.get(stream.name, 0), message)])
        else:
            arrival_ns = self._node.image_arrival_ns(stamp_ns) if stream is topics.IMAGE else self._node.clock_ns()
            self._use(self._timeline.place(stream.name, stamp_ns, arrival_ns, (stream, message)))
        self._settle()

    def _use(self, placed: list[tuple[int, tuple[Topic, Any]]]) -> None:
        """Until a LiDAR is seen to send sectors, none of its messages waits for the next."""
        for time_ns, (stream, message) in placed:
            if stream is topics.CLOUD and not clouds.is_depth(message):
                scans = self._sectors.add(time_ns, message)
                self._queue(stream, scans if self._sectors.is_sectored else scans + self._sectors.flush())
            else:
                self._queue(stream, [(time_ns, message)])

    def _queue(self, stream: Topic, messages: list[tuple[int, Any]]) -> None:
        for time_ns, message in messages:
            use = partial(self._adders[stream], time_ns, message)
            self._backlog.add(stream.name, time_ns, use, self._node.clock_ns())

    def _add_corners(self, stamp_ns: int, message: Any) -> None:
        corners = decode.corners(message, len(self._target.markers_m))
        camera = self._rig.camera(message.header.frame_id, width=decode.image_width(message), time_ns=stamp_ns)
        self._pipeline.add_corners(stamp_ns, corners, camera)

    def _add_cloud(self, stamp_ns: int, message: Any) -> None:
        scan, lidar, warning = self._rig.scan(message, stamp_ns)
        self._pipeline.add_cloud(stamp_ns, scan, lidar)
        if warning:
            self._note(warning, 0, stamp_ns)

    def _add_fix(self, stamp_ns: int, message: Any) -> None:
        self._pipeline.add_fix(stamp_ns, decode.fix(message))

    def _add_thrust(self, stamp_ns: int, message: Any) -> None:
        self._pipeline.add_thrust(stamp_ns, self._rig.imu_input.thrust(message, stamp_ns))

    def _on_fault(self, message: Any) -> None:
        values = decode.values(message)
        self._note(values["fault"], int(values["dropped"]), decode.stamp_ns(message))

    def _note(self, fault: str, dropped: int, stamp_ns: int = 0) -> None:
        self._pipeline.note(fault, dropped, stamp_ns if self._node.paced else 0)
        self._fault = fault or self._fault

    def _on_reset(self, _: Any, response: Any) -> Any:
        self._pipeline.filter.forget()
        response.success, response.message = True, "acquiring anew"
        return response

    def _settle(self) -> None:
        if self._node.paced:
            for second_ns in self._ledger.due():
                self._rig.mounts.add_motion(self._ledger.motion)
                self._backlog.release(until_ns=second_ns)
                self._publish(second_ns, self._pipeline.estimate(second_ns))
            return
        self._use(self._timeline.release(clock_ns := self._node.clock_ns()))
        self._backlog.release(clock_ns)
        if not self._backlog.holds(self._timeline.next_second_ns):
            for second_ns in self._timeline.due(clock_ns, self._timeout_ns):
                self._queue(topics.CLOUD, self._sectors.release(second_ns))
                self._backlog.release(self._node.clock_ns())
                self._publish(second_ns, self._live_estimate(second_ns))
        if self._poll.is_canceled():
            self._poll.reset()

    def _live_estimate(self, second_ns: int) -> Estimate:
        self._live_seconds += 1
        for warning in self._rig.warnings if self._live_seconds > _SETTLING_S else ():
            self._note(warning, 0)
        if self._wants_transforms and (fault := self._node.transform_fault()):
            self._note(fault, 0)
        for note in self._rig.notes:
            self._node.log_once(note)
        started = time.monotonic()
        estimate = self._pipeline.estimate(second_ns, self._most_clouds)
        if fused := self._pipeline.clouds_fused:
            self._most_clouds = max(int(fused * _CLOUD_BUDGET_S / (time.monotonic() - started)), 1)
        return estimate

    def _say_what_is_awaited(self) -> None:
        if not self._node.clock_ns():
            self._node.log_once("use_sim_time is set, but nothing publishes /clock")
        if not self._timeline.started:
            cause, counts = self._fault or f"{self._datum} is silent", self._pipeline.filter.counts
            datum = "camera" if self._setup.camera.enabled else "lidar"
            waiting = Estimate(0.0, "acquiring", None, None, cause=cause, figures={**counts}, datum=datum)
            self._publish(self._node.ros.get_clock().now().nanoseconds, waiting)

    def _publish(self, stamp_ns: int, estimate: Estimate) -> None:
        if estimate.state is not None:
            frames = (self._frames.lvlh, self._frames.target)
            odometry = encode.odometry(stamp_ns, estimate.state, estimate.covariance, frames)
            self._out[topics.POSE].publish(encode.pose_of(odometry))
            self._out[topics.ODOMETRY].publish(odometry)
        self._out[topics.OUTAGE].publish(Bool(data=estimate.outage))
        links = self._links(stamp_ns, estimate)
        if self._out[topics.TF]:
            self._out[topics.TF].publish(message_type(topics.TF)(transforms=links))
        for link in links if self._node.paced else ():  # for the bag, which needs no tf2_msgs
            self._out[topics.LINKS].publish(link)
        summary = f"{estimate.mode}: {estimate.cause}" if estimate.cause else estimate.mode
        level = max(_LEVELS[estimate.mode], int(bool(estimate.warning)))
        status = encode.diagnostics(stamp_ns, status_values(estimate), summary, level, self._frames.lvlh)
        self._out[topics.STATUS].publish(status)
        if (namespace := self._node.ros.get_namespace()) != "/":  # all graphs share /diagnostics
            status.status[0].name = status.status[0].hardware_id = f"relnav {namespace}"
        self._out[topics.DIAGNOSTICS].publish(status)
        self._view.show(stamp_ns, estimate, self._pipeline.filter)
        self._forecaster.publish(stamp_ns, self._pipeline.filter)
        self._seconds_without_pose = self._seconds_without_pose + 1 if estimate.state is None else 0
        if self._seconds_without_pose == _PATIENCE_S and not self._node.paced:
            advice = "`relnav check live` says what stands in the way"
            self._node.ros.get_logger().warning(f"no pose for {_PATIENCE_S} s: {estimate.cause}. {advice}")

    def _links(self, stamp_ns: int, estimate: Estimate) -> list[Any]:
        """Our frames hang below the body, which may have a parent in the user's own tree."""
        frames, body = self._frames, self._rig.mounts.body_frame
        q_body_lvlh = turn_into(np.ascontiguousarray(self._pipeline.filter.chaser.R_lvlh_body(estimate.t).T))
        links = [encode.transform(stamp_ns, body, frames.lvlh, np.zeros(3), q_body_lvlh)]
        if body != frames.body and frames.body not in self._rig.mounts.tree:
            links.append(encode.transform(stamp_ns, body, frames.body, np.zeros(3), (0, 0, 0, 1)))
        if (state := estimate.state) is not None:
            links.append(encode.transform(stamp_ns, frames.lvlh, frames.target, state[:3], quad(state, 6)))
        return links
