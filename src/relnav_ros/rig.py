"""Which lens and which mount a message was taken through. Each sensor has an object that holds what is known of it."""

import math
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from relnav_dynamics.chaser import Thrust
from relnav_dynamics.setup import Setup, default_frame_id
from relnav_geometry.measurements import Scan
from relnav_geometry.rotations import Triple
from relnav_geometry.sensors import Camera, Imu, Lens, Lidar, Mounted, Sensor
from relnav_geometry.target import load_target
from relnav_geometry.units import unit_warning
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros.messages import clouds, decode, images
from relnav_ros.mounts import Mounts, key_of, span_ns
from relnav_ros.topics import CAMERA_INFO, CLOUD, DEPTH, DEPTH_INFO, IMAGE, IMU, is_rectified, of_sensor

NO_POINT_TIMES = "the clouds have no point times"
_LINK = re.compile(r"(?!.*optical).*link$")
_BEAM_FIELDS = {"ring", "line", "channel", "laser_id", "azimuth"}
"""Only a LiDAR that scans numbers its beams."""
_MOST_THRUST_M_S2 = 5.0
"""Half of gravity. No chaser accelerates like this near a target."""
_ONE_G_TOLERANCE = 0.05
"""Some drivers, such as Livox's, count in g. At rest, they read one to within an uncalibrated Imu's few percent."""


def corrected_ns(stamp_ns: int, sensor: Sensor) -> int:
    return stamp_ns + round(sensor.clock_offset_s * 1e9)


def stated_offsets_ns(setup: Setup) -> dict[str, int]:
    """What to add to the stamps of each camera's and each LiDAR's stream."""
    cameras = {of_sensor(IMAGE, name).name: corrected_ns(0, camera) for name, camera in setup.all_cameras.items()}
    return cameras | {of_sensor(CLOUD, name).name: corrected_ns(0, lidar) for name, lidar in setup.all_lidars.items()}


class ReadsGravity(InputError):
    """An accelerometer is on a bench, where its reading is not thrust."""


class SensorInput:
    """What the three kinds share. A method's `time_ns` is a measurement's; with none, the first mount is given."""

    stated: Mounted

    def __init__(self, key: str, mounts: Mounts) -> None:
        """`key` is the sensor's in the settings."""
        self._key = key
        self._mounts = mounts
        self.frame = ""
        """That of its latest message."""

    def hear(self, frame: str) -> str:
        """The frame that a header's `frame_id` stands for."""
        self.frame = frame.lstrip("/") or self.stated.frame_id
        self._mounts.heard(self._key, self.frame)
        return self.frame

    def span_ns(self, message: Any, time_ns: int) -> tuple[int, int]:
        """When a message's measuring began and ended."""
        return time_ns, time_ns

    def warnings(self) -> list[str]:
        if self.stated.use_tf_static or not self._mounts.has_moved(self.frame):
            return []
        key = self._key
        return [f"{key}.use_tf_static: is false, so the stated mount is used, but '{self.frame}' moves on /tf"]


class CameraInput(SensorInput):
    stated: Camera

    def __init__(self, name: str, setup: Setup, mounts: Mounts, topic: str) -> None:
        """The name of the driver's topic tells whether its images are rectified."""
        super().__init__(key_of(setup, name), mounts)
        camera = setup.cameras.get(name, setup.camera)
        self._image_name = of_sensor(IMAGE, name).name
        self._info_name = of_sensor(CAMERA_INFO, name).name
        self._info_heading = self._info_name.removeprefix("camera/")
        is_named_so = camera.rectified is None and is_rectified(topic)
        self.stated = camera.model_copy(update={"rectified": True}) if is_named_so else camera
        self._unbinned: Camera | None = None
        self._has_info = False
        self.notes: list[str] = []
        """What was odd, and has been allowed for."""

    def add_info(self, message: Any) -> None:
        if self.stated.use_camera_info:
            rectified = bool(self.stated.rectified)
            self.stated = self.stated.model_copy(
                update=decode.camera_info(message, self._info_name, rectified=rectified)
            )
            self._has_info = True
            self._unbinned = None
            if max(message.binning_x, message.binning_y) > 1:
                lens = decode.camera_info(message, self._info_name, rectified=rectified, binned=False)
                self._unbinned = self.stated.model_copy(update=lens)

    def pixels(self, message: Any, bridge: Any = None) -> Array:
        """The grey levels of a raw or a compressed image. `bridge` is ROS's cv_bridge, where it is installed."""
        return images.grey(message, bridge, self._image_name)

    def lens(self, image: Array | None = None, *, width: int = 0) -> Camera:
        """The camera on its stated mount. Given the image, this checks the calibration's size. Else give its width."""
        camera = self.stated
        if self._unbinned and self._unbinned.width == (width if image is None else image.shape[1]) != camera.width:
            camera = self._unbinned
            self.notes = [f"{self._info_heading}: its size is already the image's, so its binning is not applied again"]
        if image is not None and image.shape != (camera.height, camera.width):
            fix = f"publish camera_info or set {self._key}.calibration"
            raise InputError(
                f"{self._image_name}: the image is {image.shape[1]} x {image.shape[0]}, but the camera is "
                f"{camera.width} x {camera.height}; "
                f"{'its camera_info must be for the size that is sent' if self._has_info else fix}"
            )
        return camera

    def placed(self, camera: Camera, frame: str, time_ns: int | None = None) -> Camera:
        """What `lens` gave, on the mount of the images' frame."""
        return self._mounts.placed(self._key, camera, self.hear(frame), time_ns)

    def warnings(self) -> list[str]:
        camera, frame, key = self.stated, self.frame, self._key
        if not (frame and camera.enabled):
            return []
        found = super().warnings()
        is_default = all(getattr(camera, name) == field.default for name, field in Lens.model_fields.items())
        if camera.use_camera_info and is_default and not self._has_info:
            found.append(
                f"{self._info_heading}: none has come, so the simulator's focal lengths are used; publish it, or set "
                f"{key}.calibration (or {key}.use_camera_info=false, if they are right)"
            )
        if camera.rectified and not camera.is_pinhole:
            found.append(
                f"{key}.rectified: the images are rectified, but the lens that is set has distortion; "
                f"set {key}.rectified=true beside {key}.calibration, or false if they are raw"
            )
        tree = self._mounts.tree
        optical = [child for child in tree.children(frame) if "optical" in child and "optical" not in frame]
        is_placed = (camera.use_tf_static and frame in tree) or camera.rpy_rad != Camera().rpy_rad
        if camera.frame_axes is None and is_placed and (optical or _LINK.match(frame)):
            found.append(
                f"{key}.frame_axes: the images' frame '{frame}' seems to have x forward, but is taken as optical "
                f"(z forward, x right, y down); stamp them with {optical[0] if optical else 'the optical frame'}, or "
                f"set {key}.frame_axes to body or optical"
            )
        return found


