"""The files of a folder of images or clouds, and the frames of a video."""

import logging
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from statistics import median

import cv2

from relnav_io.arrays import Array
from relnav_io.cloud_files import READERS
from relnav_io.errors import InputError, check_limit
from relnav_io.files import in_natural_order

_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm")
_VIDEOS = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm")
_CONTAINER = re.compile(rb"....(ftyp|moov|mdat|wide|free)|RIFF....AVI |\x1a\x45\xdf\xa3", re.DOTALL)
_FRAMES_FOR_A_RATE = 16
_TICK_S = 1e-3
"""MKV and WebM round each frame's time to this."""


def _files(path: Path, suffixes: Collection[str], limit: str) -> list[Path]:
    files = path.iterdir() if path.is_dir() else [path]
    found = [file for file in files if file.suffix.lower() in suffixes and not file.name.startswith(".")]
    check_limit(limit, len(found), path)
    return in_natural_order(file for file in found if file.is_file())


def image_files(path: Path) -> list[Path]:
    """A folder's images in order of name, with frame2 before frame10; or the one image that `path` is."""
    return _files(path, _IMAGES, "images in a folder")


def cloud_files(path: Path) -> list[Path]:
    """A folder's clouds in order of name, or the one cloud that `path` is."""
    return _files(path, READERS, "clouds in a folder")


def is_video(path: Path) -> bool:
    return path.suffix.lower() in _VIDEOS and path.is_file()


@contextmanager
def _opened(path: Path) -> Iterator[cv2.VideoCapture]:
    # FFmpeg goes by the content, and would follow a playlist under this name to other files and hosts.
    with path.open("rb") as file:
        if not _CONTAINER.match(file.read(12)):
            raise InputError(f"{path}: not an MP4, MOV, AVI, MKV or WebM video")
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    video = cv2.VideoCapture(str(path.absolute()))
    try:
        if not video.isOpened():
            raise InputError(f"{path}: unreadable video: damaged, or in a codec that this OpenCV lacks")
        check_limit("image pixels", video.get(cv2.CAP_PROP_FRAME_WIDTH) * video.get(cv2.CAP_PROP_FRAME_HEIGHT), path)
        yield video
    except cv2.error:
        raise InputError(f"{path}: unreadable video: a frame cannot be decoded") from None
    finally:
        video.release()


def video_rate_hz(path: Path) -> float:
    """The rate at which its first frames usually come. The stated one is a mean, which dropped frames lower."""
    with _opened(path) as video:
        stated_hz = float(video.get(cv2.CAP_PROP_FPS))
        times_s = [video.get(cv2.CAP_PROP_POS_MSEC) / 1e3 for _ in range(_FRAMES_FOR_A_RATE) if video.grab()]
    steps_s = [later - earlier for earlier, later in pairwise(times_s) if later > earlier]
    if not steps_s or (stated_hz > 0 and abs(median(steps_s) - 1 / stated_hz) < _TICK_S):
        return stated_hz if stated_hz > 0 else 1.0
    return 1 / median(steps_s)


def video_turn(path: Path) -> tuple[float, tuple[int, int]]:
    """The degrees by which the video asks to be turned, and its width and height once it is."""
    with _opened(path) as video:
        width, height = video.get(cv2.CAP_PROP_FRAME_WIDTH), video.get(cv2.CAP_PROP_FRAME_HEIGHT)
        return video.get(cv2.CAP_PROP_ORIENTATION_META), (round(width), round(height))


def video_frames(path: Path, *, turned: bool = True) -> Iterator[tuple[float, Array]]:
    """Each frame's own time in seconds, and the frame in grey. One with no time of its own follows the last."""
    period_s = 1 / video_rate_hz(path)
    with _opened(path) as video:
        video.set(cv2.CAP_PROP_ORIENTATION_AUTO, float(turned))
        count, time_s = 0, -period_s
        while (frame := video.read()[1]) is not None:
            own_s = video.get(cv2.CAP_PROP_POS_MSEC) / 1e3
            on_the_beat_s = round(own_s / period_s) * period_s
            if abs(own_s - on_the_beat_s) < 0.51 * _TICK_S:
                own_s = on_the_beat_s
            time_s = own_s if own_s > time_s else time_s + period_s
            count += 1
            yield time_s, cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
        if not count:
            raise InputError(f"{path}: unreadable video: it gives no frame")
        # Some containers state only a duration, from which the count is worked out as if no frame were dropped.
        stated = video.get(cv2.CAP_PROP_FRAME_COUNT)
        if max(count, (time_s + period_s) * video.get(cv2.CAP_PROP_FPS)) < stated - 1:
            logging.getLogger("relnav").warning("%s: ends after %d of its %d frames", path, count, stated)
