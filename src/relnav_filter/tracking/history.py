"""A track's latest measurements: the evidence for each hypothesis, and the means to run the filter again."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from relnav_filter.core.likelihood import Score
from relnav_filter.core.predictor import Predictor, State
from relnav_filter.core.ukf import Innovation, Unscented
from relnav_filter.sensors.base import Observation
from relnav_filter.tracking.gating import is_outlier
from relnav_filter.tracking.hypotheses import BUILT_UP_S, Offset
from relnav_filter.tracking.revision import Revision, revised
from relnav_geometry.linear import solved
from relnav_io.arrays import Array

_KEPT, _LONGEST_S = 128, 60.0
"""These bound the memory and the time of a replay. A burn that takes longer to show is followed as a force."""
_LEAST_FOR_A_RAMP = 3
"""The measurements that a ramp needs after its onset. Fewer cannot tell it from a step."""


@dataclass(slots=True, eq=False)
class Entry:
    sensor: str
    state: State
    """Before the update."""
    innovation: Innovation
    observation: Observation
    score: Score
    is_evidence: bool = True
    """False for an outlier that the sensor's next measurement did not repeat."""
    revisions: list[Revision] = field(default_factory=list)
    """Those that followed it."""


@dataclass(frozen=True, eq=False)
class Explanation:
    hypothesis: Offset
    onset: int
    """The last entry that it had not reached, for a ramp; the first that it had, for a step."""
    size: Array
    """The likeliest offset, or a ramp's slope."""


class History:
    """It holds each measurement, whether it was fused or not."""

    def __init__(self, predictor: Predictor, ukf: Unscented) -> None:
        self._predictor = predictor
        self._ukf = ukf
        self.entries: deque[Entry] = deque(maxlen=_KEPT)
        self.published: deque[float] = deque()
        """The times of the estimates among them, which a replay passes through for the smoother."""

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        while self.entries[0].state.t < entry.state.t - _LONGEST_S:
            self.entries.popleft()
        while self.published and self.published[0] < self.entries[0].state.t:
            self.published.popleft()

    def dismiss(self, sensor: str, count: int) -> None:
        """Take that many of a sensor's latest entries for outliers, which say nothing of any hypothesis."""
        for entry in islice((each for each in reversed(self.entries) if each.sensor == sensor), count):
            entry.is_evidence = False

    def likeliest(self, hypotheses: Iterable[Offset]) -> Explanation:
        """Give the hypothesis and the onset of the greatest posterior probability.

        An offset x that an entry sees s times over gives the sums u = sum s score and F = sum s^2 information. Its
        likeliest size is F^-1 u, and the log of its likelihood ratio is u' F^-1 u / 2.
        """
        entries = self.entries
        times = np.array([entry.state.t for entry in entries])
        scores = np.array([entry.score.value for entry in entries])
        informations = np.array([entry.score.information for entry in entries])
        since_s = times - times[:, None]
        ranked = []
        for hypothesis in hypotheses:
            sees = [entry.is_evidence and hypothesis.sensor in (None, entry.sensor) for entry in entries]
            signatures = np.maximum(since_s, 0)[:-_LEAST_FOR_A_RAMP] if hypothesis.is_ramp else since_s >= 0
            signatures = signatures * np.array(sees, float)
            axes = list(hypothesis.axes)
            sums = signatures @ scores[:, axes], np.tensordot(signatures**2, informations[:, axes][:, :, axes], 1)
            for onset, (score, information) in enumerate(zip(*sums, strict=True)):
                log_posterior = math.log(hypothesis.prior) + float(score @ solved(information, score)) / 2
                ranked.append((log_posterior, hypothesis, onset, score, information))
        _, hypothesis, onset, score, information = max(ranked, key=lambda each: each[0])
        size = np.zeros(6)
        size[list(hypothesis.axes)] = Score(score, information, information).offset()
        if hypothesis.is_ramp:
            onset = max(int(np.searchsorted(times, times[onset] - BUILT_UP_S, side="right")) - 1, 0)
        return Explanation(hypothesis, onset, size)

    def replayed(self, onset: int, state: State) -> State:
        """Run the filter from another state at the onset, up to the latest measurement, which the caller fuses."""
        for entry in islice(self.entries, onset, None):
            for t in (*(t for t in self.published if state.t < t < entry.state.t), entry.state.t):
                state = self._predictor.predict(state, t)
            if entry is self.entries[-1]:
                break
            innovation = self._ukf.again(state.belief, entry.innovation)
            if not is_outlier(entry.observation.score(innovation)):
                state = state.believing(self._ukf.update(state.belief, innovation)[0])
            for revision in entry.revisions:
                state = revised(state, revision, smoothing=self._predictor.smoothing)
        return state
