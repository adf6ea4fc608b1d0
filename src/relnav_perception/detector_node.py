"""The detector's node: an image in, its corners out."""

import threading
import time
from collections import deque
from typing import Any

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Corners
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.overlay import draw_corners
from relnav_perception.settings import DetectorSettings
from relnav_ros import topics
from relnav_ros.messages import decode, encode, images
from relnav_ros.node import Node
from relnav_ros.rig import corrected_ns

_LULL_S = 0.12
_BACKLOG_S, _MOST_WAITING = 0.2, 32
"""Live, frames that are this near to the newest may wait, so that one slow search costs a fast camera none."""


class DetectorNode:
    def __init__(self, node: Node, setup: Setup, target: Target, settings: DetectorSettings) -> None:
        self._node, self._names, self._fallback = node, target.marker_names, setup.camera
        self._detector, self._rig = Detector(target, settings), node.follow_rig(setup)
        node.warm_up(self._detector.warm_up)
        self._corners = node.corners_publisher(topics.CORNERS)
        self._overlay = node.publisher(topics.OVERLAY, depth=2)
        self._waiting: deque[tuple[float, Any]] = deque()
        self._undrawn: deque[tuple[int, str, Array, Corners]] = deque(maxlen=1)
        self._lull = node.every(_LULL_S, self._draw)
        self._lull.cancel()
        self._arrived = threading.Condition()
        for topic in (topics.IMAGE, topics.COMPRESSED):
            node.subscribe_to_sensor(topic, self._detect if node.paced else self._keep, depth=8)

    def run(self) -> None:
        """A real camera does not wait, so its frames are taken in on one thread and read on another."""
        if self._node.paced:
            self._node.run()
            return
        receiver = threading.Thread(target=self._node.run)
        receiver.start()
        try:
            while receiver.is_alive():
                with self._arrived:
                    is_waiting = self._arrived.wait_for(lambda: self._waiting, 0.25)
                    message = self._waiting.popleft()[1] if is_waiting else None
                if message is not None:
                    self._detect(message)
        finally:
            self._node.stop.set()
            receiver.join()

    def _keep(self, message: Any) -> None:
        now, dropped = time.monotonic(), 0
        with self._arrived:
            self._waiting.append((now, message))
            while now - self._waiting[0][0] > _BACKLOG_S or len(self._waiting) > _MOST_WAITING:
                self._waiting.popleft()
                dropped += 1
            self._arrived.notify()
        if dropped:
            self._node.fault("", dropped)

    def _detect(self, message: Any) -> None:
        stamp_ns, frame = decode.stamp_ns(message), message.header.frame_id
        try:
            image = images.grey(message, images.cv_bridge())
            camera = self._rig.camera_input.lens(image)
        except InputError as error:
            self._node.fault(str(error), 1, corrected_ns(stamp_ns, self._fallback))
            # An empty answer, so that no node waits for this frame.
            self._corners(encode.corners(stamp_ns, "", Corners.none(), self._fallback))
            return
        corners = self._detector.detect(image, camera, stamp_ns / 1e9)
        frame = self._rig.camera_input.hear(frame)
        self._corners(encode.corners(stamp_ns, frame, corners, camera))
        self._draw()
        if self._overlay.get_subscription_count():
            self._undrawn.append((stamp_ns, frame, image, corners))
            self._lull.reset()

    def _draw(self) -> None:
        """The overlay waits for a lull or for the next frame, so that it takes no core from its own frame's pose."""
        self._lull.cancel()
        try:
            stamp_ns, frame, image, corners = self._undrawn.pop()
        except IndexError:
            return
        self._overlay.publish(encode.image(stamp_ns, frame, draw_corners(image, corners, self._names)))
