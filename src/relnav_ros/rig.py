"""Which lens and which mount a message was taken through."""

from typing import Any, TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Camera, Lens, Lidar, Sensor
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_ros.messages import clouds, decode
from relnav_ros.topics import BODY, DEPTH_INFO, IMAGE, TF_STATIC

_S = TypeVar("_S", bound=Sensor)


def _rigid(R: Array, position: Any) -> Array:
    return np.block([[R, np.reshape(position, (3, 1))], [np.zeros(3), 1.0]])


def corrected_ns(stamp_ns: int, sensor: Sensor) -> int:
    return stamp_ns + round(sensor.clock_offset_s * 1e9)


class Rig:
    """The scenario's sensors, as `camera_info` and `/tf_static` amend them."""

    def __init__(self, setup: Setup) -> None:
        self._camera, self._lidar, self._body = setup.camera, setup.lidar, setup.body_frame
        self._parents: dict[str, tuple[str, Array]] = {}
        self._camera_frame = setup.camera.frame_id
        # With no other sensor and no orbit, a mount only chooses the axes of the output.
        self._any_lidar_frame = not (setup.camera.enabled or setup.orbit) and setup.lidar.frame_id == Lidar().frame_id

    def add_camera_info(self, message: Any) -> None:
        if self._camera.use_camera_info:
            self._camera = self._camera.model_copy(update=decode.camera_info(message))

    def add_depth_info(self, message: Any) -> None:
        self._lidar = self._lidar.model_copy(update={"lens": Lens(**decode.camera_info(message, DEPTH_INFO.name))})

    def add_transforms(self, message: Any) -> None:
        for link in message.transforms:
            R = Rotation.from_quat(decode.quaternion(link.transform.rotation, TF_STATIC.name)).as_matrix()
            placed = _rigid(R, decode.vector(link.transform.translation, TF_STATIC.name))
            self._parents[link.child_frame_id.lstrip("/")] = (link.header.frame_id.lstrip("/"), placed)

    def camera(self, frame: str, image: Array | None = None) -> Camera:
        """Given the image, also checks that the calibration is for its size."""
        camera = self._camera
        if image is not None and image.shape != (camera.height, camera.width):
            raise InputError(
                f"{IMAGE.name}: the image is {image.shape[1]} x {image.shape[0]}, but the camera is "
                f"{camera.width} x {camera.height}; publish camera_info or set camera.calibration"
            )
        self._camera_frame = frame.lstrip("/") or camera.frame_id
        return self._mounted(camera, self._camera_frame, "camera")

    def lidar(self, frame: str) -> Lidar:
        frame = frame.lstrip("/") or self._lidar.frame_id
        lidar = self._lidar.model_copy(update={"frame_id": frame}) if self._any_lidar_frame else self._lidar
        return self._mounted(lidar, frame, "lidar")

    def scan(self, message: Any) -> tuple[Scan, Lidar, str]:
        """The returns of a cloud or a depth image, the sensor that took them, and a warning if there is one."""
        lidar = self.lidar(message.header.frame_id)
        if hasattr(message, "encoding"):
            return clouds.depth(message, lidar.lens), lidar, ""
        scan, warning = clouds.cloud(message, lidar.longest_scan_s)
        return scan, lidar, warning

    def _from_root(self, frame: str) -> tuple[str, Array]:
        placed = np.eye(4)
        for _ in range(len(self._parents) + 1):
            if frame not in self._parents:
                return frame, placed
            frame, link = self._parents[frame]
            placed = link @ placed
        raise InputError(f"{TF_STATIC.name}: the frames above '{frame}' form a loop")

    def _from_body(self, frame: str) -> Array | None:
        root, placed = self._from_root(frame)
        if root == frame and all(parent != frame for parent, _ in self._parents.values()):
            return None
        for body in [self._body] if self._body else [BODY, "base_link"]:
            body_root, body_placed = self._from_root(body)
            if body_root == root:
                return np.asarray(np.linalg.solve(body_placed, placed))
        camera_root, camera_placed = self._from_root(self._camera_frame)
        if self._body or camera_root != root:
            return None
        if root != self._camera_frame and self._camera_frame != self._camera.frame_id:
            return placed
        # The tree names no body. The scenario places the camera, and the tree places the rest from there.
        return np.asarray(
            _rigid(self._camera.R_body_sensor, self._camera.position_m) @ np.linalg.solve(camera_placed, placed)
        )

    def _mounted(self, sensor: _S, frame: str, key: str) -> _S:
        placed = self._from_body(frame)
        if placed is None and frame != sensor.frame_id:
            raise InputError(
                f"{key}.frame_id: no mount is known for the frame '{frame}'; put it in /tf_static, "
                f"or set {key}.frame_id={frame} to use {key}.position_m and {key}.rpy_rad"
            )
        if placed is None or np.allclose(placed, _rigid(sensor.R_body_sensor, sensor.position_m), rtol=0, atol=1e-12):
            return sensor if frame == sensor.frame_id else sensor.model_copy(update={"frame_id": frame})
        R = placed[:3, :3]  # roll and yaw by hand, since a camera often sits right on SciPy's gimbal-lock warning
        yaw = float(np.arctan2(R[1, 0], R[0, 0]))
        rest = Rotation.from_euler("z", -yaw).as_matrix() @ R
        rpy = (float(np.arctan2(-rest[1, 2], rest[1, 1])), float(np.arctan2(-rest[2, 0], rest[0, 0])), yaw)
        return sensor.model_copy(
            update={"frame_id": frame, "position_m": tuple(placed[:3, 3].tolist()), "rpy_rad": rpy}
        )
