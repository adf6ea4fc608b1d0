"""Whether a run meets its requirements, and by what margin."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from relnav_analysis.review.requirements import Requirement
from relnav_analysis.review.scores import Scores, sizes_of
from relnav_io.arrays import Array

Result = Literal["pass", "untested", "fail"]
RESULTS: tuple[Result, ...] = ("pass", "untested", "fail")
"""From the best to the worst. A limit that could not be tested has not been met."""
_LOWER_LIMITS = ("pose_share", "clearance_m", "true_clearance_m")
_NO_TRUTH = "it needs a truth"


@dataclass(frozen=True)
class Check:
    """One limit of one requirement. `value` and `margin` are in the limit's unit."""

    requirement: str
    quantity: str
    span: str
    limit: float
    value: float | None = None
    margin: float | None = None
    """Negative where the limit is broken."""
    t: float | None = None
    """When that value was reached. For a count of seconds, the first of them."""
    result: Result = "untested"
    note: str = ""
    """Why it is untested."""


class _Untested(Exception):
    pass


def _between(name: str, start: float | None, end: float | None, unit: str) -> str:
    bounds = [f"{word} {bound:.12g}" for word, bound in (("from", start), ("to", end)) if bound is not None]
    return " ".join([name, *bounds, unit]) if bounds else ""


def stated_checks(requirement: Requirement) -> list[Check]:
    """Give a check for each limit, with nothing measured yet."""
    spans = (
        _between("t", requirement.from_s, requirement.to_s, "s"),
        _between("range", requirement.from_range_m, requirement.to_range_m, "m"),
    )
    span = ", ".join(filter(None, spans)) or "the whole run"
    percentile = f"{span}, percentile {requirement.percentile:g}" if requirement.percentile < 100 else span
    return [
        Check(requirement.name, quantity, span if quantity in _TOTALS else percentile, limit)
        for quantity, limit in requirement.limits.items()
    ]


def _within(values: Array, start: float | None, end: float | None) -> Array:
    if start is None and end is None:
        return np.ones(len(values), bool)
    return np.asarray(
        (values >= (-math.inf if start is None else start)) & (values <= (math.inf if end is None else end))
    )


def _first_t(scores: Scores, holds: Array) -> float | None:
    return float(scores.t[holds][0]) if holds.any() else None


def _pose_share(scores: Scores, kept: Array) -> tuple[float, float | None]:
    return float(scores.is_posed[kept].mean()), _first_t(scores, kept & ~scores.is_posed)


def _misleading_s(scores: Scores, kept: Array, counted: Array | None = None) -> tuple[float, float | None]:
    if not scores.is_judged[kept].any():
        raise _Untested(_NO_TRUTH)
    misleading = scores.is_misleading & (kept if counted is None else counted)
    return scores.seconds(misleading), _first_t(scores, misleading)


def _misleading_in_silence_s(scores: Scores, kept: Array) -> tuple[float, float | None]:
    if scores.is_warned is None:
        raise _Untested("the run did not record its warnings")
    return _misleading_s(scores, kept, kept & ~scores.is_warned)


def _margin(name: str, scores: Scores, kept: Array) -> tuple[Array, Array]:
    """Give the times and the values of the kept rows that have it."""
    if name not in scores.margins:
        raise _Untested(f"the run has no {name}")
    known = kept & np.isfinite(scores.margins[name])
    if not known.any():
        raise _Untested(f"there is no {name} in its span")
    return scores.t[known], scores.margins[name][known]


def _least(name: str, scores: Scores, kept: Array) -> tuple[float, float | None]:
    t, values = _margin(name, scores, kept)
    return float(values.min()), float(t[values.argmin()])


def _delta_v_m_s(scores: Scores, kept: Array) -> tuple[float, float | None]:
    """Each row has what was spent since the row before it."""
    t, _ = _margin("delta_v_m_s", scores, kept)
    spent_m_s = np.diff(np.fmax.accumulate(np.nan_to_num(scores.margins["delta_v_m_s"])), prepend=0)
    return float(spent_m_s[kept].sum()), float(t[-1])


