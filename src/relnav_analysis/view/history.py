"""What the live view remembers of a run: about one estimate a second with its error, and each sensor's silences."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from relnav_analysis.figures import silent_sensors
from relnav_analysis.metrics import state_errors
from relnav_analysis.run_folder import STATE
from relnav_analysis.truth import truth_at
from relnav_filter.estimate import Estimate
from relnav_io.arrays import Array
from relnav_ros.topics import SECOND_NS

_KEPT_ROWS = 7200
_KEPT_TRUTHS = 4000
"""A simulation at full speed runs some seconds ahead of the filter, and motion capture sends hundreds a second."""
_MOST_WAITING = 100
"""An estimate waits for its truth until this many more have come."""
_LONGEST_PERIOD_S = 10.0
"""That of the lowest `filter.output_rate_hz`. It is assumed until two estimates have come."""


@dataclass(eq=False)
class Row:
    stamp_ns: int
    estimate: Estimate
    true_figures: dict[str, float]
    error: Array = field(default_factory=lambda: np.full(12, math.nan))


class History:
    def __init__(self) -> None:
        self.rows: deque[Row] = deque(maxlen=_KEPT_ROWS)
        self.latest: Estimate | None = None
        self.period_s = _LONGEST_PERIOD_S
        self.silences: dict[str, tuple[float, float]] = {}
        """The first and the last time of each sensor's latest silence."""
        self.true_figures: dict[str, float] = {}
        """In a simulation, the latest true value of each calibration."""
        self._truths: deque[tuple[int, Array]] = deque(maxlen=_KEPT_TRUTHS)
        self._waiting: deque[Row] = deque(maxlen=_MOST_WAITING)

    @property
    def has_truth(self) -> bool:
        return bool(self._truths)

    def add_estimate(self, stamp_ns: int, estimate: Estimate) -> None:
        if self.latest and estimate.t <= self.latest.t:  # another run, or time started over
            self.rows.clear()
            self.silences.clear()
            self.latest = None
        previous_t = self.latest.t if self.latest else -math.inf
        self.period_s = min(estimate.t - previous_t, _LONGEST_PERIOD_S)
        self.latest = estimate
        for sensor in silent_sensors(estimate.cause):
            first_t, last_t = self.silences.get(sensor, (math.nan, math.nan))
            self.silences[sensor] = (first_t if last_t == previous_t else estimate.t, estimate.t)
        if not self.rows or estimate.t // 1 > self.rows[-1].estimate.t // 1:
            self.rows.append(Row(stamp_ns, estimate, self.true_figures))
            self._waiting.append(self.rows[-1])

    def add_truth(self, stamp_ns: int, state: Array) -> None:
        if self._truths and stamp_ns < self._truths[-1][0]:
            self._truths.clear()
        self._truths.append((stamp_ns, state))

    def score(self) -> None:
        """Give each row its error, once the truth has reached its time."""
        if not self._truths:
            return
        newest_ns = self._truths[-1][0]
        due = [row for row in self._waiting if row.stamp_ns <= newest_ns and row.estimate.state is not None]
        if not due:
            return
        stamps_ns, states = zip(*self._truths, strict=True)
        table = dict(zip(STATE, np.transpose(states), strict=True))
        table["t"] = (np.array(stamps_ns) - newest_ns) / SECOND_NS
        truth = truth_at(table, np.array([row.stamp_ns - newest_ns for row in due]) / SECOND_NS)
        for row, error in zip(due, state_errors(truth, np.array([row.estimate.state for row in due])), strict=True):
            row.error = error
            self._waiting.remove(row)
