"""From the filter's own belief to the state, covariance and figures that are published."""

import math

import numpy as np

from relnav_filter.estimate import INERTIA_TERMS, Estimate
from relnav_filter.settings import FilterSettings
from relnav_filter.shape import ShapeError
from relnav_filter.state import AT_BIAS, AT_INERTIA, AT_OFFSET, AT_QUATERNION, BIAS, INERTIA, Belief, relative_variances
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import Quad, inverse, multiply, put, quad
from relnav_io.arrays import Array

_INERTIA_KEYS = [f"{kind}inertia_{term}" for kind in ("", "sd_") for term in INERTIA_TERMS]
_TURNING = np.arange(6, 12)


class Output:
    def __init__(self, settings: FilterSettings) -> None:
        self._settings = settings
        self._last_q: Quad = (0.0, 0.0, 0.0, 1.0)

    def with_belief(self, estimate: Estimate, belief: Belief, shape: ShapeError | None) -> Estimate:
        state = belief.mean[:13].copy()
        covariance = belief.covariance[:12, :12].copy()
        figures = dict(estimate.figures)
        self._last_q = _nearest_sign(state, self._last_q)
        if self._settings.recover:
            # Sigma points near the mean miss the curvature of a wide attitude, and so tie it too tightly to the rate.
            covariance[_TURNING, _TURNING] *= 1 + relative_variances(belief)[1]
        if shape:
            shape.widen(covariance, state[:3])
        if self._settings.lidar_bias:
            figures.update(bias_m=float(belief.mean[AT_BIAS]), sd_bias_m=math.sqrt(belief.covariance[BIAS, BIAS]))
        if self._settings.learn_inertia:
            figures.update(zip(_INERTIA_KEYS, _inertia_and_sigmas(belief), strict=True))
        return Estimate(
            estimate.t, estimate.mode, state, covariance, estimate.eclipse, estimate.outage_s, estimate.cause, figures
        )


def _inertia_and_sigmas(belief: Belief) -> tuple[float, ...]:
    """Six terms from the state's five: zz is what the other two leave of the trace."""
    xx, yy, *products = belief.mean[AT_INERTIA:AT_OFFSET].tolist()
    spread = belief.covariance[INERTIA, INERTIA]
    variances = spread.diagonal().tolist()
    variances.insert(2, max(float(spread[:2, :2].sum()), 0.0))
    return xx, yy, 1 - xx - yy, *products, *map(math.sqrt, variances)


@kernel
def _nearest_sign(state: Array, last: Quad) -> Quad:
    """Give the state's quaternion the sign that keeps the output continuous."""
    x, y, z, w = quad(state, AT_QUATERNION)
    if multiply((x, y, z, w), inverse(last))[3] < 0:
        put(state, AT_QUATERNION, (-x, -y, -z, -w))
    return quad(state, AT_QUATERNION)
