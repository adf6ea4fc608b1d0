"""The gate on a whole measurement, and the alarm when it keeps failing."""

from dataclasses import dataclass

from scipy.special import chdtri

from relnav_filter.core.likelihood import Score
from relnav_filter.sensors.base import OUTLIER_PROBABILITY, Sensor

_THRESHOLD = float(chdtri(6, OUTLIER_PROBABILITY))
_MEMORY = 0.85
"""The summed score spans about seven measurements, over which a burn of millimetres a second shows."""


def is_outlier(score: Score) -> bool:
    return score.chi_square > _THRESHOLD


@dataclass(eq=False)
class Gate:
    """One measurement that fails is an outlier. Several in a row, or a steady drift one way, are an alarm."""

    outliers: int = 0
    """The outliers in a row so far."""
    passed: int = 0
    """The measurements that have passed since the last outlier, or since the gate was made."""
    failed: Score | None = None
    """The last outlier."""
    summed: Score | None = None
    """The fading sum of the scores that passed."""

    def alarm(self, score: Score, sensor: Sensor) -> Score | None:
        """Test a measurement, and give the score behind an alarm if there is one."""
        if is_outlier(score):
            self.outliers += 1
            self.passed = 0
            self.failed = score
            return score if self.outliers >= sensor.outliers_for_alarm else None
        self.outliers = 0
        self.passed += 1
        self.summed = score.after(self.summed, _MEMORY)
        return self.summed if self.summed.chi_square > sensor.drift_tolerance * _THRESHOLD else None
