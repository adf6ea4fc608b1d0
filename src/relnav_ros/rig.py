"""Which lens and which mount a message was taken through."""

import re
from typing import Any, TypeVar

import numpy as np

from relnav_dynamics.chaser import Thrust
from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Camera, Imu, Lens, Lidar, Mounted, Sensor
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros.messages import clouds, decode
from relnav_ros.topics import BODY, CLOUD, DEPTH_INFO, IMAGE, IMU, TF_STATIC, Frames, is_rectified
from relnav_ros.transforms import Transforms, rigid, rpy_of

_M = TypeVar("_M", bound=Mounted)
_LINK = re.compile(r"(?!.*optical).*link$")


def corrected_ns(stamp_ns: int, sensor: Sensor) -> int:
    return stamp_ns + round(sensor.clock_offset_s * 1e9)


def stated_offsets_ns(setup: Setup) -> dict[str, int]:
    return {IMAGE.name: corrected_ns(0, setup.camera), CLOUD.name: corrected_ns(0, setup.lidar)}


class Rig:
    """The scenario's sensors, as `camera_info` and `/tf_static` amend them."""

    def __init__(self, setup: Setup, image_topic: str = "", depth_topic: str = "") -> None:
        """The topics' own names tell whether their images are rectified."""
        self._camera, self._lidar, self._imu, self._body = setup.camera, setup.lidar, setup.imu, setup.body_frame
        if setup.camera.rectified is None and is_rectified(image_topic):
            self._camera = setup.camera.model_copy(update={"rectified": True})
        self._depth_rectified = is_rectified(depth_topic)
        self._default_body = Frames(setup.frame_prefix).body
        usual = [prefix + name for prefix in (setup.frame_prefix, "") for name in (BODY, "base_link")]
        self._bodies = [self._body] if self._body else usual
        self._tree = Transforms()
        self._unbinned: Camera | None = None
        self._camera_frame = self._lidar_frame = self._imu_frame = ""
        self._has_info = False
        # With no other sensor and no orbit, a mount only chooses the axes of the output.
        default_frame = setup.lidar.frame_id == setup.frame_prefix + Lidar().frame_id
        self._any_lidar_frame = default_frame and not (setup.camera.enabled or setup.orbit)
        self.notes: list[str] = []
        """What was odd, and has been allowed for."""

    def add_camera_info(self, message: Any) -> None:
        if self._camera.use_camera_info:
            rectified = bool(self._camera.rectified)
            self._camera = self._camera.model_copy(update=decode.camera_info(message, rectified=rectified))
            self._has_info, self._unbinned = True, None
            if max(message.binning_x, message.binning_y) > 1:
                lens = decode.camera_info(message, rectified=rectified, binned=False)
                self._unbinned = self._camera.model_copy(update=lens)

    def add_depth_info(self, message: Any) -> None:
        lens = decode.camera_info(message, DEPTH_INFO.name, rectified=self._depth_rectified)
        lens.pop("rectification_rad", None)
        self._lidar = self._lidar.model_copy(update={"lens": Lens(**lens)})

    def add_transforms(self, message: Any) -> None:
        self._tree.add(message)

    def camera(self, frame: str, image: Array | None = None, *, width: int = 0) -> Camera:
        """Given the image, also checks that the calibration is for its size. Without it, give its width."""
        camera = self._camera
        if self._unbinned and self._unbinned.width == (width if image is None else image.shape[1]) != camera.width:
            camera = self._unbinned
            self.notes = ["camera_info: its size is already the image's, so its binning is not applied again"]
        if image is not None and image.shape != (camera.height, camera.width):
            fix = "publish camera_info or set camera.calibration"
            raise InputError(
                f"{IMAGE.name}: the image is {image.shape[1]} x {image.shape[0]}, but the camera is {camera.width} x "
                f"{camera.height}; {'its camera_info must be for the size that is sent' if self._has_info else fix}"
            )
        self._camera_frame = frame.lstrip("/") or camera.frame_id
        return self._mounted(camera, self._camera_frame, "camera")

    def lidar(self, frame: str) -> Lidar:
        frame = self._lidar_frame = frame.lstrip("/") or self._lidar.frame_id
        lidar = self._lidar.model_copy(update={"frame_id": frame}) if self._any_lidar_frame else self._lidar
        return self._mounted(lidar, frame, "lidar")

    def imu(self, frame: str) -> Imu:
        self._imu_frame = frame.lstrip("/")
        if self._imu_frame and self._from_body(self._imu_frame) is not None:
            return self._mounted(self._imu, self._imu_frame, "imu")
        return Imu() if self._imu_frame in self._bodies and self._imu_frame != self._imu.frame_id else self._imu

    def scan(self, message: Any) -> tuple[Scan, Lidar, str]:
        """The returns of a cloud or a depth image, the sensor that took them, and a warning if there is one."""
        lidar = self.lidar(message.header.frame_id)
        if clouds.is_depth(message):
            return clouds.depth(message, lidar.lens, lidar.unit_m), lidar, ""
        scan, warning = clouds.cloud(message, lidar.longest_scan_s, lidar.unit_m)
        return scan, lidar, warning

    def thrust(self, message: Any) -> Thrust:
        """In the body's axes."""
        x, y, z = (self.imu(message.header.frame_id).R_body_frame @ decode.thrust(message).acceleration_m_s2).tolist()
        return Thrust((x, y, z))

    @property
    def body_frame(self) -> str:
        """The frame that the mounts are in."""
        sensor = self._camera_frame or self._lidar_frame or self._lidar.frame_id
        root = self._tree.from_root(sensor)[0]
        joined = [body for body in self._bodies if self._tree.from_root(body)[0] == root]
        own_root = sensor in self._tree and root != sensor and self._camera_frame != self._camera.frame_id
        return next(iter(joined), self._body or (root if own_root else self._default_body))

    def is_static(self, frame: str) -> bool:
        return frame in self._tree

    @property
    def warnings(self) -> list[str]:
        """What has been assumed of the sensors heard so far, and may well be wrong."""
        found = self._camera_warnings() if self._camera_frame and self._camera.enabled else []
        is_stated = self._imu_frame in ("", self._imu.frame_id, *self._bodies) or self._imu != Imu()
        if not is_stated and self._from_body(self._imu_frame) is None:
            found.append(
                f"{IMU.name}: no mount is known for the frame '{self._imu_frame}', so it is taken as the body's; "
                "put it in /tf_static, or set imu.frame_id and imu.rpy_rad"
            )
        return found

    def _camera_warnings(self) -> list[str]:
        camera, frame, found = self._camera, self._camera_frame, []
        is_default = all(getattr(camera, key) == field.default for key, field in Lens.model_fields.items())
        if camera.use_camera_info and is_default and not self._has_info:
            found.append(
                "camera_info: none has come, so the simulator's focal lengths are used; publish it, or set "
                "camera.calibration (or camera.use_camera_info=false, if they are right)"
            )
        if camera.rectified and not camera.is_pinhole:
            found.append(
                "camera.rectified: the images are rectified, but the lens that is set has distortion; "
                "set camera.rectified=true beside camera.calibration, or false if they are raw"
            )
        optical = [child for child in self._tree.children(frame) if "optical" in child and "optical" not in frame]
        is_placed = (camera.use_tf_static and frame in self._tree) or camera.rpy_rad != Camera().rpy_rad
        if camera.frame_axes is None and is_placed and (optical or _LINK.match(frame)):
            found.append(
                f"camera.frame_axes: the images' frame '{frame}' seems to have x forward, but is taken as optical "
                f"(z forward, x right, y down); stamp them with {optical[0] if optical else 'the optical frame'}, or "
                "set camera.frame_axes to body or optical"
            )
        return found

    def _from_body(self, frame: str) -> Array | None:
        if frame not in self._tree:
            return None
        root, placed = self._tree.from_root(frame)
        for body in self._bodies:
            body_root, body_placed = self._tree.from_root(body)
            if body_root == root:
                return np.asarray(np.linalg.solve(body_placed, placed))
        camera_frame = self._camera_frame or self._camera.frame_id
        camera_root, camera_placed = self._tree.from_root(camera_frame)
        if self._body or camera_root != root:
            return None
        if root != camera_frame and camera_frame != self._camera.frame_id and self._camera.use_tf_static:
            return placed
        # The tree names no body. The scenario places the camera, and the tree places the rest from there.
        stated = rigid(self._camera.R_body_frame, self._camera.position_m)
        return np.asarray(stated @ np.linalg.solve(camera_placed, placed))

    def _unplaced(self, frame: str, key: str) -> InputError:
        stated = f"set {key}.frame_id={frame} to use {key}.position_m and {key}.rpy_rad"
        if frame not in self._tree:
            return InputError(
                f"{key}.frame_id: no mount is known for the frame '{frame}'; put it in /tf_static, or {stated}"
            )
        other = self._body or (self._camera_frame if self._camera.enabled and self._camera_frame else self._bodies[0])
        roots = [self._tree.from_root(name)[0] for name in (frame, other)]
        return InputError(
            f"{key}.frame_id: {TF_STATIC.name} has '{frame}' in the tree of '{roots[0]}', and '{other}' is in the tree "
            f"of '{roots[1]}'; publish a transform that joins the two trees, or {stated}"
        )

    def _mounted(self, sensor: _M, frame: str, key: str) -> _M:
        placed = self._from_body(frame) if sensor.use_tf_static else None
        if placed is None and sensor.use_tf_static and frame != sensor.frame_id:
            raise self._unplaced(frame, key)
        if placed is None or np.allclose(placed, rigid(sensor.R_body_frame, sensor.position_m), rtol=0, atol=1e-12):
            return sensor if frame == sensor.frame_id else sensor.model_copy(update={"frame_id": frame})
        mount = {"frame_id": frame, "position_m": tuple(placed[:3, 3].tolist()), "rpy_rad": rpy_of(placed[:3, :3])}
        return sensor.model_copy(update=mount)
