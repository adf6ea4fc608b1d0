"""A scan as rays: choosing those that may meet the target, and deskewing them."""

from dataclasses import dataclass, replace

import numpy as np

from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_geometry.registration import bvh
from relnav_geometry.registration.surface import Surface
from relnav_geometry.rotations import exp, log, matrix, skew, turn_into
from relnav_io.arrays import Array

GOLDEN = (5**0.5 - 1) / 2
_MOST_READ = 80_000


def lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ni,ni->n", vectors, vectors)))


def evenly(count: int, most: int) -> Array:
    """At most that many of `count` indices, spread evenly but with no period that could beat with a scan's rows."""
    if count <= most:
        return np.arange(count)
    k = np.arange(most)
    return np.asarray((k + k * GOLDEN % 1) * (count / most), np.int64)


def turned(turn_rad: Array) -> Array:
    return matrix(exp((float(turn_rad[0]), float(turn_rad[1]), float(turn_rad[2]))))


def moved(pose: Pose, step: Array, pivot_m: Array) -> Pose:
    """After a turn by step[3:6] about a point, and a shift by step[:3], all in the sensor's frame."""
    R = turned(step[3:6])
    return Pose(R @ pose.R_camera_target, pivot_m + R @ (pose.position_m - pivot_m) + step[:3])


def step_between(start: Pose, end: Pose, point_m: Array) -> Array:
    """The inverse of `moved`, for a pivot that is given in `target`."""
    turn = log(turn_into(end.R_camera_target.dot(start.R_camera_target.T)))
    return np.concatenate([end.place(point_m) - start.place(point_m), turn])


def shifting(arm_m: Array, terms: int = 7) -> Array:
    """Takes a registration's terms about one point of the target to those about the point `arm_m` from it."""
    change = np.eye(terms)
    change[:3, 3:6] = -skew(arm_m)
    return change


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
        points = np.asarray(scan.points_m[rows], float)
        times_s = None if scan.times_s is None else np.asarray(scan.times_s[rows], float)
        ranges_m = lengths(points)
        real = np.isfinite(ranges_m) & (ranges_m > 0)
        rays = cls(np.zeros((1, 3)), points / np.where(real, ranges_m, 1)[:, None], ranges_m, times_s)
        return rays if real.all() else rays.take(np.flatnonzero(real))

    def __len__(self) -> int:
        return len(self.ranges_m)

    def take(self, rows: Array) -> "Rays":
        origins_m = self.origins_m if len(self.origins_m) == 1 else self.origins_m.take(rows, axis=0)
        times_s = None if self.times_s is None else self.times_s[rows]
        return Rays(origins_m, self.directions.take(rows, axis=0), self.ranges_m[rows], times_s)

    def thinned(self, most: int) -> "Rays":
        return self if len(self) <= most else self.take(evenly(len(self), most))

    def points_m(self, bias_m: float = 0.0) -> Array:
        return np.asarray(self.origins_m + self.directions * (self.ranges_m - bias_m)[:, None])

    def in_target(self, pose: Pose) -> tuple[Array, Array]:
        """Origins and directions."""
        return (self.origins_m - pose.position_m) @ pose.R_camera_target, self.directions @ pose.R_camera_target

    def sound(self, surface: Surface, pose: Pose, half_width_rad: float = 0.0) -> tuple[Array, Array, Array]:
        return bvh.sound(surface.tree, *self.in_target(pose), half_width_rad)

    def toward(self, surface: Surface, pose: Pose, margin_m: float, most: int) -> "Rays":
        """Those that pass within a margin of the target's box, wherever they end, thinned to a bounded number."""
        centre = surface.centre_at(pose)
        along = np.maximum(self.directions @ centre, 0)
        inside = centre @ centre - along**2 < (surface.radius_m + margin_m) ** 2
        rays = self if inside.all() else self.take(np.flatnonzero(inside))
        if len(rays) <= 2 * most:
            return rays.thinned(most)
        rays = rays.thinned(5 * most)
        origins, directions = rays.in_target(pose)
        per_m = 1 / np.where(directions == 0, 1e-30, directions).T
        middle, half = (surface.centre_m - origins).T * per_m, (surface.half_sides_m + margin_m)[:, None] * abs(per_m)
        return rays.take(np.flatnonzero((middle - half).max(axis=0) < (middle + half).min(axis=0))).thinned(most)

    def deskewed(self, t_s: float, position_m: Array, twist: Array) -> "Rays":
        """Each ray carried along with the target from its own time to `t_s`, when the origin is at `position_m`."""
        if self.times_s is None or not twist.any():
            return self
        ahead_s = (t_s - self.times_s)[:, None]
        rate = float(np.linalg.norm(twist[3:]))
        across = skew(twist[3:] / max(rate, 1e-30)).T
        sine, versine = np.sin(rate * ahead_s), 1 - np.cos(rate * ahead_s)

        def turn(vectors: Array) -> Array:
            crossed = vectors @ across
            return np.asarray(vectors + sine * crossed + versine * (crossed @ across))

        origins_m = position_m + turn(self.origins_m - position_m + ahead_s * twist[:3])
        return replace(self, origins_m=origins_m, directions=turn(self.directions))
