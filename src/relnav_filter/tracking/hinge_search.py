"""Delayed initialisation of each hinge's angle, from searches of its whole range by any sensor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.states import hinges
from relnav_filter.states.hinges import FOUND_SIGMA_RAD, HINGES
from relnav_filter.tracking.revision import Hypothesis, Restart
from relnav_io.arrays import Array

TURNED_HINGE = Hypothesis("a hinge at another angle", (HINGES,))
_TO_FIND, _TO_OVERTURN = 2, 5
"""Searches in a row that must agree with each other. An angle that was found is not given up for a passing mistake."""
_CHECK_PERIOD_S = 20.0
"""An angle that was found is searched for again this often, in case it was wrong or the part has slipped."""


@dataclass(eq=False)
class HingeSearch:
    pending: dict[int, list[float]] = field(default_factory=dict)
    """For each hinge, the angles in a row that agree with each other and not with the filter."""
    checked_t: dict[str, float] = field(default_factory=dict)
    """By each sensor."""

    def is_due(self, t: float, sensor: str, belief: Belief) -> bool:
        if t - self.checked_t.get(sensor, -math.inf) >= _CHECK_PERIOD_S:
            self.checked_t[sensor] = t
            return True
        return bool(self.pending) or not all(hinges.are_found(belief))

    def offer(self, belief: Belief, found_rad: Array) -> Iterator[Restart]:
        """Give a restart for each angle that those settle. A hinge that was not seen has NaN."""
        is_found = hinges.are_found(belief)
        for k in np.flatnonzero(np.isfinite(found_rad)).tolist():
            angle_rad, earlier = float(found_rad[k]), self.pending.pop(k, [])
            if is_found[k] and _is_alike(angle_rad, belief[HINGES][k]):
                continue
            run = [*earlier, angle_rad] if earlier and _is_alike(angle_rad, earlier[-1]) else [angle_rad]
            if len(run) >= (_TO_OVERTURN if is_found[k] else _TO_FIND):
                yield Restart(TURNED_HINGE, HINGES, k, angle_rad, FOUND_SIGMA_RAD)
            else:
                self.pending[k] = run


def _is_alike(first_rad: float, second_rad: float) -> bool:
    return abs(math.remainder(first_rad - second_rad, math.tau)) < 2 * FOUND_SIGMA_RAD
