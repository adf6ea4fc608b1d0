"""The frames of a folder of images, or of a video."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit
from relnav_io.files import in_natural_order

_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm")
_VIDEOS = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm")
_CONTAINER = re.compile(rb"....(ftyp|moov|mdat|wide|free)|RIFF....AVI |\x1a\x45\xdf\xa3", re.DOTALL)


def image_files(path: Path) -> list[Path]:
    """A folder's images in order of name, with frame2 before frame10; or the one image that `path` is."""
    files = path.iterdir() if path.is_dir() else [path]
    found = [file for file in files if file.suffix.lower() in _IMAGES and not file.name.startswith(".")]
    check_limit("images in a folder", len(found), path)
    return in_natural_order(file for file in found if file.is_file())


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
    with _opened(path) as video:
        return float(video.get(cv2.CAP_PROP_FPS))


def video_frames(path: Path) -> Iterator[Array]:
    """In grey, one at a time."""
    with _opened(path) as video:
        count = 0
        while (frame := video.read()[1]) is not None:
            count += 1
            yield cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
        if not count:
            raise InputError(f"{path}: unreadable video: it gives no frame")
        if count < (stated := video.get(cv2.CAP_PROP_FRAME_COUNT)) - 1:
            logging.getLogger("relnav").warning("%s: ends after %d of its %d frames", path, count, stated)
