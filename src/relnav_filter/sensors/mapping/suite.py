"""The cameras and the LiDARs of a scenario whose target is unknown."""

from relnav_dynamics.setup import Setup
from relnav_filter.sensors.camera.sensor import CameraSensor
from relnav_filter.sensors.mapping.camera import MapCamera
from relnav_filter.sensors.mapping.lidar import MappingLidar
from relnav_filter.sensors.pose_sensor import Context, PoseSensor
from relnav_filter.settings import follows_mesh
from relnav_io.errors import InputError

NO_SCALE = "target: unknown needs a LiDAR or a depth camera, since a camera alone has no scale"


def mapping_sensors(setup: Setup, context: Context) -> list[PoseSensor]:
    """The first LiDAR makes the map."""
    settings = context.settings
    if not (setup.all_lidars and settings.use_cloud):
        raise InputError(NO_SCALE)
    if settings.prior.has_pose:
        raise InputError("filter.prior: an unknown target has no frame yet; leave it out, or set has_attitude to false")
    (first, device), *further = setup.all_lidars.items()
    mapper = MappingLidar(first, device, context, None)
    is_followed = follows_mesh(settings, context.target)
    cameras = [
        MapCamera(name, camera, context, mapper) if is_followed else CameraSensor(name, camera, context)
        for name, camera in setup.all_cameras.items()
    ]
    return [*cameras, mapper, *(MappingLidar(name, lidar, context, mapper) for name, lidar in further)]
