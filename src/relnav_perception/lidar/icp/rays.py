"""A scan as rays: choosing those that may meet the target, and deskewing them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from relnav_geometry.kernels import kernel, tight_loop
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import add, exp, put, rotate, triple
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import tracing
from relnav_perception.lidar.icp.bvh import MISS
from relnav_perception.lidar.surface import Surface

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples fill the unit interval more evenly than those of any other number."""
_MOST_READ = 80_000
"""Of one scan, to bound the cost. A target that fills a hundredth of the field still gets 800."""
_EVERY_THIRD_BIT = np.array([int(f"{cell:b}", 8) for cell in range(32)])
"""A cell's binary digits, read as octal ones, so that those of three axes interleave."""
MOST_RAYS = 4000
"""That are traced for one pose. With so many, the noise is far below the errors that the returns share."""


def lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ni,ni->n", vectors, vectors)))


def evenly(count: int, most: int) -> Array:
    """At most that many of `count` indices, spread evenly but with no period that could beat with a scan's rows."""
    if count <= most:
        return np.arange(count)
    return np.asarray(_stratified(most) * (count / most), np.int64)


@lru_cache(maxsize=16)
def _stratified(count: int) -> Array:
    k = np.arange(count)
    return np.asarray(k + k * GOLDEN % 1)


@dataclass(frozen=True, eq=False)
class Rays:
    """In the sensor's frame."""

    origins_m: Array
    """(n, 3), or (1, 3) if they share one."""
    directions: Array
    ranges_m: Array
    times_s: Array | None

    @classmethod
    def of(cls, scan: Scan) -> "Rays":
        rows = evenly(len(scan), _MOST_READ) if len(scan) > _MOST_READ else slice(None)
        points = np.ascontiguousarray(scan.points_m[rows], float)
        times_s = None if scan.times_s is None else np.asarray(scan.times_s[rows], float)
        rays = cls(np.zeros((1, 3)), *_polar(points), times_s)
        real = np.isfinite(rays.ranges_m) & (rays.ranges_m > 0)
        return rays if real.all() else rays.take(np.flatnonzero(real))

    def __len__(self) -> int:
        return len(self.ranges_m)

    @property
    def duration_s(self) -> float:
        return 0.0 if self.times_s is None else float(self.times_s.max() - self.times_s.min())

    def take(self, rows: Array) -> "Rays":
        origins_m = self.origins_m if len(self.origins_m) == 1 else self.origins_m.take(rows, axis=0)
        times_s = None if self.times_s is None else self.times_s.take(rows)
        return Rays(origins_m, self.directions.take(rows, axis=0), self.ranges_m.take(rows), times_s)

    def thinned(self, most: int) -> "Rays":
        return self if len(self) <= most else self.take(evenly(len(self), most))

    def points_m(self, bias_m: float = 0.0) -> Array:
        return np.asarray(self.origins_m + self.directions * (self.ranges_m - bias_m)[:, None])

    def in_target(self, pose: Pose) -> tuple[Array, Array]:
        """Origins and directions."""
        return (self.origins_m - pose.position_m) @ pose.R_frame_target, self.directions @ pose.R_frame_target

    def sound(self, surface: Surface, pose: Pose, half_width_rad: float = 0.0) -> tuple[Array, Array, Array]:
        return tracing.sound(surface.tree, *self.in_target(pose), half_width_rad)

    def toward(self, surface: Surface, pose: Pose, margin_m: float, most: int) -> "Rays":
        """Those that pass within a margin of the target's box, wherever they end, thinned to a bounded number.

        They are given in tiles, since neighbours are traced faster together.
        """
        origins, directions = self.in_target(pose)
        passes = np.empty(len(self), bool)
        _pass_box(origins - surface.centre_m, directions, surface.half_sides_m + margin_m, passes)
        rows = passes.nonzero()[0]
        rows = rows[evenly(len(rows), most)]
        return self.take(rows[np.argsort(_tiles(self.directions, rows), kind="stable")])

    def within(self, centres_m: Array, radius_m: float) -> Array:
        """Indices of the rays from the origin that pass through a ball around any of those (n, 3) points."""
        along_m = np.maximum(centres_m @ self.directions.T, 0)
        return np.flatnonzero((np.square(centres_m).sum(axis=1)[:, None] - along_m**2 < radius_m**2).any(axis=0))

    def deskewed(self, t_s: float, position_m: Array, twist: Array) -> "Rays":
        """Each ray carried along with the target from its own time to `t_s`, when the origin is at `position_m`."""
        if self.times_s is None or not twist.any():
            return self
        origins_m, directions = np.empty((2, len(self), 3))
        _carry(self.origins_m, self.directions, t_s - self.times_s, position_m, twist, origins_m, directions)
        return Rays(origins_m, directions, self.ranges_m, self.times_s)


@kernel
def _polar(points: Array) -> tuple[Array, Array]:
    """Directions and ranges."""
    directions, ranges = np.empty((len(points), 3)), np.empty(len(points))
    for i in range(len(points)):
        ranges[i] = np.sqrt(points[i, 0] ** 2 + points[i, 1] ** 2 + points[i, 2] ** 2)
        for k in range(3):
            directions[i, k] = points[i, k] / ranges[i]
    return directions, ranges


@kernel
def _tiles(directions: Array, rows: Array) -> Array:
    """Each of those directions' cell, along a Z-order curve through a grid of 32 cells a side around them."""
    least, side = np.ones(3), 1e-12
    for k in range(3):
        for i in rows:
            least[k] = min(least[k], directions[i, k])
        for i in rows:
            side = max(side, directions[i, k] - least[k])
    tiles = np.zeros(len(rows), np.uint16)
    for n in range(len(rows)):
        for k in range(3):
            tiles[n] |= _EVERY_THIRD_BIT[int((directions[rows[n], k] - least[k]) * (31.9 / side))] << k
    return tiles


@tight_loop
def _pass_box(origins: Array, directions: Array, half_sides: Array, passes: Array) -> None:
    """The slab test, for a box about zero."""
    for i in range(len(directions)):
        entry, leaving = 0.0, MISS
        for k in range(3):
            per_m = 1 / (directions[i, k] if directions[i, k] else 1e-30)
            middle, half = -origins[min(i, len(origins) - 1), k] * per_m, half_sides[k] * abs(per_m)
            entry, leaving = max(entry, middle - half), min(leaving, middle + half)
        passes[i] = entry < leaving


@tight_loop
def _carry(
    origins: Array, directions: Array, ahead_s: Array, pivot: Array, twist: Array, starts: Array, ways: Array
) -> None:
    """With R = Exp(rate x ahead), an origin o becomes p + R (o - p + velocity x ahead), and a direction d, R d."""
    turn, turned_s = (0.0, 0.0, 0.0, 1.0), 0.0
    for i in range(len(directions)):
        if ahead_s[i] != turned_s:  # a column of a scan has one time
            turned_s = ahead_s[i]
            turn = exp(add((0.0, 0.0, 0.0), triple(twist, 3), turned_s))
        arm = add(add(triple(origins[min(i, len(origins) - 1)], 0), triple(pivot, 0), -1.0), triple(twist, 0), turned_s)
        put(starts[i], 0, add(triple(pivot, 0), rotate(turn, arm), 1.0))
        put(ways[i], 0, rotate(turn, triple(directions[i], 0)))
