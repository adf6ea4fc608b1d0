"""Beside the scene: the mode and its cause, each sensor, and the errors and the calibration over time."""

import math
from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np
import viser

from relnav_analysis.figures import camera_figure, cameras_in, described
from relnav_analysis.review.scores import sizes_of
from relnav_analysis.view.chart import GREY, SMALL, Chart, text
from relnav_analysis.view.history import History
from relnav_filter.estimate import Estimate
from relnav_io.arrays import Array

_PICTURE_PX = 640
_GREEN, _AMBER, _BLUE, _WHITE = "#4ee08a", "#ffbf40", "#6cb2ff", "#ffffff"
_COLOURS = {"tracking": _GREEN, "lidar_only": _BLUE, "lost": "#ff6b5e"}
_NONE = "nothing yet"
_CLEARANCES = ("clearance_m", "sweep_clearance_m")
_SHOWN_FIRST = ("lidar_clock_s", "bias_m")
_KEY = (
    "Gold: the estimate. Wireframe: the truth. Blue: the cloud. Green and red: corners fused and rejected. "
    "Violet: 3 sigma of the position, and of each axis's tilt. Orange: the predicted path. White: the chaser's path."
)
_BINS_PER_DECADE, _LEAST_BINS = 20, 4
"""Of the range. The error is drawn against it once the run has been in so many."""
_CLEARANCE_ROWS = 300
"""Only the latest are drawn, since kilometres would flatten the metres that matter."""


class Panel:
    def __init__(self, gui: viser.GuiApi) -> None:
        self._gui = gui
        self._status = gui.add_html(text("Waiting for relnav/status", f"color:{GREY}"))
        self._pictures: dict[str, viser.GuiImageHandle] = {}
        sizes = (("error", _BLUE, False), ("protection level", _AMBER, False), ("3 sigma", GREY, True))
        self._position = Chart(gui, sizes, log=True)  # a protection level can be a hundred times the error
        self._attitude = Chart(gui, sizes, log=True)
        self._by_range = Chart(gui, (("error", _BLUE, False), ("3 sigma", GREY, True)), log=True, log_x=True)
        self._clearance = Chart(gui, (("clearance", _GREEN, False), ("from the sweep", _AMBER, True)))
        self._choice: Any = gui.add_dropdown("Calibration", [_NONE])
        self._figures: dict[str, str] = {}
        """The figures' names, by their entries in that menu."""
        bounds = (("+3 sigma", GREY, True), ("-3 sigma", GREY, True))
        self._figure = Chart(gui, (("estimate", _BLUE, False), ("truth", _WHITE, False), *bounds))
        gui.add_html(text(_KEY, SMALL))

    def show_picture(self, camera: str, picture: Array) -> None:
        scale = min(_PICTURE_PX / max(picture.shape), 1.0)
        small = cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        if camera in self._pictures:
            self._pictures[camera].image = small
        else:
            below_status = self._status.order + 0.5
            self._pictures[camera] = self._gui.add_image(small, label=camera, format="jpeg", order=below_status)

    def show(self, history: History, captions: Iterable[str], *, silent: bool, report: str | None) -> None:
        """`silent` says that no status has come for a while. `report` is its path, once the run has finished."""
        if (latest := history.latest) is None:
            return
        phase = f" · {latest.phase}" if latest.phase in ("bearing", "position") else ""
        mode = latest.mode + phase + " · eclipse" * latest.eclipse
        is_suspect = latest.state is not None and bool(latest.warning or latest.excluded)
        if report is not None:
            heading = _heading("Finished", _GREEN, f"The report is {report}", _WHITE)
        elif silent:
            heading = _heading(mode, GREY, "relnav/status is silent; this is the last one", _AMBER)
        else:
            heading = _heading(mode, _AMBER if is_suspect else _COLOURS.get(latest.mode, _AMBER), latest.cause, _AMBER)
        lines = (history.error_in_words(), *captions, *_sensor_lines(history, latest))
        details = "".join(text(line, SMALL) for line in lines if line)
        self._status.content = f'<div id="status" style="padding-bottom:8px">{heading}{_facts(latest)}{details}</div>'
        t = np.array([row.estimate.t for row in history.rows])
        self._show_errors(t, history)
        self._show_by_range(history)
        self._show_clearance(history)
        self._offer_figures(latest)
        self._show_figure(t, history)

    def _show_errors(self, t: Array, history: History) -> None:
        sizes = np.array(
            [[row.pose_error, row.protection, 3 * sizes_of(row.estimate.sigmas)[[0, 2]]] for row in history.rows]
        )
        sizes[:, 2, 0] = [3 * row.position_sigma_m for row in history.rows]
        has_had_pose = np.isfinite(sizes[..., 1]).any()
        position = ("Position (mm)", 1e3 * sizes[..., 0]) if has_had_pose else ("Position (m)", sizes[..., 0])
        attitude = "Attitude (deg)", np.degrees(sizes[..., 1])
        for chart, (name, lines) in ((self._position, position), (self._attitude, attitude)):
            known = np.isfinite(lines).any(axis=0)
            kinds = ", ".join(np.array(["error", "protection (amber)", "3 sigma (dashed)"])[known])
            chart.show(f"{name}: {kinds}" if kinds else "", t, lines.T)

    def _show_by_range(self, history: History) -> None:
        rows = np.array([[row.range_m, row.pose_error[0], 3 * row.position_sigma_m] for row in history.rows])
        rows = rows[(rows[:, 0] > 0) & np.isfinite(rows[:, 2])]
        bins, of_row = np.unique(np.round(_BINS_PER_DECADE * np.log10(rows[:, 0])), return_inverse=True)
        if len(bins) < _LEAST_BINS:
            self._by_range.hide()
            return
        largest_m = np.full((len(bins), 2), np.nan)
        np.fmax.at(largest_m, of_row, rows[:, 1:])
        kinds = "error, " * bool(np.isfinite(largest_m[:, 0]).any()) + "3 sigma (dashed)"
        self._by_range.show(
            f"Position against range (m): largest {kinds}", 10 ** (bins / _BINS_PER_DECADE), largest_m.T
        )

    def _show_clearance(self, history: History) -> None:
        estimates = [row.estimate for row in history.rows][-_CLEARANCE_ROWS:]
        gaps_m = np.array([[e.figures.get(name, math.nan) for e in estimates] for name in _CLEARANCES])
        title = "Clearance (m): from the shape, and from the sweep (dashed)" if np.isfinite(gaps_m).any() else ""
        self._clearance.show(title, np.array([each.t for each in estimates]), gaps_m)

    def _offer_figures(self, latest: Estimate) -> None:
        names = [name for name in latest.figures if f"sd_{name}" in latest.figures]
        if not names or names == list(self._figures.values()):
            return
        wanted = (self._figures.get(self._choice.value), *_SHOWN_FIRST, *names)
        chosen = next(name for name in wanted if name in names)
        figures = {name: described(name, names) for name in names}
        entries = {name: f"{figure.sensor}: {figure.title}".removeprefix(": ") for name, figure in figures.items()}
        self._figures = {entry: name for name, entry in entries.items()}
        self._choice.options = tuple(self._figures)
        self._choice.value = entries[chosen]

    def _show_figure(self, t: Array, history: History) -> None:
        name = self._figures.get(self._choice.value, "")
        figure = described(name, self._figures.values())
        figures = [row.estimate.figures for row in history.rows]
        value, sigma = np.array([[each.get(key, math.nan) for each in figures] for key in (name, f"sd_{name}")])
        truth = np.array([row.true_figures.get(name, math.nan) for row in history.rows])
        lines = np.array([value, truth, value + 3 * sigma, value - 3 * sigma])
        title = "Estimate, 3 sigma, and the truth in white" if name in history.true_figures else "Estimate, and 3 sigma"
        self._figure.show(title if name else "", t, figure.factor * (lines - figure.zero))


