"""Writing a run folder row by row, so that a killed run leaves all that it did."""

import csv
import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, TextIO

import numpy as np

from relnav_analysis.mapped_target import write_target
from relnav_analysis.pictures import Pictures
from relnav_analysis.run_folder.layout import CHASER_TERMS, FLIGHT, HEADERS, LAST, SIGMAS, STATE, corners_file
from relnav_filter.estimate import TRANSLATION_UPPER, UPPER, Estimate
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.files import replacing, write_text
from relnav_io.tables import number_cells, number_lines, text_cell
from relnav_perception.camera.detections import COLUMNS as CORNER_COLUMNS
from relnav_perception.camera.overlay import draw_corners
from relnav_perception.lidar.residual_map import COLUMNS as RESIDUAL_COLUMNS
from relnav_perception.mapping.summary import MapSummary

_BUFFER_BYTES = 2**16
_MOTION = (*STATE, *SIGMAS)
_WORDS = ("mode", "phase", "cause", "warning", "datum", "symmetry", "excluded")


class _Columns:
    """Those of a table of estimates."""

    def __init__(self, header: Sequence[str]) -> None:
        self.names = frozenset(header)
        self._blank = dict.fromkeys(header, math.nan)
        self._places_of_words = [header.index(name) for name in _WORDS]

    def line(self, estimate: Estimate, origin_s: float) -> str:
        numbers = self._blank | estimate.figures
        numbers.update(t=estimate.t, stamp=origin_s + estimate.t, eclipse=estimate.eclipse, outage_s=estimate.outage_s)
        if estimate.state is not None:
            numbers.update(zip(_MOTION, estimate.state.tolist() + estimate.sigmas.tolist(), strict=True))
        cells = number_cells(numbers.values()).split(",")
        texts = estimate.mode, estimate.phase, estimate.cause, estimate.warning, estimate.datum, estimate.symmetry
        for place, text in zip(self._places_of_words, (*texts, " ".join(estimate.excluded)), strict=True):
            cells[place] = text_cell(text)
        return ",".join(cells)


class RunWriter(ExitStack):
    def __init__(self, folder: Path, target: Target, *, buffered: bool = False) -> None:
        """Each row is on disk at once, unless it is `buffered`. A kill then costs the last few dozen."""
        super().__init__()
        self._folder = folder
        self._names = target.marker_names
        self._marker_cells = {NAMELESS: "", **dict(enumerate(map(text_cell, self._names)))}
        self._buffering = _BUFFER_BYTES if buffered else 1
        self._files: dict[str, TextIO] = {}
        self._headers = dict(HEADERS)
        self._columns: dict[str, _Columns] = {}
        """Of the tables of estimates."""
        self._pictures: dict[str, Pictures] = {}
        self.origin_s = 0.0
        """The stamp of t = 0."""
        self._map: MapSummary | None = None
        self._posed_figures: dict[str, float] = {}
        self.callback(self._write_map)

    def _open(self, table: str, mode: Literal["w", "a"]) -> None:
        path = self._folder / f"{table}.csv"
        self._files[table] = self.enter_context(path.open(mode, self._buffering, encoding="utf-8", newline=""))

    def _write(self, table: str, *lines: str) -> None:
        if table not in self._files:
            self._open(table, "w")
            csv.writer(self._files[table], lineterminator="\n").writerow(self._headers[table])
        self._files[table].write("\n".join([*lines, ""]))

    def _add_columns(self, table: str, figures: Iterable[str]) -> None:
        """The figures of a user's state block first come with a pose, when some rows are written already."""
        further = [name for name in figures if name not in self._headers[table]]
        self._headers[table] = (*self._headers[table][: -len(LAST)], *further, *LAST)
        self._columns[table] = _Columns(self._headers[table])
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
        self._open(table, "a")

    def add_estimate(self, estimate: Estimate, table: str = "estimate") -> None:
        if table not in self._columns or not self._columns[table].names.issuperset(estimate.figures):
            self._add_columns(table, estimate.figures)
        self._write(table, self._columns[table].line(estimate, self.origin_s))
        if table != "estimate":
            return
        if estimate.covariance is not None:
            self._write("covariance", number_cells([estimate.t, *estimate.covariance[UPPER].tolist()]))
            self._posed_figures = estimate.figures
        mean, covariance = estimate.translation, estimate.translation_covariance
        if mean is not None and covariance is not None:
            numbers = [
                *mean.tolist(),
                *np.sqrt(covariance.diagonal()).tolist(),
                *covariance[TRANSLATION_UPPER].tolist(),
            ]
            self._write("translation", f"{number_cells([estimate.t])},{estimate.phase},{number_cells(numbers)}")

    def add_prediction(self, t: float, rows: Sequence[Sequence[Any]]) -> None:
        """`rows` are a `Forecast`'s, made at `t`."""
        for frame, *numbers in rows:
            self._write("prediction", f"{number_cells([t])},{text_cell(frame)},{number_cells(numbers)}")

    def set_residuals(self, rows: Sequence[Sequence[float]]) -> None:
        """They are of the whole run so far, and replace the last ones."""
        if rows:
            lines = [",".join(RESIDUAL_COLUMNS), *map(number_cells, rows), ""]
            write_text(self._folder / "residuals.csv", "\n".join(lines))

    def set_map(self, summary: MapSummary | None) -> None:
        """Take the newest map of an unknown target. Meshing is slow, so its target file is written on closing."""
        self._map = summary

    def _write_map(self) -> None:
        if self._map:
            write_target(self._folder, self._map, self._posed_figures)

    def add_truth(self, t: float, state: Iterable[float]) -> None:
        self._write("truth", number_cells([t, *state]))

    def add_chaser(self, t: float, state: Array, covariance: Array) -> None:
        """Its inertial position and velocity, and their 6 x 6 covariance with NaN for what is not stated."""
        self._write("chaser", number_cells([t, *state, *(covariance[term] for term in CHASER_TERMS)]))

    def add_flight(self, t: float, figures: dict[str, float]) -> None:
        self._write("flight", number_cells([t, *(figures.get(name, math.nan) for name in FLIGHT[1:])]))

    def add_stage(self, t: float, stage: str, reason: str) -> None:
        self._write("guidance", f"{number_cells([t])},{text_cell(stage)},{text_cell(reason)}")

    def add_latency(self, t: float, latency_s: float) -> None:
        self._write("latency", number_cells([t, round(latency_s, 5)]))

    def add_corners(self, t: float, corners: Corners, sensor: str = "camera") -> None:
        table = corners_file(sensor).removesuffix(".csv")
        self._headers[table] = CORNER_COLUMNS
        numbers = np.empty((len(corners), 5))
        numbers[:, :2] = corners.pixels
        numbers[:, 2] = corners.depth_m
        numbers[:, 3] = corners.score
        numbers[:, 4] = np.sqrt((corners.covariance_px[:, 0, 0] + corners.covariance_px[:, 1, 1]) / 2)
        when, rows = number_cells([t]), zip(corners.marker.tolist(), number_lines(numbers.round(4)), strict=True)
        self._write(table, *[f"{when},{self._marker_cells[marker]},{row}" for marker, row in rows])

    def wants_picture(self, t: float, sensor: str = "camera") -> bool:
        return sensor not in self._pictures or self._pictures[sensor].is_due(t)

    def add_picture(self, t: float, image: Array, corners: Corners, sensor: str = "camera") -> None:
        if sensor not in self._pictures:
            self._pictures[sensor] = Pictures(self._folder, sensor)
        self._pictures[sensor].add(t, draw_corners(image, corners, self._names))
