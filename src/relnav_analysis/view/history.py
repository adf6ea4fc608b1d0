"""What the live view remembers of a run: about one estimate a second with its error, and the sensors' absences."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from relnav_analysis.figures import silent_sensors
from relnav_analysis.metrics import state_errors
from relnav_analysis.review.scores import PROTECTION, sizes_of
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
    truth: Array = field(default_factory=lambda: np.full(13, math.nan))

    @property
    def pose_error(self) -> Array:
        """The norms of the position's and the attitude's errors."""
        return sizes_of(self.error)[[0, 2]]

    @property
    def range_m(self) -> float:
        """The true one, or else the estimate's."""
        place_m = self.estimate.translation if np.isnan(self.truth[0]) else self.truth
        return math.nan if place_m is None else float(np.linalg.norm(place_m[:3]))

    @property
    def position_sigma_m(self) -> float:
        """The root of the trace, in any phase."""
        covariance = self.estimate.translation_covariance
        return math.nan if covariance is None else math.sqrt(covariance[:3, :3].trace())

    @property
    def protection(self) -> Array:
        """The bounds on those."""
        return np.array([self.estimate.figures.get(name, math.nan) for name in PROTECTION])


def _extend(spans: dict[str, tuple[float, float]], sensors: Iterable[str], previous_t: float, t: float) -> None:
    """Carry each of those sensors' spans on to `t`, or start a new one if the last has ended."""
    for sensor in sensors:
        first_t, last_t = spans.get(sensor, (math.nan, math.nan))
        spans[sensor] = (first_t if last_t == previous_t else t, t)


class History:
    def __init__(self, *, thinned: bool = True) -> None:
        """A thinned one keeps only the first estimate of each second."""
        self._is_thinned = thinned
        self.rows: deque[Row] = deque(maxlen=_KEPT_ROWS)
        self.latest: Estimate | None = None
        self.period_s = _LONGEST_PERIOD_S
        self.silences: dict[str, tuple[float, float]] = {}
        """The first and the last time of each sensor's latest silence."""
        self.exclusions: dict[str, tuple[float, float]] = {}
        self.true_figures: dict[str, float] = {}
        """In a simulation, the latest true value of each calibration."""
        self._scored: Row | None = None
        """The newest row that has met its truth."""
        self._compared = 0
        """The rows so far that have both an error and a protection level."""
        self._exceeded = 0
        self._truths: deque[tuple[int, Array]] = deque(maxlen=_KEPT_TRUTHS)
        self._waiting: deque[Row] = deque(maxlen=_MOST_WAITING)

    def add_estimate(self, stamp_ns: int, estimate: Estimate) -> None:
        if self.latest and estimate.t <= self.latest.t:  # another run, or time started over
            self.rows.clear()
            self.silences.clear()
            self.exclusions.clear()
            self._waiting.clear()
            self.latest = self._scored = None
            self._compared = self._exceeded = 0
        previous_t = self.latest.t if self.latest else -math.inf
        self.period_s = min(estimate.t - previous_t, _LONGEST_PERIOD_S)
        self.latest = estimate
        _extend(self.silences, silent_sensors(estimate.cause), previous_t, estimate.t)
        _extend(self.exclusions, estimate.excluded, previous_t, estimate.t)
        if not (self._is_thinned and self.rows) or estimate.t // 1 > self.rows[-1].estimate.t // 1:
            self.rows.append(Row(stamp_ns, estimate, self.true_figures))
            self._waiting.append(self.rows[-1])

    def add_truth(self, stamp_ns: int, state: Array) -> None:
        if self._truths and stamp_ns < self._truths[-1][0]:
            self._truths.clear()
        self._truths.append((stamp_ns, state))

    def score(self) -> list[Row]:
        """Give each row its truth and its error, once the truth has reached its time. Return those rows."""
        due = [row for row in self._waiting if self._truths and row.stamp_ns <= self._truths[-1][0]]
        if not due:
            return []
        origin_ns = due[-1].stamp_ns
        stamps_ns, states = zip(*self._truths, strict=True)
        table = dict(zip(STATE, np.transpose(states), strict=True))
        table["t"] = (np.array(stamps_ns) - origin_ns) / SECOND_NS
        truths = truth_at(table, np.array([row.stamp_ns - origin_ns for row in due]) / SECOND_NS)
        for row, truth in zip(due, truths, strict=True):
            self._waiting.remove(row)
            self._score(row, truth)
        while len(self._truths) > 1 and self._truths[1][0] <= origin_ns:
            self._truths.popleft()
        return due

    def _score(self, row: Row, truth: Array) -> None:
        if row.estimate.state is None and row.estimate.translation is not None:
            row.error[:6] = truth[:6] - row.estimate.translation
        self._scored = row
        row.truth = truth
        # A map chooses its own frame on the body, and the offset from the truth's is fitted only after the run.
        if row.estimate.state is not None and "map_keyframes" not in row.estimate.figures:
            (row.error,) = state_errors(truth[None], row.estimate.state[None])
        if np.isfinite(row.pose_error + row.protection).all():
            self._compared += 1
            self._exceeded += bool((row.pose_error > row.protection).any())

    def error_in_words(self) -> str:
        """Give the newest error, and how often it has passed its protection level.

        There are no words for a symmetric target's pose, since the truth may be another of its equal attitudes.
        """
        row = self._scored
        if row is None or np.isnan(row.pose_error[0]):
            return ""
        share = f"{row.pose_error[0]:.3g} m ({100 * row.pose_error[0] / (row.range_m or math.nan):.2g} % of the range)"
        if row.estimate.state is None:
            return f"error {share}"
        if row.estimate.symmetry != "none" or np.isnan(row.pose_error[1]):
            return ""
        words = f"error {share}, {math.degrees(row.pose_error[1]):.3g} deg"
        if not self._compared:
            return words
        return f"{words}; past the level in {self._exceeded / self._compared:.1%} of {self._compared} s"
