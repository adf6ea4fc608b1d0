"""A run's `summary.json`: its figures, its requirements, its events and its verdict."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from relnav_analysis.metrics import PARTS, headline, summarise
from relnav_analysis.review.compliance import checks, in_words, tally
from relnav_analysis.review.events import events
from relnav_analysis.review.flight import flight_figures
from relnav_analysis.review.phases import phase_figures
from relnav_analysis.review.provenance import read_provenance
from relnav_analysis.review.requirements import Requirement, read_requirements
from relnav_analysis.review.scored_run import ScoredRun
from relnav_analysis.review.scores import Scores, sizes_of
from relnav_analysis.review.verdict import verdict
from relnav_analysis.run_folder import (
    Run,
    aligned,
    is_simulated,
    read_experiment,
)
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_sim_bridge.settings import Burn


def _accuracy(scores: Scores, scored: Array) -> dict[str, Any]:
    if not np.isfinite(scores.errors[scored, 0]).any():
        return {}
    sizes = dict(zip(PARTS, (sizes_of(scores.errors) * list(PARTS.values())).T, strict=True))
    worst, p99 = (
        {part: scores.percentile(values, percent, scored) or (None, None) for part, values in sizes.items()}
        for percent in (100, 99)
    )
    return {
        "worst_error": {part: value for part, (value, _) in worst.items()},
        "worst_error_t": {part: t for part, (_, t) in worst.items()},
        "p99_error": {part: value for part, (value, _) in p99.items()},
    }


def _misleading(scores: Scores) -> dict[str, float]:
    if not scores.is_judged.any():
        return {}
    figures = {"misleading_s": scores.seconds(scores.is_misleading)}
    if scores.is_warned is not None:
        figures["misleading_in_silence_s"] = scores.seconds(scores.is_misleading & ~scores.is_warned)
    return figures


def _protection(table: dict[str, Array], scores: Scores) -> dict[str, Any]:
    bounded = np.isfinite(scores.protection).all(axis=1)
    if not bounded.any():
        return {}
    median_m, median_rad = np.median(scores.protection[bounded], axis=0).tolist()
    figures = {
        "median_m": median_m,
        "median_deg": float(np.degrees(median_rad)),
        "fault_tolerant_share": float(np.mean(aligned(table, ["fault_tolerant"], scores.t)[bounded] > 0)),
    }
    if (compared := bounded & np.isfinite(scores.pose_errors).all(axis=1)).any():
        figures["exceeded_s"] = scores.seconds(scores.is_past_protection)
        figures["exceeded_share"] = float(scores.is_past_protection[compared].mean())
    return {"protection": figures}


def _safety(scored: ScoredRun) -> dict[str, Any]:
    scores = scored.scores
    figures: dict[str, Any] = {}
    if "clearance_m" in scores.margins:
        least = int(np.nanargmin(scores.margins["clearance_m"]))
        figures["least_clearance_m"] = float(scores.margins["clearance_m"][least])
        figures["least_clearance_t"] = float(scores.t[least])
    if len(scored.flown["t"]):
        goal = None
        with suppress(InputError):
            goal = read_experiment(scored.run.folder).goal
        figures["flight"] = flight_figures(scored.flown, scored.guided["stage"], goal)
    return figures


def _burns(run: Run) -> Sequence[Burn]:
    """A recording's scenario may have a `truth` section too, which says nothing of what was flown."""
    with suppress(InputError):
        return read_experiment(run.folder).truth.burns if is_simulated(run.folder) else ()
    return ()


def _own_requirements(run: Run) -> Sequence[Requirement]:
    path = run.folder / "scenario.yaml"
    return read_requirements(path) if path.is_file() else ()


def record(scored: ScoredRun, requirements: Sequence[Requirement] | None = None) -> dict[str, Any]:
    """`requirements` take the place of those in the run's scenario."""
    run, scores = scored.run, scored.scores
    summary = summarise(run, scores.errors, scored.latency["latency_s"])
    summary |= _accuracy(scores, scores.t >= summary["scored_from_s"])
    summary |= _misleading(scores) | _protection(run.estimate, scores) | _safety(scored)
    summary["phases"] = phase_figures(scored.positions, scores)
    required = _own_requirements(run) if requirements is None else requirements
    summary["requirements"] = [asdict(check) for check in checks(required, scores)]
    summary["events"] = [asdict(event) for event in events(scored, _burns(run))]
    opening = {"format_version": summary["format_version"], "verdict": verdict(run.estimate, scores, summary)}
    return opening | read_provenance(run.folder) | summary


def for_the_terminal(summary: dict[str, Any]) -> str:
    lines = [headline(summary)]
    if "no_pose" not in summary:
        lines.append("Verdict: {grade}. {reason}".format(**summary["verdict"]))
    elif summary["requirements"]:
        lines.append(tally(summary["requirements"]))
    if flight := summary.get("flight"):
        spent = f"{flight['delta_v_m_s']:.3g} m/s in {flight['duration_s']:g} s"
        lines.append(f"Flight: {spent}; the least true clearance was {flight['least_true_clearance_m']:.2f} m")
    return "\n".join([*lines, *map(in_words, summary["requirements"])])
