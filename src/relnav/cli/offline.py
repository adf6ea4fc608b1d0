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
from relnav_analysis.run_folder import STATE, RunWriter, cell
from relnav_analysis.truth import TruthFile
from relnav_filter.core.predictor import State
from relnav_filter.core.smoother import smooth
from relnav_filter.estimate import Estimate
from relnav_filter.pipeline import Pipeline
from relnav_filter.prediction import forecast, is_recorded
from relnav_geometry.measurements import Corners
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import LIMITS, InputError
from relnav_io.files import replacing
from relnav_perception.camera.detections import Detections
from relnav_ros import topics
from relnav_ros.bags.recording import Entry, Recording
from relnav_ros.messages import decode
from relnav_ros.rig import Rig, corrected_ns
from relnav_ros.topics import SECOND_NS, second_of
from relnav_sim_bridge.flight import Flight

_IMAGES = (topics.IMAGE, topics.COMPRESSED)


class _BagFeed:
    """Hands a bag's messages to the pipeline, and what is not an estimate to the run folder."""

    def __init__(self, scenario: Scenario, pipeline: Pipeline, writer: RunWriter | None, origin_ns: int) -> None:
        self._rig, self._pipeline, self._writer, self._origin_ns = Rig(scenario), pipeline, writer, origin_ns
        if writer:
            writer.origin_s = origin_ns / SECOND_NS
        self._image: tuple[float, Array] | None = None
        """This second's last, and when its reading began."""

    def second(self, second_ns: int, entries: Iterable[Entry]) -> Estimate:
        self._image = None
        for entry in entries:
            try:
                self._add(entry)
            except InputError as error:
                self._pipeline.note(str(error), 1, entry.stamp_ns)
        estimate, frames = self._pipeline.estimate(second_ns), self._pipeline.frames
        if self._writer is None:
            return estimate
        for _, stamp_ns, corners in frames:
            self._writer.add_corners(self._t(stamp_ns), corners)
        if self._image:
            (started, image), (_, stamp_ns, corners) = self._image, frames[-1]
            self._writer.add_latency(estimate.t, time.monotonic() - started)
            if self._writer.wants_picture(self._t(stamp_ns)):
                self._writer.add_picture(self._t(stamp_ns), image, corners)
        return estimate

    def _add(self, entry: Entry) -> None:
        started, pipeline, stamp_ns = time.monotonic(), self._pipeline, entry.stamp_ns
        if entry.topic in _IMAGES:
            try:
                image, camera = entry.image(self._rig)
            except InputError:
                # As the detector's node does.
                pipeline.add_corners(stamp_ns, Corners.none(), self._rig.camera_input.lens())
                raise
            pipeline.add_image(stamp_ns, image, camera)
            self._image = (started, image)
        elif topics.stream_of(entry.topic) is topics.CLOUD:
            scan, lidar, warning = entry.scan(self._rig)
            pipeline.add_cloud(stamp_ns, scan, lidar)
            if warning:
                pipeline.note(warning, 0, stamp_ns)
        elif entry.topic is topics.CHASER:
            pipeline.add_fix(stamp_ns, decode.fix(entry.message()))
        elif entry.topic is topics.IMU:
            pipeline.add_thrust(stamp_ns, entry.thrust(self._rig))
        elif entry.topic is topics.TRUTH and self._writer:
            self._writer.add_truth(self._t(stamp_ns), decode.odometry(entry.message()))

    def _t(self, stamp_ns: int) -> float:
        return (stamp_ns - self._origin_ns) / SECOND_NS


def bag_estimates(
    recording: Recording,
    scenario: Scenario,
    pipeline: Pipeline,
    writer: RunWriter | None = None,
    keep: Callable[[list[Entry]], list[Entry]] = list,
) -> Iterator[Estimate]:
    feed = None
    for second_ns, entries in recording.seconds():
        feed = feed or _BagFeed(scenario, pipeline, writer, second_ns)
        for fault, dropped in recording.notes:
            pipeline.note(fault, dropped, second_ns)
        yield feed.second(second_ns, keep(entries))


def csv_estimates(
    detections: Detections, scenario: Scenario, pipeline: Pipeline, writer: RunWriter | None = None
) -> Iterator[Estimate]:
    """Times that are a wall clock's count from the first of them for the orbit, and keep their value in the output."""
    first_t = float(detections.times[0])
    origin_s = math.floor(first_t) if abs(first_t) > LIMITS["seconds between measurements"] else 0
    second_ns = None
    camera = scenario.camera.at_optical_centre()

    def estimate(stamp_ns: int) -> Estimate:
        return replace(pipeline.estimate(stamp_ns), t=origin_s + stamp_ns / SECOND_NS)

    for t, corners in detections:
        stamp_ns = corrected_ns(round((t - origin_s) * 1e6) * 1000, scenario.camera)
        second_ns = second_of(stamp_ns) if second_ns is None else second_ns
        while second_ns < stamp_ns:
            yield estimate(second_ns)
            second_ns += SECOND_NS
        pipeline.add_corners(stamp_ns, corners, camera)
        if writer:
            writer.add_corners(t, corners)
    if second_ns is not None:
        yield estimate(second_ns)


def process(
    source: Recording | Detections,
    scenario: Scenario,
    target: Target,
    writer: RunWriter,
    *,
    smoothing: bool,
    truth: TruthFile | None = None,
) -> None:
    if isinstance(source, Recording):
        pipeline = Pipeline(scenario.navigation(), target, smoothing=smoothing)
        estimates, duration_s = bag_estimates(source, scenario, pipeline, writer), None
    else:
        pipeline = Pipeline(scenario.navigation(), target, origin_ns=0, smoothing=smoothing)
        estimates, duration_s = csv_estimates(source, scenario, pipeline, writer), float(np.ptp(source.times))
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
            progress.show(estimate)
            if smoothing:
                kept.append((estimate, navigation.state))
    if navigation.state and scenario.camera.enabled and isinstance(source, Recording) and source.has(topics.CLOUD):
        for fault in rig_faults(navigation.state.belief):
            logging.getLogger("relnav").warning("%s", fault)
    beliefs = iter(smooth([state for _, state in kept if state]))
    for estimate, state in kept:
        writer.add_estimate(navigation.with_belief(estimate, next(beliefs)) if state else estimate, "smoothed")


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[float]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(cell, row) for row in rows)


def write_truth(scenario: Scenario, target: Target, path: Path) -> None:
    t = np.arange(int(scenario.duration_s) + 1.0)
    write_rows(path, ("t", *STATE), np.column_stack([t, Flight(scenario, target).sample(t).relative]).tolist())
