"""One MCAP file's messages in order of log time, whatever order they were written in.

The places of its chunks are found by stepping from record to record, so a file that has lost its index is read too.
"""

import heapq
import logging
import struct
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from mcap import records
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.stream_reader import StreamReader, breakup_chunk

from relnav_io.errors import LIMITS, InputError, check_limit, raise_if_ours
from relnav_ros.bags import ros1

_MAGIC = b"\x89MCAP0\r\n"
_LIMIT = "bytes in a bag's message or chunk"
_HEAD = struct.Struct("<BQ")
"""A record's opcode and length."""
_TIME_AT = {Opcode.CHUNK: 0, Opcode.MESSAGE: 6}
"""Where in each the first log time is."""
_log = logging.getLogger("relnav")


def _opened(path: Path) -> BinaryIO:
    file = path.open("rb")
    if not _MAGIC.startswith(file.read(5)):
        file.close()
        raise InputError(f"{path}: not an MCAP file")
    file.seek(len(_MAGIC))
    return file


def _stream(file: BinaryIO) -> Iterator[Any]:
    """The records from the file's position on."""
    return iter(StreamReader(file, skip_magic=True, emit_chunks=True, record_size_limit=LIMITS[_LIMIT]).records)


def _contents(record: Any, path: Path) -> list[Any]:
    if not isinstance(record, records.Chunk):
        return [record]
    check_limit(_LIMIT, record.uncompressed_size, path)
    return breakup_chunk(record, validate_crc=True)


def _warn_of_damage(path: Path, offset: int) -> None:
    _log.warning("%s: cut short or damaged at byte %d; using what comes before", path, offset)


def records_as_written(path: Path) -> Iterator[Any]:
    with _opened(path) as file:
        try:
            for record in _stream(file):
                if isinstance(record, records.DataEnd):
                    return
                yield from _contents(record, path)
        except Exception as error:  # a torn record raises whatever its decoder does
            raise_if_ours(error)
            _warn_of_damage(path, file.tell())


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path = path

    @cached_property
    def _channels(self) -> dict[int, tuple[records.Channel, str]]:
        """Each that has a message, with its type."""
        with suppress(Exception), self._path.open("rb") as file:  # no index, or a damaged one: read it all instead
            summary = SeekingReader(file, record_size_limit=LIMITS[_LIMIT]).get_summary()
            if summary and summary.statistics and summary.channels:
                used = [c for c in summary.channels.values() if summary.statistics.channel_message_counts.get(c.id)]
                return {c.id: (c, ros1.type_name(summary.schemas[c.schema_id].name)) for c in used}
        schemas: dict[int, str] = {}
        declared, found = {}, {}
        for record in records_as_written(self._path):
            if isinstance(record, records.Schema):
                schemas[record.id] = ros1.type_name(record.name)
            elif isinstance(record, records.Channel):
                declared[record.id] = (record, schemas.get(record.schema_id, ""))
            elif isinstance(record, records.Message) and record.channel_id in declared:
                found[record.channel_id] = declared[record.channel_id]
        return found

    def topic_types(self) -> dict[str, str]:
        return {channel.topic: kind for channel, kind in self._channels.values()}

    def messages(self, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
        """The messages of ROS 1 come as those of ROS 2."""
        channels = {key: entry for key, entry in self._channels.items() if entry[0].topic in wanted}
        for message in self._in_order(channels):
            channel, kind = channels[message.channel_id]
            data = ros1.as_cdr(message.data, kind) if channel.message_encoding == "ros1" else message.data
            yield channel.topic, message.log_time, data

    def _in_order(self, channels: Collection[int]) -> Iterator[records.Message]:
        """A chunk is unpacked when its first message is due, so only chunks that overlap in time are held together."""
        held: list[tuple[int, int, int, records.Message]] = []
        held_bytes = 0
        numbers = count()
        with _opened(self._path) as file:
            for start_ns, offset in sorted(self._index(file)):
                while held and held[0][0] < start_ns:
                    message = heapq.heappop(held)[-1]
                    held_bytes -= len(message.data)
                    yield message
                check_limit(_LIMIT, held_bytes, f"{self._path}: its chunks overlap in time (`mcap sort` mends that)")
                for record in self._read(file, offset):
                    if isinstance(record, records.Message) and record.channel_id in channels:
                        heapq.heappush(held, (record.log_time, offset, next(numbers), record))
                        held_bytes += len(record.data)
        while held:
            yield heapq.heappop(held)[-1]

    def _index(self, file: BinaryIO) -> Iterator[tuple[int, int]]:
        """The first log time and the offset of each chunk, and of each message outside one."""
        size = self._path.stat().st_size
        offset = len(_MAGIC)
        while offset + _HEAD.size <= size:
            file.seek(offset)
            opcode, length = _HEAD.unpack(file.read(_HEAD.size))
            if opcode == Opcode.DATA_END:
                return
            if not opcode or offset + _HEAD.size + length > size:
                break
            if opcode in _TIME_AT:
                yield int.from_bytes(file.read(_TIME_AT[opcode] + 8)[-8:], "little"), offset
            offset += _HEAD.size + length
        _warn_of_damage(self._path, offset)

    def _read(self, file: BinaryIO, offset: int) -> list[Any]:
        file.seek(offset)
        try:
            return _contents(next(_stream(file)), self._path)
        except Exception as error:  # a damaged record raises whatever its decoder does
            raise_if_ours(error)
            _log.warning("%s: damaged at byte %d; the messages there are left out", self._path, offset)
            return []
