"""The part of `relnav check` that navigates on the first stretch of an input, and reads what the filter made of it."""

import math
from itertools import islice

import numpy as np

from relnav._scenario import Scenario
from relnav.cli.findings import Findings
from relnav.cli.offline import bag_estimates, csv_estimates
from relnav.cli.rig_faults import rig_faults
from relnav_analysis.diagnosis import advice, commonest_cause
from relnav_filter.core.blocks import Belief
from relnav_filter.estimate import Estimate
from relnav_filter.pipeline import Pipeline
from relnav_filter.sensors.lidar.sensor import LidarSensor
from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Lidar
from relnav_geometry.target import Target
from relnav_io.errors import Once
from relnav_perception.camera.detections import Detections
from relnav_ros import topics
from relnav_ros.bags.recording import Entry, Recording

_STRETCH_S, _ENOUGH_FOR_A_TRACK_S = 60, 30
_MOST_A_SECOND = {topics.IMAGE: 2, topics.CLOUD: 10}
_USUAL_SCAN_S = 0.1


def _thinned(entries: list[Entry]) -> list[Entry]:
    skipped: set[int] = set()
    for stream, most in _MOST_A_SECOND.items():
        own = [index for index, entry in enumerate(entries) if topics.stream_of(entry.topic) is stream]
        skipped |= set(own) - set(own[:: max(math.ceil(len(own) / most), 1)])
    return [entry for index, entry in enumerate(entries) if index not in skipped]


def _name_calibration(belief: Belief, findings: Findings) -> None:
    faults = rig_faults(belief)
    for fault in faults:
        findings.problem(fault)
    if not faults:
        findings.found("no mount, clock or focal length is seen to be off")


def try_navigation(source: Recording | Detections, scenario: Scenario, target: Target, findings: Findings) -> None:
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
    state = pipeline.filter.state
    if state and scenario.camera.enabled and isinstance(source, Recording) and source.has(topics.CLOUD):
        _name_calibration(state.belief, findings)
    for sensor in pipeline.filter.sensors.values():
        last = sensor.reading if isinstance(sensor, LidarSensor) else None
        if last and isinstance(last.cloud, Scan) and isinstance(source, Recording):
            _name_untimed_scans(source, last.cloud, last.lidar, posed[-1], findings)
    _name_warnings(estimates[-1], findings)


def _name_untimed_scans(source: Recording, scan: Scan, lidar: Lidar, last: Estimate, findings: Findings) -> None:
    assert last.state is not None
    if scan.times_s is None and lidar.scanning is not False and topics.CLOUD in source.sources.values():
        turn_deg = math.degrees(np.linalg.norm(last.state[10:13])) * _USUAL_SCAN_S
        findings.found(
            "no point times, so each cloud is taken as instant; if the LiDAR scans, this target turns by "
            f"{turn_deg:.2f} deg in each {_USUAL_SCAN_S:g} s of a scan, and the pose may be as wrong"
        )


def _name_warnings(last: Estimate, findings: Findings) -> None:
    for warning in filter(None, last.warning.split("; ")):
        if not any(warning in line for line in findings.lines):
            findings.problem(warning)
