"""A LiDAR depth for each corner."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import solved
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.rotations import add, dot, put, quad, triple
from relnav_geometry.sensors import Camera, Lidar
from relnav_io.arrays import Array
from relnav_perception.settings import AssociatorSettings
from relnav_ros.cadence import Cadence

_NEIGHBOURS = 12
_KEPT_CLOUDS = 256
_LEAST_SIGMA_M = 0.02


@kernel
def _beside(cloud: Array, T_camera_lidar: Array, rays: Array, radius: float) -> Array:
    """(x/z, y/z, z) in the camera's frame, of the returns that are within the radius of any ray."""
    returns, count = np.empty((len(cloud), 3)), 0
    for i in range(len(cloud)):
        point = triple(cloud[i], 0)
        z = dot(triple(T_camera_lidar[2], 0), point) + T_camera_lidar[2, 3]
        x = (dot(triple(T_camera_lidar[0], 0), point) + T_camera_lidar[0, 3]) / z
        y = (dot(triple(T_camera_lidar[1], 0), point) + T_camera_lidar[1, 3]) / z
        near = 0
        for n in range(len(rays)):
            near += (x - rays[n, 0]) ** 2 + (y - rays[n, 1]) ** 2 < radius * radius
        if near and z > 0:
            put(returns[count], 0, (x, y, z))
            count += 1
    return returns[:count]


@kernel
def _neighbours(returns: Array, x: float, y: float, radius: float) -> Array:
    """The returns nearest to a ray, in order. A row is 1, the offset in radii, the depth, and the offset squared."""
    near, count = np.ones((_NEIGHBOURS + 1, 5)), 0
    for i in range(len(returns)):
        dx, dy = (returns[i, 0] - x) / radius, (returns[i, 1] - y) / radius
        apart = dx * dx + dy * dy
        if apart < 1:
            at, count = count, min(count + 1, _NEIGHBOURS)
            while at > 0 and near[at - 1, 4] > apart:
                put(near[at], 1, quad(near[at - 1], 1))
                at -= 1
            put(near[at], 1, (dx, dy, returns[i, 2], apart))
    return near[:count]


@kernel
def _front_surface(near: Array, radius: float) -> tuple[float, float]:
    """The depth on the ray of a plane through the returns in front, and its sigma."""
    # A corner is convex, so it belongs to the surface in front. The very nearest return may be a false one.
    least, front = near[0, 3], np.inf if len(near) > 1 else near[0, 3]
    for k in range(1, len(near)):
        least, front = min(least, near[k, 3]), min(front, max(least, near[k, 3]))
    normal, moment, band = np.zeros((3, 3)), np.zeros(3), 2.5 * radius * front
    normal[1, 1] = normal[2, 2] = 0.05
    for k in range(len(near)):
        for i in range(3 if abs(near[k, 3] - front) < band else 0):
            weight = near[k, i] / (0.15 + near[k, 4])
            moment[i] += weight * near[k, 3]
            put(normal[i], 0, add(triple(normal[i], 0), triple(near[k], 0), weight))
    plane, squares, count = triple(solved(normal, moment), 0), 0.0, 0
    for k in range(len(near)):
        if abs(near[k, 3] - front) < band:
            squares = squares + (near[k, 3] - dot(triple(near[k], 0), plane)) ** 2
            count = count + 1
    reach = 0.2 * np.hypot(plane[1], plane[2]) + (count < 4) * 0.5 * radius * front
    return plane[0], np.sqrt(_LEAST_SIGMA_M**2 + squares / max(count - 3, 1) + reach**2)


def add_depths(corners: Corners, cloud: Array, camera: Camera, lidar: Lidar, settings: AssociatorSettings) -> Corners:
    """`cloud` is in the LiDAR's frame. The nearest return states no sigma."""
    if not len(corners) or not len(cloud):
        return corners
    R_camera_body, lever = camera.R_body_sensor.T, np.subtract(lidar.position_m, camera.position_m)
    rays, radius = camera.normalise(corners.pixels), math.radians(settings.radius_deg)
    T_camera_lidar = np.column_stack([R_camera_body @ lidar.R_body_sensor, R_camera_body @ lever])
    returns = _beside(np.ascontiguousarray(cloud, float), T_camera_lidar, rays, radius)
    depth, sigma = np.full((2, len(corners)), np.nan)
    for n, (x, y) in enumerate(rays.tolist()):
        if len(near := _neighbours(returns, x, y, radius)):
            depth[n], sigma[n] = _front_surface(near, radius) if settings.method == "fit" else (near[0, 3], np.nan)
    return replace(corners, depth_m=depth, depth_sigma_m=sigma)


class Associator:
    """Keeps the latest clouds, and pairs each image with the nearest in time that is due at the same output."""

    def __init__(self, settings: AssociatorSettings, output_rate_hz: float = 1.0) -> None:
        self._settings = settings
        self._cadence = Cadence(max(output_rate_hz, 1.0))
        self._clouds: deque[tuple[int, Scan, Lidar]] = deque(maxlen=_KEPT_CLOUDS)
        self._tolerance_ns = round(settings.max_offset_s * 1e9)

    @staticmethod
    def warm_up() -> None:
        """So that the first frame waits for no kernel."""
        returns = _beside(np.array([[0.0, 0.0, 1.0]]), np.eye(3, 4), np.zeros((1, 2)), 1.0)
        _front_surface(_neighbours(returns, 0.0, 0.0, 1.0), 1.0)

    def add_cloud(self, stamp_ns: int, scan: Scan, lidar: Lidar) -> None:
        while self._clouds and abs(stamp_ns - self._clouds[0][0]) > 5 * 10**9:
            self._clouds.popleft()
        self._clouds.append((stamp_ns, scan, lidar))

    def has_caught_up(self, stamp_ns: int) -> bool:
        if not self._clouds:
            return False
        cloud_ns, scan, _ = self._clouds[-1]
        last_s = 0.0 if scan.times_s is None else scan.times_s.max()
        return cloud_ns + round(last_s * 1e9) >= stamp_ns - self._tolerance_ns

    def associate(self, stamp_ns: int, corners: Corners, camera: Camera) -> Corners:
        """Of a scan that takes time, only the returns of the image's own moment give depths."""
        output_ns = self._cadence.at_or_after(stamp_ns)
        earliest_ns = max(stamp_ns - self._tolerance_ns, self._cadence.before(stamp_ns) + 1)
        latest_ns = min(stamp_ns + self._tolerance_ns, output_ns)
        come = [entry for entry in self._clouds if entry[0] <= output_ns]
        for cloud_ns, scan, lidar in sorted(come, key=lambda entry: abs(entry[0] - stamp_ns)):
            after_ns = 0 if scan.times_s is None else np.rint(scan.times_s * 1e9)
            near = (after_ns >= earliest_ns - cloud_ns) & (after_ns <= latest_ns - cloud_ns)
            if np.any(near):
                points = scan.points_m if np.all(near) else scan.points_m[near]
                return add_depths(corners, points, camera, lidar, self._settings)
        return corners
