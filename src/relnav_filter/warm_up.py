"""A few seconds on made-up data, so that no kernel is compiled or loaded in the middle of a track."""

import numpy as np

from relnav_dynamics.chaser import Fix, Thrust
from relnav_dynamics.setup import Setup
from relnav_filter.filter import Filter
from relnav_filter.settings import Calibration, FilterSettings, Prior
from relnav_geometry.measurements import NAMELESS, Corners, Scan
from relnav_geometry.raycast import cast, view
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.target import Target

_SECONDS = 9


def warm_up(settings: FilterSettings, target: Target, setup: Setup) -> None:
    """Acquire, track and coast on a target that stands still before a sensor."""
    camera, lidar = Camera(rpy_rad=(0, 0, 0), enabled=setup.camera.enabled), Lidar(rpy_rad=(0, 0, 0))
    position_m = np.array([0, 0, 3 * target.size_m])
    marker = np.arange(min(len(target.markers_m), 12) if camera.enabled else 0)
    points, scan = target.markers_m[marker] + position_m, Scan(np.empty((0, 3)))
    if target.mesh:
        rays = (np.indices((40, 40)).reshape(2, -1).T - 20) / 100
        faces, depths = cast(view(target.mesh, np.eye(3), position_m), rays)
        scan = Scan(np.column_stack([rays, np.ones(len(rays))])[faces >= 0] * depths[faces >= 0, None])
    unstated = np.full(len(marker), np.nan)
    changes = {"prior": Prior(), "confirm_frames": 1, "use_names": True, "markers": None}
    changes |= {"calibration": Calibration(), "calibration_file": None}
    navigation = Filter(settings.model_copy(update=changes), target, Setup(camera=camera, lidar=setup.lidar))
    for second in range(_SECONDS):
        names = marker if second < _SECONDS - 1 else np.full(len(marker), NAMELESS)
        covariances = np.full((len(marker), 2, 2), np.nan)
        corners = Corners(names, camera.project(points), covariances, unstated, points[:, 2].copy(), unstated, 1.0)
        navigation.add_cloud(float(second), scan, lidar)
        navigation.add_corners(float(second), corners, camera)
        navigation.estimate(float(second))
    navigation.estimate(_SECONDS + 1.0)
    flown = Filter(settings, target, setup).chaser
    for t in (0.0, 1.0):
        flown.add_fix(t, Fix(np.array([7e6, 0, 0, 0, 7.5e3, 0]), (0.0, 0.0, 0.0, 1.0)))
        flown.add_thrust(t, Thrust((1e-3, 0.0, 0.0)))
    flown.rate(0.5)
    flown.frames(1.0, 2.0)
