"""The commands that need no ROS: `process` and `truth`."""

import csv
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from relnav._scenario import Scenario
from relnav.cli.rig_faults import rig_faults
from relnav_analysis.progress import RunProgress
from relnav_analysis.run_folder import STATE, RunWriter
from relnav_analysis.tabulator import ChaserTable
from relnav_analysis.truth import TruthFile
from relnav_filter.core.predictor import State
from relnav_filter.core.smoother import smooth
from relnav_filter.estimate import Estimate
from relnav_filter.feed import Feed
from relnav_filter.pipeline import Pipeline
from relnav_filter.prediction import forecast, is_recorded
from relnav_geometry.target import Target
from relnav_io.errors import LIMITS, InputError, Once
from relnav_io.files import replacing
from relnav_io.tables import number_cells
from relnav_perception.camera.detections import Detections
from relnav_ros import topics
from relnav_ros.bags.recording import Entry, Recording
from relnav_ros.cadence import Cadence
from relnav_ros.messages import decode
from relnav_ros.rig import Rig, corrected_ns
from relnav_ros.topics import SECOND_NS, second_of
from relnav_sim_bridge.flight import Flight


class _BagFeed:
    """Hands a bag's messages to the pipeline, and what is not an estimate to the run folder."""

    def __init__(self, scenario: Scenario, pipeline: Pipeline, writer: RunWriter | None, origin_ns: int) -> None:
        self._rig = Rig(scenario)
        self._feed = Feed(pipeline, self._rig, Once())
        self._pipeline = pipeline
        self._writer = writer
        self._chaser = ChaserTable(writer) if writer else None
        self._origin_ns = origin_ns
        self._image_started_s = 0.0
        """When the reading of the last image began."""
        if writer:
            writer.origin_s = origin_ns / SECOND_NS

    def estimate(self, output_ns: int, entries: Iterable[Entry]) -> Estimate:
        self._feed.images.clear()
        for entry in entries:
            try:
                self._add(entry)
            except InputError as error:
                self._pipeline.note(str(error), 1, entry.stamp_ns)
        estimate = self._pipeline.estimate(output_ns)
        if self._writer and self._pipeline.frames:
            self._writer.add_latency(estimate.t, time.monotonic() - self._image_started_s)
            self._write_frames(self._writer)
        return estimate

    def _add(self, entry: Entry) -> None:
        if entry.topic.role in topics.IMAGES:
            self._image_started_s = time.monotonic()
        if entry.topic is topics.TRUTH:
            if self._writer:
                self._writer.add_truth(self._t(entry.stamp_ns), decode.odometry(entry.message()))
        elif entry.topic.role is not topics.CAMERA_INFO:  # the survey has put the lenses into the scenario
            self._feed.add(entry.topic, entry.stamp_ns, entry.message_on(self._rig))
        if entry.topic is topics.CHASER and self._chaser and self._chaser.takes(entry.stamp_ns):
            self._chaser.add(self._t(entry.stamp_ns), entry.message())

    def _write_frames(self, writer: RunWriter) -> None:
        latest = {}
        for sensor, stamp_ns, corners in self._pipeline.frames:
            writer.add_corners(self._t(stamp_ns), corners, sensor)
            latest[sensor] = (self._t(stamp_ns), corners)
        for sensor, (t, corners) in latest.items():
            if writer.wants_picture(t, sensor):
                writer.add_picture(t, self._feed.images[sensor], corners, sensor)

    def _t(self, stamp_ns: int) -> float:
        return (stamp_ns - self._origin_ns) / SECOND_NS


def bag_estimates(
    recording: Recording,
    scenario: Scenario,
    pipeline: Pipeline,
    writer: RunWriter | None = None,
    keep: Callable[[list[Entry]], list[Entry]] = list,
    rate_hz: float = 1.0,
) -> Iterator[Estimate]:
    """`keep` chooses among the entries of each estimate."""
    feed = None
    for period in recording.periods(rate_hz):
        feed = feed or _BagFeed(scenario, pipeline, writer, period.output_ns)
        for fault, dropped in period.notes:
            pipeline.note(fault, dropped, period.output_ns)
        yield feed.estimate(period.output_ns, keep(period.entries))


def csv_estimates(
    detections: Detections,
    scenario: Scenario,
    pipeline: Pipeline,
    writer: RunWriter | None = None,
    rate_hz: float = 1.0,
) -> Iterator[Estimate]:
    """Times that are a wall clock's count from the first of them for the orbit, and keep their value in the output."""
    first_t = float(detections.times[0])
    origin_s = math.floor(first_t) if abs(first_t) > LIMITS["seconds between measurements"] else 0
    camera = scenario.camera.at_optical_centre()

    def stamp_of(t: float) -> int:
        return corrected_ns(round((t - origin_s) * 1e6) * 1000, scenario.camera)

    def estimate(stamp_ns: int) -> Estimate:
        given = pipeline.estimate(stamp_ns)
        return replace(given, t=origin_s + given.t) if origin_s else given

    output_ns = second_of(stamp_of(first_t))
    cadence = Cadence(rate_hz, output_ns)
    for t, corners in detections:
        stamp_ns = stamp_of(t)
        while output_ns < stamp_ns:
            yield estimate(output_ns)
            output_ns = cadence.after(output_ns)
        pipeline.add_corners(stamp_ns, corners, camera)
        if writer:
            writer.add_corners(t, corners)
    yield estimate(output_ns)


def process(
    source: Recording | Detections,
    scenario: Scenario,
    target: Target,
    writer: RunWriter,
    *,
    smoothing: bool,
    truth: TruthFile | None = None,
) -> None:
    rate_hz = scenario.filter.output_rate_hz
    if isinstance(source, Recording):
        pipeline = Pipeline(scenario.navigation(), target, smoothing=smoothing)
        estimates = bag_estimates(source, scenario, pipeline, writer, rate_hz=rate_hz)
        duration_s = None
    else:
        pipeline = Pipeline(scenario.navigation(), target, origin_ns=0, smoothing=smoothing)
        estimates = csv_estimates(source, scenario, pipeline, writer, rate_hz)
        duration_s = float(np.ptp(source.times))
    navigation = pipeline.filter
    kept: list[tuple[Estimate, State | None]] = []
    with RunProgress(duration_s) as progress:
        for index, estimate in enumerate(estimates):
            if truth and index == 0:  # the origin is known only now
                for t, *state in truth.from_origin(writer.origin_s).tolist():
                    writer.add_truth(t, state)
            writer.add_estimate(estimate)
            if is_recorded(navigation):
                ahead = forecast(navigation, target)
                writer.add_prediction(estimate.t, ahead.rows() if ahead else [])
                writer.set_residuals(pipeline.residuals().round(4).tolist())
            if target.is_unknown:
                writer.set_map(pipeline.body_map())
            progress.show(estimate)
            if smoothing:
                kept.append((estimate, navigation.state))
    if navigation.state and isinstance(source, Recording) and len(source.sensors) > 1:
        for fault in rig_faults(navigation.state.belief):
            logging.getLogger("relnav").warning("%s", fault)
    beliefs = iter(smooth([state for _, state in kept if state]))
    for estimate, state in kept:
        writer.add_estimate(navigation.with_belief(estimate, next(beliefs)) if state else estimate, "smoothed")


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[float | str]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([value if isinstance(value, str) else number_cells([value]) for value in row] for row in rows)


def write_truth(scenario: Scenario, target: Target, path: Path) -> None:
    t = np.arange(int(scenario.duration_s) + 1.0)
    write_rows(path, ("t", *STATE), np.column_stack([t, Flight(scenario, target).sample(t).relative]).tolist())
