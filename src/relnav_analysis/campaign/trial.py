"""One seed of a campaign: every scenario is simulated once, and each of its variants navigates on those
measurements."""

import math
from collections.abc import Iterator

import cv2
import numpy as np

from relnav_analysis.campaign.bank import Bank
from relnav_analysis.campaign.draws import RECOVERY_S, disturbances_end, seeded
from relnav_analysis.campaign.plan import Case, Plan
from relnav_analysis.campaign.sources import FastSource, PixelSource, with_outliers
from relnav_analysis.experiment import Experiment
from relnav_analysis.metrics import scaled_nees, state_errors
from relnav_filter.estimate import INERTIA_TERMS, MODES
from relnav_filter.filter import Filter
from relnav_geometry.measurements import Corners
from relnav_io.arrays import Array
from relnav_sim_bridge.simulator import Simulator

Outcome = dict[str, Array]
TRACE_POINTS = 300
_TRACKING = MODES.index("tracking")
_WRONG = (0.5, math.radians(5))
_OVERCONFIDENT = 32.9 / 12
"""The scaled NEES that a true covariance passes in one second of a thousand."""
_RECOVERED = (0.05, math.radians(0.5))


class Log:
    """One variant's estimates, a row a second."""

    def __init__(self, scenario: Experiment, case: Case) -> None:
        self.scenario, self.filter = scenario, Filter(scenario.filter, case.target, scenario)
        seconds = int(scenario.duration_s) + 1
        self.state = np.full((seconds, 13), np.nan)
        self.covariance = np.full((seconds, 12, 12), np.nan)
        self.mode = np.zeros(seconds, int)
        self.eclipse = np.zeros(seconds, bool)
        self.figures = dict[str, float]()

    def note(self, second: int) -> None:
        estimate = self.filter.estimate(float(second))
        self.mode[second] = MODES.index(estimate.mode)
        self.eclipse[second] = estimate.eclipse
        self.figures = estimate.figures
        if estimate.state is not None:
            self.state[second], self.covariance[second] = estimate.state, estimate.covariance


def navigate(
    plan: Plan, case: Case, seed: int, bank: Bank | None, detected: dict[bytes, Corners]
) -> tuple[dict[str, Log], Array, Array]:
    """Each variant's log, and for each second the truth and whether it was dark."""
    scenario = seeded(case.scenario, case.target, plan.file.draws, seed)
    logs = {
        name: Log(seeded(variant, case.target, plan.file.draws, seed), case) for name, variant in case.variants.items()
    }
    simulator, truth, dark = Simulator(scenario, case.target), [], []
    source = (
        FastSource(
            scenario, case.target, simulator, bank, registering=any(v.filter.use_cloud for v in case.variants.values())
        )
        if bank
        else PixelSource(scenario, case.target, simulator, detected)
    )
    for instant in simulator.instants():
        t, (corners, cloud) = instant.t, source.measure(instant)
        corners = None if corners is None else with_outliers(corners, scenario, t)
        own = (simulator.fix(instant), simulator.thrust(instant)) if scenario.truth.chaser.published else None
        for log in logs.values():
            if own:
                log.filter.chaser.add_fix(t, own[0])
                log.filter.chaser.add_thrust(t, own[1])
            if cloud is not None:
                log.filter.add_cloud(t, cloud, scenario.lidar)
            if corners is not None:
                log.filter.add_corners(t, corners, scenario.camera)
            if t.is_integer():
                log.note(int(t))
        if t.is_integer():
            truth.append(instant.relative)
            dark.append(instant.sunlight == 0)
    return logs, np.array(truth), np.array(dark)


