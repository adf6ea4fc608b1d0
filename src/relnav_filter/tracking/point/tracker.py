"""The track of the target as a point, before a pose has been found and after it has been lost."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import Predictor, ProcessNoise, State
from relnav_filter.core.ukf import Innovation, NumericalError, Unscented, precision_of
from relnav_filter.estimate import PointEstimate
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.point_view import OFFSET_TERMS, Glimpse, PointView
from relnav_filter.states import motion, point
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_filter.states.extent import circling
from relnav_filter.states.motion import TRANSLATION
from relnav_filter.tracking.point import handover, starts
from relnav_filter.tracking.point.layouts import PointLayouts, believing, cartesian, coordinates

if TYPE_CHECKING:
    from relnav_filter.design import Design

_GATE = float(chdtri(3, 1e-7))
_EXPECTED_SIGMAS = 4.0
"""A stray spot falls so near to the prediction in about one frame of a thousand."""
_HUBER_SIGMAS = 2.0
"""A glint, or an array that answers for a moment, gives heavy tails. A row beyond this counts as if it were at this."""
_OFFSET_BOUND = float(chdtri(OFFSET_TERMS, 1e-4))
"""An offset that has grown past this is no longer within the craft: the track has missed a manoeuvre."""
_MOST_OUTLIERS = 3
"""In a row. The track then gives way to what that sensor sees."""
_WIDENING = 3.0
"""Of the sigmas, for a track that is a little overconfident and not on the wrong spot."""
_RANGED_SHARE, _FAR_RADII = 0.05, 3.0
"""A range whose sigma has passed that share of it is no longer a position's, if the target is so many radii away."""
_OUTDONE = 2.0
"""A pose is given up once its position has this many times the sigma."""
_WIDEST_LOG_RANGE, _WIDEST_SHARE = 1.5, 0.5
"""Past these sigmas, of ln r and of the direction, the track is lost."""


@dataclass(eq=False)
class PointHistory:
    """What the track has been through."""

    fused_t: dict[str, float] = field(default_factory=dict)
    outliers: dict[str, int] = field(default_factory=dict)
    handovers: int = 0
    origin_m2: float | None = None
    """As in `Extent`, if a track with a pose has learnt it."""
    has_bias: bool = False
    """Whether the accelerometer's bias has had its first value."""


