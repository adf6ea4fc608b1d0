"""From the filter's own belief to the state, covariance and figures that are published."""

import math
from dataclasses import replace

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.estimate import Estimate
from relnav_filter.settings import FilterSettings
from relnav_filter.states import disturbances, motion
from relnav_filter.states.axial_motion import roll_spread
from relnav_filter.states.motion import MOTION
from relnav_filter.supervision.integrity import Conflict
from relnav_geometry.symmetry import Symmetry


class Output:
    def __init__(self, settings: FilterSettings, symmetry: Symmetry | None) -> None:
        self._settings = settings
        self._symmetry = symmetry
        self._last_q = np.array([0.0, 0.0, 0.0, 1.0])

    def is_too_wide(self, belief: Belief) -> bool:
        position, attitude = map(math.sqrt, motion.relative_variances(belief))
        return position > self._settings.lost_range_share or math.degrees(attitude) > self._settings.lost_attitude_deg

    def with_belief(self, estimate: Estimate, belief: Belief, conflict: Conflict | None) -> Estimate:
        """The quaternion takes the sign that keeps the output continuous."""
        state, covariance = belief[MOTION].copy(), belief.covariance_of(MOTION)
        q = motion.quaternion(state)
        if q.dot(self._last_q) < 0:
            q *= -1
        self._last_q = q.copy()
        covariance = motion.with_curvature(covariance) if self._settings.recover else covariance.copy()
        if self._symmetry:
            covariance += roll_spread(self._symmetry, state, angle=True)
        if conflict:
            covariance += conflict.cover()
        figures = estimate.figures | belief.figures() | disturbances.figures(belief)
        return replace(estimate, state=state, covariance=covariance, figures=figures)
