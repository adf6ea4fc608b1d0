"""One seed of a campaign: every scenario is simulated once, and each of its variants navigates on those
measurements."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from relnav_analysis.campaign import closed_loop, integrity
from relnav_analysis.campaign.bank import Bank
from relnav_analysis.campaign.compliance import as_array
from relnav_analysis.campaign.draws import RECOVERY_S, disturbances_end, seeded
from relnav_analysis.campaign.faults import Fault, FaultySimulator, drawn_fault, with_fault
from relnav_analysis.campaign.plan import Case, MarkerNoise, Plan
from relnav_analysis.campaign.sources import CloudSource, FastSource, MarkerSource, Measured, PixelSource, with_outliers
from relnav_analysis.experiment import Experiment
from relnav_analysis.metrics import nearest_equal, scaled_nees, state_errors
from relnav_analysis.own_frame import in_own_frame, is_mapped
from relnav_analysis.review.compliance import checks as checks_of
from relnav_analysis.review.scores import PROTECTION, Scores
from relnav_dynamics.chaser import Fix
from relnav_filter.estimate import CALIBRATIONS, INERTIA_TERMS, MODES, Estimate, Mode
from relnav_filter.frames import FramePoses, frame_poses, predicted_frames
from relnav_filter.pipeline import Pipeline
from relnav_geometry.measurements import Corners
from relnav_geometry.rotations import triple
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_ros.topics import SECOND_NS
from relnav_sim_bridge.mass import true_mass
from relnav_sim_bridge.simulator import Instant, Simulator

Outcome = dict[str, Array]
TRACE_POINTS = 300
CALIBRATED = ("bias_m", *CALIBRATIONS, "hinge_rad")
"""The last is of the target's first hinge."""
_PREDICTED_EVERY_S = 60
_UNSEEN_BURN_S = 10.0
_POSE = [0, 1, 2, 6, 7, 8]
_WRONG = (0.5, math.radians(5))
_ASTRAY = (0.3, math.radians(2))
_OVERCONFIDENT = 32.9 / 12
"""The scaled NEES that a true covariance passes in one second of a thousand."""
_RECOVERED = (0.05, math.radians(0.5))


def _labels(target: Target, further: Sequence[str]) -> list[str]:
    return [*CALIBRATED[:-1], target.hinges[0].label if target.hinges else "", *further]


class Log:
    """One variant's estimates, a row a second."""

    def __init__(
        self, scenario: Experiment, case: Case, predict_from_s: float | None, further: Sequence[str] = ()
    ) -> None:
        """`further` names the figures that are logged after those of `CALIBRATED`."""
        self.scenario = scenario
        self.frame = next(iter(predicted_frames(case.target).values()))
        self.predictions: dict[int, FramePoses] = {}
        """Of that frame, by the second that each is for."""
        self._predict_from_s = math.inf if predict_from_s is None else predict_from_s
        self._labels = [kind + label for kind in ("", "sd_") for label in _labels(case.target, further)]
        self.pipeline = Pipeline(scenario, case.target, origin_ns=0, log=lambda _: None)
        self.pipeline.after_association = lambda stamp_ns, corners: with_outliers(corners, scenario, stamp_ns / 1e9)
        seconds = int(scenario.duration_s) + 1
        self.state = np.full((seconds, 13), np.nan)
        self.covariance = np.full((seconds, 12, 12), np.nan)
        self.calibration = np.full((seconds, 2, len(CALIBRATED) + len(further)), np.nan)
        """The estimates, then their sigmas."""
        self.mode = np.zeros(seconds, int)
        self.warnings = [""] * seconds
        self.is_excluding = np.zeros(seconds, bool)
        self.protection = np.full((seconds, len(PROTECTION)), np.nan)
        self.clearance_m = np.full(seconds, np.nan)
        self.figures = dict[str, float]()

    def note(self, second: int) -> Estimate:
        estimate = self.pipeline.estimate(second * SECOND_NS)
        self.mode[second] = MODES.index(estimate.mode)
        self.warnings[second] = estimate.warning
        self.is_excluding[second] = bool(estimate.excluded)
        self.protection[second] = [estimate.figures.get(name, math.nan) for name in PROTECTION]
        self.clearance_m[second] = estimate.figures.get("clearance_m", math.nan)
        self.figures = estimate.figures
        if estimate.state is not None:
            self.state[second], self.covariance[second] = estimate.state, estimate.covariance
            self.calibration[second].flat = [estimate.figures.get(name, math.nan) for name in self._labels]
        ahead = second + round(self.scenario.filter.prediction_horizon_s)
        if second >= self._predict_from_s and second % _PREDICTED_EVERY_S == 0:
            predicted = self.pipeline.filter.predict(ahead)
            if predicted.state is not None and predicted.covariance is not None:
                self.predictions[ahead] = frame_poses(self.frame, predicted.state[None], predicted.covariance[None])
        return estimate

    def end(self, seconds: int) -> None:
        """A run in closed loop may end before its scenario does."""
        for name, column in list(vars(self).items()):
            if isinstance(column, np.ndarray) or name == "warnings":
                setattr(self, name, column[:seconds])


