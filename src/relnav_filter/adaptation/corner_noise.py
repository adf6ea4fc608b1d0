"""The corners' noise, learnt by covariance matching on how they disagree with each other within a frame.

Those residuals do not grow when the filter drifts, so what is learnt from them cannot hide a drift.
"""

import math

import numpy as np

from relnav_filter.adaptation.jitter import WORST_BURST, Jitter
from relnav_filter.core.blocks import Belief
from relnav_filter.core.ukf import Innovation, cholesky
from relnav_filter.measurements.corners import DEPTH, CornerMeasurement, NoiseLevels, U
from relnav_filter.states import motion
from relnav_filter.states.lasting_error import (
    HINGE_TURN,
    OF_SHAPE,
    SENSOR_SHIFT,
    SENSOR_TURN,
    TARGET_SHIFT,
    TARGET_TURN,
    TERM_COUNT,
    ZOOM,
    hinge_sigma_rad,
)
from relnav_filter.states.lens import LENS
from relnav_filter.states.motion import MOTION
from relnav_filter.supervision.gating import DEPTH_GATE, PIXEL_GATE, SELF_CHECKING, Evidence
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import inverse_of
from relnav_io.arrays import Array

_SLOWEST, _SIZED_EVERY = 0.02, 8
_FIRST_CORRELATION, _MOST_CORRELATION, _LAG_MEMORY = 0.5, 0.95, 0.995
_LONG_LAG_S = 1.0
_CLEAR_CORRELATION = 0.2
"""Below this, the ratio of two correlations is mostly their noise."""
_MOST_PIXEL_SCALE, _MOST_DEPTH_SCALE, _LEAST_SCALE = 100.0, 1e4, 1e-4
"""Corners ten times worse than stated are not noisy but wrong, and a filter that got used to them would accept
anything."""
_LASTING_SHARE = np.where(OF_SHAPE, 0.25, 0.09)
"""The share of the error that repeats between frames which is taken to last for whole turns of the target."""
_CURVED_ROLL_RAD = 6e-3


class StatedNoise:
    """The noise as the settings give it."""

    def __init__(self) -> None:
        self.levels = NoiseLevels(1.0, 1.0, np.zeros(TERM_COUNT))
        self.correlation = 0.0
        """Between one frame's residuals across the image and the next one's."""

    def widest_jitter(self) -> Array:
        """The variances that the gate on each corner should allow."""
        return np.zeros(3)

    def adapted(self, innovation: Innovation, measurement: CornerMeasurement) -> Innovation:
        return innovation

    def sized_anew(self, measurement: CornerMeasurement, belief: Belief) -> bool:
        """Whether `levels` has just changed, so that the measurement must be made again."""
        return False

    def learn(self, t: float, measurement: CornerMeasurement, residuals: Array, belief: Belief) -> None:
        """`residuals` are the gate's, for a frame that was fused."""


class _Lag:
    """The correlation between each marker's residuals in one frame and in the last frame that was offered."""

    def __init__(self, markers: int, kind: int) -> None:
        self.t = -math.inf
        self._kind = kind
        self._gate = PIXEL_GATE if kind == U else DEPTH_GATE
        self._last = np.zeros((markers, 2 if kind == U else 1))
        self._squares = 20.0
        self._products = _FIRST_CORRELATION * self._squares

    @property
    def correlation(self) -> float:
        return min(max(self._products / self._squares, 0.0), _MOST_CORRELATION)

    def offer(self, t: float, *rows: Array) -> float | None:
        """The residuals' mean square, if there are any. Rejected rows count, at the gate's value, only when they are
        too many to be outliers."""
        self.t = t
        marker, kind, residuals, is_left_out = rows
        sums = _lagged(self._last, marker, kind, residuals, is_left_out, self._kind, self._gate)
        count, passed, total, products, squares = sums
        if not count:
            return None
        self._products = _LAG_MEMORY * self._products + products
        self._squares = _LAG_MEMORY * self._squares + squares + 1e-3
        failed = count - passed if count > 2 * passed else 0
        return (total + failed * self._gate) / (self._last.shape[1] * (passed + failed))


