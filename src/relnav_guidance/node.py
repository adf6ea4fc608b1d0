"""The guidance's node. It answers each status with a wrench of the same stamp, for which the bridge waits."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from relnav_dynamics.chaser import Fix
from relnav_geometry.target import Target
from relnav_guidance.guidance import Command, Guidance
from relnav_guidance.settings import Mission
from relnav_guidance.situation import Navigated
from relnav_ros import topics
from relnav_ros.clocks.fed import FedInputs
from relnav_ros.messages import decode, encode
from relnav_ros.messages.wrenches import wrench
from relnav_ros.node import Node
from relnav_ros.topics import SECOND_NS, Topic


class GuidanceNode:
    def __init__(
        self, node: Node, mission: Mission, target: Target, from_status: Callable[[dict[str, str]], Navigated]
    ) -> None:
        self._guidance = Guidance(mission, target)
        self._from_status = from_status
        self._R_body_imu = mission.imu.R_body_frame
        self._body = topics.Frames(mission.frame_prefix).body
        self._wrenches = node.publisher(topics.WRENCH)
        self._stages = node.publisher(topics.GUIDANCE)
        self._fixes: dict[int, Fix] = {}
        self._rates: deque[tuple[int, Any]] = deque()
        self._statuses: deque[Any] = deque()
        self._complete_ns = 0
        self._command: Command | None = None
        self._inputs = FedInputs(node)
        self._inputs.follow_source((topics.CHASER, topics.IMU), self._settle)
        for topic in (topics.CHASER, topics.IMU, topics.STATUS):
            self._inputs.subscribe(topic, partial(self._receive, topic))

    def run(self) -> None:
        self._inputs.run()

    def _receive(self, topic: Topic, message: Any) -> None:
        stamp_ns = decode.stamp_ns(message)
        if topic is topics.STATUS:
            self._statuses.append(message)
        else:
            self._inputs.flow.heard(topic.name, stamp_ns)
        if topic is topics.CHASER:
            self._fixes[stamp_ns] = decode.fix(message)
        if topic is topics.IMU:
            self._rates.append((stamp_ns, decode.angular_velocity(message)))
        self._settle()

    def _settle(self) -> None:
        self._complete_ns = max(self._inputs.flow.due(), default=self._complete_ns)
        while self._statuses and decode.stamp_ns(self._statuses[0]) <= self._complete_ns:
            self._answer(self._statuses.popleft())

    def _answer(self, status: Any) -> None:
        """A status between two whole seconds gets the same wrench again."""
        stamp_ns, estimate = decode.stamp_ns(status), self._from_status(decode.values(status))
        while self._rates and self._rates[0][0] <= stamp_ns:
            own_ns, rate_rad_s = self._rates.popleft()
            t = estimate.t - (stamp_ns - own_ns) / SECOND_NS
            self._guidance.own.sense(t, self._fixes.pop(own_ns, None), self._R_body_imu @ np.array(rate_rad_s))
        if self._command is None or not stamp_ns % SECOND_NS:
            self._command = self._guidance.step(estimate)
        command = self._command
        values = {"stage": command.stage, "reason": command.reason}
        self._stages.publish(encode.diagnostics(stamp_ns, values, ": ".join(filter(None, values.values()))))
        self._wrenches.publish(wrench(stamp_ns, self._body, command.force_n, command.torque_n_m))
