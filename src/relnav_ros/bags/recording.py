"""A bag's sensor topics, second by second. The player and `relnav process` both read through this."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

from relnav_dynamics.setup import Setup
from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Camera, Lidar
from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit
from relnav_ros import topics
from relnav_ros.bags.selection import Messages, select
from relnav_ros.bags.survey import Survey, transform_topics
from relnav_ros.cadence import Cadence
from relnav_ros.messages import cdr, clouds, poses
from relnav_ros.mounts import Motion
from relnav_ros.rig import Rig, stated_offsets_ns
from relnav_ros.sectors import Sectors
from relnav_ros.timeline import Timeline
from relnav_ros.topics import SECOND_NS, Topic, TopicNames, second_of

_REORDER_NS = 6 * SECOND_NS
"""Room for what the timeline holds back, and for a sensor's latency."""
_HELD_BYTES = 2**30
_SECTOR_LATENCY_NS = 2 * SECOND_NS
"""By the other sensors' stamps, a scan's last sector may be this late."""
_S = TypeVar("_S", bound=Setup)


@dataclass(frozen=True)
class Entry:
    stamp_ns: int
    """With the sensor's clock offset added."""
    topic: Topic
    data: bytes
    """Its header lacks only the stated part of that offset."""
    motion: Motion = field(default_factory=dict)
    """Its sensor's mount while it measured, if that is on `/tf`."""

    def message(self) -> Any:
        return cdr.parse(self.data, self.topic.type, self.topic.name)

    def image(self, rig: Rig) -> tuple[Array, Camera]:
        """Each of these two takes the rig of the surveyed scenario."""
        message, sensor = self.message_on(rig), self.topic.sensor
        image = rig.cameras[sensor].pixels(message)
        return image, rig.camera(message.header.frame_id, image, time_ns=self.stamp_ns, sensor=sensor)

    def scan(self, rig: Rig) -> tuple[Scan, Lidar, str]:
        return rig.scan(self.message_on(rig), self.stamp_ns, self.topic.sensor)

    def message_on(self, rig: Rig) -> Any:
        """The message, once that rig has been told of its mount."""
        rig.mounts.add_motion(self.motion)
        return self.message()


class Period(NamedTuple):
    """What is stamped after one output's time and up to the next."""

    output_ns: int
    entries: list[Entry]
    notes: list[tuple[str, int]]
    """Each fault, and the number of messages that it cost."""


@dataclass
class _Second:
    entries: dict[tuple[int, str], Entry] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    dropped: int = 0


