"""A chart of the live view, and its text."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import viser

from relnav_io.arrays import Array

GREY = "#a9b3c1"
SMALL = f"font-size:12px;color:{GREY}"
_LONGEST_TEXT = 600
_MOST_POINTS = 600
_MOST_DECADES = 7
_LOGARITHMIC = 3
"""As uPlot numbers its kinds of scale."""


def text(words: str, style: str) -> str:
    """Escape the words, because causes hold names from the user's files and topics."""
    return f'<div style="padding:2px 12px;overflow-wrap:anywhere;{style}">{html.escape(words[:_LONGEST_TEXT])}</div>'


def _thinned(values: Array) -> Array:
    """Choose from each few rows the one with the largest value, so that no spike is lost."""
    stride = len(values) // _MOST_POINTS + 1
    sizes = np.pad(np.nan_to_num(np.abs(values)), (0, -len(values) % stride), constant_values=-1)
    return np.asarray(np.arange(0, len(values), stride) + sizes.reshape(-1, stride).argmax(axis=1))


def _axis(lines: Array) -> tuple[float, float]:
    """Give an axis that holds most values. The first seconds are orders of magnitude off, and would flatten the rest.

    Its ends are rounded outward, because the browser builds the chart anew when they change.
    """
    low, high = np.nanquantile(lines, [0.05, 0.95], axis=1)
    spread = high.max() - low.min() or 1.0
    step = 10 ** np.floor(np.log10(spread / 2))
    bottom = max(low.min() - spread / 2, np.nanmin(lines))
    top = min(high.max() + spread / 2, np.nanmax(lines))
    return float(step * np.floor(bottom / step)), float(step * (np.floor(top / step) + 1))


def _decades(lines: Array) -> tuple[float, float]:
    """Give a logarithmic axis that holds the largest value, and all but the smallest twentieth of any line."""
    top = 10 ** np.floor(np.log10(np.nanmax(lines) or 1.0) + 1)
    least = max(np.nanquantile(lines, 0.05, axis=1).min(), top / 10**_MOST_DECADES)
    return float(10 ** np.floor(np.log10(least))), float(top)


def _time_axis(t: Array) -> tuple[float, float]:
    """Give round ends for it too. Left to itself, viser can lose this axis when it builds a chart anew."""
    step = 10 ** np.floor(np.log10(max(t[-1] - t[0], 30) / 3))
    return float(step * np.floor(t[0] / step)), float(step * (np.floor(t[-1] / step) + 1))


def _cut_off(t: Array, values: Array, bottom: float, top: float) -> str:
    beyond = np.nan_to_num(np.maximum(values - top, bottom - values))
    farthest = beyond.argmax()
    return f" · off the axis: up to {values[farthest]:.3g} at {t[farthest]:.0f} s" if beyond[farthest] > 0 else ""


class Chart:
    def __init__(
        self, gui: viser.GuiApi, lines: Sequence[tuple[str, str, bool]], *, log: bool = False, log_x: bool = False
    ) -> None:
        """A line is its label, its colour and whether it is dashed."""
        self._is_log = log
        self._is_log_x = log_x
        self._title = gui.add_html("")
        self._series: list[Any] = [
            {"label": label, "stroke": colour, "dash": (4, 3) if dashed else (), "points": {"show": False}}
            for label, colour, dashed in lines
        ]
        self._plot = gui.add_uplot(
            (np.zeros(1), *np.full((len(lines), 1), np.nan)),
            ({"label": "t"}, *self._series),
            scales={"x": {"time": False}},
            legend={"show": False},
            axes=({"size": 26}, {"space": 20, "size": 56, "ticks": {"size": 2}}),
            height=120,
            padding=(6, 24, 0, 0),
        )

    def hide(self) -> None:
        self._plot.visible = False
        self._title.content = ""

    def show(self, title: str, t: Array, lines: Array) -> None:
        """A linear axis is limited and the data are not. The title says how far the first line goes beyond it."""
        rows = _thinned(lines[0])
        first_line = lines[0, rows]
        # uPlot draws nothing if any line starts with NaN. So one that is unknown throughout is filled in, and hidden.
        known = np.asarray(np.isfinite(lines).any(axis=1))
        lines = np.where(known[:, None], lines, lines[-1])[:, rows]
        series = [style | {"show": is_known} for style, is_known in zip(self._series, known.tolist(), strict=True)]
        self._plot.series = ({"label": "t"}, *series)
        shown = np.maximum.accumulate(np.isfinite(lines).all(axis=0))
        self._plot.visible = bool(shown.any())
        if shown.any():
            y_axis: Any = {"range": _axis(lines[:, shown])}
            if self._is_log:
                y_axis = {"range": _decades(lines[:, shown]), "distr": _LOGARITHMIC}
            else:
                title += _cut_off(t[rows], first_line, *y_axis["range"])
            x_axis: Any = {"time": False, "range": _time_axis(t[rows][shown])}
            if self._is_log_x:
                decades = 10 ** np.floor(np.log10(t[0])), 10 ** np.ceil(np.log10(t[-1]))
                x_axis |= {"range": tuple(map(float, decades)), "distr": _LOGARITHMIC}
            self._plot.scales = {"x": x_axis, "y": y_axis}
            self._plot.data = (t[rows][shown], *lines[:, shown])
        self._title.content = text(title, SMALL)
