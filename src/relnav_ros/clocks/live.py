"""The clock of a graph with real sensors. They do not wait, so a node waits only so long, and skips what it must."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

from relnav_dynamics.setup import Setup
from relnav_ros import topics
from relnav_ros.backlog import Backlog
from relnav_ros.clocks.base import Clock, Consumer, Outputs, stream_for
from relnav_ros.clocks.drivers import Drivers
from relnav_ros.clocks.images import HeldImages
from relnav_ros.clocks.skipping import CloudBudget, FrameQueue
from relnav_ros.messages import decode
from relnav_ros.node import QUEUE, SPIN_S, Callback, Node
from relnav_ros.rig import Rig
from relnav_ros.sectors import Sectors
from relnav_ros.timeline import Timeline
from relnav_ros.topics import SECOND_NS, Topic

_Received = tuple[Topic, Any]
_IMAGE_QUEUE = 8
"""Images are large, and the thread that receives them does little else."""
_HELD_IMAGES = 16
"""Half a second of a fast camera, which covers the detector's backlog and the wait for a cloud."""
_INFO_QUEUE = 10
_CLOUD_QUEUE = 60
"""Room for a LiDAR at 20 Hz through a search for the target, which may take 3 s."""
_ARRIVALS_KEPT = 200
"""Of one camera's frames: those of two seconds at its fastest, by which time the corners have come."""
_POLL_S = 0.05
"""How often deadlines are looked at, unless the outputs need it more often."""
_SETTLING_S = 4
"""Until then, a `camera_info` or a mount may only be late: DDS takes up to 3 s to send a lost message again."""


