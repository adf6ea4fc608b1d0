"""What the sensors that see the target's pose have in common: a mount, a clock and a time-correlated error."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.blocks import Belief, Block, States
from relnav_filter.sensors import extrinsics
from relnav_filter.sensors.base import Observation, Sensor
from relnav_filter.sensors.correlated_error import CorrelatedError, no_error
from relnav_filter.sensors.sight import Mount, sight
from relnav_filter.settings import Calibration, FilterSettings
from relnav_filter.states import motion
from relnav_filter.states.chaser_attitude import CHASER_ATTITUDE
from relnav_filter.states.motion import MOTION
from relnav_filter.states.translation import BURN_S
from relnav_geometry import sensors as devices
from relnav_geometry.pose import Pose
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError

if TYPE_CHECKING:
    from relnav_filter.tracking.track import Track

_WIDEST_CLOCK_S = 0.5
"""A larger offset of a clock cannot be followed linearly at a tumble of several degrees a second."""
_CLOCK_DISTRUST = 25.0
"""The error of the rates is in the Jacobian by the clock, and also in the next residuals (errors in variables). Taken
at its own variance, it would still let each reading say as much of the clock as its prior does."""


@dataclass(frozen=True, eq=False)
class Context:
    """What each built-in sensor is told of the whole rig."""

    settings: FilterSettings
    calibration: Calibration
    target: Target
    chaser: Chaser
    datum: str
    cameras: tuple[str, ...]
    lidars: tuple[str, ...]

    @property
    def uses_clouds(self) -> bool:
        return bool(self.lidars) and self.settings.use_cloud and self.target.mesh is not None


@dataclass(slots=True, eq=False)
class PoseObservation(Observation):
    jitter_jacobian: Array
    """Of its rows, by a small turn of the whole scene about the sensor's axes."""


class PoseSensor(Sensor):
    kind = ""
    """As a sentence names it. The first sensor of a kind is called by its kind."""

    def __init__(
        self, name: str, device: devices.Sensor, context: Context, error: CorrelatedError, *, used: bool
    ) -> None:
        """Only a sensor that is `used` can be calibrated."""
        super().__init__(name, 1 / device.rate_hz)
        self.is_default = name == self.kind.lower()
        self.title = f"the {self.kind}" if self.is_default else f"the {self.kind} '{name}'"
        self.context = context
        self.calibration = context.calibration.of(name)
        if name == context.datum:
            self.mount_block = extrinsics.of_datum(name, context.calibration)
        else:
            estimated = context.settings.calibrate and used
            self.mount_block = extrinsics.against_datum(name, self.calibration, estimated=estimated)
        self.error_block = error
        self.sight_blocks = (MOTION, self.mount_block.name, CHASER_ATTITUDE, error.name)
        self._fixed_mount: Mount | None = None
        self._is_mount_far = extrinsics.FarTest(self.mount_block)

    def label(self, figure: str) -> str:
        """Give the status's name for one of this sensor's figures."""
        return figure if self.is_default else f"{self.name}_{figure}"

    def blocks(self) -> list[Block]:
        return [self.mount_block, self.error_block]

    def check_frame(self, device: devices.Sensor) -> None:
        if (made_for := self.calibration.frame) not in (None, device.frame_id):
            key = f"{self.name}_frame" if self.is_default else f"sensors.{self.name}.frame"
            raise InputError(
                f"filter.calibration.{key}: the calibration is for the frame '{made_for}', not '{device.frame_id}'"
            )

    def mount_at(self, t: float, device: devices.Sensor) -> Mount:
        """Until the first fix the chaser's body keeps the axes of `lvlh`, so one mount serves for every reading."""
        chaser = self.context.chaser
        if chaser.record.fixes or not self._fixed_mount or self._fixed_mount.sensor is not device:
            self._fixed_mount = Mount.at(t, device, chaser, self.activity.period_s)
        return self._fixed_mount

    def sight(self, states: States, mount: Mount, error_sigmas: Array) -> tuple[Array, Array]:
        """Give each state's motion in this sensor's true frame, and its time-correlated errors."""
        starts = states.layout.starts(*self.sight_blocks)
        return sight(states.values, starts, self.error_block.terms, error_sigmas, mount.packed)

    def pose_seen(self, mean: States, mount: Mount, error_sigmas: Array | None = None) -> Pose:
        seen = self.sight(mean, mount, no_error() if error_sigmas is None else error_sigmas)[0][0]
        return Pose(motion.attitude_matrix(seen), motion.position(seen))

    def clock_noise(self, pose_jacobian: Array, belief: Belief) -> Array:
        """Give a second-order term that sigma points miss: the clock's error times that of the velocity and the rate.

        Without it, a track's first rates, which are far off, would seem to reveal the clock.
        """
        jacobian = pose_jacobian.copy()
        jacobian[:, 3:] @= motion.attitude_matrix(belief[MOTION])
        rates = belief.covariance_of(MOTION)[motion.RATES][:, motion.RATES]
        clock_s2 = extrinsics.parts(belief.covariance_of(self.mount_block.name).diagonal())[2]
        return np.asarray(_CLOCK_DISTRUST * clock_s2 * jacobian @ rates @ jacobian.T)

    def part_sigma_m(self, track: "Track") -> float:
        """Give the sigma with which it has found the target's parts to be displaced from the main body."""
        return 0.0

    def loosened(self, belief: Belief, shift_m: float, turn_rad: float) -> dict[str, Array]:
        """Each term of the mount that is estimated gets enough to explain the offset by itself."""
        if self.mount_block.role != "estimated":
            return {}
        clock_s = min(turn_rad / (motion.spin_rad_s(belief) + 1e-9), _WIDEST_CLOCK_S)
        added = extrinsics.isotropic(shift_m, max(turn_rad, shift_m / motion.range_m(belief)), clock_s)
        return {self.mount_block.name: added * (belief.covariance_of(self.mount_block.name) > 0)}

    def settling(self, loosened: dict[str, Array]) -> dict[str, Array]:
        name = self.mount_block.name
        return {name: loosened[name] * extrinsics.isotropic(0, 1, 0) / BURN_S} if name in loosened else {}

    def allowance(self, belief: Belief) -> tuple[float, float]:
        name = self.mount_block.name
        shift, turn, clock = extrinsics.parts(np.sqrt(belief.covariance_of(name).diagonal() + belief[name] ** 2))
        shift_m = math.hypot(shift.max(), motion.range_m(belief) * turn.max())
        return shift_m, math.hypot(turn.max(), clock * motion.spin_rad_s(belief))

    def notes(self, belief: Belief) -> list[str]:
        if not any(is_far := self._is_mount_far(belief)):
            return []
        shift, turn, clock_s = extrinsics.parts(belief[self.mount_block.name])
        notes = []
        if any(is_far[:6]):
            size = f"{1e3 * np.linalg.norm(shift):.0f} mm and {math.degrees(np.linalg.norm(turn)):.2f} deg"
            notes.append(f"{self.title}'s mount is {size} from the stated one")
        if is_far[6]:
            notes.append(f"{self.title}'s stamps need {1e3 * clock_s:+.0f} ms")
        return notes