class Flown(NamedTuple):
    """The truth, a row a second."""

    state: Array
    calibration: Array
    dark: Array
    fault: Fault | None = None
    pilot: closed_loop.Pilot | None = None


def _source(
    plan: Plan,
    case: Case,
    simulator: Simulator,
    scenario: Experiment,
    bank: Bank | None,
    detected: dict[bytes, Corners],
) -> FastSource | CloudSource | PixelSource | MarkerSource:
    if plan.file.source == "markers":
        return MarkerSource(scenario, simulator, plan.file.marker_noise or MarkerNoise())
    if plan.file.source == "pixels" and scenario.all_cameras:
        return PixelSource(scenario, case.target, simulator, detected)
    if plan.file.source == "fast" and bank:
        registering = any(variant.filter.use_cloud for variant in case.variants.values())
        return FastSource(scenario, case.target, simulator, bank, registering=registering)
    return CloudSource(scenario, case.target, simulator, bank if scenario.all_cameras else None)


def navigate(
    plan: Plan, case: Case, seed: int, bank: Bank | None, detected: dict[bytes, Corners]
) -> tuple[dict[str, Log], Flown]:
    """Give each variant's log, and the truth."""
    faults = plan.file.faults
    fault = None
    if faults:
        fault = drawn_fault(
            faults.kinds, faults.onset_s, seed, both=faults.both_sensors, blackout_share=faults.blackout_share
        )

    def drawn(given: Experiment) -> Experiment:
        return seeded(with_fault(given, case.target, fault) if fault else given, case.target, plan.file.draws, seed)

    scenario = drawn(case.scenario)
    further = plan.further_calibrations
    labels = _labels(case.target, further)
    logs = {
        name: Log(drawn(variant), case, plan.file.predict_from_s, further) for name, variant in case.variants.items()
    }
    commanded = scenario.controller == "guidance"
    simulator = (
        FaultySimulator(scenario, case.target, fault, commanded=commanded)
        if fault
        else Simulator(scenario, case.target, commanded=commanded)
    )
    pilot = closed_loop.Pilot(scenario, case.target, simulator) if commanded else None
    source = _source(plan, case, simulator, scenario, bank, {} if fault else detected)
    truth = []
    for instant in simulator.instants():
        fix = simulator.fix(instant) if instant.has_fix else None
        _feed([log.pipeline for log in logs.values()], simulator, instant, fix, source.measure(instant))
        if pilot:
            pilot.sense(instant, fix)
        if not instant.t.is_integer():
            continue
        estimates = [log.note(int(instant.t)) for log in logs.values()]
        figures = simulator.true_figures(instant)
        truth.append((instant.relative, [figures.get(name, math.nan) for name in labels], instant.sunlight == 0))
        if pilot and pilot.fly(instant, estimates[0]).is_last:
            break
    for log in logs.values():
        log.end(len(truth))
    state, calibration, dark = map(np.array, zip(*truth, strict=True))
    return logs, Flown(state, calibration, dark, fault, pilot)


def _feed(
    pipelines: list[Pipeline], simulator: Simulator, instant: Instant, fix: Fix | None, measured: Measured
) -> None:
    world, stamp_ns = simulator.world, round(instant.t * 1e6) * 1000
    is_published = world.truth.chaser.published
    thrust = simulator.thrust(instant) if is_published else None
    rate = world.imu.R_body_frame @ simulator.rate(instant) if is_published and world.imu.gyro else None
    for pipeline in pipelines:
        if fix:
            pipeline.add_fix(stamp_ns, fix)
        if thrust:
            pipeline.add_thrust(stamp_ns, thrust)
        if rate is not None:
            pipeline.add_rate(stamp_ns, triple(rate, 0))
        for name, cloud in measured.clouds.items():
            pipeline.add_cloud(stamp_ns, cloud, world.all_lidars[name], name)
        for name, corners in measured.corners.items():
            pipeline.add_detections(stamp_ns, corners, world.all_cameras[name], name, measured.images.get(name))


def _longest(flags: Array) -> int:
    edges = np.flatnonzero(np.diff(np.r_[0, flags, 0]))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def _prediction_sums(log: Log, truth: Array) -> Array:
    """Their number, their squared errors of position, and their z² for each axis."""
    sums = np.zeros(3)
    for second, predicted in log.predictions.items():
        if second >= len(truth):
            continue
        error_m = frame_poses(log.frame, truth[second][None], np.zeros((1, 12, 12))).position_m - predicted.position_m
        sums += 1, np.square(error_m).sum(), np.mean(error_m**2 / predicted.covariance[0].diagonal()[:3])
    return sums


def _trace(values: Array, seconds: Array) -> Array:
    """Give the rows of those seconds, with NaN after the run's end."""
    trace = np.full((len(seconds), *values.shape[1:]), np.nan, np.float32)
    flown = seconds < len(values)
    trace[flown] = values[seconds[flown]]
    return trace


def _of_the_flight(log: Log, flown: Flown) -> Outcome:
    if not flown.pilot:
        return {}
    sigmas_m = [math.sqrt(each.covariance[0, :3, :3].trace()) for each in log.predictions.values()]
    return {"flight": closed_loop.as_array(flown.pilot.figures(sigmas_m))}


def outcome(log: Log, flown: Flown, from_s: float, inertia: Array) -> Outcome:
    """Sums over the scored seconds, which add up across runs, and thinned traces for the plots."""
    symmetry, dark = log.pipeline.filter.design.symmetry, flown.dark
    if is_mapped(log.scenario.target):
        truth = in_own_frame(flown.state, log.state, is_round=symmetry is not None and symmetry.axis is not None)
    else:
        truth = nearest_equal(flown.state, log.state, symmetry)
    errors = state_errors(truth, log.state)
    sigmas = np.sqrt(log.covariance.diagonal(axis1=1, axis2=2))
    sizes = np.linalg.norm(errors.reshape(-1, 4, 3), axis=2)
    nees = scaled_nees(errors, log.covariance)
    best_mode: Mode = "tracking" if log.scenario.all_cameras else "lidar_only"
    if flown.pilot:  # it starts too far away for a pose
        from_s += np.isfinite(sizes[:, 0]).argmax()
    scored, tracking = np.arange(len(truth)) >= from_s, log.mode == MODES.index(best_mode)
    has_pose = np.isfinite(sizes[:, 0])
    posed = scored & has_pose
    seconds = int(log.scenario.duration_s) + 1
    traced = np.arange(0, seconds, -(-seconds // TRACE_POINTS))
    checks = [math.ceil(end) + RECOVERY_S for end in disturbances_end(log.scenario)]
    checks = [second for second in checks if second < len(truth)]
    dawns = np.flatnonzero(dark[:-1] & ~dark[1:])
    true_terms = inertia[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] / np.trace(inertia)
    learnt = np.array([log.figures.get(f"inertia_{term}", np.nan) for term in INERTIA_TERMS])
    estimated = posed[:, None] & (log.calibration[:, 1] > 0) & np.isfinite(flown.calibration)
    miscalibration = np.where(estimated, flown.calibration - log.calibration[:, 0], 0)
    settled = posed.copy()
    for burn in log.scenario.truth.burns:
        if not burn.announced:
            settled[math.ceil(burn.at_s) : math.floor(burn.at_s + burn.duration_s + _UNSEEN_BURN_S) + 1] = False
    t, range_m = np.arange(len(truth), dtype=float), np.linalg.norm(flown.state[:, :3], axis=1)
    scores = Scores(t, np.ones(len(t)), has_pose, range_m, errors, sigmas, log.protection, np.array(log.warnings) != "")
    scores = replace(scores, margins={"clearance_m": log.clearance_m})
    if flown.pilot:
        scores = replace(scores, margins={**scores.margins, **flown.pilot.margins()})
    return {
        **integrity.of_run(scores, log.warnings, log.is_excluding, flown.fault),
        "checks": as_array(checks_of(log.scenario.requirements, scores)),
        "settled_nees": np.array([np.nansum(nees[settled]), settled.sum()]),
        "prediction": _prediction_sums(log, truth),
        "last_calibration": np.array([flown.calibration[-1] - log.calibration[-1, 0], log.calibration[-1, 1]]),
        "astray_s": np.array(_longest(tracking & (sizes[:, [0, 2]] > _ASTRAY).any(axis=1))),
        "calibration_seconds": estimated.sum(axis=0),
        "calibration_squares": np.square(miscalibration).sum(axis=0),
        "calibration_z_squares": np.square(miscalibration / np.where(estimated, log.calibration[:, 1], 1)).sum(axis=0),
        "z_squares": np.square(errors / sigmas)[posed][:, _POSE].sum() / len(_POSE),
        "seconds": np.array([scored.sum(), posed.sum(), (posed & ~dark).sum()]),
        "squares": np.square(errors[posed]).sum(axis=0),
        "lit_squares": np.square(errors[posed & ~dark]).sum(axis=0),
        "sizes": sizes[posed].sum(axis=0),
        "range_share_squares": np.square(sizes[posed, 0] / np.linalg.norm(truth[posed, :3], axis=1)).sum(),
        "nees": np.nansum(nees[posed]),
        "overconfident": np.array([(nees[posed] > _OVERCONFIDENT).sum(), _longest(posed & (nees > _OVERCONFIDENT))]),
        "modes": np.bincount(log.mode[scored], minlength=len(MODES)),
        "first_tracking_s": np.array(np.argmax(tracking) if tracking.any() else np.nan),
        "first_pose_s": np.array(np.argmax(has_pose) if has_pose.any() else np.nan),
        "posed_from_s": np.array(np.flatnonzero(~has_pose).max(initial=-1) + 1),
        "wrong_s": np.array(_longest(tracking & (sizes[:, [0, 2]] > _WRONG).any(axis=1))),
        "diverged": np.array((scored & ~(sizes[:, [0, 2]] <= _WRONG).all(axis=1)).sum() > 0.1 * scored.sum()),
        "recovered": np.array((tracking[checks] & (sizes[checks][:, [0, 2]] < _RECOVERED).all(axis=1)).all()),
        "dark_sigmas": np.nan_to_num(np.abs(errors / sigmas)[dark & scored][:, _POSE]).max(initial=0),
        "dawn_attitude_deg": np.degrees(sizes[dawns, 2].max(initial=0)),
        "dawn_wait_s": np.array(max((np.argmax(np.r_[tracking[dawn + 1 :], True]) for dawn in dawns), default=0)),
        "inertia_error": np.abs(learnt[:3] / true_terms[:3] - 1).max(),
        "widenings": np.array(log.figures.get("widenings", 0)),
        "repairs": np.array(log.figures.get("repairs", 0)),
        "t": traced,
        "dark": _trace(dark, traced) > 0,
        "errors": _trace(errors, traced),
        "sigmas": _trace(sigmas, traced),
        "nees_trace": _trace(nees, traced),
        **_of_the_flight(log, flown),
    }


def _outcomes(plan: Plan, seed: int, bank: Bank | None) -> Iterator[Outcome]:
    detected: dict[bytes, Corners] = {}
    for case in plan.cases:
        logs, flown = navigate(plan, case, seed, bank, detected)
        inertia = true_mass(case.scenario.truth, case.target)[1]
        yield from (outcome(log, flown, plan.file.score_from_s, inertia) for log in logs.values())


def run_seed(plan: Plan, seed: int, bank: Bank | None) -> list[Outcome]:
    """In the order of `plan.labels`. It writes nothing: a worker needs no folder in common with the client."""
    cv2.setNumThreads(1)
    return list(_outcomes(plan, seed, bank))
