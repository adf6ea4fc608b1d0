"""From the filter's own belief to the state and the covariance that are published."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.settings import FilterSettings
from relnav_filter.states import motion
from relnav_filter.states.axial_attitude import roll_spread
from relnav_filter.states.motion import MOTION
from relnav_geometry.symmetry import Symmetry
from relnav_io.arrays import Array


@dataclass(eq=False)
class Output:
    settings: FilterSettings
    symmetry: Symmetry | None
    last_q: Array

    def is_too_wide(self, belief: Belief) -> bool:
        position, attitude = map(math.sqrt, motion.relative_variances(belief))
        return position > self.settings.lost_range_share or math.degrees(attitude) > self.settings.lost_attitude_deg

    def published(self, belief: Belief, covers: Iterable[Array] = ()) -> tuple[Array, Array]:
        """`covers` are added to the covariance. The quaternion keeps its sign continuous."""
        state, covariance = belief[MOTION].copy(), np.ascontiguousarray(belief.covariance_of(MOTION))
        q = motion.quaternion(state)
        if q.dot(self.last_q) < 0:
            q *= -1
        self.last_q = q.copy()
        covariance = motion.with_curvature(covariance) if self.settings.recover else covariance.copy()
        if self.symmetry:
            covariance += roll_spread(self.symmetry, state, angle=True)
        for cover in covers:
            covariance += cover
        return state, covariance
