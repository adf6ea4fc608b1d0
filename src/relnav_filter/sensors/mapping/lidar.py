"""A LiDAR or a depth camera that maps the target as it follows it.

The map begins with the first cloud that shows a surface. Until a track is confirmed it is tentative, and is dropped
when a cloud does not fit. From then on it is kept, and a lost track is searched for on it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from relnav_filter.core.blocks import Belief, Block
from relnav_filter.core.ukf import Innovation
from relnav_filter.sensors.base import Proposal, Sensor
from relnav_filter.sensors.jitter import Jitter
from relnav_filter.sensors.lidar.base import CloudReading, CloudSensor, Scanned
from relnav_filter.sensors.lidar.cloud import CloudNoise, CloudObservation
from relnav_filter.sensors.lidar.range_bias import bias_label, block_name, range_bias
from relnav_filter.sensors.mapping.measurement import registration
from relnav_filter.sensors.pose_sensor import Context
from relnav_filter.sensors.sight import Mount
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_filter.tracking.initiation.kinematics import GENEROUS_SIGMAS
from relnav_filter.tracking.track import Track
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose, apart_rad, moved
from relnav_geometry.sensors import Lidar
from relnav_geometry.symmetry import Symmetry
from relnav_geometry.target import Target, unknown_target
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.mapping.alignment import FREE_RATIO, Alignment
from relnav_perception.mapping.body_map import BodyMap
from relnav_perception.mapping.keyframe import keyframe_of
from relnav_perception.mapping.search import SAME_RAD
from relnav_perception.mapping.surfels import Surfels
from relnav_perception.mapping.unseen import UnseenAsSolid

_FIRST_RATE_RAD_S, _WIDEST_RAD = 0.06, 0.3
"""The sigma of a tumble's rate about each axis before it is known, and the most that it may turn between two clouds."""
_UNSTEADY_SHARE = 0.2
"""Once a chain has a rate, its prediction is off by this share as much."""
_LOG_ODDS = 50.0
"""For explaining all of a cloud against none. Returns miss the map in patches, of which a cloud has about this many."""
_FREE_SHARE = 0.05
"""A direction that a cloud leaves free starts with this sigma, in radians and in the target's size."""
_MOST_SEARCHES = 120
"""After so many clouds of a surface that is nowhere on the map, it is of no use, and a new one is begun. Any tumble
has by then shown another side."""
_TO_REFUTE_ROUND = 3
"""So many clouds in a row that hold the roll show that the body is none of revolution."""
_ORIGIN_SHARE = 0.15
"""The part of a bias that lies along the spin's axis is the same in every view, and so moves the map on the body. Over
all axes, that leaves the origin of `target` this share of the bias from any one place, on each axis. The
tumble carries that error round, which gives one of the velocity."""
_MOST_LAG = 5
"""In keyframes, of the surface that the cameras follow. A young map changes faster, and lags less."""
_ANNOUNCE_S = 10.0
"""Long enough for a person to read it in the status."""


@dataclass(eq=False)
class Survey:
    """A map, and how it has fared."""

    body: BodyMap
    begun_t: float
    first_size_m: float
    bias_sigma_m: float
    shown: Surfels
    """The surface that the cameras follow. Meshing is slow, so it lags a few keyframes behind."""
    shown_adjustments: int = 0
    is_kept: bool = False
    """Whether a confirmed track has rested on it."""
    failed_searches: int = 0
    rolls_held: int = 0

    @cached_property
    def target(self) -> Target:
        return unknown_target(self.first_size_m)

    def show_if_due(self) -> None:
        body = self.body
        if body.adjustments - self.shown_adjustments >= min(len(body.keyframes) / _MOST_LAG, _MOST_LAG):
            self.shown = body.surfels
            self.shown_adjustments = body.adjustments


@dataclass(eq=False)
class _Mapped(Scanned):
    survey: Survey | None = None
    may_be_round: bool = True
    dropped_t: float = -math.inf
    """When a map that had been kept was last dropped."""


@dataclass(eq=False)
class _Memory:
    jitter: Jitter | None
    noise: CloudNoise = field(default_factory=CloudNoise)


