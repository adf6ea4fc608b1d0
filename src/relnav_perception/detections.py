"""The detections CSV: `t,marker,u,v` and optionally `depth`, `score` and `sigma_px`."""

import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.errors import InputError, check_limit
from relnav_io.files import read_csv

COLUMNS = ("t", "marker", "u", "v", "depth", "score", "sigma_px")


class Detections:
    """The whole file is checked before any of it is used.

    Rows may come in any order, and a repeated row counts once.
    """

    def __init__(self, path: Path, target: Target, camera: Camera) -> None:
        values = array.array("d")
        for row in read_csv(path, COLUMNS[:4], optional=COLUMNS[4:]):
            name, t = row.text("marker"), row.number("t")
            u, v, depth, score, sigma = (row.number(column, required=False) for column in COLUMNS[2:])
            if np.isnan(u) and np.isnan(v):
                continue
            if not (abs(u / camera.width - 0.5) < 2 and abs(v / camera.height - 0.5) < 2):
                raise InputError(
                    f"{row.place}: ({u:g}, {v:g}) is no pixel of a {camera.width} x {camera.height} camera"
                )
            if sigma <= 0 or depth < 0 or abs(t) > 1e10:
                raise InputError(f"{row.place}: sigma_px and depth must be positive, and t must be in seconds")
            values.extend(
                (t, target.marker_index(name, row.place) if name else NAMELESS, u, v, depth or np.nan, score, sigma)
            )
        if not values:
            raise InputError(f"{path}: holds no detections")
        table = np.frombuffer(values).reshape(-1, len(COLUMNS))
        self._table = table[np.unique(table[:, :4], axis=0, return_index=True)[1]]
        self.times, starts, counts = np.unique(self._table[:, 0], return_index=True, return_counts=True)
        check_limit("corners in a frame", counts.max(), path)
        check_limit("seconds between measurements", np.diff(self.times).max(initial=0), path)
        self._starts = starts[1:]

    def __iter__(self) -> Iterator[tuple[float, Corners]]:
        for t, rows in zip(self.times.tolist(), np.split(self._table, self._starts), strict=True):
            depth, score, sigma = rows[:, 4:].T.copy()
            covariance = sigma[:, None, None] ** 2 * np.eye(2)
            yield (
                t,
                Corners(
                    rows[:, 1].astype(np.int64),
                    rows[:, 2:4].copy(),
                    covariance,
                    score,
                    depth,
                    np.full(len(rows), np.nan),
                ),
            )
