"""Which lens and which mount a message was taken through. Each sensor has an object that holds what is known of it."""

import math
import re
from functools import cached_property
from typing import Any

from relnav_dynamics.chaser import Thrust
from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Camera, Imu, Lens, Lidar, Mounted, Sensor
from relnav_geometry.target import load_target
from relnav_geometry.units import unit_warning
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros.messages import clouds, decode
from relnav_ros.mounts import Mounts, span_ns
from relnav_ros.topics import CLOUD, DEPTH_INFO, IMAGE, IMU, is_rectified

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
    return {IMAGE.name: corrected_ns(0, setup.camera), CLOUD.name: corrected_ns(0, setup.lidar)}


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

    def __init__(self, key: str, camera: Camera, mounts: Mounts, topic: str = "") -> None:
        """The topic's own name tells whether its images are rectified."""
        super().__init__(key, mounts)
        is_named_so = camera.rectified is None and is_rectified(topic)
        self.stated = camera.model_copy(update={"rectified": True}) if is_named_so else camera
        self._unbinned: Camera | None = None
        self._has_info = False
        self.notes: list[str] = []
        """What was odd, and has been allowed for."""

    def add_info(self, message: Any) -> None:
        if self.stated.use_camera_info:
            rectified = bool(self.stated.rectified)
            self.stated = self.stated.model_copy(update=decode.camera_info(message, rectified=rectified))
            self._has_info = True
            self._unbinned = None
            if max(message.binning_x, message.binning_y) > 1:
                lens = decode.camera_info(message, rectified=rectified, binned=False)
                self._unbinned = self.stated.model_copy(update=lens)

    def lens(self, image: Array | None = None, *, width: int = 0) -> Camera:
        """The camera on its stated mount. Given the image, this checks the calibration's size. Else give its width."""
        camera = self.stated
        if self._unbinned and self._unbinned.width == (width if image is None else image.shape[1]) != camera.width:
            camera = self._unbinned
            self.notes = ["camera_info: its size is already the image's, so its binning is not applied again"]
        if image is not None and image.shape != (camera.height, camera.width):
            fix = f"publish camera_info or set {self._key}.calibration"
            raise InputError(
                f"{IMAGE.name}: the image is {image.shape[1]} x {image.shape[0]}, but the camera is {camera.width} x "
                f"{camera.height}; {'its camera_info must be for the size that is sent' if self._has_info else fix}"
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
                "camera_info: none has come, so the simulator's focal lengths are used; publish it, or set "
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

    def __init__(
        self, key: str, lidar: Lidar, mounts: Mounts, depth_topic: str, *, any_frame: bool, target: str
    ) -> None:
        """With `any_frame`, the stated mount serves for a frame that has no other. `target` gives a scale."""
        super().__init__(key, mounts)
        self.stated = lidar
        self._depth_topic = depth_topic
        self._any_frame = any_frame
        self._is_scanning = False
        self._target = target

    @cached_property
    def _mesh_length_m(self) -> float | None:
        return load_target(self._target).mesh_length_m

    def add_info(self, message: Any) -> None:
        lens = decode.camera_info(message, DEPTH_INFO.name, rectified=is_rectified(self._depth_topic))
        self.stated = self.stated.model_copy(update={"lens": Lens(**lens)})

    def placed(self, frame: str, *, is_depth: bool = False) -> Lidar:
        """The sensor on the first mount of its messages' frame."""
        return self._mounts.placed(self._key, self._described(frame, is_depth), self.frame, None)

    def scan(self, message: Any, time_ns: int | None = None) -> tuple[Scan, Lidar, str]:
        """The returns of a cloud or a depth image, the sensor that took them, and a warning if there is one."""
        is_depth = clouds.is_depth(message)
        lidar = self._described(message.header.frame_id, is_depth)
        scan, warning = self._returns(message)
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
            return clouds.depth(message, self.stated.lens, self.stated.unit_m), ""
        scan, warning = clouds.cloud(message, self.stated.longest_scan_s, self.stated.unit_m)
        if scan.times_s is not None or _BEAM_FIELDS & {field.name for field in message.fields}:
            self._is_scanning = True
        is_scanning = self._is_scanning if self.stated.scanning is None else self.stated.scanning
        if is_scanning and scan.times_s is None and len(scan) > 1 and not warning:
            warning = (
                f"{CLOUD.name}: {NO_POINT_TIMES}, so each is taken as instant, and the pose may be wrong by as much as "
                f"the target moves during a scan; have the driver send them, or set {self._key}.scanning=false if "
                "they are instant"
            )
        return scan, warning


class ImuInput(SensorInput):
    stated: Imu

    def __init__(self, key: str, imu: Imu, mounts: Mounts) -> None:
        super().__init__(key, mounts)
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

    def thrust(self, message: Any, time_ns: int | None = None) -> Thrust:
        """In the body's axes. A reading of gravity is refused, since it would be integrated as a burn."""
        acceleration_m_s2 = decode.thrust(message).acceleration_m_s2
        size = math.hypot(*acceleration_m_s2)
        self._always_one_g = self._always_one_g and abs(size - 1) < _ONE_G_TOLERANCE
        if size > _MOST_THRUST_M_S2 or self._always_one_g:
            raise InputError(f"{IMU.name}: reads gravity, but must hold thrust alone; on a bench, set topics.imu=none")
        x, y, z = (self.placed(message.header.frame_id, time_ns).R_body_frame @ acceleration_m_s2).tolist()
        return Thrust((x, y, z))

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

    def __init__(self, setup: Setup, image_topic: str = "", depth_topic: str = "") -> None:
        """The topics are the drivers' own. Give none for a `setup` that a recording's survey has settled."""
        self.mounts = Mounts(setup)
        # With no other sensor and no orbit, a mount only chooses the axes of the output.
        is_default_frame = setup.lidar.frame_id == setup.frame_prefix + Lidar().frame_id
        any_frame = is_default_frame and not (setup.camera.enabled or setup.orbit)
        self.camera_input = CameraInput("camera", setup.camera, self.mounts, image_topic)
        self.lidar_input = LidarInput(
            "lidar", setup.lidar, self.mounts, depth_topic, any_frame=any_frame, target=setup.target
        )
        self.imu_input = ImuInput("imu", setup.imu, self.mounts)
        self.inputs: dict[str, SensorInput] = {
            IMAGE.name: self.camera_input,
            CLOUD.name: self.lidar_input,
            IMU.name: self.imu_input,
        }
        """By the name of their stream."""

    def camera(self, frame: str, image: Array | None = None, *, width: int = 0, time_ns: int | None = None) -> Camera:
        """The camera that took an image, at its optical centre."""
        lens = self.camera_input.lens(image, width=width)
        return self.camera_input.placed(lens, frame, time_ns).at_optical_centre()

    def scan(self, message: Any, time_ns: int | None = None) -> tuple[Scan, Lidar, str]:
        return self.lidar_input.scan(message, time_ns)

    @property
    def notes(self) -> list[str]:
        return self.camera_input.notes

    @property
    def warnings(self) -> list[str]:
        """What has been assumed of the sensors heard so far, and may well be wrong."""
        return [warning for sensor in self.inputs.values() for warning in sensor.warnings()]
