"""What happened in a run, in order of time."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from relnav_analysis.diagnosis import commonest_cause
from relnav_analysis.figures import silent_sensors
from relnav_analysis.metrics import row_durations_s
from relnav_analysis.review.flight import entries
from relnav_analysis.review.phases import Positions
from relnav_analysis.review.scored_run import ScoredRun
from relnav_analysis.review.scores import MISLEADING_SIGMAS, Scores
from relnav_analysis.run_folder import aligned, words
from relnav_filter.tracking.integrity.protection import FAULT_FREE_SIGMAS
from relnav_io.arrays import Array
from relnav_sim_bridge.settings import Burn

_WIDENED = re.compile(r"widened to follow the data: [^;]*")
_PHASES = {"bearing": "the direction is known", "position": "the position is known"}
_LEAST_BURN_M_S = 0.01
"""A smaller one is a trim, and is not listed."""
_UNDER_THRUST = ("close", "hold")
"""In these stages the thrust never stops, so there is no burn to list."""


@dataclass(frozen=True)
class Event:
    t: float
    end_t: float | None
    """None for what happens at one instant."""
    kind: str
    text: str


def stretches(holds: Array) -> list[list[int]]:
    """Give the first row of each stretch in which something holds, and the row after its last."""
    edges: list[list[int]] = np.flatnonzero(np.diff(np.r_[False, holds, False])).reshape(-1, 2).tolist()
    return edges


def spans_s(t: Array, holds: Array) -> list[list[float]]:
    """Give the start and the end of each such stretch. It ends at the next row."""
    times = np.r_[t, t[-1:] + row_durations_s(t)[:1]]
    return [[round(float(times[row]), 3) for row in rows] for rows in stretches(holds)]


def rows_naming(column: Array, names_in: Callable[[str], Iterable[str]]) -> dict[str, Array]:
    """For each name that is found in a column of text, give which rows have it."""
    distinct, of_row = np.unique(column, return_inverse=True)
    found = [set(names_in(text)) for text in distinct.tolist()]
    return {name: np.array([name in names for names in found])[of_row] for name in sorted(set().union(*found))}


def suspicions(table: dict[str, Array]) -> Array:
    """Give each row's warning, less the silences. The covariance allows for those, and they have their own events."""
    distinct, of_row = np.unique(words(table, "warning"), return_inverse=True)
    kept = ["; ".join(part for part in text.split("; ") if not silent_sensors(part)) for text in distinct.tolist()]
    return np.array(kept, str)[of_row]


def _lasting(t: Array, holds: Array, kind: str, text: str, reasons: Array | None = None) -> Iterator[Event]:
    """Give an event for each stretch, with the commonest of its rows' reasons."""
    for (first, last), (start_t, end_t) in zip(stretches(holds), spans_s(t, holds), strict=True):
        reason = "" if reasons is None else commonest_cause(reasons[first:last].tolist())
        yield Event(start_t, end_t, kind, f"{text}: {reason}" if reason else text)


def _of_the_track(table: dict[str, Array], scores: Scores) -> Iterator[Event]:
    t, causes = scores.t, words(table, "cause")
    has_begun = np.maximum.accumulate(scores.is_posed)
    if has_begun.any():
        yield Event(float(t[has_begun][0]), None, "pose", "The first pose")
    yield from _lasting(t, has_begun & ~scores.is_posed, "lost", "No pose", causes)
    yield from _lasting(t, table["mode"] == "coasting", "coasting", "Coasting", causes)
    for row in np.flatnonzero(np.diff(aligned(table, ["acquisitions"], t)[:, 0]) > 0):
        if has_begun[row]:
            yield Event(float(t[row + 1]), None, "pose", "A new track takes the place of the last")
    for text, holds in rows_naming(causes, _WIDENED.findall).items():
        for start_t, _ in spans_s(t, holds):
            yield Event(start_t, None, "widening", f"The covariance is {text}")


def _of_the_phases(table: dict[str, Array]) -> Iterator[Event]:
    """The pose and its loss have events of their own."""
    phases = words(table, "phase")
    for row in entries(phases):
        if phases[row] in _PHASES:
            yield Event(float(table["t"][row]), None, "phase", f"Phase {phases[row]}: {_PHASES[phases[row]]}")


