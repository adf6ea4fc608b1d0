"""The map's surface: small discs (surfels), each fitted to the returns of every keyframe that saw it.

A wide beam answers from its nearest point, so a return lies above the surface by half_width x range x sin(incidence).
That changes with the view, and is taken out wherever a height is computed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import inner, kernel
from relnav_geometry.rotations import Triple, add, cross, dot, put, triple
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.field import Field, lay_out
from relnav_perception.lidar.icp.rays import lengths
from relnav_perception.mapping.grid import Grid, gather, grid_of
from relnav_perception.mapping.keyframe import Keyframe

CENTRE, NORMAL, SCATTER, TILT, COUNT = slice(0, 3), slice(3, 6), 6, 7, 8
"""A surfel's row. SCATTER is the variance of a return's height, TILT that of the normal about each axis, and COUNT
the returns that it rests on."""
_WIDEST, _NARROWEST = 2.4, 1.5
"""A surfel's radius, in spacings of the returns. One keyframe needs the first to give it a dozen. It narrows as more
keyframes fill it, down to where each still gives it a few."""
_COVERED = 0.75
"""Of the radius. A return that is this near a surfel's centre starts no other, so neighbours overlap."""
_AGREEING_COSINE = 0.7
"""A return whose normal is over 45 degrees from a surfel's is of another face, or of a thin plate's other side."""
_LEAST_COUNT = 5
"""Three returns fit any plane."""
_ROBUST_SIGMAS = 2.5
"""The Cauchy kernel's width, at which it is 95 % efficient for normal errors."""
_PRIOR_COUNT = 4.0
"""A surfel's scatter is shrunk toward the sensor's noise, as if this many returns had shown that."""
_MOST_GATHERED = 2048
"""Several times what a surfel holds when every keyframe has seen it."""
_CELLS = 100_000
"""Of the distance field. A cell is then about a surfel across."""
_FACING_COSINE = 0.1
"""A surfel that is seen more obliquely than this is not matched. Its normal is too uncertain to say that it shows."""


@dataclass(eq=False)
class Surfels:
    table: Array
    radius_m: float
    noise_m: float
    half_width_rad: float

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def grid(self) -> Grid:
        return grid_of(self.table, self.radius_m)

    @cached_property
    def distances(self) -> Field:
        """A coarse field, for a search."""
        centres_m, margin_m = self.table[:, CENTRE], self.size_m / 20
        samples = np.column_stack([centres_m, self.table[:, NORMAL], np.ones(len(self))])
        return lay_out(samples, centres_m.min(axis=0) - margin_m, np.ptp(centres_m, axis=0) + 2 * margin_m, _CELLS)

    @cached_property
    def middle_m(self) -> Array:
        return np.asarray(self.table[:, CENTRE].mean(axis=0))

    @cached_property
    def spread_m(self) -> float:
        """The RMS distance of the surface from its middle: what a turn of one radian moves it by."""
        return float(np.sqrt(self.table[:, CENTRE].var(axis=0).sum()))

    @cached_property
    def size_m(self) -> float:
        return 2 * float(lengths(self.table[:, CENTRE] - self.middle_m).max())

    def nearest(self, points_m: Array, toward: Array) -> tuple[Array, Array]:
        """Give the points that have a surfel within its radius which faces `toward`, and the nearest one's row."""
        found = _nearest(*self.grid, points_m, toward)
        matched = np.flatnonzero(found >= 0)
        return matched, self.grid.rows.take(found[matched], axis=0)


class Sightings(NamedTuple):
    """What each keyframe saw of each surfel, as (surfels, keyframes) arrays."""

    counts: Array
    heights_m: Array
    """The mean height of its returns above the surfel."""
    widening_m: Array
    """The mean of range x sin(incidence): that height's derivative by the beam's half width."""


def fuse(keyframes: Sequence[Keyframe], half_width_rad: float) -> tuple[Surfels, Sightings]:
    spacing_m = float(np.median([each.spacing_m for each in keyframes]))
    noise_m = float(np.median([each.noise_m for each in keyframes]))
    radius_m = spacing_m * max(_WIDEST / len(keyframes) ** 0.2, _NARROWEST)
    returns = np.vstack([_in_target(keyframe, number) for number, keyframe in enumerate(keyframes)])
    viewpoints_m = np.array([each.viewpoint_m for each in keyframes])
    table, sums = _fuse(*grid_of(returns, radius_m), viewpoints_m, noise_m, half_width_rad)
    counts, heights_m, widening_m = sums.transpose(1, 0, 2)
    sightings = Sightings(counts, heights_m / (counts + 1e-12), widening_m / (counts + 1e-12))
    return Surfels(table, radius_m, noise_m, half_width_rad), sightings


def motion_jacobian(points_m: Array, normals: Array) -> Array:
    """Give the change of each point's height by a shift and a turn about the origin."""
    jacobian = np.empty((len(points_m), 6))
    jacobian[:, :3] = normals
    for k in range(3):
        jacobian[:, 3 + k] = points_m[:, k - 2] * normals[:, k - 1] - points_m[:, k - 1] * normals[:, k - 2]
    return jacobian


def _in_target(keyframe: Keyframe, number: int) -> Array:
    pose = keyframe.pose
    points_m = (keyframe.points_m - pose.position_m) @ pose.R_frame_target
    return np.column_stack([points_m, keyframe.normals @ pose.R_frame_target, np.full(len(points_m), number)])


