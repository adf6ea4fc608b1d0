"""Believing the data: when good measurements keep disagreeing with the filter, its covariance is opened up."""

import math

import numpy as np

from relnav_filter import inertia
from relnav_filter.gating import Disagreement
from relnav_filter.motion import State
from relnav_filter.settings import FilterSettings
from relnav_filter.state import AT_INERTIA, AT_OFFSET, ATTITUDE, INERTIA, POSITION, RATE, VELOCITY
from relnav_filter.ukf import inverse_of
from relnav_geometry.arrays import Array

_UNBELIEVABLE = 50.0
"""Chi-square in six degrees of freedom. Chance gives this once in 200 million frames; the margin is for heavy tails."""
_MEMORY = 0.85
_BUILT_UP_S = 3.0
_WIDEST_TURN_RAD, _WIDEST_RANGE_SHARE = 0.25, 0.2
_SETTLED_SHARE = 2e-3


class Recovery:
    def __init__(self, start: State, settings: FilterSettings) -> None:
        self._learns_inertia = settings.learn_inertia
        self._drift: dict[str, Disagreement] = {}
        self._refused: set[str] = set()
        self.widened_t, self.widenings = -math.inf, 0
        self._born_t, self._review_after_s, self._reviewed = start.t, 20.0, start.belief.mean[AT_INERTIA:AT_OFFSET]

    def judge(self, state: State, sensor: str, now: Disagreement, *, may_widen: bool) -> tuple[bool, Array | None]:
        """Whether to fuse a measurement, and what to add to the covariance first.

        One wild frame is only left out. A second in a row, or a steady pull one way, is the filter's own fault.
        """
        if now.chi_square > _UNBELIEVABLE:
            added = self._widening(state, now) if may_widen and sensor in self._refused else None
            self._refused.add(sensor)
            return added is not None, added
        self._refused.discard(sensor)
        drift = self._drift[sensor] = now.after(self._drift.get(sensor) or Disagreement.none(), _MEMORY)
        return True, self._widening(state, drift) if may_widen and drift.chi_square > _UNBELIEVABLE else None

    def _widening(self, state: State, disagreement: Disagreement) -> Array | None:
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
            room = np.trace(inertia.spread(belief.mean[AT_INERTIA:AT_OFFSET], 0.1)) / np.trace(
                belief.covariance[INERTIA, INERTIA]
            )
            added[INERTIA, INERTIA] = np.clip(room - 1, 0, 9) * belief.covariance[INERTIA, INERTIA]
        self._drift, self._refused = {}, set()
        self.widened_t, self.widenings = state.t, self.widenings + 1
        return added

    def reopen_inertia(self, state: State) -> Array | None:
        """What was learnt about a far-off inertia was linearised wrongly. At doubling intervals, while the estimate
        still moves, its covariance gets back a share of that move."""
        if state.t - self._born_t < self._review_after_s:
            return None
        now, before = state.belief.mean[AT_INERTIA:AT_OFFSET], self._reviewed
        self._review_after_s, self._reviewed = 2 * (state.t - self._born_t), now
        moved = math.sqrt((now - before) @ inverse_of(inertia.spread(now, 1.0)) @ (now - before))
        if moved < _SETTLED_SHARE:
            return None
        added = np.zeros_like(state.belief.covariance)
        added[INERTIA, INERTIA] = inertia.spread(now, min(0.2 * moved, 0.1))
        return added
