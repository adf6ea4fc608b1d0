"""Serialised messages, read and written without ROS."""

import struct
from functools import lru_cache
from typing import Any

import numpy as np

from relnav_io.errors import InputError, check_limit
from relnav_ros.topics import CLOUD, LIVOX, SECOND_NS

_LIVOX_POINT = {"offset_time": "uint32", "x": "float32", "y": "float32", "z": "float32"}
_LIVOX_POINT |= dict.fromkeys(("reflectivity", "tag", "line"), "uint8")
_LIVOX_HEAD = "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
_LIVOX_STEP = 20
_FROM_BAD_BYTES = (struct.error, ValueError, IndexError, AssertionError, OverflowError)
"""What rosbags' generated readers let through. Any other error is a bug, and must not pass for a bad message."""


@lru_cache(maxsize=1)
def types() -> Any:
    """Jazzy's definitions, and Livox's. Those that relnav reads are the same in Humble."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS2_JAZZY)
    point = "\n".join(f"{kind} {name}" for name, kind in _LIVOX_POINT.items())
    store.register(get_types_from_msg(point, LIVOX.type.replace("CustomMsg", "CustomPoint")))
    store.register(get_types_from_msg(f"{_LIVOX_HEAD}CustomPoint[] points", LIVOX.type))
    return store


def parse(data: bytes, type_name: str, source: str) -> Any:
    from rosbags.serde import SerdeError

    store = types()
    try:
        return store.deserialize_cdr(data, type_name)
    except (SerdeError, *_FROM_BAD_BYTES):
        raise InputError(f"{source}: a message is not a valid {type_name}") from None


def made(type_name: str, *fields: Any) -> Any:
    return types().types[type_name](*fields)


def header(stamp_ns: int, frame: str = "") -> Any:
    return made("std_msgs/msg/Header", made("builtin_interfaces/msg/Time", *divmod(stamp_ns, SECOND_NS)), frame)


def written(message: Any) -> bytes:
    return bytes(types().serialize_cdr(message, message.__msgtype__))


def peek_stamp_ns(data: bytes, at: int = 4) -> int:
    """The stamp of a message that starts with a header."""
    if len(data) < at + 8:
        return 0
    seconds, nanoseconds = struct.unpack_from("<iI" if data[1] else ">iI", data, at)
    return int(seconds * SECOND_NS + nanoseconds)


def restamped(data: bytes, stamp_ns: int) -> bytes:
    if not 0 < stamp_ns < 2**31 * SECOND_NS:
        raise InputError(f"a stamp of {stamp_ns / SECOND_NS:g} s is out of range")
    return b"".join([data[:4], struct.pack("<iI" if data[1] else ">iI", *divmod(stamp_ns, SECOND_NS)), data[12:]])


def livox_as_cloud(data: bytes, source: str) -> bytes:
    """Its points already lie as a PointCloud2's do. Parsed one by one, they would take a hundred times as long."""
    order = "<" if data[1:2] != b"\0" else ">"
    try:
        (length,) = struct.unpack_from(f"{order}I", data, 12)
        frame = data[16 : 15 + length].decode()
        timebase_at = 4 + -(-(12 + length) // 8) * 8
        (count,) = struct.unpack_from(f"{order}I", data, timebase_at + 16)
    except (struct.error, UnicodeError):
        raise InputError(f"{source}: a message is not a valid {LIVOX.type}") from None
    check_limit("points in a cloud", count, source)
    size = count * _LIVOX_STEP
    points = data[timebase_at + 20 :][:size]
    if len(points) < size - 1:  # the last point has no padding
        raise InputError(f"{source}: a message is not a valid {LIVOX.type}")
    codes = {"offset_time": 6, "x": 7, "y": 7, "z": 7}
    fields = [made("sensor_msgs/msg/PointField", name, 4 * n, code, 1) for n, (name, code) in enumerate(codes.items())]
    payload = np.frombuffer(points.ljust(size, b"\0"), np.uint8)
    head = header(peek_stamp_ns(data), frame)
    return written(made(CLOUD.type, head, 1, count, fields, order == ">", _LIVOX_STEP, size, payload, False))