class LidarInput(SensorInput):
    """A LiDAR or a depth camera."""

    stated: Lidar

    def __init__(self, name: str, setup: Setup, mounts: Mounts, depth_topic: str) -> None:
        super().__init__(key_of(setup, name), mounts)
        self.stated = setup.lidars.get(name, setup.lidar)
        self._name = name
        self._depth_topic = depth_topic
        is_alone = len(setup.all_lidars) == 1 and not (setup.all_cameras or setup.orbit)
        self._any_frame = is_alone and self.stated.frame_id == setup.frame_prefix + default_frame_id(name, self.stated)
        """With no other sensor and no orbit, a mount only chooses the output's axes, and so serves for any frame."""
        self._is_scanning = False
        self._target = setup.target

    @cached_property
    def _mesh_length_m(self) -> float | None:
        return load_target(self._target).mesh_length_m

    def add_info(self, message: Any) -> None:
        lens = decode.camera_info(
            message, of_sensor(DEPTH_INFO, self._name).name, rectified=is_rectified(self._depth_topic)
        )
        self.stated = self.stated.model_copy(update={"lens": Lens(**lens)})

    def placed(self, frame: str, *, is_depth: bool = False) -> Lidar:
        """The sensor on the first mount of its messages' frame."""
        return self._mounts.placed(self._key, self._described(frame, is_depth), self.frame, None)

    def scan(self, message: Any, time_ns: int | None = None) -> tuple[Scan, Lidar, str]:
        """The returns of a cloud or a depth image, the sensor that took them, and a warning if there is one."""
        is_depth = clouds.is_depth(message)
        lidar = self._described(message.header.frame_id, is_depth)
        scan, warning = self._returns(message)
        if self._is_scanning and lidar.scanning is None:
            lidar = lidar.model_copy(update={"scanning": True})
        warning = unit_warning(self._mesh_length_m, scan, lidar) or warning
        scan, lidar = self._mounts.carried(self._key, lidar, self.frame, time_ns, lidar.cropped(scan))
        return scan, lidar.at_optical_centre() if is_depth else lidar, warning

    def span_ns(self, message: Any, time_ns: int) -> tuple[int, int]:
        return (time_ns, time_ns) if clouds.is_depth(message) else span_ns(self._returns(message)[0], time_ns)

    def _described(self, frame: str, is_depth: bool) -> Lidar:
        """The default mount is for a frame with x forward. A depth image's is optical, so it has the camera's."""
        lidar = self.stated
        frame = self.hear(frame)
        if is_depth and self._depth_topic and lidar.rpy_rad == Lidar.model_fields["rpy_rad"].default:
            lidar = lidar.model_copy(update={"rpy_rad": Camera.model_fields["rpy_rad"].default})
        return lidar.model_copy(update={"frame_id": frame}) if self._any_frame else lidar

    def _returns(self, message: Any) -> tuple[Scan, str]:
        if clouds.is_depth(message):
            return clouds.depth(message, self.stated.lens, self.stated.unit_m, of_sensor(DEPTH, self._name).name), ""
        source = of_sensor(CLOUD, self._name).name
        scan, warning = clouds.cloud(message, self.stated.longest_scan_s, self.stated.unit_m, source)
        if scan.times_s is not None or _BEAM_FIELDS & {field.name for field in message.fields}:
            self._is_scanning = True
        is_scanning = self._is_scanning if self.stated.scanning is None else self.stated.scanning
        if is_scanning and scan.times_s is None and len(scan) > 1 and not warning:
            warning = (
                f"{source}: {NO_POINT_TIMES}, so each is taken as instant, and the pose may be wrong by as much as "
                f"the target moves during a scan; have the driver send them, or set {self._key}.scanning=false if "
                "they are instant"
            )
        return scan, warning


