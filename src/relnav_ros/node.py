"""What relnav's nodes share: topics, faults, the sensors' set-up, and a loop that stops cleanly."""

import importlib
import importlib.util
import threading
from collections.abc import Callable
from typing import Any

import rclpy.node
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from relnav_dynamics.setup import Setup
from relnav_geometry.kernels import on_compiling
from relnav_io.errors import InputError
from relnav_ros import topics
from relnav_ros.messages import decode, encode
from relnav_ros.pacing import Ledger
from relnav_ros.rig import Rig
from relnav_ros.topics import Topic

Callback = Callable[[Any], None]
QUEUE = 400
"""Room for the three seconds that the bridge may run ahead, at its fastest rate."""
_MOST_FAULTS_LOGGED = 100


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
        self._logged: set[str] = set()
        self._inputs: list[Any] = []
        self._heard_anything = False

    def warm_up(self, rehearse: Callable[[], None]) -> None:
        with on_compiling(lambda: self.log_once("first run: compiling, for up to half a minute")):
            rehearse()

    def publisher(self, topic: Topic, depth: int = QUEUE) -> Any:
        kind = message_type(topic)
        return kind and self.ros.create_publisher(kind, topic.name, qos(topic, depth))

    def subscribe(
        self, topic: Topic, callback: Callback, *, depth: int = QUEUE, reliable: bool = True, raw: bool = False
    ) -> Any:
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
        if subscription and self.paced:
            self._inputs.append(subscription)
        return subscription

    def subscribe_to_sensor(self, topic: Topic, callback: Callback, depth: int = 10) -> None:
        """A reliable subscriber hears no best-effort driver, and a best-effort one loses large images.

        So follow the driver.
        """
        subscription, reliable = self.subscribe(topic, callback, depth=QUEUE if self.paced else depth), True

        def follow() -> None:
            nonlocal subscription, reliable
            offers = self.ros.get_publishers_info_by_topic(subscription.topic_name)
            if offers and reliable != all(o.qos_profile.reliability == ReliabilityPolicy.RELIABLE for o in offers):
                self.ros.destroy_subscription(subscription)
                reliable = not reliable
                subscription = self.subscribe(topic, callback, depth=depth, reliable=reliable)

        if not self.paced:
            self.every(1.0, follow)

    def every(self, period_s: float, callback: Callable[[], None]) -> Any:
        """On the wall's time, so that it runs with no `/clock` too."""
        return self.ros.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def follow_rig(self, setup: Setup) -> Rig:
        """The bridge and the player have already put the lens and the mounts into the parameters."""
        rig = Rig(setup)
        self._faults = self.publisher(topics.FAULTS)
        if not self.paced:
            self.subscribe_to_sensor(topics.CAMERA_INFO, rig.add_camera_info)
            self.subscribe_to_sensor(topics.DEPTH_INFO, rig.add_depth_info)
            self.subscribe(topics.TF_STATIC, rig.add_transforms)
        return rig

    def follow_ledger(self, streams: list[Topic], settle: Callable[[], None]) -> Ledger:
        ledger = Ledger([topic.name for topic in streams])

        def announced(message: Any) -> None:
            ledger.announce(decode.stamp_ns(message), decode.values(message))
            settle()

        if self.paced:
            self.subscribe(topics.SENT, announced)
        return ledger

    def log_once(self, text: str) -> None:
        if text and text not in self._logged and len(self._logged) < _MOST_FAULTS_LOGGED:
            self._logged.add(text)
            self.ros.get_logger().warning(text)

    def fault(self, text: str, dropped: int = 1, stamp_ns: int = 0) -> None:
        """Log a fault, and tell the filter, for the status."""
        self.log_once(text)
        if self._faults:
            self._faults.publish(encode.diagnostics(stamp_ns, {"fault": text, "dropped": str(dropped)}))

    def spin_once(self, timeout_s: float) -> None:
        self._executor.spin_once(timeout_s)

    def _say_when_ready(self) -> None:
        """Until the first message comes, tell the bridge or the player whenever all of our inputs are matched."""
        ready = self.publisher(topics.RECORDED)

        def check() -> None:
            if self._heard_anything:
                timer.cancel()
            elif all(subscription.get_publisher_count() for subscription in self._inputs):
                ready.publish(encode.header(0, self.ros.get_name()))

        timer = self.every(0.1, check)

    def run(self) -> None:
        if self.paced:
            self._say_when_ready()
        while not self.stop.is_set():
            self.spin_once(0.25)
