"""A run's grade, and its reasons."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from relnav_analysis.diagnosis import commonest_cause
from relnav_analysis.metrics import OVERCONFIDENT, SETTLING_S
from relnav_analysis.review.compliance import tally
from relnav_analysis.review.events import rows_naming, suspicions
from relnav_analysis.review.scores import MISLEADING_SIGMAS, Scores
from relnav_analysis.run_folder import words
from relnav_filter.tracking.integrity.protection import RISK
from relnav_io.arrays import Array

Finding = tuple[str, str]
"""A grade, and a sentence that gives its reason."""
_GRADES = ("bad", "warning", "unknown", "good")
_UNDERCONFIDENT = 0.5
_LEAST_COVERAGE = 0.99
_TIME_TO_ALERT_S = 3.0
"""No test can find a fault at once, so a pose may mislead for this long before a warning is due."""
_MOST_NAMED = 3
_FAR_SHARE = 2.0
"""A run that tracked the target from this many times the range of its first pose was not slow to acquire it."""


def _consistency(summary: dict[str, Any]) -> Finding:
    if why := summary.get("no_pose"):
        since = f"No pose from {summary['scored_from_s']:.12g} s on."
        return "bad", f"{since} The likeliest cause: {why['cause']}. What to try: {why['try']}."
    snees = summary.get("snees")
    measure = summary["mean_nis"] if snees is None else snees
    if measure is None:
        return "unknown", "Consistency cannot be judged without truth or a camera's innovations."
    if measure > OVERCONFIDENT:
        return "bad", "The covariance is too small for the errors: do not trust it."
    if snees is None:
        return "good", "The innovations fit the covariance; without truth, a steady bias would not show."
    if snees < _UNDERCONFIDENT:
        return "good", "The covariance is wider than the errors need."
    return "good", "The covariance matches the errors."


def _availability(table: dict[str, Array], scores: Scores, summary: dict[str, Any]) -> Iterator[Finding]:
    if "no_pose" in summary:
        return
    since_first = scores.t >= summary["first_pose_s"]
    was_far = (scores.range_m[~since_first] > _FAR_SHARE * scores.range_m[since_first][0]).any()
    was_known = np.isin(words(table, "phase")[~since_first], ("bearing", "position")).any()
    if (wait_s := summary["first_pose_s"] - scores.t[0]) > SETTLING_S and not (was_far and was_known):
        yield "warning", f"The first pose took {wait_s:.0f} s."
    missing = since_first & ~scores.is_posed
    if missing.sum() > (1 - _LEAST_COVERAGE) * since_first.sum():
        yield "warning", f"After the first pose, there was none for {scores.seconds(missing):g} s."


def _integrity(summary: dict[str, Any]) -> Iterator[Finding]:
    wrong = f"The pose was over {MISLEADING_SIGMAS:g} sigma wrong for"
    if (silent_s := summary.get("misleading_in_silence_s", 0)) > _TIME_TO_ALERT_S:
        yield "bad", f"{wrong} {silent_s:g} s with no warning."
    elif (misleading_s := summary.get("misleading_s", 0)) > _TIME_TO_ALERT_S:
        yield "warning", f"{wrong} {misleading_s:g} s."
    protection = summary.get("protection", {})
    if protection.get("exceeded_share", 0) > RISK:
        yield "warning", f"An error was past its protection level for {protection['exceeded_s']:g} s."


def _health(table: dict[str, Array], scores: Scores) -> Iterator[Finding]:
    for sensor, holds in rows_naming(words(table, "excluded"), str.split).items():
        yield "warning", f"The sensor {sensor} was excluded for {scores.seconds(holds):g} s."
    warnings = suspicions(table)
    if warned_s := scores.seconds(warnings != ""):
        yield "warning", f"The status warned for {warned_s:g} s: {commonest_cause(warnings.tolist())}."


def _before_the_pose(phases: dict[str, dict[str, Any]]) -> Iterator[Finding]:
    for phase, figures in phases.items():
        if phase != "pose" and (wrong_s := figures.get("misleading_s", 0)) > _TIME_TO_ALERT_S:
            wrong = f"over {MISLEADING_SIGMAS:g} sigma wrong for {wrong_s:g} s"
            yield "warning", f"In the phase {phase}, the position was {wrong}."


def _flight(flight: dict[str, Any] | None) -> Iterator[Finding]:
    if not flight:
        return
    if flight["least_true_clearance_m"] < 0:
        yield "bad", f"The chaser touched the target at {flight['least_true_clearance_t']:.12g} s."
    if flight.get("reached"):
        yield "good", f"The chaser held at its goal for {flight['held_s']:g} s, on {flight['delta_v_m_s']:.3g} m/s."
    elif "reached" in flight:
        yield "warning", "The chaser did not complete the hold at its goal."
    for count, what in (("aborts", "Aborts"), ("clipped", "Wrenches clipped"), ("refused", "Wrenches refused")):
        if flight[count]:
            yield "warning", f"{what}: {flight[count]}."


def _compliance(checks: list[dict[str, Any]]) -> Iterator[Finding]:
    for result, grade in (("fail", "bad"), ("untested", "warning")):
        if names := list(dict.fromkeys(check["requirement"] for check in checks if check["result"] == result)):
            more = f", and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            yield grade, f"{tally(checks)} See {', '.join(names[:_MOST_NAMED])}{more}."
            return
    if checks:
        yield "good", tally(checks)


def verdict(table: dict[str, Array], scores: Scores, summary: dict[str, Any]) -> dict[str, str]:
    """The grade is that of the worst finding, and the worst findings come first. Acquisition is no fault."""
    findings = [
        *_compliance(summary["requirements"]),
        *_flight(summary.get("flight")),
        _consistency(summary),
        *_integrity(summary),
        *_before_the_pose(summary["phases"]),
        *_availability(table, scores, summary),
        *_health(table, scores),
    ]
    findings.sort(key=lambda finding: _GRADES.index(finding[0]))
    return {"grade": findings[0][0], "reason": " ".join(reason for _, reason in findings)}
