"""A run folder's tables from the graph's messages, whether they come live or out of a bag."""

import json
import math
from collections import deque
from typing import Any

from relnav_analysis.run_folder import RunWriter
from relnav_filter.estimate import Estimate, from_status
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_ros import topics
from relnav_ros.messages import cdr, decode, images
from relnav_ros.rig import corrected_ns
from relnav_ros.topics import Topic

TABULATED = (topics.STATUS, topics.TRUTH, topics.FORECAST, topics.CORNERS_3D, topics.IMAGE, topics.COMPRESSED)


class Tabulator:
    """Topics arrive in no fixed order, and t = 0 is known only from the first status, so early messages wait for it."""

    def __init__(self, writer: RunWriter, target: Target, camera: Camera) -> None:
        self._writer, self._markers, self._camera = writer, len(target.markers_m), camera
        self._origin_ns: int | None = None
        self._early: deque[tuple[Topic, bytes]] = deque(maxlen=400)
        self._image: tuple[int, Topic, bytes] | None = None
        self._corners: tuple[int, Corners] | None = None
        self._picture: tuple[float, Topic, bytes, Corners] | None = None
        self._status_t = -math.inf

    def add(self, topic: Topic, data: bytes) -> Estimate | None:
        """Returns the estimate that a status holds."""
        stamp_ns = cdr.peek_stamp_ns(data)
        if topic is topics.STATUS:
            estimate = from_status(decode.values(self._parsed(topic, data)))
            self._origin_ns, self._status_t = stamp_ns - round(estimate.t * 1e9), estimate.t
            self._writer.origin_s = self._origin_ns / 1e9
            self._writer.add_estimate(estimate)
            while self._early:
                self.add(*self._early.popleft())
            self._draw_picture()
            return estimate
        if self._origin_ns is None:
            self._early.append((topic, data))
        elif topic is topics.TRUTH:
            self._writer.add_truth((stamp_ns - self._origin_ns) / 1e9, decode.odometry(self._parsed(topic, data)))
        elif topic is topics.FORECAST:
            tables = decode.values(self._parsed(topic, data))
            self._writer.add_prediction((stamp_ns - self._origin_ns) / 1e9, json.loads(tables["rows"]))
            self._writer.set_residuals(json.loads(tables["residuals"]))
        else:
            self._add_frame(topic, data, stamp_ns, (corrected_ns(stamp_ns, self._camera) - self._origin_ns) / 1e9)
        return None

    def _add_frame(self, topic: Topic, data: bytes, stamp_ns: int, t: float) -> None:
        if topic is topics.CORNERS_3D:
            self._corners = (stamp_ns, decode.corners(self._parsed(topic, data), self._markers))
            self._writer.add_corners(t, self._corners[1])
        elif self._writer.wants_picture(t) and not (self._picture or self._awaits_corners()):
            self._image = (stamp_ns, topic, data)
        if self._image and self._corners and self._image[0] == self._corners[0]:
            self._picture, self._image = (t, *self._image[1:], self._corners[1]), None
            self._draw_picture()

    def _awaits_corners(self) -> bool:
        return self._image is not None and (self._corners is None or self._corners[0] <= self._image[0])

    def _draw_picture(self) -> None:
        """Not before its second's status: drawing takes as long as detecting, and would hold up that pose."""
        if self._picture and self._picture[0] <= self._status_t:
            (t, topic, data, corners), self._picture = self._picture, None
            self._writer.add_picture(t, images.grey(self._parsed(topic, data)), corners)

    @staticmethod
    def _parsed(topic: Topic, data: bytes) -> Any:
        return cdr.parse(data, topic.type, topic.name)
