"""Writing a run folder row by row, so that a killed run leaves all that it did."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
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

_BATCH_ROWS = 100
_MOTION = (*STATE, *SIGMAS)
_WORDS = ("mode", "phase", "cause", "warning", "datum", "symmetry", "excluded")


class RunWriter(ExitStack):
    def __init__(self, folder: Path, target: Target, *, batched: bool = False) -> None:
        """Each row is on disk at once, unless estimates and corners are `batched`. A kill then costs the last batch."""
        super().__init__()
        self._folder = folder
        self._names = target.marker_names
        self._marker_cells = {NAMELESS: "", **dict(enumerate(map(text_cell, self._names)))}
        self._batch_rows = _BATCH_ROWS if batched else 1
        self._estimates: dict[str, list[Estimate]] = defaultdict(list)
        self._frames: dict[str, list[tuple[float, Corners]]] = defaultdict(list)
        """Those that wait, by their table and by their camera."""
        self._files: dict[str, TextIO] = {}
        self._headers = dict(HEADERS)
        self._pictures: dict[str, Pictures] = {}
        self.origin_s = 0.0
        """The stamp of t = 0."""
        self._map: MapSummary | None = None
        self._posed_figures: dict[str, float] = {}
        self.callback(self._write_map)
        self._opened = self.enter_context(ExitStack())
        self.callback(self._write_rest)

    def _open(self, table: str, mode: Literal["w", "a"]) -> None:
        path = self._folder / f"{table}.csv"
        self._files[table] = self._opened.enter_context(path.open(mode, encoding="utf-8", newline=""))

    def _write(self, table: str, *lines: str) -> None:
        if table not in self._files:
            self._open(table, "w")
            csv.writer(self._files[table], lineterminator="\n").writerow(self._headers[table])
        self._files[table].write("\n".join([*lines, ""]))
        self._files[table].flush()

    def _write_rest(self) -> None:
        for table in list(self._estimates):
            self._write_estimates(table)
        for sensor in list(self._frames):
            self._write_frames(sensor)

    def _add_columns(self, table: str, names: Sequence[str]) -> None:
        """The figures of a user's state block first come with a pose, when some rows are written already."""
        self._headers[table] = (*self._headers[table][: -len(LAST)], *names, *LAST)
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
        self._estimates[table].append(estimate)
        if len(self._estimates[table]) >= self._batch_rows:
            self._write_estimates(table)

    def _write_estimates(self, table: str) -> None:
        estimates = self._estimates.pop(table)
        figures: dict[str, float] = {}
        for estimate in estimates:
            figures |= estimate.figures
        if further := [name for name in figures if name not in self._headers[table]]:
            self._add_columns(table, further)
        self._write(table, *_estimate_lines(estimates, self._headers[table], self.origin_s))
        if table != "estimate":
            return
        if posed := [each for each in estimates if each.covariance is not None]:
            self._write("covariance", *_covariance_lines(posed))
            self._posed_figures = posed[-1].figures
        if placed := [each for each in estimates if each.translation is not None]:
            self._write("translation", *_translation_lines(placed))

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
        self._frames[sensor].append((t, corners))
        if len(self._frames[sensor]) >= self._batch_rows:
            self._write_frames(sensor)

    def _write_frames(self, sensor: str) -> None:
        times, frames = zip(*self._frames.pop(sensor), strict=True)
        marker, pixels, depth_m, score, covariance = (
            np.concatenate([getattr(frame, name) for frame in frames])
            for name in ("marker", "pixels", "depth_m", "score", "covariance_px")
        )
        sigma_px = np.sqrt(np.trace(covariance, axis1=1, axis2=2) / 2)
        numbers = number_lines(np.column_stack([pixels, depth_m, score, sigma_px]).round(4))
        when = number_lines(np.repeat(times, list(map(len, frames)))[:, None])
        names = [self._marker_cells[each] for each in marker.tolist()]
        table = corners_file(sensor).removesuffix(".csv")
        self._headers[table] = CORNER_COLUMNS
        self._write(table, *map(",".join, zip(when, names, numbers, strict=True)))

    def wants_picture(self, t: float, sensor: str = "camera") -> bool:
        return sensor not in self._pictures or self._pictures[sensor].is_due(t)

    def add_picture(self, t: float, image: Array, corners: Corners, sensor: str = "camera") -> None:
        if sensor not in self._pictures:
            self._pictures[sensor] = Pictures(self._folder, sensor)
        self._pictures[sensor].add(t, draw_corners(image, corners, self._names))


def _estimate_lines(estimates: Sequence[Estimate], header: Sequence[str], origin_s: float) -> Iterator[str]:
    blank, places_of_words = dict.fromkeys(header, math.nan), [header.index(name) for name in _WORDS]
    for estimate in estimates:
        numbers = blank | estimate.figures
        numbers.update(t=estimate.t, stamp=origin_s + estimate.t, eclipse=estimate.eclipse, outage_s=estimate.outage_s)
        if estimate.state is not None:
            numbers.update(zip(_MOTION, estimate.state.tolist() + estimate.sigmas.tolist(), strict=True))
        cells = number_cells(numbers.values()).split(",")
        texts = estimate.mode, estimate.phase, estimate.cause, estimate.warning, estimate.datum, estimate.symmetry
        for place, text in zip(places_of_words, (*texts, " ".join(estimate.excluded)), strict=True):
            cells[place] = text_cell(text)
        yield ",".join(cells)


def _covariance_lines(estimates: Sequence[Estimate]) -> list[str]:
    covariances = np.array([each.covariance for each in estimates])
    return number_lines(np.column_stack([[each.t for each in estimates], covariances[:, UPPER[0], UPPER[1]]]))


def _translation_lines(estimates: Sequence[Estimate]) -> list[str]:
    means = np.array([each.translation for each in estimates])
    covariances = np.array([each.translation_covariance for each in estimates])
    rows, columns = TRANSLATION_UPPER
    numbers = np.hstack([means, np.sqrt(covariances.diagonal(axis1=1, axis2=2)), covariances[:, rows, columns]])
    lines = zip(estimates, number_lines(numbers), strict=True)
    return [f"{number_cells([estimate.t])},{estimate.phase},{line}" for estimate, line in lines]
