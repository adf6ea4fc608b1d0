"""The camera's model, and where the sensors sit on the chaser."""

import math
import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import cv2
import numpy as np
from pydantic import Field, model_validator
from scipy.spatial.transform import Rotation
from typing_extensions import Self

from relnav_geometry.measurements import Scan
from relnav_io.arrays import Array
from relnav_io.calibration import Calibration, read_calibration_file
from relnav_io.errors import InputError, check_limit
from relnav_io.settings import Settings, Vector, validate

_COEFFICIENTS = {"plumb_bob": (4, 5), "rational_polynomial": (8,), "equidistant": (4,)}
_MODELS = dict.fromkeys(("radtan", "radial-tangential", "none", ""), "plumb_bob")
_MODELS |= dict.fromkeys(("equi", "fisheye", "kannala_brandt"), "equidistant")
_UNTIL_EXACT = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-10)
_SECOND_OF_A_PAIR = re.compile(r"right|infra2", re.IGNORECASE)


@lru_cache(maxsize=128)
def _from_rpy(rpy_rad: Vector) -> Array:
    return np.asarray(Rotation.from_euler("xyz", rpy_rad).as_matrix())


def rpy_of(R: Array) -> Vector:
    """By hand, since a camera often sits right on SciPy's gimbal-lock warning."""
    yaw = float(np.arctan2(R[1, 0], R[0, 0]))
    rest = Rotation.from_euler("z", -yaw).as_matrix() @ R
    return float(np.arctan2(-rest[1, 2], rest[1, 1])), float(np.arctan2(-rest[2, 0], rest[0, 0])), yaw


@lru_cache(maxsize=16)
def _R_frame_optical(frame_axes: str | None, rectification_rad: Vector) -> Array:
    axes = _from_rpy((-math.pi / 2, 0.0, -math.pi / 2)) if frame_axes == "body" else np.eye(3)
    return np.asarray(axes @ Rotation.from_rotvec(rectification_rad).as_matrix().T)


class Mounted(Settings):
    frame_id: str = ""
    position_m: Vector = (0.0, 0.0, 0.0)
    """Origin of the sensor's frame in the chaser's body frame."""
    rpy_rad: Vector = (0.0, 0.0, 0.0)
    use_tf_static: bool = True
    """Let `/tf_static` and `/tf` replace this mount. `--set` on `position_m` or `rpy_rad` switches this off."""

    @property
    def R_body_frame(self) -> Array:
        return _from_rpy(self.rpy_rad)


class Imu(Mounted):
    frame_id: str = ""
    """The frame of `chaser/imu` that the mount here describes."""
    rpy_rad: Vector = (0.0, 0.0, 0.0)
    """Turns the Imu's axes into the body's."""
    gyro: bool = False
    """Use the Imu's angular velocity, the body's rate in inertial space, and estimate its bias."""


class Sensor(Mounted):
    enabled: bool = True
    rate_hz: float = Field(default=1.0, ge=0.01, le=1000)
    """How often the simulated sensor reports, up to 100, and the rate of a video or of a folder whose names hold no
    times. Navigation goes by the stamps."""
    clock_offset_s: float = Field(default=0.0, ge=-4e9, le=4e9)
    """Added to this sensor's stamps before they are used. One of over 2 s is otherwise found from the arrival times."""
    topic: str | None = None
    """The topic of its images or clouds. Left out, `NAME/image_raw` or `NAME/points`, where NAME is the sensor's. A
    camera's `camera_info` is the image's sibling."""

    @property
    def R_body_sensor(self) -> Array:
        return self.R_body_frame

    def _centre_m(self, baseline_m: Vector) -> Vector:
        """The optical centre in the body's frame. Some drivers give a pair's second camera a frame at its centre."""
        if _SECOND_OF_A_PAIR.search(self.frame_id.rpartition("/")[2]):
            return self.position_m
        x, y, z = (self.position_m + self.R_body_sensor @ baseline_m).tolist()
        return x, y, z


