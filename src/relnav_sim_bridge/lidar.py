"""A scanning LiDAR: x forward, y left, z up, with rays evenly spaced in azimuth and elevation."""

from functools import lru_cache

import numpy as np

from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_geometry.raycast import cast, view
from relnav_io.arrays import Array
from relnav_sim_bridge.settings import LidarTruth

_R_VIEWER_LIDAR = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])


@lru_cache(maxsize=2)
def _rays(step_deg: float, field_deg: float) -> Array:
    half = int(field_deg / 2 / step_deg)
    elevation, azimuth = np.radians(step_deg * (np.indices((2 * half + 1, 2 * half + 1)).reshape(2, -1) - half))
    return np.column_stack([np.tan(azimuth), np.tan(elevation) / np.cos(azimuth)])


def scan(mesh: Mesh, pose: Pose, lidar: LidarTruth, bias_m: float, rng: np.random.Generator) -> Array:
    """The returns, as (n, 3) points. `pose` is the target's in the LiDAR's frame."""
    rays = _rays(lidar.step_deg, lidar.field_deg)
    seen = view(
        mesh, _R_VIEWER_LIDAR @ pose.R_camera_target, _R_VIEWER_LIDAR @ pose.position_m, cells=32, reach=rays[-1, 1]
    )
    faces, depths = cast(seen, rays)
    hits = np.flatnonzero(faces >= 0)
    hits = hits[rng.random(len(hits)) >= lidar.missing]
    directions = np.column_stack([np.ones(len(hits)), rays[hits]])
    lengths = np.sqrt(np.einsum("ni,ni->n", directions, directions))
    ranges = depths[hits] * lengths + bias_m + lidar.noise_m * rng.normal(size=len(hits))
    false = np.flatnonzero(rng.random(len(hits)) < lidar.false_returns)
    ranges[false] *= rng.uniform(0.1, 2.0, len(false))
    return np.asarray(directions * (ranges / lengths)[:, None], np.float32)
