"""By how much the target's parts are displaced, learnt from what the clouds' residuals show."""

import math
from dataclasses import dataclass

from relnav_filter.sensors import averaging

_LEAST_SCANS, _LEAST_SHARE = 3, 0.3
"""The number and the share of scans that must misfit before the parts are taken to be displaced. A true mesh seems to
misfit in one scan of a hundred."""


@dataclass(eq=False)
class ShapeError:
    sigma_m: float = 0.0
    """Zero for as long as the mesh fits."""
    scans: int = 0
    misfits: int = 0
    share: float = 0.0
    square_m2: float = 0.0

    def learn(self, misfit_m: float) -> None:
        self.scans += 1
        self.share += ((misfit_m > 0) - self.share) * averaging.gain(self.scans)
        if misfit_m > 0:
            self.misfits += 1
            self.square_m2 += (misfit_m**2 - self.square_m2) * averaging.gain(self.misfits)
        if self.misfits >= _LEAST_SCANS and self.share >= _LEAST_SHARE:
            self.sigma_m = math.sqrt(self.square_m2)
