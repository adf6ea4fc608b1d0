"""What a mesh that is not the real shape does to the pose, learnt from how the clouds misfit it."""

import numpy as np

from relnav_filter.gating import with_common
from relnav_filter.state import POSE, POSITION
from relnav_io.arrays import Array

_ABSORBED = 9.0
"""What shows as misfit is only the part of the error that the fitted pose could not absorb."""
_CLOUDS_ALIKE = 10.0
"""The error repeats for as long as the view stays alike."""


class ShapeError:
    def __init__(self, size_m: float) -> None:
        self._per_m2 = _ABSORBED * np.repeat([1, 1 / (size_m / 4) ** 2], 3)
        self._misfit_m2, self._clouds = 0.0, 0
        self._reliance = np.zeros(6)
        """For each term of the pose, the share of it that came from clouds."""

    def learn(self, misfit_m2: float) -> None:
        self._clouds += 1
        self._misfit_m2 += (misfit_m2 - self._misfit_m2) * max(1 / (self._clouds + 10), 0.003)

    def added_to(self, noise: Array, pose_slope: Array) -> Array:
        """A registration's R, with this error in it."""
        if self._misfit_m2 <= 0:
            return noise
        return with_common(noise, pose_slope, _CLOUDS_ALIKE * self._misfit_m2 * self._per_m2)

    def follow(self, before: Array, after: Array, *, from_cloud: bool) -> None:
        """Note an update by the covariances around it: the more it narrowed a term, the more that term rests on it."""
        if self._misfit_m2 > 0:
            left = after[POSE, POSE] / before[POSE, POSE]
            # A cloud counts twice, since it also pulls the pose by way of the rates.
            self._reliance = 1 - (1 - self._reliance) * left**2 if from_cloud else self._reliance * left
        elif from_cloud:
            self._reliance[:] = 1

    def widen(self, covariance: Array, position_m: Array) -> None:
        """Add, in place, the part that the filter took in and that no averaging removes."""
        if self._misfit_m2 > 0:
            variances = self._misfit_m2 * self._per_m2
            covariance[POSE, POSE] += variances * self._reliance**2
            # The same error changes the target's size, which passes for range traded against bias.
            along = position_m * self._reliance[POSITION]
            covariance[POSITION, POSITION] += variances[3] * np.outer(along, along)
