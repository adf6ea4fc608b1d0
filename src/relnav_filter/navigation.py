"""The filter as a whole: measurements in, in order of time; an estimate out, whenever one is asked for."""

import math

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.setup import Setup
from relnav_filter import acquisition
from relnav_filter.corners import CornerModel, Frame
from relnav_filter.estimate import INERTIA_TERMS, Estimate, Mode
from relnav_filter.motion import Motion, State
from relnav_filter.noise import CornerNoise
from relnav_filter.observation import Mount
from relnav_filter.registration import Registration, register
from relnav_filter.settings import FilterSettings
from relnav_filter.state import AT_BIAS, AT_INERTIA, AT_OFFSET, BIAS, INERTIA, POSE, Belief, minus, relative_variances
from relnav_filter.track import Fusion, Track
from relnav_filter.ukf import NumericalError
from relnav_filter.watch import Watch
from relnav_geometry.arrays import Array, kernel
from relnav_geometry.errors import check_limit
from relnav_geometry.measurements import Corners
from relnav_geometry.rotations import Quad, inverse, multiply, put, quad
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.target import Target

_LEAST_CONFIRMATION_S = 3.0
_SIGHTINGS_APART_S = (0.5, 25.0)
_FLIP_RAD, _FLIP_PATIENCE = 1.0, 4
_ANNOUNCE_S = 10.0
_PASSING_VIEW_S = 12.0
"""A tumble passes through views without corners. While the LiDAR bridges one this short, the mode does not flicker."""
_REGISTRATION_REACH = 0.02
"""In radians, and as a share of the range. From farther off, a cloud may settle on the wrong faces."""
_INERTIA_KEYS = [f"{kind}inertia_{term}" for kind in ("", "sd_") for term in INERTIA_TERMS]


@kernel
def _nearest_sign(state: Array, last: Quad) -> Quad:
    """Give the state's quaternion the sign that keeps the output continuous."""
    x, y, z, w = quad(state, 6)
    if multiply((x, y, z, w), inverse(last))[3] < 0:
        put(state, 6, (-x, -y, -z, -w))
    return quad(state, 6)