def _is_gap_uncertain(scores: Scores, positions: Positions) -> Array:
    """Give the rows without a pose whose position is outside the sweep, but by less than its protection level."""
    clearance_m = scores.margins.get("clearance_m", np.zeros(len(scores.t)))
    level_m = FAULT_FREE_SIGMAS * np.linalg.norm(positions.sigmas_m, axis=1)
    gap_m = clearance_m + np.minimum(level_m, np.linalg.norm(positions.estimated_m, axis=1))
    return np.asarray(~scores.is_posed & (clearance_m < 0) & (gap_m > 0))


def _of_the_clearance(scores: Scores, positions: Positions) -> Iterator[Event]:
    is_uncertain = _is_gap_uncertain(scores, positions)
    text = "Without a pose, the bound on the position is too wide to state a clearance"
    yield from _lasting(scores.t, is_uncertain, "uncertain", text)
    for name, kind, text in (
        ("sweep_clearance_m", "sweep", "The chaser may be inside the target's sweep"),
        ("clearance_m", "clearance", "No clearance is left"),
    ):
        if name in scores.margins:
            yield from _lasting(scores.t, (scores.margins[name] < 0) & ~is_uncertain, kind, text)
    if "true_clearance_m" in scores.margins:
        touches = scores.margins["true_clearance_m"] < 0
        yield from _lasting(scores.t, touches, "collision", "The chaser touches the target")


def _of_the_flight(scores: Scores, guided: dict[str, Array]) -> Iterator[Event]:
    for row in entries(guided["stage"]):
        stage, reason = str(guided["stage"][row]), str(guided["reason"][row])
        kind, text = ("abort", "Abort") if stage == "retreat" else ("stage", f"Guidance: {stage}")
        yield Event(float(guided["t"][row]), None, kind, f"{text}: {reason}" if reason else text)
    if "delta_v_m_s" in scores.margins:
        known = np.isfinite(scores.margins["delta_v_m_s"])
        t, spent_m_s = scores.t[known], scores.margins["delta_v_m_s"][known]
        is_steered = np.isin(t[:-1], guided["t"][np.isin(guided["stage"], _UNDER_THRUST)])
        for first, last in stretches((np.diff(spent_m_s) > 0) & ~is_steered):
            if (size_m_s := spent_m_s[last] - spent_m_s[first]) >= _LEAST_BURN_M_S:
                yield Event(float(t[first]), float(t[last]), "burn", f"A burn of {size_m_s:.3g} m/s")


def _of_the_sensors(table: dict[str, Array]) -> Iterator[Event]:
    t, warnings = table["t"], suspicions(table)
    yield from _lasting(t, aligned(table, ["eclipse"], t)[:, 0] > 0, "eclipse", "Eclipse")
    for sensor, holds in rows_naming(words(table, "cause"), silent_sensors).items():
        yield from _lasting(t, holds, "silence", f"{sensor} is silent")
    for sensor, holds in rows_naming(words(table, "excluded"), str.split).items():
        yield from _lasting(t, holds, "exclusion", f"{sensor} is excluded")
    yield from _lasting(t, warnings != "", "warning", "Warning", warnings)


def _of_the_errors(scores: Scores) -> Iterator[Event]:
    yield from _lasting(scores.t, scores.is_misleading, "misleading", f"An error is over {MISLEADING_SIGMAS:g} sigma")
    yield from _lasting(scores.t, scores.is_past_protection, "protection", "An error is past its protection level")


def _of_the_burns(t: Array, burns: Sequence[Burn]) -> Iterator[Event]:
    for burn in burns:
        if len(t) and t[0] <= burn.at_s <= t[-1]:
            which = "A burn" if burn.announced else "An unannounced burn"
            text = f"{which} of {np.linalg.norm(burn.delta_v_m_s):.3g} m/s"
            yield Event(burn.at_s, burn.at_s + burn.duration_s, "burn", text)


def events(scored: ScoredRun, burns: Sequence[Burn]) -> list[Event]:
    """`burns` are a simulation's scripted ones."""
    table, scores = scored.run.estimate, scored.scores
    found = (*_of_the_burns(scores.t, burns), *_of_the_sensors(table), *_of_the_track(table, scores))
    found += (
        *_of_the_phases(table),
        *_of_the_flight(scores, scored.guided),
        *_of_the_clearance(scores, scored.positions),
    )
    return sorted((*found, *_of_the_errors(scores)), key=lambda event: event.t)
