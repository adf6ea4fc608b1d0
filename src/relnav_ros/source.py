"""The base of the bridge and the player: send each output's inputs, and never run far ahead of the graph."""

import json
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from rosgraph_msgs.msg import Clock

from relnav_dynamics.setup import Setup
from relnav_ros import topics
from relnav_ros.messages import decode, encode
from relnav_ros.mounts import Motion
from relnav_ros.node import QUEUE, Node
from relnav_ros.topics import SECOND_NS, Topic

_AHEAD_NS = 2 * SECOND_NS
"""Enough to keep the detector busy while the filter works on the second before."""
_SLACK_S = 0.05
"""A delay this short is the scheduler's, and is always made up."""
_TO_PREPARE_S = 0.5
"""What the bridge needs to render its next instant."""
_LINKS_PER_OUTPUT = 3
"""The filter answers each output with up to this many transforms on one topic."""


class Stopped(Exception):
    """The node was told to stop while it waited."""


class Stalled(RuntimeError):
    """Another node kept this one waiting past `transport.stall_s`."""


class Source:
    def __init__(
        self, node: Node, setup: Setup, speed: float, stall_s: float, awaited: Collection[str], report: Path
    ) -> None:
        """`awaited` names the graph's other nodes. `report` is where the run's report will be."""
        self._node = node
        self._speed = speed
        self._stall_s = stall_s
        self._awaited = set(awaited)
        sent = topics.for_all(setup, *topics.INPUTS.values(), *topics.RAW_OF, topics.SENT, topics.CLOCK)
        self._publishers = {topic: node.publisher(topic) for topic in sent}
        self._last_stamps: dict[str, str] = {}
        self._sent: Counter[Topic] = Counter()
        """The messages since the last output was closed."""
        self._in_flight: deque[tuple[int, int]] = deque()
        """Each closed output that is not recorded yet, with the number of messages on its busiest topic."""
        self._ready: set[str] = set()
        self._first_ns: int | None = None
        self._closed_ns = self._recorded_ns = self._clock_ns = 0
        self._due_s = -math.inf
        self._report = report
        self._finished = node.publisher(topics.FINISHED, depth=1)
        node.subscribe(topics.RECORDED, self._on_recorded)

    def _on_recorded(self, header: Any) -> None:
        """Stamped zero, it is a node saying that it is ready; otherwise the recorder's last complete output."""
        self._ready.add(header.frame_id)
        self._recorded_ns = max(self._recorded_ns, header.stamp.sec * SECOND_NS + header.stamp.nanosec)
        while self._in_flight and self._in_flight[0][0] <= self._recorded_ns:
            self._in_flight.popleft()

    def _has_room(self) -> bool:
        """Whether the graph is near enough behind, and no topic's queue could overflow."""
        if not self._in_flight:
            return True
        queued = sum(count for _, count in self._in_flight) + max(self._sent.values(), default=0)
        behind_ns = max(self._recorded_ns, (self._first_ns or 0) - SECOND_NS)
        return self._closed_ns - behind_ns < _AHEAD_NS and queued < QUEUE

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

    def advance_to(self, stamp_ns: int, *, may_rush: bool = False) -> None:
        """Wait until it is time to send for that stamp. Time that was lost is made up only if it `may_rush`."""
        if self._first_ns is None:
            self._first_ns, self._clock_ns = stamp_ns, stamp_ns
        self._wait(self._has_room, lambda: "the filter's status")
        self._due_s += max(stamp_ns - self._clock_ns, 0) / SECOND_NS / self._speed
        if not may_rush:
            self._due_s = max(self._due_s, time.monotonic() - _SLACK_S)
        while (left_s := self._due_s - time.monotonic()) > 0:
            self._pause(left_s)
        self._pause(0)
        if stamp_ns >= self._clock_ns:
            self._clock_ns = stamp_ns
            self._publishers[topics.CLOCK].publish(Clock(clock=encode.time(stamp_ns)))

    def send(self, topic: Topic, message: Any, stamp_ns: int | None = None) -> None:
        """`message` may be serialised already, and then needs its stamp given."""
        self._publishers[topic].publish(message)
        self._sent[topic] += 1
        stamp_ns = decode.stamp_ns(message) if stamp_ns is None else stamp_ns
        self._last_stamps[topics.stream_of(topic).name] = str(stamp_ns)

    def close(self, output_ns: int, notes: Sequence[tuple[str, int]] = (), motion: Motion | None = None) -> None:
        """Announce that all inputs up to an output's time are sent.

        `notes` are their faults, each with the number of messages that it cost. `motion` has the mounts that are on
        `/tf`, so that the nodes need no `tf2_msgs`.
        """
        values = {**self._last_stamps, "notes": json.dumps(notes), "motion": json.dumps(motion or {})}
        self._publishers[topics.SENT].publish(encode.diagnostics(output_ns, values))
        self._in_flight.append((output_ns, max([*self._sent.values(), _LINKS_PER_OUTPUT])))
        self._closed_ns = output_ns
        self._last_stamps = {}
        self._sent.clear()

    def give_way(self, period_s: float) -> None:
        """If the next input is far off, leave the processor to the graph until it answers, as a real sensor would."""
        until_s = self._due_s + period_s / self._speed - _TO_PREPARE_S
        while self._recorded_ns < self._closed_ns and time.monotonic() < until_s:
            self._pause(0.02)

    def await_recorded(self) -> None:
        self._wait(lambda: self._recorded_ns >= self._closed_ns, lambda: "the filter's last status")

    def await_end(self) -> None:
        """Then tell the live view, which could not tell a finished run from a dead filter."""
        self.await_recorded()
        self._finished.publish(encode.header(self._closed_ns, str(self._report)))
