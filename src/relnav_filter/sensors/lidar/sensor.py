"""A LiDAR or a depth camera whose clouds are registered to the target's mesh."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.core.ukf import Innovation
from relnav_filter.estimate import Mode
from relnav_filter.sensors.base import Proposal, Sensor
from relnav_filter.sensors.camera import lens
from relnav_filter.sensors.jitter import Jitter
from relnav_filter.sensors.lidar.base import CloudReading, CloudSensor, Scanned
from relnav_filter.sensors.lidar.cloud import CloudNoise, CloudObservation
from relnav_filter.sensors.lidar.mesh_check import WRONG_MESH, MeshCheck
from relnav_filter.sensors.lidar.mirror import MirrorTest
from relnav_filter.sensors.lidar.range_bias import bias_label, range_bias
from relnav_filter.sensors.lidar.registrar import Attempts, Registrar
from relnav_filter.sensors.lidar.returns import ReturnsView
from relnav_filter.sensors.lidar.shape_error import ShapeError, with_stated_error
from relnav_filter.sensors.lidar.size_check import ScaleFit, ScaleTest, resized
from relnav_filter.sensors.pose_sensor import Context
from relnav_filter.sensors.sight import Mount
from relnav_filter.states import motion, scale
from relnav_filter.states.part_shifts import PART_SHIFTS
from relnav_filter.states.scale import SCALE
from relnav_filter.tracking.initiation.kinematics import GENEROUS_SIGMAS
from relnav_filter.tracking.revision import Hypothesis, Inflation
from relnav_filter.tracking.track import Track
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Lidar
from relnav_geometry.units import unit_fault
from relnav_io.arrays import Array
from relnav_perception.handedness import Handedness, handedness_of
from relnav_perception.lidar.articulated import articulated
from relnav_perception.lidar.icp.result import Guess, Registration
from relnav_perception.lidar.residual_map import COLUMNS
from relnav_perception.lidar.search.finder import CloudFinder
from relnav_perception.lidar.search.locate import is_same

__all__ = ["CloudReading", "LidarSensor", "residuals"]

DISPLACED_PARTS = Hypothesis("displaced parts", (PART_SHIFTS,))
_MISFITS = 10
"""So many scans in a row that do not fit have been tried twice with each width of the guess."""
_SEARCHES_OF_A_PART = 5
"""Many places on a craft look like a small part of it, so it takes more searches to meet every rival."""
_SPARSE_RETURNS, _SPARSE_SEARCH_PERIOD_S = 60, 10.0
"""Fewer returns than these in a second seldom give a pose, so they are searched only that often."""


@dataclass(eq=False)
class _Scanned(Scanned):
    size: ScaleTest = field(default_factory=ScaleTest)
    mirror: MirrorTest = field(default_factory=MirrorTest)
    mesh: MeshCheck = field(default_factory=MeshCheck)


@dataclass(eq=False)
class _Memory:
    attempts: Attempts
    jitter: Jitter | None
    noise: CloudNoise = field(default_factory=CloudNoise)
    shape_error: ShapeError = field(default_factory=ShapeError)
    parts_m2: float = 0.0
    """The variance that this LiDAR has asked for the parts' shifts."""


