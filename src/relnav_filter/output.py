"""From the filter's own belief to the state and the covariance that are published."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from relnav_filter.core.blocks import Belief
from relnav_filter.settings import FilterSettings
from relnav_filter.states import motion
from relnav_filter.states.axial_attitude import roll_spread
from relnav_filter.states.motion import MOTION
from relnav_geometry.kernels import kernel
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
        at = belief.layout.in_covariance[MOTION].start
        state, covariance = _motion_of(belief[MOTION], belief.covariance, at, self.last_q, self.settings.recover)
        self.last_q = state[6:10].copy()
        if self.symmetry:
            covariance += roll_spread(self.symmetry, state, angle=True)
        for cover in covers:
            covariance += cover
        return state, covariance


@kernel
def _motion_of(mean: Array, whole: Array, at: int, last_q: Array, with_curvature: bool) -> tuple[Array, Array]:
    """Copy out the motion, with its quaternion on the side of the last one."""
    state, covariance = mean.copy(), whole[at : at + 12, at : at + 12].copy()
    if state[6] * last_q[0] + state[7] * last_q[1] + state[8] * last_q[2] + state[9] * last_q[3] < 0:
        for i in range(6, 10):
            state[i] = -state[i]
    return state, motion.with_curvature(covariance) if with_curvature else covariance
