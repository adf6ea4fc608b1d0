"""Messages other than images, to arrays.

Each takes a message of rclpy or of rosbags, and raises InputError for one that is unusable.
"""

import math
from typing import Any

import numpy as np

from relnav_dynamics.chaser import Fix
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.rotations import Quad, Triple, inverse, rotate
from relnav_geometry.sensors import intrinsics
from relnav_io.arrays import Array
from relnav_io.calibration import Calibration
from relnav_io.errors import InputError, check_limit
from relnav_ros.messages.clouds import columns
from relnav_ros.topics import CAMERA_INFO, CHASER, CORNERS, IMU, SECOND_NS, TRUTH

UNSEEN = -2
"""The marker of the one row that a frame without corners still has, to carry its `light`."""
MIRRORED, HAS_RIVAL = -2.0, -3.0
"""That row's score, if the image is mirrored, or if the target may be flipped."""


def stamp_ns(message: Any) -> int:
    return int(message.header.stamp.sec) * SECOND_NS + int(message.header.stamp.nanosec)


def corners(message: Any, markers: int) -> Corners:
    check_limit("corners in a frame", message.width * message.height, CORNERS.name)
    table = columns(
        message,
        ("marker", "u", "v", "cov_uu", "cov_uv", "cov_uv", "cov_vv", "score", "depth", "depth_sigma", "light"),
        CORNERS.name,
    )
    light = float(table[0, -1]) if len(table) else np.nan
    if len(table) and table[0, 0] == UNSEEN and table[0, 7] in (MIRRORED, HAS_RIVAL):
        return Corners.none(light, is_mirrored=bool(table[0, 7] == MIRRORED), has_rival=bool(table[0, 7] == HAS_RIVAL))
    table = table[(table[:, 0] != UNSEEN) & np.isfinite(table[:, 1:3]).all(axis=1)]
    if not ((table[:, 0] >= NAMELESS) & (table[:, 0] < markers)).all():
        raise InputError(f"{CORNERS.name}: a marker index is not among the target's {markers}")
    score, depth, depth_sigma = table[:, 7:10].T.copy()
    return Corners(
        table[:, 0].astype(np.int64),
        table[:, 1:3].copy(),
        table[:, 3:7].copy().reshape(-1, 2, 2),
        score,
        depth,
        depth_sigma,
        light,
    )


def image_width(message: Any) -> int:
    """Of the image that a message of corners came from, or zero if it does not say."""
    stated = message.width * message.height and any(field.name == "image_width" for field in message.fields)
    return int(np.nan_to_num(columns(message, ("image_width",), CORNERS.name)[0, 0])) if stated else 0


def camera_info(
    message: Any, source: str = CAMERA_INFO.name, *, rectified: bool = False, binned: bool = True
) -> dict[str, Any]:
    """The `Camera` settings of the image as it is sent, after any rectification, region of interest and binning."""
    K, D, R, P = ([float(value) for value in values] for values in (message.k, message.d, message.r, message.p))
    roi = message.roi
    size = [roi.width or message.width, roi.height or message.height]
    lens = intrinsics(Calibration([*size], K, message.distortion_model, D, R, P), source, rectified=rectified)
    for length, focal, centre, offset, binning in (
        ("width", "fx", "cx", roi.x_offset, message.binning_x),
        ("height", "fy", "cy", roi.y_offset, message.binning_y),
    ):
        factor = max(binning, 1) if binned else 1
        if offset or factor > 1:
            lens[length] //= factor
            lens[focal] /= factor
            lens[centre] = (lens[centre] - offset + 0.5) / factor - 0.5
    return lens


def vector(field: Any, source: str) -> Triple:
    if not abs(field.x) + abs(field.y) + abs(field.z) < 1e12:
        raise InputError(f"{source}: holds a value that is not finite")
    return float(field.x), float(field.y), float(field.z)


def quaternion(field: Any, source: str) -> Quad:
    norm = float(np.linalg.norm([field.x, field.y, field.z, field.w]))
    if not 0.5 < norm < 2:
        raise InputError(f"{source}: the quaternion's length is {norm:.3g}, not 1")
    return field.x / norm, field.y / norm, field.z / norm, field.w / norm


def pose(transform: Any, source: str) -> tuple[float, ...]:
    """A Transform's position and quaternion."""
    return *vector(transform.translation, source), *quaternion(transform.rotation, source)


def odometry(message: Any, source: str = TRUTH.name) -> Array:
    """The 13 numbers of `truth.csv`. The twist comes in the child's axes; the velocity leaves in the parent's.

    A truth may leave its twist unknown, as NaN.
    """
    pose, twist = message.pose.pose, message.twist.twist
    q = quaternion(pose.orientation, source)
    linear = angular = (math.nan, math.nan, math.nan)
    if source != TRUTH.name or not math.isnan(twist.linear.x):
        linear, angular = vector(twist.linear, source), vector(twist.angular, source)
    return np.array([*vector(pose.position, source), *rotate(q, linear), *q, *angular])


def twist(state: Array) -> tuple[Triple, Triple]:
    """The reverse: an Odometry's linear and angular twist, from those 13 numbers."""
    _, _, _, vx, vy, vz, qx, qy, qz, qw, wx, wy, wz = state.tolist()
    return rotate(inverse((qx, qy, qz, qw)), (vx, vy, vz)), (wx, wy, wz)


def fix(message: Any) -> Fix:
    state = odometry(message, CHASER.name)
    x, y, z, w = state[6:10].tolist()
    return Fix(state[:6], (x, y, z, w), stated_covariance(np.reshape(message.pose.covariance, (6, 6))[3:, 3:]))


def stated_covariance(values: Array) -> Array | None:
    """None for the zeros, NaN or -1 by which a source says that it has none."""
    if not np.isfinite(values).all() or not values.any() or values.diagonal().min() < 0:
        return None
    covariance = (values + values.T) / 2
    return np.asarray(covariance if np.linalg.eigvalsh(covariance)[0] >= 0 else np.diag(values.diagonal()))


def acceleration(message: Any) -> Triple | None:
    """An Imu's. None if it measures none, which it says by -1 in the first cell of the covariance."""
    return None if message.linear_acceleration_covariance[0] == -1 else vector(message.linear_acceleration, IMU.name)


def angular_velocity(message: Any) -> Triple | None:
    """An Imu's, or None by the same convention."""
    return None if message.angular_velocity_covariance[0] == -1 else vector(message.angular_velocity, IMU.name)


def fault(message: Any) -> tuple[str, int]:
    """What another node found wrong with an input, and how many messages that cost."""
    keys = values(message)
    return keys["fault"], int(keys["dropped"])


def values(message: Any) -> dict[str, str]:
    """The keys of a DiagnosticArray's first status."""
    return {pair.key: pair.value for pair in message.status[0].values} if message.status else {}
