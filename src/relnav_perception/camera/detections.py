"""The detections CSV: `t,marker,u,v` and optionally `depth`, `score` and `sigma_px`."""

import array
import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import LIMITS, InputError, check_limit
from relnav_io.files import BadRows, Row, read_csv
from relnav_io.tables import is_whole, plain_columns

COLUMNS = ("t", "marker", "u", "v", "depth", "score", "sigma_px")
_SHARED_FRAMES = 3
"""Two markers may line up in a frame or two, but not at the very same pixel in this many."""
_SPIKE_S = 60.0
"""A time that is out of order by less may be a late row, which is kept. One beyond this is taken as a typing slip."""
_MOST_T = 1e10
"""A larger time is in a smaller unit than the second."""


def _is_no_pixel(u: Any, v: Any, camera: Camera) -> Any:
    """For numbers or arrays. Equal ones may be a placeholder."""
    return (u != v) & ((abs(u / camera.width - 0.5) >= 2) | (abs(v / camera.height - 0.5) >= 2))


def _parsed(row: Row, target: Target, camera: Camera) -> tuple[float, ...]:
    """A depth or a sigma that is not positive is a placeholder for none."""
    name, t = row.text("marker"), row.number("t")
    u, v, depth, score, sigma = [row.number(column, required=False) for column in COLUMNS[2:]]
    if _is_no_pixel(u, v, camera):
        raise InputError(f"{row.place}: ({u:g}, {v:g}) is no pixel of a {camera.width} x {camera.height} camera")
    if abs(t) > _MOST_T:
        raise InputError(f"{row.place}: t is {t:g}; it must be in seconds")
    marker = target.marker_index(name, row.place) if name else NAMELESS
    return t, marker, u, v, depth if depth > 0 else np.nan, score, sigma if sigma > 0 else np.nan


def _any_table(path: Path, target: Target, camera: Camera, bad: BadRows) -> tuple[Array, Sequence[int]]:
    """Give a row of `COLUMNS` for each line that can be read, and its number."""
    values, lines = array.array("d"), array.array("q")
    for row in read_csv(path, COLUMNS[:4], optional=COLUMNS[4:], bad=bad):
        try:
            values.extend(parsed := _parsed(row, target, camera))
            lines.append(row.line)
            if math.isnan(parsed[2]) != math.isnan(parsed[3]):
                bad.add(InputError(f"{row.place}: only one of u and v is given"), harmless=True)
        except InputError as error:
            bad.add(error)
    return np.array(values).reshape(-1, len(COLUMNS)), lines


def _plain_table(path: Path, target: Target, camera: Camera) -> tuple[Array, Sequence[int]] | None:
    """The same, several times as fast, or None unless every line is whole and plainly right."""
    columns = plain_columns(path, COLUMNS[:4], ["marker"])
    if not columns or not set(columns) <= set(COLUMNS) or not is_whole(path):
        return None
    markers = {"": NAMELESS, **{name: index for index, name in enumerate(target.marker_names)}}
    columns["marker"] = np.array([markers.get(name, np.nan) for name in columns["marker"].tolist()])
    table = np.column_stack([columns.get(name, np.full(len(columns["t"]), np.nan)) for name in COLUMNS])
    t, marker, u, v, depth, _, sigma = table.T
    if not ((np.abs(t) <= _MOST_T) & np.isfinite(marker + u + v) & ~_is_no_pixel(u, v, camera)).all():
        return None
    depth[depth <= 0] = sigma[sigma <= 0] = np.nan
    return table, range(2, len(table) + 2)


def is_placeholder(pixels: Array, camera: Camera) -> Array:
    """Networks write a keypoint that they do not see as NaN, or as (0, 0), (-1, -1), (9999, 9999) and the like."""
    u, v = pixels.T
    return np.asarray(
        ~np.isfinite(pixels).all(axis=1) | ((u == v) & ((u <= 0) | (u >= max(camera.width, camera.height))))
    )


def _distinct(table: Array) -> tuple[Array, Array]:
    """Give the first of each set of equal rows, in sorted order, and its size. `np.unique` is slow on rows."""
    order = np.lexsort(table.T[::-1])
    starts = np.flatnonzero(np.diff(table[order], axis=0, prepend=np.nan).any(axis=1))
    return order[starts], np.diff(starts, append=len(table))


