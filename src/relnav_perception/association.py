"""A LiDAR depth for each corner."""

from collections import deque
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.spatial import cKDTree

from relnav_geometry.arrays import Array
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera, Lidar
from relnav_perception.settings import AssociatorSettings

_NEIGHBOURS = 12
_KEPT_CLOUDS = 256
_LEAST_SIGMA_M = 0.02


def _fit(offsets: Array, depths: Array, radius: float) -> tuple[float, float]:
    """Depth at offset zero and its sigma. A corner is convex, so it belongs to the surface in front."""
    front = np.sort(depths)[min(1, len(depths) - 1)]  # the very nearest may be a false return
    own = np.abs(depths - front) < 2.5 * radius * front
    offsets, depths = offsets[own] / radius, depths[own]
    weights = 1 / (0.15 + np.square(offsets).sum(axis=1))
    design = np.column_stack([np.ones(len(depths)), offsets])
    normal = (design.T * weights) @ design + np.diag([0, 0.05, 0.05])
    plane = np.linalg.solve(normal, (design.T * weights) @ depths)
    scatter = np.square(depths - design @ plane).sum() / max(len(depths) - 3, 1)
    slope = 0.2 * np.linalg.norm(plane[1:]) + (len(depths) < 4) * 0.5 * radius * front
    return float(plane[0]), float(np.sqrt(_LEAST_SIGMA_M**2 + scatter + slope**2))


def add_depths(corners: Corners, cloud: Array, camera: Camera, lidar: Lidar, settings: AssociatorSettings) -> Corners:
    """`cloud` is in the LiDAR's frame."""
    if not len(corners) or not len(cloud):
        return corners
    R_camera_body, lever = camera.R_body_sensor.T, np.subtract(lidar.position_m, camera.position_m)
    points = cloud @ (R_camera_body @ lidar.R_body_sensor).T + R_camera_body @ lever
    points = points[points[:, 2] > 0]
    returns, rays, radius = points[:, :2] / points[:, 2:], camera.normalise(corners.pixels), np.radians(settings.radius_deg)
    tree = cKDTree(returns, leafsize=256, balanced_tree=False, compact_nodes=False)
    _, neighbours = tree.query(rays, _NEIGHBOURS, distance_upper_bound=radius)
    depth, sigma = np.full((2, len(corners)), np.nan)
    for i, found in enumerate(neighbours):
        near = found[found < len(points)]
        if len(near) and settings.method == "nearest":
            depth[i] = points[near[0], 2]
        elif len(near):
            depth[i], sigma[i] = _fit(returns[near] - rays[i], points[near, 2], radius)
    return replace(corners, depth_m=depth, depth_sigma_m=sigma)


class Associator:
    """Keeps the latest clouds, and pairs each image with the nearest in time that is due in the same output second."""

    def __init__(self, settings: AssociatorSettings) -> None:
        self._settings = settings
        self._clouds: deque[tuple[int, Array, Lidar]] = deque(maxlen=_KEPT_CLOUDS)
        self._tolerance_ns = round(settings.max_offset_s * 1e9)

    def add_cloud(self, stamp_ns: int, cloud: Array, lidar: Lidar) -> None:
        while self._clouds and abs(stamp_ns - self._clouds[0][0]) > 5 * 10**9:
            self._clouds.popleft()
        self._clouds.append((stamp_ns, cloud, lidar))

    def has_caught_up(self, stamp_ns: int) -> bool:
        return bool(self._clouds) and self._clouds[-1][0] >= stamp_ns - self._tolerance_ns

    def associate(self, stamp_ns: int, corners: Corners, camera: Camera) -> Corners:
        second = -(-stamp_ns // 10**9)
        near = [c for c in self._clouds if abs(c[0] - stamp_ns) <= self._tolerance_ns and -(-c[0] // 10**9) == second]
        if not near:
            return corners
        _, cloud, lidar = min(near, key=lambda entry: abs(entry[0] - stamp_ns))
        return add_depths(corners, cloud, camera, lidar, self._settings)