class PointTracker:
    def __init__(self, design: "Design") -> None:
        settings = design.settings
        self._design = design
        self.layouts = PointLayouts(settings, design.chaser, list(design.sensors.values()))
        self._ukf = Unscented(settings.alpha, settings.beta, settings.kappa)
        self._predictor = Predictor(self._ukf, ProcessNoise(), smoothing=False)
        self._state: State | None = None
        """After the last measurement."""
        self.latest: State | None = None
        """That, or the last prediction from it."""
        self.history = PointHistory()

    def begin(self, state: State | None) -> None:
        """Take another track, or none."""
        self._state = self.latest = state
        self.history = PointHistory()

    def begin_as_stated(self, t: float) -> None:
        if stated := starts.stated(self._design.settings.prior, self._design.chaser, t):
            self.begin(State(t, self._in_fitting_coordinates(believing(self.layouts.position, (), *stated))))

    def take_over(self, pose: State) -> None:
        """Carry on from a track with a pose, unless there is a track already."""
        if self.latest is None:
            with suppress(NumericalError):
                self.begin(State(pose.t, handover.without_attitude(self._ukf, self.layouts, pose.belief)))
                self.history.has_bias = True
                centre_m = pose.belief[CENTRE_OF_MASS]
                self.history.origin_m2 = float(centre_m @ centre_m + pose.belief.covariance_of(CENTRE_OF_MASS).trace())

    def handed_over(self, found: State) -> State:
        """Give the first state of a track with a pose. Every other try is without help, which may be wrong."""
        self.history.handovers += 1
        if self.history.handovers % 2 and (state := self._at(found.t)):
            return found.believing(handover.with_attitude(self._ukf, self.layouts, state.belief, found.belief))
        return found

    def add(self, sensor: Sensor, glimpses: Sequence[Glimpse]) -> None:
        """Fuse the glimpse that fits the track best. If none does for a while, the likeliest starts a new track."""
        view, t = sensor.point_view, glimpses[0].t
        assert view is not None
        state = self._at(t)
        glimpses = [each for each in glimpses if each.is_confirmed or (state and _is_expected(each, state.belief))]
        if not glimpses:
            return
        try:
            if state and (self._fuse(view, glimpses) or not (self._gives_way(view, t) and glimpses[0].is_confirmed)):
                return
            if state and not view.measures_range and self._fuse_widened(view, glimpses[:1]):
                return
            self.begin(State(t, starts.glimpsed(self.layouts, glimpses[0], measures_range=view.measures_range)))
            self._fuse(view, glimpses[:1])
        except NumericalError:
            self.begin(None)

    def estimate(self, t: float) -> PointEstimate | None:
        state = self._at(t)
        if state and self._is_too_wide(state.belief):
            self.begin(None)
        return self._published(self.latest.belief) if self.latest else None

    def outdoes(self, pose: State) -> bool:
        """Whether this track's position is much better than that of a pose which coasts beside it."""
        if not (self.history.fused_t and (own := self.estimate(pose.t))):
            return False
        coasting_m2 = pose.belief.covariance_of(TRANSLATION)[:3, :3].trace()
        return bool(coasting_m2 > _OUTDONE**2 * own.covariance[:3, :3].trace())

    def forecast(self, times: Sequence[float]) -> list[PointEstimate | None]:
        """Give estimates for later times. The track does not move."""
        beliefs = self._design.look_ahead(self.latest, times, self._predictor) if self.latest else []
        usable = [None if self._is_too_wide(belief) else self._published(belief) for belief in beliefs]
        return usable + [None] * (len(times) - len(usable))

    def warning(self, t: float) -> str:
        """Name the sensors that keep seeing the target elsewhere."""
        sensors = (
            self._design.sensors[name] for name, count in self.history.outliers.items() if count >= _MOST_OUTLIERS
        )
        titles = [sensor.title for sensor in sensors if not sensor.activity.is_silent(t)]
        return "; ".join(f"{title} sees the target away from its track" for title in titles)

    def _at(self, t: float) -> State | None:
        """As `Track.at`. A track that cannot be carried there is dropped."""
        if self._state and self.latest and t != self.latest.t:
            if not self.history.has_bias:
                self.history.has_bias = starts.centred_on_quiet(self.latest.belief, self._design.chaser)
                self._state = self.latest if self.history.has_bias else self._state
            try:
                self.latest = self._predictor.predict(self.latest if self.latest.t < t else self._state, t)
            except NumericalError:
                self.begin(None)
        return self.latest

    def _fuse(self, view: PointView, glimpses: Sequence[Glimpse]) -> bool:
        assert self.latest is not None
        belief, history = self.latest.belief, self.history
        is_cartesian = belief.layout is self.layouts.position
        measurements = (view.measurement(glimpse, belief, is_cartesian=is_cartesian) for glimpse in glimpses)
        innovations = [self._ukf.innovation(belief, measurement) for measurement in measurements]
        distance, innovation = min(((_distance(each, view), each) for each in innovations), key=lambda pair: pair[0])
        if distance < _GATE:
            belief = self._ukf.update(belief, _robust(innovation))[0]
        if distance >= _GATE or np.square(belief[view.errors.name][:OFFSET_TERMS]).sum() > _OFFSET_BOUND:
            history.outliers[view.name] = history.outliers.get(view.name, 0) + 1
            return False
        history.outliers[view.name] = 0
        history.fused_t[view.name] = glimpses[0].t
        if view.measures_range and not is_cartesian:
            belief = self.layouts.converted(belief, self.layouts.position)
        elif not self._is_ranged(glimpses[0].t):
            belief = self._in_fitting_coordinates(belief)
        self._state = self.latest = self.latest.believing(belief)
        return True

    def _fuse_widened(self, view: PointView, glimpses: Sequence[Glimpse]) -> bool:
        """A range that took burns and an orbit to learn is kept, with wider sigmas, if the glimpse then fits."""
        assert self.latest is not None
        belief = self.latest.belief
        kept = tuple(name for name in self.layouts.others if name != view.errors.name)
        mean, covariance = cartesian(belief, kept)
        covariance[:6, :6] *= _WIDENING**2
        self.latest = self.latest.believing(believing(belief.layout, kept, mean, covariance))
        return self._fuse(view, glimpses)

    def _gives_way(self, view: PointView, t: float) -> bool:
        """No sensor overrules another that measures the range and still fits."""
        return self.history.outliers[view.name] >= _MOST_OUTLIERS and not self._is_ranged(t, but=view.name)

    def _is_ranged(self, t: float, but: str = "") -> bool:
        for name, fused_t in self.history.fused_t.items():
            sensor = self._design.sensors[name]
            is_ranging = sensor.point_view and sensor.point_view.measures_range
            if is_ranging and name != but and sensor.activity.is_recent(fused_t, t):
                return True
        return False

    def _in_fitting_coordinates(self, belief: Belief) -> Belief:
        if belief.layout is self.layouts.bearing or not self._has_lost_range(belief):
            return belief
        return self.layouts.converted(belief, self.layouts.bearing)

    def _has_lost_range(self, belief: Belief) -> bool:
        position_m, range_m = belief[TRANSLATION][:3], motion.range_m(belief)
        if range_m < _FAR_RADII * self._design.extent.radius_m:
            return False
        sigma_m = math.sqrt(position_m @ belief.covariance_of(TRANSLATION)[:3, :3] @ position_m) / range_m
        return sigma_m > _RANGED_SHARE * range_m

    def _is_too_wide(self, belief: Belief) -> bool:
        sigmas = np.sqrt(belief.covariance_of(TRANSLATION).diagonal()[:3])
        if belief.layout is self.layouts.bearing:
            return bool(sigmas[0] > _WIDEST_LOG_RANGE or sigmas[1:].max() > _WIDEST_SHARE)
        return bool(sigmas.max() > _WIDEST_SHARE * (motion.range_m(belief) + self._design.extent.radius_m))

    def _published(self, belief: Belief) -> PointEstimate:
        mean, covariance = cartesian(belief)
        origin_m2 = self._design.extent.origin_m2 if self.history.origin_m2 is None else self.history.origin_m2
        covariance = coordinates(belief.layout).stretch(belief) * covariance + circling(origin_m2)
        is_position = belief.layout is self.layouts.position and not self._has_lost_range(belief)
        return PointEstimate("position" if is_position else "bearing", mean, (covariance + covariance.T) / 2)


def _is_expected(glimpse: Glimpse, belief: Belief) -> bool:
    """Whether the track is about as sharp as a glimpse, and points right at it."""
    mean, covariance = cartesian(belief)
    seen_m, axes = mean[:3] - glimpse.origin_m, point.across(mean[:3])
    reach_m = _EXPECTED_SIGMAS * glimpse.scatter_rad * np.linalg.norm(seen_m)
    is_there = np.linalg.norm(seen_m - np.linalg.norm(seen_m) * glimpse.direction) < reach_m
    return bool(is_there and (axes @ covariance[:3, :3] @ axes.T).trace() < reach_m**2)


def _distance(innovation: Innovation, view: PointView) -> float:
    """Give the squared Mahalanobis distance. A range that is only guessed has no say in it."""
    if not view.measures_range:
        innovation = innovation.take(np.arange(len(innovation.rows))[-2:])
    return float(innovation.residual @ precision_of(innovation.covariance) @ innovation.residual)


def _robust(innovation: Innovation) -> Innovation:
    variances = innovation.covariance.diagonal()
    excess = np.maximum(np.abs(innovation.residual) / np.sqrt(variances) / _HUBER_SIGMAS - 1, 0)
    return innovation.with_noise(innovation.noise + np.diag(excess * variances))
