"""What the page draws of one run. Its size is bounded, whatever the run's length and its rate of output."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from relnav_analysis.figures import camera_figure, cameras_in, described, silent_sensors
from relnav_analysis.metrics import row_durations_s, run_errors
from relnav_analysis.report.page import numbers
from relnav_analysis.run_folder import TRUE_CALIBRATION, Run, aligned, estimated_figures, optional_table, respelt
from relnav_analysis.truth import TUM
from relnav_filter.states.disturbances import LEVEL_LABELS
from relnav_io.arrays import Array

_MOST_ROWS = 8000
_MOST_SLOW_ROWS = 1000
"""A calibration changes slowly, and a rig may have hundreds of terms, so they get fewer rows."""
_OF_THE_FILTER = ("q_gain", "widenings", *LEVEL_LABELS.values())
_OF_A_CAMERA = ("corners", "corners_used", "nis", "innovation_px", "r_gain", "pixel_scale", "correlation")


def _thinned(t: Array, most: int) -> Array:
    """Choose the first row of each second, or of each few seconds in a long run, and the last row."""
    if not len(t):
        return np.empty(0, int)
    step_s = (t[-1] - t[0]) // most + 1
    _, first_rows = np.unique((t - t[0]).round(3) // step_s, return_index=True)
    return np.union1d(first_rows, [len(t) - 1])


def _peaks(errors: Array | None) -> Array:
    """Find the row of each error's largest value, which thinning must not lose."""
    if errors is None or not np.isfinite(errors).any():
        return np.empty(0, int)
    return np.asarray(np.nan_to_num(np.abs(errors[:, np.isfinite(errors).any(axis=0)])).argmax(axis=0))


def _spans(t: Array, holds: Array) -> list[list[float]]:
    """Give the start and the end of each stretch of rows where something holds. It ends at the next row."""
    edges = np.flatnonzero(np.diff(np.r_[False, holds, False]))
    times = np.r_[t, t[-1:] + row_durations_s(t)[:1]]
    return [[round(float(start), 3), round(float(end), 3)] for start, end in times[edges].reshape(-1, 2)]


def _timeline(table: dict[str, Array], causes: Array) -> dict[str, Any]:
    """These come from every row, so that a short outage shows in a long run."""
    t = table["t"]
    distinct, cause_of_row = np.unique(causes, return_inverse=True)
    silent = [silent_sensors(cause) for cause in distinct.tolist()]
    return {
        "modes": {mode: _spans(t, table["mode"] == mode) for mode in np.unique(table["mode"]).tolist()},
        "eclipses": _spans(t, aligned(table, ["eclipse"], t)[:, 0] > 0),
        "silences": {
            sensor: _spans(t, np.array([sensor in names for names in silent])[cause_of_row])
            for sensor in sorted({name for names in silent for name in names})
        },
    }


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


def _latency(folder: Path) -> dict[str, Any]:
    table = optional_table(folder / "latency.csv", ("t", "latency_s"))
    rows = _thinned(table["t"], _MOST_ROWS)
    return {"t": table["t"][rows].tolist(), "ms": numbers(1e3 * table["latency_s"][rows], 3)}


def traces(run: Run) -> dict[str, Any]:
    table = run.estimate
    errors = run_errors(run)
    rows = np.union1d(_thinned(table["t"], _MOST_ROWS), _peaks(errors))
    t = table["t"][rows]
    all_causes = table.get("cause", np.full(len(table["t"]), ""))
    causes, cause = np.unique(all_causes[rows], return_inverse=True)
    heard = [name for name, column in table.items() if column.dtype.kind == "f" and np.isfinite(column).any()]
    return {
        "t": t.tolist(),
        "mode": table["mode"][rows].tolist(),
        "causes": causes.tolist(),
        "cause": cause.tolist(),
        **_timeline(table, all_causes),
        "pose": numbers(aligned(table, TUM[1:], t).T, 5),
        "errors": None if errors is None else numbers(errors[rows].T, 3),
        "sigmas": numbers(np.sqrt(run.covariance[rows].diagonal(axis1=1, axis2=2)).T, 3),
        "figures": _columns(table, {name: name for name in _OF_THE_FILTER}, rows),
        "cameras": {
            camera: _columns(table, {name: camera_figure(camera, name) for name in _OF_A_CAMERA}, rows)
            for camera in cameras_in(heard)
        },
        "estimated": _estimated(run.folder, table),
        "datum": next(filter(None, table.get("datum", np.empty(0))[::-1].tolist()), None),
        "latency": _latency(run.folder),
    }
