"""The view's node. It publishes nothing, and subscribes as best effort, so no other node ever waits for it."""

import math
import re
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import viser
from rclpy.serialization import deserialize_message

from relnav_analysis.figures import cameras_in
from relnav_analysis.view.history import History
from relnav_analysis.view.panel import Panel
from relnav_analysis.view.scene import Scene
from relnav_filter.estimate import from_status
from relnav_ros import topics
from relnav_ros.messages import cdr, decode
from relnav_ros.node import Node, message_type
from relnav_ros.topics import Topic

_REDRAW_S = 0.25
_SILENT_S, _SILENT_PERIODS = 5.0, 2.5
"""The status is silent once it has not come for both of these."""
_NEXT_RUN_S = 2.0
"""A run's last statuses may come just after the news of its end. One that comes this much later is of another run."""
_SENSOR_NAME = re.compile(r"[A-Za-z](_?[A-Za-z0-9]){0,63}")
_IN_THE_PANEL = ("status", "error")
"""The captions that the panel writes for itself."""
_GHOSTS_KEPT = 16
_FIRST_MARKER = 8
"""Where its header starts, in a serialised MarkerArray."""


class ViewNode:
    def __init__(self, node: Node, server: viser.ViserServer) -> None:
        self._node = node
        self._scene = Scene(server)
        self._panel = Panel(server.gui)
        self._history = History()
        self._report: str | None = None
        self._finished_at = -math.inf
        self._heard_at = time.monotonic()
        self._shows: dict[Topic, Callable[[Any], None]] = {}
        self._newest: dict[Topic, bytes] = {}
        """Only the newest of what is drawn is ever decoded."""
        self._ghosts: deque[bytes] = deque(maxlen=_GHOSTS_KEPT)
        self._drawn_ns = math.inf
        node.subscribe(topics.TRUTH_MARKERS, self._ghosts.append, depth=_GHOSTS_KEPT, reliable=False, raw=True)
        self._follow(topics.MARKERS, self._show_estimate)
        self._follow(topics.PREDICTION_MARKERS, lambda message: self._scene.show(message.markers))
        self._follow(topics.OVERLAY, partial(self._show_overlay, "camera"))
        node.subscribe(topics.STATUS, self._on_status, reliable=False)
        node.subscribe(topics.TRUTH, self._on_truth, reliable=False)
        node.subscribe(topics.TRUE_FIGURES, self._on_true_figures, depth=1, reliable=False)
        node.subscribe(topics.FINISHED, self._on_finished, depth=1, reliable=False)

    def run(self) -> None:
        while not self._node.stop.is_set():
            until = time.monotonic() + _REDRAW_S
            while (left_s := until - time.monotonic()) > 0:
                self._node.spin_once(left_s)
            self._redraw()

    def _follow(self, topic: Topic, show: Callable[[Any], None]) -> None:
        if topic not in self._shows:
            self._shows[topic] = show
            self._node.subscribe(topic, partial(self._newest.__setitem__, topic), depth=1, reliable=False, raw=True)

    def _on_status(self, message: Any) -> None:
        try:
            estimate = from_status(decode.values(message))
        except (KeyError, ValueError):
            self._node.log_once(f"{topics.STATUS.name}: a message that is not relnav's is ignored")
            return
        self._heard_at = time.monotonic()
        if time.monotonic() - self._finished_at > _NEXT_RUN_S:
            self._report = None
        self._history.add_estimate(decode.stamp_ns(message), estimate)
        for camera in filter(_SENSOR_NAME.fullmatch, cameras_in(estimate.figures)):
            self._follow(topics.of_sensor(topics.OVERLAY, camera), partial(self._show_overlay, camera))

    def _on_truth(self, message: Any) -> None:
        self._history.add_truth(decode.stamp_ns(message), decode.odometry(message))

    def _on_true_figures(self, message: Any) -> None:
        self._history.true_figures = {name: float(value) for name, value in decode.values(message).items()}

    def _on_finished(self, header: Any) -> None:
        self._report = header.frame_id
        self._finished_at = time.monotonic()

    def _show_estimate(self, message: Any) -> None:
        self._scene.show(message.markers)
        self._drawn_ns = max(map(decode.stamp_ns, message.markers), default=math.inf)

    def _show_truth(self) -> None:
        """The two come from different nodes, so a ghost waits until the estimate of its time has been drawn."""
        ghost = None
        while self._ghosts and cdr.peek_stamp_ns(self._ghosts[0], _FIRST_MARKER) <= self._drawn_ns:
            ghost = self._ghosts.popleft()
        if ghost:
            self._scene.show(deserialize_message(ghost, message_type(topics.TRUTH_MARKERS)).markers)

    def _show_overlay(self, camera: str, message: Any) -> None:
        if message.encoding == "rgb8" and 0 < len(message.data) == 3 * message.width * message.height:
            picture = np.frombuffer(message.data, np.uint8).reshape(message.height, message.width, 3)
            self._panel.show_picture(camera, picture)

    def _redraw(self) -> None:
        for topic, show in self._shows.items():
            if data := self._newest.pop(topic, None):
                show(deserialize_message(data, message_type(topic)))
        self._show_truth()
        captions = [text for (name, _), text in self._scene.captions.items() if name not in _IN_THE_PANEL]
        is_silent = time.monotonic() - self._heard_at > max(_SILENT_S, _SILENT_PERIODS * self._history.period_s)
        self._history.score()
        self._panel.show(self._history, captions, silent=is_silent, report=self._report)
