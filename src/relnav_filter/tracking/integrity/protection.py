"""Protection levels by solution separation, as in aviation's RAIM.

Each sensor also gives a pose by itself: from one reading, through the rig as it is stated. That owes nothing to the
other sensors or to the filter's past. If it is sound, the estimate's error is at most its separation from that pose
plus that pose's own error. With any one sensor faulty, the second least of these bounds holds.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.blocks import Belief
from relnav_filter.core.ukf import Unscented
from relnav_filter.sensors.base import Sensor
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_filter.tracking.history import Entry
from relnav_filter.tracking.integrity.frozen import pose_of, pose_seen
from relnav_geometry.linear import inverse_of
from relnav_geometry.pose import Pose, moved, step_between
from relnav_io.arrays import Array

RISK = 1e-3
"""The probability that an error is past its level in any one second. Position and attitude have half each."""
FIGURES = ("protection_m", "protection_rad", "fault_tolerant")
_AXIS_WEIGHTS = np.diff(chdtri([1, 2, 3], RISK / 2), prepend=0.0)[::-1]
"""With a covariance's rising eigenvalues, these give the square of a bound on a Gaussian's norm. It is the chi-square
quantile when one, two or three axes have all the variance in equal parts, and a little more in between."""
FAULT_FREE_SIGMAS = -math.log(RISK / 2) / math.sqrt(2)
"""The fault-free level over the root of a covariance's trace. The filter's noise is learnt, so its errors have heavy
tails, and Laplace's distribution overbounds them."""
PERIOD_S = 0.9
"""The least time between two of one sensor's solutions. A second apart, they keep up with any estimate."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The pose in `lvlh` that one sensor gives by itself."""

    t: float
    pose: Pose
    bound_m: float
    bound_rad: float
    """On its own errors."""

    def separation(self, t: float, state: Array) -> Array:
        """Give its offset from a state at `t`, of position and attitude."""
        pose = pose_of(state)
        twist = np.concatenate([motion.velocity(state), pose.R_frame_target @ motion.rate(state)])
        own = moved(self.pose, (t - self.t) * twist, self.pose.position_m)
        return step_between(pose, own, np.zeros(3))

    def bounds(self, t: float, state: Array) -> tuple[float, float]:
        """Give the bounds on that state's errors that hold if this sensor is sound."""
        shift_m, turn_rad = motion.sizes(self.separation(t, state))
        return shift_m + self.bound_m, turn_rad + self.bound_rad


def own_solution(sensor: Sensor, entry: Entry, ukf: Unscented) -> Solution:
    """Solve for the pose by least squares, with the sensor's stated calibration and its sigmas as part of the noise."""
    belief, layout = entry.state.belief, entry.state.belief.layout
    stated = sensor.stated_covariances()
    forgotten = layout.indices(MOTION, *stated)
    alone = Belief(layout, belief.mean.copy(), belief.covariance.copy())
    alone.covariance[forgotten] = 0
    alone.covariance[:, forgotten] = 0
    alone.covariance += layout.diagonal_of(stated)
    for name in stated:
        alone[name][:] = layout.blocks[name].mean
    score = entry.observation.score(ukf.again(alone, entry.innovation))
    widest = np.repeat([motion.range_m(belief), math.pi], 3)  # for the directions that the view leaves free
    covariance = inverse_of(score.information + np.diag(widest**-2.0))
    bounds = np.sqrt(np.linalg.eigvalsh([covariance[:3, :3], covariance[3:, 3:]]) @ _AXIS_WEIGHTS)
    return Solution(entry.state.t, pose_seen(belief[MOTION], score), *bounds.tolist())


def levels(t: float, state: Array, covariance: Array, solutions: Iterable[Solution]) -> dict[str, float]:
    """Give the figures of the status. With fewer than two solutions they are the fault-free bounds."""
    bounds = [solution.bounds(t, state) for solution in solutions]
    if len(bounds) < 2:
        return widened({}, covariance)
    metres, radians = (sorted(each)[1] for each in zip(*bounds, strict=True))
    return widened(dict(zip(FIGURES, (metres, radians, 1.0), strict=True)), covariance)


def widened(figures: Mapping[str, float], covariance: Array) -> dict[str, float]:
    """Give the levels among those figures, raised to the fault-free bounds of that covariance."""
    metres, radians, is_tolerant = (figures.get(name, 0.0) for name in FIGURES)
    variances = covariance.diagonal().tolist()
    metres = max(metres, FAULT_FREE_SIGMAS * math.sqrt(sum(variances[:3])))
    radians = max(radians, FAULT_FREE_SIGMAS * math.sqrt(sum(variances[6:9])))
    return dict(zip(FIGURES, (metres, min(radians, math.pi), is_tolerant), strict=True))
