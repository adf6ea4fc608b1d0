"""One hypothesis of the target's motion, and how a frame or a cloud is fused into it."""

import math
from typing import NamedTuple

import numpy as np

from relnav_filter import inertia, ukf
from relnav_filter.adaptation import mtf
from relnav_filter.corners import CornerModel, Frame
from relnav_filter.gating import Disagreement, corner_rows, screen, weigh, with_common
from relnav_filter.motion import Motion, State
from relnav_filter.noise import WORST_BURST, CornerNoise, Shake
from relnav_filter.observation import Mount, Observation
from relnav_filter.recovery import Recovery, Sense
from relnav_filter.registration import Registration, register
from relnav_filter.settings import FilterSettings
from relnav_filter.shape import ShapeError
from relnav_filter.state import Belief, relative_variances
from relnav_geometry.kernels import kernel
from relnav_geometry.mesh import Mesh
from relnav_io.arrays import Array

_SELF_CHECKING = 6
"""From this many corners on, a frame can find its own outliers without leaning on the prediction."""
_MOST_GAIN = 300.0
_ALL_SEVEN = np.arange(7)
_REGISTRATION_REACH = 0.02
"""In radians, and as a share of the range. From farther off, a cloud may settle on the wrong faces."""


class Update(NamedTuple):
    nis: float
    """The squared innovation, in sigmas, for each degree of freedom."""
    r_gain: float
    """The factor by which MTF raised the trace of R."""


class Fusion(NamedTuple):
    """What became of a frame of corners that was fused."""

    used: Array
    innovation_px: float
    update: Update


