"""The part of `relnav check` that navigates on the first stretch of an input, and reads what the filter made of it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

import numpy as np

from relnav._scenario import Scenario
from relnav.cli.findings import Findings
from relnav.cli.offline import bag_estimates, csv_estimates
from relnav.cli.rig_faults import rig_faults, spoken
from relnav_analysis.diagnosis import advice, commonest_cause
from relnav_analysis.figures import camera_figure
from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_filter.pipeline import Pipeline
from relnav_filter.sensors import extrinsics
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.camera.sensor import CameraSensor
from relnav_filter.sensors.chaser.gyro import Gyro
from relnav_filter.sensors.lidar.sensor import LidarSensor
from relnav_filter.states.chaser_attitude import GYRO_LABELS
from relnav_geometry.measurements import Scan
from relnav_geometry.target import Target
from relnav_io.errors import Once
from relnav_perception.camera.detections import Detections
from relnav_ros import topics
from relnav_ros.bags.recording import Entry, Recording
from relnav_ros.topics import Topic

_STRETCH_S, _ENOUGH_FOR_A_TRACK_S = 60, 30
_MOST_A_SECOND = {topics.IMAGE: 2, topics.CLOUD: 10}
_USUAL_SCAN_S = 0.1


def _thinned(entries: list[Entry]) -> list[Entry]:
    """Keep enough of each sensor's second to judge it by, so that a fast rig is checked quickly."""
    by_stream: dict[Topic, list[int]] = defaultdict(list)
    for index, entry in enumerate(entries):
        by_stream[topics.stream_of(entry.topic)].append(index)
    kept: set[int] = set()
    for stream, own in by_stream.items():
        kept.update(own[:: math.ceil(len(own) / _MOST_A_SECOND.get(stream.role, len(own)))])
    return [entries[index] for index in sorted(kept)]


def try_navigation(source: Recording | Detections, scenario: Scenario, target: Target, findings: Findings) -> None:
    """The trial gives one estimate a second, whatever rate the scenario asks for."""
    scenario = scenario.model_copy(update={"filter": scenario.filter.model_copy(update={"output_rate_hz": 1.0})})
    if isinstance(source, Recording):
        pipeline = Pipeline(scenario.navigation(), target, log=Once(findings.fault))
        stream = bag_estimates(source, scenario, pipeline, keep=_thinned)
    else:
        pipeline = Pipeline(scenario.navigation(), target, origin_ns=0, log=Once(findings.fault))
        stream = csv_estimates(source, scenario, pipeline)
    estimates = list(islice(stream, _STRETCH_S))
    if not (posed := [estimate for estimate in estimates if estimate.state is not None]):
        cause = commonest_cause(estimate.cause for estimate in estimates)
        say = findings.problem if len(estimates) >= _ENOUGH_FOR_A_TRACK_S else findings.note
        say(
            "; ".join(filter(None, [f"the filter has no pose in the first {len(estimates)} s: {cause}", advice(cause)]))
        )
        return
    findings.found(f"the filter has a pose in {len(posed)} of the first {len(estimates)} s")
    if isinstance(source, Recording):
        sensors = [name for name in (*scenario.all_cameras, *scenario.all_lidars) if name in source.sensors]
        if len(sensors) > 1:
            _name_calibration(pipeline.filter, sensors, posed[-1], findings)
        _name_gyro(pipeline.filter.sensors[Gyro.NAME], posed[-1], findings)
        for name in sensors:
            _name_untimed_scans(source, pipeline.filter.sensors[name], posed[-1], findings)
    _name_warnings(estimates[-1], findings)


def _stated(last: Estimate, labels: Sequence[str], factor: float, unit: str, zero: float = 0.0) -> str:
    """Give those figures in a unit, with the widest of their sigmas."""
    values = ", ".join(f"{round(factor * (last.figures[label] - zero), 2) + 0:g}" for label in labels)
    sigma = factor * max(last.figures[f"sd_{label}"] for label in labels)
    return f"{f'({values})' if len(labels) > 1 else values} +- {round(sigma, 2):g} {unit}"


def _calibration_of(sensor: str, last: Estimate) -> str:
    mount = extrinsics.labels(sensor)
    terms = (
        ("shift", mount[:3], 1e3, "mm", 0),
        ("turn", mount[3:6], math.degrees(1), "deg", 0),
        ("clock", mount[6:], 1e3, "ms", 0),
        ("focal length", [camera_figure(sensor, "focal_scale")], 100, "%", 1),
    )
    return ", ".join(
        f"{words} {_stated(last, labels, factor, unit, zero)}"
        for words, labels, factor, unit, zero in terms
        if last.figures.get(f"sd_{labels[0]}")
    )


def _name_calibration(navigation: Filter, sensors: Sequence[str], last: Estimate, findings: Findings) -> None:
    """Say how each sensor differs from what is stated, and which of those differences are faults."""
    if not (navigation.state and navigation.track):
        return
    for name in sensors:
        # A LiDAR serves by its depths alone where the target has no mesh, so only a camera must have been fused.
        if isinstance(navigation.sensors[name], CameraSensor) and name not in navigation.track.fused_t:
            findings.note(f"{spoken(name)}'s images have not been fused, so its calibration is not checked")
        elif calibration := _calibration_of(name, last):
            findings.found(f"{spoken(name)}, as the filter finds it: {calibration}")
    faults = rig_faults(navigation.state.belief)
    for fault in faults:
        findings.problem(fault)
    if not faults:
        findings.found("no mount, clock or focal length is seen to be off")


def _name_gyro(gyro: Sensor, last: Estimate, findings: Findings) -> None:
    if GYRO_LABELS[0] in last.figures and math.isfinite(gyro.activity.last_t):
        bias = _stated(last, GYRO_LABELS, math.degrees(3600), "deg/h")
        findings.found(f"the gyro, as the filter finds it: bias {bias}")


def _name_untimed_scans(source: Recording, sensor: Sensor, last: Estimate, findings: Findings) -> None:
    assert last.state is not None
    reading = sensor.reading if isinstance(sensor, LidarSensor) else None
    if not (reading and isinstance(reading.cloud, Scan)) or reading.lidar.scanning is False:
        return
    if reading.cloud.times_s is None and topics.of_sensor(topics.CLOUD, sensor.name) in source.sources.values():
        turn_deg = math.degrees(np.linalg.norm(last.state[10:13])) * _USUAL_SCAN_S
        findings.found(
            f"no point times, so each cloud is taken as instant; if {spoken(sensor.name)} scans, this target turns "
            f"by {turn_deg:.2f} deg in each {_USUAL_SCAN_S:g} s of a scan, and the pose may be as wrong"
        )


def _name_warnings(last: Estimate, findings: Findings) -> None:
    for warning in filter(None, last.warning.split("; ")):
        if not any(warning in line for line in findings.lines):
            findings.problem(warning)
