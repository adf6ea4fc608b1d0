"""A bag's sensor topics, second by second. The player and `relnav process` both read through this."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from relnav_dynamics.setup import Setup
from relnav_io.errors import InputError, check_limit
from relnav_ros import topics
from relnav_ros.bags.selection import Messages, select
from relnav_ros.messages import cdr, clouds, images
from relnav_ros.rig import Rig, stated_offsets_ns
from relnav_ros.timeline import Timeline
from relnav_ros.topics import SECOND_NS, Topic, TopicNames, second_of

_REORDER_NS = 6 * SECOND_NS
"""Room for what the timeline holds back, and for a sensor's latency."""
_HELD_BYTES = 2**30
_SURVEY_NS = 15 * SECOND_NS
_S = TypeVar("_S", bound=Setup)


@dataclass(frozen=True)
class Entry:
    stamp_ns: int
    """With the sensor's clock offset added."""
    topic: Topic
    data: bytes
    """Its header lacks only the stated part of that offset."""


@dataclass
class _Second:
    entries: dict[tuple[int, str], Entry] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    dropped: int = 0


class Recording:
    def __init__(self, bag: Messages, names: TopicNames, setup: Setup) -> None:
        self.bag, self._setup = bag, setup
        self.sources = select(bag, names, setup)
        self.rig: Rig | None = None
        """As the survey left it."""
        self.dropped = 0
        """Messages so far that were repeated, stamped zero, or too far from their time."""
        self.notes: list[tuple[str, int]] = []
        """Of the second that was given last: each fault, and the number of messages that it cost."""

    def has(self, stream: Topic) -> bool:
        return stream in map(topics.stream_of, self.sources.values())

    def surveyed(self, setup: _S) -> _S:
        """`setup` with the lenses and the mounts that the bag's first seconds give."""
        names = {topics.stream_of(topic): name for name, topic in self.sources.items()}
        rig = self.rig = Rig(setup, names.get(topics.IMAGE, ""), names.get(topics.CLOUD, ""))
        # The mounts in a bag of ours are those of its scenario, which the user may have changed since.
        statics = [n for n in self.bag.topics if n.endswith(topics.TF_STATIC.name) and not self.bag.scenario_yaml()]
        awaited = set(self.sources.values()) - {topics.CHASER, topics.TRUTH}
        firsts: dict[Topic, Any] = {}
        first_ns = None
        for name, logged_ns, data in self.bag.messages({*self.sources, *statics}):
            topic = self.sources.get(name, topics.TF_STATIC)
            if topic is topics.TF_STATIC:
                rig.add_transforms(cdr.parse(data, topic.type, name))
            elif topic in awaited:
                with suppress(InputError):  # it is reported when its turn comes
                    firsts[topics.stream_of(topic)] = cdr.parse(self.standard(name, data), topic.type, name)
                    awaited.remove(topic)
            first_ns = logged_ns if first_ns is None else first_ns
            if not awaited and (not statics or logged_ns - first_ns > _SURVEY_NS):
                break
        if topics.CAMERA_INFO in firsts:
            rig.add_camera_info(firsts[topics.CAMERA_INFO])
        if topics.DEPTH_INFO in firsts:
            rig.add_depth_info(firsts[topics.DEPTH_INFO])
        frames = {topic: message.header.frame_id for topic, message in firsts.items()}
        width = 0
        with suppress(InputError):
            width = images.grey(firsts[topics.IMAGE]).shape[1] if topics.IMAGE in firsts else 0
        sensors = {
            "camera": rig.camera(frames.get(topics.IMAGE, ""), width=width),
            "lidar": rig.lidar(frames.get(topics.CLOUD, "")),
            "imu": rig.imu(frames.get(topics.IMU, "")),
        }
        return setup.model_copy(update=sensors)

    def standard(self, name: str, data: bytes) -> bytes:
        """A message as one of the type that relnav's own topic has."""
        return cdr.livox_as_cloud(data, name) if self.bag.topics[name] == topics.LIVOX.type else data

    def _placed(self, note: Callable[[str, int], None]) -> Iterator[Entry]:
        stated_ns = stated_offsets_ns(self._setup)
        datum = topics.IMAGE if self.has(topics.IMAGE) else topics.CLOUD
        timeline: Timeline[tuple[str, bytes]] = Timeline(datum.name, stated_ns, note)
        info: bytes | None = None

        def entries(placed: list[tuple[int, tuple[str, bytes]]]) -> Iterator[Entry]:
            for time_ns, (name, data) in placed:
                topic = self.sources[name]
                stream = topics.stream_of(topic)
                stamp_ns = time_ns - stated_ns.get(stream.name, 0)
                try:
                    data = self.standard(name, data)
                    if stamp_ns != cdr.peek_stamp_ns(data):
                        data = cdr.restamped(
                            _with_relative_times(data, name) if topic is topics.CLOUD else data, stamp_ns
                        )
                    yield Entry(time_ns, topic, data)
                    if stream is topics.IMAGE and info and len(info) > 12:  # drivers stamp it zero, or only once
                        yield Entry(time_ns, topics.CAMERA_INFO, cdr.restamped(info, stamp_ns))
                except InputError as error:
                    note(str(error), 1)

        for name, arrival_ns, data in _with_arrivals(self.bag.messages(self.sources)):
            topic = self.sources[name]
            if topic is topics.CAMERA_INFO:
                info = data
            elif topic is not topics.DEPTH_INFO:
                stream = topics.stream_of(topic).name
                yield from entries(timeline.place(stream, cdr.peek_stamp_ns(data), arrival_ns, (name, data)))
        yield from entries(timeline.close())

    def seconds(self) -> Iterator[tuple[int, list[Entry]]]:
        """Every whole second from the first stamp to the last, with what is stamped up to it, in order."""
        if self.rig is None:
            self.surveyed(self._setup)
        standing = self.rig.warnings if self.rig else []
        held: dict[int, _Second] = {}
        noted = _Second()
        next_ns: int | None = None
        newest_ns = held_bytes = self.dropped = 0

        def note(fault: str, dropped: int) -> None:
            noted.faults.append(fault)
            noted.dropped += dropped

        def release() -> tuple[int, list[Entry]]:
            nonlocal next_ns, held_bytes
            second_ns = min(held) if next_ns is None else next_ns
            second, next_ns = held.pop(second_ns, _Second()), second_ns + SECOND_NS
            held_bytes -= sum(len(entry.data) for entry in second.entries.values())
            self.dropped += second.dropped
            self.notes = [(fault, 0) for fault in dict.fromkeys([*standing, *second.faults]) if fault]
            self.notes += [("", second.dropped)] if second.dropped else []
            return second_ns, [second.entries[key] for key in sorted(second.entries)]

        def file_notes(second: _Second) -> None:
            second.faults += noted.faults
            second.dropped += noted.dropped
            noted.faults, noted.dropped = [], 0

        for entry in self._placed(note):
            if newest_ns:
                gap = f"{self.bag.path}: {entry.topic.name}: its stamps leap"
                check_limit("seconds between measurements", abs(entry.stamp_ns - newest_ns) / SECOND_NS, gap)
            second_ns, key = second_of(entry.stamp_ns), (entry.stamp_ns, entry.topic.name)
            if (next_ns is not None and second_ns < next_ns) or (second_ns in held and key in held[second_ns].entries):
                note("", entry.topic is not topics.CAMERA_INFO)
                continue
            held.setdefault(second_ns, _Second()).entries[key] = entry
            file_notes(held[second_ns])
            newest_ns = max(newest_ns, entry.stamp_ns)
            held_bytes += len(entry.data)
            while held and (min(held) < newest_ns - _REORDER_NS or held_bytes > _HELD_BYTES):
                yield release()
        if not newest_ns:
            raise InputError(f"{self.bag.path}: no message can be used: {next(iter(noted.faults), 'there is none')}")
        if held:
            file_notes(held[max(held)])
        while held:
            yield release()


def _with_arrivals(messages: Iterator[tuple[str, int, bytes]]) -> Iterator[tuple[str, int, bytes]]:
    """Nothing arrives long after the next message: such a log time was copied from a bad stamp."""
    last = next(messages, None)
    for message in messages:
        if last:
            yield last[0], message[1] if last[1] > message[1] + _REORDER_NS else last[1], last[2]
        last = message
    if last:
        yield last


def _with_relative_times(data: bytes, source: str) -> bytes:
    """Point times that are absolute would be left behind on the old clock."""
    message = cdr.parse(data, topics.CLOUD.type, source)
    return cdr.written(message) if clouds.make_times_relative(message) else data
