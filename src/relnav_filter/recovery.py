"""Believing the data: when good measurements keep disagreeing with the filter, its covariance is opened up."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from relnav_filter import inertia
from relnav_filter.gating import Disagreement
from relnav_filter.motion import Motion, State
from relnav_filter.settings import FilterSettings
from relnav_filter.state import AT_INERTIA, AT_OFFSET, ATTITUDE, INERTIA, POSITION, RATE, VELOCITY
from relnav_geometry.linear import inverse_of

Sense = Literal["corners", "cloud"]
_UNBELIEVABLE = 50.0
"""Chi-square in six degrees of freedom. Chance gives this once in 200 million frames; the margin is for heavy tails."""
_MEMORY = 0.85
_BUILT_UP_S = 3.0
_WIDEST_TURN_RAD, _WIDEST_RANGE_SHARE = 0.25, 0.2
_SETTLED_SHARE = 2e-3
_WILD_IN_A_ROW = {"cloud": 2, "corners": 3}
_PULL = {"cloud": _UNBELIEVABLE, "corners": 2.5 * _UNBELIEVABLE}
"""The corners get more patience: in a poor light, the detector repeats its mistake for several frames."""
_DOUBT_S, _VINDICATING_FRAMES, _VINDICATING = 100.0, 10, 25.0


@dataclass(eq=False)
class Doubt:
    """The state from before a widening. If the sensor that caused it agrees with it again, it was a false alarm."""

    state: State
    sensor: Sense
    until_t: float
    drift: Disagreement = field(default_factory=Disagreement.none)
    frames: int = 0

    def is_vindicated_by(self, now: Disagreement) -> bool:
        if now.chi_square > _UNBELIEVABLE:
            self.drift, self.frames = Disagreement.none(), 0
        else:
            self.drift, self.frames = now.after(self.drift, _MEMORY), self.frames + 1
        return self.frames >= _VINDICATING_FRAMES and self.drift.chi_square < _VINDICATING


class Recovery:
    def __init__(self, start: State, settings: FilterSettings, motion: Motion) -> None:
        self._learns_inertia, self._motion = settings.learn_inertia, motion
        self._drift: dict[Sense, Disagreement] = {}
        self._refused: Counter[Sense] = Counter()
        self.doubt: Doubt | None = None
        self.widened_t, self.widenings = -math.inf, 0
        self._born_t, self._review_after_s, self._reviewed = start.t, 20.0, start.belief.mean[AT_INERTIA:AT_OFFSET]

    def judge(self, state: State, sensor: Sense, now: Disagreement, *, may_widen: bool) -> State | None:
        """The state to fuse a measurement into, widened if need be. None leaves the measurement out.

        A wild frame is only left out. Several in a row, or a steady pull one way, are the filter's own fault.
        """
        if now.chi_square > _UNBELIEVABLE:
            self._refused[sensor] += 1
            persists = self._refused[sensor] >= _WILD_IN_A_ROW[sensor]
            return self._widened(state, sensor, now) if may_widen and persists else None
        self._refused[sensor] = 0
        drift = self._drift[sensor] = now.after(self._drift.get(sensor) or Disagreement.none(), _MEMORY)
        pulled = may_widen and drift.chi_square > _PULL[sensor]
        return (self._widened(state, sensor, drift) if pulled else None) or state

    def _widened(self, state: State, sensor: Sense, disagreement: Disagreement) -> State | None:
        """None if the offset is too large for a filter step, which leaves it to a new acquisition."""
        (offset, covariance), belief = disagreement.offset(), state.belief
        shift_m, turn_rad = np.linalg.norm(offset.reshape(2, 3), axis=1)
        if turn_rad > _WIDEST_TURN_RAD or shift_m > _WIDEST_RANGE_SHARE * np.linalg.norm(belief.mean[:3]):
            return None
        moved, turned = (
            offset[part] @ inverse_of(covariance[part, part].copy()) @ offset[part] > 14
            for part in (slice(3), slice(3, 6))
        )
        added = np.zeros_like(belief.covariance)
        for blamed, size, value, rate in (
            (moved or not turned, shift_m, POSITION, VELOCITY),
            (turned or not moved, turn_rad, ATTITUDE, RATE),
        ):
            added[value, value] = blamed * (2 * size) ** 2 * np.eye(3)
            added[rate, rate] = blamed * (2 * size / _BUILT_UP_S) ** 2 * np.eye(3)
        if turned and self._learns_inertia:  # a wrong inertia may be the cause
            known, widest = belief.covariance[INERTIA, INERTIA], inertia.spread(belief.mean[AT_INERTIA:AT_OFFSET], 0.1)
            added[INERTIA, INERTIA] = np.clip(np.trace(widest) / np.trace(known) - 1, 0, 9) * known
        self._drift, self._refused = {}, Counter()
        if self.doubt is None or state.t > self.doubt.until_t:
            self.doubt = Doubt(state, sensor, state.t + _DOUBT_S)
        self.widened_t, self.widenings = state.t, self.widenings + 1
        return self._motion.disturb(state, added)

    def with_inertia_reopened(self, state: State) -> State:
        """What was learnt about a far-off inertia was linearised wrongly. At doubling intervals, while the estimate
        still moves, its covariance gets back a share of that move."""
        if not self._learns_inertia or state.t - self._born_t < self._review_after_s:
            return state
        now, before = state.belief.mean[AT_INERTIA:AT_OFFSET], self._reviewed
        self._review_after_s, self._reviewed = 2 * (state.t - self._born_t), now
        moved = math.sqrt((now - before) @ inverse_of(inertia.spread(now, 1.0)) @ (now - before))
        if moved < _SETTLED_SHARE:
            return state
        added = np.zeros_like(state.belief.covariance)
        added[INERTIA, INERTIA] = inertia.spread(now, min(0.2 * moved, 0.1))
        return self._motion.widen(state, added)
