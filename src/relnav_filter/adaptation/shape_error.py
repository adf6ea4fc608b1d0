"""By how much the target's parts are displaced, learnt from what the clouds' residuals show."""

import math

_LEAST_SCANS, _LEAST_SHARE = 3, 0.3
"""A true mesh seems to misfit in about one scan of a hundred."""
_SLOWEST = 0.02
_LEAST_GROWTH = 1.5


class ShapeError:
    def __init__(self) -> None:
        self.sigma_m = 0.0
        """Zero for as long as the mesh fits."""
        self._scans = self._misfits = 0
        self._share = self._square_m2 = self._given_m2 = 0.0

    def learn(self, misfit_m: float) -> float:
        """Returns the variance to add to each part's shift, which is zero unless the sigma has grown."""
        self._scans += 1
        self._share += ((misfit_m > 0) - self._share) * max(1 / self._scans, _SLOWEST)
        if misfit_m > 0:
            self._misfits += 1
            self._square_m2 += (misfit_m**2 - self._square_m2) * max(1 / self._misfits, _SLOWEST)
        if self._misfits < _LEAST_SCANS or self._share < _LEAST_SHARE:
            return 0.0
        self.sigma_m = math.sqrt(self._square_m2)
        if self._square_m2 < _LEAST_GROWTH * self._given_m2:
            return 0.0
        added_m2, self._given_m2 = self._square_m2 - self._given_m2, self._square_m2
        return added_m2
