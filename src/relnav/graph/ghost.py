"""The truth's ghost. It is drawn when an estimate comes and at that estimate's time, since the truth runs ahead."""

from collections.abc import Callable

import numpy as np
from visualization_msgs.msg import Marker

from relnav_analysis.view.history import History, Row
from relnav_filter.estimate import Estimate
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_ros import topics
from relnav_ros.messages import display
from relnav_ros.node import Node

_PALE = (0.6, 0.9, 1.0, 0.3)
_WHITE = (1.0, 1.0, 1.0, 1.0)


class Ghost:
    def __init__(self, node: Node, shape_at: Callable[[float], Target], stated: Target, frame: str) -> None:
        """`shape_at` gives the true target at a time."""
        self._publisher = node.publisher(topics.TRUTH_MARKERS, depth=2)
        self._shape_at = shape_at
        self._radius_m = stated.radius_m
        self._frame = frame
        self._history = History(thinned=False)
        self._target = shape_at(0.0)
        self._shape = display.shape("truth", self._target, _PALE)
        self._place_m = np.zeros(3)
        """Of the captions: where the filter has its own."""
        self.flight: dict[str, str] = {}
        """In closed loop, the newest values of the flight's figures and of the guidance's status."""

    def add_truth(self, stamp_ns: int, state: Array) -> None:
        self._history.add_truth(stamp_ns, state)
        self._show_newest()

    def add_estimate(self, stamp_ns: int, estimate: Estimate) -> None:
        """Take each of those that the filter draws, which is one a second."""
        self._history.add_estimate(stamp_ns, estimate)
        self._show_newest()

    def _show_newest(self) -> None:
        scored = self._history.score()
        if scored and self._publisher.get_subscription_count() and np.isfinite(scored[-1].truth[0]):
            self._show(scored[-1])

    def _show(self, row: Row) -> None:
        if (target := self._shape_at(row.estimate.t)) is not self._target:  # a hinge has turned
            self._target = target
            self._shape = display.shape("truth", target, _PALE)
        if row.estimate.state is not None:
            self._place_m = row.estimate.state[:3]
        shown = [display.placed(self._shape, row.truth[:3], row.truth[6:10])]
        shown.append(self._caption("error", self._history.error_in_words()))
        if "delta_v_m_s" in self.flight:
            stage = ": ".join(filter(None, (self.flight.get("stage"), self.flight.get("reason"))))
            spent = f"{float(self.flight['delta_v_m_s']):.2f} m/s spent"
            shown.append(self._caption("flight", f"{spent}; guidance: {stage}" if stage else spent))
        self._publisher.publish(display.array(row.stamp_ns, self._frame, shown))

    def _caption(self, name: str, words: str) -> Marker:
        return display.caption(name, words, self._place_m, self._radius_m, _WHITE) if words else display.removed(name)
