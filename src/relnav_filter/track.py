"""One hypothesis of the target's motion, and how a frame or a cloud is fused into it."""

import math
from dataclasses import dataclass

import numpy as np

from relnav_filter import inertia, ukf
from relnav_filter.adaptation import mtf
from relnav_filter.corners import CornerModel, Frame
from relnav_filter.gating import Disagreement, corner_rows, screen, weigh, with_common
from relnav_filter.motion import Motion, State
from relnav_filter.noise import WORST_BURST, CornerNoise, Shake
from relnav_filter.observation import Mount, Observation
from relnav_filter.recovery import Recovery
from relnav_filter.registration import Registration
from relnav_filter.settings import FilterSettings
from relnav_filter.state import Belief, relative_variances
from relnav_geometry.arrays import Array, kernel

_SELF_CHECKING = 6
"""From this many corners on, a frame can find its own outliers without leaning on the prediction."""
_MOST_GAIN = 300.0
_ABSORBED_MISFIT = 9.0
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
        self._misfit_m2, self._clouds = 0.0, 0

    def at(self, t: float, *, outage: bool = False) -> State:
        """A prediction.

        The track itself stays at its last measurement, so a late one can still be fused in its place.
        """
        start = self._coasted if self.state.t <= self._coasted.t <= t else self.state
        self._coasted = self._motion.predict(start, t, outage=outage)
        return self._coasted

    def fuse_corners(self, t: float, frame: Frame, *, may_widen: bool) -> Fusion:
        settings, state = self._settings, self.at(t)
        marker = self._model.match(frame, state.belief)
        # The depths were cut from a cloud. If that cloud is fused whole, they would count its returns twice.
        observation, rows = self._model.observe(
            frame, marker, state.belief.mean, self.noise, with_depth=t - self.cloud_t > 1.0
        )
        unused, misses = Fusion(marker, np.zeros(len(marker), bool)), None
        if not len(rows):
            return unused
        forecast, offered = self._forecast(state.belief, observation), int(np.count_nonzero(rows % 3 == 0))
        if settings.gate or settings.learn_noise:
            rows, misses = self._screen(observation, forecast, rows, state.belief.mean, offered >= _SELF_CHECKING)
        used, across = corner_rows(observation.measured - forecast.mean, rows)
        if 2 * (kept := np.count_nonzero(used)) < offered:
            return unused

        if settings.model_correlation:
            self.noise.allow_for_correlation(observation.noise)
        outcome = self._update(state, observation, forecast, rows, "corners", self.noise.shake, may_widen)
        if outcome is None:
            return unused
        self.corners_t = t
        if misses is not None and settings.learn_noise:
            self.noise.learn(marker, misses)
            if settings.model_correlation and kept >= _SELF_CHECKING:
                self.noise.learn_offset(observation, rows, frame.mount, self.state.belief.mean)
        per_px = 1.0 if settings.measurement == "pixels" else frame.focal_px[0] / forecast.mean[rows[0] + 2]
        return Fusion(marker, used, outcome[0], across * per_px, outcome[1])

    def fuse_registration(self, t: float, registration: Registration, mount: Mount, *, may_widen: bool) -> bool:
        state = self.at(t)
        observation = registration.observation(state.belief.mean, mount)
        forecast = self._forecast(state.belief, observation)
        if self._update(state, observation, forecast, _ALL_SEVEN, "cloud", self._cloud_shake, may_widen) is None:
            return False
        self.cloud_t, self._clouds = t, self._clouds + 1
        self._misfit_m2 += (registration.misfit_m2 - self._misfit_m2) * max(1 / (self._clouds + 10), 0.003)
        return True

    def shape_variance_m2(self) -> float:
        """What a wrong mesh adds to the position's variance. The filter averages no such error away, and the part
        that shows as misfit is only what the fitted pose could not absorb."""
        return _ABSORBED_MISFIT * max(self._misfit_m2, 0.0)

    def _forecast(self, belief: Belief, observation: Observation) -> ukf.Forecast:
        points, errors = self._motion.unscented.points(belief)
        forecast = self._motion.unscented.forecast(errors, observation.predict(points))
        if self._settings.recover:
            # Sigma points near the mean miss most of the curvature. Its share of each row goes as the prior's width.
            forecast.spread.flat[:: len(forecast.mean) + 1] *= 1 + sum(relative_variances(belief))
        return forecast

    def _screen(
        self, observation: Observation, forecast: ukf.Forecast, rows: Array, mean: Array, loose: bool
    ) -> tuple[Array, Array]:
        """Generous to the shake and, if `loose`, to the pose: whether the whole frame fits is judged afterwards."""
        shake = self.noise.shake.variance * (WORST_BURST * self._settings.learn_noise)
        covariance = with_common(forecast.spread + observation.noise, observation.shake_slope, shake)
        if loose:
            shift = 1e-4 * float(mean[:3] @ mean[:3])
            covariance = with_common(
                covariance, observation.pose_slope, np.array((shift, shift, shift, 1e-3, 1e-3, 1e-3))
            )
        return screen(observation.measured - forecast.mean, covariance, rows, self._settings.gate)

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
            noise = shake.added_to(noise, innovation, forecast.spread, observation.shake_slope, rows)
        score, information, nis = weigh(innovation, forecast.spread + noise, observation.pose_slope, rows)
        if settings.gate or settings.recover:
            disagreement = Disagreement(score, information, information)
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
        return nis / len(rows), r_gain

    def _correct(
        self, belief: Belief, observation: Observation, forecast: ukf.Forecast, noise: Array, rows: Array
    ) -> tuple[Belief, Array]:
        """A prior far wider than the measurement would lock in its own linearisation error. So the measurement goes in
        by growing shares of its weight, which add up to one, with fresh sigma points for each."""
        left = 1.0
        while True:
            gain = _gain(forecast.spread, observation.noise, rows) if self._settings.recover else 0.0
            share = left if gain * left < 2 * _MOST_GAIN else max(_MOST_GAIN / gain, 1e-6 + 2 * (1 - left))
            share = min(share, left)
            belief, correction = ukf.update(
                belief, forecast, observation.measured - forecast.mean, noise if share == 1 else noise / share, rows
            )
            if (left := left - share) <= 0:
                break
            forecast = self._forecast(belief, observation)
        return Belief(
            inertia.made_possible(belief.mean), belief.covariance
        ) if self._settings.learn_inertia else belief, correction


@kernel
def _gain(spread: Array, noise: Array, rows: Array) -> float:
    """The most by which a row's predicted variance exceeds its noise."""
    most = 0.0
    for i in rows:
        most = max(most, spread[i, i] / noise[i, i])
    return most
