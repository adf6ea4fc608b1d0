"""The pictures of a run folder: a bounded number for each camera, evenly spread however long the run is."""

from pathlib import Path

import cv2

from relnav_io.arrays import Array
from relnav_io.images import write_image

MOST_PICTURES = 96
"""A report holds its pictures, and this many make about 2 MB."""
_LONGEST_SIDE_PX = 720
_FIRST_PERIOD_S = 4.0


def _folder_of(run: Path, camera: str) -> Path:
    return run / "frames" if camera == "camera" else run / "frames" / camera


def stored_pictures(run: Path, camera: str) -> list[tuple[float, Path]]:
    """List a camera's pictures with their times, the earliest first."""
    return sorted((float(path.stem), path) for path in _folder_of(run, camera).glob("[-0-9]*.[0-9][0-9][0-9].jpg"))


class Pictures:
    """Those of one camera. When there are too many, every other one is removed and the period doubles."""

    def __init__(self, run: Path, camera: str) -> None:
        self._folder = _folder_of(run, camera)
        self._stored: list[tuple[float, Path]] = []
        self._period_s = _FIRST_PERIOD_S

    def is_due(self, t: float) -> bool:
        return not self._stored or t - self._stored[-1][0] >= self._period_s

    def add(self, t: float, picture: Array) -> None:
        scale = min(_LONGEST_SIDE_PX / max(picture.shape), 1.0)
        path = self._folder / f"{t:.3f}.jpg"
        write_image(path, cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA))
        self._stored.append((t, path))
        if len(self._stored) > MOST_PICTURES:
            for _, surplus in self._stored[1::2]:
                surplus.unlink()
            self._stored = self._stored[::2]
            self._period_s *= 2
