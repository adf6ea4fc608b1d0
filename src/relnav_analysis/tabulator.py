"""A run folder's tables from the graph's messages, whether they come live or out of a bag."""

import json
import math
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.run_folder import RunWriter
from relnav_filter.estimate import Estimate, from_status
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.errors import InputError
from relnav_perception.mapping.summary import MapSummary
from relnav_ros import topics
from relnav_ros.messages import cdr, decode, images
from relnav_ros.rig import corrected_ns
from relnav_ros.topics import Topic

TABULATED = (topics.STATUS, topics.TRUTH, topics.CHASER, topics.FORECAST, topics.CORNERS_3D, *topics.IMAGES)


def _parsed(topic: Topic, data: bytes) -> Any:
    return cdr.parse(data, topic.type, topic.name)


class ChaserTable:
    """Writes the first `chaser/odometry` of each second. An orbit is smooth enough to be flown from one to the next."""

    def __init__(self, writer: RunWriter) -> None:
        self._writer = writer
        self._last_second: int | None = None

    def takes(self, stamp_ns: int) -> bool:
        second = stamp_ns // topics.SECOND_NS
        is_first = second != self._last_second
        self._last_second = second
        return is_first

    def add(self, t: float, message: Any) -> None:
        state = decode.odometry(message, topics.CHASER.name)
        R_inertial_body = Rotation.from_quat(state[6:10]).as_matrix()
        covariance = np.full((6, 6), np.nan)
        if (of_position := decode.stated_covariance(np.reshape(message.pose.covariance, (6, 6))[:3, :3])) is not None:
            covariance[:3, :3] = of_position
        if (of_twist := decode.stated_covariance(np.reshape(message.twist.covariance, (6, 6))[:3, :3])) is not None:
            covariance[3:, 3:] = R_inertial_body @ of_twist @ R_inertial_body.T
        self._writer.add_chaser(t, state[:6], covariance)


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
        self._chaser = ChaserTable(writer)
        self._origin_ns: int | None = None
        self._early: deque[tuple[Topic, bytes, str]] = deque(maxlen=400)
        self._status_t = -math.inf

    def add(self, topic: Topic, data: bytes, sensor: str = "camera") -> Estimate | None:
        """Return the estimate that a status holds. `sensor` names the camera of an image, or of corners with depths."""
        if topic is topics.STATUS:
            return self._add_status(data)
        if topic is not topics.CHASER or self._chaser.takes(cdr.peek_stamp_ns(data)):
            self._add_other(topic, data, sensor)
        return None

    def _add_other(self, topic: Topic, data: bytes, sensor: str) -> None:
        if self._origin_ns is None:
            self._early.append((topic, data, sensor))
            return
        t = (cdr.peek_stamp_ns(data) - self._origin_ns) / 1e9
        if topic is topics.TRUTH:
            self._writer.add_truth(t, decode.odometry(_parsed(topic, data)))
        elif topic is topics.CHASER:
            with suppress(InputError):  # the filter gets the same message, and names its fault
                self._chaser.add(t, _parsed(topic, data))
        elif topic is topics.FLIGHT:
            self._writer.add_flight(
                t, {name: float(value) for name, value in decode.values(_parsed(topic, data)).items()}
            )
        elif topic is topics.GUIDANCE:
            values = decode.values(_parsed(topic, data))
            self._writer.add_stage(t, values.get("stage", ""), values.get("reason", ""))
        elif topic is topics.FORECAST:
            tables = decode.values(_parsed(topic, data))
            self._writer.add_prediction(t, json.loads(tables["rows"]))
            self._writer.set_residuals(json.loads(tables["residuals"]))
            if "map" in tables:
                self._writer.set_map(MapSummary.from_json(json.loads(tables["map"])))
        else:
            self._cameras[sensor].add(topic, data, self._origin_ns)
            self._cameras[sensor].draw_picture(self._status_t)

    def _add_status(self, data: bytes) -> Estimate:
        estimate = from_status(decode.values(_parsed(topics.STATUS, data)))
        self._origin_ns = cdr.peek_stamp_ns(data) - round(estimate.t * 1e9)
        self._status_t = estimate.t
        self._writer.origin_s = self._origin_ns / 1e9
        self._writer.add_estimate(estimate)
        while self._early:
            self._add_other(*self._early.popleft())
        for camera in self._cameras.values():
            camera.draw_picture(estimate.t)
        return estimate
