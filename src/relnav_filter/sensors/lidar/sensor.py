"""A LiDAR or a depth camera as a sensor of the filter."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_filter.core.blocks import Belief, Block
from relnav_filter.core.ukf import Innovation
from relnav_filter.estimate import Estimate, Mode
from relnav_filter.sensors import correlated_error as error
from relnav_filter.sensors.activity import Activity
from relnav_filter.sensors.base import Proposal, Sensor
from relnav_filter.sensors.camera import lens
from relnav_filter.sensors.jitter import Jitter
from relnav_filter.sensors.lidar.cloud import CloudModel, CloudNoise, CloudObservation
from relnav_filter.sensors.lidar.mirror import MirrorTest
from relnav_filter.sensors.lidar.range_bias import range_bias
from relnav_filter.sensors.lidar.registrar import Attempts, Registrar
from relnav_filter.sensors.lidar.shape_error import ShapeError
from relnav_filter.sensors.lidar.size_check import ScaleFit, ScaleTest, resized
from relnav_filter.sensors.pose_sensor import Context, PoseSensor
from relnav_filter.sensors.sight import Mount
from relnav_filter.states import motion, scale
from relnav_filter.states.motion import MOTION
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
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.result import Guess, Registration
from relnav_perception.lidar.residual_map import COLUMNS
from relnav_perception.lidar.search.finder import CloudFinder
from relnav_perception.lidar.search.locate import is_same

DISPLACED_PARTS = Hypothesis("displaced parts", (PART_SHIFTS,))
_FIRST_JITTER_RAD = 2e-4
"""About what a star tracker's noise gives, if the odometry states none."""
_MISFITS = 10
"""So many scans in a row that do not fit have been tried twice with each width of the guess."""
_MOST_DRAWN = 1000
"""More points slow a viewer down and show nothing new."""


@dataclass(frozen=True, eq=False)
class CloudReading:
    cloud: Scan | Registration
    """A campaign's fast source gives it as registered."""
    lidar: Lidar
    """The mount that it was taken from."""


@dataclass(eq=False)
class _Scanned(Activity):
    is_fused: bool = False
    """Whether its latest cloud was."""
    size: ScaleTest = field(default_factory=ScaleTest)
    mirror: MirrorTest = field(default_factory=MirrorTest)


@dataclass(eq=False)
class _Memory:
    attempts: Attempts
    jitter: Jitter | None
    noise: CloudNoise = field(default_factory=CloudNoise)
    shape_error: ShapeError = field(default_factory=ShapeError)
    parts_m2: float = 0.0
    """The variance that this LiDAR has asked for the parts' shifts."""


