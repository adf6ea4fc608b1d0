"""A run folder's tables from the graph's messages, whether they come live or out of a bag."""

import json
import math
from collections import deque
from collections.abc import Mapping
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


def _parsed(topic: Topic, data: bytes) -> Any:
    return cdr.parse(data, topic.type, topic.name)


class _CameraTables:
    """Writes one camera's corners, and pairs them with its images to make pictures."""

    def __init__(self, writer: RunWriter, name: str, camera: Camera, markers: int) -> None:
        self._writer = writer
        self._name = name
        self._camera = camera
        self._markers = markers
        self._image: tuple[int, Topic, bytes] | None = None
        self._corners: tuple[int, Corners] | None = None
        self._picture: tuple[float, Topic, bytes, Corners] | None = None

    def add(self, topic: Topic, data: bytes, origin_ns: int) -> None:
        stamp_ns = cdr.peek_stamp_ns(data)
        t = (corrected_ns(stamp_ns, self._camera) - origin_ns) / 1e9
        if topic.type == topics.CORNERS_3D.type:
            self._corners = (stamp_ns, decode.corners(_parsed(topic, data), self._markers))
            self._writer.add_corners(t, self._corners[1], self._name)
        elif self._writer.wants_picture(t, self._name) and not (self._picture or self._awaits_corners()):
            self._image = (stamp_ns, topic, data)
        if self._image and self._corners and self._image[0] == self._corners[0]:
            self._picture = (t, *self._image[1:], self._corners[1])
            self._image = None

    def _awaits_corners(self) -> bool:
        return self._image is not None and (self._corners is None or self._corners[0] <= self._image[0])

    def draw_picture(self, status_t: float) -> None:
        """A picture waits for its status, because drawing takes as long as detecting and would delay that pose."""
        if self._picture and self._picture[0] <= status_t:
            t, topic, data, corners = self._picture
            self._picture = None
            self._writer.add_picture(t, images.grey(_parsed(topic, data)), corners, self._name)


class Tabulator:
    """Topics arrive in no fixed order, and t = 0 is known only from the first status, so early messages wait for it."""

    def __init__(
        self, writer: RunWriter, target: Target, camera: Camera, further: Mapping[str, Camera] | None = None
    ) -> None:
        """`camera` and `further` are a scenario's `camera` and `cameras`."""
        self._writer = writer
        self._cameras = {
            name: _CameraTables(writer, name, each, len(target.markers_m))
            for name, each in {"camera": camera, **(further or {})}.items()
        }
        self._origin_ns: int | None = None
        self._early: deque[tuple[Topic, bytes, str]] = deque(maxlen=400)
        self._status_t = -math.inf

    def add(self, topic: Topic, data: bytes, sensor: str = "camera") -> Estimate | None:
        """Return the estimate that a status holds. `sensor` names the camera of an image, or of corners with depths."""
        if topic is topics.STATUS:
            return self._add_status(data)
        if self._origin_ns is None:
            self._early.append((topic, data, sensor))
            return None
        t = (cdr.peek_stamp_ns(data) - self._origin_ns) / 1e9
        if topic is topics.TRUTH:
            self._writer.add_truth(t, decode.odometry(_parsed(topic, data)))
        elif topic is topics.FORECAST:
            tables = decode.values(_parsed(topic, data))
            self._writer.add_prediction(t, json.loads(tables["rows"]))
            self._writer.set_residuals(json.loads(tables["residuals"]))
        else:
            self._cameras[sensor].add(topic, data, self._origin_ns)
            self._cameras[sensor].draw_picture(self._status_t)
        return None

    def _add_status(self, data: bytes) -> Estimate:
        estimate = from_status(decode.values(_parsed(topics.STATUS, data)))
        self._origin_ns = cdr.peek_stamp_ns(data) - round(estimate.t * 1e9)
        self._status_t = estimate.t
        self._writer.origin_s = self._origin_ns / 1e9
        self._writer.add_estimate(estimate)
        while self._early:
            self.add(*self._early.popleft())
        for camera in self._cameras.values():
            camera.draw_picture(estimate.t)
        return estimate
