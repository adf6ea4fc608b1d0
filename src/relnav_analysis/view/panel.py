"""Beside the scene: the mode and its cause, the camera, and the errors and the calibration over time."""

import html
import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import cv2
import numpy as np
import viser

from relnav_analysis.metrics import state_errors
from relnav_filter.estimate import Estimate
from relnav_io.arrays import Array

_KEPT_S, _MOST_POINTS, _PICTURE_PX, _LONGEST_TEXT = 7200, 600, 640, 600
_COLOURS = {"tracking": "#4ee08a", "lidar_only": "#6cb2ff", "lost": "#ff6b5e"}
_AMBER, _GREY, _BLUE = "#ffbf40", "#a9b3c1", "#6cb2ff"
_UNITS = {"_m_s2": ("micro-g", 1e6 / 9.80665), "_m": ("mm", 1e3), "_rad": ("deg", 180 / math.pi), "_s": ("ms", 1e3)}
_NONE = "nothing yet"


def _text(words: str, style: str) -> str:
    """Causes hold names from the user's files and topics."""
    return f'<div style="padding:2px 12px;overflow-wrap:anywhere;{style}">{html.escape(words[:_LONGEST_TEXT])}</div>'


class _Chart:
    def __init__(self, gui: viser.GuiApi, lines: Sequence[tuple[str, str, bool]]) -> None:
        """A line is its label, its colour and whether it is dashed."""
        self._title = gui.add_html("")
        series: list[Any] = [
            {"label": label, "stroke": colour, "dash": (4, 3) if dashed else (), "points": {"show": False}}
            for label, colour, dashed in lines
        ]
        self._plot = gui.add_uplot(
            (np.zeros(1), *np.full((len(lines), 1), np.nan)),
            ({"label": "t"}, *series),
            scales={"x": {"time": False}},
            legend={"show": False},
            axes=({"size": 26}, {"space": 20}),
            height=120,
            padding=(6, 14, 0, 0),
        )

    def show(self, title: str, t: Array, lines: Array) -> None:
        """The first seconds are orders of magnitude off, so what lies far beyond the rest is cut at the edge."""
        # uPlot draws nothing if any line starts with NaN. So one that is unknown throughout lies under the last.
        lines = np.where(np.isfinite(lines).any(axis=1, keepdims=True), lines, lines[-1])
        shown = np.maximum.accumulate(np.isfinite(lines).all(axis=0))
        t, lines = t[shown], lines[:, shown]
        known = lines[np.isfinite(lines)]
        self._title.content = _text(title, f"font-size:12px;color:{_GREY}")
        self._plot.visible = bool(known.size)
        if known.size:
            low, high = np.quantile(known, [0.05, 0.95])
            self._plot.data = (t, *np.clip(lines, low - (high - low) / 2, high + (high - low) / 2))


class Panel:
    def __init__(self, gui: viser.GuiApi) -> None:
        self._status = gui.add_html(_text("Waiting for relnav/status", f"color:{_GREY}"))
        self._picture = gui.add_image(np.zeros((2, 2, 3), np.uint8), format="jpeg", visible=False)
        sizes = (("error", _BLUE, False), ("3 sigma", _GREY, True))
        self._position, self._attitude = _Chart(gui, sizes), _Chart(gui, sizes)
        self._choice: Any = gui.add_dropdown("Calibration", [_NONE])
        self._figure = _Chart(gui, (("estimate", _BLUE, False), ("+3 sigma", _GREY, True), ("-3 sigma", _GREY, True)))
        self._history: deque[tuple[int, Estimate]] = deque(maxlen=_KEPT_S)
        self._truth: dict[int, Array] = {}

    def add_estimate(self, stamp_ns: int, estimate: Estimate) -> None:
        if self._history and estimate.t <= self._history[-1][1].t:  # another run, or time started over
            self._history.clear()
        self._history.append((stamp_ns, estimate))

    def add_truth(self, stamp_ns: int, state: Array) -> None:
        self._truth[stamp_ns] = state
        if len(self._truth) > _KEPT_S:
            del self._truth[next(iter(self._truth))]

    def show_picture(self, picture: Array) -> None:
        scale = min(_PICTURE_PX / max(picture.shape), 1.0)
        self._picture.image = cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        self._picture.visible = True

    def show(self, captions: Iterable[str], *, silent: bool) -> None:
        """`silent` says that no status has come for a while."""
        if not self._history:
            return
        self._show_status(self._history[-1][1], captions, silent)
        stamps, estimates = zip(*list(self._history)[:: -(len(self._history) // _MOST_POINTS + 1)][::-1], strict=True)
        t = np.array([estimate.t for estimate in estimates])
        self._show_errors(t, stamps, estimates)
        self._show_figure(t, estimates)

    def _show_status(self, latest: Estimate, captions: Iterable[str], silent: bool) -> None:
        facts = [f"t = {latest.t:.0f} s"]
        if latest.state is not None:
            facts.append(f"range {np.linalg.norm(latest.state[:3]):.3f} m")
            facts.append(f"turning at {math.degrees(np.linalg.norm(latest.state[10:])):.2f} deg/s")
        colour = _GREY if silent else _COLOURS.get(latest.mode, _AMBER)
        lines = [
            _text(latest.mode + " · eclipse" * latest.eclipse, f"font-size:22px;font-weight:600;color:{colour}"),
            _text(
                "relnav/status is silent; this is the last one" if silent else latest.cause,
                f"font-size:14px;min-height:25px;color:{_AMBER}",
            ),
            _text(" · ".join(facts), "font-size:14px"),
            *(_text(caption, f"font-size:12px;color:{_GREY}") for caption in captions),
        ]
        self._status.content = f'<div id="status" style="padding-bottom:8px">{"".join(lines)}</div>'

    def _show_errors(self, t: Array, stamps: Sequence[int], estimates: Sequence[Estimate]) -> None:
        unknown = np.full(13, np.nan)
        states = np.array([unknown if estimate.state is None else estimate.state for estimate in estimates])
        errors = state_errors(np.array([self._truth.get(stamp_ns, unknown) for stamp_ns in stamps]), states)
        both = np.array([errors, [3 * estimate.sigmas for estimate in estimates]])
        kind = "error, and 3 sigma" if self._truth else "3 sigma"
        self._position.show(f"Position {kind} (mm)", t, 1e3 * np.linalg.norm(both[..., :3], axis=2))
        self._attitude.show(f"Attitude {kind} (deg)", t, np.degrees(np.linalg.norm(both[..., 6:9], axis=2)))

    def _show_figure(self, t: Array, estimates: Sequence[Estimate]) -> None:
        figures = estimates[-1].figures
        names = tuple(name for name in figures if f"sd_{name}" in figures)
        if names and names != tuple(self._choice.options):
            chosen = next(name for name in (self._choice.value, "lidar_clock_s", "bias_m", *names) if name in names)
            self._choice.options, self._choice.value = names, chosen
        name = self._choice.value
        unit, factor = next((unit for ending, unit in _UNITS.items() if name.endswith(ending)), ("", 1.0))
        value, sigma = np.array([[e.figures.get(key, math.nan) for e in estimates] for key in (name, f"sd_{name}")])
        title = "" if name == _NONE else f"Estimate, and 3 sigma{f' ({unit})' if unit else ''}"
        self._figure.show(title, t, factor * (value + np.outer([0, 3, -3], sigma)))
