"""The corners' noise, learnt by covariance matching on how they disagree with each other within a frame.

Those residuals do not grow when the filter drifts, so what is learnt from them cannot hide a drift.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.likelihood import Score
from relnav_filter.core.ukf import Innovation, cholesky
from relnav_filter.sensors import averaging
from relnav_filter.sensors import correlated_error as error
from relnav_filter.sensors.camera.corners import DEPTH, CornerObservation, NoiseLevels, U
from relnav_filter.sensors.camera.snooping import DEPTH_GATE, PIXEL_GATE, SELF_CHECKING
from relnav_filter.sensors.jitter import Jitter
from relnav_geometry.kernels import kernel
from relnav_geometry.linear import inverse_of
from relnav_io.arrays import Array

_SIZED_EVERY = 8
"""Frames between two solutions for one frame's covariance, which changes only as the target turns."""
_MOST_CORRELATION = 0.95
"""Past this, 1 / (1 - correlation) is mostly the estimate's own noise."""
_CLEAR_CORRELATION = 0.2
"""Below this, the ratio of two correlations is mostly their noise."""
_LAG_MEMORY = 0.995
"""A correlation needs four times the samples of a variance."""
_LONG_LAG_S = 1.0
"""Over which a fast camera's slow error is measured: the period at which the shares below were set."""
_MOST_SCALES = {U: 100.0, DEPTH: 1e4}
"""Corners ten times worse than stated are not noisy but wrong, and a filter that got used to them would accept
anything. Depths that state no sigma can be far worse than the default."""
_PERSISTENT_SHARE = np.where(error.OF_SHAPE, 0.25, 0.09)
"""The share of the error that repeats between frames which is taken to last for whole turns of the target. It makes
`field` and `derelict` consistent on tuning seeds."""
_FIRST_JITTER_RAD = (2e-3, 2e-3, 1.5e-2)
"""The paper's shake, which is far more than a real mount has. The jitter is learnt downward from there."""
_CURVED_ROLL_RAD = 6e-3
"""Above this sigma, a roll's second-order term reaches a tenth of a pixel in a burst."""


@dataclass(eq=False)
class _Lag:
    """The correlation between each marker's residuals in one frame and in the last frame that was offered.

    It starts at a half, with the weight of about one frame.
    """

    last: Array
    t: float = -math.inf
    squares: float = 20.0
    products: float = 10.0

    @property
    def correlation(self) -> float:
        return min(max(self.products / self.squares, 0.0), _MOST_CORRELATION)

    def offer(self, observation: CornerObservation, kind: int) -> float | None:
        """Give the residuals' mean square, if there are any.

        Rejected rows count, at the gate's value, only when they are too many to be outliers.
        """
        self.t = observation.t
        gate = PIXEL_GATE if kind == U else DEPTH_GATE
        assert observation.residuals is not None
        rows = observation.corner, observation.kind, observation.residuals
        sums = _lagged(self.last, observation.matched, observation.frame.is_placed, *rows, kind, gate)
        count, passed, total, products, squares = sums
        if not count:
            return None
        self.products = _LAG_MEMORY * self.products + products
        self.squares = _LAG_MEMORY * self.squares + squares + 1e-3
        failed = count - passed if count > 2 * passed else 0
        return float((total + failed * gate) / (self.last.shape[1] * (passed + failed)))


@dataclass(eq=False)
class _Level:
    """Of the pixels or of the depths: a factor on the stated variance, and the correlation between frames.

    A fast camera's errors are a white part and a slow one, so the next frame's correlation says little of how long they
    last. A second, longer lag gives the decay (an ARMA(1, 1) process).
    """

    kind: int
    """U or DEPTH."""
    scale: float
    next_frame: _Lag
    long: _Lag

    @classmethod
    def first(cls, markers: int, kind: int, scale: float) -> "_Level":
        shape = (markers, 2 if kind == U else 1)
        return cls(kind, scale, _Lag(np.zeros(shape)), _Lag(np.zeros(shape)))

    def slow_correlation(self, period_s: float) -> float:
        """Give the correlation over the long lag, or over a period that is about as long or longer."""
        return (self.long if _is_fast(period_s) else self.next_frame).correlation

    def inflation(self, period_s: float) -> float:
        """Give 1 + 2 x the sum of the correlations at all lags: the frames that are worth one independent frame."""
        first = decay = self.next_frame.correlation
        if _is_fast(period_s):
            kept = min(self.long.correlation / max(first, _CLEAR_CORRELATION), _MOST_CORRELATION)
            decay = max(decay, kept ** (period_s / (_LONG_LAG_S - period_s)))
        return 1 + 2 * first / (1 - decay)

    def learn(self, observation: CornerObservation, period_s: float, gain: float) -> None:
        if (mean_square := self.next_frame.offer(observation, self.kind)) is not None:
            least = 1 / _MOST_SCALES[DEPTH]
            self.scale = min(max(self.scale * (1 + gain * (mean_square - 1)), least), _MOST_SCALES[self.kind])
        if _is_fast(period_s) and observation.t - self.long.t > _LONG_LAG_S - period_s / 2:
            self.long.offer(observation, self.kind)


def _is_fast(period_s: float) -> bool:
    return period_s < 0.6 * _LONG_LAG_S