def _longest(flags: Array) -> int:
    edges = np.flatnonzero(np.diff(np.r_[0, flags, 0]))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def outcome(log: Log, truth: Array, dark: Array, from_s: float, inertia: Array) -> Outcome:
    """Sums over the scored seconds, which add up across runs, and thinned traces for the plots."""
    errors = state_errors(truth, log.state)
    sigmas = np.sqrt(log.covariance.diagonal(axis1=1, axis2=2))
    sizes = np.linalg.norm(errors.reshape(-1, 4, 3), axis=2)
    nees = scaled_nees(errors, log.covariance)
    scored, tracking = np.arange(len(truth)) >= from_s, log.mode == _TRACKING
    posed = scored & np.isfinite(sizes[:, 0])
    thinned = slice(None, None, -(-len(truth) // TRACE_POINTS))
    checks = [math.ceil(end) + RECOVERY_S for end in disturbances_end(log.scenario)]
    checks = [second for second in checks if second < len(truth)]
    dawns = np.flatnonzero(dark[:-1] & ~dark[1:])
    true_terms = inertia[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] / np.trace(inertia)
    learnt = np.array([log.figures.get(f"inertia_{term}", np.nan) for term in INERTIA_TERMS])
    return {
        "seconds": np.array([scored.sum(), posed.sum(), (posed & ~dark).sum()]),
        "squares": np.square(errors[posed]).sum(axis=0),
        "lit_squares": np.square(errors[posed & ~dark]).sum(axis=0),
        "sizes": sizes[posed].sum(axis=0),
        "range_share_squares": np.square(sizes[posed, 0] / np.linalg.norm(truth[posed, :3], axis=1)).sum(),
        "nees": np.nansum(nees[posed]),
        "overconfident": np.array([(nees[posed] > _OVERCONFIDENT).sum(), _longest(posed & (nees > _OVERCONFIDENT))]),
        "modes": np.bincount(log.mode[scored], minlength=len(MODES)),
        "first_tracking_s": np.array(np.argmax(tracking) if tracking.any() else np.nan),
        "wrong_s": np.array(_longest(tracking & (sizes[:, [0, 2]] > _WRONG).any(axis=1))),
        "diverged": np.array((scored & ~(sizes[:, [0, 2]] <= _WRONG).all(axis=1)).sum() > 0.1 * scored.sum()),
        "recovered": np.array((tracking[checks] & (sizes[checks][:, [0, 2]] < _RECOVERED).all(axis=1)).all()),
        "dark_sigmas": np.nan_to_num(np.abs(errors / sigmas)[dark & scored][:, [0, 1, 2, 6, 7, 8]]).max(initial=0),
        "dawn_attitude_deg": np.degrees(sizes[dawns, 2].max(initial=0)),
        "dawn_wait_s": np.array(max((np.argmax(np.r_[tracking[dawn + 1 :], True]) for dawn in dawns), default=0)),
        "inertia_error": np.abs(learnt[:3] / true_terms[:3] - 1).max(),
        "widenings": np.array(log.figures.get("widenings", 0)),
        "repairs": np.array(log.figures.get("repairs", 0)),
        "t": np.arange(len(truth))[thinned],
        "dark": dark[thinned],
        "errors": errors[thinned].astype(np.float32),
        "sigmas": sigmas[thinned].astype(np.float32),
        "nees_trace": nees[thinned].astype(np.float32),
    }


def _outcomes(plan: Plan, seed: int, bank: Bank | None) -> Iterator[Outcome]:
    detected: dict[bytes, Corners] = {}
    for case in plan.cases:
        logs, truth, dark = navigate(plan, case, seed, bank, detected)
        inertia = np.array(case.scenario.truth.inertia_kg_m2 or case.target.inertia_kg_m2)
        yield from (outcome(log, truth, dark, plan.file.score_from_s, inertia) for log in logs.values())


def run_seed(plan: Plan, seed: int, bank: Bank | None) -> list[Outcome]:
    """In the order of `plan.labels`. It writes nothing: a worker needs no folder in common with the client."""
    cv2.setNumThreads(1)
    return list(_outcomes(plan, seed, bank))
