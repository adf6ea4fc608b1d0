"""ROS 1 bags, and their messages in the form of ROS 2's."""

import bz2
import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import lz4.frame

from relnav_io.errors import InputError, check_limit, first_line, raise_if_ours
from relnav_io.files import read_bounded
from relnav_ros.messages import cdr
from relnav_ros.topics import LIVOX, TF

_LIMIT = "bytes in a bag's message or chunk"
_STREAMING: dict[Any, Any] = {bz2.decompress: bz2.BZ2File, lz4.frame.decompress: lz4.frame.LZ4FrameFile}


def type_name(name: str) -> str:
    """One name for a type, whichever ROS or driver wrote it."""
    package, _, kind = name.replace("/msg/", "/").partition("/")
    if "livox" in package and kind == "CustomMsg":
        return LIVOX.type
    return TF.type if kind == "tfMessage" else f"{package}/msg/{kind}"


def as_cdr(data: bytes, kind: str) -> bytes:
    """Empty for a message that is not of that type, which its reader then counts."""
    try:
        return bytes(cdr.types().ros1_to_cdr(data, kind))
    except Exception as error:  # rosbags' generated converters raise whatever the bad bytes lead to
        raise_if_ours(error)
        return b""


def _unpacked(kind: Any, path: Path, data: bytes) -> bytes:
    with kind(io.BytesIO(data)) as stream:
        return read_bounded(stream, _LIMIT, path)


@contextmanager
def _reader(path: Path) -> Iterator[Any]:
    from rosbags.rosbag1 import Reader

    try:
        with Reader(path) as reader:
            for place, chunk in reader.chunks.items():
                check_limit(_LIMIT, chunk.datasize, path)
                if kind := _STREAMING.get(chunk.decompressor):  # rosbags' own would unpack to any size
                    reader.chunks[place] = chunk._replace(decompressor=partial(_unpacked, kind, path))
            yield reader
    except Exception as error:  # a damaged bag raises whatever its decoder does
        raise_if_ours(error)
        advice = "; if it was cut short, `rosbag reindex` mends it"
        raise InputError(f"{path}: unreadable ROS 1 bag: {first_line(error).rstrip('.')}{advice}") from None


def topic_types(path: Path) -> dict[str, str]:
    with _reader(path) as reader:
        return {link.topic: type_name(link.msgtype) for link in reader.connections if link.msgcount}


def messages(path: Path, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
    with _reader(path) as reader:
        links = [link for link in reader.connections if link.topic in wanted]
        for link, logged_ns, data in reader.messages(links) if links else ():
            yield link.topic, logged_ns, as_cdr(data, type_name(link.msgtype))
