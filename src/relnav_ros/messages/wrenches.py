"""A force and a torque as an rclpy message."""

from geometry_msgs.msg import Vector3, Wrench, WrenchStamped

from relnav_io.arrays import Array
from relnav_ros.messages.encode import header, xyz


def wrench(stamp_ns: int, frame: str, force_n: Array, torque_n_m: Array) -> WrenchStamped:
    parts = Wrench(force=xyz(Vector3, force_n), torque=xyz(Vector3, torque_n_m))
    return WrenchStamped(header=header(stamp_ns, frame), wrench=parts)
