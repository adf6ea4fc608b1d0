"""The detector's node: an image in, its corners out."""

import threading
from collections import deque
from typing import Any

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Corners
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_perception.detector import Detector
from relnav_perception.overlay import draw_corners
from relnav_perception.settings import DetectorSettings
from relnav_ros import topics
from relnav_ros.messages import decode, encode, images
from relnav_ros.node import Node
from relnav_ros.rig import corrected_ns

_LULL_S = 0.12


class DetectorNode:
    def __init__(self, node: Node, setup: Setup, target: Target, settings: DetectorSettings) -> None:
        self._node, self._names, self._fallback = node, target.marker_names, setup.camera
        self._detector, self._rig = Detector(target, settings), node.follow_rig(setup)
        node.warm_up(self._detector.warm_up)
        self._corners = node.corners_publisher(topics.CORNERS)
        self._overlay = node.publisher(topics.OVERLAY, depth=2)
        self._newest: deque[Any] = deque(maxlen=1)
        self._undrawn: deque[tuple[int, str, Array, Corners]] = deque(maxlen=1)
        self._lull = node.every(_LULL_S, self._draw)
        self._lull.cancel()
        self._arrived = threading.Event()
        for topic in (topics.IMAGE, topics.COMPRESSED):
            node.subscribe_to_sensor(topic, self._detect if node.paced else self._keep_newest, depth=4)

    def run(self) -> None:
        """A real camera does not wait, so its frames are taken in on one thread and read on another."""
        if self._node.paced:
            self._node.run()
            return
        receiver = threading.Thread(target=self._node.run)
        receiver.start()
        try:
            while receiver.is_alive():
                if self._arrived.wait(0.25):
                    self._arrived.clear()
                    if self._newest:
                        self._detect(self._newest.pop())
        finally:
            self._node.stop.set()
            receiver.join()

    def _keep_newest(self, message: Any) -> None:
        if self._newest:
            self._node.fault("")
        self._newest.append(message)
        self._arrived.set()

    def _detect(self, message: Any) -> None:
        stamp_ns, frame = decode.stamp_ns(message), message.header.frame_id
        try:
            image = images.grey(message, images.cv_bridge())
            camera = self._rig.camera(frame, image)
        except InputError as error:
            self._node.fault(str(error), 1, corrected_ns(stamp_ns, self._fallback))
            # An empty answer, so that no node waits for this frame.
            self._corners(encode.corners(stamp_ns, "", Corners.none(), self._fallback))
            return
        corners = self._detector.detect(image, camera, stamp_ns / 1e9)
        self._corners(encode.corners(stamp_ns, camera.frame_id, corners, camera))
        self._draw()
        if self._overlay.get_subscription_count():
            self._undrawn.append((stamp_ns, camera.frame_id, image, corners))
            self._lull.reset()

    def _draw(self) -> None:
        """The overlay waits for a lull or for the next frame, so that it takes no core from its own frame's pose."""
        self._lull.cancel()
        try:
            stamp_ns, frame, image, corners = self._undrawn.pop()
        except IndexError:
            return
        self._overlay.publish(encode.image(stamp_ns, frame, draw_corners(image, corners, self._names)))
