"""The recorder's node: it writes the bag and the run folder, and its progress paces the bridge or the player."""

import time
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from rclpy.serialization import serialize_message

from relnav._scenario import Scenario, dumped, load_scenario, target_of
from relnav.graph.ghost import Ghost
from relnav_analysis.progress import RunProgress
from relnav_analysis.report.run import finish
from relnav_analysis.review.record import for_the_terminal
from relnav_analysis.run_folder import RunWriter
from relnav_analysis.tabulator import TABULATED, Tabulator
from relnav_io.files import yaml_text
from relnav_ros import topics
from relnav_ros.bags.writer import BagWriter
from relnav_ros.cadence import Cadence
from relnav_ros.clocks.fed import FedInputs
from relnav_ros.messages import cdr, decode, encode
from relnav_ros.mounts import Motion, stated_body
from relnav_ros.node import Node
from relnav_ros.rig import corrected_ns
from relnav_ros.topics import SECOND_NS, Topic, TopicNames
from relnav_sim_bridge.shape import TrueShape

_SENSORS = (*topics.IMAGES, topics.CAMERA_INFO, *topics.SCANS, topics.CHASER, topics.IMU)
_RECORDED = {
    "none": (),
    "estimates": (topics.TRUTH, *topics.ESTIMATES),
    "all": (*_SENSORS, topics.TRUTH, *topics.ESTIMATES),
}
_DRAIN_S = 0.3
"""At the end, the recorder listens on until the graph has been quiet this long, or for ten times as long."""
_MARKERS = (topics.MARKERS, topics.TRUTH_MARKERS)
_ANSWERS = (topics.WRENCH, topics.GUIDANCE)
"""The run waits neither for a display's markers nor for these from a user's node, which may never publish them."""
_CLOSED_LOOP = (topics.FLIGHT, topics.GUIDANCE)
_MADE_HERE = (topics.TF, topics.TF_STATIC)
"""The recorder writes these itself, since `tf2_msgs` may be missing."""


def _in_use(scenario: Scenario, roles: Iterable[Topic]) -> list[Topic]:
    """Return those topics for each of the scenario's sensors. Only a LiDAR with a lens has depth images."""
    return [
        topic
        for topic in topics.for_all(scenario, *roles)
        if topic.role not in (topics.DEPTH, topics.COMPRESSED_DEPTH) or scenario.all_lidars[topic.sensor].lens
    ]


def _is_input(topic: Topic) -> bool:
    return topics.stream_of(topic).role in topics.INPUTS.values()


def _stored(scenario: Scenario) -> str:
    """Return the scenario for the bag, where the inputs under `topics` have our names whatever they had before."""
    first = {name: getattr(scenario, name).model_copy(update={"topic": None}) for name in ("camera", "lidar")}
    return yaml_text(dumped(scenario.model_copy(update={"topics": TopicNames(), **first})))


def _as_tf(links: list[bytes]) -> bytes:
    parsed = [cdr.parse(link, topics.LINKS.type, topics.LINKS.name) for link in links]
    return cdr.written(cdr.made(topics.TF.type, parsed))


