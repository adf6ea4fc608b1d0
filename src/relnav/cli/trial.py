"""The part of `relnav check` that navigates on the first stretch of an input, and reads what the filter made of it."""

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np

from relnav._pipeline import Pipeline
from relnav._scenario import Scenario
from relnav.cli.findings import Findings
from relnav.cli.offline import bag_estimates, csv_estimates
from relnav_analysis.diagnosis import commonest_cause, remedy
from relnav_filter.estimate import Estimate
from relnav_geometry.target import Target
from relnav_io.errors import Once
from relnav_perception.detections import Detections
from relnav_ros import topics
from relnav_ros.bags.recording import Entry, Recording

_STRETCH_S, _ENOUGH_FOR_A_TRACK_S = 60, 30
_MOST_A_SECOND = {topics.IMAGE: 2, topics.CLOUD: 10}
_SURE_SIGMAS = 3.0
_LEAST_TURN_RAD, _LEAST_SHIFT_M, _LEAST_CLOCK_S, _LEAST_SCALE = math.radians(0.2), 0.015, 0.02, 0.005
"""A ruler and a checkerboard do no better than these, so a smaller error is no fault."""


def _thinned(entries: list[Entry]) -> list[Entry]:
    skipped: set[int] = set()
    for stream, most in _MOST_A_SECOND.items():
        own = [index for index, entry in enumerate(entries) if topics.stream_of(entry.topic) is stream]
        skipped |= set(own) - set(own[:: max(math.ceil(len(own) / most), 1)])
    return [entry for index, entry in enumerate(entries) if index not in skipped]


def _is_off(figures: dict[str, float], labels: Iterable[str], least: float, stated: float = 0.0) -> bool:
    """Beyond doubt on some axis, and large enough to matter."""
    offs, sigmas = np.array([(figures.get(n, stated) - stated, figures.get(f"sd_{n}", 0.0)) for n in labels]).T
    return bool((np.abs(offs) > _SURE_SIGMAS * sigmas).any() and np.linalg.norm(offs) > least)


def name_calibration(figures: dict[str, float], findings: Findings) -> None:
    shift, turn = [f"lidar_{axis}_m" for axis in "xyz"], [f"lidar_r{axis}_rad" for axis in "xyz"]
    advice = "; it is estimated in flight, and calibration.yaml in a run folder carries it to the next run"
    before = len(findings.problems)
    if _is_off(figures, shift, _LEAST_SHIFT_M) or _is_off(figures, turn, _LEAST_TURN_RAD):
        millimetres = ", ".join(str(round(1e3 * figures.get(label, 0))) for label in shift)
        degrees = ", ".join(f"{math.degrees(figures.get(label, 0)):.2f}" for label in turn)
        findings.problem(
            f"the LiDAR's mount is off by ({millimetres}) mm and ({degrees}) deg in the body's axes{advice}"
        )
    if _is_off(figures, ["lidar_clock_s"], _LEAST_CLOCK_S):
        needed = f"{1e3 * figures['lidar_clock_s']:+.0f} ms (sigma {1e3 * figures['sd_lidar_clock_s']:.0f} ms)"
        findings.problem(f"the LiDAR's clock is off: its stamps need {needed}{advice}")
    if _is_off(figures, ["focal_scale"], _LEAST_SCALE, stated=1.0):
        findings.problem(f"the camera's focal length is {figures['focal_scale'] - 1:+.1%} from the stated one{advice}")
    if len(findings.problems) == before and "lidar_clock_s" in figures:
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
        say(f"the filter has no pose in the first {len(estimates)} s: {cause}; {remedy(cause).partition('. Or ')[0]}")
        return
    findings.found(f"the filter has a pose in {len(posed)} of the first {len(estimates)} s")
    if scenario.camera.enabled and isinstance(source, Recording) and source.has(topics.CLOUD):
        name_calibration(posed[-1].figures, findings)
    _name_warnings(estimates[-1], findings)


def _name_warnings(last: Estimate, findings: Findings) -> None:
    for warning in filter(None, last.warning.split("; ")):
        if not any(warning in line for line in findings.lines):
            findings.problem(warning)
