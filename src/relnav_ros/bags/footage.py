"""A video, or a folder of images, depth images or clouds, to be read like a bag."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from relnav_dynamics.setup import Setup
from relnav_geometry.sensors import Camera, Lens
from relnav_io.cloud_files import Fields, read_cloud
from relnav_io.errors import InputError, Once
from relnav_io.files import check_file
from relnav_io.footage import cloud_files, image_files, is_video, video_frames, video_rate_hz, video_turn
from relnav_io.frame_times import FrameTimes, epoch_unit_ns, frame_times
from relnav_io.images import ImageHeader, as_pgm, decompress, image_header, upright
from relnav_ros import topics
from relnav_ros.bags.reader import Bag, bag_files
from relnav_ros.messages import cdr
from relnav_ros.messages.clouds import FIELD_TYPES, TIME_FIELDS
from relnav_ros.topics import SECOND_NS, TopicNames

_S = TypeVar("_S", bound=Setup)
_Frames = Iterator[tuple[int, tuple[Any, ...]]]
"""Each frame's time in nanoseconds, and its message's fields after the header."""
_SLOWEST_HZ, _FASTEST_HZ = 0.01, 1000.0
_SAME_RATE = 0.002
"""A stated 30 frames a second means a video's own 29.97."""
_FILES_TRIED = 3
"""A folder is refused if this many at its start cannot be read. Any other such file is only skipped."""
_UPRIGHT = 1


