"""The associator's node: every camera's corners and the first LiDAR's clouds in, corners with depths out."""

import math
import time
from collections import deque
from functools import partial
from typing import Any, NamedTuple

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Corners
from relnav_geometry.target import Target
from relnav_io.errors import InputError
from relnav_perception.association import Associator
from relnav_ros import topics
from relnav_ros.clocks.base import Clock, Consumer
from relnav_ros.messages import decode, encode
from relnav_ros.node import QUEUE
from relnav_ros.topics import Topic
from relnav_ros.transforms import NoTransform

_CLOUD_WAIT_S = 0.15
"""How long a frame may wait for its cloud: one turn of a LiDAR at 10 Hz, and its driver's latency."""
_LIDAR_SILENT_S = 3.0
"""No frame waits for a LiDAR that has been silent this long."""
_UNPAIRED_FRAMES = 100
"""Sensors that run freely at different rates meet by chance well within this many frames."""


class _Frame(NamedTuple):
    message: Any
    corners: Corners
    arrived_s: float


class AssociatorNode:
    def __init__(self, clock: Clock, setup: Setup, target: Target, associator: Associator) -> None:
        self._clock = clock
        self._markers = len(target.markers_m)
        self._associator = associator
        clock.node.warm_up(associator.warm_up)
        self._out = {each.sensor: clock.corners_publisher(each) for each in topics.for_all(setup, topics.CORNERS_3D)}
        self._waiting: dict[str, deque[_Frame]] = {name: deque(maxlen=QUEUE) for name in setup.all_cameras}
        self._cloud_arrived_s = -math.inf
        self._is_scanning = False
        self._unpaired = 0
        first_lidar = next(iter(setup.all_lidars), None)
        scans = [topic for topic in topics.for_all(setup, *topics.SCANS) if topic.sensor == first_lidar]
        clock.follow(Consumer(scans, self._add_cloud, _CLOUD_WAIT_S, settle=self._settle))
        for topic in topics.for_all(setup, topics.CORNERS):
            clock.watch(topic, partial(self._hold, topic.sensor))

    @property
    def _has_clouds(self) -> bool:
        return time.monotonic() - self._cloud_arrived_s <= _LIDAR_SILENT_S

    def _hold(self, camera: str, message: Any) -> None:
        self._waiting[camera].append(_Frame(message, decode.corners(message, self._markers), time.monotonic()))

    def _add_cloud(self, topic: Topic, time_ns: int, message: Any) -> None:
        scan, lidar, _ = self._clock.rig.scan(message, time_ns, topic.sensor)
        self._associator.add_cloud(time_ns, scan, lidar)
        self._cloud_arrived_s = time.monotonic()
        self._is_scanning = scan.times_s is not None

    def _settle(self) -> bool:
        for camera, frames in self._waiting.items():
            while frames and self._pass_on(camera, frames[0]):
                frames.popleft()
        return any(self._waiting.values())

    def _pass_on(self, name: str, frame: _Frame) -> bool:
        """Publish a frame, unless it waits for a cloud or for its mount. Returns whether it was published."""
        clock, message = self._clock, frame.message
        stamp_ns = decode.stamp_ns(message)
        time_ns = clock.time_ns(topics.of_sensor(topics.IMAGE, name), stamp_ns)
        may_wait = self._has_clouds and clock.may_wait(time.monotonic() - frame.arrived_s)
        if clock.must_wait(time_ns) or (may_wait and not self._associator.has_caught_up(time_ns)):
            return False
        try:
            width = decode.image_width(message)
            camera = clock.rig.camera(message.header.frame_id, width=width, time_ns=time_ns, sensor=name)
        except InputError as error:
            if may_wait and isinstance(error, NoTransform):
                return False
            self._out[name](message)  # the filter looks the mount up too, waits longer, and reports it
            return True
        paired = self._associator.associate(time_ns, frame.corners, camera)
        self._out[name](encode.corners(stamp_ns, camera.frame_id, paired, camera))
        if len(frame.corners):
            self._count_unpaired(is_unpaired=paired is frame.corners and self._has_clouds and not self._is_scanning)
        return True

    def _count_unpaired(self, *, is_unpaired: bool) -> None:
        self._unpaired = self._unpaired + 1 if is_unpaired else 0
        if self._unpaired >= _UNPAIRED_FRAMES:
            text = "associator: the stamps of the clouds never match the camera's, so corners get no depth"
            self._clock.advise(text, in_status=True)
