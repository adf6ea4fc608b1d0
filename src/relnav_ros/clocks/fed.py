"""The clock of a graph that the bridge or the player feeds. Nothing is skipped, and the wall clock plays no part."""

import json
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from relnav_dynamics.setup import Setup
from relnav_ros import topics
from relnav_ros.backlog import Backlog
from relnav_ros.clocks.base import Clock, Consumer, Note, stream_for
from relnav_ros.clocks.flow_control import FlowControl
from relnav_ros.clocks.images import HeldImages
from relnav_ros.messages import decode, encode
from relnav_ros.node import Callback, Node
from relnav_ros.rig import Rig
from relnav_ros.topics import Topic

_READY_EVERY_S = 0.1
_IMAGES = "images"


def _ignore(*_: Any) -> None:
    """For a node that leaves it to the filter, which reads the same inputs, to report what is wrong with them."""


class FedInputs:
    """A node's subscriptions in a fed graph. The source starts when each has its publisher, so no message is lost."""

    def __init__(self, node: Node) -> None:
        self.flow = FlowControl()
        self._node = node
        self._subscriptions: list[Any] = []

    def subscribe(self, topic: Topic, callback: Callback, *, raw: bool = False) -> None:
        self._subscriptions.append(self._node.subscribe(topic, callback, raw=raw))

    def follow_source(self, streams: Iterable[Topic], settle: Callable[[], None], note: Note = _ignore) -> None:
        """Have `flow` await those streams. `note` gets what the player found wrong with each output's inputs."""
        self.flow.expect(stream.name for stream in streams)

        def on_announcement(message: Any) -> None:
            output_ns, values = decode.stamp_ns(message), decode.values(message)
            for fault, dropped in json.loads(values.get("notes", "[]")):
                note(fault, dropped, output_ns)
            self.flow.announce(output_ns, values)
            settle()

        self.subscribe(topics.SENT, on_announcement)

    def run(self) -> None:
        """Serve the node. Until the first message comes, tell the source whenever all inputs have a publisher."""
        node = self._node
        ready = node.publisher(topics.RECORDED)

        def say_if_ready() -> None:
            if node.has_heard:
                timer.cancel()
            elif all(node.ros.count_publishers(subscription.topic_name) for subscription in self._subscriptions):
                ready.publish(encode.header(0, node.ros.get_name()))

        timer = node.every(_READY_EVERY_S, say_if_ready)
        node.run()


class FedClock(Clock):
    """The source has settled the stamps and joined the sectors, and the parameters hold the lenses and fixed mounts."""

    _consumer: Consumer
    _backlog: Backlog

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup, Rig(setup))
        self._inputs = FedInputs(node)
        self._complete_ns = 0

    def read_images(self, read: Callable[[str, Any], None]) -> None:
        for topic in topics.for_all(self._setup, *topics.IMAGES):
            self._inputs.subscribe(topic, partial(read, topic.sensor))

    def hold_images(self) -> HeldImages:
        """An output then waits for each image as well as for its corners."""
        held, flow = HeldImages(), self._inputs.flow

        def receive(topic: Topic, message: Any) -> None:
            flow.heard(stream_for(topic).name, decode.stamp_ns(message), _IMAGES)
            held.put(topic.sensor, message)
            self._settle()

        for topic in topics.for_all(self._setup, *topics.IMAGES):
            flow.expect([stream_for(topic).name], _IMAGES)
            self._inputs.subscribe(topic, partial(receive, topic))
        return held

    def follow(self, consumer: Consumer) -> None:
        note = consumer.outputs.note if consumer.outputs else _ignore
        self._consumer = consumer
        self._backlog = Backlog(note)
        self._inputs.follow_source(map(stream_for, consumer.inputs), self._settle, note)
        for topic in consumer.inputs:
            self._inputs.subscribe(topic, partial(self._receive, topic, partial(self._queue, topic)))
        if consumer.outputs:
            self._inputs.subscribe(
                topics.FAULTS, lambda message: note(*decode.fault(message), decode.stamp_ns(message))
            )

    def watch(self, corners: Topic, hold: Callback) -> None:
        self._inputs.flow.expect([stream_for(corners).name])
        self._inputs.subscribe(corners, partial(self._receive, corners, hold))

    def corners_publisher(self, topic: Topic) -> Callback:
        publish: Callback = self.node.publisher(topic).publish
        return publish

    def time_ns(self, stream: Topic, stamp_ns: int) -> int:
        return stamp_ns + self._stated_ns.get(stream.name, 0)

    def must_wait(self, time_ns: int) -> bool:
        return time_ns > self._complete_ns

    def may_wait(self, waited_s: float) -> bool:
        return False

    def fused(self, clouds: int, took_s: float) -> None:
        """The source waits for the graph, so there is time for every cloud."""

    def advise(self, text: str, *, in_status: bool = False) -> None:
        """The run's report has the advice."""

    def run(self) -> None:
        self._inputs.run()

    def _receive(self, topic: Topic, keep: Callback, message: Any) -> None:
        self._inputs.flow.heard(stream_for(topic).name, decode.stamp_ns(message))
        keep(message)
        self._settle()

    def _queue(self, topic: Topic, message: Any) -> None:
        stream = stream_for(topic)
        time_ns = self.time_ns(stream, decode.stamp_ns(message))
        self._backlog.add(stream.name, time_ns, partial(self._consumer.use, topic, time_ns, message))

    def _settle(self) -> None:
        flow = self._inputs.flow
        for output_ns in flow.due():
            self._complete_ns = output_ns
            self.rig.mounts.add_motion(flow.motion)
            self._backlog.release(until_ns=output_ns)
            self._consumer.settle()
            if self._consumer.outputs:
                self._consumer.outputs.publish(output_ns)
