"""The run folder: written row by row, so that a killed run leaves all that it did, and read back whole."""

import array
import csv
import json
import math
import shutil
import sys
from collections.abc import Iterable, MutableSequence, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from relnav_analysis.experiment import Experiment
from relnav_analysis.mapped_target import MESH_FILE, TARGET_FILE, is_mapped_target, write_target
from relnav_analysis.pictures import Pictures
from relnav_filter.estimate import FIGURES, TRANSLATION_UPPER, UPPER, Estimate, further_figures, symmetric
from relnav_filter.safety import margins
from relnav_filter.tracking.integrity import protection
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.target import UNKNOWN, Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import Row, check_version, csv_text, read_csv, read_yaml, replacing, write_text, write_yaml
from relnav_io.outputs import hold
from relnav_io.settings import validate
from relnav_perception.camera.detections import COLUMNS as CORNER_COLUMNS
from relnav_perception.camera.overlay import draw_corners
from relnav_perception.lidar.residual_map import COLUMNS as RESIDUAL_COLUMNS
from relnav_perception.mapping.summary import MapSummary

FORMAT_VERSION = 1
STATE = ("x", "y", "z", "vx", "vy", "vz", "qx", "qy", "qz", "qw", "wx", "wy", "wz")
ERRORS = ("x", "y", "z", "vx", "vy", "vz", "rx", "ry", "rz", "wx", "wy", "wz")
_COVARIANCE = [f"{ERRORS[i]}_{ERRORS[j]}" for i, j in zip(*UPPER, strict=True)]
_SIGMAS = tuple(f"sd_{name}" for name in ERRORS)
_BEFORE_CAUSE = FIGURES.index("dropped") + 1
"""Figures that came after the first release stand after `cause`, so that every column keeps its place."""
_FIRST_RELEASE = ("t", *STATE, "mode", *_SIGMAS, "eclipse", "outage_s", *FIGURES[:_BEFORE_CAUSE], "cause")
_LAST = ("stamp", "excluded", "warning", *protection.FIGURES, "phase", *margins.FIGURES)
"""These stay behind the figures that depend on the target and the rig, so that the hinges' keep their places."""
_ESTIMATE = (*_FIRST_RELEASE, "datum", "symmetry", *FIGURES[_BEFORE_CAUSE:], *_LAST)
_TRANSLATION_COVARIANCE = [f"{ERRORS[i]}_{ERRORS[j]}" for i, j in zip(*TRANSLATION_UPPER, strict=True)]
TRANSLATION = ("t", "phase", *STATE[:6], *_SIGMAS[:6], *_TRANSLATION_COVARIANCE)
PREDICTION = ("t", "frame", "horizon_s", *STATE[:3], *STATE[6:10], *_SIGMAS[:3], *_SIGMAS[6:9])
FLIGHT = ("t", "delta_v_m_s", "clipped", "refused", "true_clearance_m", "goal_error_m", "goal_error_deg")
GUIDANCE = ("t", "stage", "reason")
CALIBRATION, TRUE_CALIBRATION = "calibration.yaml", "true_calibration.csv"
PROVENANCE = "provenance.json"
OEM, AEM = "estimate.oem", "estimate.aem"
_CHASER_TERMS = [(i, j) for i, j in zip(*np.triu_indices(6), strict=True) if i // 3 == j // 3]
"""An Odometry states the covariances of the position and of the velocity, and none between them."""
CHASER = ("t", *STATE[:6], *(f"{STATE[i]}_{STATE[j]}" for i, j in _CHASER_TERMS))
CALIBRATION_HEADING = (
    "# The rig as a run of relnav estimated it. Start from it with --set filter.calibration_file=THIS_FILE.\n"
)
_HEADERS = {
    "estimate": _ESTIMATE,
    "smoothed": _ESTIMATE,
    "covariance": ("t", *_COVARIANCE),
    "translation": TRANSLATION,
    "truth": ("t", *STATE),
    "chaser": CHASER,
    "corners": CORNER_COLUMNS,
    "prediction": PREDICTION,
    "flight": FLIGHT,
    "guidance": GUIDANCE,
    "latency": ("t", "latency_s"),
}
_OURS = (
    "scenario.yaml",
    "summary.json",
    "report.html",
    "estimate.tum",
    "estimate_stamped.tum",
    "truth.tum",
    "bag",
    "frames",
    "residuals.csv",
    TRUE_CALIBRATION,
    PROVENANCE,
    OEM,
    AEM,
    *(f"{n}.csv" for n in _HEADERS),
)
_WORDS = ("mode", "phase", "cause", "datum", "symmetry", "excluded", "warning", "marker", "frame", *GUIDANCE[1:])


def cell(value: float) -> str:
    return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")


def is_saved_calibration(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(1000).startswith(CALIBRATION_HEADING.partition(".")[0].encode())


def is_simulated(folder: Path) -> bool:
    """Whether the folder's own scenario made its inputs."""
    return (folder / TRUE_CALIBRATION).is_file()


def corners_file(camera: str) -> str:
    return "corners.csv" if camera == "camera" else f"corners_{camera}.csv"


def _further_corners(folder: Path, scenario: dict[str, Any]) -> list[str]:
    """Name the files of the further cameras of this run, and of the run that the folder holds."""
    cameras = set(scenario.get("cameras", ()))
    with suppress(InputError):
        cameras |= set(read_experiment(folder).cameras)
    return [corners_file(name) for name in sorted(cameras)]


def _former_map(folder: Path, target: str) -> list[Path]:
    """Give the files of an earlier run's map, unless this run is on it. A target file of the user's is never lost."""
    paths = [path for path in (folder / TARGET_FILE, folder / MESH_FILE) if path.exists()]
    if is_mapped_target(folder / TARGET_FILE):
        return [] if Path(target).resolve() in map(Path.resolve, paths) else paths
    if paths and target == UNKNOWN:
        raise InputError(f"{paths[0]}: is not from a run, and the map would replace it; choose another --out")
    return []


def claim(folder: Path, scenario: dict[str, Any], *, overwrite: bool, keep: Iterable[Path] = ()) -> None:
    """Start a run folder. Only what a run writes is ever removed, and never the run's own input."""
    hold(folder)
    ours = (*_OURS, *_further_corners(folder, scenario))
    old = [folder / name for name in ours if (folder / name).exists() or (folder / name).is_symlink()]
    if is_saved_calibration(folder / CALIBRATION):
        old.append(folder / CALIBRATION)
    old += _former_map(folder, str(scenario["target"]))
    if old and not overwrite:
        raise InputError(f"{folder}: already holds {old[0].name}; choose another --out, or add --overwrite")
    started_from = scenario["filter"].get("calibration_file")
    for given in (*keep, *([Path(started_from)] if started_from else [])):
        if any(path.resolve() in (given.resolve(), *given.resolve().parents) for path in old):
            raise InputError(f"{folder}: holds the input {given}; choose another --out")
    for path in old:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    write_yaml(folder / "scenario.yaml", scenario)


def read_experiment(folder: Path) -> Experiment:
    path = folder / "scenario.yaml"
    return validate(Experiment, {k: v for k, v in read_yaml(path).items() if k in Experiment.model_fields}, path)


class RunWriter(ExitStack):
    def __init__(self, folder: Path, target: Target) -> None:
        super().__init__()
        self._folder, self._names = folder, target.marker_names
        self._files: dict[str, TextIO] = {}
        self._headers = dict(_HEADERS)
        self._pictures: dict[str, Pictures] = {}
        self.origin_s = 0.0
        """The stamp of t = 0."""
        self._map: MapSummary | None = None
        self._posed_figures: dict[str, float] = {}
        self.callback(self._write_map)

    def _write(self, table: str, rows: Iterable[Sequence[str]]) -> None:
        if table not in self._files:
            self._files[table] = self.enter_context(
                (self._folder / f"{table}.csv").open("w", newline="", encoding="utf-8")
            )
            rows = [self._headers[table], *rows]
        csv.writer(self._files[table], lineterminator="\n").writerows(rows)
        self._files[table].flush()

    def _add_columns(self, table: str, names: Sequence[str]) -> None:
        """The figures of a user's state block first come with a pose, when some rows are written already."""
        self._headers[table] = (*self._headers[table][: -len(_LAST)], *names, *_LAST)
        if table not in self._files:
            return
        path = self._folder / f"{table}.csv"
        self._files[table].close()
        with (
            path.open(newline="", encoding="utf-8") as old,
            replacing(path) as scratch,
            scratch.open("w", newline="", encoding="utf-8") as new,
        ):
            writer = csv.DictWriter(new, self._headers[table], lineterminator="\n")
            writer.writeheader()
            writer.writerows(csv.DictReader(old))
        self._files[table] = self.enter_context(path.open("a", newline="", encoding="utf-8"))

    def add_estimate(self, estimate: Estimate, table: str = "estimate") -> None:
        numbers = {**estimate.figures, "t": estimate.t, "eclipse": estimate.eclipse, "outage_s": estimate.outage_s}
        numbers["stamp"] = self.origin_s + estimate.t
        numbers |= zip(STATE, [math.nan] * 13 if estimate.state is None else estimate.state.tolist(), strict=True)
        numbers |= zip(_SIGMAS, estimate.sigmas.tolist(), strict=True)
        row = {name: cell(value) for name, value in numbers.items()}
        row |= {"mode": estimate.mode, "cause": csv_text(estimate.cause), "datum": estimate.datum}
        row |= {"symmetry": estimate.symmetry, "excluded": csv_text(" ".join(estimate.excluded))}
        row["warning"] = csv_text(estimate.warning)
        row["phase"] = estimate.phase
        if further := [name for name in row if name not in self._headers[table]]:
            self._add_columns(table, further)
        self._write(table, [[row.get(name, "") for name in self._headers[table]]])
        if table == "estimate" and estimate.covariance is not None:
            self._write(
                "covariance", [[cell(estimate.t), *(f"{value:.12g}" for value in estimate.covariance[UPPER].tolist())]]
            )
        if table == "estimate":
            self._add_translation(estimate)
        if table == "estimate" and estimate.state is not None:
            self._posed_figures = estimate.figures

    def _add_translation(self, estimate: Estimate) -> None:
        mean, covariance = estimate.translation, estimate.translation_covariance
        if mean is not None and covariance is not None:
            numbers = np.concatenate([mean, np.sqrt(covariance.diagonal()), covariance[TRANSLATION_UPPER]])
            self._write("translation", [[cell(estimate.t), estimate.phase, *map(cell, numbers.tolist())]])

    def add_prediction(self, t: float, rows: Sequence[Sequence[Any]]) -> None:
        """`rows` are a `Forecast`'s, made at `t`."""
        if rows:
            self._write("prediction", [[cell(t), frame, *map(cell, numbers)] for frame, *numbers in rows])

    def set_residuals(self, rows: Sequence[Sequence[float]]) -> None:
        """They are of the whole run so far, and replace the last ones."""
        if rows:
            lines = [RESIDUAL_COLUMNS, *(map(cell, row) for row in rows)]
            write_text(self._folder / "residuals.csv", "".join(",".join(line) + "\n" for line in lines))

    def set_map(self, summary: MapSummary | None) -> None:
        """Take the newest map of an unknown target. Meshing is slow, so its target file is written on closing."""
        self._map = summary

    def _write_map(self) -> None:
        if self._map:
            write_target(self._folder, self._map, self._posed_figures)

    def add_truth(self, t: float, state: Iterable[float]) -> None:
        self._write("truth", [[*map(cell, (t, *state))]])

    def add_chaser(self, t: float, state: Array, covariance: Array) -> None:
        """Its inertial position and velocity, and their 6 x 6 covariance with NaN for what is not stated."""
        self._write("chaser", [[*map(cell, (t, *state, *(covariance[term] for term in _CHASER_TERMS)))]])

    def add_flight(self, t: float, figures: dict[str, float]) -> None:
        self._write("flight", [[cell(t), *(cell(figures.get(name, math.nan)) for name in FLIGHT[1:])]])

    def add_stage(self, t: float, stage: str, reason: str) -> None:
        self._write("guidance", [[cell(t), csv_text(stage), csv_text(reason)]])

    def add_latency(self, t: float, latency_s: float) -> None:
        self._write("latency", [[cell(t), f"{latency_s:.5f}"]])

    def add_corners(self, t: float, corners: Corners, sensor: str = "camera") -> None:
        sigmas = np.sqrt(np.trace(corners.covariance_px, axis1=1, axis2=2) / 2)
        table = np.column_stack([corners.pixels, corners.depth_m, corners.score, sigmas]).round(4).tolist()
        names = ["" if marker == NAMELESS else csv_text(self._names[marker]) for marker in corners.marker]
        stem = Path(corners_file(sensor)).stem
        self._headers[stem] = CORNER_COLUMNS
        self._write(stem, [[cell(t), name, *map(cell, row)] for name, row in zip(names, table, strict=True)])

    def wants_picture(self, t: float, sensor: str = "camera") -> bool:
        return sensor not in self._pictures or self._pictures[sensor].is_due(t)

    def add_picture(self, t: float, image: Array, corners: Corners, sensor: str = "camera") -> None:
        if sensor not in self._pictures:
            self._pictures[sensor] = Pictures(self._folder, sensor)
        self._pictures[sensor].add(t, draw_corners(image, corners, self._names))


@dataclass(frozen=True, eq=False)
class Run:
    """The contents of a run folder, as `read_run` gives them."""

    folder: Path
    """The folder that was read."""
    estimate: dict[str, Array]
    """Each column of `estimate.csv` as an array, by its name. An empty cell is NaN."""
    truth: dict[str, Array] | None
    """Each column of `truth.csv`, in the same way. None if the run has no truth."""
    covariance: Array
    """12 x 12 for each row of `estimate`, ordered like `Estimate.covariance`."""
    summary: dict[str, Any]
    """The contents of `summary.json`. It is empty if the run has not finished."""


def estimated_figures(table: dict[str, Array]) -> list[str]:
    """The columns of `estimate.csv`, besides the state's, that have a sigma and at least one value."""
    names = [name for name in table if f"sd_{name}" in table and name not in ERRORS]
    return [name for name in names if np.isfinite(table[name]).any()]


def words(table: dict[str, Array], name: str) -> Array:
    """Give a column of text, which is empty in every row if an older release did not write it."""
    return np.asarray(table.get(name, np.full(len(table["t"]), "")), str)


def last_known(table: dict[str, Array], name: str, default: float) -> float:
    column = table.get(name, np.empty(0))
    return float(np.r_[default, column[np.isfinite(column)]][-1])


def _number(row: Row, name: str) -> float:
    """Try the plain number that a run writes first. A run at 50 Hz has millions, and `Row.number` is slow."""
    if not row.cells[name] and name != "t":
        return math.nan
    try:
        value = float(row.cells[name])
    except ValueError:
        value = math.nan
    return value if math.isfinite(value) and not row.decimal_comma else row.number(name, required=name == "t")


def read_table(path: Path, required: Sequence[str]) -> dict[str, Array]:
    """Every column of a CSV file. A last line with no ending was cut short, and is left out."""
    columns: dict[str, MutableSequence[Any]] = {}
    for row in read_csv(path, required, torn_end=True):
        for name in filter(None, row.cells):
            if name not in columns:
                columns[name] = [] if name in _WORDS else array.array("d")
            columns[name].append(sys.intern(row.text(name)) if name in _WORDS else _number(row, name))
    return {name: np.array(values) for name, values in (columns or {name: [] for name in required}).items()}


def optional_table(path: Path, columns: Sequence[str]) -> dict[str, Array]:
    """Read a table that a run may lack. It then has these columns and no rows."""
    return read_table(path, columns) if path.is_file() else {name: np.empty(0) for name in columns}


def respelt(table: dict[str, Array], folder: Path) -> dict[str, Array]:
    """Give the further sensors' columns their capitals back, since a CSV file's names are read in lower case."""
    spellings = {}
    with suppress(InputError):
        spellings = {name.lower(): name for name in further_figures(read_experiment(folder))}
    return {spellings.get(name, name): column for name, column in table.items()}


def aligned(table: dict[str, Array], names: Sequence[str], t: Array) -> Array:
    """Those columns at those times, with NaN where the table has no such row or column."""
    result = np.full((len(t), len(names)), np.nan)
    _, wanted, given = np.intersect1d(t.round(3), table["t"].round(3), return_indices=True)
    for column, name in enumerate(names):
        if name in table:
            result[wanted, column] = table[name][given]
    return result


def chaser_covariances(table: dict[str, Array], t: Array) -> Array:
    """Give the 6 x 6 covariances in `chaser.csv` at those times."""
    covariances = np.zeros((len(t), 6, 6))
    rows, columns = np.transpose(_CHASER_TERMS)
    covariances[:, rows, columns] = covariances[:, columns, rows] = aligned(table, CHASER[7:], t)
    return covariances


def read_translations(folder: Path, t: Array) -> tuple[Array, Array]:
    """Give the translations of `translation.csv` at those times, and their 6 x 6 covariances. NaN stands for none."""
    table = optional_table(folder / "translation.csv", ("t",))
    return aligned(table, STATE[:6], t), symmetric(aligned(table, _TRANSLATION_COVARIANCE, t))


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text()))
    except (ValueError, TypeError):
        raise InputError(f"{path}: not valid JSON; delete it and run `relnav report`") from None


def read_run(folder: str | Path) -> Run:
    """Read the folder that `relnav run`, `replay` or `process` wrote. The run need not have finished."""
    folder, summary = Path(folder), {}
    if (path := folder / "summary.json").is_file():
        summary = read_json(path)
        check_version(summary.get("format_version", 1), FORMAT_VERSION, path)
    estimate = respelt(read_table(folder / "estimate.csv", ("t", *STATE, "mode")), folder)
    truth, spread = (
        read_table(path, ("t", "x")[:n]) if path.is_file() else None
        for path, n in ((folder / "truth.csv", 2), (folder / "covariance.csv", 1))
    )
    covariance = symmetric(aligned(spread or {"t": np.empty(0)}, _COVARIANCE, estimate["t"]))
    return Run(folder, estimate, truth, covariance, summary)
