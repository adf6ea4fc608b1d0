"""A bag's sensor topics, second by second. The player and `relnav process` both read through this."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from relnav_dynamics.setup import Setup
from relnav_io.errors import InputError, check_limit
from relnav_ros import topics
from relnav_ros.messages import cdr
from relnav_ros.pacing import second_of
from relnav_ros.rig import Rig, corrected_ns
from relnav_ros.topics import SECOND_NS, Topic, TopicNames

_REORDER_NS = 4 * SECOND_NS
_HELD_BYTES = 2**30
_SURVEY_NS = 15 * SECOND_NS
_GUESSED = ("image", "camera_info", "points", "depth")
_S = TypeVar("_S", bound=Setup)


class Messages(Protocol):
    """A bag, or a few seconds of a live graph."""

    path: Path
    topics: dict[str, str]

    def messages(self, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]: ...


@dataclass(frozen=True)
class Entry:
    stamp_ns: int
    """With the sensor's clock offset added."""
    topic: Topic
    data: bytes


def _choose(bag: Messages, key: str, given: str | None, image: str | None, taken: Collection[str]) -> str | None:
    standard = topics.INPUTS[key]
    kinds = {standard.type, topics.COMPRESSED.type} if key == "image" else {standard.type}
    typed = sorted(name for name, kind in bag.topics.items() if kind in kinds and "/relnav/" not in f"/{name}")
    if given == "none":
        return None
    if given:
        named = [name for name in typed if name.lstrip("/") == given.lstrip("/")]
        if not named:
            raise InputError(
                f"{bag.path}: topics.{key}: no {standard.type} on '{given}'; candidates: {', '.join(typed) or 'none'}"
            )
        return named[0]
    if key in ("image", "camera_info", "depth"):
        typed = [name for name in typed if ("depth" in name.lower()) == (key == "depth") and name not in taken]
    preferred = [name for name in typed if f"/{name}".endswith(f"/{standard.name}")]
    if key == "camera_info" and image:
        preferred = [name for name in typed if image.startswith(name.removesuffix("camera_info"))] or preferred
    candidates = preferred or (typed if key in _GUESSED else [])
    if len(candidates) > 1:
        raise InputError(
            f"{bag.path}: topics.{key}: choose one of {', '.join(candidates)}, with --set topics.{key}=NAME"
        )
    return candidates[0] if candidates else None


class Recording:
    def __init__(self, bag: Messages, names: TopicNames, setup: Setup) -> None:
        self.bag, self._setup = bag, setup
        self.sources: dict[str, Topic] = {}
        """From the bag's name for a topic to ours."""

        def choose(key: str, image: str | None = None) -> str | None:
            if name := _choose(bag, key, getattr(names, key), image, self.sources):
                compressed = bag.topics[name] == topics.COMPRESSED.type
                self.sources[name] = topics.COMPRESSED if compressed else topics.INPUTS[key]
            return name

        if setup.lidar.enabled and (names.depth not in (None, "none") or not choose("points")):
            depth = choose("depth")
            if depth and bag.topics.get(info := topics.info_beside(depth)) == topics.DEPTH_INFO.type:
                self.sources[info] = topics.DEPTH_INFO
        if setup.camera.enabled and (image := choose("image")):
            choose("camera_info", image)
        if not self.sources:
            raise InputError(
                f"{bag.path}: holds no image, cloud or depth topic that the scenario can use; "
                f"it has {', '.join(bag.topics) or 'no messages'}"
            )
        for key in ("odometry", "imu", "truth"):
            choose(key)
        self.dropped = 0
        """Messages that were repeated, stamped zero, or too far out of order."""

    def has(self, stream: Topic) -> bool:
        return stream in map(topics.stream_of, self.sources.values())

    def surveyed(self, setup: _S) -> _S:
        """`setup` with the lens and the mounts that the bag's first seconds give."""
        rig, frames, first_ns = Rig(setup), {}, None
        statics = [name for name in self.bag.topics if name.endswith(topics.TF_STATIC.name)]
        for name, logged_ns, data in self.bag.messages({*self.sources, *statics}):
            topic = self.sources.get(name, topics.TF_STATIC)
            if topic is topics.TF_STATIC:
                rig.add_transforms(cdr.parse(data, topic.type, name))
            elif topic not in frames and topic not in (topics.CHASER, topics.IMU, topics.TRUTH):
                message = cdr.parse(data, topic.type, name)
                frames[topic] = message.header.frame_id
                if topic is topics.CAMERA_INFO:
                    rig.add_camera_info(message)
                elif topic is topics.DEPTH_INFO:
                    rig.add_depth_info(message)
            first_ns = logged_ns if first_ns is None else first_ns
            awaited = set(self.sources.values()) - {topics.CHASER, topics.IMU, topics.TRUTH} - set(frames)
            if not awaited and (not statics or logged_ns - first_ns > _SURVEY_NS):
                break
        camera = rig.camera(frames.get(topics.IMAGE, frames.get(topics.COMPRESSED, "")))
        lidar = rig.lidar(frames.get(topics.CLOUD, frames.get(topics.DEPTH, "")))
        return setup.model_copy(update={"camera": camera, "lidar": lidar})

    def _entries(self) -> Iterator[Entry]:
        for name, _, data in self.bag.messages(self.sources):
            topic, stamp_ns = self.sources[name], cdr.peek_stamp_ns(data)
            if topic is topics.DEPTH_INFO:
                continue
            if stamp_ns <= 0:
                self.dropped += topic is not topics.CAMERA_INFO
            elif topic in (topics.CHASER, topics.IMU, topics.TRUTH):
                yield Entry(stamp_ns, topic, data)
            else:
                yield Entry(
                    corrected_ns(
                        stamp_ns, self._setup.lidar if topic in (topics.CLOUD, topics.DEPTH) else self._setup.camera
                    ),
                    topic,
                    data,
                )

    def seconds(self) -> Iterator[tuple[int, list[Entry]]]:
        """Every whole second from the first stamp to the last, with what is stamped up to it, in order."""
        held: dict[int, dict[tuple[int, str], Entry]] = {}
        next_ns: int | None = None
        newest_ns = held_bytes = 0

        def release() -> tuple[int, list[Entry]]:
            nonlocal next_ns, held_bytes
            second_ns = min(held) if next_ns is None else next_ns
            entries, next_ns = held.pop(second_ns, {}), second_ns + SECOND_NS
            held_bytes -= sum(len(entry.data) for entry in entries.values())
            return second_ns, [entries[key] for key in sorted(entries)]

        for entry in self._entries():
            if newest_ns:
                gap = f"{self.bag.path}: {entry.topic.name}: its stamps leap, or its clock_offset_s is not set"
                check_limit("seconds between measurements", abs(entry.stamp_ns - newest_ns) / SECOND_NS, gap)
            second_ns, key = second_of(entry.stamp_ns), (entry.stamp_ns, entry.topic.name)
            if (next_ns is not None and second_ns < next_ns) or key in held.get(second_ns, {}):
                self.dropped += 1
                continue
            held.setdefault(second_ns, {})[key] = entry
            newest_ns = max(newest_ns, entry.stamp_ns)
            held_bytes = held_bytes + len(entry.data)
            while held and (min(held) < newest_ns - _REORDER_NS or held_bytes > _HELD_BYTES):
                yield release()
        while held:
            yield release()
