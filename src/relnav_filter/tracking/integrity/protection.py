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
from relnav_filter.tracking.integrity.frozen import pose_of
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import inverse_of
from relnav_geometry.pose import Pose, moved
from relnav_geometry.rotations import add, exp, inverse, multiply, put, quad, rotate, triple, turn_into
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
        return _separation(self.pose.R_frame_target, self.pose.position_m, t - self.t, state)

    def bounds(self, t: float, state: Array) -> tuple[float, float]:
        """Give the bounds on that state's errors that hold if this sensor is sound."""
        shift_m, turn_rad = motion.sizes(self.separation(t, state))
        return shift_m + self.bound_m, turn_rad + self.bound_rad


@kernel
def _separation(R_lvlh_target: Array, position_m: Array, age_s: float, state: Array) -> Array:
    """The pose is first carried over its age, at the state's velocity and rate."""
    q, offset = quad(state, 6), np.empty(6)
    carried = multiply(exp(add((0.0, 0.0, 0.0), rotate(q, triple(state, 10)), age_s)), turn_into(R_lvlh_target))
    put(offset, 0, add(add(triple(position_m, 0), triple(state, 3), age_s), triple(state, 0), -1.0))
    x, y, z, w = multiply(carried, inverse(q))
    sine = np.sqrt(x * x + y * y + z * z)
    put(offset, 3, add((0.0, 0.0, 0.0), (x, y, z), np.copysign(2 * np.arctan2(sine, abs(w)) / max(sine, 1e-300), w)))
    return offset


@kernel
def _without(covariance: Array, places: Array) -> Array:
    """Give a covariance in which those terms are exact."""
    rest = covariance.copy()
    for i in places:
        for j in range(len(rest)):
            rest[i, j] = rest[j, i] = 0.0
    return rest


@kernel
def _posterior(information: Array, range_m: float) -> Array:
    """Give the pose's covariance. The range and half a turn bound the directions that the view leaves free."""
    total = information.copy()
    for i in range(3):
        total[i, i] += 1 / range_m**2
        total[3 + i, 3 + i] += 1 / math.pi**2
    return inverse_of(total)


def own_solution(sensor: Sensor, entry: Entry, ukf: Unscented) -> Solution:
    """Solve for the pose by least squares, with the sensor's stated calibration and its sigmas as part of the noise."""
    belief, layout = entry.state.belief, entry.state.belief.layout
    stated = sensor.stated_covariances()
    alone = Belief(layout, belief.mean.copy(), _without(belief.covariance, layout.indices(MOTION, *stated)))
    for name, covariance in stated.items():
        alone[name][:] = layout.blocks[name].mean
        alone.covariance_of(name)[:] = covariance
    score = entry.observation.score(ukf.again(alone, entry.innovation))
    covariance = _posterior(score.information, motion.range_m(belief))
    bounds = np.sqrt(np.linalg.eigvalsh([covariance[:3, :3], covariance[3:, 3:]]) @ _AXIS_WEIGHTS)
    predicted = pose_of(belief[MOTION])
    return Solution(entry.state.t, moved(predicted, covariance @ score.value, predicted.position_m), *bounds.tolist())


def levels(t: float, state: Array, covariance: Array, solutions: Iterable[Solution]) -> dict[str, float]:
    """Give the figures of the status. With fewer than two solutions they are the fault-free bounds."""
    bounds = [solution.bounds(t, state) for solution in solutions]
    if len(bounds) < 2:
        return widened({}, covariance)
    metres, radians = (sorted(each)[1] for each in zip(*bounds, strict=True))
    return widened(dict(zip(FIGURES, (metres, radians, 1.0), strict=True)), covariance)


def widened(figures: Mapping[str, float], covariance: Array) -> dict[str, float]:
    """Give the levels among those figures, raised to the fault-free bounds of that covariance."""
    variances = covariance.diagonal().tolist()
    metres = max(figures.get("protection_m", 0.0), FAULT_FREE_SIGMAS * math.sqrt(sum(variances[:3])))
    radians = max(figures.get("protection_rad", 0.0), FAULT_FREE_SIGMAS * math.sqrt(sum(variances[6:9])))
    is_tolerant = figures.get("fault_tolerant", 0.0)
    return {"protection_m": metres, "protection_rad": min(radians, math.pi), "fault_tolerant": is_tolerant}