@kernel
def _nearest(rows: Array, starts: Array, reach_m: float, points_m: Array, toward: Array) -> Array:
    nearest, found = np.full(len(points_m), -1), np.empty(_MOST_GATHERED, np.int64)
    for n in range(len(points_m)):
        point, least = triple(points_m[n], 0), np.inf
        for k in range(gather(rows, starts, reach_m, point, found)):
            row = found[k]
            offset = add(point, (rows[row, 0], rows[row, 1], rows[row, 2]), -1.0)
            cosine = rows[row, 3] * toward[n, 0] + rows[row, 4] * toward[n, 1] + rows[row, 5] * toward[n, 2]
            if cosine > _FACING_COSINE and dot(offset, offset) < least:
                nearest[n], least = row, dot(offset, offset)
    return nearest


@inner
def _unit(vector: Triple) -> Triple:
    return add((0.0, 0.0, 0.0), vector, 1 / np.sqrt(dot(vector, vector)))


@inner
def _across(normal: Triple) -> tuple[Triple, Triple]:
    first = _unit(cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.7 else (0.0, 1.0, 0.0)))
    return first, cross(normal, first)


@inner
def _to_local(
    returns: Array, members: Array, viewpoints: Array, centre: Triple, normal: Triple, half_width: float, local: Array
) -> None:
    """Write each member's place along a plane, its height above it, and its range x sin(incidence)."""
    first, second = _across(normal)
    for k in range(len(members)):
        row, view = members[k], int(returns[members[k], 6])
        point = (returns[row, 0], returns[row, 1], returns[row, 2])
        offset = add(point, centre, -1.0)
        ray = add(point, (viewpoints[view, 0], viewpoints[view, 1], viewpoints[view, 2]), -1.0)
        local[k, 3] = np.sqrt(max(dot(ray, ray) - dot(ray, normal) ** 2, 0.0))
        local[k, 0], local[k, 1] = dot(offset, first), dot(offset, second)
        local[k, 2] = dot(offset, normal) - half_width * local[k, 3]


@inner
def _weight(local: Array, k: int, radius: float, scale: float) -> float:
    taper = max(1 - (local[k, 0] ** 2 + local[k, 1] ** 2) / radius**2, 0.0)
    return float(min(2 * taper, 1.0) / (1 + (local[k, 2] / scale) ** 2))


@inner
def _refitted(
    local: Array, count: int, centre: Triple, normal: Triple, radius: float, scale: float
) -> tuple[Triple, Triple, float]:
    """Regress the heights on the places. Give the new centre and normal, and the least moment that holds the tilt."""
    total = u = v = h = uu = uv = vv = uh = vh = 0.0
    for k in range(count):
        weight, a, b, c = _weight(local, k, radius, scale), local[k, 0], local[k, 1], local[k, 2]
        total, u, v, h = total + weight, u + weight * a, v + weight * b, h + weight * c
        uu, uv, vv = uu + weight * a * a, uv + weight * a * b, vv + weight * b * b
        uh, vh = uh + weight * a * c, vh + weight * b * c
    u, v, h, ridge = u / total, v / total, h / total, 0.02 * radius**2
    uu, uv, vv = uu - total * u * u + ridge, uv - total * u * v, vv - total * v * v + ridge
    uh, vh, determinant = uh - total * u * h, vh - total * v * h, uu * vv - uv * uv
    first, second = _across(normal)
    tilted = add(add(normal, first, (uv * vh - vv * uh) / determinant), second, (uv * uh - uu * vh) / determinant)
    return add(add(add(centre, first, u), second, v), normal, h), _unit(tilted), 2 * determinant / (uu + vv)


@kernel
def _fuse(
    returns: Array, starts: Array, radius: float, viewpoints: Array, noise: float, half_width: float
) -> tuple[Array, Array]:
    """Each return that no surfel covers yet starts one, which is fitted by iteratively reweighted least squares."""
    most = len(returns) // 2 + 1
    table, sums = np.empty((most, 9)), np.empty((most, 3, len(viewpoints)), np.float32)
    is_covered = np.zeros(len(returns), np.bool_)
    found, local = np.empty(_MOST_GATHERED, np.int64), np.empty((_MOST_GATHERED, 4))
    made, scale = 0, _ROBUST_SIGMAS * noise
    for seed in range(len(returns)):
        if is_covered[seed] or made == most:
            continue
        centre, normal, count = triple(returns[seed], 0), _unit(triple(returns[seed], 3)), 0
        for k in range(gather(returns, starts, radius, centre, found)):
            row = found[k]
            if dot(normal, (returns[row, 3], returns[row, 4], returns[row, 5])) > _AGREEING_COSINE:
                found[count] = row
                count += 1
        if count < _LEAST_COUNT:
            continue
        members, moment = found[:count], 0.0
        for width in (radius, 1.5 * scale):
            _to_local(returns, members, viewpoints, centre, normal, half_width, local)
            centre, normal, moment = _refitted(local, count, centre, normal, radius, width)
        _to_local(returns, members, viewpoints, centre, normal, half_width, local)
        sums[made] = 0
        total = squares = 0.0
        for k in range(count):
            weight, view = _weight(local, k, radius, 1.5 * scale), int(returns[members[k], 6])
            total += weight
            squares += weight * local[k, 2] ** 2
            sums[made, 0, view] += weight
            sums[made, 1, view] += weight * local[k, 2]
            sums[made, 2, view] += weight * local[k, 3]
            if local[k, 0] ** 2 + local[k, 1] ** 2 < (_COVERED * radius) ** 2:
                is_covered[members[k]] = True
        if total < _LEAST_COUNT / 2:
            continue
        scatter = (squares + _PRIOR_COUNT * noise**2) / (max(total - 3, 0.0) + _PRIOR_COUNT)
        put(table[made], 0, (*centre, *normal, scatter, scatter / moment, total))
        made += 1
    return table[:made].copy(), sums[:made].copy()