class LidarSensor(CloudSensor):
    activity: _Scanned

    def __init__(self, name: str, lidar: Lidar, context: Context) -> None:
        """Without a mesh to register to, it only lends its depths to the corners."""
        settings, target, used = context.settings, context.target, context.uses_clouds
        hinges = target.hinges if settings.learn_hinges else ()
        bias = range_bias(name, bias_label(name), context)
        super().__init__(name, lidar, context, bias, used=used, has_hinges=bool(hinges))
        self.activity = _Scanned(self.activity.period_s)
        self._hinge_count = len(hinges)
        self._unit_fault = ""
        self.registrar = None
        if used:
            self.mode = "lidar_only"
            self._shape = articulated(target.require_mesh(), hinges)
            self.symmetry = self._shape.symmetry
            self.registrar = Registrar(name, self._shape)
            self._finder = CloudFinder(self._shape, math.sqrt(self._bias.covariance.item()))

    def new_memory(self, start: Proposal | None) -> _Memory:
        return _Memory(Attempts(np.zeros(self._hinge_count)), self.new_jitter())

    def receive(self, t: float, reading: CloudReading) -> CloudReading | None:
        self.reading = reading
        self.activity.is_fused = False
        if not self.registrar or (isinstance(reading.cloud, Scan) and not len(reading.cloud)):
            return None
        self.check_frame(reading.lidar)
        if isinstance(reading.cloud, Scan) and self.context.settings.recover:
            bias_sigma_m = math.sqrt(self._bias.covariance.item())
            self.activity.mirror.add(t, reading.cloud, self._shape, self._handedness, bias_sigma_m)
        return reading

    @property
    def _handedness(self) -> Handedness:
        return handedness_of(self.context.target.require_mesh(), self.context.target.hinges)

    @property
    def refutation(self) -> str:
        is_mirrored = self.activity.mirror.is_mirrored
        return f"{self.title}'s cloud is mirrored: it fits the mesh once one axis is reversed" if is_mirrored else ""

    def observe(self, t: float, reading: CloudReading, track: Track) -> CloudObservation | None:
        """Register a cloud to the mesh. It holds for the mean time of the target's returns."""
        if isinstance(reading.cloud, Scan) and track.design.layout.blocks[SCALE].role == "estimated":
            self._check_size(t, reading, track)
        memory = track.memory[self.name]
        if self.context.cameras and (focal_length := lens.freed(track.state.belief, self.context.datum)):
            track.revise(focal_length)
        fit = reading.cloud if isinstance(reading.cloud, Registration) else self._registered(t, reading, track)
        self._check_mirror(t, fit, track)
        if fit is None:
            return None
        fit = with_stated_error(fit, self.context.target.mesh_sigma_m, self._shape.nominal.spread_m)
        memory.noise.learn(fit, is_tumbling=self.context.settings.motion == "tumbling")
        return self._model.observation(t + fit.t_s, fit, self.mount_at(t + fit.t_s, reading.lidar), memory.noise)

    def _check_mirror(self, t: float, fit: Registration | None, track: Track) -> None:
        """Beside another sensor, a cloud that becomes mirrored shows as a disagreement with that."""
        if not track.is_confirmed:
            return
        failures = track.memory[self.name].attempts.misfits + track.monitor.findings.health[self.name].gate.outliers
        if failures >= self.outliers_for_alarm and not any(each.mode for each in track.monitor.others(self, t)):
            self.activity.mirror.doubt(t)
        elif fit and fit.residuals:
            self.activity.mirror.confirm(fit, self._handedness)

    def _registered(self, t: float, reading: CloudReading, track: Track) -> Registration | None:
        assert self.registrar and isinstance(reading.cloud, Scan)
        guess = self._guess(t, reading, track)
        return self.registrar.register(t, reading.cloud, guess, track.memory[self.name].attempts, track)

    def _guess(self, t: float, reading: CloudReading, track: Track) -> Guess:
        memory, state = track.memory[self.name], track.at(t + self.times_s(reading)[0])
        mount = Mount.at(state.t, reading.lidar, self.context.chaser)
        guess = self._model.guess(state.belief, mount, state.t - t, memory.noise, track.design.ukf)
        return replace(guess, part_sigma_m=memory.shape_error.sigma_m)

    def _check_size(self, t: float, reading: CloudReading, track: Track) -> None:
        """Fit the target's scale if that is due, and resize the track if the fits refute its own."""
        assert self.registrar and isinstance(reading.cloud, Scan)
        test, belief = self.activity.size, track.state.belief
        believed, range_m, fitted = scale.apparent(belief), motion.range_m(belief), None
        if test.is_due(t, range_m, believed):
            test.tried_t = t
            guess = self._guess(t, reading, track)
            fitted = self.registrar.fit_scale(reading.cloud, guess, track.memory[self.name].attempts, belief)
        if fitted:
            test.fits.append(ScaleFit(t, range_m, *fitted))
        elif scale.is_free(belief):
            return
        lidars = [each for each in track.design.sensors.values() if isinstance(each, LidarSensor)]
        if found := test.verdict(believed, [fit for each in lidars for fit in each.activity.size.fits]):
            for revision in resized(track, found, Mount.at(t, reading.lidar, self.context.chaser).origin_m):
                track.revise(revision)
            track.memory.update({each.name: each.new_memory(None) for each in lidars})

    def learn(self, innovation: Innovation, observation: CloudObservation, nis: float, track: Track) -> None:
        """The parts get shifts of their own once the residuals show them displaced, and more whenever that grows."""
        context, memory = self.context, track.memory[self.name]
        self.activity.is_fused = True
        self.activity.mesh.failures = 0
        if not context.settings.model_correlation:
            return
        memory.shape_error.learn(observation.fit.misfit_m)
        given_m2, wanted_m2 = max(track.memory[name].parts_m2 for name in context.lidars), memory.shape_error.sigma_m**2
        if context.cameras and wanted_m2 > 1.5 * given_m2:
            memory.parts_m2 = wanted_m2
            added = (wanted_m2 - given_m2) * np.eye(len(track.state.belief[PART_SHIFTS]))
            track.revise(Inflation(DISPLACED_PARTS, {PART_SHIFTS: added}))

    def part_sigma_m(self, track: Track) -> float:
        memory: _Memory = track.memory[self.name]
        return memory.shape_error.sigma_m

    def collect(self, t: float, reading: CloudReading) -> None:
        if isinstance(reading.cloud, Scan):
            mount = Mount.at(t, reading.lidar, self.context.chaser)
            self._finder.add(t, reading.cloud, Pose(mount.R_lvlh_sensor, mount.origin_m))
            is_sparse = len(reading.cloud) < _SPARSE_RETURNS * min(self.activity.period_s, 1.0)
            self.search_period_s = _SPARSE_SEARCH_PERIOD_S if is_sparse else LidarSensor.search_period_s
            self.searches_for_rivals = _SEARCHES_OF_A_PART if self._is_partial else Sensor.searches_for_rivals

    @property
    def _is_partial(self) -> bool:
        return isinstance(self.point_view, ReturnsView) and self.point_view.memory.is_partial

    def propose(
        self, t: float, reading: CloudReading, expected: Sequence[Proposal], search: int | None
    ) -> list[Proposal]:
        """A proposal's detail is the surface, with the hinges at the angles that suit it."""
        if not isinstance(scan := reading.cloud, Scan):
            return []
        mount, seen_t = Mount.at(t, reading.lidar, self.context.chaser), t + self.times_s(reading)[0]
        starts = [(mount.in_sensor(each.pose), each.detail) for each in expected]
        if fits := self.activity.size.fits:
            self._finder.scale = fits[-1].scale if fits[-1].refutes(1.0) else 1.0
        found = self._finder.candidates(starts, search, is_size_open=self.context.settings.recover and not fits)
        has_fitted = bool(found) and found[0].evidence.plausible
        if not (has_fitted or self._unit_fault):
            self._unit_fault = unit_fault(self._shape.nominal.size_m, scan)
            if self._unit_fault:
                logging.getLogger("relnav").warning("%s", self._unit_fault)
        if has_fitted or (search is not None and not (self._unit_fault or self._is_partial)):
            self.activity.mesh.add_search(scan, has_fitted=has_fitted)
        return [
            Proposal(
                seen_t,
                mount.in_lvlh(each.pose),
                follows=each.source,
                log_odds=found[0].evidence.log_odds(each.evidence),
                is_plausible=each.evidence.plausible,
                detail=each.surface,
                viewpoint_m=mount.origin_m,
            )
            for each in found
        ]

    def refine(self, t: float, reading: CloudReading, proposal: Proposal, twist: Array) -> Proposal | None:
        mount = Mount.at(t, reading.lidar, self.context.chaser)
        pose, own_twist = mount.in_sensor(proposal.pose), np.ravel(twist.reshape(2, 3) @ mount.R_lvlh_sensor)
        fit = self._finder.refine(proposal.detail, pose, own_twist)
        if fit is None:
            return None
        covariance = GENEROUS_SIGMAS**2 * mount.covariance_in_lvlh(fit.covariance)
        return replace(proposal, t=t + fit.t_s, pose=mount.in_lvlh(fit.pose), covariance=covariance)

    def is_same(self, first: Pose, second: Pose) -> bool:
        return is_same(self._shape, first, second)

    def cause(self, t: float, mode: Mode, is_confirming: bool) -> str:
        is_wrong = self.activity.mesh.is_refuted and mode == "acquiring" and not self.activity.is_silent(t)
        return WRONG_MESH if is_wrong else super().cause(t, mode, is_confirming)

    def warning(self, t: float, track: Track | None) -> str:
        """A mesh that a sensor has held a track on is not to blame."""
        if self.activity.mesh.is_refuted and not (track and track.fused_t):
            return WRONG_MESH
        if not track or track.memory[self.name].attempts.misfits < _MISFITS or self.activity.is_silent(t):
            return super().warning(t, track)
        others = [sensor.title for sensor in track.holding(t) if sensor is not self]
        return f"{self.title}'s cloud does not fit the mesh where {others[0]} sees it" if others else ""

    def notes(self, belief: Belief) -> list[str]:
        notes = super().notes(belief)
        excess = scale.of_target(belief) - 1
        if abs(excess) > 2 * max(self.context.target.scale_sigma, scale.RANGE_SIGMA):
            notes.append(f"the target's size is {excess:+.1%} from its mesh's, or else the LiDAR's ranges are")
        return notes


def residuals(sensors: Iterable[Sensor]) -> Array:
    """Give where the real surface differs from the mesh, as the LiDAR that has seen most of it has found."""
    tables = [each.registrar.residuals.table() for each in sensors if isinstance(each, LidarSensor) and each.registrar]
    return max(tables, key=len, default=np.zeros((0, len(COLUMNS))))
