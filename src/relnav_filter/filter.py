"""The filter as a whole: measurements in, in order of time; an estimate out, whenever one is asked for."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from relnav_dynamics.setup import Setup
from relnav_filter.calibration_file import check_frame
from relnav_filter.core.blocks import Belief, Block
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import Measurement, NumericalError
from relnav_filter.design import Design
from relnav_filter.estimate import Estimate
from relnav_filter.measurements.frame import Frame
from relnav_filter.measurements.sight import Mount
from relnav_filter.output import Output
from relnav_filter.ranging import Ranging
from relnav_filter.settings import FilterSettings
from relnav_filter.states.extrinsics import CAMERA, LIDAR
from relnav_filter.supervision.initiation import initial_state, stated_state
from relnav_filter.supervision.manoeuvre import is_a_step
from relnav_filter.supervision.modes import Status
from relnav_filter.supervision.search import Search, pose_offset
from relnav_filter.supervision.watch import Watch
from relnav_filter.track import Fusion, Track
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit
from relnav_perception.lidar.icp.result import Registration
from relnav_perception.lidar.residual_map import COLUMNS

_T = TypeVar("_T")


@dataclass(eq=False)
class Latest:
    """The newest measurements, and what became of them."""

    frame: Frame | None = None
    fusion: Fusion | None = None
    cloud: tuple[Scan, Lidar] | None = None


class Filter:
    def __init__(
        self,
        settings: FilterSettings,
        target: Target,
        setup: Setup,
        *,
        smoothing: bool = False,
        blocks: Sequence[Block] = (),
    ) -> None:
        """`blocks` are further states, which `add_measurement` can observe."""
        self.design = design = Design(settings, target, setup, blocks, smoothing=smoothing)
        self.chaser = design.chaser
        self.status = Status(setup, settings.dark_level, design.chaser, uses_cloud=design.mesh is not None)
        self.latest = Latest()
        self.state: State | None = None
        """Behind the latest estimate."""
        self.counts = {"widenings": 0, "acquisitions": 0, "repairs": 0, "dropped": 0}
        self._settings = settings
        self._output = Output(settings, design.symmetry)
        self._search = Search(design)
        self._ranging = Ranging(design, design.shape) if design.shape else None
        self._track: Track | None = None
        self._published: Estimate | None = None
        self._started_t: float | None = None
        self._uses_prior = True
        self._fused_t = 0.0
        self._newest_t = -math.inf

    def add_corners(self, t: float, corners: Corners, camera: Camera) -> None:
        """The track takes the frame, or else the search for a new one does."""
        if not self._admit(t, self.status.camera):
            return
        self.status.seen, self.latest.frame, self.latest.fusion = corners, None, None
        if not len(corners):
            return
        check_frame(self.design.rig, CAMERA, camera)
        mount = Mount.at(t, camera, self.chaser, self.status.camera.period_s)
        frame = self.latest.frame = Frame.of(corners, camera, mount, self.status.camera.period_s)
        track = self._live_track
        fusion = self._attempt(lambda: track.fuse_corners(t, frame)) if track else None
        if not fusion and (self._track is None or self._settings.recover):
            fusion = self._acquire_from_corners(t, frame)
        if fusion:
            self._fused_t, self.latest.fusion = max(self._fused_t, t), fusion
            self._search.reset()

    def add_cloud(self, t: float, cloud: Scan | Registration, lidar: Lidar) -> None:
        """Likewise. `t` is the stamp. Give an instant cloud before corners of the same time."""
        if not self._admit(t, self.status.lidar, _span_s(cloud)):
            return
        self.latest.cloud = (cloud, lidar) if isinstance(cloud, Scan) else None
        if self._ranging is None or (isinstance(cloud, Scan) and not len(cloud)):
            return
        check_frame(self.design.rig, LIDAR, lidar)
        if candidate := self._search.candidate:
            self._fuse_cloud(t, cloud, lidar, candidate)
        track = self._live_track
        if not (track and self._fuse_cloud(t, cloud, lidar, track)):
            track = self._acquire_from_cloud(t, cloud, lidar) if isinstance(cloud, Scan) else None
        if track:
            self._fused_t = max(self._fused_t, track.cloud_t)
            self._ranging.search.reset()

    def add_measurement(self, t: float, measurement: Measurement) -> None:
        """Of any blocks. It is left out while there is no track."""
        self._start(t)
        if track := self._live_track:
            self._attempt(lambda: track.fuse(t, measurement))

    def estimate(self, t: float) -> Estimate:
        self._start(t)
        self.state = self._predict(t)
        self._published = self._described(t)
        return self._published

    def predict(self, t: float) -> Estimate:
        """An estimate for a time after the latest one. The filter does not move, and nothing that follows changes."""
        return self.forecast([t])[0]

    def forecast(self, times: Sequence[float]) -> list[Estimate]:
        """Likewise for rising times, in one pass."""
        latest = self._published or Estimate(times[0], "acquiring", None, None)
        if times[0] < latest.t:
            raise InputError(f"t = {times[0]} is before the last estimate, at {latest.t}")
        check_limit("seconds of prediction", times[-1] - latest.t, f"t = {times[-1]}")
        plain = [
            replace(latest, t=t, state=None, covariance=None, outage_s=latest.outage_s + t - latest.t) for t in times
        ]
        if not (self.state and self._track):
            return plain
        output, conflict = copy(self._output), self._track.conflict_at(latest.t)
        return [
            replace(ahead, mode="lost", cause="the prediction is too wide to use")
            if belief is None or output.is_too_wide(belief)
            else output.with_belief(ahead, belief, conflict)
            for ahead, belief in zip_longest(plain, self.design.look_ahead(self.state, times))
        ]

    def with_belief(self, estimate: Estimate, belief: Belief) -> Estimate:
        return self._output.with_belief(estimate, belief, None)

    def residuals(self) -> Array:
        """The lasting residuals of the clouds so far, as `ResidualMap.table` gives them."""
        return self._ranging.residuals.table() if self._ranging else np.zeros((0, len(COLUMNS)))

    def forget(self) -> None:
        """Drop the track, and acquire anew."""
        self._uses_prior, self._track = False, None
        self._search.reset()
        if self._ranging:
            self._ranging.search.reset()

    @property
    def _live_track(self) -> Track | None:
        return self._track if self._track and not self._track.lost else None

    def _start(self, t: float) -> None:
        if self._started_t is None:
            self._started_t = self._fused_t = t
            if self._uses_prior and self._settings.prior.position_m:
                self._track = Track(stated_state(self.design, t, self._settings.prior), self.design)
                self._track.confirmed = True

    def _admit(self, t: float, watch: Watch, span_s: float = 0.0) -> bool:
        """Nothing is fused twice, or after something that began when it had ended."""
        self._start(t)
        if t <= watch.last_t or t + span_s < self._newest_t:
            self.counts["dropped"] += 1
            return False
        if self.state:
            check_limit("seconds between measurements", t - self.state.t, f"t = {t}")
        watch.heard(t)
        self._newest_t = max(self._newest_t, t)
        return True

    def _attempt(self, step: Callable[[], _T], repair: Callable[[], None] = lambda: None) -> _T | None:
        """A step that gives no valid covariance is counted and left out: its track keeps the last good state."""
        try:
            return step()
        except NumericalError:
            self.counts["repairs"] += 1
            repair()
            return None

    def _fuse_cloud(self, t: float, cloud: Scan | Registration, lidar: Lidar, track: Track) -> bool:
        def step() -> bool:
            track.free_lens()
            fit = (
                cloud
                if isinstance(cloud, Registration)
                else self._ranging and self._ranging.register(t, cloud, lidar, track)
            )
            if not fit:
                return False
            fitted_t, period_s = t + fit.t_s, self.status.lidar.period_s
            return track.fuse_cloud(fitted_t, fit, Mount.at(fitted_t, lidar, self.chaser, period_s), period_s)

        return bool(self._attempt(step))

    def _acquire_from_corners(self, t: float, frame: Frame) -> Fusion | None:
        """A track that both sensors once agreed on gives way, while the LiDAR fits it, only to one that it fits too."""
        found = self._attempt(lambda: self._search.offer(t, frame, self._track), repair=self._search.reset)
        if found is None:
            return None
        (candidate, fusion), track, lidar = found, self._live_track, self.status.lidar
        if track and lidar.is_recent(track.cloud_t, t) and track.corners_t > -math.inf:
            offset = pose_offset(candidate, track, t)
            if is_a_step(offset, track.state.belief) or not lidar.is_recent(candidate.cloud_t, t):
                track.monitor.note_conflict(t, CAMERA, offset)
                return None
        self._adopt(t, candidate)
        return fusion

    def _acquire_from_cloud(self, t: float, scan: Scan, lidar: Lidar) -> Track | None:
        """A global search is costly, so it waits while the camera or the track may still come good."""
        ranging, track, status = self._ranging, self._live_track, self.status
        camera_t = max(self._search.sighted_t, self._started_t or 0.0) if self.design.has_camera else -math.inf
        is_awaited = status.camera.is_recent(camera_t, t) or (track and status.lidar.is_recent(self._fused_t, t))
        if not ranging or is_awaited or (self._track and not self._settings.recover):
            return None
        if not (found := ranging.find(t, scan, lidar)):
            return None
        track = Track(initial_state(self.design, found, self._track, LIDAR), self.design)
        ranging.misfits = 0
        if not self._fuse_cloud(t, scan, lidar, track):
            return None
        self._adopt(t, track)
        return track

    def _adopt(self, t: float, track: Track) -> None:
        if self._track:
            self.counts["widenings"] += self._track.monitor.widenings
            self.status.reacquired_t = t
        self.counts["acquisitions"] += 1
        self._track = track
        track.confirmed = True

    def _predict(self, t: float) -> State | None:
        """The track at `t`. It is lost once it cannot be carried there, or is too wide to use."""
        if not (track := self._live_track):
            return None
        state = self._attempt(lambda: track.at(t, outage=t - self._fused_t >= 1))
        track.lost = state is None or self._output.is_too_wide(state.belief)
        return None if track.lost else state

    def _described(self, t: float) -> Estimate:
        status, track, state = self.status, self._track, self.state
        confirming = bool(self._search.candidate or (self._ranging and self._ranging.search.confirming))
        mode = status.mode(t, track)
        warning = status.warning(t, mode, track, self._ranging.misfits if self._ranging else 0)
        cause = status.cause(t, mode, track, warning, confirming=confirming)
        datum = CAMERA if self.design.has_camera else LIDAR
        plain = Estimate(
            t,
            mode,
            None,
            None,
            status.is_eclipse(t),
            t - self._fused_t,
            cause,
            self._figures(t),
            datum,
            warning,
            str(self.design.symmetry or "none"),
        )
        return self._output.with_belief(plain, state.belief, track.conflict_at(t)) if state and track else plain

    def _figures(self, t: float) -> dict[str, float]:
        noise = self.design.predictor.noise
        figures: dict[str, float] = {**self.counts}
        figures["repairs"] += self.design.ukf.repairs + noise.repairs
        if track := self._track:
            figures["widenings"] += track.monitor.widenings
            figures.update(
                q_gain=noise.gain, pixel_scale=track.noise.levels.pixel_scale, correlation=track.noise.correlation
            )
        if t - self.status.camera.last_t < 1:
            figures.update(corners=len(self.status.seen), corners_used=0)
            if fusion := self.latest.fusion:
                figures.update(corners_used=sum(fusion.used.tolist()), innovation_px=fusion.innovation_px)
                figures.update(nis=fusion.nis, r_gain=fusion.r_gain)
        return figures


def _span_s(cloud: Scan | Registration) -> float:
    """From a cloud's stamp to its last return."""
    if isinstance(cloud, Registration):
        return cloud.t_s
    return 0.0 if cloud.times_s is None else float(cloud.times_s.max(initial=0))
