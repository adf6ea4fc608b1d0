"""What relnav's nodes share: topics, faults, the sensors' set-up, and a loop that stops cleanly."""

import importlib
import importlib.util
import json
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import rclpy.node
from rclpy.clock import Clock, ClockType
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from relnav_dynamics.setup import Setup
from relnav_geometry.kernels import on_compiling
from relnav_io.errors import InputError, Once
from relnav_ros import topics
from relnav_ros.messages import decode, encode
from relnav_ros.pacing import Ledger
from relnav_ros.rig import Rig
from relnav_ros.timeline import Timeline
from relnav_ros.topics import Topic

Callback = Callable[[Any], None]
QUEUE = 400
"""Room for the three seconds that the bridge may run ahead, at its fastest rate."""
NO_LOG_FILE = ["--ros-args", "--disable-external-lib-logs"]
"""For `rclpy.init`, which otherwise fails where the home is read-only."""
_ARRIVALS_KEPT = 200
_DELIVERY_S = 1.0
_OWN = {topics.CORNERS: topics.OWN_CORNERS, topics.CORNERS_3D: topics.OWN_CORNERS_3D}


def message_type(topic: Topic) -> Any:
    """None where the package is not installed, as `tf2_msgs` is not on PyPI."""
    package, _, name = topic.type.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name) if importlib.util.find_spec(package) else None


def qos(topic: Topic, depth: int, *, reliable: bool = True) -> QoSProfile:
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if topic.latched else DurabilityPolicy.VOLATILE,
    )


