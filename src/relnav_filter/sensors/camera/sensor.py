"""A camera as a sensor of the filter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_filter.core.blocks import Belief, Block
from relnav_filter.core.ukf import Innovation
from relnav_filter.estimate import Estimate, Mode
from relnav_filter.sensors import correlated_error as error
from relnav_filter.sensors import extrinsics
from relnav_filter.sensors.activity import Activity
from relnav_filter.sensors.base import Proposal
from relnav_filter.sensors.camera import lens
from relnav_filter.sensors.camera.association import Association
from relnav_filter.sensors.camera.bearing import SpotView
from relnav_filter.sensors.camera.corners import CornerModel, CornerObservation, NoiseLevels, U
from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.sensors.camera.hinge_angles import hinge_angles
from relnav_filter.sensors.camera.noise import CornerNoise
from relnav_filter.sensors.camera.parity import ParityTest
from relnav_filter.sensors.camera.single_frame import proposal
from relnav_filter.sensors.camera.snooping import screen
from relnav_filter.sensors.jitter import WORST_BURST
from relnav_filter.sensors.lidar import range_bias
from relnav_filter.sensors.pose_sensor import Context, PoseSensor
from relnav_filter.states import motion, scale
from relnav_filter.states.motion import MOTION
from relnav_filter.states.part_shifts import PART_SHIFTS, part_shifts, parts_of_markers
from relnav_filter.tracking.hypotheses import covering
from relnav_filter.tracking.track import Track
from relnav_geometry.hinges import turned_markers
from relnav_geometry.kernels import kernel
from relnav_geometry.measurements import Corners
from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array

_PASSING_VIEW_S = 12.0
"""A tumble passes through views without corners. While another sensor bridges one this short, the mode holds."""
_AS_STATED = NoiseLevels(1.0, 1.0, error.no_error())


@dataclass(frozen=True, eq=False)
class CornerReading:
    corners: Corners
    camera: Camera
    """The lens and the mount that they were seen through."""


@dataclass(eq=False)
class _Seen(Activity):
    corners: int = 0
    light: float = math.nan
    is_mirrored: bool = False
    parity: ParityTest = field(default_factory=ParityTest)


@dataclass(eq=False)
class Fusion:
    """What became of a frame that was fused."""

    t: float
    used: Array
    """The corners that passed the gate."""
    innovation_px: float
    nis: float
    """For each degree of freedom."""
    r_gain: float = 1.0
    """The factor by which the paper's MTF raised the trace of R."""


@dataclass(eq=False)
class _Memory:
    noise: CornerNoise | None
    """None where the noise is taken as stated."""
    fusion: Fusion | None = None

    @property
    def levels(self) -> NoiseLevels:
        return self.noise.levels if self.noise else _AS_STATED


