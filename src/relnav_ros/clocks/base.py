"""The interface through which a navigation node gets its inputs and its time."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from relnav_dynamics.setup import Setup
from relnav_ros import topics
from relnav_ros.clocks.images import HeldImages
from relnav_ros.node import Callback, Node
from relnav_ros.rig import Rig, stated_offsets_ns
from relnav_ros.topics import Topic

Note = Callable[[str, int, int], None]
"""Takes a fault, the number of messages that it cost, and the time that it belongs to, or zero for the present."""


@dataclass(frozen=True)
class Outputs:
    """How the clock drives the node that publishes the estimates."""

    rate_hz: float
    publish: Callable[[int], None]
    """Called with each output's time, once the inputs up to then have been used."""
    note: Note
    start_over: Callable[[], None]
    """Called when the stamps of all sensors jump together, as when a bag loops."""
    idle: Callable[[], None]
    """Called every second until the first input comes."""


@dataclass(frozen=True)
class Consumer:
    """What a node does with its inputs."""

    inputs: Sequence[Topic]
    use: Callable[[Topic, int, Any], None]
    """Takes a whole measurement with its time on the datum's clock. If it raises NoTransform, it is called again."""
    patience_s: float
    """How long the node may wait for a transform or an input that is due, where waiting cannot be avoided."""
    outputs: Outputs | None = None
    settle: Callable[[], bool] = lambda: False
    """Called whenever something that the node holds back may be able to go on. Returns whether any is still held."""


def stream_for(topic: Topic) -> Topic:
    """The stream whose stamps a topic's messages have. A camera's corners have those of its images."""
    is_corners = topic.role in (topics.CORNERS, topics.CORNERS_3D)
    return topics.of_sensor(topics.IMAGE, topic.sensor) if is_corners else topics.stream_of(topic)


class Clock(ABC):
    """A node calls either `read_images`, or `follow` and perhaps `watch` or `hold_images`. It then calls `run`."""

    def __init__(self, node: Node, setup: Setup, rig: Rig) -> None:
        self.node = node
        self.rig = rig
        self.most_clouds = sys.maxsize
        """How many clouds the next estimate has time for."""
        self._setup = setup
        self._stated_ns = stated_offsets_ns(setup)
        node.report_faults()

    @abstractmethod
    def read_images(self, read: Callable[[str, Any], None]) -> None:
        """Have `read` called with the camera's name and the message, for each image that there is time for."""

    @abstractmethod
    def hold_images(self) -> HeldImages:
        """Subscribe to the images, for a node that needs some of them when their corners come."""

    @abstractmethod
    def follow(self, consumer: Consumer) -> None:
        """Subscribe to the consumer's inputs, and hand them over in order."""

    @abstractmethod
    def watch(self, corners: Topic, hold: Callback) -> None:
        """Hand each message over as it comes, for the node to hold until its `settle` passes it on."""

    @abstractmethod
    def corners_publisher(self, topic: Topic) -> Callback:
        """Return the function that sends corners to the next node and to users."""

    @abstractmethod
    def time_ns(self, stream: Topic, stamp_ns: int) -> int:
        """Return a stream's stamp on the datum's clock."""

    @abstractmethod
    def must_wait(self, time_ns: int) -> bool:
        """Whether inputs that are to be used with one of that time are certain to be still on their way."""

    @abstractmethod
    def may_wait(self, waited_s: float) -> bool:
        """Whether a message that has been held this long could gain from being held longer."""

    @abstractmethod
    def fused(self, clouds: int, took_s: float) -> None:
        """Take note of what an estimate cost, which sets `most_clouds`."""

    @abstractmethod
    def advise(self, text: str, *, in_status: bool = False) -> None:
        """Tell a user something that depends on the wall clock, or that helps only with real sensors."""

    @abstractmethod
    def run(self) -> None:
        """Serve the node until it is told to stop."""