class Filter:
    def __init__(self, settings: FilterSettings, target: Target, setup: Setup, *, smoothing: bool = False) -> None:
        self.chaser = Chaser(setup.orbit, setup.j2)
        self._settings, self._target = settings, target
        self._motion = Motion(settings, target, self.chaser, setup.j2, smoothing=smoothing)
        self._model = CornerModel(settings, target)
        self._camera, self._lidar = Watch(1 / setup.camera.rate_hz), Watch(1 / setup.lidar.rate_hz)
        self._track: Track | None = None
        self._candidate: Track | None = None
        self._candidate_t, self._agreed = 0.0, 0
        self._sighting: acquisition.Sighting | None = None
        self._started = self._lost = False
        self._fused_t, self._acquired_t, self._newest_t = 0.0, -math.inf, -math.inf
        self._seen = Corners.none()
        self._frame: Frame | None = None
        self._cloud: tuple[Array, Lidar] | None = None
        self._last_q: Quad = (0.0, 0.0, 0.0, 1.0)
        self.fusion: Fusion | None = None
        """What became of the latest frame's corners."""
        self.state: State | None = None
        """Behind the latest estimate."""
        self.counts = {"widenings": 0, "acquisitions": 0, "repairs": 0, "dropped": 0}

    def add_corners(self, t: float, corners: Corners, camera: Camera) -> None:
        """The navigation step."""
        if not self._admit(t, self._camera):
            return
        self._seen, self._frame, self.fusion = corners, None, None
        if not len(corners):
            return
        frame = self._frame = Frame.of(corners, camera, self.chaser.R_lvlh_body(t))
        track = self._live_track
        vouched_for = track is not None and self._lidar.is_recent(track.cloud_t, t)
        if track:
            self.fusion = self._fuse(track, t, frame, may_widen=not vouched_for)
        if track and track.corners_t == t:
            self._fused_t, self._candidate, self._sighting = t, None, None
        elif not vouched_for and (self._track is None or self._settings.recover):
            self._acquire(t, frame)

    def add_cloud(self, t: float, cloud: Array | Registration, lidar: Lidar) -> None:
        """`cloud` is points in the LiDAR's frame, or their registration. Give it before corners of the same time."""
        if not self._admit(t, self._lidar):
            return
        track, mesh = self._live_track, self._target.mesh
        self._cloud = None if isinstance(cloud, Registration) else (cloud, lidar)
        if not (track and mesh and self._settings.use_cloud):
            return
        mount = Mount.of(lidar, self.chaser.R_lvlh_body(t))
        try:
            predicted = track.at(t).belief
            if max(relative_variances(predicted)) > _REGISTRATION_REACH**2:
                return
            fit = cloud if isinstance(cloud, Registration) else register(mesh, cloud, mount, predicted.mean)
            if fit and track.fuse_registration(t, fit, mount, may_widen=True):
                self._fused_t = t
        except NumericalError:
            self.counts["repairs"] += 1

    def forget(self) -> None:
        """Drop the track, and acquire anew."""
        self._started, self._lost, self._track, self._candidate, self._sighting = True, False, None, None, None

    @property
    def _live_track(self) -> Track | None:
        return None if self._lost else self._track

    def _start(self, t: float) -> None:
        self._started, self._fused_t, prior = True, t, self._settings.prior
        if prior.position_m:
            sigmas = (
                prior.position_sigma_m,
                prior.velocity_sigma_m_s,
                prior.attitude_sigma_rad,
                prior.rate_sigma_rad_s,
            )
            mean = np.array([*prior.position_m, *prior.velocity_m_s, *prior.quaternion, *prior.rate_rad_s])
            self._track = self._new_track(t, self._motion.first_belief(mean, np.diag(np.repeat(sigmas, 3) ** 2)), 1.0)

    def _new_track(self, t: float, belief: Belief, pixel_scale: float) -> Track:
        noise = CornerNoise(len(self._target.markers_m), pixel_scale if self._settings.learn_noise else 1.0)
        return Track(State(t, belief), self._settings, self._motion, self._model, noise)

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

    def _fuse(self, track: Track, t: float, frame: Frame, *, may_widen: bool) -> Fusion | None:
        try:
            return track.fuse_corners(t, frame, may_widen=may_widen)
        except NumericalError:
            self.counts["repairs"] += 1
            return None

    def _acquire(self, t: float, frame: Frame) -> None:
        """Two poses give a candidate track. It takes over once enough further frames in a row have fitted it."""
        if candidate := self._candidate:
            fusion = self._fuse(candidate, t, frame, may_widen=False)
            if candidate.corners_t == t:
                self._agreed += 1
                if self._agreed >= self._frames_needed(candidate, t) and t - self._candidate_t >= _LEAST_CONFIRMATION_S:
                    self._promote(candidate, t, fusion)
                return
            self._agreed -= 2
            if self._agreed >= 0:
                return
            self._candidate = None
        earlier, (soonest_s, latest_s) = self._sighting, _SIGHTINGS_APART_S
        if earlier and t - earlier.t < soonest_s:
            return
        latest = acquisition.sight(t, frame, self._target.markers_m, self._settings.pixel_sigma_px)
        self._sighting = latest or earlier
        if latest and earlier and t - earlier.t <= latest_s:
            belief = self._motion.first_belief(*acquisition.kinematics(earlier, latest))
            belief = acquisition.inherit(belief, self._track.state.belief) if self._track else belief
            self._candidate = self._new_track(t, belief, min(earlier.pixel_scale, latest.pixel_scale))
            self._candidate_t, self._agreed = t, 0

    def _frames_needed(self, candidate: Track, t: float) -> int:
        """A track that held moments ago has not turned over: a near-symmetric view is the likelier story."""
        track = self._live_track
        if track is None or t - self._fused_t > 6 * _ANNOUNCE_S:
            return self._settings.confirm_frames
        turn = minus(candidate.state.belief.mean[None], track.at(t).belief.mean, 12)[0, 6:9]
        return self._settings.confirm_frames * (_FLIP_PATIENCE if np.linalg.norm(turn) > _FLIP_RAD else 1)

    def _promote(self, candidate: Track, t: float, fusion: Fusion | None) -> None:
        if self._track:
            self.counts["widenings"] += self._track.recovery.widenings
            self._acquired_t = t
        self.counts["acquisitions"] += 1
        self._track, self._candidate, self._sighting, self._lost = candidate, None, None, False
        self._fused_t, self.fusion = t, fusion

    def estimate(self, t: float) -> Estimate:
        if not self._started:
            self._start(t)
        track, self.state = self._live_track, None
        if track:
            try:
                self.state = track.at(t, outage=t - self._fused_t >= 1)
            except NumericalError:
                self.counts["repairs"] += 1
            self._lost = self.state is None or self._too_wide(self.state.belief)
        eclipse = self._seen.light < self._settings.dark_level and not self._camera.is_silent(t)
        mode = self._mode(t)
        plain = Estimate(
            t, mode, None, None, eclipse, t - self._fused_t, self._cause(t, mode, eclipse), self._figures(t)
        )
        if track is None or self.state is None or self._lost:
            self.state = None
            return plain
        return self.with_belief(plain, self.state.belief)

    def with_belief(self, estimate: Estimate, belief: Belief) -> Estimate:
        state, covariance, figures = belief.mean[:13].copy(), belief.covariance[:12, :12].copy(), dict(estimate.figures)
        self._last_q = _nearest_sign(state, self._last_q)
        if self._track and (shape_m2 := self._track.shape_variance_m2()):
            # The same error turns the target and changes its size, which passes for range traded against bias.
            relative = shape_m2 / (self._target.size_m / 4) ** 2
            covariance[POSE, POSE] += np.repeat([shape_m2, relative], 3)
            covariance[:3, :3] += relative * np.outer(state[:3], state[:3])
        if self._settings.lidar_bias:
            figures.update(bias_m=float(belief.mean[AT_BIAS]), sd_bias_m=math.sqrt(belief.covariance[BIAS, BIAS]))
        if self._settings.learn_inertia:
            (xx, yy, *products), spread = (
                belief.mean[AT_INERTIA:AT_OFFSET].tolist(),
                belief.covariance[INERTIA, INERTIA],
            )
            variances = spread.diagonal().tolist()
            variances.insert(2, max(float(spread[:2, :2].sum()), 0.0))
            figures.update(
                zip(_INERTIA_KEYS, (xx, yy, 1 - xx - yy, *products, *map(math.sqrt, variances)), strict=True)
            )
        return Estimate(
            estimate.t, estimate.mode, state, covariance, estimate.eclipse, estimate.outage_s, estimate.cause, figures
        )

    def latest_points(self, estimate: Estimate) -> tuple[Array, Array, Array]:
        """In `lvlh`, for a display: the last second's cloud, and its corners that were used and that were not."""
        cloud = used = unused = np.empty((0, 3))
        if self._cloud and estimate.t - self._lidar.last_t < 1:
            mount = Mount.of(self._cloud[1], self.chaser.R_lvlh_body(self._lidar.last_t))
            cloud = self._cloud[0] @ mount.R_sensor_lvlh + mount.origin_m
        if (frame := self._frame) and estimate.t - self._camera.last_t < 1:
            guess_m = self._target.size_m if estimate.state is None else math.hypot(*estimate.state[:3])
            points = (
                np.column_stack([frame.rays, np.ones(len(frame.rays))])
                * np.nan_to_num(frame.depth_m, nan=guess_m)[:, None]
            )
            points = points @ frame.mount.R_sensor_lvlh + frame.mount.origin_m
            fused = self.fusion.used if self.fusion else np.zeros(len(points), bool)
            used, unused = points[fused], points[~fused]
        return cloud, used, unused

    def _too_wide(self, belief: Belief) -> bool:
        position, attitude = relative_variances(belief)
        return (
            position > self._settings.lost_range_share**2
            or attitude > math.radians(self._settings.lost_attitude_deg) ** 2
        )

    def _mode(self, t: float) -> Mode:
        if self._track is None:
            return "acquiring"
        if self._lost:
            return "lost"
        corners_t, cloud_t = self._track.corners_t, self._track.cloud_t
        carried = cloud_t > corners_t and self._lidar.is_recent(cloud_t, t)
        seeing = self._camera.is_recent(corners_t, t) or (carried and t - corners_t < _PASSING_VIEW_S)
        if seeing and not self._seen.light < self._settings.dark_level:
            return "tracking"
        return "lidar_only" if carried else "coasting"

    def _cause(self, t: float, mode: Mode, eclipse: bool) -> str:
        causes = []
        if t - self._acquired_t < _ANNOUNCE_S:
            causes.append("reacquired")
        elif self._track and t - self._track.recovery.widened_t < _ANNOUNCE_S:
            causes.append("widened to follow the data")
        if mode != "tracking":
            if self._camera.is_silent(t):
                causes.append("camera/image_raw is silent")
            elif eclipse or not len(self._seen):
                causes.append("the image is dark" if eclipse else "no corners in the image")
            elif self._candidate or mode in ("acquiring", "lost"):
                causes.append("confirming a new track" if self._candidate else "no pose from the named corners yet")
            else:
                causes.append("the corners disagree with the filter")
        if mode == "coasting" and self._settings.use_cloud and self._target.mesh and self._lidar.last_t > -math.inf:
            causes.append("lidar/points is silent" if self._lidar.is_silent(t) else "the cloud does not fit the mesh")
        return "; ".join(causes)

    def _figures(self, t: float) -> dict[str, float]:
        figures: dict[str, float] = {**self.counts, "repairs": self.counts["repairs"] + self._motion.unscented.repairs}
        if track := self._track:
            figures["widenings"] += track.recovery.widenings
            figures.update(
                q_gain=self._motion.q_gain, pixel_scale=track.noise.pixel_scale, correlation=track.noise.correlation[0]
            )
        if t - self._camera.last_t < 1:
            figures["corners"] = len(self._seen)
            figures["corners_used"] = used = sum(self.fusion.used.tolist()) if self.fusion else 0
            if self.fusion and used:
                figures.update(nis=self.fusion.nis, innovation_px=self.fusion.innovation_px, r_gain=self.fusion.r_gain)
        return figures