class Recording:
    def __init__(self, bag: Messages, names: TopicNames, setup: Setup) -> None:
        self.bag, self._setup = bag, setup
        self.sources = select(bag, names, setup)
        self._moving = transform_topics(bag, topics.TF)
        self.dropped = 0
        """Messages so far that were repeated, stamped zero, or too far from their time."""
        self.notes: list[tuple[str, int]] = []
        """Of the second that was given last: each fault, and the number of messages that it cost."""

    def has(self, stream: Topic) -> bool:
        """Whether any sensor has images, for `topics.IMAGE`, or clouds, for `topics.CLOUD`."""
        return any(topics.stream_of(topic).role is stream for topic in self.sources.values())

    @property
    def sensors(self) -> set[str]:
        """The names of the cameras and LiDARs that it has messages of."""
        return {topic.sensor for topic in self.sources.values() if topic.sensor}

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.bag, self.sources, self._setup, self.standard)

    @property
    def rig(self) -> Rig:
        """With the bag's own frames, as far as they have been read."""
        return self.survey.rig

    def surveyed(self, setup: _S) -> _S:
        """`setup` with the lenses and the mounts that the bag's first seconds give."""
        return self.survey.settled(setup)

    def standard(self, name: str, data: bytes) -> bytes:
        """A message as one of the type that relnav's own topic has."""
        if self.bag.topics[name] in topics.POSE_TYPES:
            return poses.as_odometry(data, self.bag.topics[name], name)
        return cdr.livox_as_cloud(data, name) if self.bag.topics[name] == topics.LIVOX.type else data

    def _placed(self, note: Callable[[str, int], None]) -> Iterator[Entry]:
        stated_ns = stated_offsets_ns(self._setup)
        streams = topics.for_all(self._setup, topics.IMAGE, topics.CLOUD)
        datum = next(stream for stream in streams if stream.sensor in self.sensors)
        timeline: Timeline[tuple[str, bytes]] = Timeline(datum.name, stated_ns, note)
        infos: dict[str, bytes] = {}
        # A replay records no measurement that lacked a transform, but its own frames still mark each second of it.
        marks_seconds = bool(self.bag.scenario_yaml() and self.survey.timed_frames)

        def entries(placed: list[tuple[int, tuple[str, bytes]]]) -> Iterator[Entry]:
            for time_ns, (name, data) in placed:
                topic = self.sources[name]
                stream = topics.stream_of(topic)
                stamp_ns = time_ns - stated_ns.get(stream.name, 0)
                try:
                    data = self.standard(name, data)
                    if stamp_ns != cdr.peek_stamp_ns(data):
                        data = cdr.restamped(
                            _with_relative_times(data, name) if topic.role is topics.CLOUD else data, stamp_ns
                        )
                    yield Entry(time_ns, topic, data)
                    if len(info := infos.get(topic.sensor, b"")) > 12:  # drivers stamp it zero, or only once
                        yield Entry(
                            time_ns, topics.of_sensor(topics.CAMERA_INFO, topic.sensor), cdr.restamped(info, stamp_ns)
                        )
                except InputError as error:
                    note(str(error), 1)

        for name, arrival_ns, data in _with_arrivals(self.bag.messages({*self.sources, *self._moving})):
            topic = self.sources.get(name, topics.TF)
            if topic is topics.TF:
                try:
                    on_our_clock = partial(timeline.on_our_clock, arrival_ns=arrival_ns)
                    self.rig.mounts.add_moving(cdr.parse(data, topic.type, name), on_our_clock)
                except InputError as error:
                    note(str(error), 1)
                if marks_seconds and arrival_ns % SECOND_NS == 0 and topics.LVLH.encode() in data:
                    yield Entry(arrival_ns, topics.TF, b"")
            elif topic.role is topics.CAMERA_INFO:
                infos[topic.sensor] = data
            elif topic.role is not topics.DEPTH_INFO:
                stream = topics.stream_of(topic).name
                yield from entries(timeline.place(stream, cdr.peek_stamp_ns(data), arrival_ns, (name, data)))
        yield from entries(timeline.close())

    def _in_whole_scans(self, entries: Iterator[Entry]) -> Iterator[Entry]:
        joiners = {
            topics.of_sensor(topics.CLOUD, name): Sectors(lidar) for name, lidar in self._setup.all_lidars.items()
        }

        def whole(topic: Topic, scans: list[tuple[int, Any]]) -> list[Entry]:
            return [Entry(time_ns, topic, cdr.written(scan)) for time_ns, scan in scans]

        for entry in entries:
            for topic, sectors in joiners.items():
                if topic is not entry.topic:
                    yield from whole(topic, sectors.release(entry.stamp_ns - _SECTOR_LATENCY_NS))
            if entry.topic not in joiners:
                yield entry
                continue
            try:
                message = entry.message()
            except InputError:  # its reader reports it
                yield entry
            else:
                yield from whole(entry.topic, joiners[entry.topic].add(entry.stamp_ns, message))
        for topic, sectors in joiners.items():
            yield from whole(topic, sectors.flush())

    def _with_motion(self, entries: list[Entry], second: _Second) -> list[Entry]:
        """Those whose mount is known, each with it if it is on `/tf`."""
        kept = []
        for entry in entries:
            try:
                kept.append(replace(entry, motion=self._motion(entry)) if self._moving else entry)
            except InputError as error:
                second.faults.append(str(error))
                second.dropped += 1
        return kept

    def _motion(self, entry: Entry) -> Motion:
        sensor = self.rig.inputs.get(topics.stream_of(entry.topic).name)
        if sensor is None:
            return {}
        message = entry.message()
        frame = sensor.hear(message.header.frame_id)
        if not self.rig.mounts.is_timed(sensor.stated, frame):
            return {}
        return {frame: self.rig.mounts.motion(frame, *sensor.span_ns(message, entry.stamp_ns))}

    def seconds(self) -> Iterator[tuple[int, list[Entry]]]:
        """Every whole second from the first stamp to the last, with what is stamped up to it, in order."""
        standing = self.survey.warnings
        self.rig.mounts.tree.forget_motion()
        # A slow scan needs the transforms up to its last return.
        longest_scan_s = max((lidar.longest_scan_s for lidar in self._setup.all_lidars.values()), default=0)
        reorder_ns = _REORDER_NS + (round(longest_scan_s * SECOND_NS) if self._moving else 0)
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
            entries = self._with_motion([second.entries[key] for key in sorted(second.entries)], second)
            self.dropped += second.dropped
            self.notes = [(fault, 0) for fault in dict.fromkeys([*standing, *second.faults]) if fault]
            self.notes += [("", second.dropped)] if second.dropped else []
            return second_ns, entries

        def file_notes(second: _Second) -> None:
            second.faults += noted.faults
            second.dropped += noted.dropped
            noted.faults, noted.dropped = [], 0

        for entry in self._in_whole_scans(self._placed(note)):
            if newest_ns:
                gap = f"{self.bag.path}: {entry.topic.name}: its stamps jump"
                check_limit("seconds between measurements", abs(entry.stamp_ns - newest_ns) / SECOND_NS, gap)
            second_ns, key = second_of(entry.stamp_ns), (entry.stamp_ns, entry.topic.name)
            if entry.topic is topics.TF:
                if next_ns is None or second_ns >= next_ns:
                    held.setdefault(second_ns, _Second())
                continue
            if (next_ns is not None and second_ns < next_ns) or (second_ns in held and key in held[second_ns].entries):
                note("", entry.topic.role is not topics.CAMERA_INFO)
                continue
            held.setdefault(second_ns, _Second()).entries[key] = entry
            file_notes(held[second_ns])
            newest_ns = max(newest_ns, entry.stamp_ns)
            held_bytes += len(entry.data)
            while held and (min(held) < newest_ns - reorder_ns or held_bytes > _HELD_BYTES):
                yield release()
        if not newest_ns:
            raise InputError(f"{self.bag.path}: no message can be used: {next(iter(noted.faults), 'there is none')}")
        if held:
            file_notes(held[max(held)])
        while held:
            yield release()

    def periods(self, rate_hz: float) -> Iterator[Period]:
        """The same, cut at the times of the outputs. The first of those is the first whole second."""
        entries: list[Entry] = []
        notes: list[tuple[str, int]] = []
        cadence: Cadence | None = None
        output_ns = 0
        for second_ns, own in self.seconds():
            if cadence is None:
                cadence = Cadence(rate_hz, second_ns)
                output_ns = second_ns
            entries += own
            notes += self.notes
            while output_ns <= second_ns:
                count = bisect_right(entries, output_ns, key=lambda entry: entry.stamp_ns)
                yield Period(output_ns, entries[:count], notes)
                entries = entries[count:]
                notes = []
                output_ns = cadence.after(output_ns)
        if entries:
            yield Period(output_ns, entries, notes)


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
