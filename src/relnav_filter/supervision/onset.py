"""When a manoeuvre began: the onset of greatest likelihood, and the filter run again from there."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from relnav_filter.core.predictor import Predictor, State
from relnav_filter.core.ukf import Innovation, Unscented
from relnav_filter.measurements.sight import PoseMeasurement
from relnav_filter.supervision.gating import Evidence
from relnav_filter.supervision.manoeuvre import WILD, evidence_of
from relnav_geometry.linear import solved
from relnav_io.arrays import Array

_KEPT, _LONGEST_S = 128, 60.0
_LEAST_SINCE = 3
_EARLIER_S = 3.0
"""A burn takes time, so it begins before the impulse that it most resembles."""


class _Entry(NamedTuple):
    state: State
    """Before the update."""
    innovation: Innovation
    measurement: PoseMeasurement
    evidence: Evidence


class Onset(NamedTuple):
    entry: int
    """Of the last state that the manoeuvre had not reached."""
    change: Evidence
    """Of the velocity, and of the rate about the axes of `lvlh`."""


class History:
    """The latest measurements, whether they were fused or not."""

    def __init__(self, predictor: Predictor, ukf: Unscented) -> None:
        self._predictor = predictor
        self._ukf = ukf
        self._entries: deque[_Entry] = deque(maxlen=_KEPT)

    def add(self, state: State, innovation: Innovation, measurement: PoseMeasurement, evidence: Evidence) -> None:
        self._entries.append(_Entry(state, innovation, measurement, evidence))
        while self._entries[0].state.t < state.t - _LONGEST_S:
            self._entries.popleft()

    def clear(self) -> None:
        self._entries.clear()

    def start(self, onset: Onset) -> State:
        return self._entries[onset.entry].state

    def onset(self) -> Onset | None:
        """An impulse at t0 offsets the pose by a ramp, (t - t0) times its size. None if a step explains more."""
        times = np.array([entry.state.t for entry in self._entries])
        scores = np.array([entry.evidence.score for entry in self._entries])
        informations = np.array([entry.evidence.information for entry in self._entries])

        def best(signatures: Array) -> tuple[int, float, Array, Array]:
            pairs = list(zip(signatures @ scores, np.tensordot(signatures**2, informations, 1), strict=True))
            ratios = [float(score @ solved(information, score)) for score, information in pairs]
            return (k := int(np.argmax(ratios))), ratios[k], *pairs[k]

        since_s = times - times[:, None]
        index, ratio, score, information = best(np.maximum(since_s, 0))
        if ratio <= best(1.0 * (since_s >= 0))[1] or len(times) - 1 - index < _LEAST_SINCE:
            return None
        index = max(int(np.searchsorted(times, times[index] - _EARLIER_S, side="right")) - 1, 0)
        return Onset(index, Evidence(score, information, information))

    def replayed(self, onset: Onset, state: State) -> State:
        """From another state at the onset, up to the latest measurement, which is left for the caller to fuse.

        It passes through every whole second, so that the smoother has each published time on this branch too.
        """
        entries = list(self._entries)[onset.entry :]
        for entry in entries:
            for t in (*range(math.floor(state.t) + 1, math.ceil(entry.state.t)), entry.state.t):
                state = self._predictor.predict(state, t)
            if entry is not entries[-1]:
                innovation = self._ukf.again(state.belief, entry.innovation)
                if evidence_of(innovation, entry.measurement).chi_square <= WILD:
                    state = state.believing(self._ukf.update(state.belief, innovation)[0])
        return state
