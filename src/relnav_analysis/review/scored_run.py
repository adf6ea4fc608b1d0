"""A run with the rest of its folder's tables, read and scored once for both the summary and the page."""

from dataclasses import dataclass

import numpy as np

from relnav_analysis.metrics import row_durations_s, run_errors
from relnav_analysis.review.flight import aborts
from relnav_analysis.review.phases import Positions
from relnav_analysis.review.scores import PROTECTION, Scores
from relnav_analysis.run_folder import FLIGHT, GUIDANCE, Run, aligned, optional_table
from relnav_io.arrays import Array


@dataclass(frozen=True, eq=False)
class ScoredRun:
    run: Run
    scores: Scores
    positions: Positions
    flown: dict[str, Array]
    guided: dict[str, Array]
    """`flight.csv` and `guidance.csv`. They have no rows unless the run was in closed loop."""
    latency: dict[str, Array]

    @classmethod
    def of(cls, run: Run) -> "ScoredRun":
        table, t = run.estimate, run.estimate["t"]
        flown = optional_table(run.folder / "flight.csv", FLIGHT)
        guided = optional_table(run.folder / "guidance.csv", GUIDANCE)
        latency = optional_table(run.folder / "latency.csv", ("t", "latency_s"))
        if (errors := run_errors(run)) is None:
            errors = np.full((len(t), 12), np.nan)
        positions = Positions.of(run, errors)
        scores = Scores(
            t,
            durations_s=row_durations_s(t),
            is_posed=np.isfinite(table["x"]),
            range_m=_range_m(t, positions),
            errors=errors,
            sigmas=np.sqrt(run.covariance.diagonal(axis1=1, axis2=2)),
            protection=aligned(table, PROTECTION, t),
            is_warned=table["warning"] != "" if "warning" in table else None,
            margins=_margins(table, flown, guided),
        )
        return cls(run, scores, positions, flown, guided, latency)


def _range_m(t: Array, positions: Positions) -> Array:
    """Give the true range, or else the estimated one.

    A row with neither takes it from its neighbours, so that a second without a pose still counts against its span.
    """
    true_m, estimated_m = np.linalg.norm([positions.true_m, positions.estimated_m], axis=2)
    range_m = np.where(np.isfinite(true_m), true_m, estimated_m)
    known = np.isfinite(range_m)
    return np.asarray(np.interp(t, t[known], range_m[known]) if known.any() else range_m)


def _margins(estimate: dict[str, Array], flown: dict[str, Array], guided: dict[str, Array]) -> dict[str, Array]:
    sources = {"clearance_m": estimate, "sweep_clearance_m": estimate}
    sources |= {"true_clearance_m": flown, "delta_v_m_s": flown}
    sources["aborts"] = {"t": guided["t"], "aborts": aborts(guided["stage"])}
    columns = {name: aligned(table, [name], estimate["t"])[:, 0] for name, table in sources.items()}
    return {name: column for name, column in columns.items() if np.isfinite(column).any()}