class ImuInput(SensorInput):
    stated: Imu

    def __init__(self, imu: Imu, mounts: Mounts) -> None:
        super().__init__("imu", mounts)
        self.stated = imu
        self._always_one_g = True

    def hear(self, frame: str) -> str:
        self.frame = frame.lstrip("/")
        return self.frame

    def placed(self, frame: str, time_ns: int | None = None) -> Imu:
        frame = self.hear(frame)
        if self._mounts.is_known(frame):
            return self._mounts.placed(self._key, self.stated, frame, time_ns)
        if frame in self._mounts.bodies and frame != self.stated.frame_id:
            return self.stated.model_copy(update=Mounted().model_dump())
        return self.stated

    def thrust(self, message: Any, time_ns: int | None = None) -> Thrust | None:
        """In the body's axes, if it is measured. Gravity is refused, since it would be integrated as a burn."""
        acceleration_m_s2 = decode.acceleration(message)
        if acceleration_m_s2 is None:
            return None
        size = math.hypot(*acceleration_m_s2)
        self._always_one_g = self._always_one_g and abs(size - 1) < _ONE_G_TOLERANCE
        if size > _MOST_THRUST_M_S2 or self._always_one_g:
            raise ReadsGravity(
                f"{IMU.name}: reads gravity, but must hold thrust alone; on a bench, set topics.imu=none"
            )
        return Thrust(self._in_body(acceleration_m_s2, message, time_ns))

    def rate(self, message: Any, time_ns: int | None = None) -> Triple | None:
        """The angular velocity in the body's axes, if it is measured."""
        rate_rad_s = decode.angular_velocity(message)
        return None if rate_rad_s is None else self._in_body(rate_rad_s, message, time_ns)

    def _in_body(self, vector: Triple, message: Any, time_ns: int | None) -> Triple:
        x, y, z = (self.placed(message.header.frame_id, time_ns).R_body_frame @ vector).tolist()
        return x, y, z

    def warnings(self) -> list[str]:
        is_named = self.frame in ("", self.stated.frame_id, *self._mounts.bodies)
        has_mount = self.stated.model_dump(include=set(Mounted.model_fields)) != Mounted().model_dump()
        if is_named or has_mount or self._mounts.is_known(self.frame):
            return super().warnings()
        return [
            f"{IMU.name}: no mount is known for the frame '{self.frame}', so it is taken as the body's; "
            f"put it in /tf_static, or set {self._key}.frame_id and {self._key}.rpy_rad"
        ]


class Rig:
    """The scenario's sensors, as `camera_info`, `/tf_static` and `/tf` amend them."""

    def __init__(self, setup: Setup, driver_topics: Mapping[str, str] | None = None) -> None:
        """`driver_topics` has the name of each sensor's images or depth images, as its driver sends them.

        Give none for a `setup` that a recording's survey has settled.
        """
        given = driver_topics or {}
        self.mounts = Mounts(setup)
        self.cameras = {
            name: CameraInput(name, setup, self.mounts, given.get(name, "")) for name in ("camera", *setup.all_cameras)
        }
        self.lidars = {
            name: LidarInput(name, setup, self.mounts, given.get(name, "")) for name in ("lidar", *setup.all_lidars)
        }
        self.imu = ImuInput(setup.imu, self.mounts)
        self.inputs: dict[str, SensorInput] = {
            **{of_sensor(IMAGE, name).name: camera for name, camera in self.cameras.items()},
            **{of_sensor(CLOUD, name).name: lidar for name, lidar in self.lidars.items()},
            IMU.name: self.imu,
        }
        """By the name of their stream."""

    def camera(
        self,
        frame: str,
        image: Array | None = None,
        *,
        width: int = 0,
        time_ns: int | None = None,
        sensor: str = "camera",
    ) -> Camera:
        """The camera that took an image, at its optical centre."""
        own = self.cameras[sensor]
        return own.placed(own.lens(image, width=width), frame, time_ns).at_optical_centre()

    def scan(self, message: Any, time_ns: int | None = None, sensor: str = "lidar") -> tuple[Scan, Lidar, str]:
        return self.lidars[sensor].scan(message, time_ns)

    @property
    def notes(self) -> list[str]:
        return [note for camera in self.cameras.values() for note in camera.notes]

    @property
    def warnings(self) -> list[str]:
        """What has been assumed of the sensors heard so far, and may well be wrong."""
        return [warning for sensor in self.inputs.values() for warning in sensor.warnings()]
