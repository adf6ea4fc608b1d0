"""Writing rosbag2 in MCAP, so that what was written can be read whenever the writer is killed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from mcap.writer import Writer

from relnav_io.files import write_text
from relnav_ros.messages import cdr
from relnav_ros.topics import Topic

FORMAT_VERSION = 1
METADATA_NAME = "relnav"
_FILE_BYTES, _FILE_FLUSHES = 2**31, 3600
"""A file's index stays in memory until it is closed, so a long run is split."""
_FOREVER = {"sec": 9223372036, "nsec": 854775807}
_KEEP_LAST = _RELIABLE = _TRANSIENT_LOCAL = _AUTOMATIC = 1
_VOLATILE = 2
_METADATA_VERSION = 8
"""The last of rosbag2's versions in which `offered_qos_profiles` is text."""


def _offered_qos(topic: Topic) -> str:
    """As YAML text with rmw's numbers, the one form that Humble reads. Later distributions read it too."""
    profile = {
        "history": _KEEP_LAST,
        "depth": 10,
        "reliability": _RELIABLE,
        "durability": _TRANSIENT_LOCAL if topic.latched else _VOLATILE,
        "deadline": dict(_FOREVER),
        "lifespan": dict(_FOREVER),
        "liveliness": _AUTOMATIC,
        "liveliness_lease_duration": dict(_FOREVER),
        "avoid_ros_namespace_conventions": False,
    }
    return yaml.safe_dump([profile])


def _span(first_ns: int, last_ns: int, count: int) -> dict[str, Any]:
    return {
        "starting_time": {"nanoseconds_since_epoch": first_ns if count else 0},
        "duration": {"nanoseconds": last_ns - first_ns if count else 0},
        "message_count": count,
    }


class BagWriter:
    def __init__(
        self, folder: Path, recorded: Sequence[Topic], scenario_yaml: str, names: Mapping[Topic, str] | None = None
    ) -> None:
        """`names` has the topics that are not to be stored under their own."""
        self._names = {topic: "/" + (names or {}).get(topic, topic.name).lstrip("/") for topic in recorded}
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._scenario_yaml = folder, scenario_yaml
        self._hashes = {topic: cdr.types().hash_rihs01(topic.type) for topic in recorded}
        self._counts: Counter[Topic] = Counter()
        self._files: dict[str, tuple[int, int, int]] = {}
        self._open()

    def _open(self) -> None:
        self._name, self._flushes = f"bag_{len(self._files)}.mcap", 0
        self._files[self._name] = (2**63 - 1, 0, 0)
        self._stream = (self._folder / self._name).open("xb")
        self._writer: Any = Writer(self._stream, chunk_size=32 * 2**20)
        self._writer.start("ros2", "relnav")
        self._writer.add_metadata(
            METADATA_NAME, {"format_version": str(FORMAT_VERSION), "scenario": self._scenario_yaml}
        )
        schemas = {
            name: self._writer.register_schema(
                name, "ros2msg", cdr.types().generate_msgdef(name, ros_version=2)[0].encode()
            )
            for name in dict.fromkeys(topic.type for topic in self._hashes)
        }
        self._channels = {
            topic: self._writer.register_channel(
                self._names[topic],
                "cdr",
                schemas[topic.type],
                {"offered_qos_profiles": _offered_qos(topic), "topic_type_hash": type_hash},
            )
            for topic, type_hash in self._hashes.items()
        }

    def write(self, topic: Topic, stamp_ns: int, data: bytes) -> None:
        """The stamp serves as the log time too, so that a bag recorded at any speed plays in real time."""
        self._writer.add_message(self._channels[topic], stamp_ns, data, stamp_ns)
        first_ns, last_ns, count = self._files[self._name]
        self._files[self._name] = (min(first_ns, stamp_ns), max(last_ns, stamp_ns), count + 1)
        self._counts[topic] += 1

    def flush(self) -> None:
        self._writer.flush()
        self._flushes += 1
        if self._stream.tell() > _FILE_BYTES or self._flushes >= _FILE_FLUSHES:
            self.close()
            self._open()

    def close(self) -> None:
        with self._stream:
            self._writer.finish()
        files = self._files.values()
        information = {
            "version": _METADATA_VERSION,
            "storage_identifier": "mcap",
            **_span(min(f[0] for f in files), max(f[1] for f in files), self._counts.total()),
            "topics_with_message_count": [
                {
                    "topic_metadata": {
                        "name": self._names[topic],
                        "type": topic.type,
                        "serialization_format": "cdr",
                        "offered_qos_profiles": _offered_qos(topic),
                        "type_description_hash": type_hash,
                    },
                    "message_count": self._counts[topic],
                }
                for topic, type_hash in self._hashes.items()
            ],
            "compression_format": "",
            "compression_mode": "",
            "relative_file_paths": list(self._files),
            "files": [{"path": name, **_span(*span)} for name, span in self._files.items()],
            "custom_data": {"relnav_format_version": str(FORMAT_VERSION)},
            "ros_distro": "jazzy",
        }
        write_text(
            self._folder / "metadata.yaml",
            yaml.safe_dump({"rosbag2_bagfile_information": information}, sort_keys=False),
        )
