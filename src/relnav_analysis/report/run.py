"""Finishing a run folder: its summary, its TUM files and its report."""

import base64
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from relnav_analysis.calibration import write_calibration, write_true_calibration
from relnav_analysis.comparison import differing_settings, ranking, shared_span, within
from relnav_analysis.mapped_target import TARGET_FILE
from relnav_analysis.metrics import headline
from relnav_analysis.pictures import MOST_PICTURES, stored_pictures
from relnav_analysis.report.page import numbers, write_page
from relnav_analysis.report.traces import traces
from relnav_analysis.review.record import record
from relnav_analysis.review.requirements import Requirement
from relnav_analysis.review.scored_run import ScoredRun
from relnav_analysis.run_folder import (
    Run,
    aligned,
    corners_file,
    last_known,
    optional_table,
    read_experiment,
    read_run,
    read_table,
)
from relnav_analysis.truth import TUM
from relnav_geometry.sensors import Camera
from relnav_geometry.target import UNKNOWN, load_target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import write_text
from relnav_io.tables import number_lines
from relnav_perception.lidar.residual_map import CELLS_ALONG, COLUMNS

_MOST_FACES = 1500


def _write_tum(path: Path, table: dict[str, Array]) -> None:
    rows = aligned(table, TUM, table["t"])
    lines = number_lines(rows[np.isfinite(rows).all(axis=1)])
    write_text(path, "\n".join([*lines, ""]).replace(",", " "))


def _corners_by_row(path: Path, t: Array) -> list[list[Any]]:
    """For each time, give the corners of the last frame in the second before it."""
    table = optional_table(path, ("t", "marker", "u", "v"))
    names = [name.removeprefix("'") for name in table["marker"].tolist()]
    us, vs = (table[axis].round().astype(int).tolist() for axis in "uv")
    corners = list(zip(names, us, vs, strict=True))
    ends = np.searchsorted(table["t"], t, side="right")
    last_t = np.r_[-np.inf, table["t"]][ends]
    starts = np.where(last_t > t - 1, np.searchsorted(table["t"], last_t), ends)
    return [corners[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def _camera_views(folder: Path, t: Array) -> list[dict[str, Any]]:
    """Give each camera's corners and pictures. The cameras share one budget of pictures."""
    cameras = {"camera": Camera()}
    with suppress(InputError):
        cameras = read_experiment(folder).all_cameras
    stored = {name: stored_pictures(folder, name) for name in cameras}
    stride = sum(map(len, stored.values())) // (MOST_PICTURES + 1) + 1
    return [
        {
            "name": name,
            "size": [camera.width, camera.height],
            "corners": _corners_by_row(folder / corners_file(name), t),
            "pictures": [[at, base64.b64encode(path.read_bytes()).decode()] for at, path in stored[name][::stride]],
        }
        for name, camera in cameras.items()
    ]


def _scenery(run: Run) -> dict[str, Any]:
    """What the scenario adds to the page. A run stays readable after its target file has moved."""
    scenery: dict[str, Any] = {"target": "target", "triangles": [], "markers": [], "sensors": []}
    try:
        scenario = read_experiment(run.folder)
        scenery["sensors"] = [*scenario.all_cameras, *scenario.all_lidars]
        mapped = run.folder / TARGET_FILE
        target = load_target(mapped if scenario.target == UNKNOWN and mapped.is_file() else scenario.target)
    except InputError:
        return scenery
    angles_rad = [last_known(run.estimate, hinge.label.lower(), 0.0) for hinge in target.hinges]
    scenery["scale"] = scale = last_known(run.estimate, "target_scale", 1.0)
    target = target.turned(np.array(angles_rad)).scaled(scale)
    if target.mesh and (run.folder / "residuals.csv").is_file():
        table = read_table(run.folder / "residuals.csv", COLUMNS)
        table |= {name: scale * table[name] for name in ("x", "y", "z", "height_m")}  # they are in the mesh's units
        scenery["residuals"] = numbers(np.column_stack([table[name] for name in COLUMNS]), 4)
        scenery["cell_m"] = target.mesh.length_m / CELLS_ALONG
    triangles = target.mesh.largest_triangles(_MOST_FACES) if target.mesh else np.empty((0, 3, 3))
    return {**scenery, "target": target.name, "triangles": numbers(triangles), "markers": numbers(target.markers_m)}


def _page_data(runs: Sequence[ScoredRun], summaries: Sequence[dict[str, Any]], names: Sequence[str]) -> dict[str, Any]:
    """The whole of each run is drawn. The viewer shows the first."""
    shown = [
        {"name": name, "summary": summary, **traces(run)}
        for run, summary, name in zip(runs, summaries, names, strict=True)
    ]
    first = runs[0].run
    return {"runs": shown, "views": _camera_views(first.folder, np.array(shown[0]["t"])), **_scenery(first)}


def write_report(run: Run, page: Path, requirements: Sequence[Requirement] | None = None) -> dict[str, Any]:
    """Return the run's summary. `requirements` take the place of the run's own."""
    scored = ScoredRun.of(run)
    summary = record(scored, requirements)
    write_page(page, "report", _page_data([scored], [summary], [run.folder.resolve().name]))
    return summary


def write_comparison(
    runs: Sequence[Run], names: Sequence[str], page: Path, requirements: Sequence[Requirement] | None = None
) -> str:
    """Put two runs side by side, scored over the span that they share. Return the text for the terminal."""
    span = shared_span(runs)
    scored = list(map(ScoredRun.of, runs))
    compared = [ScoredRun.of(within(run, *span)) for run in runs] if span else scored
    summaries = [record(each, requirements) for each in compared]
    data = _page_data(scored, summaries, names)
    settings = differing_settings([run.folder for run in runs])
    ranked = ranking(names, summaries, span)
    write_page(page, "report", data | {"comparison": {"ranking": ranked, "settings": settings}})
    lines = [f"{name}: {headline(summary)}" for name, summary in zip(names, summaries, strict=True)]
    lines.append("Settings that differ:" if settings else "No setting differs.")
    lines += [f"  {key}: {first} | {second}" for key, first, second in settings]
    return "\n".join([*lines, ranked])


def finish(
    folder: Path, *, simulated: bool = False, requirements: Sequence[Requirement] | None = None
) -> dict[str, Any]:
    """`simulated` says that the folder's own scenario made its inputs, so that the rig's true errors are known."""
    run = read_run(folder)
    estimate = run.estimate
    write_calibration(folder, estimate)
    if simulated:
        write_true_calibration(folder, float(estimate["t"].max(initial=0)))
    summary = write_report(run, folder / "report.html", requirements)
    _write_tum(folder / "estimate.tum", estimate)
    if "stamp" in estimate:
        _write_tum(folder / "estimate_stamped.tum", {**estimate, "t": estimate["stamp"]})
    if run.truth is not None:
        _write_tum(folder / "truth.tum", run.truth)
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary
