"""A pose as motion capture sends it, in the form of an Odometry."""

import math

import numpy as np

from relnav_ros.messages import cdr
from relnav_ros.topics import TRUTH


def as_odometry(data: bytes, type_name: str, source: str) -> bytes:
    """A serialised message of one of `topics.POSE_TYPES`. The twist is not known, and so is NaN."""
    message = cdr.parse(data, type_name, source)
    if hasattr(message, "transform"):
        place = message.transform.translation
        position = cdr.made("geometry_msgs/msg/Point", place.x, place.y, place.z)
        pose = cdr.made("geometry_msgs/msg/Pose", position, message.transform.rotation)
    else:
        pose = getattr(message.pose, "pose", message.pose)
    unknown = cdr.made("geometry_msgs/msg/Vector3", math.nan, math.nan, math.nan)
    twist = cdr.made("geometry_msgs/msg/Twist", unknown, unknown)
    odometry = cdr.made(
        TRUTH.type,
        message.header,
        "",
        cdr.made("geometry_msgs/msg/PoseWithCovariance", pose, np.zeros(36)),
        cdr.made("geometry_msgs/msg/TwistWithCovariance", twist, np.zeros(36)),
    )
    return cdr.written(odometry)
