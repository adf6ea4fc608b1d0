"""Reading rosbag2 in MCAP or sqlite3, and ROS 1 bags, as a stream.

A rosbag2 needs neither `metadata.yaml` nor an index, nor a whole last file.
"""

import re
import sqlite3
import tempfile
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import zstandard
from mcap import records

from relnav_io.errors import InputError, check_limit, first_line
from relnav_io.files import check_version, in_natural_order, read_bounded
from relnav_ros.bags import ros1
from relnav_ros.bags.mcap_file import McapFile, records_as_written
from relnav_ros.bags.writer import FORMAT_VERSION, METADATA_NAME

_STORAGE = re.compile(r".*\.((mcap|db3)(\.zstd)?|bag)")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def _unpacked(data: bytes, source: Path) -> bytes:
    if not data.startswith(_ZSTD_MAGIC):  # CDR starts with a zero
        return data
    with zstandard.ZstdDecompressor().stream_reader(data) as reader:
        return read_bounded(reader, "bytes in a bag's message or chunk", source)


@contextmanager
def _plain(path: Path) -> Iterator[Path]:
    """A file compressed as a whole is unpacked to a scratch folder, as rosbag2 itself does."""
    if path.suffix != ".zstd":
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="relnav-bag-") as folder:
        with path.open("rb") as packed, (Path(folder) / path.stem).open("wb") as plain:
            reader = zstandard.ZstdDecompressor().stream_reader(packed)
            while part := reader.read(2**24):
                check_limit("times that a bag may unpack to", (plain.tell() - 2**28) / path.stat().st_size, path)
                plain.write(part)
        yield Path(folder) / path.stem


def _query(path: Path, statement: str) -> Iterator[Any]:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
        database.execute("PRAGMA trusted_schema = OFF")
        if database.execute(
            "SELECT 1 FROM sqlite_master WHERE type = 'view' AND lower(name) IN ('topics', 'messages')"
        ).fetchone():
            raise InputError(f"{path}: not a rosbag2 database")
        yield from database.execute(statement)


@contextmanager
def _readable(path: Path) -> Iterator[Path]:
    try:
        with _plain(path) as plain:
            yield plain
    except (sqlite3.Error, zstandard.ZstdError, OSError) as error:
        raise InputError(f"{path}: unreadable bag: {first_line(error)}") from None


def _inner(path: Path) -> Path:
    return path / "bag" if (path / "bag").is_dir() else path


def bag_files(path: Path) -> list[Path]:
    files = _inner(path).iterdir() if path.is_dir() else [path]
    found = [file for file in files if _STORAGE.fullmatch(file.name) and file.is_file()]
    # rosbag2 leaves the unpacked file beside the packed
    return in_natural_order(file for file in found if file.with_suffix("") not in found)


def _topic_types(path: Path) -> dict[str, str]:
    if path.suffix == ".db3":
        used = "SELECT name, type FROM topics WHERE id IN (SELECT DISTINCT topic_id FROM messages)"
        return {str(name): ros1.type_name(str(kind)) for name, kind in _query(path, used)}
    return McapFile(path).topic_types() if path.suffix == ".mcap" else ros1.topic_types(path)


class Bag:
    def __init__(self, path: Path) -> None:
        """`path` is a bag's folder, one of its files, or a run folder that holds `bag/`."""
        self.path = _inner(path)
        if not self.path.exists():
            raise InputError(f"{path}: no such file or folder")
        self._files = bag_files(path)
        if not self._files:
            raise InputError(f"{path}: not a bag (.mcap, .db3 or .bag), a folder of images or clouds, or a video")
        self.topics: dict[str, str] = {}
        """The type of each topic that has a message."""
        for file in self._files:
            with _readable(file) as plain:
                self.topics |= _topic_types(plain)

    def scenario_yaml(self) -> str | None:
        """The scenario that relnav stored when it recorded this bag."""
        if self._files[0].suffix == ".mcap":
            for record in records_as_written(self._files[0]):
                if isinstance(record, records.Metadata) and record.name == METADATA_NAME:
                    version = record.metadata.get("format_version", "1")
                    check_version(int(version) if version.isdecimal() else version, FORMAT_VERSION, self.path)
                    return record.metadata.get("scenario")
                if isinstance(record, records.Message):
                    break
        return None

    def messages(self, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
        """Topic, log time and bytes, file by file in order of log time."""
        in_order = (  # CROSS JOIN walks the index of times; any other plan would sort all the images first
            "SELECT name, timestamp, data FROM messages CROSS JOIN topics ON topics.id = topic_id "
            "ORDER BY timestamp, messages.id"
        )
        for file in self._files:
            with _readable(file) as plain:
                if plain.suffix == ".bag":
                    yield from ros1.messages(plain, wanted)
                    continue
                stored = McapFile(plain).messages(wanted) if plain.suffix == ".mcap" else _query(plain, in_order)
                for topic, logged_ns, data in stored:
                    if topic in wanted and isinstance(data, bytes) and isinstance(logged_ns, int):
                        yield topic, logged_ns, _unpacked(data, file)
