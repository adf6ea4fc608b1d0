"""The hypothesis that the target is not the size of its mesh, and its test on a LiDAR's first clouds.

A size cannot change in flight. So a few clouds settle it, and a later disagreement is the sensor's fault.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from relnav_filter.states import motion, scale
from relnav_filter.states.motion import MOTION
from relnav_filter.states.scale import SCALE
from relnav_filter.states.translation import BURN_S
from relnav_filter.tracking.revision import Hypothesis, Inflation, Rescaling, Revision
from relnav_filter.tracking.track import Track
from relnav_io.arrays import Array
from relnav_perception.lidar.scaling import LINEAR_SHARE

_CHECKS_S = (4.0, 16.0)
"""The scale is fitted again this long after the first time, when a tumble has changed the view."""
_LEAST_PERIOD_S = 0.9
"""Each fit costs a registration of its own, and clouds that are closer in time share their errors."""
_REFUTED_SIGMAS = 5.0
"""The sigma of a fit rests on the few facets of one view, so its errors have heavy tails."""
_LEAST_SHARE = 1.5 * scale.RANGE_SIGMA
"""A smaller difference is within what a LiDAR's own scale explains."""
_TO_REFUTE, _TO_CONFIRM, _MOST_FITS = 3, 2, 12
"""The number of fits whose mean refutes a size, the number that can contradict it, and the most that are made."""


@dataclass(frozen=True, eq=False)
class ScaleFit:
    t: float
    range_m: float
    scale: float
    sigma: float

    def refutes(self, scale: float) -> bool:
        return abs(self.scale - scale) > max(_REFUTED_SIGMAS * self.sigma, _LEAST_SHARE)


@dataclass(eq=False)
class ScaleTest:
    fits: list[ScaleFit] = field(default_factory=list)
    tried_t: float = -math.inf

    def is_due(self, t: float, range_m: float, believed: float) -> bool:
        """A fit is also repeated at once if it refutes the believed scale, and whenever the range has halved."""
        if t - self.tried_t < _LEAST_PERIOD_S:
            return False
        if not self.fits:
            return True
        first, last = self.fits[0], self.fits[-1]
        is_checked = any(last.t < first.t + after_s <= t for after_s in _CHECKS_S)
        is_suspect = last.refutes(believed) and len(self.fits) < _MOST_FITS
        return is_checked or is_suspect or range_m < last.range_m / 2

    def verdict(self, believed: float, all_fits: Sequence[ScaleFit]) -> float | None:
        """Give the scale that takes the place of the believed one, if any. `all_fits` are the fits of every LiDAR.

        One fit is enough where the clouds could not be registered otherwise, as long as no other contradicts it.
        """
        if not self.fits:
            return None
        newest = self.fits[-1]
        is_far = abs(newest.scale - believed) > LINEAR_SHARE and newest.refutes(believed)
        if is_far and not any(fit.refutes(newest.scale) for fit in all_fits):
            return newest.scale
        run = self.fits[-_TO_REFUTE:]
        pooled = _pooled(run)
        if len(run) < _TO_REFUTE or not pooled.refutes(believed) or any(fit.refutes(pooled.scale) for fit in run):
            return None
        return pooled.scale if sum(fit.refutes(pooled.scale) for fit in all_fits) < _TO_CONFIRM else None


def _pooled(fits: Sequence[ScaleFit]) -> ScaleFit:
    """Give their mean, weighted by inverse variance."""
    information = sum(fit.sigma**-2 for fit in fits)
    mean = sum(fit.scale / fit.sigma**2 for fit in fits) / information
    return replace(fits[-1], scale=mean, sigma=information**-0.5)


def resized(track: Track, found: float, viewpoint_m: Array) -> Iterator[Revision]:
    """Take that scale. The sensors' calibrations and the pose may have absorbed the wrong one, so they are reopened."""
    sensors = [sensor for sensor in track.design.sensors.values() if not sensor.is_own_state]
    absorbing = tuple(block.name for sensor in sensors for block in sensor.blocks() if block.role == "estimated")
    hypothesis = Hypothesis("a target of another size", (SCALE, MOTION, *absorbing))
    # A size that is wrong by more than twice the linear share gives no registration, and so has pulled nothing.
    share = min(max(abs(found / scale.apparent(track.state.belief) - 1), scale.FOUND_SIGMA), 2 * LINEAR_SHARE)
    shift_m = share * motion.range_m(track.state.belief)
    yield Rescaling(hypothesis, found, scale.FOUND_SIGMA, viewpoint_m, absorbing)
    yield Inflation(hypothesis, {MOTION: motion.isotropic(shift_m, shift_m / BURN_S, share, share / BURN_S)})
