"""The recorder's node: it writes the bag and the run folder, and its progress paces the bridge or the player."""

import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from rclpy.serialization import serialize_message

from relnav._scenario import dumped, load_scenario, target_of
from relnav_analysis.metrics import headline
from relnav_analysis.progress import RunProgress
from relnav_analysis.report.run import finish
from relnav_analysis.run_folder import RunWriter
from relnav_analysis.tabulator import TABULATED, Tabulator
from relnav_io.files import yaml_text
from relnav_ros import topics
from relnav_ros.bags.writer import BagWriter
from relnav_ros.messages import cdr, encode
from relnav_ros.mounts import Motion, stated_body
from relnav_ros.node import Node
from relnav_ros.rig import corrected_ns, stated_offsets_ns
from relnav_ros.topics import Topic, TopicNames, second_of

_SENSORS = (topics.IMAGE, topics.COMPRESSED, topics.CAMERA_INFO, *topics.SCANS, topics.CHASER, topics.IMU)
_RECORDED = {
    "none": (),
    "estimates": (topics.TRUTH, *topics.ESTIMATES),
    "all": (*_SENSORS, topics.TRUTH, *topics.ESTIMATES),
}
_ON_CAMERA_CLOCK = (topics.CAMERA_INFO, topics.CORNERS, topics.CORNERS_3D)
_DRAIN_S = 0.3
_MARKERS = (topics.MARKERS, topics.TRUTH_MARKERS)


def _as_tf(links: list[bytes]) -> bytes:
    parsed = [cdr.parse(link, topics.LINKS.type, topics.LINKS.name) for link in links]
    return cdr.written(cdr.made(topics.TF.type, parsed))


class RecorderNode(ExitStack):
    def __init__(self, node: Node, folder: Path, record: str, duration_s: float | None) -> None:
        super().__init__()
        scenario = load_scenario(folder / "scenario.yaml")
        target, self._recorded = target_of(scenario), _RECORDED[record]
        unused = set() if scenario.lidar.lens else {topics.DEPTH, topics.COMPRESSED_DEPTH}
        if not scenario.camera.enabled:
            unused |= {topics.IMAGE, topics.COMPRESSED, topics.CAMERA_INFO, topics.CORNERS, topics.CORNERS_3D}
        self._recorded = tuple(topic for topic in self._recorded if topic not in unused)
        self._node, self._folder, self._camera = node, folder, scenario.camera
        self._simulated = duration_s is not None
        self._writer = self.enter_context(RunWriter(folder, target))
        self._tables = Tabulator(self._writer, target, scenario.camera)
        self._progress = self.enter_context(RunProgress(duration_s))
        # The bag has our names for the topics, whatever those of the input were.
        stored = yaml_text(dumped(scenario.model_copy(update={"topics": TopicNames()})))
        self._bag = BagWriter(folder / "bag", self._recorded, stored) if self._recorded else None
        if self._bag:
            self.callback(self._bag.close)
        self._scenario, self._stated_ns = scenario, stated_offsets_ns(scenario)
        self._body_frames = partial(encode.body_frames, target=target, prefix=scenario.frame_prefix)
        self._has_mounts = False
        unused |= {topics.TF, topics.TF_STATIC}  # they are made here, since tf2_msgs may be missing
        heard = [topic for topic in dict.fromkeys((*self._recorded, *TABULATED)) if topic not in unused]
        inputs = [topics.stream_of(topic) for topic in heard if topic in topics.INPUTS.values()]
        self._ledger = node.follow_ledger(inputs, self._settle)
        self._done = node.publisher(topics.RECORDED)
        self._complete_ns = self._status_ns = self._reported_ns = 0
        self._image_at: dict[int, float] = {}
        self._outages: list[bytes] = []
        self._unmatched_ns: list[int] = []
        self._heard_at = 0.0
        for topic in heard:
            node.subscribe(topic, partial(self._on_message, topic), raw=True, awaited=topic not in _MARKERS)
        if self._bag:
            node.subscribe(topics.LINKS, partial(self._on_link, self._bag), raw=True)

    def _on_link(self, bag: BagWriter, data: bytes) -> None:
        bag.write(topics.TF, cdr.peek_stamp_ns(data), _as_tf([data]))

    def _record_mounts(self, bag: BagWriter, second_ns: int, motion: Motion) -> None:
        """Each sensor hangs straight below the body: on `/tf` if it was there in the input, else on `/tf_static`."""
        if not self._has_mounts:
            self._has_mounts = True
            fixed = [m for m in encode.static_transforms(second_ns, self._scenario) if m.child_frame_id not in motion]
            links = [serialize_message(link) for link in fixed + self._body_frames(second_ns)]
            bag.write(topics.TF_STATIC, second_ns, _as_tf(links))
        for frame, samples in motion.items():
            for stamp_ns, pose in samples:
                link = encode.transform(stamp_ns, stated_body(self._scenario), frame, pose[:3], pose[3:])
                bag.write(topics.TF, stamp_ns, _as_tf([serialize_message(link)]))

    def _on_message(self, topic: Topic, data: Any) -> None:
        self._heard_at, stamp_ns = time.monotonic(), cdr.peek_stamp_ns(data, 8 if topic in _MARKERS else 4)
        stream = topics.stream_of(topic)
        if stream in topics.INPUTS.values():
            self._ledger.heard(stream.name, stamp_ns)
        if stream is topics.IMAGE:
            self._image_at[second_of(corrected_ns(stamp_ns, self._camera))] = self._heard_at
        if self._bag and topic in self._recorded:
            self._record(self._bag, topic, stamp_ns, data)
        if topic in TABULATED and (estimate := self._tables.add(topic, data)):
            self._status_ns = stamp_ns
            self._progress.show(estimate)
            if stamp_ns in self._image_at:
                self._writer.add_latency(estimate.t, self._heard_at - self._image_at[stamp_ns])
            self._image_at = {second: at for second, at in self._image_at.items() if second > stamp_ns}
        self._settle()

    def _record(self, bag: BagWriter, topic: Topic, stamp_ns: int, data: bytes) -> None:
        """The outage flag has no stamp. There is one for each status, and it takes that one's."""
        if topic is topics.OUTAGE:
            self._outages.append(data)
        else:
            clock = topics.IMAGE if topic in _ON_CAMERA_CLOCK else topics.stream_of(topic)
            bag.write(topic, stamp_ns + self._stated_ns.get(clock.name, 0), data)
        if topic is topics.STATUS:
            self._unmatched_ns.append(stamp_ns)
        while self._outages and self._unmatched_ns:
            bag.write(topics.OUTAGE, self._unmatched_ns.pop(0), self._outages.pop(0))

    def _settle(self) -> None:
        for second_ns in self._ledger.due():
            self._complete_ns = second_ns
            if self._bag:
                self._record_mounts(self._bag, second_ns, self._ledger.motion)
        if (done_ns := min(self._complete_ns, self._status_ns)) > self._reported_ns:
            if self._bag:
                self._bag.flush()
            self._reported_ns = done_ns
            self._done.publish(encode.header(done_ns, "recorder"))

    def run(self) -> None:
        with self:
            self._node.run()
            deadline = time.monotonic() + 10 * _DRAIN_S
            self._heard_at = time.monotonic()
            while time.monotonic() < min(self._heard_at + _DRAIN_S, deadline):
                self._node.spin_once(0.05)
        if self._status_ns:
            summary = finish(self._folder, simulated=self._simulated)
            print(f"{headline(summary)}\nReport: {self._folder / 'report.html'}", flush=True)