class _Level:
    """Of the pixels or of the depths: a factor on the stated variance, and the correlation between frames.

    A fast camera's errors are a white part and a slow one, so the next frame's correlation says little of how long they
    last. A second lag, of `_LONG_LAG_S`, gives the decay (an ARMA(1, 1) process).
    """

    def __init__(self, markers: int, kind: int, scale: float, most: float) -> None:
        """`kind` is U or DEPTH."""
        self.scale = scale
        self.next_frame = _Lag(markers, kind)
        self._long = _Lag(markers, kind)
        self._most = most

    def slow_correlation(self, period_s: float) -> float:
        """Over the long lag, or over a period that is about as long or longer."""
        return (self._long if _is_fast(period_s) else self.next_frame).correlation

    def inflation(self, period_s: float) -> float:
        """1 + 2 x the sum of the correlations at all lags: the number of frames that are worth one independent one."""
        first = decay = self.next_frame.correlation
        if _is_fast(period_s):
            kept = min(self._long.correlation / max(first, _CLEAR_CORRELATION), _MOST_CORRELATION)
            decay = max(decay, kept ** (period_s / (_LONG_LAG_S - period_s)))
        return 1 + 2 * first / (1 - decay)

    def learn(self, t: float, period_s: float, rate: float, *rows: Array) -> None:
        if (mean_square := self.next_frame.offer(t, *rows)) is not None:
            self.scale = min(max(self.scale * (1 + rate * (mean_square - 1)), _LEAST_SCALE), self._most)
        if _is_fast(period_s) and t - self._long.t > _LONG_LAG_S - period_s / 2:
            self._long.offer(t, *rows)


def _is_fast(period_s: float) -> bool:
    return period_s < 0.6 * _LONG_LAG_S


@kernel
def _lagged(
    last: Array, marker: Array, kind: Array, residuals: Array, is_left_out: Array, first_kind: int, gate: float
) -> tuple[int, int, float, float, float]:
    """How many pixels, or depths, there are. Of their residuals r that pass the gate: their number, and the sum of r^2.
    Then, with l the same marker's last one, the sums of r l and of (r^2 + l^2) / 2. They become the `last`."""
    earlier, count, passed, total, products, squares = last.copy(), 0, 0, 0.0, 0.0, 0.0
    last.fill(0.0)
    for row in range(len(marker)):
        if kind[row] != first_kind or is_left_out[row]:
            continue
        count, square = count + 1, 0.0
        for k in range(last.shape[1]):
            square += residuals[row + k] ** 2
        if square <= gate:
            passed, total = passed + 1, total + square
            for k in range(last.shape[1]):
                r, before = residuals[row + k], earlier[marker[row], k]
                last[marker[row], k] = r
                if before != 0:
                    products, squares = products + r * before, squares + (r * r + before * before) / 2
    return count, passed, total, products, squares


@kernel
def _scaled(covariance: Array, factors: Array) -> Array:
    scaled = covariance.copy()
    for i in range(len(factors)):
        for j in range(len(factors)):
            scaled[i, j] *= factors[i] * factors[j]
    return scaled