def _aborts(scores: Scores, kept: Array) -> tuple[float, float | None]:
    t, counts = _margin("aborts", scores, kept)
    return float(counts.sum()), float(t[counts.argmax()]) if counts.any() else None


_NEED_NO_POSE: dict[str, Callable[[Scores, Array], tuple[float, float | None]]] = {
    "clearance_m": partial(_least, "clearance_m"),
    "true_clearance_m": partial(_least, "true_clearance_m"),
    "delta_v_m_s": _delta_v_m_s,
    "aborts": _aborts,
}
_TOTALS = {
    **_NEED_NO_POSE,
    "pose_share": _pose_share,
    "misleading_s": _misleading_s,
    "misleading_in_silence_s": _misleading_in_silence_s,
}
"""The quantities that have one value for a span. The others have one for each row."""


def _by_row(scores: Scores) -> dict[str, Array]:
    position_m, velocity_m_s, attitude_rad, rate_rad_s = sizes_of(scores.errors).T
    return {
        "position_error_m": position_m,
        "position_error_percent": 100 * position_m / scores.range_m,
        "velocity_error_m_s": velocity_m_s,
        "attitude_error_deg": np.degrees(attitude_rad),
        "rate_error_deg_s": np.degrees(rate_rad_s),
        "protection_m": scores.protection[:, 0],
        "protection_deg": np.degrees(scores.protection[:, 1]),
    }


def _measured(requirement: Requirement, quantity: str, scores: Scores) -> tuple[float, float | None]:
    """Give the quantity's value over the requirement's span, and its time."""
    kept = _within(scores.t, requirement.from_s, requirement.to_s)
    kept &= _within(scores.range_m, requirement.from_range_m, requirement.to_range_m)
    if not kept.any():
        raise _Untested("no second of the run is in its span")
    if quantity not in ("pose_share", *_NEED_NO_POSE) and not scores.is_posed[kept].any():
        raise _Untested("there is no pose in its span")
    if quantity in _TOTALS:
        return _TOTALS[quantity](scores, kept)
    if found := scores.percentile(_by_row(scores)[quantity], requirement.percentile, kept):
        return found
    raise _Untested("the run has no protection levels" if quantity.startswith("protection") else _NO_TRUTH)


def _checked(requirement: Requirement, check: Check, scores: Scores) -> Check:
    try:
        value, t = _measured(requirement, check.quantity, scores)
    except _Untested as why:
        return replace(check, note=str(why))
    margin = value - check.limit if check.quantity in _LOWER_LIMITS else check.limit - value
    check = replace(check, value=value, margin=margin, t=t)
    if margin < 0:
        return replace(check, result="fail")
    if requirement.to_s is not None and scores.t[-1] + scores.durations_s[-1] <= requirement.to_s:
        return replace(check, note=f"the run ends at {scores.t[-1]:.12g} s")
    return replace(check, result="pass")


def checks(requirements: Iterable[Requirement], scores: Scores) -> list[Check]:
    return [_checked(each, check, scores) for each in requirements for check in stated_checks(each)]


def tally(rows: Sequence[Mapping[str, Any]]) -> str:
    """Count the results of checks that are given as mappings, as a summary holds them."""
    passed, untested, failed = (sum(row["result"] == result for row in rows) for result in RESULTS)
    counts = (f"{passed} of {len(rows)} limits met", failed and f"{failed} broken", untested and f"{untested} untested")
    return f"Requirements: {', '.join(count for count in counts if count)}."


def in_words(row: Mapping[str, Any]) -> str:
    """Give a check's line for the terminal."""
    found = "" if row["value"] is None else f" is {row['value']:.4g}, margin {row['margin']:+.3g}"
    name = " ".join(row["requirement"].split())
    line = f"{row['result']:8} {name}: {row['quantity']}{found} (limit {row['limit']:g}, {row['span']})"
    return f"{line}: {row['note']}" if row["note"] else line