class Lens(Settings):
    """The intrinsics of a camera or a depth camera."""

    width: int = Field(default=1920, ge=16)
    """Pixels."""
    height: int = Field(default=1280, ge=16)
    """Pixels."""
    fx: float = Field(default=1920.0, gt=0)
    """Focal length along u, in pixels."""
    fy: float = Field(default=1280.0, gt=0)
    """Focal length along v, in pixels."""
    cx: float = 960.0
    """Principal point, in pixels."""
    cy: float = 640.0
    """Principal point, in pixels."""
    distortion_model: Literal["plumb_bob", "rational_polynomial", "equidistant"] = "plumb_bob"
    """As in `sensor_msgs/CameraInfo`."""
    distortion: tuple[float, ...] = ()
    """That model's coefficients. Empty for none."""
    rectification_rad: Vector = (0.0, 0.0, 0.0)
    """A rectified image's R, as a rotation vector. The calibration supplies it."""
    baseline_m: Vector = (0.0, 0.0, 0.0)
    """The optical centre of a stereo pair's second camera, from the first one's frame, in the rectified axes. The
    calibration's P supplies it. It is not applied to a frame named like `right` or `infra2`, which is there already."""

    @model_validator(mode="after")
    def _check(self) -> "Lens":
        check_limit("image pixels", self.width * self.height, "width and height")
        counts = _COEFFICIENTS[self.distortion_model]
        if self.distortion and len(self.distortion) not in counts:
            raise ValueError(f"distortion: {self.distortion_model} takes {counts[-1]} coefficients")
        return self

    @property
    def K(self) -> Array:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    @property
    def is_pinhole(self) -> bool:
        # An equidistant lens with all-zero coefficients is still a fisheye.
        return not self.distortion or (self.distortion_model != "equidistant" and not any(self.distortion))

    def project(self, points: Array) -> Array:
        """Pixels of (n, 3) points in `camera_optical`."""
        if self.is_pinhole or not len(points):
            return np.asarray(points[:, :2] / points[:, 2:] * (self.fx, self.fy) + (self.cx, self.cy))
        project: Any = cv2.fisheye.projectPoints if self.distortion_model == "equidistant" else cv2.projectPoints
        pixels, _ = project(points[:, None].astype(float), np.zeros(3), np.zeros(3), self.K, np.array(self.distortion))
        return np.asarray(pixels).reshape(-1, 2)

    def normalise(self, pixels: Array) -> Array:
        """(x/z, y/z) of the rays through (n, 2) pixels."""
        if self.is_pinhole or not len(pixels):
            return np.asarray((pixels - (self.cx, self.cy)) / (self.fx, self.fy))
        lens = (pixels[:, None].astype(float), self.K, np.array(self.distortion))
        if self.distortion_model == "equidistant":
            return np.asarray(cv2.fisheye.undistortPoints(*lens, criteria=_UNTIL_EXACT)).reshape(-1, 2)
        if hasattr(cv2, "undistortPointsIter"):  # OpenCV 4
            return np.asarray(cv2.undistortPointsIter(*lens, np.eye(3), np.eye(3), _UNTIL_EXACT)).reshape(-1, 2)
        undistort: Any = cv2.undistortPoints
        return np.asarray(undistort(*lens, criteria=_UNTIL_EXACT)).reshape(-1, 2)

    def ray_jacobian(self, pixels: Array) -> Array:
        """(n, 2, 2) derivatives of `normalise`."""
        if self.is_pinhole:
            return np.array([[[1 / self.fx, 0.0], [0.0, 1 / self.fy]]]).repeat(len(pixels), axis=0)
        return np.stack([self.normalise(pixels + d) - self.normalise(pixels - d) for d in np.eye(2) / 2], axis=2)

    def sees(self, pixels: Array) -> Array:
        return np.asarray(((pixels >= 0) & (pixels <= (self.width - 1, self.height - 1))).all(axis=1))


class Lidar(Sensor):
    enabled: bool = True
    """False for a camera alone."""
    frame_id: str = "lidar"
    """The frame that the mount here describes. Any other frame must be in `/tf_static`."""
    rpy_rad: Vector = (0.0, 0.0, -math.pi / 2)
    """Turns the LiDAR's axes into the body's. By default its x axis looks where the camera does."""
    lens: Lens | None = None
    """For a depth camera that has no `camera_info`, as in a folder of depth images."""
    unit_m: float | None = Field(default=None, ge=1e-6, le=1e3)
    """The unit of a cloud's coordinates or a depth image's values, such as 0.001 for millimetres. Left out, metres,
    but millimetres for a depth image of 16 bits."""
    scanning: bool | None = None
    """Whether a cloud's returns are taken one after another. If so, a cloud with no point times gets a warning and a
    wider covariance. Set it false for a flash LiDAR, or for clouds that are deskewed already. Left out, it is judged
    from the clouds."""
    crop_box_m: tuple[Vector, Vector] | None = None
    """Two opposite corners of a box in the clouds' own frame, which is optical for a depth camera. Returns outside it
    are left out."""

    @model_validator(mode="after")
    def _check_crop_box(self) -> Self:
        if self.crop_box_m and not np.ptp(self.crop_box_m, axis=0).all():
            raise ValueError("crop_box_m: the box is empty; its two corners must differ on every axis")
        return self

    def cropped(self, scan: Scan) -> Scan:
        if self.crop_box_m is None:
            return scan
        low_m, high_m = np.sort(self.crop_box_m, axis=0)
        inside = ((low_m <= scan.points_m) & (scan.points_m <= high_m)).all(axis=1)
        times_s = None if scan.times_s is None else scan.times_s[inside]
        return replace(scan, points_m=scan.points_m[inside], times_s=times_s)

    @property
    def longest_scan_s(self) -> float:
        """Point times that lie further than this from their stamp make no sense."""
        return 2 / min(self.rate_hz, 1.0)

    def at_optical_centre(self) -> Self:
        """A depth camera, with its mount moved from the images' frame to the rectified image's own."""
        if not (self.lens and any(self.lens.rectification_rad + self.lens.baseline_m)):
            return self
        R_body_rectified = self.R_body_frame @ _R_frame_optical(None, self.lens.rectification_rad)
        turned = self.model_copy(update={"rpy_rad": rpy_of(R_body_rectified)})
        return turned.model_copy(update={"position_m": turned._centre_m(self.lens.baseline_m)})


