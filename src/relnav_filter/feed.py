"""Messages to calls of the pipeline. The filter's node and `relnav process` both go through this. It needs no ROS."""

import math
from collections.abc import Callable
from typing import Any

from relnav_filter.pipeline import Pipeline
from relnav_geometry.measurements import Corners
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros import topics
from relnav_ros.clocks.images import HeldImages
from relnav_ros.messages import decode
from relnav_ros.rig import ReadsGravity, Rig
from relnav_ros.topics import Topic
from relnav_ros.transforms import NoTransform

_NO_RATE = f"imu.gyro: is set, but {topics.IMU.name} says by its covariance of -1 that it has no angular velocity"
_ONLY_RATE = f"{topics.IMU.name}: reads gravity and not thrust alone, so only its angular velocity is used"


class Feed:
    def __init__(
        self, pipeline: Pipeline, rig: Rig, log: Callable[[str], None], held: HeldImages | None = None
    ) -> None:
        """`held` has the images whose corners are fed."""
        self._held = held
        self.pipeline = pipeline
        self.images: dict[str, Array] = {}
        """Each camera's latest image, where the images themselves are fed."""
        self._rig = rig
        self._log = log
        self._markers = len(pipeline.filter.design.target.markers_m)

    def add(self, topic: Topic, time_ns: int, message: Any) -> None:
        """Raises InputError for a message that cannot be used. If that is NoTransform, it can be added again later."""
        if topic.role in topics.IMAGES:
            self._add_image(topic.sensor, time_ns, message)
        elif topic.role is topics.CORNERS_3D:
            self._add_corners(topic.sensor, time_ns, message)
        elif topic.role in topics.SCANS:
            self._add_cloud(topic.sensor, time_ns, message)
        elif topic is topics.CHASER:
            self.pipeline.add_fix(time_ns, decode.fix(message))
        elif topic is topics.IMU and self._rig.imu.stated.gyro:
            self._add_rate_and_thrust(time_ns, message)
        elif topic is topics.IMU:
            self._add_thrust(time_ns, message)

    def _add_image(self, sensor: str, time_ns: int, message: Any) -> None:
        known = self._rig.cameras[sensor]
        try:
            image = known.pixels(message)
            camera = self._rig.camera(message.header.frame_id, image, time_ns=time_ns, sensor=sensor)
        except InputError:
            self.pipeline.add_corners(time_ns, Corners.none(), known.lens(), sensor)  # as the detector's node answers
            raise
        self.pipeline.add_image(time_ns, image, camera, sensor)
        self.images[sensor] = image

    def _add_corners(self, sensor: str, time_ns: int, message: Any) -> None:
        corners = decode.corners(message, self._markers)
        width = decode.image_width(message)
        camera = self._rig.camera(message.header.frame_id, width=width, time_ns=time_ns, sensor=sensor)
        held, image = self._held and self._held.take(sensor, decode.stamp_ns(message)), None
        if held is not None and not len(corners) and not math.isnan(corners.light):  # the detector could read it
            image = self._rig.cameras[sensor].pixels(held)
            camera = self._rig.camera(message.header.frame_id, image, time_ns=time_ns, sensor=sensor)
        self.pipeline.add_corners(time_ns, corners, camera, sensor, image)

    def _add_cloud(self, sensor: str, time_ns: int, message: Any) -> None:
        scan, lidar, warning = self._rig.scan(message, time_ns, sensor)
        self.pipeline.add_cloud(time_ns, scan, lidar, sensor)
        if warning:
            self.pipeline.note(warning, 0, time_ns)

    def _add_thrust(self, time_ns: int, message: Any) -> None:
        if thrust := self._rig.imu.thrust(message, time_ns):
            self.pipeline.add_thrust(time_ns, thrust)

    def _add_rate_and_thrust(self, time_ns: int, message: Any) -> None:
        """What is wrong with one of the Imu's two readings does not cost the other."""
        try:
            if rate_rad_s := self._rig.imu.rate(message, time_ns):
                self.pipeline.add_rate(time_ns, rate_rad_s)
            else:
                self.pipeline.note(_NO_RATE, 0, time_ns)
        except NoTransform:
            raise
        except InputError as error:
            self.pipeline.note(str(error), 1, time_ns)
        try:
            self._add_thrust(time_ns, message)
        except ReadsGravity:
            self._log(_ONLY_RATE)
