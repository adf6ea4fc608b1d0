"""The filter as a whole: measurements in, in order of time; an estimate out, whenever one is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.setup import Setup
from relnav_filter.corners import CornerModel, Frame
from relnav_filter.estimate import Estimate
from relnav_filter.motion import Motion, State
from relnav_filter.observation import Mount
from relnav_filter.output import Output
from relnav_filter.registration import Registration
from relnav_filter.search import Search
from relnav_filter.settings import FilterSettings
from relnav_filter.state import Belief, relative_variances
from relnav_filter.status import Status
from relnav_filter.track import Fusion, Track
from relnav_filter.ukf import NumericalError
from relnav_filter.watch import Watch
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import check_limit

_T = TypeVar("_T")


@dataclass(eq=False)
class Latest:
    """The newest measurements, and what became of them."""

    frame: Frame | None = None
    fusion: Fusion | None = None
    cloud: tuple[Array, Lidar] | None = None


class Filter:
    def __init__(self, settings: FilterSettings, target: Target, setup: Setup, *, smoothing: bool = False) -> None:
        self._settings, self._mesh = settings, target.mesh if settings.use_cloud else None
        self.chaser = Chaser(setup.orbit, setup.j2)
        self.status = Status(setup, settings.dark_level, uses_cloud=bool(self._mesh))
        self.latest = Latest()
        self.state: State | None = None
        """Behind the latest estimate."""
        self.counts = {"widenings": 0, "acquisitions": 0, "repairs": 0, "dropped": 0}
        self._motion = Motion(settings, target, self.chaser, setup.j2, smoothing=smoothing)
        self._model, self._output = CornerModel(settings, target), Output(settings)
        self._search = Search(settings, self._motion, self._model)
        self._track: Track | None = None
        self._started, self._fused_t, self._newest_t = False, 0.0, -math.inf

    def add_corners(self, t: float, corners: Corners, camera: Camera) -> None:
        """The navigation step: the track takes the frame, or else the search for a new one does."""
        if not self._admit(t, self.status.camera):
            return
        self.status.seen, self.latest.frame, self.latest.fusion = corners, None, None
        if not len(corners):
            return
        frame = self.latest.frame = Frame.of(corners, camera, self.chaser.R_lvlh_body(t))
        track = self._live_track
        vouched_for = track is not None and self.status.lidar.is_recent(track.cloud_t, t)
        fusion = self._attempt(lambda: track.fuse_corners(t, frame, may_widen=not vouched_for)) if track else None
        if not (fusion or vouched_for) and (self._track is None or self._settings.recover):
            fusion = self._acquire(t, frame)
        if fusion:
            self._fused_t, self.latest.fusion = t, fusion
            self._search.reset()

    def add_cloud(self, t: float, cloud: Array | Scan | Registration, lidar: Lidar) -> None:
        """`cloud` is points in the LiDAR's frame, or their registration. Give it before corners of the same time."""
        if not self._admit(t, self.status.lidar):
            return
        cloud = cloud.points_m if isinstance(cloud, Scan) else cloud
        self.latest.cloud = None if isinstance(cloud, Registration) else (cloud, lidar)
        if (track := self._live_track) and (mesh := self._mesh):
            mount = Mount.of(lidar, self.chaser.R_lvlh_body(t))
            if self._attempt(lambda: track.fuse_cloud(t, cloud, mesh, mount)):
                self._fused_t = t

    def estimate(self, t: float) -> Estimate:
        if not self._started:
            self._start(t)
        self.state = self._predict(t)
        mode = self.status.mode(t, self._track)
        cause = self.status.cause(t, mode, self._track, confirming=bool(self._search.candidate))
        plain = Estimate(t, mode, None, None, self.status.is_eclipse(t), t - self._fused_t, cause, self._figures(t))
        return self.with_belief(plain, self.state.belief) if self.state else plain

    def with_belief(self, estimate: Estimate, belief: Belief) -> Estimate:
        return self._output.with_belief(estimate, belief, self._track.shape if self._track else None)

    def forget(self) -> None:
        """Drop the track, and acquire anew."""
        self._started, self._track = True, None
        self._search.reset()

    @property
    def _live_track(self) -> Track | None:
        return self._track if self._track and not self._track.lost else None

    def _start(self, t: float) -> None:
        self._started, self._fused_t, prior = True, t, self._settings.prior
        if prior.position_m:
            mean = np.array([*prior.position_m, *prior.velocity_m_s, *prior.quaternion, *prior.rate_rad_s])
            moving = (prior.position_sigma_m, prior.velocity_sigma_m_s)
            sigmas = np.repeat([*moving, prior.attitude_sigma_rad, prior.rate_sigma_rad_s], 3)
            state = State(t, self._motion.first_belief(mean, np.diag(sigmas**2)))
            self._track = Track(state, self._settings, self._motion, self._model)

    def _admit(self, t: float, watch: Watch) -> bool:
        """Nothing is fused twice, or after something newer."""
        if not self._started:
            self._start(t)
        if t <= watch.last_t or t < self._newest_t:
            self.counts["dropped"] += 1
            return False
        if self.state:
            check_limit("seconds between measurements", t - self.state.t, f"t = {t}")
        watch.heard(t)
        self._newest_t = t
        return True

    def _attempt(self, step: Callable[[], _T], repair: Callable[[], None] = lambda: None) -> _T | None:
        """A step that gives no valid covariance is counted and left out: its track keeps the last good state."""
        try:
            return step()
        except NumericalError:
            self.counts["repairs"] += 1
            repair()
            return None

    def _acquire(self, t: float, frame: Frame) -> Fusion | None:
        found = self._attempt(lambda: self._search.offer(t, frame, self._track), repair=self._search.reset)
        if found is None:
            return None
        if self._track:
            self.counts["widenings"] += self._track.recovery.widenings
            self.status.reacquired_t = t
        self.counts["acquisitions"] += 1
        self._track, fusion = found
        return fusion

    def _predict(self, t: float) -> State | None:
        """The track at `t`. It is lost once it cannot be carried there, or is too wide to use."""
        if not (track := self._live_track):
            return None
        state = self._attempt(lambda: track.at(t, outage=t - self._fused_t >= 1))
        track.lost = state is None or self._is_too_wide(state.belief)
        return None if track.lost else state

    def _is_too_wide(self, belief: Belief) -> bool:
        position, attitude = map(math.sqrt, relative_variances(belief))
        return position > self._settings.lost_range_share or math.degrees(attitude) > self._settings.lost_attitude_deg

    def _figures(self, t: float) -> dict[str, float]:
        figures: dict[str, float] = {**self.counts, "repairs": self.counts["repairs"] + self._motion.unscented.repairs}
        if track := self._track:
            figures["widenings"] += track.recovery.widenings
            figures.update(
                q_gain=self._motion.q_gain, pixel_scale=track.noise.pixel_scale, correlation=track.noise.correlation[0]
            )
        if t - self.status.camera.last_t < 1:
            figures.update(corners=len(self.status.seen), corners_used=0)
            if fusion := self.latest.fusion:
                figures.update(corners_used=sum(fusion.used.tolist()), innovation_px=fusion.innovation_px)
                figures.update(nis=fusion.update.nis, r_gain=fusion.update.r_gain)
        return figures
