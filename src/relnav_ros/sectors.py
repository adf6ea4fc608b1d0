"""Joining the messages of a LiDAR that sends each scan in sectors.

A message goes on with a scan if it follows at once and looks where that scan has not looked yet. A LiDAR that sends
whole scans looks at the same place each time, however fast it is.
"""

from functools import cached_property
from typing import Any

import numpy as np

from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Lidar
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros.messages import cdr, clouds
from relnav_ros.mounts import span_ns
from relnav_ros.topics import CLOUD, SECOND_NS

_APART, _APART_FROM_LAST = 2.0, 1.0
"""Squared Mahalanobis distances between two sets of directions, above which they lie side by side. It is 0 for two
scans of one scene, and up to 1.5 for a sector of the next turn that is cut at another angle. For neighbours it is 6 if
they are evenly filled, and down to 1.5 if their returns crowd at the edge between them."""
_LEAST_SPREAD_RAD = 2e-4
"""Stands in for the width of a single column. It is under the spacing of any LiDAR's beams."""
_MOST_DIRECTIONS = 2000
_FLOAT32, _FLOAT64 = 7, 8
_ROW = np.dtype([("xyz", "<f4", 3), ("time", "<f8")])


class _Piece:
    """A message is decoded only if it comes soon enough after another to be a sector."""

    def __init__(self, time_ns: int, message: Any, longest_scan_s: float) -> None:
        self.time_ns = time_ns
        self.message = message
        self._longest_scan_s = longest_scan_s

    @cached_property
    def scan(self) -> Scan | None:
        """None if something is wrong with it. It then passes on alone, for its reader to report."""
        try:
            scan, warning = clouds.cloud(self.message, self._longest_scan_s)
        except InputError:
            return None
        return None if warning else scan

    @cached_property
    def span_ns(self) -> tuple[int, int]:
        return span_ns(self.scan or Scan(np.empty((0, 3))), self.time_ns)

    @cached_property
    def footprint(self) -> tuple[Array, Array]:
        """The mean and the covariance of the directions to its returns."""
        assert self.scan is not None
        points_m = self.scan.points_m[:: len(self.scan) // _MOST_DIRECTIONS + 1]
        directions = points_m / np.linalg.norm(points_m, axis=1, keepdims=True)
        return directions.mean(axis=0), np.cov(directions.T, bias=True) + _LEAST_SPREAD_RAD**2 * np.eye(3)

    def lies_beside(self, others: list["_Piece"]) -> bool:
        mean, covariance = self.footprint
        offsets = np.array([other.footprint[0] for other in others]) - mean
        spreads = np.array([other.footprint[1] for other in others]) + covariance
        squares = np.einsum("ni,ni->n", offsets, np.linalg.solve(spreads, offsets[..., None])[..., 0])
        return bool(squares[-1] > _APART_FROM_LAST and (squares[:-1] > _APART).all())


class Sectors:
    """One LiDAR's PointCloud2 messages in, and whole scans out, each with its time. A whole one passes as it is."""

    def __init__(self, lidar: Lidar) -> None:
        self._longest_scan_s = lidar.longest_scan_s
        self._period_ns = round(lidar.longest_scan_s / 2 * SECOND_NS)
        """A scan takes no longer than this, and no pause within it takes half as long."""
        self._scan: list[_Piece] = []
        self._given = 0
        """How many of those pieces have been given out already."""
        self.is_sectored = False
        """Whether a scan has come in several messages so far."""

    def add(self, time_ns: int, message: Any) -> list[tuple[int, Any]]:
        """Returns the scan that this message shows to be complete."""
        piece = _Piece(time_ns, message, self._longest_scan_s)
        if self._follows(piece) and piece.scan is not None:
            if not len(piece.scan) and self.is_sectored:
                return []
            if len(piece.scan) and self._scan[0].scan and piece.lies_beside(self._scan):
                self._scan.append(piece)
                self.is_sectored = True
                return []
        complete = self.flush()
        self._scan = [piece]
        self._given = 0
        return complete

    def release(self, time_ns: int) -> list[tuple[int, Any]]:
        """The scan in hand, if by that time its next sector is overdue."""
        is_over = self._scan[self._given :] and time_ns - self._scan[-1].span_ns[1] > self._period_ns // 2
        return self.flush() if is_over else []

    def flush(self) -> list[tuple[int, Any]]:
        pieces = self._scan[self._given :]
        self._given = len(self._scan)
        if not pieces:
            return []
        return [(pieces[0].time_ns, pieces[0].message if len(pieces) == 1 else _joined(pieces))]

    def _follows(self, piece: _Piece) -> bool:
        if not self._scan:
            return False
        first, last = self._scan[0], self._scan[-1]
        is_soon = last.time_ns <= piece.time_ns < first.time_ns + 0.95 * self._period_ns
        if not is_soon or piece.message.header.frame_id != first.message.header.frame_id:
            return False
        return piece.span_ns[0] - last.span_ns[1] <= self._period_ns // 2


def _joined(pieces: list[_Piece]) -> Any:
    """One cloud with the first one's header. A sector that has no point times gives its returns its stamp."""
    parts = []
    for piece in pieces:
        assert piece.scan is not None
        part = np.empty(len(piece.scan), _ROW)
        part["xyz"] = piece.scan.points_m
        part["time"] = (piece.time_ns - pieces[0].time_ns) / SECOND_NS
        if piece.scan.times_s is not None:
            part["time"] += piece.scan.times_s
        parts.append(part)
    rows = np.concatenate(parts)
    layout = (("x", 0, _FLOAT32), ("y", 4, _FLOAT32), ("z", 8, _FLOAT32), ("time", 12, _FLOAT64))
    fields = [cdr.made("sensor_msgs/msg/PointField", *field, 1) for field in layout]
    header = pieces[0].message.header
    return cdr.made(
        CLOUD.type, header, 1, len(rows), fields, False, _ROW.itemsize, rows.nbytes, rows.view(np.uint8), True
    )
