"""A run's accuracy and integrity, row by row. A run folder and a campaign's run are both judged from this."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from relnav_io.arrays import Array

MISLEADING_SIGMAS = 5.0
"""A true covariance is passed by this much, on any of the pose's six axes, in three seconds of a million."""
PROTECTION = ("protection_m", "protection_rad")
_POSE = [0, 1, 2, 6, 7, 8]


def sizes_of(errors: Array) -> Array:
    """Give the norms of the position, the velocity, the attitude and the rate in (..., 12) errors."""
    return np.asarray(np.linalg.norm(errors.reshape(*errors.shape[:-1], 4, 3), axis=-1))


@dataclass(frozen=True, eq=False)
class Scores:
    """What is not known is NaN."""

    t: Array
    durations_s: Array
    is_posed: Array
    range_m: Array
    errors: Array
    """(n, 12), in the order of `Estimate.covariance`."""
    sigmas: Array
    protection: Array
    """(n, 2): of the position in metres, and of the attitude in radians."""
    is_warned: Array | None
    """None for the run folders of releases that did not record it."""
    margins: Mapping[str, Array] = field(default_factory=dict)
    """Those that the run has of the clearances, of `delta_v_m_s` so far, and of the `aborts` in each row."""

    @property
    def pose_errors(self) -> Array:
        """(n, 2): the norms that `protection` bounds."""
        return sizes_of(self.errors)[:, [0, 2]]

    @property
    def is_judged(self) -> Array:
        """Whether a row has both an error and a sigma."""
        return np.asarray(np.isfinite(self.errors + self.sigmas)[:, _POSE].all(axis=1))

    @property
    def is_misleading(self) -> Array:
        return np.asarray((np.abs(self.errors) > MISLEADING_SIGMAS * self.sigmas)[:, _POSE].any(axis=1))

    @property
    def is_past_protection(self) -> Array:
        return np.asarray((self.pose_errors > self.protection).any(axis=1))

    def seconds(self, holds: Array) -> float:
        return round(float(self.durations_s[holds].sum()), 3)

    def percentile(self, values: Array, percent: float, kept: Array) -> tuple[float, float] | None:
        """Give the least value that this percentage of the kept rows keep to, and the time of a row that has it."""
        rows = np.flatnonzero(kept & np.isfinite(values))
        if not len(rows):
            return None
        value = np.percentile(values[rows], percent, method="inverted_cdf")
        return float(value), float(self.t[rows[np.argmax(values[rows] == value)]])