class CameraSensor(PoseSensor):
    kind = "camera"
    mode: Mode = "tracking"
    reading_type = CornerReading
    # In a poor light the detector repeats its mistake for several frames, so a camera gets more patience.
    outliers_for_alarm = 3
    drift_tolerance = 2.5
    alarms_for_recalibration = 10
    activity: _Seen

    def __init__(self, name: str, camera: Camera, context: Context) -> None:
        settings, target, is_datum = context.settings, context.target, name == context.datum
        has_scale = context.uses_clouds or not is_datum or bool(context.calibration.of(name).focal_sigma)
        frees_lens = settings.calibrate and has_scale
        self._has_hinges = settings.learn_hinges and bool(target.hinges)
        terms = [*error.SENSOR_SHIFT, *error.TARGET_TURN, *error.TARGET_SHIFT, *error.SENSOR_TURN]
        terms += [error.ZOOM] if frees_lens else []
        terms += [error.HINGE_TURN] if self._has_hinges else []
        correlated = error.CorrelatedError(name, terms, estimated=settings.model_correlation)
        super().__init__(name, camera, context, correlated, used=True)
        self.activity = _Seen(self.activity.period_s)
        self.seen = Corners.none()
        """In the latest image."""
        self._frame: Frame | None = None
        self.lens_block = lens.lens(
            name, self.label("focal_scale"), self.calibration, is_datum=is_datum, estimated=frees_lens
        )
        self._is_lens_far = extrinsics.FarTest(self.lens_block, lens.SIGMA)
        self._depth_source = next(iter(context.lidars), "lidar")
        self._bias = range_bias.block_name(self._depth_source)
        self._part_of = parts_of_markers(target)
        self._part_shifts = part_shifts(self._part_of, estimated=settings.model_correlation and context.uses_clouds)
        self._association = Association(settings, target)
        self.model = CornerModel(self, self._part_of, self.lens_block.name, self._bias, self._sigma_px())

    def _sigma_px(self) -> float:
        """Give the sigma of a corner that states none."""
        return self.context.settings.pixel_sigma_px

    def blocks(self) -> list[Block]:
        """The datum also holds what the cameras share: the parts' shifts, and the bias of depths with no LiDAR."""
        context, blocks = self.context, [*super().blocks(), self.lens_block]
        if self.name == context.datum:
            blocks.append(self._part_shifts)
            if not context.lidars:
                blocks.append(range_bias.range_bias(self._depth_source, "bias_m", context))
        return blocks

    def new_memory(self, start: Proposal | None) -> _Memory:
        settings, markers = self.context.settings, len(self.context.target.markers_m)
        if not settings.learn_noise:
            return _Memory(None)
        return _Memory(
            CornerNoise.first(markers, start.detail if start else 1.0, is_correlated=settings.model_correlation)
        )

    def receive(self, t: float, reading: CornerReading) -> Frame | None:
        self.seen = corners = reading.corners
        self.activity.corners = len(corners)
        self.activity.light = corners.light
        if not corners.light < self.context.settings.dark_level:
            self.activity.is_mirrored = corners.is_mirrored
        self._frame = None
        if len(corners):
            self.check_frame(reading.camera)
            self._frame = Frame.of(corners, reading.camera, self.mount_at(t, reading.camera))
        return self._frame

    @property
    def refutation(self) -> str:
        return (
            f"{self.title}'s image is mirrored: it shows the target once flipped" if self.activity.is_mirrored else ""
        )

    def observe(self, t: float, reading: Frame, track: Track) -> CornerObservation | None:
        noise, belief = track.memory[self.name].noise, track.at(t).belief
        observation = self._associated(t, reading, track)
        if observation and noise and noise.wants_sizing(observation, is_fused=False):
            self._size(noise, observation, belief)
            noise.restate(self.activity.period_s)
            observation = self._associated(t, reading, track)
        return observation

    def _associated(self, t: float, frame: Frame, track: Track) -> CornerObservation | None:
        levels, belief = track.memory[self.name].levels, track.at(t).belief
        expected = self.model.expected(frame, track.mean_at(t), levels)
        matched = self._association.match(frame, *expected, belief, belief.scalar(self._bias))
        return self.model.observation(t, frame, matched, expected, belief, levels, self._depth_gate_m(t, track))

    def _depth_gate_m(self, t: float, track: Track) -> float:
        """The depths were cut from a cloud. If that cloud is fused whole, they would count its returns twice. If its
        LiDAR is not consistent with the track, neither are they."""
        settings = self.context.settings
        is_fused_whole = t - track.fused_t.get(self._depth_source, -math.inf) <= 1
        health = track.monitor.findings.health.get(self._depth_source)
        is_suspect = health is not None and health.condition != "consistent"
        return settings.depth_gate_m if settings.use_depth and not (is_fused_whole or is_suspect) else -1.0

    def screen(self, innovation: Innovation, observation: CornerObservation, track: Track) -> Innovation | None:
        """A frame that loses half of its corners to the gate is left out."""
        noise, range_m = track.memory[self.name].noise, motion.range_m(track.latest.belief)
        jitter = noise.jitter.variance * WORST_BURST if noise else np.zeros(3)
        gated, observation.residuals = screen(
            innovation, observation, jitter, range_m, reject=self.context.settings.gate
        )
        kept = _corners_in(gated, observation)
        # One corner that fails the gate is an outlier. More may be what the parity test looks for.
        self._test_parity(gated if kept + 1 == observation.count else innovation, observation, track)
        if 2 * kept < observation.count:
            return None
        return noise.adapted(gated, observation, self.activity.period_s) if noise else gated

    def _test_parity(self, innovation: Innovation, observation: CornerObservation, track: Track) -> None:
        """Beside another sensor, a bias shows as a disagreement with that, and the test is put aside."""
        if self.context.settings.recover and track.monitor.checks.is_unchecked(self, observation.t):
            self.activity.parity.add(innovation, observation)
        elif self.activity.parity.ratios and len(track.holding(observation.t)) > 1:
            self.activity.parity = ParityTest()

    def is_conclusive(self, innovation: Innovation, observation: CornerObservation) -> bool:
        """Three corners fit any pose, and so may a few that the gate has picked out."""
        return _corners_in(innovation, observation) >= max(4, 0.7 * observation.count)

    def learn(self, innovation: Innovation, observation: CornerObservation, nis: float, track: Track) -> None:
        memory, t, belief = track.memory[self.name], observation.t, track.state.belief
        if noise := memory.noise:
            noise.learn(observation, self.activity.period_s)
            if noise.wants_sizing(observation, is_fused=True):
                self._size(noise, observation, belief)
            noise.restate(self.activity.period_s)
        if self._has_hinges and track.hinge_search.is_due(t, self.name, belief):
            frame, sigma_px = observation.frame, self.context.settings.pixel_sigma_px
            pose = self.pose_seen(track.mean_at(t), frame.mount, memory.levels.error_sigmas)
            pose = Pose(pose.R_frame_target, pose.position_m / scale.of_target(belief))
            track.offer_angles(hinge_angles(self.context.target, frame, observation.matched, pose, sigma_px))
        used, innovation_px = _used(observation.corner, observation.kind, innovation.rows, innovation.residual)
        memory.fusion = Fusion(t, used, innovation_px, nis / len(innovation.rows))

    def _size(self, noise: CornerNoise, observation: CornerObservation, belief: Belief) -> None:
        has_zoom = bool(belief.covariance_of(self.lens_block.name).any())
        noise.size_one_frame(observation, motion.attitude_matrix(belief[MOTION]), has_zoom=has_zoom)

    def loosened(self, belief: Belief, shift_m: float, turn_rad: float) -> dict[str, Array]:
        added, name = super().loosened(belief, shift_m, turn_rad), self.lens_block.name
        if belief.covariance_of(name).any():
            added[name] = np.array([[min(shift_m / motion.range_m(belief), lens.SIGMA) ** 2]])
        return added

    def stated_covariances(self) -> dict[str, Array]:
        """The datum's focal length gets its sigma only in flight, and the parts' shifts are the target's."""
        stated, name = super().stated_covariances(), self.lens_block.name
        stated.pop(PART_SHIFTS, None)
        if name in stated and not stated[name].any():
            stated[name] = np.array([[lens.SIGMA**2]])
        return stated

    def propose(self, t: float, reading: Frame, expected: Sequence[Proposal], search: int | None) -> list[Proposal]:
        found = proposal(t, reading, self.context.target, self.context.settings.pixel_sigma_px, 0 if expected else None)
        return [found] if found else []

    def allowance(self, belief: Belief) -> tuple[float, float]:
        (shift_m, turn_rad), name = super().allowance(belief), self.lens_block.name
        share = math.sqrt(belief.covariance_of(name).item() + (belief[name].item() - 1) ** 2)
        return math.hypot(shift_m, motion.range_m(belief) * share), turn_rad

    def sustains(self, t: float, fused_t: float, is_bridged: bool) -> bool:
        is_seeing = self.activity.is_recent(fused_t, t) or (is_bridged and t - fused_t < _PASSING_VIEW_S)
        return is_seeing and not self._sees_no_light

    def is_dark(self, t: float) -> bool | None:
        return None if self.activity.is_silent(t) else self._sees_no_light

    @property
    def _sees_no_light(self) -> bool:
        """A small target in sunlight leaves an image with as little contrast as an eclipse does."""
        is_lit = isinstance(self.point_view, SpotView) and self.point_view.memory.is_lit
        return self.activity.light < self.context.settings.dark_level and not is_lit

    def cause(self, t: float, mode: Mode, is_confirming: bool) -> str:
        if self.activity.is_silent(t):
            return f"{self.name}/image_raw is silent"
        of = "" if self.is_default else f" of '{self.name}'"
        if self.is_dark(t):
            return f"the image{of} is dark"
        if self.seen.has_rival:
            return f"the target may be flipped in the image{of}, and no view has shown which way yet"
        if not self.activity.corners:
            return f"no corners in the image{of}"
        if is_confirming:
            return "confirming a new track"
        if mode in ("acquiring", "lost"):
            return f"no pose from the named corners{of} yet"
        return f"the corners{of} disagree with the filter"

    def warning(self, t: float, track: Track | None) -> str:
        finding = self.activity.parity.finding()
        is_in_use = track and self.activity.is_recent(track.fused_t.get(self.name, -math.inf), t)
        return f"{self.title}'s {finding}" if finding and is_in_use else super().warning(t, track)

    def cover(self, belief: Belief) -> Array | None:
        if not (doubt := self.activity.parity.doubt()):
            return None
        shift_m, turn_rad = doubt
        return covering(np.array([shift_m, 0, 0, turn_rad, 0, 0]))

    def notes(self, belief: Belief) -> list[str]:
        notes = super().notes(belief)
        if any(self._is_lens_far(belief)):
            of = "" if self.is_default else f" of '{self.name}'"
            notes.append(f"the focal length{of} is {belief[self.lens_block.name][0] - 1:+.1%} from the stated one")
        return notes

    def figures(self, t: float, track: Track | None) -> dict[str, float]:
        figures: dict[str, float] = {}
        if track:
            noise = track.memory[self.name].noise
            figures["pixel_scale"] = noise.levels.pixel_scale if noise else 1.0
            figures["correlation"] = noise.pixels.next_frame.correlation if noise else 0.0
        if t - self.activity.last_t < 1:
            figures.update(corners=self.activity.corners, corners_used=0)
            if fusion := self._latest_fusion(track):
                figures.update(corners_used=len(fusion.used), innovation_px=fusion.innovation_px)
                figures.update(nis=fusion.nis, r_gain=fusion.r_gain)
        return figures if self.is_default else {self.label(name): value for name, value in figures.items()}

    def _latest_fusion(self, track: Track | None) -> Fusion | None:
        fusion = track.memory[self.name].fusion if track else None
        return fusion if fusion and fusion.t == self.activity.last_t else None

    def drawn(self, estimate: Estimate, track: Track | None) -> dict[str, Array]:
        if not (frame := self._frame) or estimate.t - self.activity.last_t >= 1:
            return {}
        depths = self._drawn_depths(frame, estimate)
        points = frame.mount.points_in_lvlh(np.column_stack([frame.rays * depths[:, None], depths]))
        fusion = self._latest_fusion(track)
        is_used = np.isin(range(len(points)), fusion.used if fusion else [])
        return {"matched": points[is_used], "rejected": points[~is_used]}

    def _drawn_depths(self, frame: Frame, estimate: Estimate) -> Array:
        """A corner with no depth of its own is drawn at that of the marker nearest to its ray."""
        target = self.context.target
        if estimate.state is None or not len(target.markers_m):
            return np.nan_to_num(frame.depth_m, nan=target.size_m)
        angles_rad = np.array([estimate.figures.get(hinge.label, 0.0) for hinge in target.hinges])
        markers_m = scale.published(estimate.figures)[0] * turned_markers(target.hinges, target.markers_m, angles_rad)
        placed_m = estimate.state[:3] + Rotation.from_quat(estimate.state[6:10]).apply(markers_m)
        seen_m = (placed_m - frame.mount.origin_m) @ frame.mount.R_lvlh_sensor
        across_m = np.linalg.norm(frame.rays[:, None] * seen_m[:, 2:] - seen_m[:, :2], axis=2)
        return np.where(np.isnan(frame.depth_m), seen_m[across_m.argmin(axis=1), 2], frame.depth_m)


def _corners_in(innovation: Innovation, observation: CornerObservation) -> int:
    if len(innovation.rows) == len(observation.kind):
        return observation.count
    return int(np.count_nonzero(observation.kind.take(innovation.rows) == U))


@kernel
def _used(corner: Array, kind: Array, rows: Array, residual: Array) -> tuple[Array, float]:
    """Give the corners that those rows are of, and the RMS size of their residuals across the image."""
    used, count, squares = np.empty(len(rows), np.int64), 0, 0.0
    for n, row in enumerate(rows):
        if kind[row] == U:
            used[count] = corner[row]
            count += 1
            squares += residual[n] ** 2 + residual[n + 1] ** 2
    return used[:count], np.sqrt(squares / count)
