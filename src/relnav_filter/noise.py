"""Noise levels learnt in flight.

The corners' own noise comes from how they miss each other within a frame, and the shake from how whole frames differ
from the one before. Neither grows when the filter itself drifts, so neither can hide a drift.
"""

import math

import numpy as np

from relnav_filter.gating import DEPTH_GATE, PIXEL_GATE, weigh, with_common
from relnav_filter.observation import Mount, Observation
from relnav_filter.state import AT_QUATERNION
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import inverse_of
from relnav_geometry.rotations import matrix, quad
from relnav_io.arrays import Array

WORST_BURST = 16.0
"""The most by which one frame's shake may exceed the usual variance."""
_SLOWEST, _OFFSET_EVERY = 0.02, 8
_LEAST_SHAKE_RAD = 5e-7
_MOST_CORRELATION, _LAG_MEMORY = 0.95, 0.995
_MOST_PIXEL_SCALE = 100.0
"""Corners ten times worse than stated are not noisy but wrong, and a filter that got used to them would accept
anything."""
_LASTING_SHARE = 0.25
"""The share of the error that repeats between frames which is taken to last for whole turns of the target."""


class Shake:
    """The variance of a turn that moves a sensor's whole frame, about each of its axes."""

    def __init__(self, sigmas_rad: tuple[float, float, float]) -> None:
        self.variance = np.square(sigmas_rad)
        self._last, self._count = np.zeros((2, 3)), 0

    def added_to(self, noise: Array, innovation: Array, spread: Array, slope: Array, rows: Array) -> Array:
        """R with this frame's shake in it. The variance learns from the frame too."""
        self._count += 1
        score, information, _ = weigh(innovation, with_common(spread + noise, slope, self.variance), slope, rows)
        rate = max(0.3 / self._count**0.5, _SLOWEST)
        return with_common(noise, slope, _learn_shake(self.variance, self._last, score, information, rate))


@kernel
def _learn_shake(variance: Array, last: Array, score: Array, information: Array, rate: float) -> Array:
    """Returns the variance for this one frame: shake comes in bursts, so a frame that is far out gets more."""
    now = variance.copy()
    for k in range(3):
        if information[k, k] > 0:
            turn, expected = score[k] / information[k, k], 1 / information[k, k]
            now[k] *= min(max(turn**2 / expected / 4, 1.0), WORST_BURST)
            if last[1, k]:
                surprise = min((turn - last[0, k]) ** 2 / (expected + last[1, k]), 12.0) - 1
                share = min(variance[k] / expected, 1.0) ** 0.1
                variance[k] = max(variance[k] * np.exp(min(rate * share * surprise, 1.0)), _LEAST_SHAKE_RAD**2)
            last[0, k], last[1, k] = turn, expected
    return now


class CornerNoise:
    def __init__(self, markers: int, pixel_scale: float = 1.0) -> None:
        self.pixel_scale, self.depth_scale = pixel_scale, 1.0
        """Factors on the stated variances."""
        self.shake = Shake((2e-3, 2e-3, 1.5e-2))
        self.offset_scale = np.zeros((6, 3))
        self._last_misses = np.full((markers, 3), np.nan)
        self._products = np.array([[0.0, 20.0], [0.0, 20.0]])
        self._one_frame = np.zeros((2, 3, 3))
        self._frames = 0

    @property
    def correlation(self) -> tuple[float, float]:
        """Between one frame's misses and the next's: of the pixels, and of the depths."""
        (a, b), (c, d) = self._products.tolist()
        return min(max(a / b, 0.0), _MOST_CORRELATION), min(max(c / d, 0.0), _MOST_CORRELATION)

    def allow_for_correlation(self, noise: Array) -> None:
        """Inflate R in place, so that correlated frames count as the fewer independent ones that they are worth."""
        pixel, depth = (math.sqrt((1 + rho) / (1 - rho)) for rho in self.correlation)
        factors = np.array((pixel, pixel, depth) * (len(noise) // 3))
        noise *= factors * factors[:, None]

    def learn(self, marker: Array, misses: Array) -> None:
        self._frames += 1
        rate = max(1 / (self._frames + 2), _SLOWEST)
        pixel, depth = _compare_misses(marker, misses.reshape(-1, 3), self._last_misses, self._products)
        self.pixel_scale = min(max(self.pixel_scale * (1 + rate * (pixel - 1)), 1e-4), _MOST_PIXEL_SCALE)
        self.depth_scale = min(max(self.depth_scale * (1 + rate * (depth - 1)), 1e-4), 1e4)

    def learn_offset(self, observation: Observation, rows: Array, mount: Mount, mean: Array) -> None:
        """Size the camera's lasting error from the error of one frame's pose.

        It changes slowly, so few frames are used.
        """
        if self._frames % _OFFSET_EVERY != 1:
            return
        covariance = inverse_of(weigh(observation.measured, observation.noise, observation.pose_slope, rows)[1])
        R_camera_lvlh, R_lvlh_target = mount.R_sensor_lvlh, matrix(quad(mean, AT_QUATERNION))
        both = np.array(
            [R_camera_lvlh @ covariance[:3, :3] @ R_camera_lvlh.T, R_lvlh_target.T @ covariance[3:, 3:] @ R_lvlh_target]
        )
        self._one_frame += (both - self._one_frame) * max(1 / (1 + self._frames // _OFFSET_EVERY), _SLOWEST)
        sigmas = np.sqrt(_LASTING_SHARE * self.correlation[0] * self._one_frame.diagonal(axis1=1, axis2=2))
        self.offset_scale = (sigmas[:, :, None] * np.eye(3)).reshape(6, 3)


@kernel
def _compare_misses(marker: Array, misses: Array, last: Array, products: Array) -> tuple[float, float]:
    """The mean squared miss of pixels and of depths. Updates each marker's `last` miss and the running lag `products`.

    Rejected rows count, at the gate's value, only when they are too many to be outliers.
    """
    now, means = np.full(last.shape, np.nan), np.ones(2)
    for kind, (first, count, gate) in enumerate(((0, 2, PIXEL_GATE), (2, 1, DEPTH_GATE))):
        total, passed, failed = 0.0, 0, 0
        products[kind, 0] *= _LAG_MEMORY
        products[kind, 1] = _LAG_MEMORY * products[kind, 1] + 1e-3
        for n in range(len(marker)):
            squared = np.square(misses[n, first : first + count]).sum()
            failed += squared > gate
            if squared <= gate:
                total, passed = total + squared, passed + 1
                for k in range(first, first + count):
                    now[marker[n], k], before = misses[n, k], last[marker[n], k]
                    if np.isfinite(before):
                        products[kind, 0] += before * misses[n, k]
                        products[kind, 1] += (before**2 + misses[n, k] ** 2) / 2
        failed *= failed > passed
        if passed + failed:
            means[kind] = (total + failed * gate) / (count * (passed + failed))
    for m in range(len(last)):
        for k in range(3):
            last[m, k] = now[m, k]
    return means[0], means[1]