@kernel
def _lagged(
    last: Array, marker: Array, is_placed: Array, corner: Array, kind: Array, residuals: Array, wanted: int, gate: float
) -> tuple[int, int, float, float, float]:
    """Give how many pixels, or depths, there are. Of their residuals r that pass the gate, give the number and the sum
    of r^2. Then, with l the same marker's last one, give the sums of r l and of (r^2 + l^2) / 2.

    The residuals become the `last`. The pixels of a corner that a pose placed have none.
    """
    earlier = last.copy()
    last.fill(0.0)
    count = passed = 0
    total = products = squares = 0.0
    for row in range(len(corner)):
        if kind[row] != wanted or (wanted == U and is_placed[corner[row]]):
            continue
        count += 1
        square = 0.0
        for k in range(last.shape[1]):
            square += residuals[row + k] ** 2
        if square <= gate:
            passed += 1
            total += square
            for k in range(last.shape[1]):
                r, before = residuals[row + k], earlier[marker[corner[row]], k]
                last[marker[corner[row]], k] = r
                if before != 0:
                    products += r * before
                    squares += (r * r + before * before) / 2
    return count, passed, total, products, squares


@kernel
def _inflated(noise: Array, kind: Array, rows: Array, pixel_factor: float, depth_factor: float) -> Array:
    inflated = np.empty_like(noise)
    for i in range(len(rows)):
        for j in range(len(rows)):
            first = depth_factor if kind[rows[i]] == DEPTH else pixel_factor
            second = depth_factor if kind[rows[j]] == DEPTH else pixel_factor
            inflated[i, j] = noise[i, j] * (first * second)
    return inflated


@kernel
def _persistent_sigmas(one_frame: Array, correlation: float) -> Array:
    sigmas = np.empty(len(one_frame))
    for k in range(len(sigmas)):
        sigmas[k] = np.sqrt(correlation * (1 + correlation) / (1 - correlation) * _PERSISTENT_SHARE[k] * one_frame[k])
    return sigmas


@dataclass(eq=False)
class CornerNoise:
    pixels: _Level
    depths: _Level
    is_correlated: bool
    """Whether errors that repeat between frames are allowed for."""
    levels: NoiseLevels
    jitter: Jitter = field(default_factory=lambda: Jitter(np.square(_FIRST_JITTER_RAD)))
    one_frame: Array = field(default_factory=error.no_error)
    """The variances of one frame's pose, as terms of the time-correlated error. All are zero until it is sized."""
    hinge_rad: float = 0.0
    frames: int = 0

    @classmethod
    def first(cls, markers: int, pixel_scale: float, *, is_correlated: bool) -> "CornerNoise":
        pixels, depths = _Level.first(markers, U, pixel_scale), _Level.first(markers, DEPTH, 1.0)
        return cls(pixels, depths, is_correlated, NoiseLevels(pixel_scale, 1.0, error.no_error(), rolls=True))

    def adapted(self, innovation: Innovation, observation: CornerObservation, period_s: float) -> Innovation:
        """Inflate R, so that correlated frames count as the fewer independent ones that they are worth. Then add the
        jitter."""
        noise, rows = innovation.noise, innovation.rows
        if self.is_correlated:
            factors = math.sqrt(self.pixels.inflation(period_s)), math.sqrt(self.depths.inflation(period_s))
            noise = _inflated(noise, observation.kind, rows, *factors)
        jacobian = innovation.rows_of(observation.jitter_jacobian)
        return innovation.with_noise(self.jitter.added_to(noise, innovation.spread, innovation.residual, jacobian))

    def learn(self, observation: CornerObservation, period_s: float) -> None:
        self.frames += 1
        gain = averaging.gain(self.frames + 2)
        self.pixels.learn(observation, period_s, gain)
        if len(observation.kind) > 2 * observation.count or np.count_nonzero(self.depths.next_frame.last):
            self.depths.learn(observation, period_s, gain)

    def wants_sizing(self, observation: CornerObservation, *, is_fused: bool) -> bool:
        """The first frame is sized before it is fused. Taken as white, its error would set the calibration for good."""
        is_due = self.frames % _SIZED_EVERY == 1 if is_fused else not (self.hinge_rad or self.one_frame.any())
        return self.is_correlated and is_due and observation.count >= SELF_CHECKING

    def size_one_frame(self, observation: CornerObservation, R_lvlh_target: Array, *, has_zoom: bool) -> None:
        measurement = observation.measurement
        jacobian = np.column_stack([observation.pose_jacobian, measurement.value * (observation.kind != DEPTH)])
        with_lens = Score.of(measurement.value, cholesky(measurement.noise), jacobian).information
        covariance = inverse_of(with_lens[:6, :6].copy())
        shift, turn, R_lvlh_camera = covariance[:3, :3], covariance[3:, 3:], observation.frame.mount.R_lvlh_sensor
        variances = error.no_error()
        variances[error.SENSOR_SHIFT] = (R_lvlh_camera.T @ shift @ R_lvlh_camera).diagonal()
        variances[error.TARGET_SHIFT] = variances[error.SENSOR_SHIFT][
            :2
        ].sum()  # as it turns, it shows across the image
        variances[error.SENSOR_TURN] = (R_lvlh_camera.T @ turn @ R_lvlh_camera).diagonal()
        variances[error.TARGET_TURN] = (R_lvlh_target.T @ turn @ R_lvlh_target).diagonal()
        if has_zoom:
            variances[error.ZOOM] = inverse_of(with_lens)[6, 6]
        self.hinge_rad = self.hinge_rad or error.hinge_sigma_rad(variances[error.TARGET_TURN].max())
        self.one_frame += (variances - self.one_frame) * averaging.gain(1 + self.frames // _SIZED_EVERY)

    def restate(self, period_s: float) -> None:
        """Bring `levels` up to what has been learnt."""
        slow = self.pixels.slow_correlation(period_s)
        sigmas = _persistent_sigmas(self.one_frame, slow)
        sigmas[error.HINGE_TURN] = self.hinge_rad
        rolls = self.jitter.variance.item(2) > _CURVED_ROLL_RAD**2
        self.levels = NoiseLevels(self.pixels.scale, self.depths.scale, sigmas, rolls)