class Track:
    def __init__(
        self, state: State, settings: FilterSettings, motion: Motion, model: CornerModel, pixel_scale: float = 1.0
    ) -> None:
        self.state, self.noise = state, CornerNoise(len(model.markers_m), pixel_scale if settings.learn_noise else 1.0)
        self._settings, self._motion, self._model = settings, motion, model
        self._coasted = state
        self._shakes = {"corners": self.noise.shake, "cloud": Shake((2e-4, 2e-4, 2e-4))}
        self.recovery = Recovery(state, settings, motion)
        self.corners_t = self.cloud_t = -math.inf
        """When each was last fused."""
        self.lost = False
        self.shape = ShapeError(model.size_m)

    def at(self, t: float, *, outage: bool = False) -> State:
        """A prediction. The track itself stays at its last measurement, so a late one can still be fused."""
        start = self._coasted if self.state.t <= self._coasted.t <= t else self.state
        self._coasted = self._motion.predict(start, t, outage=outage)
        return self._coasted

    def fuse_corners(self, t: float, frame: Frame, *, may_widen: bool) -> Fusion | None:
        """Predict, match, gate, update and learn the noise. None if the frame is left out."""
        settings, state = self._settings, self.at(t)
        marker = self._model.match(frame, state.belief)
        # The depths were cut from a cloud. If that cloud is fused whole, they would count its returns twice.
        observation, rows = self._model.observe(
            frame, marker, state.belief.mean, self.noise, with_depth=t - self.cloud_t > 1.0
        )
        if not len(rows):
            return None
        forecast, misses = self._forecast(state.belief, observation), None
        offered = int(np.count_nonzero(rows % 3 == 0))
        if settings.gate or settings.learn_noise:
            rows, misses = self._screen(observation, forecast, rows, state.belief.mean, offered >= _SELF_CHECKING)
        used, across = corner_rows(observation.measured - forecast.mean, rows)
        if 2 * (kept := int(np.count_nonzero(used))) < offered:
            return None

        if settings.model_correlation:
            self.noise.allow_for_correlation(observation.noise)
        may_widen &= kept >= max(4, 0.7 * offered)  # three corners fit any pose
        if not (update := self._update(state, observation, forecast, rows, "corners", may_widen)):
            return None
        self.corners_t = t
        if misses is not None and settings.learn_noise:
            self.noise.learn(marker, misses)
            if settings.model_correlation and kept >= _SELF_CHECKING:
                self.noise.learn_offset(observation, rows, frame.mount, self.state.belief.mean)
        per_px = 1.0 if settings.measurement == "pixels" else frame.focal_px[0] / forecast.mean[rows[0] + 2]
        return Fusion(used, across * per_px, update)

    def fuse_cloud(self, t: float, cloud: Array | Registration, mesh: Mesh, mount: Mount) -> bool:
        """Predict, register and update. False if the cloud is left out."""
        state = self.at(t)
        if max(relative_variances(state.belief)) > _REGISTRATION_REACH**2:
            return False
        fit = cloud if isinstance(cloud, Registration) else register(mesh, cloud, mount, state.belief.mean)
        if fit is None:
            return False
        self.shape.learn(fit.misfit_m2)
        observation = fit.observation(state.belief.mean, mount, self.shape)
        if not self._update(state, observation, self._forecast(state.belief, observation), _ALL_SEVEN, "cloud", True):
            return False
        self.cloud_t = t
        return True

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
            slack = np.array((shift, shift, shift, 1e-3, 1e-3, 1e-3))
            covariance = with_common(covariance, observation.pose_slope, slack)
        return screen(observation.measured - forecast.mean, covariance, rows, self._settings.gate)

    def _update(
        self,
        state: State,
        observation: Observation,
        forecast: ukf.Forecast,
        rows: Array,
        sensor: Sense,
        may_widen: bool,
    ) -> Update | None:
        """Fuse, unless the whole measurement disagrees with the filter."""
        settings, noise = self._settings, observation.noise
        if settings.learn_noise:
            innovation = observation.measured - forecast.mean
            noise = self._shakes[sensor].added_to(noise, innovation, forecast.spread, observation.shake_slope, rows)
        disagreement, nis = _weighed(observation, forecast, noise, rows)
        if settings.gate or settings.recover:
            believed = self.recovery.judge(state, sensor, disagreement, may_widen=may_widen and settings.recover)
            if believed is None:
                return None
            if believed is state:
                believed = self._vindicated(state.t, sensor, observation, noise, rows) or state
            if believed is not state:
                state, forecast = believed, self._forecast(believed.belief, observation)
        r_gain = 1.0
        if settings.r_adaptation == "mtf" and sensor == "corners":
            noise, r_gain = mtf(observation.measured - forecast.mean, forecast.spread, noise, rows)
        belief, correction = self._correct(state.belief, observation, forecast, noise, rows)
        self.shape.follow(state.belief.covariance, belief.covariance, from_cloud=sensor == "cloud")
        self._motion.learn_noise(state.belief, belief, correction)
        updated = State(state.t, belief, state.link, state.unrest)
        self.state = self._coasted = self.recovery.with_inertia_reopened(updated)
        return Update(nis / len(rows), r_gain)

    def _vindicated(self, t: float, sensor: Sense, observation: Observation, noise: Array, rows: Array) -> State | None:
        """The state from before a widening, carried to `t`, once the data has come back to it."""
        doubt = self.recovery.doubt
        if doubt is None or doubt.sensor != sensor or t > doubt.until_t:
            return None
        doubt.state = self._motion.predict(doubt.state, t)
        disagreement, _ = _weighed(observation, self._forecast(doubt.state.belief, observation), noise, rows)
        if not doubt.is_vindicated_by(disagreement):
            return None
        self.recovery.doubt = None
        return doubt.state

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
            innovation = observation.measured - forecast.mean
            belief, correction = ukf.update(belief, forecast, innovation, noise if share == 1 else noise / share, rows)
            if (left := left - share) <= 0:
                break
            forecast = self._forecast(belief, observation)
        if self._settings.learn_inertia:
            belief = Belief(inertia.made_possible(belief.mean), belief.covariance)
        return belief, correction


def _weighed(observation: Observation, forecast: ukf.Forecast, noise: Array, rows: Array) -> tuple[Disagreement, float]:
    """How the measurement pulls at the pose, and its whole squared innovation in sigmas."""
    innovation = observation.measured - forecast.mean
    score, information, squared = weigh(innovation, forecast.spread + noise, observation.pose_slope, rows)
    return Disagreement(score, information, information), squared


@kernel
def _gain(spread: Array, noise: Array, rows: Array) -> float:
    """The most by which a row's predicted variance exceeds its noise."""
    most = 0.0
    for i in rows:
        most = max(most, spread[i, i] / noise[i, i])
    return most
