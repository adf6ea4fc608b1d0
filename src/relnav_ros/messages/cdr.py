"""Serialised messages, read without ROS."""

import struct
from functools import lru_cache
from typing import Any

from relnav_io.errors import InputError
from relnav_ros.topics import SECOND_NS


@lru_cache(maxsize=1)
def types() -> Any:
    """Jazzy's definitions. Those that relnav reads are the same in Humble."""
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_JAZZY)


def parse(data: bytes, type_name: str, source: str) -> Any:
    try:
        return types().deserialize_cdr(data, type_name)
    except Exception:  # rosbags' generated readers raise whatever the bad bytes lead to
        raise InputError(f"{source}: a message is not a valid {type_name}") from None


def peek_stamp_ns(data: bytes) -> int:
    """The stamp of a message that starts with a header."""
    if len(data) < 12:
        return 0
    seconds, nanoseconds = struct.unpack_from("<iI" if data[1] else ">iI", data, 4)
    return int(seconds * SECOND_NS + nanoseconds)
