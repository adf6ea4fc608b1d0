"""Two runs side by side: the span that they share, the settings that differ, and which is better."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from relnav_analysis.metrics import OVERCONFIDENT
from relnav_analysis.run_folder import Run
from relnav_io.arrays import Array
from relnav_io.files import read_yaml

_TIE = 0.05
"""RMS errors that differ by less than this share tie. One run's figure changes more than that from seed to seed."""
_COVERAGE_TIE = 0.02
"""A few seconds' difference in acquisition is no reason to prefer a run."""


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """Name each by as many of its path's last parts as tell them apart."""
    parts = [path.resolve().parts for path in paths]
    for count in range(1, max(map(len, parts)) + 1):
        names = [str(Path(*each[-count:])) for each in parts]
        if len(set(names)) == len(names):
            return names
    return [f"{each[-1]} ({number})" for number, each in enumerate(parts, 1)]


def shared_span(runs: Sequence[Run]) -> tuple[float, float] | None:
    times = [run.estimate["t"] for run in runs]
    if not all(map(len, times)):
        return None
    first_t = float(max(t[0] for t in times))
    last_t = float(min(t[-1] for t in times))
    return (first_t, last_t) if all(((t >= first_t) & (t <= last_t)).any() for t in times) else None


def _rows(table: dict[str, Array], kept: Array) -> dict[str, Array]:
    return {name: column[kept] for name, column in table.items()}


def within(run: Run, first_t: float, last_t: float) -> Run:
    """Cut a run to a span. Its truth keeps one row beyond, to interpolate with."""
    kept = (run.estimate["t"] >= first_t) & (run.estimate["t"] <= last_t)
    truth = run.truth
    if truth is not None:
        truth = _rows(truth, truth["t"] <= truth["t"][truth["t"] >= last_t].min(initial=np.inf))
    return replace(run, estimate=_rows(run.estimate, kept), truth=truth, covariance=run.covariance[kept])


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, default=str)


def differing_settings(folders: Sequence[Path]) -> list[list[str]]:
    """Give a row for each setting that differs: its key, and its value in each run."""
    paths = [folder / "scenario.yaml" for folder in folders]
    if not all(path.is_file() for path in paths):
        return []
    first, second = (dict(_flattened(read_yaml(path))) for path in paths)
    keys = [key for key in first | second if first.get(key) != second.get(key)]
    return [[key, first.get(key, "not set"), second.get(key, "not set")] for key in keys]


def _advantages(own: dict[str, Any], other: dict[str, Any]) -> list[str]:
    """Say in what one summary beats another."""
    found = []
    for key, part in (("position_mm", "position"), ("attitude_deg", "attitude")):
        own_rms, other_rms = (summary["rms_error"][key] for summary in (own, other))
        if own_rms is not None and other_rms is not None and own_rms < (1 - _TIE) * other_rms:
            found.append(f"its {part} error is {1 - own_rms / other_rms:.0%} smaller")
    if own["coverage"] > other["coverage"] + _COVERAGE_TIE:
        found.append(f"it has a pose {own['coverage']:.0%} of the time, against {other['coverage']:.0%}")
    if own["snees"] and other["snees"] and own["snees"] <= OVERCONFIDENT < (1 - _TIE) * other["snees"]:
        found.append("its covariance holds its errors, and the other's does not")
    return found


def ranking(names: Sequence[str], summaries: Sequence[dict[str, Any]], span: tuple[float, float] | None) -> str:
    """Say which run is better, from their summaries of the shared span."""
    if span is None:
        return "The runs share no span of time, so each is scored on its own and they are not ranked."
    opening = f"Over the {span[0]:.12g} to {span[1]:.12g} s that both have,"
    if not all("rms_error" in summary for summary in summaries):
        return f"{opening} neither can be called better, because that takes a truth for both."
    first, second = summaries
    advantages = dict(zip(names, (_advantages(first, second), _advantages(second, first)), strict=True))
    reasons = {name: ", and ".join(found) for name, found in advantages.items() if found}
    if not any(summary["coverage"] for summary in summaries):
        return f"{opening} neither has a pose."
    if not reasons:
        return f"{opening} they tie: their RMS errors are within {_TIE:.0%} of each other."
    if len(reasons) == 1:
        ((name, reason),) = reasons.items()
        return f"{opening} {name} is better: {reason}."
    return " ".join([f"{opening} each is better in part.", *(f"For {name}, {why}." for name, why in reasons.items())])
