"""By how much the target's parts are displaced, learnt from what the clouds' residuals show."""

import math
from dataclasses import dataclass, replace

import numpy as np

from relnav_filter.sensors import averaging
from relnav_perception.lidar.icp.result import Registration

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


def with_stated_error(fit: Registration, sigma_m: float, spread_m: float) -> Registration:
    """Add the error of a mesh whose sides are each off by that sigma, which its many small faces do not reveal.

    It shifts and turns the fit. It also changes the apparent size, which alone tells the bias from the range.
    """
    if not sigma_m:
        return fit
    share, covariance = sigma_m / spread_m, fit.correlated_covariance.copy()
    covariance[:6, :6] += np.diag(np.repeat([sigma_m, share], 3) ** 2)
    split_m = share * np.r_[-fit.pose.position_m, 0, 0, 0, np.linalg.norm(fit.pose.position_m)]
    covariance[:7, :7] += np.outer(split_m, split_m)
    return replace(fit, correlated_covariance=covariance)
