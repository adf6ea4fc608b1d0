"""Arrays to rclpy messages."""

import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import Point, Pose, PoseWithCovarianceStamped, Quaternion, Transform, TransformStamped, Vector3
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo, Image, Imu, PointCloud2, PointField
from std_msgs.msg import Header

from relnav_dynamics.chaser import Fix
from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Corners
from relnav_geometry.rotations import matrix, quad, skew, turn_into
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_ros.messages import clouds, decode
from relnav_ros.topics import BODY, INERTIAL, LVLH, SECOND_NS, TARGET, Frames

_POSE = np.ix_([0, 1, 2, 6, 7, 8], [0, 1, 2, 6, 7, 8])
_CORNER = np.dtype(
    [(name, "<f4") for name in "xyz"]
    + [("marker", "<i4")]
    + [(name, "<f8") for name in ("u", "v", "cov_uu", "cov_uv", "cov_vv", "score", "depth", "depth_sigma", "light")]
    + [("image_width", "<f8")]
)
_POINT = np.dtype([(name, "<f4") for name in "xyz"])


def time(stamp_ns: int) -> Time:
    return Time(sec=stamp_ns // SECOND_NS, nanosec=stamp_ns % SECOND_NS)


def header(stamp_ns: int, frame: str = "") -> Header:
    return Header(stamp=time(stamp_ns), frame_id=frame)


def xyz(kind: Any, values: Any) -> Any:
    return kind(**dict(zip("xyzw", map(float, values), strict=False)))


def _payload(values: Array) -> "array.array[int]":
    """rclpy takes an array.array as it is, and checks any other sequence byte by byte."""
    data = array.array("B")
    data.frombytes(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return data


def image(stamp_ns: int, frame: str, pixels: Array) -> Image:
    height, width = pixels.shape[:2]
    encoding, step = ("mono8", width) if pixels.ndim == 2 else ("rgb8", 3 * width)
    return Image(
        header=header(stamp_ns, frame), height=height, width=width, encoding=encoding, step=step, data=_payload(pixels)
    )


def camera_info(stamp_ns: int, camera: Camera) -> CameraInfo:
    return CameraInfo(
        header=header(stamp_ns, camera.frame_id),
        height=camera.height,
        width=camera.width,
        distortion_model=camera.distortion_model if camera.distortion else "plumb_bob",
        d=list(camera.distortion or [0.0] * 5),
        k=camera.K.ravel(),
        r=np.eye(3).ravel(),
        p=np.column_stack([camera.K, np.zeros(3)]).ravel(),
    )


def _table(stamp_ns: int, frame: str, rows: Array, *, dense: bool) -> PointCloud2:
    codes = {kind: code for code, kind in clouds.FIELD_TYPES.items()}
    layout = (rows.dtype.fields or {}).items()
    return PointCloud2(
        header=header(stamp_ns, frame),
        height=1,
        width=len(rows),
        fields=[
            PointField(name=name, offset=place[1], datatype=codes[place[0].str[1:]], count=1) for name, place in layout
        ],
        point_step=rows.itemsize,
        row_step=rows.nbytes,
        data=_payload(rows),
        is_dense=dense,
    )


def cloud(stamp_ns: int, frame: str, points: Array, times_s: Array | None = None) -> PointCloud2:
    """Point times go into `t`, in nanoseconds after the stamp."""
    rows = np.empty(len(points), _POINT.descr + ([] if times_s is None else [("t", "<u4")]))
    rows["x"], rows["y"], rows["z"] = np.transpose(points)
    if times_s is not None:
        rows["t"] = np.round(times_s * 1e9)
    return _table(stamp_ns, frame, rows, dense=True)


def corners(stamp_ns: int, frame: str, found: Corners, camera: Camera) -> PointCloud2:
    """x, y and z are the 3D point, or NaN for a corner that has only a bearing."""
    points = np.column_stack([camera.normalise(found.pixels), np.ones(len(found))]) * found.depth_m[:, None]
    covariance = found.covariance_px.reshape(-1, 4)[:, [0, 1, 3]]
    table = np.column_stack(
        [points, found.marker, found.pixels, covariance, found.score, found.depth_m, found.depth_sigma_m]
    )
    verdict = decode.HAS_RIVAL if found.has_rival else np.nan
    if found.is_mirrored:
        verdict = decode.MIRRORED
    given = table.tolist() or [[np.nan] * 3 + [decode.UNSEEN] + [np.nan] * 5 + [verdict, np.nan, np.nan]]
    return _table(stamp_ns, frame, np.array([(*row, found.light, camera.width) for row in given], _CORNER), dense=False)


def pose(position: Any, q: Any) -> Pose:
    return Pose(position=xyz(Point, position), orientation=xyz(Quaternion, q))


def transform(stamp_ns: int, parent: str, child: str, position: Any, q: Any) -> TransformStamped:
    placed = Transform(translation=xyz(Vector3, position), rotation=xyz(Quaternion, q))
    return TransformStamped(header=header(stamp_ns, parent), child_frame_id=child, transform=placed)


def static_transforms(stamp_ns: int, setup: Setup) -> list[TransformStamped]:
    """The stated mount of each sensor in use."""
    body = setup.body_frame or Frames(setup.frame_prefix).body
    sensors = [s for s in (*setup.all_cameras.values(), *setup.all_lidars.values()) if s.frame_id != body]
    return [transform(stamp_ns, body, s.frame_id, s.position_m, turn_into(s.R_body_frame)) for s in sensors]


def body_frames(stamp_ns: int, target: Target, prefix: str) -> list[TransformStamped]:
    """The frames that the target's file names."""
    links = []
    for name, frame in target.frames.items():
        q = Rotation.from_euler("xyz", frame.rpy_deg, degrees=True).as_quat()
        links.append(transform(stamp_ns, Frames(prefix).target, prefix + name, frame.position_m, q))
    return links


def odometry(
    stamp_ns: int, state: Array, covariance: Array | None = None, frames: tuple[str, str] = (LVLH, TARGET)
) -> Odometry:
    message = Odometry(header=header(stamp_ns, frames[0]), child_frame_id=frames[1])
    message.pose.pose = pose(state[:3], state[6:10])
    message.twist.twist.linear, message.twist.twist.angular = (xyz(Vector3, part) for part in decode.twist(state))
    if covariance is not None:
        R_target_lvlh, slope = matrix(quad(state, 6)).T, np.zeros((6, 12))
        slope[:3, 3:6] = R_target_lvlh
        slope[:3, 6:9] = R_target_lvlh @ skew(state[3:6])
        slope[3:, 9:] = np.eye(3)
        message.pose.covariance = covariance[_POSE].ravel()
        message.twist.covariance = (slope @ covariance @ slope.T).ravel()
    return message


def translation(stamp_ns: int, mean: Array, covariance: Array, frames: Frames) -> Odometry:
    """Its child frame has the axes of `lvlh`, so it has no turn, and its twist is in those axes."""
    state = np.concatenate([mean, [0, 0, 0, 1, 0, 0, 0]])
    return odometry(stamp_ns, state, np.pad(covariance, (0, 6)), (frames.lvlh, frames.target_origin))


def pose_of(message: Odometry) -> PoseWithCovarianceStamped:
    return PoseWithCovarianceStamped(header=message.header, pose=message.pose)


def pose_with_covariance(stamp_ns: int, frame: str, numbers: Array, covariance: Array) -> PoseWithCovarianceStamped:
    """`numbers` are a position and a quaternion."""
    message = PoseWithCovarianceStamped(header=header(stamp_ns, frame))
    message.pose.pose = pose(numbers[:3], numbers[3:])
    message.pose.covariance = covariance.ravel()
    return message


def fix(stamp_ns: int, own: Fix, frames: tuple[str, str] = (INERTIAL, BODY)) -> Odometry:
    message = odometry(stamp_ns, np.array([*own.state, *own.q_inertial_body, 0, 0, 0]), frames=frames)
    if own.attitude_covariance is not None:
        message.pose.covariance.reshape(6, 6)[3:, 3:] = own.attitude_covariance
    return message


def imu(stamp_ns: int, frame: str, acceleration_m_s2: Array, rate_rad_s: Array, rate_sigma_rad_s: float) -> Imu:
    message = Imu(header=header(stamp_ns, frame), linear_acceleration=xyz(Vector3, acceleration_m_s2))
    message.angular_velocity = xyz(Vector3, rate_rad_s)
    message.angular_velocity_covariance = rate_sigma_rad_s**2 * np.eye(3).ravel()
    message.orientation_covariance[0] = -1.0  # ROS's way to say "not measured"
    return message


def diagnostics(
    stamp_ns: int, values: dict[str, str], summary: str = "", level: int = 0, frame: str = LVLH
) -> DiagnosticArray:
    pairs = [KeyValue(key=key, value=value) for key, value in values.items()]
    status = DiagnosticStatus(level=bytes([level]), name="relnav", message=summary, hardware_id="relnav", values=pairs)
    return DiagnosticArray(header=header(stamp_ns, frame), status=[status])
