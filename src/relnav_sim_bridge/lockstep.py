"""The bridge's side of the closed loop: after each output it waits for the wrench that answers it."""

import time
from collections.abc import Callable
from typing import Any

from relnav_io.errors import InputError
from relnav_ros import topics
from relnav_ros.messages import decode
from relnav_ros.node import Node
from relnav_ros.source import Source, Stopped
from relnav_sim_bridge.thrusters import Thrusters

_MATCHING_S = 1.0
"""From seeing a user's publisher until its node's subscriptions have surely been matched too."""
_LAST_STAGES = ("done", "stopped")


class Lockstep:
    def __init__(self, node: Node, source: Source, thrusters: Thrusters, patience_s: float) -> None:
        self._node = node
        self._source = source
        self._thrusters = thrusters
        self._patience_s = patience_s
        self._wrench: Any = None
        """The newest that has not been used."""
        self._stage: Any = None
        self._answered_ns = 0
        self._is_silent = False
        node.subscribe(topics.WRENCH, self._on_wrench)
        node.subscribe(topics.GUIDANCE, self._on_stage)

    def await_user(self) -> None:
        """Nothing tells when a user's node is ready, other than that its publisher is there."""
        if self._wait(lambda: self._has_publisher(topics.WRENCH), self._patience_s):
            self._wait(lambda: False, _MATCHING_S)
        else:
            self._fall_silent()

    def obey(self, output_ns: int) -> None:
        """Command the wrench for that output. Once one has failed to come, none is awaited until one is heard."""
        if output_ns == self._answered_ns:
            return
        self._answered_ns = output_ns
        self._source.await_recorded()
        if not self._is_silent and not self._wait(lambda: self._answers(self._wrench), self._patience_s):
            self._fall_silent()
        self._thrusters.command((0.0, 0.0, 0.0), None)
        if self._answers(self._wrench):
            self._command(self._wrench.wrench)
        self._wrench = None
        if not self._is_silent and self._has_publisher(topics.GUIDANCE):
            self._wait(lambda: self._answers(self._stage), self._patience_s)

    @property
    def is_over(self) -> bool:
        """Whether the controller has said that its flight has ended."""
        return self._stage is not None and decode.values(self._stage).get("stage") in _LAST_STAGES

    def _command(self, wrench: Any) -> None:
        """A message cannot leave its torque out, so one of exactly zero stands for none."""
        force_n, torque_n_m = ([part.x, part.y, part.z] for part in (wrench.force, wrench.torque))
        try:
            self._thrusters.command(force_n, torque_n_m if any(torque_n_m) else None)
        except InputError as error:
            self._node.log_once(f"{topics.WRENCH.name}: {error}. Such a wrench is refused, and gives no thrust")
        if self._thrusters.clipped:
            self._node.log_once(f"{topics.WRENCH.name}: a wrench past the chaser's limits is clipped, and counted")

    def _answers(self, message: Any) -> bool:
        """One with no stamp answers whichever output is the latest."""
        return message is not None and not 0 < decode.stamp_ns(message) < self._answered_ns

    def _on_wrench(self, message: Any) -> None:
        self._wrench = message
        self._is_silent = False

    def _on_stage(self, message: Any) -> None:
        self._stage = message

    def _fall_silent(self) -> None:
        self._is_silent = True
        self._node.log_once(f"{topics.WRENCH.name}: is silent, so there is no thrust")

    def _has_publisher(self, topic: topics.Topic) -> bool:
        return bool(self._node.ros.count_publishers(self._node.resolved(topic)))

    def _wait(self, is_done: Callable[[], bool], most_s: float) -> bool:
        deadline_s = time.monotonic() + most_s
        while not is_done() and time.monotonic() < deadline_s:
            if self._node.stop.is_set():
                raise Stopped
            self._node.spin_once(0.05)
        return is_done()