class Footage:
    """Frames of one sensor, on one topic that is named after the file or the folder."""

    _topic: topics.Topic

    def __init__(self, path: Path) -> None:
        self.path, self._name = path, path.resolve().name
        self.notes: list[str] = []
        """What `configure` has assumed."""
        self.topics = {self._name: self._topic.type}

    @property
    def names(self) -> TopicNames:
        """These take the place of the scenario's, which are a bag's."""
        return TopicNames(depth=self._name) if self._topic is topics.COMPRESSED_DEPTH else TopicNames()

    def configure(self, setup: _S) -> _S:
        """Take the rate and the lens from `setup`, and give it back with what the footage says of them."""
        raise NotImplementedError

    def _frames(self) -> _Frames:
        raise NotImplementedError

    def scenario_yaml(self) -> None:
        return None

    def messages(self, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
        offset_ns = None
        for time_ns, fields in self._frames() if self._name in wanted else ():
            if offset_ns is None:
                offset_ns = SECOND_NS if time_ns < SECOND_NS else 0  # a stamp of zero means none
            stamp_ns = time_ns + offset_ns
            if not 0 < stamp_ns < 2**31 * SECOND_NS:
                raise InputError(f"{self.path}: a frame's time of {time_ns / SECOND_NS:g} s is out of range")
            yield self._name, stamp_ns, cdr.written(cdr.made(self._topic.type, cdr.header(stamp_ns), *fields))


class _Video(Footage):
    _topic = topics.IMAGE
    _slowed_by = 1.0
    _turned = True

    def configure(self, setup: _S) -> _S:
        """A stated rate that is not the video's own stretches its times, as for a time-lapse or slow motion."""
        camera, own_hz = setup.camera, video_rate_hz(self.path)
        rate_hz = camera.rate_hz if "rate_hz" in camera.model_fields_set else own_hz
        if not _SLOWEST_HZ <= rate_hz <= _FASTEST_HZ:
            raise InputError(
                f"{self.path}: states {own_hz:g} frames a second; set camera.rate_hz to the true rate, "
                f"from {_SLOWEST_HZ:g} to {_FASTEST_HZ:g}"
            )
        self._slowed_by = 1.0 if abs(own_hz / rate_hz - 1) < _SAME_RATE else own_hz / rate_hz
        degrees, size = video_turn(self.path)
        if degrees:
            self._turned = not (degrees % 180 and size != size[::-1] == (camera.width, camera.height))
            self.notes = [_orientation_note(f"its turn of {degrees:g} degrees", is_applied=self._turned)]
        return setup.model_copy(update={"camera": camera.model_copy(update={"rate_hz": rate_hz})})

    def _frames(self) -> _Frames:
        for time_s, frame in video_frames(self.path, turned=self._turned):
            yield (
                round(time_s * self._slowed_by * 1e6) * 1000,
                (*frame.shape, "mono8", 0, frame.shape[1], frame.ravel()),
            )


class _Folder(Footage):
    """Images, depth images or clouds: whichever the scenario has a use for, and of those the more numerous."""

    def __init__(self, path: Path, images: list[Path], clouds: list[Path]) -> None:
        self._images, self._clouds = images, clouds
        self._topic = topics.CLOUD if len(clouds) > len(images) else topics.COMPRESSED
        self._times: FrameTimes | None = None
        self._size, self._orientation = (0, 0), _UPRIGHT
        self._warn_once = Once()
        super().__init__(path)

    def configure(self, setup: _S) -> _S:
        header = self._first_header()
        self._topic = self._topic_for(setup, header)
        self.topics = {self._name: self._topic.type}
        is_cloud, is_camera = self._topic is topics.CLOUD, self._topic is topics.COMPRESSED
        files, others = (self._clouds, self._images) if is_cloud else (self._images, self._clouds)
        self._times = frame_times(files, *_rate(setup, is_camera=is_camera))
        self.notes = list(self._times.notes)
        if others:
            self.notes.append(f"not read, as of another kind than the rest: {others[0].name} ({len(others)} in all)")
        if is_cloud:
            _check_first_clouds(self._times.files)
        elif header and is_camera:
            self._fit_to_camera(header, setup.camera)
        elif header:
            lidar = setup.lidar.model_copy(update={"lens": self._depth_lens(setup, header)})
            setup = setup.model_copy(update={"lidar": lidar})
        return setup

    def _first_header(self) -> ImageHeader | None:
        for file in self._images[:_FILES_TRIED]:
            with suppress(InputError):  # it is reported when its turn comes
                return image_header(_bytes_of(file), file)
        return None

    def _topic_for(self, setup: Setup, header: ImageHeader | None) -> topics.Topic:
        """Only the scenario or the folder's name tells depth images from grey ones of 16 bits."""
        asked = getattr(setup, "topics", TopicNames())
        no_camera = not setup.camera.enabled or asked.image == "none"
        wants_depth = (
            no_camera or setup.lidar.lens or asked.depth not in (None, "none") or "depth" in self._name.lower()
        )
        is_depth = header and header.may_be_depth and wants_depth and setup.lidar.enabled
        if len(self._clouds) > len(self._images) or (self._clouds and no_camera and not is_depth):
            return topics.CLOUD
        return topics.COMPRESSED_DEPTH if is_depth else topics.COMPRESSED

    def _depth_lens(self, setup: Setup, header: ImageHeader) -> Lens:
        """A calibration file can only be given as the camera's, so that will do if it is for these images."""
        camera_lens = Lens(**setup.camera.model_dump(include=set(Lens.model_fields)))
        lens = setup.lidar.lens or (camera_lens if camera_lens != Lens() else None)
        if lens is None or (lens.width, lens.height) != header.size:
            width, height = header.size
            raise InputError(
                f"{self.path}: its depth images of {width} x {height} need a lens of that size; set lidar.lens to "
                f"{{width: {width}, height: {height}, fx: ..., fy: ..., cx: ..., cy: ...}}"
            )
        if not setup.lidar.lens:
            self.notes.append("the depth images are taken to have the camera's lens, since lidar.lens is not set")
        return lens

    def _fit_to_camera(self, header: ImageHeader, camera: Camera) -> None:
        self._size = (camera.width, camera.height)
        self._orientation = header.orientation if header.size_turned(header.orientation) == self._size else _UPRIGHT
        if header.orientation != _UPRIGHT and self._size in (header.size, header.size[::-1]):
            is_applied = self._orientation != _UPRIGHT
            self.notes.append(_orientation_note(f"the EXIF orientation {header.orientation}", is_applied=is_applied))
        if header.may_be_depth:
            self.notes.append("its 16-bit images are taken as a camera's; if they hold depths, set lidar.lens")

    def _frames(self) -> _Frames:
        is_cloud = self._topic is topics.CLOUD
        times = self._times or frame_times(self._clouds if is_cloud else self._images, 1.0, "")
        if is_cloud:
            yield from self._cloud_frames(times)
            return
        for time_ns, file in zip(times.times_ns, times.files, strict=True):
            yield time_ns, (file.name, np.frombuffer(self._image(file), np.uint8))

    def _cloud_frames(self, times: FrameTimes) -> _Frames:
        """Where the names hold only a count, points that have times since 1970 give their cloud its stamp."""
        shift_ns = 0
        for time_ns, file in zip(times.times_ns, [] if times.is_stamped else times.files[:_FILES_TRIED], strict=False):
            if first_ns := _first_point_ns(self._cloud(file)):
                shift_ns = first_ns - time_ns
                break
        for time_ns, file in zip(times.times_ns, times.files, strict=True):
            fields = self._cloud(file)
            if shift_ns and (first_ns := _first_point_ns(fields)):
                shift_ns = first_ns - time_ns
            yield time_ns + shift_ns, _cloud_message(fields)

    def _cloud(self, file: Path) -> Fields:
        try:
            return read_cloud(file)
        except InputError as error:
            self._warn_once(f"{error}; it is taken as an empty scan")
            return {axis: np.empty(0) for axis in "xyz"}

    def _image(self, file: Path) -> bytes:
        """A camera's orientation tag follows gravity and its lens does not, so all turn as the first where they can."""
        data = _bytes_of(file)
        with suppress(InputError):  # it is reported when the message is read
            header = image_header(data, file)
            choices = (self._orientation, header.orientation)
            orientation = next((each for each in choices if header.size_turned(each) == self._size), _UPRIGHT)
            if orientation != _UPRIGHT:
                return as_pgm(upright(decompress(data, file), orientation))
        return data


def _rate(setup: Setup, *, is_camera: bool) -> tuple[float, str]:
    return (setup.camera.rate_hz, "camera.rate_hz") if is_camera else (setup.lidar.rate_hz, "lidar.rate_hz")


def _orientation_note(turn: str, *, is_applied: bool) -> str:
    if is_applied:
        return f"{turn} is applied, as OpenCV applies it in a calibration"
    return f"{turn} is not applied, since the calibration's size is that of the pixels as they are stored"


def _bytes_of(file: Path) -> bytes:
    check_file(file, "bytes in a bag's message or chunk")
    return file.read_bytes()


def _check_first_clouds(files: list[Path]) -> None:
    errors = []
    for file in files[:_FILES_TRIED]:
        try:
            read_cloud(file)
        except InputError as error:
            errors.append(error)
        else:
            return
    raise errors[0]


def _time_field(fields: Fields) -> str | None:
    return next((name for name in TIME_FIELDS if name in fields), None)


def _first_point_ns(fields: Fields) -> int | None:
    """The time of a cloud whose points have times since 1970."""
    name = _time_field(fields)
    if not name or fields[name].itemsize < 8 or not (times := fields[name][fields[name] > 0]).size:
        return None
    first = float(times.min())
    unit_ns = epoch_unit_ns(first)
    return round(first * unit_ns) if unit_ns else None


def _cloud_message(fields: Fields) -> tuple[Any, ...]:
    """A PointCloud2's fields after the header: the points and their times, as a driver would have sent them."""
    columns = {axis: fields[axis] for axis in "xyz"}
    if name := _time_field(fields):
        columns[name] = fields[name]
        # A PointCloud2 has no integers of 64 bits, and any other integer is nanoseconds after the stamp.
        if fields[name].dtype.kind != "f" and fields[name].itemsize == 8 and not _first_point_ns(fields):
            columns[name] = fields[name] * 1e-9
    codes = {kind: code for code, kind in FIELD_TYPES.items()}
    kinds = {name: values.dtype.str[1:] if values.dtype.str[1:] in codes else "f8" for name, values in columns.items()}
    rows = np.empty(len(columns["x"]), [(name, f"<{kind}") for name, kind in kinds.items()])
    layout, offset = [], 0
    for name, values in columns.items():
        rows[name] = values
        layout.append(cdr.made("sensor_msgs/msg/PointField", name, offset, codes[kinds[name]], 1))
        offset += rows[name].itemsize
    return 1, len(rows), layout, False, rows.itemsize, rows.nbytes, rows.view(np.uint8), False


def open_messages(path: Path) -> Bag | Footage:
    if is_video(path):
        return _Video(path)
    if path.exists() and not bag_files(path):
        images, clouds = image_files(path), cloud_files(path)
        if images or clouds:
            return _Folder(path, images, clouds)
    return Bag(path)
