"""The list of sensors that a scenario describes."""

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.setup import Setup
from relnav_filter.paper.camera import PaperCamera, is_asked_for
from relnav_filter.saving.calibration_file import stated_calibration
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.camera.bearing import SpotView
from relnav_filter.sensors.camera.following import FollowingCamera
from relnav_filter.sensors.camera.sensor import CameraSensor
from relnav_filter.sensors.chaser.accelerometer import Accelerometer
from relnav_filter.sensors.chaser.gyro import Gyro
from relnav_filter.sensors.chaser.odometry import Odometry
from relnav_filter.sensors.lidar.returns import ReturnsView
from relnav_filter.sensors.lidar.sensor import LidarSensor
from relnav_filter.sensors.mapping.suite import mapping_sensors
from relnav_filter.sensors.pose_sensor import Context
from relnav_filter.settings import FilterSettings, follows_mesh
from relnav_filter.states.extent import Extent
from relnav_geometry.target import Target
from relnav_io.errors import InputError, suggestion


def built_in_sensors(
    settings: FilterSettings, target: Target, setup: Setup, chaser: Chaser, extent: Extent
) -> list[Sensor]:
    """Give the cameras, the LiDARs and the chaser's own sensors. The first is the datum."""
    cameras, lidars, calibration = setup.all_cameras, setup.all_lidars, stated_calibration(settings)
    further = [*setup.cameras, *setup.lidars]
    for name in sorted(calibration.sensors.keys() - further):
        hint = suggestion(name, further) if further else "the scenario has no `cameras` or `lidars`"
        raise InputError(f"filter.calibration.sensors.{name}: no further sensor has that name; {hint}")
    context = Context(settings, calibration, target, chaser, setup.datum, tuple(cameras), tuple(lidars))
    camera_class: type[CameraSensor] = FollowingCamera if follows_mesh(settings, target) else CameraSensor
    if is_asked_for(settings):
        camera_class = PaperCamera
    if target.is_unknown:
        sensors = mapping_sensors(setup, context)
    else:
        sensors = [camera_class(name, camera, context) for name, camera in cameras.items()]
        sensors += [LidarSensor(name, lidar, context) for name, lidar in lidars.items()]
    for sensor in sensors:
        if sensor.name in lidars:
            sensor.point_view = ReturnsView(sensor, extent)
        elif not target.is_unknown:  # without a size, a spot cannot be judged
            sensor.point_view = SpotView(sensor, extent)
    return [
        *sensors,
        Odometry(settings, chaser, has_gyro=setup.imu.gyro),
        Gyro(calibration, chaser, used=setup.imu.gyro),
        Accelerometer(calibration, chaser, setup.chaser, estimated=settings.calibrate),
    ]
