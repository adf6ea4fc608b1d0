"""What a LiDAR or a depth camera is to the filter, whether its clouds are registered to a mesh or to a map."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_filter.core.blocks import Belief, Block
from relnav_filter.core.ukf import Innovation
from relnav_filter.estimate import Estimate, Mode
from relnav_filter.sensors import correlated_error as error
from relnav_filter.sensors.activity import Activity
from relnav_filter.sensors.jitter import Jitter
from relnav_filter.sensors.lidar.cloud import CloudModel, CloudObservation
from relnav_filter.sensors.pose_sensor import Context, PoseSensor
from relnav_filter.sensors.sight import Mount
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_filter.tracking.track import Track
from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Lidar
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.result import Registration

_FIRST_JITTER_RAD = 2e-4
"""About what a star tracker's noise gives, if the odometry states none."""
_MOST_DRAWN = 1000
"""More points slow a viewer down and show nothing new."""


@dataclass(frozen=True, eq=False)
class CloudReading:
    cloud: Scan | Registration
    """A campaign's fast source gives it as registered."""
    lidar: Lidar
    """The mount that it was taken from."""


@dataclass(eq=False)
class Scanned(Activity):
    is_fused: bool = False
    """Whether its latest cloud was."""


class CloudSensor(PoseSensor):
    """A subclass's memory has a `jitter`."""

    kind = "LiDAR"
    is_costly = has_rivals = True
    reading_type = CloudReading
    search_period_s = 0.9
    follow_period_s = 0.19
    model_name = "mesh"
    """What its clouds are registered to."""
    activity: Scanned

    def __init__(
        self, name: str, lidar: Lidar, context: Context, bias: Block, *, used: bool, has_hinges: bool = False
    ) -> None:
        terms = [*error.SENSOR_SHIFT, *error.TARGET_TURN, *error.TARGET_SHIFT, error.RANGE_SPLIT]
        terms += [error.HINGE_TURN] if has_hinges else []
        correlated = error.CorrelatedError(name, terms, estimated=context.settings.model_correlation and used)
        super().__init__(name, lidar, context, correlated, used=used)
        self._bias = bias
        self._model = CloudModel(self, bias.name)
        self.reading: CloudReading | None = None

    def new_jitter(self) -> Jitter | None:
        settings = self.context.settings
        jitter = Jitter(np.full(3, _FIRST_JITTER_RAD**2), tells_steps=settings.motion == "tumbling")
        return jitter if settings.learn_noise else None

    def blocks(self) -> list[Block]:
        return [*super().blocks(), self._bias]

    def times_s(self, reading: CloudReading) -> tuple[float, float]:
        cloud = reading.cloud
        if isinstance(cloud, Registration):
            return cloud.t_s, cloud.t_s
        if cloud.times_s is None or not len(cloud):
            return 0.0, 0.0
        return float(cloud.times_s.mean()), max(float(cloud.times_s.max()), 0.0)

    def screen(self, innovation: Innovation, observation: CloudObservation, track: Track) -> Innovation:
        """Registration has left out the returns that do not fit, so this only completes R."""
        noise = innovation.noise + self.clock_noise(observation.pose_jacobian, track.latest.belief)
        if jitter := track.memory[self.name].jitter:
            noise = jitter.added_to(noise, innovation.spread, innovation.residual, observation.jitter_jacobian)
        return innovation.with_noise(noise)

    def loosened(self, belief: Belief, shift_m: float, turn_rad: float) -> dict[str, Array]:
        added = super().loosened(belief, shift_m, turn_rad)
        return added | {self._bias.name: np.array([[shift_m**2]])} if added else added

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
        if mode == "coasting":
            return f"the cloud{of} does not fit the {self.model_name}"
        return f"no pose from the cloud{of} yet"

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