class LearntNoise(StatedNoise):
    def __init__(self, markers: int, pixel_scale: float, *, correlated: bool) -> None:
        self._pixels = _Level(markers, U, pixel_scale, _MOST_PIXEL_SCALE)
        self._depths = _Level(markers, DEPTH, 1.0, _MOST_DEPTH_SCALE)
        self._jitter = Jitter((2e-3, 2e-3, 1.5e-2))
        self._correlated = correlated
        self._one_frame = np.zeros(TERM_COUNT)
        self._hinge_rad = 0.0
        self._frames = 0
        self._restate(math.inf)

    def widest_jitter(self) -> Array:
        return self._jitter.variance * WORST_BURST

    def adapted(self, innovation: Innovation, measurement: CornerMeasurement) -> Innovation:
        """R is inflated, so that correlated frames count as the fewer independent ones that they are worth. Then the
        jitter is added."""
        if self._correlated:
            period_s = measurement.frame.period_s
            pixel, depth = math.sqrt(self._pixels.inflation(period_s)), math.sqrt(self._depths.inflation(period_s))
            factors = np.array([pixel, pixel, depth]).take(measurement.kind.take(innovation.rows))
            innovation = innovation.with_noise(_scaled(innovation.noise, factors))
        return self._jitter.added_to(innovation, measurement.jitter_jacobian.take(innovation.rows, axis=0))

    def sized_anew(self, measurement: CornerMeasurement, belief: Belief) -> bool:
        """The first frame has a lasting error too. Taken as white, it would set the calibration for good."""
        if not self._correlated or self._one_frame.any() or np.count_nonzero(measurement.kind == U) < SELF_CHECKING:
            return False
        self._size_one_frame(measurement, belief)
        self._restate(measurement.frame.period_s)
        return bool(self._one_frame.any())

    def learn(self, t: float, measurement: CornerMeasurement, residuals: Array, belief: Belief) -> None:
        self._frames += 1
        period_s = measurement.frame.period_s
        rate, rows = max(1 / (self._frames + 2), _SLOWEST), (measurement.marker, measurement.kind, residuals)
        self._pixels.learn(t, period_s, rate, *rows, measurement.frame.is_placed.take(measurement.corner))
        self._depths.learn(t, period_s, rate, *rows, np.zeros(len(residuals), bool))
        is_due = self._correlated and self._frames % _SIZED_EVERY == 1
        if is_due and np.count_nonzero(measurement.kind == U) >= SELF_CHECKING:
            self._size_one_frame(measurement, belief)
        self._restate(period_s)

    def _size_one_frame(self, measurement: CornerMeasurement, belief: Belief) -> None:
        """The variances of one frame's pose, in the axes of the lasting error. They change slowly."""
        jacobian = np.column_stack([measurement.pose_jacobian, measurement.value * (measurement.kind != DEPTH)])
        with_lens = Evidence.of(measurement.value, cholesky(measurement.noise), jacobian).information
        covariance = inverse_of(with_lens[:6, :6].copy())
        R_camera_lvlh, R_target_lvlh = measurement.frame.mount.R_sensor_lvlh, motion.attitude_matrix(belief[MOTION]).T
        shift, turn, variances = covariance[:3, :3], covariance[3:, 3:], np.zeros(TERM_COUNT)
        variances[SENSOR_SHIFT] = (R_camera_lvlh @ shift @ R_camera_lvlh.T).diagonal()
        variances[TARGET_SHIFT] = variances[SENSOR_SHIFT][:2].sum()  # a turning target shows its shift across the image
        variances[SENSOR_TURN] = (R_camera_lvlh @ turn @ R_camera_lvlh.T).diagonal()
        variances[TARGET_TURN] = (R_target_lvlh @ turn @ R_target_lvlh.T).diagonal()
        self._hinge_rad = self._hinge_rad or hinge_sigma_rad(variances[TARGET_TURN].max())
        if belief.covariance_of(LENS).any():
            variances[ZOOM] = inverse_of(with_lens)[6, 6]
        self._one_frame += (variances - self._one_frame) * max(1 / (1 + self._frames // _SIZED_EVERY), _SLOWEST)

    def _restate(self, period_s: float) -> None:
        self.correlation, slow = self._pixels.next_frame.correlation, self._pixels.slow_correlation(period_s)
        lasting = np.sqrt(_LASTING_SHARE * slow * (1 + slow) / (1 - slow) * self._one_frame)
        lasting[HINGE_TURN] = self._hinge_rad
        rolls = bool(self._jitter.variance[2] > _CURVED_ROLL_RAD**2)
        self.levels = NoiseLevels(self._pixels.scale, self._depths.scale, lasting, rolls)
