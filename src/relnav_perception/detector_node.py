"""The detector's node: every camera's images in, their corners out."""

from typing import Any

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Corners
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_perception.camera.detector import detector_for
from relnav_perception.camera.overlay import draw_corners
from relnav_perception.settings import DetectorSettings
from relnav_ros import topics
from relnav_ros.clocks.base import Clock
from relnav_ros.messages import decode, encode, images
from relnav_ros.rig import corrected_ns

_LULL_S = 0.12
"""By this long after a frame's corners, its pose has been published."""


class DetectorNode:
    """Each camera has a detector of its own, which remembers where that camera last saw the target."""

    def __init__(self, clock: Clock, setup: Setup, target: Target, settings: DetectorSettings) -> None:
        node = self._node = clock.node
        self._rig = clock.rig
        self._marker_names = target.marker_names
        self._stated = setup.all_cameras
        self._detectors = {name: detector_for(target, settings) for name in self._stated}
        for detector in self._detectors.values():
            node.warm_up(detector.warm_up)
        self._corners = {each.sensor: clock.corners_publisher(each) for each in topics.for_all(setup, topics.CORNERS)}
        self._overlays = {each.sensor: node.publisher(each, depth=2) for each in topics.for_all(setup, topics.OVERLAY)}
        self._undrawn: dict[str, tuple[int, str, Array, Corners]] = {}
        self._lull = node.every(_LULL_S, self._on_lull)
        self._lull.cancel()
        clock.read_images(self._detect)

    def _detect(self, name: str, message: Any) -> None:
        stamp_ns, known = decode.stamp_ns(message), self._rig.cameras[name]
        try:
            image = known.pixels(message, images.cv_bridge())
            camera = known.lens(image)
        except InputError as error:
            self._node.fault(str(error), 1, corrected_ns(stamp_ns, self._stated[name]))
            # The answer is empty, but it is sent so that no node waits for this frame.
            self._corners[name](encode.corners(stamp_ns, "", Corners.none(), self._stated[name]))
            return
        corners = self._detectors[name].detect(image, camera, stamp_ns / 1e9)
        frame = known.hear(message.header.frame_id)
        self._corners[name](encode.corners(stamp_ns, frame, corners, camera))
        self._draw(name)
        if self._overlays[name].get_subscription_count():
            self._undrawn[name] = (stamp_ns, frame, image, corners)
            self._lull.reset()

    def _on_lull(self) -> None:
        self._lull.cancel()
        for name in self._stated:
            self._draw(name)

    def _draw(self, name: str) -> None:
        """An overlay waits for a lull or for the next frame, so that it takes no core from its own frame's pose."""
        if undrawn := self._undrawn.pop(name, None):
            stamp_ns, frame, image, corners = undrawn
            overlay = draw_corners(image, corners, self._marker_names)
            self._overlays[name].publish(encode.image(stamp_ns, frame, overlay))
