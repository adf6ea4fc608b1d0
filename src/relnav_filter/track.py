"""One hypothesis of the target's motion, and how a frame or a cloud is fused into it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from relnav_filter import inertia, ukf
from relnav_filter.adaptation import mtf
from relnav_filter.corners import CornerModel, Frame
from relnav_filter.gating import Disagreement, screen, weigh
from relnav_filter.motion import Motion, State
from relnav_filter.noise import CornerNoise, Shake
from relnav_filter.observation import Mount, Observation
from relnav_filter.recovery import Recovery
from relnav_filter.registration import Registration
from relnav_filter.settings import FilterSettings
from relnav_filter.state import AT_QUATERNION, Belief
from relnav_geometry.arrays import Array
from relnav_geometry.measurements import NAMELESS
from relnav_geometry.rotations import exp, matrix, quad, triple

_SELF_CHECKING = 6
"""From this many corners on, a frame can find its own outliers without leaning on the prediction."""
_CURVED_ROLL_RAD = 3e-3
_MOST_GAIN = 300.0
_ALL_SEVEN = np.arange(7)


@dataclass(frozen=True, eq=False)
class Fusion:
    """What became of one frame of corners."""

    marker: Array
    used: Array
    nis: float = math.nan
    """The squared innovation, in sigmas, for each degree of freedom."""
    innovation_px: float = math.nan
    r_gain: float = 1.0
    """The factor by which MTF raised the trace of R."""


class Track:
    def __init__(
        self, state: State, settings: FilterSettings, motion: Motion, model: CornerModel, noise: CornerNoise
    ) -> None:
        self.state, self.noise = state, noise
        self._settings, self._motion, self._model = settings, motion, model
        self._coasted = state
        self._cloud_shake = Shake((2e-4, 2e-4, 2e-4))
        self.recovery = Recovery(state, settings)
        self.corners_t = self.cloud_t = -math.inf
        """When each was last fused."""
        self.misfit_m2 = 0.0

    def at(self, t: float, *, outage: bool = False) -> State:
        """A prediction.

        The track itself stays at its last measurement, so a late one can still be fused in its place.
        """
        start = self._coasted if self.state.t <= self._coasted.t <= t else self.state
        self._coasted = self._motion.predict(start, t, outage=outage)
        return self._coasted

    def fuse_corners(self, t: float, frame: Frame, *, may_widen: bool) -> Fusion:
        state = self.at(t)
        marker = self._model.match(frame, state.belief.mean)
        # The depths were cut from a cloud. If that cloud is fused whole, they would count its returns twice.
        with_depth = t - self.cloud_t > 1.0
        observation, offered = self._model.observe(frame, marker, state.belief.mean, self.noise, with_depth=with_depth)
        used, rows, misses = np.zeros(len(marker), bool), offered, None
        if not len(offered):
            return Fusion(marker, used)
        forecast = self._forecast(state.belief, observation)
        if self._settings.gate or self._settings.learn_noise:
            rows, misses = self._screen(observation, forecast, offered, state.belief.mean)
            if self._settings.learn_noise and (turn := self._large_shake(observation, forecast, rows)) is not None:
                # A roll of degrees is not linear: look through the turned camera, then put the linear part back.
                turned = replace(
                    frame, mount=Mount(matrix(exp(triple(turn, 0))) @ frame.mount.R_sensor_lvlh, frame.mount.origin_m)
                )
                observation, offered = self._model.observe(
                    turned, marker, state.belief.mean, self.noise, with_depth=with_depth
                )
                observation = replace(observation, measured=observation.measured + observation.shake_slope @ turn)
                forecast = self._forecast(state.belief, observation)
                rows, misses = self._screen(observation, forecast, offered, state.belief.mean)
        pixel_rows = rows[rows % 3 == 0]
        if 2 * len(pixel_rows) < np.count_nonzero(marker != NAMELESS) * self._settings.gate or not len(rows):
            return Fusion(marker, used)

        innovation = observation.measured - forecast.mean
        if self._settings.model_correlation:
            inflation = self.noise.row_inflation(len(marker))
            observation = replace(observation, noise=observation.noise * np.outer(inflation, inflation))
        outcome = self._update(state, observation, forecast, rows, "corners", self.noise.shake, may_widen)
        if outcome is None:
            return Fusion(marker, used)
        self.corners_t, used[pixel_rows // 3] = t, True
        if misses is not None and self._settings.learn_noise:
            self._learn(frame, marker, misses, observation, rows)
        per_px = 1.0 if self._settings.measurement == "pixels" else frame.focal_px[0] / forecast.mean[pixel_rows[0] + 2]
        across = innovation[rows[rows % 3 < 2]]
        return Fusion(marker, used, outcome[0], math.sqrt(across @ across / len(pixel_rows)) * per_px, outcome[1])

    def fuse_registration(self, t: float, registration: Registration, mount: Mount, *, may_widen: bool) -> bool:
        state = self.at(t)
        observation = registration.observation(state.belief.mean, mount)
        forecast = self._forecast(state.belief, observation)
        if self._update(state, observation, forecast, _ALL_SEVEN, "cloud", self._cloud_shake, may_widen) is None:
            return False
        self.cloud_t, self.misfit_m2 = t, self.misfit_m2 + 0.01 * (registration.misfit_m2 - self.misfit_m2)
        return True

    def _forecast(self, belief: Belief, observation: Observation) -> ukf.Forecast:
        points, errors = self._motion.unscented.points(belief)
        return self._motion.unscented.forecast(errors, observation.predict(points))

    def _screen(
        self, observation: Observation, forecast: ukf.Forecast, rows: Array, mean: Array
    ) -> tuple[Array, Array]:
        shaken = observation.shake_slope * np.sqrt(self.noise.shake.variance * 16 * self._settings.learn_noise)
        covariance = forecast.spread + observation.noise + shaken @ shaken.T
        if np.count_nonzero(rows % 3 == 0) >= _SELF_CHECKING:
            loose = observation.pose_slope * ((0.01 * math.hypot(*mean[:3]),) * 3 + (0.03,) * 3)
            covariance += loose @ loose.T
        return screen(observation.measured - forecast.mean, covariance, rows, self._settings.gate)

    def _large_shake(self, observation: Observation, forecast: ukf.Forecast, rows: Array) -> Array | None:
        if self.noise.shake.variance[2] * 16 < _CURVED_ROLL_RAD**2 or not len(rows):
            return None
        slope, variance = observation.shake_slope, self.noise.shake.variance
        covariance = forecast.spread + observation.noise + (slope * variance) @ slope.T
        turn = variance * weigh(observation.measured - forecast.mean, covariance, slope, rows)[0]
        return turn if abs(turn[2]) > _CURVED_ROLL_RAD else None

    def _learn(self, frame: Frame, marker: Array, misses: Array, observation: Observation, rows: Array) -> None:
        self.noise.learn(marker, misses)
        if self._settings.model_correlation and np.count_nonzero(rows % 3 == 0) >= _SELF_CHECKING:
            _, information = weigh(observation.measured, observation.noise, observation.pose_slope, rows)
            self.noise.learn_offset(
                information, frame.mount.R_sensor_lvlh, matrix(quad(self.state.belief.mean, AT_QUATERNION))
            )

    def _update(
        self,
        state: State,
        observation: Observation,
        forecast: ukf.Forecast,
        rows: Array,
        sensor: str,
        shake: Shake,
        may_widen: bool,
    ) -> tuple[float, float] | None:
        """Fuse, unless the whole measurement disagrees with the filter. Returns the NIS and MTF's gain."""
        settings, innovation, noise = self._settings, observation.measured - forecast.mean, observation.noise
        if settings.learn_noise:
            slope = observation.shake_slope
            evidence = weigh(innovation, forecast.spread + noise + (slope * shake.variance) @ slope.T, slope, rows)
            noise = noise + (slope * shake.this_frame(*evidence)) @ slope.T
            shake.learn(*evidence)
        score, information = weigh(
            innovation, forecast.spread + noise, np.column_stack([observation.pose_slope, innovation]), rows
        )
        if settings.gate or settings.recover:
            disagreement = Disagreement(score[:6], information[:6, :6], information[:6, :6])
            believed, added = self.recovery.judge(state, sensor, disagreement, may_widen=may_widen and settings.recover)
            if not believed:
                return None
            if added is not None:
                state = self._motion.widen(state, added)
                forecast = self._forecast(state.belief, observation)
        r_gain = 1.0
        if settings.r_adaptation == "mtf" and sensor == "corners":
            noise, r_gain = mtf(observation.measured - forecast.mean, forecast.spread, noise, rows)
        belief, correction = self._correct(state.belief, observation, forecast, noise, rows)
        self._motion.learn_noise(state.belief, belief, correction)
        self.state = self._coasted = State(state.t, belief, state.link)
        if settings.learn_inertia and (added := self.recovery.reopen_inertia(self.state)) is not None:
            self.state = self._coasted = self._motion.widen(self.state, added)
        return float(score[6]) / len(rows), r_gain

    def _correct(
        self, belief: Belief, observation: Observation, forecast: ukf.Forecast, noise: Array, rows: Array
    ) -> tuple[Belief, Array]:
        """A prior far wider than the measurement would lock in its own linearisation error. So the measurement goes in
        by growing shares of its weight, which add up to one, with fresh sigma points for each."""
        left = 1.0
        while True:
            gain = (
                (forecast.spread.diagonal()[rows] / observation.noise.diagonal()[rows]).max()
                if self._settings.recover
                else 0.0
            )
            share = left if gain * left < 2 * _MOST_GAIN else max(_MOST_GAIN / gain, 1e-6 + 2 * (1 - left))
            share = min(share, left)
            belief, correction = ukf.update(belief, forecast, observation.measured - forecast.mean, noise / share, rows)
            if (left := left - share) <= 0:
                break
            forecast = self._forecast(belief, observation)
        return Belief(
            inertia.made_possible(belief.mean), belief.covariance
        ) if self._settings.learn_inertia else belief, correction
