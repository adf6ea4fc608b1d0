"""The part of `relnav check` that navigates on the first stretch of an input, and reads what the filter made of it."""

import math
from itertools import islice

import numpy as np
from scipy.stats import chi2

from relnav._pipeline import Pipeline
from relnav._scenario import Scenario
from relnav.cli.findings import Findings
from relnav.cli.offline import bag_estimates, csv_estimates
from relnav_analysis.diagnosis import advice, commonest_cause
from relnav_filter.core.blocks import Belief
from relnav_filter.estimate import Estimate
from relnav_filter.states.extrinsics import LIDAR, parts
from relnav_filter.states.lens import LENS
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
_SURE_SIGMAS, _FALSE_ALARMS = 3.0, 1e-4
_ADVICE = "it is estimated in flight, and calibration.yaml in a run folder carries it to the next run"
_LEAST_TURN_RAD, _LEAST_SHIFT_M, _LEAST_CLOCK_S, _LEAST_SCALE = math.radians(0.2), 0.015, 0.02, 0.005
"""A ruler and a checkerboard do no better than these, so a smaller error is no fault."""


def _thinned(entries: list[Entry]) -> list[Entry]:
    skipped: set[int] = set()
    for stream, most in _MOST_A_SECOND.items():
        own = [index for index, entry in enumerate(entries) if topics.stream_of(entry.topic) is stream]
        skipped |= set(own) - set(own[:: max(math.ceil(len(own) / most), 1)])
    return [entry for index, entry in enumerate(entries) if index not in skipped]


def _lidar_faults(belief: Belief) -> list[str]:
    """A turn of the mount about the target's spin looks much like a late clock, so the two are tested together."""
    off, covariance = belief[LIDAR] - belief.layout.blocks[LIDAR].mean, belief.covariance_of(LIDAR)
    sigmas = np.sqrt(covariance.diagonal()).clip(1e-12)
    z, information = off / sigmas, np.linalg.pinv(covariance / np.outer(sigmas, sigmas), hermitian=True)
    # The score test of the clock, given that the mount is as stated. It has more power than that of all seven terms.
    clock_alone = parts(information @ z)[2] ** 2 > _SURE_SIGMAS**2 * parts(information.diagonal())[2]
    if not clock_alone and z @ information @ z < chi2.isf(_FALSE_ALARMS, len(z)):
        return []
    (shift_m, turn_rad, clock_s), (z_shift, z_turn, z_clock) = parts(off), parts(np.abs(z))
    millimetres = ", ".join(str(round(1e3 * term)) for term in shift_m)
    degrees = ", ".join(f"{math.degrees(term):.2f}" for term in turn_rad)
    mount = f"the LiDAR's mount is off by ({millimetres}) mm and ({degrees}) deg in the body's axes"
    clock = f"the LiDAR's clock is off: its stamps need {1e3 * clock_s:+.0f} ms (sigma {1e3 * parts(sigmas)[2]:.0f} ms)"
    terms = [
        (mount, np.linalg.norm(shift_m) > _LEAST_SHIFT_M, z_shift.max()),
        (mount, np.linalg.norm(turn_rad) > _LEAST_TURN_RAD, z_turn.max()),
        (clock, abs(clock_s) > _LEAST_CLOCK_S, z_clock),
    ]
    if sure := [words for words, is_large, most_z in terms if is_large and most_z > _SURE_SIGMAS]:
        return sure
    likely = dict.fromkeys(words for words, is_large, _ in terms if is_large)
    return [f"it seems that {', or '.join(likely)}"] if likely else []


def _name_calibration(belief: Belief, findings: Findings) -> None:
    faults = _lidar_faults(belief)
    off, sigma = belief[LENS][0] - belief.layout.blocks[LENS].mean[0], math.sqrt(belief.covariance_of(LENS)[0, 0])
    if abs(off) > max(_SURE_SIGMAS * sigma, _LEAST_SCALE):
        faults.append(f"the camera's focal length is {off:+.1%} from the stated one")
    for fault in faults:
        findings.problem(f"{fault}; {_ADVICE}")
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
    state = pipeline.sequencer.filter.state
    if state and scenario.camera.enabled and isinstance(source, Recording) and source.has(topics.CLOUD):
        _name_calibration(state.belief, findings)
    if (last := pipeline.sequencer.filter.latest.cloud) and isinstance(source, Recording):
        _name_untimed_scans(source, *last, posed[-1], findings)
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
