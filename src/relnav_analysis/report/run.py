"""Finishing a run folder: its summary, its TUM files and its report."""

import base64
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relnav_analysis.calibration import write_calibration, write_true_calibration
from relnav_analysis.metrics import run_errors, summarise
from relnav_analysis.report.page import numbers, write_page
from relnav_analysis.run_folder import (
    STATE,
    TRUE_CALIBRATION,
    Run,
    aligned,
    estimated_figures,
    read_experiment,
    read_run,
    read_table,
)
from relnav_analysis.truth import TUM
from relnav_filter.states.disturbances import LEVEL_LABELS
from relnav_geometry.target import load_target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import write_text
from relnav_perception.lidar.residual_map import CELLS_ALONG, COLUMNS

_MOST_ROWS, _MOST_FACES = 8000, 1500
_DIAGNOSTICS = (
    "eclipse",
    "corners",
    "corners_used",
    "nis",
    "innovation_px",
    "r_gain",
    "q_gain",
    "pixel_scale",
    "correlation",
    "widenings",
    *LEVEL_LABELS.values(),
)


def _optional_table(path: Path, columns: Sequence[str]) -> dict[str, Array]:
    return read_table(path, columns) if path.is_file() else {name: np.empty(0) for name in columns}


def _write_tum(path: Path, table: dict[str, Array]) -> None:
    rows = aligned(table, TUM, table["t"])
    write_text(path, "".join(" ".join(map(repr, row)) + "\n" for row in rows[np.isfinite(rows).all(axis=1)].tolist()))


def _corners_by_row(folder: Path, t: Array) -> list[list[Any]]:
    """For each second, the corners of its last frame."""
    table = _optional_table(folder / "corners.csv", ("t", "marker", "u", "v"))
    ends = np.searchsorted(table["t"], t, side="right")
    frames = []
    for now, end in zip(t, ends, strict=True):
        start = np.searchsorted(table["t"], table["t"][end - 1]) if end and table["t"][end - 1] > now - 1 else end
        frames.append(
            [
                [str(table["marker"][i]).removeprefix("'"), round(table["u"][i]), round(table["v"][i])]
                for i in range(start, end)
            ]
        )
    return frames


def _scenery(folder: Path, figures: dict[str, Any]) -> dict[str, Any]:
    """What the scenario adds to the page. A run stays readable after its target file has moved."""
    scenery: dict[str, Any] = {"camera": [1920, 1280], "target": "target", "triangles": [], "markers": []}
    try:
        scenario = read_experiment(folder)
        scenery["camera"] = [scenario.camera.width, scenario.camera.height]
        target = load_target(scenario.target)
    except InputError:
        return scenery
    angles = [[0.0, *filter(None, figures.get(hinge.label, []))][-1] for hinge in target.hinges]
    target = target.turned(np.array(angles))
    if target.mesh and (folder / "residuals.csv").is_file():
        table = read_table(folder / "residuals.csv", COLUMNS)
        scenery["residuals"] = numbers(np.column_stack([table[name] for name in COLUMNS]), 4)
        scenery["cell_m"] = target.mesh.length_m / CELLS_ALONG
    triangles = target.mesh.largest_triangles(_MOST_FACES) if target.mesh else np.empty((0, 3, 3))
    return {**scenery, "target": target.name, "triangles": numbers(triangles), "markers": numbers(target.markers_m)}


def _page_data(run: Run) -> dict[str, Any]:
    rows = slice(None, None, len(run.estimate["t"]) // _MOST_ROWS + 1)
    t = run.estimate["t"][rows]
    errors = run_errors(run)
    latency = _optional_table(run.folder / "latency.csv", ("t", "latency_s"))
    estimated = estimated_figures(run.estimate)
    figures = (*_DIAGNOSTICS, *estimated, *(f"sd_{name}" for name in estimated))
    true = _optional_table(run.folder / TRUE_CALIBRATION, ("t",))
    known = [name for name in estimated if name in true]
    causes, cause = np.unique(run.estimate.get("cause", np.full(len(run.estimate["t"]), ""))[rows], return_inverse=True)
    return {
        "name": run.folder.resolve().name,
        "summary": summarise(run, latency["latency_s"]),
        "t": t.tolist(),
        "mode": run.estimate["mode"][rows].tolist(),
        "causes": causes.tolist(),
        "cause": cause.tolist(),
        "pose": numbers(aligned(run.estimate, TUM[1:], t).T, 5),
        "errors": None if errors is None else numbers(errors[rows].T, 3),
        "sigmas": numbers(np.sqrt(run.covariance[rows].diagonal(axis1=1, axis2=2)).T, 3),
        "figures": dict(zip(figures, numbers(aligned(run.estimate, figures, t).T, 6), strict=True)),
        "estimated": estimated,
        "true_figures": dict(zip(known, numbers(aligned(true, known, t).T, 6), strict=True)),
        "datum": next(filter(None, run.estimate.get("datum", np.empty(0))[::-1].tolist()), None),
        "latency": numbers(aligned(latency, ["latency_s"], t)[:, 0], 3),
    }


def write_report(folders: Sequence[Path], page: Path) -> list[dict[str, Any]]:
    """One run, or two side by side; the viewer shows the first. Returns their summaries."""
    runs = [_page_data(read_run(folder)) for folder in folders]
    pictures = sorted((float(path.stem), path) for path in (folders[0] / "frames").glob("[-0-9]*.[0-9][0-9][0-9].jpg"))
    shown = [[t, base64.b64encode(path.read_bytes()).decode()] for t, path in pictures]
    corners = _corners_by_row(folders[0], np.array(runs[0]["t"]))
    write_page(
        page,
        "report",
        {"runs": runs, "pictures": shown, "corners": corners, **_scenery(folders[0], runs[0]["figures"])},
    )
    return [run["summary"] for run in runs]


def finish(folder: Path, *, simulated: bool = False) -> dict[str, Any]:
    """`simulated` says that the folder's own scenario made its inputs, so that the rig's true errors are known."""
    estimate = read_table(folder / "estimate.csv", ("t", *STATE[:3]))
    write_calibration(folder, estimate)
    if simulated:
        write_true_calibration(folder, float(estimate["t"].max(initial=0)))
    (summary,) = write_report([folder], folder / "report.html")
    _write_tum(folder / "estimate.tum", estimate)
    if "stamp" in estimate:
        _write_tum(folder / "estimate_stamped.tum", {**estimate, "t": estimate["stamp"]})
    if (folder / "truth.csv").is_file():
        _write_tum(folder / "truth.tum", read_table(folder / "truth.csv", ("t", *STATE[:3])))
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary
