"""The three navigation nodes' work in one process, by the same classes."""

from functools import cached_property

from relnav._scenario import Navigation
from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_filter.sequencer import Sequencer
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import Once
from relnav_perception.association import Associator
from relnav_perception.camera.detector import Detector


class Pipeline:
    def __init__(
        self,
        settings: Navigation,
        target: Target,
        *,
        origin_ns: int | None = None,
        smoothing: bool = False,
        log: Once | None = None,
    ) -> None:
        self._settings, self._target = settings, target
        navigation = Filter(settings.filter, target, settings, smoothing=smoothing)
        self.sequencer = Sequencer(navigation, origin_ns, markers_m=target.markers_m, log=log)
        self._associator = Associator(settings.associator)
        self._frames: list[tuple[int, Corners, Camera]] = []

    @cached_property
    def detector(self) -> Detector:
        """Made on first use: corners from a file need no model."""
        return Detector(self._target, self._settings.detector)

    def add_image(self, stamp_ns: int, image: Array, camera: Camera) -> None:
        self._frames.append((stamp_ns, self.detector.detect(image, camera, stamp_ns / 1e9), camera))

    def add_cloud(self, stamp_ns: int, scan: Scan, lidar: Lidar) -> None:
        if lidar.enabled:
            self.sequencer.add_cloud(stamp_ns, scan, lidar)
            if self._settings.camera.enabled:
                self._associator.add_cloud(stamp_ns, scan, lidar)

    def estimate(self, stamp_ns: int) -> tuple[Estimate, list[tuple[int, Corners]]]:
        """Also gives the frames that went into it, with their depths."""
        due = [f for f in self._frames if f[0] <= stamp_ns]
        self._frames = [f for f in self._frames if f[0] > stamp_ns]
        frames = []
        for own_ns, corners, camera in due:
            frames.append((own_ns, self._associator.associate(own_ns, corners, camera)))
            self.sequencer.add_corners(*frames[-1], camera)
        return self.sequencer.estimate(stamp_ns), frames