def _is_shared(table: Array) -> Array:
    """Any other placeholder shows as one pixel that several markers have at once, in frame after frame."""
    t, _, u, v = table[_distinct(table[:, :4])[0], :4].T
    places = np.column_stack([t, u, v])
    firsts, counts = _distinct(places)
    shared = places[firsts[counts > 1], 1:]
    firsts, frames = _distinct(shared)
    pixels = shared[firsts]
    return np.isin(table[:, 2] + 1j * table[:, 3], pixels[frames >= _SHARED_FRAMES] @ (1, 1j))


def _without_placeholders(table: Array, camera: Camera, path: Path) -> Array:
    unseen = is_placeholder(table[:, 2:4], camera)
    unseen[~unseen] = _is_shared(table[~unseen])
    if (written := unseen & np.isfinite(table[:, 2:4]).all(axis=1)).any():
        u, v = table[written][0, 2:4]
        note = "%s: %d rows with a placeholder such as (%g, %g) are taken as corners that were not seen"
        logging.getLogger("relnav").warning(note, path, written.sum(), u, v)
    return np.asarray(table[~unseen])


def _is_spike(times: Array) -> Array:
    """In a file that is otherwise in order, a time that is out of its place and far outside the file's span."""
    runs = times[np.diff(times, prepend=np.nan) != 0]
    before, after = np.r_[-np.inf, runs[:-1]], np.r_[runs[1:], np.inf]
    odd = (before <= after) & ((runs > after + _SPIKE_S) | (runs < before - _SPIKE_S))
    rest = runs[~odd]
    if len(rest) <= 2 * odd.sum() or (np.diff(rest) < 0).any():
        return np.zeros(len(times), bool)
    return np.asarray((times < rest[0] - _SPIKE_S) | (times > rest[-1] + _SPIKE_S))


def _is_stray(times: Array) -> Array:
    """A time that is past the limit from all the others, which the rest of the file outnumbers, is a slip."""
    distinct = np.unique(times)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf) > LIMITS["seconds between measurements"]
    lone = distinct[gaps[:-1] & gaps[1:]]
    return np.isin(times, lone if len(lone) < len(distinct) / 2 else [])


class Detections:
    """The whole file is checked before any of it is used.

    Rows may come in any order, and a repeated row counts once.
    """

    def __init__(self, path: Path, target: Target, camera: Camera) -> None:
        bad = BadRows()
        table, lines = _plain_table(path, target, camera) or _any_table(path, target, camera, bad)
        for index in np.flatnonzero(stray := _is_stray(table[:, 0]) | _is_spike(table[:, 0])).tolist():
            bad.add(InputError(f"{path}: line {lines[index]}: t is {table[index, 0]:g}, far from every other"))
        bad.settle(len(table))
        table = _without_placeholders(table[~stray], camera, path)
        if not len(table):
            raise InputError(f"{path}: holds no detections")
        if len(table) > 20 and np.abs(table[:, 2:4]).max() < 1.5:
            raise InputError(f"{path}: u and v seem to be shares of the image's size; give them in pixels")
        self._table = table[_distinct(table[:, :4])[0]]
        self.times, starts, counts = np.unique(self._table[:, 0], return_index=True, return_counts=True)
        check_limit("corners in a frame", counts.max(), path)
        check_limit("seconds between measurements", np.diff(self.times).max(initial=0), path)
        self._frames = [
            slice(start, start + count) for start, count in zip(starts.tolist(), counts.tolist(), strict=True)
        ]

    def __iter__(self) -> Iterator[tuple[float, Corners]]:
        marker, pixels = self._table[:, 1].astype(np.int64), self._table[:, 2:4].copy()
        depth_m, score, sigma_px = self._table[:, 4:].T.copy()
        covariance = sigma_px[:, None, None] ** 2 * np.eye(2)
        unstated = np.full(len(marker), np.nan)
        for t, rows in zip(self.times.tolist(), self._frames, strict=True):
            yield t, Corners(marker[rows], pixels[rows], covariance[rows], score[rows], depth_m[rows], unstated[rows])
