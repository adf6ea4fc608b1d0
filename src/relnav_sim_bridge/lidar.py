"""A scanning LiDAR: x forward, y left, z up, with beams evenly spaced in azimuth and elevation.

It sweeps column by column, from right to left.
"""

import math
from typing import NamedTuple

import numpy as np

from relnav_geometry.measurements import Scan
from relnav_geometry.mesh import FINISHES, Mesh
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array
from relnav_sim_bridge.fans import cast_fans, keep_nearest
from relnav_sim_bridge.settings import LidarTruth

_THIN_BEAM = ((0.0, (0.0,)),)
_WIDE_BEAM = ((0.0, (-1.0, 0.0, 1.0)), (-(0.75**0.5), (-0.5, 0.5)), (0.75**0.5, (-0.5, 0.5)))
"""The centre and six rays on the rim, in beam radii: an offset in azimuth, and the offsets in elevation there."""


class _Echoes(NamedTuple):
    """The beams that were answered."""

    azimuth_rad: Array
    elevation_rad: Array
    time_s: Array
    range_m: Array
    specular: Array


def scan(mesh: Mesh, pose: Pose, lidar: LidarTruth, bias_m: float, rng: np.random.Generator) -> Array:
    """Return the (n, 3) points of a target at rest. `pose` is the target's in the LiDAR's frame."""
    return sweep(mesh, np.column_stack([pose.R_frame_target, pose.position_m])[None], lidar, bias_m, rng).points_m


def sweep(mesh: Mesh, path: Array, lidar: LidarTruth, bias_m: float, rng: np.random.Generator) -> Scan:
    """`path` is T_lidar_target, (k, 3, 4), at even times from the scan's start to its end."""
    reach_m = lidar.reach_m or math.inf
    if np.linalg.norm(path[:, :, 3], axis=1).min() - mesh.radius_m > reach_m:
        return Scan(np.empty((0, 3)), np.empty(0) if lidar.scan_s else None)
    echoes = _echoes(mesh, path, lidar)
    kept = (rng.random(len(echoes.range_m)) >= lidar.missing) & (echoes.range_m <= reach_m)
    azimuth, elevation, times_s, ranges, specular = (column[kept] for column in echoes)
    n = len(ranges)
    ranges = ranges + bias_m + lidar.noise_m * rng.normal(size=n)
    false = np.flatnonzero(rng.random(n) < lidar.false_returns)
    ranges[false] *= rng.uniform(0.1, 2.0, len(false))
    if lidar.late_returns:
        late = np.flatnonzero((rng.random(n) < lidar.late_returns) & ~specular)
        ranges[late] += rng.exponential(lidar.late_m, len(late))
    if lidar.angle_noise_deg:
        azimuth, elevation = (azimuth, elevation) + math.radians(lidar.angle_noise_deg) * rng.normal(size=(2, n))
    level = ranges * np.cos(elevation)
    points = np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), ranges * np.sin(elevation)])
    return Scan(points.astype(np.float32).astype(float), times_s if lidar.scan_s else None)


def along(path: Array, shares: Array) -> Array:
    """Interpolate the poses at those shares of the scan, by the polynomial through the path's poses."""
    knots = np.vander(np.linspace(0, 1, len(path)))
    return np.asarray(np.vander(shares, len(path)) @ np.linalg.solve(knots, path.reshape(-1, 12))).reshape(-1, 3, 4)


def _reach(mesh: Mesh, path: Array, angles: Array, margin_rad: float) -> tuple[Array, slice]:
    """Return the half-open span of columns that may meet each face, and the rows that may meet the mesh."""
    x, y, z = (path[:, :, :3] @ mesh.vertices.T + path[:, :, 3:]).transpose(1, 0, 2)
    azimuth = np.arctan2(y, x)
    # Between two poses of the path a vertex may swing a little beyond both.
    swing = np.abs(np.diff(azimuth, 2, axis=0)).max(axis=0, initial=0) + margin_rad
    corners = mesh.faces.T
    ahead = (x > 0).all(axis=0)
    first = np.where(ahead, np.searchsorted(angles, azimuth.min(axis=0) - swing), 0)
    last = np.where(ahead, np.searchsorted(angles, azimuth.max(axis=0) + swing), len(angles))
    spans = np.column_stack([first[corners].min(axis=0), last[corners].max(axis=0)])
    if not ahead.all():
        return spans, slice(0, len(angles))
    # z/x has its extremes at vertices, and the tangent of the elevation lies between it and cos(azimuth) times it.
    heights = z / x
    narrowing = math.cos(min(angles[-1] + margin_rad, math.pi / 2))
    swing = np.abs(np.diff(heights, 2, axis=0)).max(initial=0) + margin_rad
    low = math.atan(min(heights.min(), narrowing * heights.min())) - swing
    high = math.atan(max(heights.max(), narrowing * heights.max())) + swing
    return spans, slice(*np.searchsorted(angles, [low, high]))


def _into_fans(T_lidar_target: Array, azimuth: Array) -> Array:
    cos, sin = np.cos(azimuth)[:, None], np.sin(azimuth)[:, None]
    x, y, z = T_lidar_target.transpose(1, 0, 2)
    return np.stack([cos * x + sin * y, cos * y - sin * x, z], axis=1)


def _echoes(mesh: Mesh, path: Array, lidar: LidarTruth) -> _Echoes:
    """Of the surfaces in a beam that answer at all, the nearest gives its range."""
    half = int(lidar.field_deg / 2 / lidar.step_deg)
    angles = np.radians(lidar.step_deg * np.arange(-half, half + 1))
    radius_rad = math.radians(lidar.beam_deg / 2)
    spans, rows = _reach(mesh, path, angles, radius_rad + 1e-9)
    first = spans[:, 0].min()
    last = spans[:, 1].max()
    azimuth = angles[first:last]
    elevation = angles[rows]
    shares = np.arange(first, last) / len(angles)
    T_lidar_target = along(path, shares)
    is_specular = np.isin(mesh.finish, [FINISHES.index(name) for name in lidar.specular_finishes])[mesh.part]

    nearest = np.zeros((len(azimuth), len(elevation)))
    specular = np.zeros(nearest.shape, bool)
    for across, ups in _WIDE_BEAM if radius_rad else _THIN_BEAM:
        T_fan_target = _into_fans(T_lidar_target, azimuth + across * radius_rad)
        rays = (elevation[:, None] + radius_rad * np.array(ups)).ravel()
        order = np.argsort(rays)  # beams wider than their step overlap
        faces, nearness = cast_fans(mesh, T_fan_target, np.tan(rays[order]), spans - first)
        keep_nearest(
            (nearest, specular),
            (faces, nearness),
            (order // len(ups), np.cos(rays[order]), np.sin(rays[order])),
            T_fan_target,
            (mesh.normals, is_specular),
            math.cos(math.radians(lidar.specular_within_deg)),
        )
    column, row = nearest.nonzero() if lidar.scan_s else nearest.T.nonzero()[::-1]
    times_s = np.round(shares * lidar.scan_s * 1e9) / 1e9
    return _Echoes(azimuth[column], elevation[row], times_s[column], 1 / nearest[column, row], specular[column, row])
