"""A few seconds on made-up data, so that no kernel is compiled or loaded in the middle of a track."""

from dataclasses import replace

import numpy as np

from relnav_dynamics.chaser import Fix, Thrust
from relnav_dynamics.setup import Setup
from relnav_dynamics.sun import sun_direction, sunlight
from relnav_filter.filter import Filter
from relnav_filter.sensors.camera.sensor import CornerReading
from relnav_filter.sensors.lidar.sensor import CloudReading
from relnav_filter.settings import Calibration, FilterSettings, Prior, follows_mesh
from relnav_geometry.measurements import NAMELESS, Corners, Scan
from relnav_geometry.mesh import Box, Mesh, assemble
from relnav_geometry.pose import Pose
from relnav_geometry.raycast import cast, view
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.target import Target
from relnav_geometry.units import depth_warning
from relnav_perception.camera.spots.extraction import extract
from relnav_perception.camera.tracker.tracker import Tracker
from relnav_perception.lidar.icp.debiasing import without_blur
from relnav_perception.lidar.icp.parts import PartShifts
from relnav_perception.lidar.icp.ranges import Placement, fit_ranges
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.lidar.surface import prepare
from relnav_perception.mapping.body_map import BodyMap

_SECONDS = 9
"""Enough to acquire, and then to meet an outlier and a frame without names."""
_STAND_IN = (Box(size_m=(7, 5, 4), centre_m=(0, 0, 0), rpy_deg=(30, 40, 0)),)
"""For an unknown target."""


def warm_up(settings: FilterSettings, target: Target, setup: Setup) -> None:
    """Acquire, track and coast on a target that stands still before a sensor."""
    camera = Camera(rpy_rad=(0, 0, 0), enabled=bool(setup.all_cameras))
    lidar = Lidar(rpy_rad=(0, 0, 0), enabled=bool(setup.all_lidars))
    position_m = np.array([0, 0, 3 * target.size_m])
    marker = np.arange(min(len(target.markers_m), 12) if camera.enabled else 0)
    points, scan = target.markers_m[marker] + position_m, Scan(np.empty((0, 3)))
    drawn = replace(target, mesh=assemble(_STAND_IN)) if target.is_unknown else target
    if drawn.mesh:
        rays = (np.indices((40, 40)).reshape(2, -1).T - 20) / 100
        faces, depths = cast(view(drawn.mesh, np.eye(3), position_m), rays)
        scan = Scan(np.column_stack([rays, np.ones(len(rays))])[faces >= 0] * depths[faces >= 0, None])
        if target.is_unknown:
            _map_and_search(scan)
        elif target.mesh and settings.use_cloud and lidar.enabled:
            _register_as_scanned(target.mesh, scan, Pose(np.eye(3), position_m))
    if camera.enabled and follows_mesh(settings, target):
        Tracker(drawn).warm_up()
        extract(np.zeros((camera.height, camera.width), np.uint8))
        sunlight((7e6, 0.0, 0.0), sun_direction(0.0))
    unstated = np.full(len(marker), np.nan)
    changes = {"prior": Prior(), "confirm_frames": 1, "use_names": True, "markers": None}
    changes |= {"calibration": Calibration(), "calibration_file": None}
    plain = settings.model_copy(update=changes)
    navigation = Filter(plain, target, Setup(camera=camera, lidar=lidar))
    for second in range(_SECONDS):
        names = marker if second < _SECONDS - 1 else np.full(len(marker), NAMELESS)
        covariances = np.full((len(marker), 2, 2), np.nan)
        pixels = camera.project(points)
        if second == _SECONDS - 2:
            pixels[:1] += 50  # an outlier
        corners = Corners(names, pixels, covariances, unstated, points[:, 2].copy(), unstated, 1.0)
        depth_warning(corners, target.markers_m, camera)
        if lidar.enabled:
            navigation.add("lidar", float(second), CloudReading(scan, lidar))
        if camera.enabled:
            navigation.add("camera", float(second), CornerReading(corners, camera))
        navigation.estimate(float(second))
    navigation.estimate(_SECONDS + 1.0)
    flown = Filter(settings, target, setup).chaser
    for t in (0.0, 1.0):
        flown.add_fix(t, Fix(np.array([7e6, 0, 0, 0, 7.5e3, 0]), (0.0, 0.0, 0.0, 1.0)))
        flown.add_rate(t, (0.0, 0.0, 1e-3))
        flown.add_thrust(t, Thrust((1e-3, 0.0, 0.0)))
    flown.rate(0.5)
    flown.frames(1.0, 2.0)
    navigation.safety.warm_up()


def _map_and_search(scan: Scan) -> None:
    rays = Rays.of(Scan(scan.points_m, np.linspace(0, 1, len(scan))))
    if body := BodyMap.begun(rays, may_be_round=False):
        body.locate(rays.deskewed(0.5, body.keyframes[0].pose.position_m, np.full(6, 1e-9)), 0)


def _register_as_scanned(mesh: Mesh, scan: Scan, pose: Pose) -> None:
    """With the steps that a real LiDAR needs too: deskewing, wide beams, displaced parts and noise in the angles."""
    surface = prepare(mesh)
    rays = Rays.of(Scan(scan.points_m, np.linspace(0, 1, len(scan))))
    rays = rays.deskewed(0.5, pose.position_m, np.full(6, 1e-9))
    rays.sound(surface, pose, 1e-3)
    if fit := fit_ranges(surface, rays, at := Placement(pose, 0.0, 0.0), at, np.eye(8), 0.0):
        without_blur(surface, rays, replace(fit, blur_m=1e-3))
        PartShifts(surface, fit, 1e-3).removed_from(fit.residuals_m)