class LidarSensor(PoseSensor):
    kind = "LiDAR"
    is_costly = has_rivals = True
    reading_type = CloudReading
    search_period_s = 0.9
    follow_period_s = 0.19
    activity: _Scanned

    def __init__(self, name: str, lidar: Lidar, context: Context) -> None:
        """Without a mesh to register to, it only lends its depths to the corners."""
        settings, target, used = context.settings, context.target, context.uses_clouds
        hinges = target.hinges if settings.learn_hinges else ()
        terms = [*error.SENSOR_SHIFT, *error.TARGET_TURN, *error.TARGET_SHIFT, error.RANGE_SPLIT]
        terms += [error.HINGE_TURN] if hinges else []
        correlated = error.CorrelatedError(name, terms, estimated=settings.model_correlation and used)
        super().__init__(name, lidar, context, correlated, used=used)
        self.activity = _Scanned(self.activity.period_s)
        self._bias = range_bias(name, self.label("bias_m"), context)
        self._model = CloudModel(self, self._bias.name)
        self._hinge_count = len(hinges)
        self.reading: CloudReading | None = None
        self._unit_fault = ""
        self.registrar = None
        if used:
            self.mode = "lidar_only"
            self._shape = articulated(target.require_mesh(), hinges)
            self.symmetry = self._shape.symmetry
            self.registrar = Registrar(name, self._shape)
            self._finder = CloudFinder(self._shape, math.sqrt(self._bias.covariance.item()))

    def blocks(self) -> list[Block]:
        return [*super().blocks(), self._bias]

    def new_memory(self, start: Proposal | None) -> _Memory:
        settings = self.context.settings
        jitter = Jitter(np.full(3, _FIRST_JITTER_RAD**2), tells_steps=settings.motion == "tumbling")
        return _Memory(Attempts(np.zeros(self._hinge_count)), jitter if settings.learn_noise else None)

    def times_s(self, reading: CloudReading) -> tuple[float, float]:
        cloud = reading.cloud
        if isinstance(cloud, Registration):
            return cloud.t_s, cloud.t_s
        if cloud.times_s is None or not len(cloud):
            return 0.0, 0.0
        return float(cloud.times_s.mean()), max(float(cloud.times_s.max()), 0.0)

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
        if fit is None:
            return None
        if track.is_confirmed and fit.residuals:
            self.activity.mirror.confirm(fit, self._handedness)
        memory.noise.learn(fit, is_tumbling=self.context.settings.motion == "tumbling")
        return self._model.observation(t + fit.t_s, fit, self.mount_at(t + fit.t_s, reading.lidar), memory.noise)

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

    def screen(self, innovation: Innovation, observation: CloudObservation, track: Track) -> Innovation:
        """Registration has left out the returns that do not fit, so this only completes R."""
        noise = innovation.noise + self.clock_noise(observation.pose_jacobian, track.latest.belief)
        if jitter := track.memory[self.name].jitter:
            noise = jitter.added_to(noise, innovation.spread, innovation.residual, observation.jitter_jacobian)
        return innovation.with_noise(noise)

    def learn(self, innovation: Innovation, observation: CloudObservation, nis: float, track: Track) -> None:
        """The parts get shifts of their own once the residuals show them displaced, and more whenever that grows."""
        context, memory = self.context, track.memory[self.name]
        self.activity.is_fused = True
        if not context.settings.model_correlation:
            return
        memory.shape_error.learn(observation.fit.misfit_m)
        given_m2, wanted_m2 = max(track.memory[name].parts_m2 for name in context.lidars), memory.shape_error.sigma_m**2
        if context.cameras and wanted_m2 > 1.5 * given_m2:
            memory.parts_m2 = wanted_m2
            added = (wanted_m2 - given_m2) * np.eye(len(track.state.belief[PART_SHIFTS]))
            track.revise(Inflation(DISPLACED_PARTS, {PART_SHIFTS: added}))

    def loosened(self, belief: Belief, shift_m: float, turn_rad: float) -> dict[str, Array]:
        added = super().loosened(belief, shift_m, turn_rad)
        return added | {self._bias.name: np.array([[shift_m**2]])} if added else added

    def collect(self, t: float, reading: CloudReading) -> None:
        if isinstance(reading.cloud, Scan):
            mount = Mount.at(t, reading.lidar, self.context.chaser)
            self._finder.add(t, reading.cloud, Pose(mount.R_lvlh_sensor, mount.origin_m))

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
        if not (found and found[0].evidence.plausible) and not self._unit_fault:
            self._unit_fault = unit_fault(self._shape.nominal.size_m, scan)
            if self._unit_fault:
                logging.getLogger("relnav").warning("%s", self._unit_fault)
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
        """Beside a camera, a LiDAR that has never spoken is taken not to be there."""
        if self.activity.last_t == -math.inf and self.context.cameras:
            return ""
        if self.activity.is_silent(t) or (mode == "coasting" and self.activity.is_fused):
            return f"{self.name}/points is silent"
        if self.reading and isinstance(scan := self.reading.cloud, Scan) and len(scan) < LEAST_RETURNS:
            return f"too few returns in {self.name}/points"
        if is_confirming:
            return "confirming a new track"
        of = "" if self.is_default else f" of '{self.name}'"
        return f"the cloud{of} does not fit the mesh" if mode == "coasting" else f"no pose from the cloud{of} yet"

    def warning(self, t: float, track: Track | None) -> str:
        if not track or track.memory[self.name].attempts.misfits < _MISFITS or self.activity.is_silent(t):
            return super().warning(t, track)
        others = [sensor.title for sensor in track.holding(t) if sensor is not self]
        return f"{self.title}'s cloud does not fit the mesh where {others[0]} sees it" if others else ""

    def cover(self, belief: Belief) -> Array | None:
        """A scan that has lost its point times is of some instant within its period. Only the datum's shows nowhere."""
        reading = self.reading
        if not (reading and reading.lidar.scanning and self.name == self.context.datum):
            return None
        if not isinstance(reading.cloud, Scan) or reading.cloud.times_s is not None or not len(reading.cloud):
            return None
        sigma_s = min(self.activity.period_s, 1.0) / math.sqrt(12)
        speed_m_s = float(np.linalg.norm(motion.velocity(belief[MOTION])))
        return motion.isotropic(sigma_s * speed_m_s, 0.0, sigma_s * motion.spin_rad_s(belief), 0.0)

    def notes(self, belief: Belief) -> list[str]:
        notes = super().notes(belief)
        excess = scale.of_target(belief) - 1
        if abs(excess) > 2 * max(self.context.target.scale_sigma, scale.RANGE_SIGMA):
            notes.append(f"the target's size is {excess:+.1%} from its mesh's, or else the LiDAR's ranges are")
        return notes

    def drawn(self, estimate: Estimate, track: Track | None) -> dict[str, Array]:
        """The returns are drawn where they are now, if they move with the target. So a scan lies on the mesh."""
        reading, stamp_t = self.reading, self.activity.last_t
        if not (reading and isinstance(scan := reading.cloud, Scan) and len(scan) and estimate.t - stamp_t < 2):
            return {}
        every = len(scan) // _MOST_DRAWN + 1
        points_m = Mount(reading.lidar, self.context.chaser.R_lvlh_body(stamp_t)).points_in_lvlh(scan.points_m[::every])
        if (state := estimate.state) is None:
            return {"cloud": points_m}
        ages_s = estimate.t - stamp_t - (np.zeros(len(points_m)) if scan.times_s is None else scan.times_s[::every])
        arms_m = points_m - state[:3] + np.outer(ages_s, state[3:6])
        turns = Rotation.from_rotvec(np.outer(ages_s, Rotation.from_quat(state[6:10]).apply(state[10:])))
        return {"cloud": state[:3] + turns.apply(arms_m)}


def residuals(sensors: Iterable[Sensor]) -> Array:
    """Give where the real surface differs from the mesh, as the LiDAR that has seen most of it has found."""
    tables = [each.registrar.residuals.table() for each in sensors if isinstance(each, LidarSensor) and each.registrar]
    return max(tables, key=len, default=np.zeros((0, len(COLUMNS))))
