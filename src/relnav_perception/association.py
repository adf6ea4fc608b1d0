"""A LiDAR depth for each corner."""

from collections import deque
from dataclasses import replace

import numpy as np

from relnav_geometry.arrays import Array, kernel
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera, Lidar
from relnav_perception.settings import AssociatorSettings

_NEIGHBOURS = 12
_KEPT_CLOUDS = 256
_LEAST_SIGMA_M = 0.02


@kernel
def _depths(points: Array, rays: Array, radius: float, fitted: bool) -> tuple[Array, Array]:
    """Each ray's depth and its sigma, from the returns within `radius` of it. The nearest return states no sigma."""
    depth, sigma, x, y = (
        np.full(len(rays), np.nan),
        np.full(len(rays), np.nan),
        points[:, 0] / points[:, 2],
        points[:, 1] / points[:, 2],
    )
    for n in range(len(rays)):
        apart = ((x - rays[n, 0]) ** 2 + (y - rays[n, 1]) ** 2) / radius**2
        near = np.array([i for i in range(len(points)) if apart[i] < 1 and points[i, 2] > 0], np.int64)
        near = near[np.argsort(apart[near])[:_NEIGHBOURS]]
        if len(near) == 0 or not fitted:
            depth[n] = points[near[0], 2] if len(near) else np.nan
            continue
        # A corner is convex, so it belongs to the surface in front. The very nearest return may be a false one.
        depths = points[:, 2][near]
        front = depths[np.argsort(depths)[min(1, len(near) - 1)]]
        near = near[np.abs(depths - front) < 2.5 * radius * front]
        design, normal, pull = np.ones((len(near), 3)), np.diag(np.array([0.0, 0.05, 0.05])), np.zeros(3)
        for k, i in enumerate(near):
            design[k, 1], design[k, 2] = (x[i] - rays[n, 0]) / radius, (y[i] - rays[n, 1]) / radius
            normal += np.outer(design[k], design[k]) / (0.15 + apart[i])
            pull += design[k] * points[i, 2] / (0.15 + apart[i])
        plane = np.linalg.solve(normal, pull)
        scatter = np.square(points[:, 2][near] - design @ plane).sum() / max(len(near) - 3, 1)
        reach = 0.2 * np.hypot(plane[1], plane[2]) + (len(near) < 4) * 0.5 * radius * front
        depth[n], sigma[n] = plane[0], np.sqrt(_LEAST_SIGMA_M**2 + scatter + reach**2)
    return depth, sigma


def add_depths(corners: Corners, cloud: Array, camera: Camera, lidar: Lidar, settings: AssociatorSettings) -> Corners:
    """`cloud` is in the LiDAR's frame."""
    if not len(corners) or not len(cloud):
        return corners
    R_camera_body, lever = camera.R_body_sensor.T, np.subtract(lidar.position_m, camera.position_m)
    points = cloud @ (R_camera_body @ lidar.R_body_sensor).T + R_camera_body @ lever
    depth, sigma = _depths(
        points, camera.normalise(corners.pixels), np.radians(settings.radius_deg), settings.method == "fit"
    )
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