class RecorderNode(ExitStack):
    def __init__(self, node: Node, folder: Path, record: str, duration_s: float | None) -> None:
        super().__init__()
        scenario = load_scenario(folder / "scenario.yaml")
        target = target_of(scenario)
        node.names |= topics.stated_names(scenario)
        self._node = node
        self._folder = folder
        self._scenario = scenario
        self._simulated = duration_s is not None
        self._closed_loop = _CLOSED_LOOP if self._simulated and scenario.controller != "none" else ()
        self._recorded = _in_use(scenario, _RECORDED[record])
        if self._recorded and self._closed_loop:
            self._recorded += [topics.WRENCH, topics.GUIDANCE]
        self._writer = self.enter_context(RunWriter(folder, target))
        self._tables = Tabulator(self._writer, target, scenario.camera, scenario.cameras)
        shape_at = TrueShape(scenario, target).at if self._simulated else lambda _: target
        self._ghost = Ghost(node, shape_at, target, topics.Frames(scenario.frame_prefix).lvlh)
        self._cadence = Cadence(scenario.filter.output_rate_hz)
        self._progress = self.enter_context(RunProgress(duration_s))
        self._bag = BagWriter(folder / "bag", self._recorded, _stored(scenario), node.names) if self._recorded else None
        if self._bag:
            self.callback(self._bag.close)
        self._sensors = {**scenario.all_cameras, **scenario.all_lidars}
        self._body_frames = partial(encode.body_frames, target=target, prefix=scenario.frame_prefix)
        self._has_mounts = False
        self._done = node.publisher(topics.RECORDED)
        self._complete_ns = self._status_ns = self._reported_ns = 0
        self._images_heard: list[tuple[int, float]] = []
        """The time of each image that has no status yet, and when it was heard."""
        self._outages: list[bytes] = []
        self._unmatched_ns: list[int] = []
        self._heard_at = 0.0
        self._inputs = FedInputs(node)
        wanted = dict.fromkeys((*self._recorded, *_in_use(scenario, TABULATED), *self._closed_loop))
        self._subscribe([topic for topic in wanted if topic not in _MADE_HERE])

    def _subscribe(self, heard: Collection[Topic]) -> None:
        self._inputs.follow_source([topics.stream_of(topic) for topic in heard if _is_input(topic)], self._settle)
        for topic in heard:
            is_awaited = topic not in _MARKERS and (topic not in _ANSWERS or self._scenario.controller == "guidance")
            listener = self._inputs if is_awaited else self._node
            listener.subscribe(topic, partial(self._on_message, topic), raw=True)
        if self._bag:
            self._inputs.subscribe(topics.LINKS, partial(self._on_link, self._bag), raw=True)

    def _on_link(self, bag: BagWriter, data: bytes) -> None:
        bag.write(topics.TF, cdr.peek_stamp_ns(data), _as_tf([data]))

    def _record_mounts(self, bag: BagWriter, output_ns: int, motion: Motion) -> None:
        """Each sensor hangs straight below the body: on `/tf` if it was there in the input, else on `/tf_static`."""
        if not self._has_mounts:
            self._has_mounts = True
            fixed = [m for m in encode.static_transforms(output_ns, self._scenario) if m.child_frame_id not in motion]
            links = [serialize_message(link) for link in fixed + self._body_frames(output_ns)]
            bag.write(topics.TF_STATIC, output_ns, _as_tf(links))
        for frame, samples in motion.items():
            for stamp_ns, pose in samples:
                link = encode.transform(stamp_ns, stated_body(self._scenario), frame, pose[:3], pose[3:])
                bag.write(topics.TF, stamp_ns, _as_tf([serialize_message(link)]))

    def _on_message(self, topic: Topic, data: Any) -> None:
        self._heard_at = time.monotonic()
        stamp_ns = cdr.peek_stamp_ns(data, 8 if topic in _MARKERS else 4)
        time_ns = corrected_ns(stamp_ns, self._sensors[topic.sensor]) if topic.sensor else stamp_ns
        if _is_input(topic):
            self._inputs.flow.heard(topics.stream_of(topic).name, stamp_ns)
        if topic.role in topics.IMAGES:
            self._images_heard.append((time_ns, self._heard_at))
        if self._bag and topic in self._recorded:
            self._record(self._bag, topic, time_ns, data)
        if topic.role in (*TABULATED, *self._closed_loop) and (
            estimate := self._tables.add(topic.role, data, topic.sensor)
        ):
            self._status_ns = stamp_ns
            if self._cadence.is_nearest_to_a_second(stamp_ns):
                self._ghost.add_estimate(stamp_ns, estimate)
            self._progress.show(estimate)
            if heard_at := [at for image_ns, at in self._images_heard if image_ns <= stamp_ns]:
                self._writer.add_latency(estimate.t, self._heard_at - heard_at[-1])
            self._images_heard = [image for image in self._images_heard if image[0] > stamp_ns]
        if topic in self._closed_loop:
            self._ghost.flight |= decode.values(cdr.parse(data, topic.type, topic.name))
        if topic is topics.TRUTH:
            self._ghost.add_truth(stamp_ns, decode.odometry(cdr.parse(data, topic.type, topic.name)))
        self._settle()

    def _record(self, bag: BagWriter, topic: Topic, time_ns: int, data: bytes) -> None:
        """The outage flag has no stamp. There is one for each status, and it takes that one's."""
        if topic is topics.OUTAGE:
            self._outages.append(data)
        else:
            bag.write(topic, time_ns, data)
        if topic is topics.STATUS:
            self._unmatched_ns.append(time_ns)
        while self._outages and self._unmatched_ns:
            bag.write(topics.OUTAGE, self._unmatched_ns.pop(0), self._outages.pop(0))

    def _settle(self) -> None:
        for output_ns in self._inputs.flow.due():
            self._complete_ns = output_ns
            if self._bag:
                self._record_mounts(self._bag, output_ns, self._inputs.flow.motion)
        if (done_ns := min(self._complete_ns, self._status_ns)) > self._reported_ns:
            if self._bag and done_ns // SECOND_NS > self._reported_ns // SECOND_NS:
                self._bag.flush()
            self._reported_ns = done_ns
            self._done.publish(encode.header(done_ns, "recorder"))

    def run(self) -> None:
        with self:
            self._inputs.run()
            deadline = time.monotonic() + 10 * _DRAIN_S
            self._heard_at = time.monotonic()
            while time.monotonic() < min(self._heard_at + _DRAIN_S, deadline):
                self._node.spin_once(0.05)
        if self._status_ns:
            summary = finish(self._folder, simulated=self._simulated)
            print(f"{for_the_terminal(summary)}\nReport: {self._folder / 'report.html'}", flush=True)