class Node:
    """`paced` means that the bridge or the player feeds the graph, and waits for it."""

    def __init__(self, ros: rclpy.node.Node, stop: threading.Event, *, paced: bool) -> None:
        self.ros, self.stop, self.paced = ros, stop, paced
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(ros)
        self._faults: Any = None
        self.log_once = Once(lambda text: ros.get_logger().warning(text))
        self._info_arrivals_ns: dict[int, int] = {}
        self._inputs: list[Any] = []
        self._heard_anything = False

    def warm_up(self, rehearse: Callable[[], None]) -> None:
        with on_compiling(lambda: self.log_once("first run: compiling, for up to half a minute")):
            rehearse()

    def publisher(self, topic: Topic, depth: int = QUEUE) -> Any:
        kind = message_type(topic)
        return kind and self.ros.create_publisher(kind, topic.name, qos(topic, depth))

    def subscribe(
        self,
        topic: Topic,
        callback: Callback,
        *,
        depth: int = QUEUE,
        reliable: bool = True,
        raw: bool = False,
        awaited: bool = True,
    ) -> Any:
        """A fed graph starts when each input that is `awaited` has its publisher."""

        def guarded(message: Any) -> None:
            self._heard_anything = True
            try:
                callback(message)
            except InputError as error:
                self.fault(str(error))

        kind = message_type(topic)
        subscription = kind and self.ros.create_subscription(
            kind, topic.name, guarded, qos(topic, depth, reliable=reliable), raw=raw
        )
        if subscription and self.paced and awaited:
            self._inputs.append(subscription)
        return subscription

    def _offers(self, topic: Topic) -> list[Any]:
        return list(self.ros.get_publishers_info_by_topic(self.ros.resolve_topic_name(topic.name)))

    def subscribe_to_sensor(self, topic: Topic, callback: Callback, depth: int = 10) -> None:
        """A reliable subscriber hears no best-effort driver, and a best-effort one loses large images.

        So follow the driver. If it offers both raw and compressed images, take only the raw.
        """
        if self.paced:
            self.subscribe(topic, callback)
            return
        subscription: Any = None
        reliable = True

        def follow() -> None:
            nonlocal subscription, reliable
            offers = self._offers(topic)
            wanted = topic not in topics.RAW_OF or (bool(offers) and not self._offers(topics.RAW_OF[topic]))
            changed = offers and reliable != all(
                o.qos_profile.reliability == ReliabilityPolicy.RELIABLE for o in offers
            )
            if subscription and (changed or not wanted):
                self.ros.destroy_subscription(subscription)
                subscription = None
            reliable = reliable != bool(changed)
            if wanted and not subscription:
                subscription = self.subscribe(topic, callback, depth=depth, reliable=reliable)

        follow()
        self.every(1.0, follow)

    def corners_publisher(self, topic: Topic) -> Callback:
        """Live, the next node gets a copy on a hidden topic, which `ros2 bag record` leaves out."""
        publishers = [self.publisher(own) for own in (topic, _OWN[topic])[: 1 if self.paced else 2]]

        def publish(message: Any) -> None:
            for publisher in publishers:
                publisher.publish(message)

        return publish

    def subscribe_to_corners(self, topic: Topic, callback: Callback) -> None:
        """While there are images and our own node to read them, any other corners are a played bag's old ones."""

        def receiver(own: bool) -> Callback:
            def receive(message: Any) -> None:
                has_images = self._offers(topics.IMAGE) or self._offers(topics.COMPRESSED)
                if own == bool(has_images and self._offers(_OWN[topic])):
                    callback(message)

            return receive

        self.subscribe(topic, callback if self.paced else receiver(own=False))
        if not self.paced:
            self.subscribe(_OWN[topic], receiver(own=True))

    def clock_ns(self) -> int:
        """Simulated time stands still with a paused bag. Wall time may be stepped, so the steady clock stands in."""
        clock = self.ros.get_clock()
        return int(clock.now().nanoseconds) if clock.ros_time_is_active else time.monotonic_ns()

    def image_arrival_ns(self, stamp_ns: int) -> int:
        """Corners come late by the detector's time. Their image came with its `camera_info`."""
        return self._info_arrivals_ns.pop(stamp_ns, self.clock_ns())

    def every(self, period_s: float, callback: Callable[[], None]) -> Any:
        """On the wall's time, so that it runs with no `/clock` too."""
        return self.ros.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def follow_rig(self, setup: Setup) -> Rig:
        """The lenses. The bridge and the player have already put them and the fixed mounts into the parameters."""
        images = (topics.IMAGE, topics.COMPRESSED, topics.DEPTH, topics.COMPRESSED_DEPTH)
        names = [] if self.paced else [self.ros.resolve_topic_name(topic.name) for topic in images]
        rig = Rig(setup, "/".join(names[:2]), "/".join(names[2:]))

        def on_camera_info(message: Any) -> None:
            self._info_arrivals_ns[decode.stamp_ns(message)] = self.clock_ns()
            if len(self._info_arrivals_ns) > _ARRIVALS_KEPT:
                del self._info_arrivals_ns[next(iter(self._info_arrivals_ns))]
            rig.camera_input.add_info(message)

        self._faults = self.publisher(topics.FAULTS)
        if not self.paced:
            if setup.camera.enabled:
                self.subscribe_to_sensor(topics.CAMERA_INFO, on_camera_info)
            self.subscribe_to_sensor(topics.DEPTH_INFO, rig.lidar_input.add_info)
        return rig

    def follow_mounts(self, rig: Rig, timeline: Timeline[Any], settle: Callable[[], None]) -> None:
        """Live, from `/tf_static` and `/tf`. `settle` is called when a message may have ended a measurement's wait."""
        if self.paced:
            return

        def on_tf(message: Any) -> None:
            rig.mounts.add_moving(message, partial(timeline.on_our_clock, arrival_ns=self.clock_ns()))
            settle()

        self.subscribe(topics.TF_STATIC, rig.mounts.add_static)
        self.subscribe(topics.TF, on_tf)

    def transform_fault(self) -> str:
        """A warning, while others publish transforms that this node cannot hear."""
        if message_type(topics.TF) or not (self._offers(topics.TF) or self._offers(topics.TF_STATIC)):
            return ""
        return topics.NO_TF2_MSGS

    def follow_ledger(
        self, streams: list[Topic], settle: Callable[[], None], note: Callable[[str, int, int], None] | None = None
    ) -> Ledger:
        """`note` gets what the player found wrong with each second: a fault, a count of messages, and the stamp."""
        ledger = Ledger([topic.name for topic in streams])

        def announced(message: Any) -> None:
            second_ns, values = decode.stamp_ns(message), decode.values(message)
            if note:
                for fault, dropped in json.loads(values.get("notes", "[]")):
                    note(fault, dropped, second_ns)
            ledger.announce(second_ns, values)
            settle()

        if self.paced:
            self.subscribe(topics.SENT, announced)
        return ledger

    def fault(self, text: str, dropped: int = 1, stamp_ns: int = 0) -> None:
        """Tell the filter, for its log and the status."""
        if not self._faults:
            self.log_once(text)
        else:
            self._faults.publish(encode.diagnostics(stamp_ns, {"fault": text, "dropped": str(dropped)}))

    def spin_once(self, timeout_s: float) -> None:
        self._executor.spin_once(timeout_s)

    def _say_when_ready(self) -> None:
        """Until the first message comes, tell the bridge or the player whenever all of our inputs have a publisher."""
        ready = self.publisher(topics.RECORDED)

        def check() -> None:
            if self._heard_anything:
                timer.cancel()
            elif all(self.ros.count_publishers(subscription.topic_name) for subscription in self._inputs):
                ready.publish(encode.header(0, self.ros.get_name()))

        timer = self.every(0.1, check)

    def run(self) -> None:
        if self.paced:
            self._say_when_ready()
        while not self.stop.is_set():
            self.spin_once(0.25)

    def deliver(self) -> None:
        """Before the process ends. A reliable subscriber that lost the last message gets it only from a live writer."""
        deadline = time.monotonic() + _DELIVERY_S
        for publisher in self.ros.publishers:
            publisher.wait_for_all_acked(Duration(seconds=max(deadline - time.monotonic(), 1e-3)))
