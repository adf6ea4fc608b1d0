"""A folder of images or a video, to be read like a bag."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from relnav_geometry.sensors import Camera
from relnav_io.errors import InputError, check_limit
from relnav_io.footage import image_files, is_video, video_frames, video_rate_hz
from relnav_ros import topics
from relnav_ros.bags.reader import Bag, bag_files
from relnav_ros.messages import cdr
from relnav_ros.topics import SECOND_NS


class Footage:
    def __init__(self, path: Path) -> None:
        self.path, self._files = path, image_files(path)
        self._topic = topics.COMPRESSED if self._files else topics.IMAGE
        self._name = path.resolve().name
        self.topics = {self._name: self._topic.type}
        self.rate_hz = 1.0

    def pace(self, camera: Camera) -> Camera:
        """Frames come at `camera.rate_hz` if that is set, and a video's at its own rate if not."""
        self.rate_hz = camera.rate_hz
        if not self._files and "rate_hz" not in camera.model_fields_set:
            self.rate_hz = video_rate_hz(self.path)
            if not 0.01 <= self.rate_hz <= 100:
                raise InputError(f"{self.path}: states {self.rate_hz:g} frames a second; set camera.rate_hz")
        return camera.model_copy(update={"rate_hz": self.rate_hz})

    def scenario_yaml(self) -> None:
        return None

    def _fields(self) -> Iterator[tuple[Any, ...]]:
        for file in self._files:
            check_limit("bytes in a bag's message or chunk", file.stat().st_size, file)
            yield file.name, np.fromfile(file, np.uint8)
        for frame in () if self._files else video_frames(self.path):
            yield *frame.shape, "mono8", 0, frame.shape[1], frame.ravel()

    def messages(self, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
        for index, fields in enumerate(self._fields() if self._name in wanted else ()):
            stamp_ns = SECOND_NS + round(index / self.rate_hz * 1e6) * 1000  # a stamp of zero means none
            yield self._name, stamp_ns, cdr.written(cdr.made(self._topic.type, cdr.header(stamp_ns), *fields))


def open_messages(path: Path) -> Bag | Footage:
    is_footage = is_video(path) or (path.exists() and not bag_files(path) and image_files(path))
    return Footage(path) if is_footage else Bag(path)
