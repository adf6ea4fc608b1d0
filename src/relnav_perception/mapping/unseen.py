"""What the map has not seen. Out to a stated reach, all space is solid but for what a return has passed through.

A ray with no return proves nothing, since a solar array answers only near its normal.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.nearest import facing
from relnav_perception.lidar.icp.rays import lengths
from relnav_perception.mapping.body_map import MOST_KEYFRAMES, BodyMap
from relnav_perception.mapping.keyframe import Keyframe
from relnav_perception.mapping.surfels import CENTRE, Surfels

_SIDES = {"+x": (1, 0, 0), "-x": (-1, 0, 0), "+y": (0, 1, 0), "-y": (0, -1, 0), "+z": (0, 0, 1), "-z": (0, 0, -1)}
_SEEN_COSINE = 0.5
"""A side counts as seen from within 60 degrees of its normal."""
_CELL_SPACINGS = 2.0
"""A cell of a keyframe's depth image holds about four returns, so one that is lost leaves no hole."""
_MOST_CELLS = 60
"""Across that image, however wide the view."""


def unseen_sides(viewpoints_m: Array, middle_m: Array) -> list[str]:
    """Name the directions of `target` from which the body was never seen."""
    sights = (viewpoints_m - middle_m) / lengths(viewpoints_m - middle_m)[:, None]
    return [name for name, normal in _SIDES.items() if (sights @ normal).max() < _SEEN_COSINE]


class _Corridor:
    """The empty space between the sensor and one keyframe's returns, as a depth image with a blocked border."""

    def __init__(self, keyframe: Keyframe) -> None:
        self._R_viewer_sensor = facing(keyframe.middle_m)
        points_m = keyframe.points_m @ self._R_viewer_sensor.T
        points_m = points_m[points_m[:, 2] > lengths(points_m) / 2]
        slopes = points_m[:, :2] / points_m[:, 2:]
        spacing_rad = keyframe.spacing_m / np.linalg.norm(keyframe.middle_m)
        self._cell = max(_CELL_SPACINGS * spacing_rad, np.ptp(slopes, axis=0).max() / _MOST_CELLS)
        self._low, self._high = slopes.min(axis=0), slopes.max(axis=0)
        cells = ((slopes - self._low) / self._cell).astype(int) + 1
        ranges_m = np.full(cells.max(axis=0) + 2, np.inf)
        np.minimum.at(ranges_m, tuple(cells.T), lengths(points_m))
        self._ranges_m = np.where(np.isfinite(ranges_m), ranges_m, 0).ravel()
        middles = self._low + (np.indices(ranges_m.shape).reshape(2, -1).T - 0.5) * self._cell
        rays = np.column_stack([middles, np.ones(len(middles))])
        self._rays = rays / lengths(rays)[:, None]

    def clearances_m(self, points_m: Array) -> Array:
        """Give the empty ball's radius about each point of the sensor's frame. A cell is solid past its range."""
        points_m, clearances_m = points_m @ self._R_viewer_sensor.T, np.zeros(len(points_m))
        across_m, depths_m = points_m[:, :2], points_m[:, 2:]
        rows = np.flatnonzero(((across_m > self._low * depths_m) & (across_m < self._high * depths_m)).all(axis=1))
        along_m = points_m[rows] @ self._rays.T
        solid_m = np.maximum(along_m, self._ranges_m)
        squares_m2 = np.square(points_m[rows]).sum(axis=1)[:, None] - 2 * solid_m * along_m + solid_m**2
        clearances_m[rows] = (np.sqrt(np.maximum(squares_m2, 0)) - self._cell / math.sqrt(2) * solid_m).min(axis=1)
        return np.maximum(clearances_m, 0)


_corridor_of = lru_cache(maxsize=MOST_KEYFRAMES)(_Corridor)


@lru_cache(maxsize=1)
def _radius_m(surfels: Surfels) -> float:
    return float(lengths(surfels.table[:, CENTRE]).max()) + surfels.radius_m


class UnseenAsSolid:
    """A `KeepOut`: the sphere of that reach about the origin of `target`, less the keyframes' corridors."""

    def __init__(self, reach_m: float, body: Callable[[], BodyMap | None]) -> None:
        """`body` gives the map as it stands."""
        self._stated_m = reach_m
        self._body = body

    def sweep_m(self, centre_m: Array, figures: Mapping[str, float]) -> float:
        return self._reach_m + float(np.linalg.norm(centre_m))

    def distances(self, points_m: Array, figures: Mapping[str, float]) -> tuple[Array, Array]:
        radii_m, body = lengths(points_m), self._body()
        distances_m = np.maximum(radii_m - self._reach_m, 0)
        inside = np.flatnonzero(distances_m == 0)
        for keyframe in body.keyframes if body and len(inside) else ():
            clear_m = _corridor_of(keyframe).clearances_m(keyframe.pose.place(points_m[inside]))
            distances_m[inside] = np.maximum(distances_m[inside], clear_m)
        return distances_m, points_m / np.maximum(radii_m, 1e-30)[:, None]

    @property
    def _reach_m(self) -> float:
        body = self._body()
        return max(self._stated_m, _radius_m(body.surfels)) if body else self._stated_m
