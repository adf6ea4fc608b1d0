"""What the page draws of one run. Its size is bounded, whatever the run's length and its rate of output."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from relnav_analysis.figures import camera_figure, cameras_in, described, silent_sensors
from relnav_analysis.metrics import PARTS
from relnav_analysis.report.page import numbers
from relnav_analysis.review.events import rows_naming, spans_s
from relnav_analysis.review.scored_run import ScoredRun
from relnav_analysis.review.scores import Scores, sizes_of
from relnav_analysis.run_folder import TRUE_CALIBRATION, aligned, estimated_figures, optional_table, respelt, words
from relnav_analysis.truth import TUM
from relnav_filter.states.disturbances import LEVEL_LABELS
from relnav_io.arrays import Array

_MOST_ROWS = 8000
_MOST_SLOW_ROWS = 1000
"""A calibration changes slowly, and a rig may have hundreds of terms, so they get fewer rows."""
_OF_THE_FILTER = ("q_gain", "widenings", *LEVEL_LABELS.values())
_OF_SAFETY = ("clearance_m", "sweep_clearance_m", "closest_approach_m")
_OF_A_FLIGHT = ("true_clearance_m", "delta_v_m_s", "goal_error_m", "goal_error_deg")
_OF_A_CAMERA = ("corners", "corners_used", "nis", "innovation_px", "r_gain", "pixel_scale", "correlation")


def _thinned(t: Array, most: int) -> Array:
    """Choose the first row of each second, or of each few seconds in a long run, and the last row."""
    if not len(t):
        return np.empty(0, int)
    step_s = (t[-1] - t[0]) // most + 1
    _, first_rows = np.unique((t - t[0]).round(3) // step_s, return_index=True)
    return np.union1d(first_rows, [len(t) - 1])


def _peaks(scores: Scores) -> Array:
    """Find the rows that thinning must keep: where each error is largest, and nearest to its protection level, and
    where each clearance is least."""
    gaps_m = [column for name, column in scores.margins.items() if name.endswith("clearance_m")]
    sizes = (scores.errors, scores.pose_errors, scores.pose_errors / scores.protection)
    values = np.abs(np.column_stack([*sizes, *(np.nanmax(column) - column for column in gaps_m)]))
    known = np.isfinite(values).any(axis=0)
    return np.asarray(np.nan_to_num(values[:, known]).argmax(axis=0)) if known.any() else np.empty(0, int)


def _timeline(table: dict[str, Array]) -> dict[str, Any]:
    """These come from every row, so that a short outage shows in a long run."""
    t = table["t"]
    by_name = {
        "modes": rows_naming(words(table, "mode"), str.split),
        "phases": rows_naming(words(table, "phase"), str.split),
        "silences": rows_naming(words(table, "cause"), silent_sensors),
        "exclusions": rows_naming(words(table, "excluded"), str.split),
    }
    timeline = {key: {name: spans_s(t, holds) for name, holds in rows.items()} for key, rows in by_name.items()}
    eclipse, fault_tolerant = aligned(table, ["eclipse", "fault_tolerant"], t).T
    return timeline | {"eclipses": spans_s(t, eclipse > 0), "fault_free": spans_s(t, fault_tolerant == 0)}


def _in_units(pose_sizes: Array) -> list[Any]:
    """Give (n, 2) sizes of the position and the attitude as two lines, in millimetres and degrees."""
    return numbers((pose_sizes * (PARTS["position_mm"], PARTS["attitude_deg"])).T, 3)


def _columns(table: dict[str, Array], names: dict[str, str], rows: Array) -> dict[str, list[Any]]:
    return {key: numbers(table[name][rows]) if name in table else [None] * len(rows) for key, name in names.items()}


def _estimated(folder: Path, table: dict[str, Array]) -> dict[str, Any]:
    """Give each estimated figure, its sigma and its truth, in the unit that is shown."""
    rows = np.union1d(_thinned(table["t"], _MOST_SLOW_ROWS), np.flatnonzero(np.isfinite(table["x"]))[-1:])
    t = table["t"][rows]
    true = respelt(optional_table(folder / TRUE_CALIBRATION, ("t",)), folder)
    figures = {}
    for name in estimated_figures(table):
        figure = described(name, table)
        truth = np.interp(t, true["t"], true[name]) if name in true else None
        figures[name] = asdict(figure) | {
            "values": numbers(figure.factor * (table[name][rows] - figure.zero), 6),
            "sigmas": numbers(figure.factor * table[f"sd_{name}"][rows], 3),
            "truth": None if truth is None else numbers(figure.factor * (truth - figure.zero), 6),
        }
    return {"t": t.tolist(), "figures": figures}


def _latency(table: dict[str, Array]) -> dict[str, Any]:
    rows = _thinned(table["t"], _MOST_ROWS)
    return {"t": table["t"][rows].tolist(), "ms": numbers(1e3 * table["latency_s"][rows], 3)}


def _approach(scored: ScoredRun, rows: Array) -> dict[str, Any]:
    """Give what holds in every phase. A path is the chaser's, from the target's origin and in the axes of `lvlh`."""
    positions, guided, t = scored.positions, scored.guided, scored.scores.t[rows]
    stages = rows_naming(words(guided, "stage"), lambda stage: [stage] if stage else [])
    return {
        "phase": positions.phases[rows].tolist(),
        "range_m": numbers(scored.scores.range_m[rows], 5),
        "error_m": numbers(np.linalg.norm(positions.errors_m[rows], axis=1), 3),
        "bound_m": numbers(3 * np.linalg.norm(positions.sigmas_m[rows], axis=1), 3),
        "path": numbers(-positions.estimated_m[rows].T),
        "true_path": numbers(-positions.true_m[rows].T),
        **dict(zip(_OF_SAFETY, numbers(aligned(scored.run.estimate, _OF_SAFETY, t).T), strict=True)),
        **dict(zip(_OF_A_FLIGHT, numbers(aligned(scored.flown, _OF_A_FLIGHT, t).T), strict=True)),
        "stages": [[stage, spans_s(guided["t"], holds)] for stage, holds in stages.items()],
    }


def traces(scored: ScoredRun) -> dict[str, Any]:
    run, scores, table = scored.run, scored.scores, scored.run.estimate
    rows = np.union1d(_thinned(table["t"], _MOST_ROWS), _peaks(scores))
    t = table["t"][rows]
    causes, cause = np.unique(words(table, "cause")[rows], return_inverse=True)
    heard = [name for name, column in table.items() if column.dtype.kind == "f" and np.isfinite(column).any()]
    return {
        "t": t.tolist(),
        "mode": table["mode"][rows].tolist(),
        "causes": causes.tolist(),
        "cause": cause.tolist(),
        **_timeline(table),
        "pose": numbers(aligned(table, TUM[1:], t).T, 5),
        "errors": None if run.truth is None else numbers(scores.errors[rows].T, 3),
        "sigmas": numbers(scores.sigmas[rows].T, 3),
        "pose_errors": _in_units(scores.pose_errors[rows]),
        "pose_bounds": _in_units(3 * sizes_of(scores.sigmas[rows])[:, [0, 2]]),
        "protection": _in_units(scores.protection[rows]),
        "approach": _approach(scored, rows),
        "figures": _columns(table, {name: name for name in _OF_THE_FILTER}, rows),
        "cameras": {
            camera: _columns(table, {name: camera_figure(camera, name) for name in _OF_A_CAMERA}, rows)
            for camera in cameras_in(heard)
        },
        "estimated": _estimated(run.folder, table),
        "datum": next(filter(None, table.get("datum", np.empty(0))[::-1].tolist()), None),
        "latency": _latency(scored.latency),
    }