class LiveClock(Clock):
    _consumer: Consumer
    _timeline: Timeline[_Received | None]
    _backlog: Backlog
    _budget: CloudBudget
    _poll: Any

    def __init__(self, node: Node, setup: Setup) -> None:
        self._drivers = Drivers(node, setup)
        super().__init__(node, setup, Rig(setup, self._drivers.image_names(setup)))
        self._sectors = self._new_sectors()
        self._frame_arrivals_ns: dict[str, dict[int, int]] = defaultdict(dict)
        self._frames = FrameQueue(setup.all_cameras, partial(node.fault, ""))
        self._read: Callable[[str, Any], None] | None = None
        self._output_count = 0
        for topic in topics.for_all(setup, topics.CAMERA_INFO):
            self._drivers.subscribe(topic, partial(self._on_camera_info, topic.sensor), _INFO_QUEUE)
        for topic in topics.for_all(setup, topics.DEPTH_INFO):
            self._drivers.subscribe(topic, self.rig.lidars[topic.sensor].add_info, _INFO_QUEUE)

    def read_images(self, read: Callable[[str, Any], None]) -> None:
        self._read = read
        for topic in topics.for_all(self._setup, *topics.IMAGES):
            self._drivers.subscribe(topic, partial(self._frames.put, topic.sensor), _IMAGE_QUEUE)

    def hold_images(self) -> HeldImages:
        held = HeldImages(_HELD_IMAGES)

        def hold(camera: str, message: Any) -> None:
            self._note_arrival(camera, message)
            held.put(camera, message)

        for topic in topics.for_all(self._setup, *topics.IMAGES):
            self._drivers.subscribe(topic, partial(hold, topic.sensor), _HELD_IMAGES)
        return held

    def follow(self, consumer: Consumer) -> None:
        node, outputs = self.node, consumer.outputs
        rate_hz = outputs.rate_hz if outputs else 1.0
        datum = topics.datum_of(self._setup).name
        self._consumer = consumer
        self._timeline = Timeline(datum, self._stated_ns, self._note, self._start_over if outputs else None, rate_hz)
        self._backlog = Backlog(lambda fault, dropped, _: self._note(fault, dropped), self._patience_ns)
        self._budget = CloudBudget(rate_hz, len(self._setup.all_lidars))
        self.most_clouds = self._budget.most
        self._poll = node.every(min(_POLL_S, 0.25 / rate_hz), self._settle)
        self._poll.cancel()
        node.subscribe(topics.TF_STATIC, self.rig.mounts.add_static)
        node.subscribe(topics.TF, self._on_transforms)
        for topic in consumer.inputs:
            receive = partial(self._receive, topic)
            if topic.role is topics.CORNERS_3D:
                self._drivers.subscribe_to_corners(topic, receive)
            else:
                self._drivers.subscribe(topic, receive, _CLOUD_QUEUE if topic.role in topics.SCANS else QUEUE)
        if outputs:
            node.subscribe(topics.FAULTS, lambda message: self._note(*decode.fault(message)))
            node.every(1.0, partial(self._every_second, outputs))

    def watch(self, corners: Topic, hold: Callback) -> None:
        def receive(message: Any) -> None:
            self._place(corners, decode.stamp_ns(message), None)  # so that the other streams are put on its clock
            hold(message)
            self._settle()

        self._drivers.subscribe_to_corners(corners, receive)

    def corners_publisher(self, topic: Topic) -> Callback:
        return self._drivers.corners_publisher(topic)

    def time_ns(self, stream: Topic, stamp_ns: int) -> int:
        return stamp_ns + self._stated_ns.get(stream.name, 0) + self._timeline.found_ns(stream.name)

    def must_wait(self, time_ns: int) -> bool:
        return False

    def may_wait(self, waited_s: float) -> bool:
        return waited_s <= self._consumer.patience_s

    def fused(self, clouds: int, took_s: float) -> None:
        self._budget.fused(clouds, took_s)
        self.most_clouds = self._budget.most

    def advise(self, text: str, *, in_status: bool = False) -> None:
        if in_status:
            self.node.fault(text, dropped=0)
        else:
            self.node.ros.get_logger().warning(text)

    def run(self) -> None:
        """Images are received on one thread and read on another, so that a slow search holds up no subscription."""
        if self._read is None:
            self.node.run()
            return
        receiver = threading.Thread(target=self.node.run)
        receiver.start()
        try:
            while receiver.is_alive():
                if frame := self._frames.take(SPIN_S):
                    self._read(*frame)
        finally:
            self.node.stop.set()
            receiver.join()

    @property
    def _patience_ns(self) -> int:
        return round(self._consumer.patience_s * SECOND_NS)

    def _now_ns(self) -> int:
        """Simulated time stands still with a paused bag. Wall time may be stepped, so the steady clock stands in."""
        clock = self.node.ros.get_clock()
        return int(clock.now().nanoseconds) if clock.ros_time_is_active else time.monotonic_ns()

    def _note(self, fault: str, dropped: int) -> None:
        """Only the node that publishes the status reports faults. The others read the same inputs."""
        if self._consumer.outputs:
            self._consumer.outputs.note(fault, dropped, 0)

    def _new_sectors(self) -> dict[Topic, Sectors]:
        lidars = self._setup.all_lidars
        return {topics.of_sensor(topics.CLOUD, name): Sectors(lidar) for name, lidar in lidars.items()}

    def _start_over(self) -> None:
        assert self._consumer.outputs
        self._consumer.outputs.start_over()
        self._sectors = self._new_sectors()
        self._backlog.clear()
        self.rig.mounts.tree.forget_motion()

    def _on_camera_info(self, camera: str, message: Any) -> None:
        self._note_arrival(camera, message)
        self.rig.cameras[camera].add_info(message)

    def _note_arrival(self, camera: str, message: Any) -> None:
        arrivals_ns = self._frame_arrivals_ns[camera]
        arrivals_ns[decode.stamp_ns(message)] = self._now_ns()
        if len(arrivals_ns) > _ARRIVALS_KEPT:
            del arrivals_ns[next(iter(arrivals_ns))]

    def _on_transforms(self, message: Any) -> None:
        self.rig.mounts.add_moving(message, partial(self._timeline.on_our_clock, arrival_ns=self._now_ns()))
        self._backlog.release(self._now_ns())
        self._consumer.settle()

    def _receive(self, topic: Topic, message: Any) -> None:
        self._place(topic, decode.stamp_ns(message), (topic, message))
        self._settle()

    def _place(self, topic: Topic, stamp_ns: int, received: _Received | None) -> None:
        """Corners come late by the detector's time, so they count as having come with their frame."""
        arrival_ns = self._frame_arrivals_ns[topic.sensor].pop(stamp_ns, self._now_ns())
        self._join(self._timeline.place(stream_for(topic).name, stamp_ns, arrival_ns, received))

    def _join(self, placed: list[tuple[int, _Received | None]]) -> None:
        """Until a LiDAR is seen to send sectors, none of its messages waits for the next."""
        for time_ns, received in placed:
            if received is None:
                continue
            topic, message = received
            if sectors := self._sectors.get(topic):
                scans = sectors.add(time_ns, message)
                self._queue(topic, scans if sectors.is_sectored else scans + sectors.flush())
            else:
                self._queue(topic, [(time_ns, message)])

    def _queue(self, topic: Topic, messages: list[tuple[int, Any]]) -> None:
        for time_ns, message in messages:
            if topic.role in topics.SCANS and not self._budget.admits(topic.sensor, time_ns):
                self._note("", 1)
            else:
                use = partial(self._consumer.use, topic, time_ns, message)
                self._backlog.add(stream_for(topic).name, time_ns, use, self._now_ns())

    def _settle(self) -> None:
        """Do what is due. The timer runs only while there is a deadline to watch, so that an idle node sleeps."""
        now_ns, outputs = self._now_ns(), self._consumer.outputs
        self._join(self._timeline.release(now_ns))
        self._backlog.release(now_ns)
        is_holding = self._consumer.settle()
        if outputs and not self._backlog.holds(self._timeline.next_output_ns):
            for output_ns in self._timeline.due(now_ns, self._patience_ns):
                self._publish(outputs, output_ns)
        if not (outputs or is_holding):
            self._poll.cancel()
        elif self._poll.is_canceled():
            self._poll.reset()

    def _publish(self, outputs: Outputs, output_ns: int) -> None:
        for topic, sectors in self._sectors.items():
            self._queue(topic, sectors.release(output_ns))
        self._backlog.release(self._now_ns())
        self._output_count += 1
        if (self._output_count - 1) % max(round(outputs.rate_hz), 1) == 0:
            self._report_rig(has_settled=self._output_count > _SETTLING_S * outputs.rate_hz)
        outputs.publish(output_ns)

    def _report_rig(self, *, has_settled: bool) -> None:
        for warning in self.rig.warnings if has_settled else ():
            self._note(warning, 0)
        sensors = (*self._setup.all_cameras.values(), *self._setup.all_lidars.values())
        if any(sensor.use_tf_static for sensor in sensors) and self._drivers.has_unheard_transforms():
            self._note(topics.NO_TF2_MSGS, 0)
        for note in self.rig.notes:
            self.node.log_once(note)

    def _every_second(self, outputs: Outputs) -> None:
        if not self._now_ns():
            self.node.log_once("use_sim_time is set, but nothing publishes /clock")
        if not self._timeline.started:
            outputs.idle()
