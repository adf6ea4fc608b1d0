"""The associator's node: corners and clouds in, corners with depth out."""

import time
from collections import deque
from functools import partial
from typing import Any

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Corners
from relnav_geometry.target import Target
from relnav_io.errors import InputError
from relnav_perception.association import Associator
from relnav_perception.settings import AssociatorSettings
from relnav_ros import topics
from relnav_ros.backlog import Backlog
from relnav_ros.messages import decode, encode
from relnav_ros.node import QUEUE, Node
from relnav_ros.rig import corrected_ns, stated_offsets_ns
from relnav_ros.timeline import Timeline
from relnav_ros.topics import SECOND_NS
from relnav_ros.transforms import NoTransform

_CLOUD_WAIT_S, _LIDAR_SILENT_S = 0.15, 3.0
_UNPAIRED_FRAMES = 100


class AssociatorNode:
    def __init__(self, node: Node, setup: Setup, target: Target, settings: AssociatorSettings) -> None:
        self._node, self._camera, self._lidar = node, setup.camera, setup.lidar
        self._markers = len(target.markers_m)
        self._associator = Associator(settings)
        node.warm_up(self._associator.warm_up)
        self._rig, self._out = node.follow_rig(setup), node.corners_publisher(topics.CORNERS_3D)
        self._waiting: deque[tuple[int, float, Corners, Any]] = deque(maxlen=QUEUE)
        self._cloud_at, self._unpaired = -_LIDAR_SILENT_S, 0
        self._scanning = False
        self._timeline: Timeline[Any] = Timeline(topics.IMAGE.name, stated_offsets_ns(setup), lambda *_: None)
        """Live, it puts the clouds on the camera's clock. The filter has one too, which reports what is wrong."""
        self._clouds = Backlog(lambda *_: None, 0 if node.paced else round(_CLOUD_WAIT_S * SECOND_NS))
        """The filter reads the same clouds, and reports what is wrong with them."""
        node.follow_mounts(self._rig, self._timeline, self._settle)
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
        if not self._node.paced:
            self._add_clouds(
                self._timeline.place(topics.IMAGE.name, stamp_ns, self._node.image_arrival_ns(stamp_ns), None)
            )
        self._waiting.append((stamp_ns, time.monotonic(), corners, message))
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
                use = partial(self._add_cloud, time_ns, message)
                self._clouds.add(topics.CLOUD.name, time_ns, use, self._node.clock_ns())

    def _add_cloud(self, time_ns: int, message: Any) -> None:
        scan, lidar, _ = self._rig.scan(message, time_ns)
        self._associator.add_cloud(time_ns, scan, lidar)
        self._cloud_at, self._scanning = time.monotonic(), scan.times_s is not None

    def _settle(self) -> None:
        if self._node.paced:
            for second_ns in self._ledger.due():
                self._rig.mounts.add_motion(self._ledger.motion)
                self._clouds.release(until_ns=second_ns)
                while self._waiting and self._time_ns(self._waiting[0][0]) <= second_ns:
                    self._pass_on(may_wait=False)
            return
        self._clouds.release(self._node.clock_ns())
        while self._waiting:
            stamp_ns, arrived, *_ = self._waiting[0]
            now = time.monotonic()
            may_wait = now - arrived <= _CLOUD_WAIT_S and now - self._cloud_at <= _LIDAR_SILENT_S
            if may_wait and not self._associator.has_caught_up(self._time_ns(stamp_ns)):
                break
            if not self._pass_on(may_wait=may_wait):
                break
        if self._timer and not self._waiting:  # so that an idle node sleeps
            self._timer.cancel()
        elif self._timer and self._timer.is_canceled():
            self._timer.reset()

    def _time_ns(self, stamp_ns: int) -> int:
        return corrected_ns(stamp_ns, self._camera) + self._timeline.found_ns(topics.IMAGE.name)

    def _pass_on(self, *, may_wait: bool) -> bool:
        """Publish the oldest frame, unless it waits for its mount. One that has none goes on without depths."""
        stamp_ns, _, corners, message = self._waiting[0]
        frame, width, time_ns = message.header.frame_id, decode.image_width(message), self._time_ns(stamp_ns)
        try:
            camera = self._rig.camera(frame, width=width, time_ns=time_ns)
        except InputError as error:  # the filter looks the mount up too, waits longer, and reports it
            if may_wait and isinstance(error, NoTransform):
                return False
            self._waiting.popleft()
            self._out(message)
            return True
        self._waiting.popleft()
        paired = self._associator.associate(time_ns, corners, camera)
        self._out(encode.corners(stamp_ns, camera.frame_id, paired, camera))
        if len(corners) and not self._node.paced:
            has_clouds = time.monotonic() - self._cloud_at < _LIDAR_SILENT_S
            self._count_unpaired(paired is corners and not self._scanning and has_clouds)
        return True

    def _count_unpaired(self, unpaired: bool) -> None:
        self._unpaired = self._unpaired + 1 if unpaired else 0
        if self._unpaired >= _UNPAIRED_FRAMES:
            self._node.fault(
                "associator: the stamps of the clouds never match the camera's, so corners get no depth", dropped=0
            )
