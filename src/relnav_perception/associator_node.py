"""The associator's node: corners and clouds in, corners with depth out."""

import time
from collections import deque
from contextlib import suppress
from typing import Any

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.errors import InputError
from relnav_perception.association import Associator
from relnav_perception.settings import AssociatorSettings
from relnav_ros import topics
from relnav_ros.messages import decode, encode
from relnav_ros.node import QUEUE, Node
from relnav_ros.rig import corrected_ns, stated_offsets_ns
from relnav_ros.timeline import Timeline

_CLOUD_WAIT_S, _LIDAR_SILENT_S = 0.15, 3.0
_UNPAIRED_FRAMES = 100


class AssociatorNode:
    def __init__(self, node: Node, setup: Setup, target: Target, settings: AssociatorSettings) -> None:
        self._node, self._lidar = node, setup.lidar
        self._markers = len(target.markers_m)
        self._associator = Associator(settings)
        node.warm_up(self._associator.warm_up)
        self._rig, self._out = node.follow_rig(setup), node.corners_publisher(topics.CORNERS_3D)
        self._waiting: deque[tuple[int, float, Corners, Camera]] = deque(maxlen=QUEUE)
        self._cloud_at, self._unpaired = -_LIDAR_SILENT_S, 0
        self._scanning = False
        self._timeline: Timeline[Any] = Timeline(topics.IMAGE.name, stated_offsets_ns(setup), lambda *_: None)
        """Live, it puts the clouds on the camera's clock. The filter has one too, which reports what is wrong."""
        self._ledger = node.follow_ledger([topics.IMAGE, topics.CLOUD][: 1 + setup.lidar.enabled], self._settle)
        node.subscribe_to_corners(topics.CORNERS, self._on_corners)
        if setup.lidar.enabled:
            for topic in topics.SCANS:
                node.subscribe_to_sensor(topic, self._on_cloud)
        self._timer = None if node.paced else node.every(_CLOUD_WAIT_S / 3, self._settle)
        self.run = node.run

    def _on_corners(self, message: Any) -> None:
        stamp_ns = decode.stamp_ns(message)
        self._ledger.heard(topics.IMAGE.name, stamp_ns)
        corners = decode.corners(message, self._markers)
        camera = self._rig.camera(message.header.frame_id, width=decode.image_width(message))
        if not self._node.paced:
            self._add_clouds(
                self._timeline.place(topics.IMAGE.name, stamp_ns, self._node.image_arrival_ns(stamp_ns), None)
            )
        self._waiting.append((stamp_ns, time.monotonic(), corners, camera))
        self._settle()

    def _on_cloud(self, message: Any) -> None:
        stamp_ns = decode.stamp_ns(message)
        self._ledger.heard(topics.CLOUD.name, stamp_ns)
        if self._node.paced:
            self._add_clouds([(corrected_ns(stamp_ns, self._lidar), message)])
        else:
            self._add_clouds(self._timeline.place(topics.CLOUD.name, stamp_ns, self._node.clock_ns(), message))
        self._settle()

    def _add_clouds(self, placed: list[tuple[int, Any]]) -> None:
        """A frame of corners passes through the timeline too, as None."""
        for time_ns, message in placed:
            if message is not None:
                with suppress(InputError):  # the filter reads the same cloud, and reports it
                    scan, lidar, _ = self._rig.scan(message)
                    self._associator.add_cloud(time_ns, scan, lidar)
                    self._cloud_at, self._scanning = time.monotonic(), scan.times_s is not None

    def _settle(self) -> None:
        due_ns, now = max(self._ledger.due(), default=-1), time.monotonic()
        while self._waiting:
            stamp_ns, arrived, corners, camera = self._waiting[0]
            own_ns = corrected_ns(stamp_ns, camera) + self._timeline.found_ns(topics.IMAGE.name)
            hopeless = now - arrived > _CLOUD_WAIT_S or now - self._cloud_at > _LIDAR_SILENT_S
            if not (own_ns <= due_ns if self._node.paced else hopeless or self._associator.has_caught_up(own_ns)):
                break
            self._waiting.popleft()
            paired = self._associator.associate(own_ns, corners, camera)
            self._out(encode.corners(stamp_ns, camera.frame_id, paired, camera))
            if len(corners) and not self._node.paced:
                self._count_unpaired(
                    paired is corners and not self._scanning and now - self._cloud_at < _LIDAR_SILENT_S
                )
        if self._timer and self._waiting:
            self._timer.reset()
        elif self._timer:  # so that an idle node sleeps
            self._timer.cancel()

    def _count_unpaired(self, unpaired: bool) -> None:
        self._unpaired = self._unpaired + 1 if unpaired else 0
        if self._unpaired >= _UNPAIRED_FRAMES:
            self._node.fault(
                "associator: the stamps of the clouds never match the camera's, so corners get no depth", dropped=0
            )