def _heading(state: str, colour: str, reason: str, reason_colour: str) -> str:
    large = text(state, f"font-size:22px;font-weight:600;color:{colour}")
    return large + text(reason, f"font-size:14px;min-height:25px;color:{reason_colour}")


def _facts(latest: Estimate) -> str:
    facts = [f"t = {latest.t:.0f} s"]
    if latest.translation is not None:
        facts.append(f"range {np.linalg.norm(latest.translation[:3]):.{0 if latest.state is None else 3}f} m")
    if latest.state is not None:
        facts.append(f"turning at {math.degrees(np.linalg.norm(latest.state[10:])):.2f} deg/s")
    return text(" · ".join(facts), "font-size:14px")


def _sensor_lines(history: History, latest: Estimate) -> list[str]:
    """Say what each camera sees, and when each sensor was last silent or excluded."""
    lines = []
    for camera in cameras_in(latest.figures):
        used, found = (latest.figures.get(camera_figure(camera, name), 0) for name in ("corners_used", "corners"))
        lines.append(f"{camera}: {used:.0f} of {found:.0f} corners fused")
    for state, spans in (("excluded", history.exclusions), ("silent", history.silences)):
        for sensor, (first_t, last_t) in spans.items():
            if last_t < latest.t:
                lines.append(f"{sensor}: was {state} from {first_t:.0f} to {last_t:.0f} s")
            else:
                lines.append(f"{sensor}: {state} since {first_t:.0f} s")
    return lines
