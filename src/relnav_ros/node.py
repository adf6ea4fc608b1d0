"""What relnav's nodes share: topics, faults, and a loop that stops cleanly."""

import importlib
import importlib.util
import threading
import time
from collections.abc import Callable
from typing import Any

import rclpy.node
from rclpy.clock import Clock, ClockType
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from relnav_geometry.kernels import on_compiling
from relnav_io.errors import InputError, Once
from relnav_ros import topics
from relnav_ros.messages import encode
from relnav_ros.topics import Topic

Callback = Callable[[Any], None]
QUEUE = 400
"""The messages that a topic can hold, which is Fast DDS's default limit. The bridge and the player keep within it."""
SPIN_S = 0.25
"""How long a node may take to notice that it is to stop."""
NO_LOG_FILE = ["--ros-args", "--disable-external-lib-logs"]
"""For `rclpy.init`, which otherwise fails where the home is read-only."""
_DELIVERY_S = 1.0
"""How long a node that ends waits for its last messages to be acknowledged."""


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
    def __init__(self, ros: rclpy.node.Node, stop: threading.Event) -> None:
        self.ros = ros
        self.stop = stop
        self.names: dict[Topic, str] = {}
        """The topics that the settings give another name."""
        self.has_heard = False
        self.log_once = Once(lambda text: ros.get_logger().warning(text))
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(ros)
        self._faults: Any = None

    def warm_up(self, run_kernels: Callable[[], None]) -> None:
        with on_compiling(lambda: self.log_once("first run: compiling, for up to half a minute")):
            run_kernels()

    def resolved(self, topic: Topic) -> str:
        """Return a topic's full name, after the namespace and any remapping."""
        return str(self.ros.resolve_topic_name(self.names.get(topic, topic.name)))

    def publisher(self, topic: Topic, depth: int = QUEUE) -> Any:
        kind = message_type(topic)
        return kind and self.ros.create_publisher(kind, self.names.get(topic, topic.name), qos(topic, depth))

    def subscribe(
        self, topic: Topic, callback: Callback, *, depth: int = QUEUE, reliable: bool = True, raw: bool = False
    ) -> Any:
        """A message for which `callback` raises InputError is reported as a fault."""

        def guarded(message: Any) -> None:
            self.has_heard = True
            try:
                callback(message)
            except InputError as error:
                self.fault(str(error))

        kind, name = message_type(topic), self.names.get(topic, topic.name)
        return kind and self.ros.create_subscription(kind, name, guarded, qos(topic, depth, reliable=reliable), raw=raw)

    def every(self, period_s: float, callback: Callable[[], None]) -> Any:
        """The timer keeps the wall's time, so that it also runs where there is no `/clock`."""
        return self.ros.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def report_faults(self) -> None:
        """From now on, send faults to the filter for its log and its status. Until then they are only logged."""
        self._faults = self.publisher(topics.FAULTS)

    def fault(self, text: str, dropped: int = 1, stamp_ns: int = 0) -> None:
        if self._faults:
            self._faults.publish(encode.diagnostics(stamp_ns, {"fault": text, "dropped": str(dropped)}))
        else:
            self.log_once(text)

    def spin_once(self, timeout_s: float) -> None:
        self._executor.spin_once(timeout_s)

    def run(self) -> None:
        while not self.stop.is_set():
            self.spin_once(SPIN_S)

    def deliver(self) -> None:
        """Before the process ends. A reliable subscriber that lost the last message gets it only from a live writer."""
        deadline = time.monotonic() + _DELIVERY_S
        for publisher in self.ros.publishers:
            publisher.wait_for_all_acked(Duration(seconds=max(deadline - time.monotonic(), 1e-3)))