class Camera(Lens, Sensor):
    enabled: bool = True
    """False for a LiDAR alone."""
    frame_id: str = "camera_optical"
    """The frame that the mount here describes. Any other frame must be in `/tf_static`."""
    rpy_rad: Vector = (math.pi / 2, 0.0, 0.0)
    """Turns `camera_optical` into the body frame. By default the camera looks along -y."""
    calibration: str | None = None
    """A calibration file of ROS, OpenCV, Kalibr or SPEED, for the size, the intrinsics and the distortion."""
    use_camera_info: bool = True
    """Let `camera/camera_info` replace those. A calibration file, or `--set` on one of them, switches this off."""
    rectified: bool | None = None
    """The images are rectified, so the calibration's P and R apply, with no distortion. Left out, they are if their
    topic is named like `image_rect`."""
    frame_axes: Literal["optical", "body"] | None = None
    """The axes of the images' frame: z forward, or x forward and z up as in a `camera_link`. Left out, optical, with
    a warning if the frame seems not to be."""
    readout_s: float = Field(default=0.0, ge=-0.5, le=0.5)
    """A rolling shutter's time from the top row to the bottom one; negative if it reads upward. The stamp belongs to
    the middle row, so add half of this to `clock_offset_s` if the driver stamps the first."""

    def row_times_s(self, pixels: Array) -> Array:
        """When each of (n, 2) pixels is exposed, in seconds after the stamp."""
        return np.asarray(self.readout_s * (np.clip(pixels[:, 1] / (self.height - 1), 0, 1) - 0.5))

    @property
    def R_body_sensor(self) -> Array:
        """From the optical axes of the image as it is sent."""
        if self.frame_axes != "body" and not any(self.rectification_rad):
            return self.R_body_frame
        return np.asarray(self.R_body_frame @ _R_frame_optical(self.frame_axes, self.rectification_rad))

    def at_optical_centre(self) -> Self:
        """The camera with its baseline taken into its mount, as navigation needs it."""
        if not any(self.baseline_m):
            return self
        return self.model_copy(update={"position_m": self._centre_m(self.baseline_m), "baseline_m": (0.0, 0.0, 0.0)})


def intrinsics(calibration: Calibration, source: object, *, rectified: bool = False) -> dict[str, Any]:
    """The `Camera` settings that a calibration gives, for the raw image or the rectified one."""
    K, distortion, given = calibration.K, list(calibration.D), dict[str, Any]()
    if rectified:
        P, R, distortion = calibration.P, calibration.R, []
        if len(P) == 12 and P[0] and P[5]:
            K = [*P[:3], *P[4:7], *P[8:11]]
            if P[3] or P[7]:  # Tx = -fx B
                given["baseline_m"] = [-P[3] / P[0], -P[7] / P[5], 0.0]
        if len(R) == 9 and np.isfinite(R).all() and abs(np.linalg.det(np.reshape(R, (3, 3))) - 1) < 0.01:
            given["rectification_rad"] = Rotation.from_matrix(np.reshape(R, (3, 3))).as_rotvec().tolist()
    if len(K) != 9 or not K[0] or not K[4]:
        raise InputError(f"{source}: the camera is uncalibrated (its matrix has no focal length)")
    model = _MODELS.get(calibration.model.lower(), calibration.model.lower()) if distortion else "plumb_bob"
    if model in ("plumb_bob", "rational_polynomial"):  # each is the other with fewer or more terms
        model = "rational_polynomial" if len(distortion) > 5 else "plumb_bob"
    most = _COEFFICIENTS.get(model, (len(distortion),))[-1]
    given |= dict(zip(("width", "height"), calibration.size, strict=False))
    given |= {name: K[index] for name, index in (("fx", 0), ("fy", 4), ("cx", 2), ("cy", 5))}
    given |= {"distortion_model": model, "distortion": distortion if any(distortion[most:]) else distortion[:most]}
    return validate(Camera, given, source).model_dump(include=set(given))


def read_calibration(path: Path, *, rectified: bool = False) -> dict[str, Any]:
    return intrinsics(read_calibration_file(path), path, rectified=rectified)
