"""The base of the bridge and the player: send a second's inputs, and never run far ahead of the graph."""

import json
import math
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any

from rosgraph_msgs.msg import Clock

from relnav_ros import topics
from relnav_ros.messages import decode, encode
from relnav_ros.mounts import Motion
from relnav_ros.node import Node
from relnav_ros.topics import SECOND_NS, Topic

_AHEAD_NS = 2 * SECOND_NS
_TO_PREPARE_S = 0.5


class Stopped(Exception):
    """The node was told to stop while it waited."""


class Stalled(RuntimeError):
    """Another node kept this one waiting past `transport.stall_s`."""


class Source:
    def __init__(self, node: Node, speed: float, stall_s: float, awaited: Collection[str]) -> None:
        """`awaited` names the graph's other nodes."""
        self._awaited = set(awaited)
        self._node, self._speed, self._stall_s = node, speed, stall_s
        self._publishers = {
            topic: node.publisher(topic)
            for topic in (*topics.INPUTS.values(), *topics.RAW_OF, topics.SENT, topics.CLOCK)
        }
        self._last_stamps: dict[str, str] = {}
        self._ready: set[str] = set()
        self._first_ns: int | None = None
        self._closed_ns = self._recorded_ns = self._clock_ns = 0
        self._due_s = -math.inf
        node.subscribe(topics.RECORDED, self._on_recorded)

    def advertise(self, further: Collection[Topic]) -> None:
        """Make ready to send on the topics of further sensors. Call it before `await_graph`."""
        for topic in further:
            if topic not in self._publishers:
                self._publishers[topic] = self._node.publisher(topic)

    def _on_recorded(self, header: Any) -> None:
        """Stamped zero, it is a node saying that it is ready; otherwise the recorder's last complete second."""
        self._ready.add(header.frame_id)
        self._recorded_ns = max(self._recorded_ns, header.stamp.sec * SECOND_NS)

    def _wait(self, done: Callable[[], bool], awaited: Callable[[], str]) -> None:
        deadline = time.monotonic() + self._stall_s
        while not done():
            if time.monotonic() > deadline:
                raise Stalled(f"waited {self._stall_s:g} s for {awaited()}")
            self._pause(0.1)

    def _pause(self, seconds: float) -> None:
        if self._node.stop.is_set():
            raise Stopped
        self._node.spin_once(min(seconds, 0.1))

    def await_graph(self) -> None:
        """Frame 0 must not be lost: every node has matched its inputs, and our side of each match is made too."""

        def matched() -> bool:
            return all(
                p.get_subscription_count() >= self._node.ros.count_subscribers(p.topic_name)
                for p in self._publishers.values()
            )

        self._wait(lambda: self._ready >= self._awaited, lambda: f"{', '.join(self._awaited - self._ready)} to start")
        settled = time.monotonic() + 2  # a user's subscriber of another QoS would never match
        self._wait(lambda: matched() or time.monotonic() > settled, lambda: "its subscribers")

    def advance_to(self, stamp_ns: int) -> None:
        """Wait until it is time to send for that stamp. Time lost to a slow graph is not made up by a rush."""
        if self._first_ns is None:
            self._first_ns, self._clock_ns = stamp_ns, stamp_ns
        behind_ns = max(self._first_ns - SECOND_NS, 0)
        self._wait(
            lambda: self._closed_ns - max(self._recorded_ns, behind_ns) < _AHEAD_NS, lambda: "the filter's status"
        )
        self._due_s = max(
            self._due_s + max(stamp_ns - self._clock_ns, 0) / SECOND_NS / self._speed, time.monotonic() - 0.05
        )
        while (left_s := self._due_s - time.monotonic()) > 0:
            self._pause(left_s)
        self._pause(0)
        if stamp_ns >= self._clock_ns:
            self._clock_ns = stamp_ns
            self._publishers[topics.CLOCK].publish(Clock(clock=encode.time(stamp_ns)))

    def send(self, topic: Topic, message: Any, stamp_ns: int | None = None) -> None:
        """`message` may be serialised already, and then needs its stamp given."""
        self._publishers[topic].publish(message)
        stamp_ns = decode.stamp_ns(message) if stamp_ns is None else stamp_ns
        self._last_stamps[topics.stream_of(topic).name] = str(stamp_ns)

    def close_second(self, second_ns: int, notes: Sequence[tuple[str, int]] = (), motion: Motion | None = None) -> None:
        """`notes` are the second's faults, each with the number of messages that it cost. `motion` has the mounts that
        are on `/tf`, so that the nodes need no `tf2_msgs`."""
        values = {**self._last_stamps, "notes": json.dumps(notes), "motion": json.dumps(motion or {})}
        self._publishers[topics.SENT].publish(encode.diagnostics(second_ns, values))
        self._closed_ns, self._last_stamps = second_ns, {}

    def give_way(self, period_s: float) -> None:
        """If the next input is far off, leave the processor to the graph until it answers, as a real sensor would."""
        until_s = self._due_s + period_s / self._speed - _TO_PREPARE_S
        while self._recorded_ns < self._closed_ns and time.monotonic() < until_s:
            self._pause(0.02)

    def await_end(self) -> None:
        self._wait(lambda: self._recorded_ns >= self._closed_ns, lambda: "the filter's last status")