@dataclass(frozen=True, eq=False)
class _Cloud:
    rays: Rays
    t_s: float
    """Their mean time, after the stamp."""
    lidar: Lidar


@dataclass(slots=True, eq=False)
class _MapObservation(CloudObservation):
    rays: Rays
    alignment: Alignment


class MappingLidar(CloudSensor):
    model_name = "map"
    activity: _Mapped

    def __init__(self, name: str, lidar: Lidar, context: Context, mapper: "MappingLidar | None") -> None:
        """`mapper` is the first LiDAR. The others only follow its map, and their biases are against its own."""
        bias = range_bias(name, bias_label(name), context) if mapper else Block(block_name(name), 0, 0, role="fixed")
        super().__init__(name, lidar, context, bias, used=True)
        self.activity = _Mapped(self.activity.period_s)
        self.mode = "lidar_only"
        self.can_acquire = mapper is None
        self._mapper = mapper or self
        self.keep_out = UnseenAsSolid(
            context.settings.unseen_reach_m, lambda: self.survey.body if self.survey else None
        )
        self._first: _Cloud | None = None
        """The map's first cloud, until it has been deskewed."""
        self._twist = np.zeros(6)
        """What the search's last cloud was deskewed with."""
        self._last: Proposal | None = None

    @property
    def survey(self) -> Survey | None:
        return self._mapper.activity.survey

    @property
    def learnt_target(self) -> Target | None:
        return self.survey.target if self.survey else None

    @property
    def symmetry(self) -> Symmetry | None:  # type: ignore[override]
        return self.survey.body.symmetry if self.survey else None

    def new_memory(self, start: Proposal | None) -> _Memory:
        return _Memory(self.new_jitter())

    def times_s(self, reading: CloudReading | _Cloud) -> tuple[float, float]:
        return (reading.t_s, reading.t_s) if isinstance(reading, _Cloud) else super().times_s(reading)

    def receive(self, t: float, reading: CloudReading) -> _Cloud | None:
        self.reading = reading
        self.activity.is_fused = False
        if not isinstance(reading.cloud, Scan) or len(rays := Rays.of(reading.cloud)) < LEAST_RETURNS:
            return None
        self.check_frame(reading.lidar)
        cloud = _Cloud(rays, 0.0 if rays.times_s is None else float(rays.times_s.mean()), reading.lidar)
        if self.can_acquire and not self.survey:
            self._begin(t, cloud)
        return cloud if self.survey else None

    def _begin(self, t: float, cloud: _Cloud) -> None:
        """A sensor that is made for short ranges has a small bias, so its sigma is at most a share of the range."""
        if not (body := BodyMap.begun(cloud.rays, may_be_round=self.activity.may_be_round)):
            return
        settings, pose = self.context.settings, body.keyframes[0].pose
        bias_sigma_m = min(settings.bias_sigma_m, settings.bias_share * float(np.linalg.norm(pose.position_m)))
        bias_sigma_m = bias_sigma_m if settings.lidar_bias else 0.0
        self.activity.survey = Survey(body, t, body.surfels.size_m, bias_sigma_m, body.surfels)
        self._first = cloud
        self._twist = np.zeros(6)
        self._last = Proposal(t + cloud.t_s, self._mount(t, cloud).in_lvlh(pose))

    def _drop(self, t: float) -> None:
        if self.survey and self.survey.is_kept:
            self.activity.dropped_t = t
        self.activity.survey = None

    def _mount(self, t: float, cloud: _Cloud) -> Mount:
        return Mount.at(t + cloud.t_s, cloud.lidar, self.context.chaser)

    # Following a track.

    def observe(self, t: float, reading: _Cloud, track: Track) -> _MapObservation | None:
        assert self.survey
        body, noise, state = self.survey.body, track.memory[self.name].noise, track.at(t + reading.t_s)
        mount = Mount.at(state.t, reading.lidar, self.context.chaser)
        guess = self._model.guess(state.belief, mount, state.t - t, noise, track.design.ukf)
        pose = moved(guess.pose, guess.twist * (reading.t_s - guess.t_s), guess.pose.position_m)
        pose = Pose(pose.R_frame_target, pose.position_m * (1 + guess.bias_m / np.linalg.norm(pose.position_m)))
        rays = reading.rays.deskewed(reading.t_s, pose.position_m, guess.twist)
        sigma_m, sigma_rad = np.sqrt(guess.covariance.diagonal()[:6].reshape(2, 3).max(axis=1))
        if not (alignment := body.register(rays, pose, sigma_m, min(sigma_rad, _WIDEST_RAD))):
            return None
        fit = registration(body, alignment, reading.t_s, guess.twist, self.survey.bias_sigma_m)
        noise.learn(fit, is_tumbling=self.context.settings.motion == "tumbling")
        seen = self._model.observation(t + fit.t_s, fit, self.mount_at(t + fit.t_s, reading.lidar), noise)
        return _MapObservation(seen.t, seen.measurement, seen.pose_jacobian, seen.jitter_jacobian, fit, rays, alignment)

    def learn(self, innovation: Innovation, observation: _MapObservation, nis: float, track: Track) -> None:
        """Only a cloud that has passed the gate may enter the map."""
        self.activity.is_fused = True
        if not (self.can_acquire and (survey := self.survey)):
            return
        survey.is_kept = True
        survey.failed_searches = 0
        survey.body.extend(observation.rays, observation.alignment)
        survey.show_if_due()
        self._check_round(observation.t, survey, observation.alignment)

    def _check_round(self, t: float, survey: Survey, alignment: Alignment) -> None:
        """A map whose roll was taken as free has been smeared about its axis, and cannot be mended."""
        is_held = survey.body.is_round and alignment.ratios[0] > 2 * FREE_RATIO
        survey.rolls_held = survey.rolls_held + 1 if is_held else 0
        if survey.rolls_held == _TO_REFUTE_ROUND:
            self.activity.may_be_round = False
            self._drop(t)

    # Starting one.

    def can_propose(self, reading: _Cloud) -> bool:
        return self.can_acquire and self.survey is not None

    def propose(self, t: float, reading: _Cloud, expected: Sequence[Proposal], search: int | None) -> list[Proposal]:
        assert self.survey
        if self.survey.is_kept:
            return self._recognised(t, reading, expected, search)
        if self._last and t == self.survey.begun_t:
            return [self._last]
        mount, last = self._mount(t, reading), self._last
        fit = None
        if last and keyframe_of(reading.rays.points_m()):  # noise would fit a map of noise
            sigma_rad = _FIRST_RATE_RAD_S * (t + reading.t_s - last.t) * (_UNSTEADY_SHARE if self._twist.any() else 1)
            fit = self._aligned(reading, mount.in_sensor((expected[0] if expected else last).pose), sigma_rad)
        if not fit:
            self._drop(t)
            return []
        self._last = Proposal(t + reading.t_s, mount.in_lvlh(fit.pose), follows=0 if expected else None)
        return [self._last]

    def _recognised(self, t: float, cloud: _Cloud, expected: Sequence[Proposal], search: int | None) -> list[Proposal]:
        assert self.survey
        survey, mount = self.survey, self._mount(t, cloud)
        if not expected:
            self._twist = np.zeros(6)
        followed = (self._aligned(cloud, mount.in_sensor(each.pose), SAME_RAD / 2) for each in expected)
        found: list[tuple[Alignment, int | None]] = [(fit, k) for k, fit in enumerate(followed) if fit]
        if search is not None:
            rays = cloud.rays.deskewed(cloud.t_s, np.median(cloud.rays.points_m(), axis=0), self._twist)
            located = survey.body.locate(rays, search)
            found += [(fit, None) for fit in located if not any(self.is_same(fit.pose, old.pose) for old, _ in found)]
            survey.failed_searches += 1
        if survey.failed_searches > _MOST_SEARCHES:
            self._drop(t)
            return []
        found.sort(key=lambda each: -each[0].explained)
        odds = [_LOG_ODDS * (found[0][0].explained - fit.explained) for fit, _ in found]
        return [
            Proposal(t + cloud.t_s, mount.in_lvlh(fit.pose), follows=follows, log_odds=log_odds)
            for (fit, follows), log_odds in zip(found, odds, strict=True)
        ]

    def _aligned(self, cloud: _Cloud, guess: Pose, sigma_rad: float) -> Alignment | None:
        assert self.survey
        body, rays = self.survey.body, cloud.rays.deskewed(cloud.t_s, guess.position_m, self._twist)
        return body.register(rays, guess, sigma_rad * body.surfels.spread_m, min(sigma_rad, _WIDEST_RAD))

    def refine(self, t: float, reading: _Cloud, proposal: Proposal, twist: Array) -> Proposal | None:
        """Two clouds that are skewed alike give the twist, which then deskews both."""
        assert self.survey
        body, mount = self.survey.body, self._mount(t, reading)
        self._twist = np.ravel(twist.reshape(2, 3) @ mount.R_lvlh_sensor)
        if (first := self._first) and self._twist.any() and not self.survey.is_kept:
            body.deskew_first(first.rays.deskewed(first.t_s, body.keyframes[0].pose.position_m, self._twist))
            self._first = None
        pose = mount.in_sensor(proposal.pose)
        rays = reading.rays.deskewed(reading.t_s, pose.position_m, self._twist)
        if not (fit := body.register(rays, pose, body.surfels.noise_m, 0.0)):
            return None
        if not self.survey.is_kept and body.extend(rays, fit):
            fit = replace(fit, pose=body.keyframes[-1].pose)
        free = _FREE_SHARE * np.repeat([body.surfels.size_m, 1.0], 3)
        found = registration(body, fit, reading.t_s, self._twist, self.survey.bias_sigma_m)
        covariance = np.linalg.inv(found.information[:6, :6] + np.diag(free**-2)) + found.correlated_covariance[:6, :6]
        covariance = GENEROUS_SIGMAS**2 * mount.covariance_in_lvlh(covariance)
        return replace(proposal, pose=mount.in_lvlh(fit.pose), covariance=covariance)

    def is_same(self, first: Pose, second: Pose) -> bool:
        assert self.survey
        if self.symmetry:
            first = self.symmetry.nearest(first, second)
        is_near = math.dist(first.position_m, second.position_m) < SAME_RAD * self.survey.body.surfels.spread_m
        return is_near and apart_rad(first, second) < SAME_RAD

    # The status.

    def cover(self, belief: Belief) -> Array | None:
        """With no mesh, nothing tells the first LiDAR's bias from the range. It is no state, or errors of the map would
        seem to reveal it. It moves the target along the line of sight, and turns with that."""
        if not (self.can_acquire and self.survey):
            return None
        position_m, velocity_m_s = motion.position(belief[MOTION]), motion.velocity(belief[MOTION])
        range_m = motion.range_m(belief)
        sight = position_m / range_m
        by_bias = np.concatenate([sight, (velocity_m_s - sight * (sight @ velocity_m_s)) / range_m, np.zeros(6)])
        covariance = self.survey.bias_sigma_m**2 * np.outer(by_bias, by_bias)
        origin_m = _ORIGIN_SHARE * self.survey.bias_sigma_m
        covariance += motion.isotropic(origin_m, origin_m * motion.spin_rad_s(belief), 0.0, 0.0)
        untimed = super().cover(belief)
        return covariance if untimed is None else covariance + untimed

    def warning(self, t: float, track: Track | None) -> str:
        if t - self.activity.dropped_t < _ANNOUNCE_S:
            return "the map did not fit the clouds and was begun anew, so the frame `target` has changed"
        return ""

    def figures(self, t: float, track: Track | None) -> dict[str, float]:
        if not (self.can_acquire and self.survey):
            return {}
        body = self.survey.body
        return {"map_keyframes": len(body.keyframes), "map_size_m": body.surfels.size_m}


def kept_map(sensors: Iterable[Sensor]) -> BodyMap | None:
    """Give the map that those sensors follow, once a track has rested on it."""
    survey = next((sensor.survey for sensor in sensors if isinstance(sensor, MappingLidar)), None)
    return survey.body if survey and survey.is_kept else None
