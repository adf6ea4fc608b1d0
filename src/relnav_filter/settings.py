"""A scenario's `filter:` section: all that the filter assumes."""

from typing import Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from relnav_dynamics.orbit import check_tle
from relnav_dynamics.setup import Setup
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.settings import Inertia, Quaternion, Settings, Vector
from relnav_perception.settings import AssociatorSettings, DetectorSettings

PAPER_PRESET: dict[str, Any] = {
    "gravity_gradient": False,
    "learn_inertia": False,
    "learn_centre_of_mass": False,
    "learn_hinges": False,
    "learn_process_noise": False,
    "use_names": False,
    "use_cloud": False,
    "use_image": False,
    "learn_noise": False,
    "model_correlation": False,
    "gate": False,
    "recover": False,
    "calibrate": False,
    "chaser_spin_noise": 0.0,
    "r_adaptation": "mtf",
    "q_adaptation": "printed",
    "pixel_sigma_px": 6.0,
    "depth_sigma_m": 0.15,
    "bias_walk_m": 1e-3,
}
_CARRIED: dict[str, Any] = {
    "acceleration_noise": 2e-3,
    "spin_noise": 2e-3,
    "learn_inertia": False,
    "learn_process_noise": False,
}


class Prior(Settings):
    """Where the filter starts, at the first second. With no position it acquires the target by itself."""

    position_m: Vector | None = None
    """The target's position in `lvlh`."""
    velocity_m_s: Vector = (0.0, 0.0, 0.0)
    """The target's velocity, as seen in `lvlh`."""
    quaternion: Quaternion = (0.0, 0.0, 0.0, 1.0)
    """x, y, z, w; turns `target` into `lvlh`."""
    rate_rad_s: Vector = (0.0, 0.0, 0.0)
    """Relative to `lvlh`, in `target` axes."""
    position_sigma_m: PositiveFloat = 1.0
    """The sigma of the position on each axis."""
    velocity_sigma_m_s: PositiveFloat = 0.1
    """The sigma of the velocity on each axis."""
    attitude_sigma_rad: float = Field(default=0.04, gt=0, le=2)
    """The sigma of the attitude about each axis. The paper's 0.01 in MRP is 0.04 rad."""
    rate_sigma_rad_s: PositiveFloat = 1e-3
    """The sigma of the rate about each axis."""
    has_attitude: bool = True
    """False gives the translation alone. The attitude is then acquired in flight."""
    position_sigmas_m: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    """Along the three axes of `lvlh`, in place of `position_sigma_m`."""
    velocity_sigmas_m_s: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    """Along the three axes of `lvlh`, in place of `velocity_sigma_m_s`."""
    tle: tuple[str, str] | None = None
    """The target's TLE, in place of `position_m` and `velocity_m_s`. It has no attitude. Unless the two lists of sigmas
    are given, they are 300, 2,000 and 400 m, and about 0.5 m/s."""

    @model_validator(mode="after")
    def _check_tle(self) -> "Prior":
        if self.tle and self.position_m:
            raise ValueError("give either position_m or tle, not both")
        if self.tle:
            check_tle(self.tle)
        return self

    @property
    def has_pose(self) -> bool:
        return self.position_m is not None and self.has_attitude

    @property
    def sigmas(self) -> Array:
        """Of the twelve terms of the motion."""
        sigmas = np.repeat(
            [self.position_sigma_m, self.velocity_sigma_m_s, self.attitude_sigma_rad, self.rate_sigma_rad_s], 3
        )
        sigmas[:3] = self.position_sigmas_m or sigmas[:3]
        sigmas[3:6] = self.velocity_sigmas_m_s or sigmas[3:6]
        return sigmas


class SensorCalibration(Settings):
    """How one sensor differs from what is stated, against the datum. The sigmas are for each axis."""

    frame: str | None = None
    """The sensor's frame that these values are for. Another is refused."""
    shift_m: Vector = (0.0, 0.0, 0.0)
    """Added to its position, in the body's axes."""
    shift_sigma_m: NonNegativeFloat = 0.009
    """The sigma of that shift."""
    turn_rad: Vector = (0.0, 0.0, 0.0)
    """A rotation vector in the body's axes, which turns the stated mount into the true one."""
    turn_sigma_rad: float = Field(default=0.005, ge=0, le=0.2)
    """The sigma of that turn."""
    drift_rad: NonNegativeFloat = 1e-5
    """That turn's random walk, per root second."""
    clock_s: float = Field(default=0.0, ge=-1, le=1)
    """Added to its stamps, beyond its `clock_offset_s`."""
    clock_sigma_s: float = Field(default=0.05, ge=0, le=1)
    """The sigma of that offset."""
    focal_scale: float = Field(default=1.0, ge=0.5, le=2)
    """A camera's true focal lengths over the stated ones."""
    focal_sigma: float | None = Field(default=None, ge=0, le=0.2)
    """The sigma of that scale. Left out, 0.004."""


class Calibration(Settings):
    """How the rig differs from what the scenario, `/tf_static` and `camera_info` state, and how well that is known.

    The sigmas are for each axis, and suit a rig that was measured with a ruler. Zero says that a value is exact.
    """

    camera_frame: str | None = None
    """The camera that these values are for. Another is refused."""
    lidar_frame: str | None = None
    """The LiDAR that these values are for. Another is refused."""
    lidar_shift_m: Vector = (0.0, 0.0, 0.0)
    """Added to the LiDAR's position, in the body's axes."""
    lidar_shift_sigma_m: NonNegativeFloat = 0.009
    """The sigma of the LiDAR's shift."""
    lidar_turn_rad: Vector = (0.0, 0.0, 0.0)
    """A rotation vector in the body's axes, which turns the stated mount into the true one."""
    lidar_turn_sigma_rad: float = Field(default=0.005, ge=0, le=0.2)
    """The sigma of the LiDAR's turn."""
    lidar_drift_rad: NonNegativeFloat = 1e-5
    """The random walk of the LiDAR's turn, per root second."""
    lidar_clock_s: float = Field(default=0.0, ge=-1, le=1)
    """Added to the LiDAR's stamps, beyond `lidar.clock_offset_s`."""
    lidar_clock_sigma_s: float = Field(default=0.05, ge=0, le=1)
    """The sigma of the LiDAR's clock offset."""
    focal_scale: float = Field(default=1.0, ge=0.5, le=2)
    """The true focal lengths over the stated ones."""
    focal_sigma: float | None = Field(default=None, ge=0, le=0.2)
    """The sigma of `focal_scale`. Left out, it is 0.004 once clouds come or for a target with no markers, and otherwise
    zero."""
    accelerometer_bias_m_s2: Vector = (0.0, 0.0, 0.0)
    """Taken from each sample of `chaser/imu` that is not exactly zero, in the body's axes."""
    accelerometer_sigma_m_s2: NonNegativeFloat = 3e-4
    """The sigma of the accelerometer's bias."""
    accelerometer_walk_m_s2: NonNegativeFloat = 1e-9
    """That bias's random walk, per root second."""
    datum_shift_sigma_m: NonNegativeFloat = 0.0
    """The sigma of the datum's position. The datum is the camera, or the LiDAR if there is no camera. This only widens
    the covariance."""
    datum_turn_sigma_rad: float = Field(default=0.0, ge=0, le=0.2)
    """The sigma of the datum's attitude. This only widens the covariance."""
    datum_clock_sigma_s: float = Field(default=0.0, ge=0, le=1)
    """The sigma of the datum's clock offset. This only widens the covariance."""
    gyro_bias_rad_s: Vector = (0.0, 0.0, 0.0)
    """With `imu.gyro`: taken from each sample of the rate, in the body's axes."""
    gyro_sigma_rad_s: NonNegativeFloat = 5e-5
    """The sigma of that bias. The default is 10 degrees an hour; a larger bias is found all the same."""
    gyro_walk_rad_s: NonNegativeFloat = 1e-8
    """That bias's random walk, per root second."""
    gyro_noise_rad: PositiveFloat = 1e-5
    """The gyro's angle random walk, per root second. If the odometry shows it to be larger, that is learnt."""
    sensors: dict[str, SensorCalibration] = {}
    """For the sensors under `cameras` and `lidars`, by name. Each has a name between `sensors.` and the key."""

    def of(self, sensor: str) -> SensorCalibration:
        """Give one sensor's. Those of `camera` and `lidar` have keys of their own."""
        if sensor == "camera":
            return SensorCalibration(
                frame=self.camera_frame, focal_scale=self.focal_scale, focal_sigma=self.focal_sigma
            )
        if sensor == "lidar":
            return SensorCalibration(**{key.removeprefix("lidar_"): value for key, value in self if "lidar_" in key})
        return self.sensors.get(sensor, SensorCalibration())


class FilterSettings(Settings):
    preset: Literal["default", "paper"] = "default"
    """`paper` changes the defaults below to the published method. A setting that you give still wins."""
    prior: Prior = Prior()

    motion: Literal["tumbling", "constant_rate"] = "tumbling"
    """`constant_rate` is for a target that is carried. It learns no inertia, force or torque. Both noises become
    0.002, and grow in flight while the motion is rougher than that."""
    gravity_gradient: bool = True
    """Model the gravity-gradient torque on the target."""
    inertia_kg_m2: Inertia | None = None
    """The stated tensor. Left out, the target file's."""
    learn_inertia: bool = True
    """Estimate the tensor's five ratios in flight."""
    inertia_sigma: float = Field(default=0.1, gt=0, le=0.5)
    """How wrong the stated tensor may be, as a fraction."""
    learn_centre_of_mass: bool = True
    """Estimate the centre of mass in flight. False: it is where the target file says."""
    learn_hinges: bool = True
    """Find and estimate each hinge's angle. False: the parts stand as they do in the mesh."""
    learn_process_noise: bool = True
    """Estimate the unmodelled force and torque, and the level of each, on top of the two noises below."""
    acceleration_noise: float = Field(default=3e-7, ge=0)
    """Unmodelled force: the velocity's random walk, in m/s per root second."""
    spin_noise: float = Field(default=2e-8, ge=0)
    """Unmodelled torque: the rate's random walk, in rad/s per root second."""
    burn_sigma: float = Field(default=0.03, ge=0)
    """How wrong a measured burn may be, as a fraction."""
    chaser_spin_noise: float = Field(default=1e-3, ge=0)
    """While `chaser/odometry` is silent: the random walk of the chaser's own rate, in rad/s per root second."""

    calibrate: bool = True
    """Estimate the mounts, the clocks, the focal lengths and the accelerometer's bias. False: the rig is exact."""
    calibration: Calibration = Calibration()
    calibration_file: str | None = None
    """The `calibration.yaml` of an earlier run. What it holds is laid over `calibration`."""

    measurement: Literal["pixels", "points"] = "pixels"
    """A corner is (u, v, depth), or the 3D point of the paper's 12-state filter."""
    markers: tuple[str, ...] | None = None
    """Use only these. Left out, all."""
    use_names: bool = True
    """False matches every corner to the likeliest marker, as nameless corners always are."""
    use_depth: bool = True
    """Fuse the corners' depths, whenever their cloud is not fused whole."""
    use_cloud: bool = True
    """Register each cloud to the target's mesh, and fuse that."""
    use_image: bool = True
    """Follow the target's mesh in each image that has no corners. False: a camera needs a model, and without one a
    LiDAR works alone."""
    lidar_bias: bool = True
    """Estimate the LiDAR's bias."""
    bias_sigma_m: PositiveFloat = 0.2
    """The sigma of the LiDAR's bias at the start."""
    bias_share: PositiveFloat = 0.02
    """With no camera, that sigma is at most this share of the target's length."""
    bias_walk_m: float = Field(default=1e-4, ge=0)
    """The bias's random walk, per root second."""
    depth_gate_m: PositiveFloat = 2.0
    """A depth farther than this from its prediction is left out."""
    pixel_sigma_px: PositiveFloat = 1.0
    """The sigma of a corner that states none. With `learn_noise` off, it is that of every corner."""
    depth_sigma_m: PositiveFloat = 0.05
    """The sigma of a depth that states none. With `learn_noise` off, it is that of every depth."""
    noise_file: str | None = None
    """From `relnav calibrate-noise`. With `learn_noise` off, it replaces `pixel_sigma_px`."""
    noise_per_marker: bool = False
    """Use that file's covariance of each marker, not the pooled one."""

    learn_noise: bool = True
    """Estimate the corners' noise and each sensor's pointing jitter in flight."""
    model_correlation: bool = True
    """Allow for errors that repeat from frame to frame and from turn to turn, and for forces that are steady."""
    gate: bool = True
    """Leave out each corner or depth that disagrees with the rest of its frame."""
    recover: bool = True
    """When good data keeps disagreeing with the filter, widen the covariance or acquire again.

    It also allows for the curvature that a wide covariance brings.
    """
    r_adaptation: Literal["none", "mtf"] = "none"
    """The paper's inflation of R by each innovation."""
    q_adaptation: Literal["none", "printed", "repaired", "manual", "variational"] = "none"
    """The paper's term in outages, as printed or repaired, or one of its two baselines."""
    manual_spans_s: tuple[tuple[float, float], ...] = ()
    """For `manual`: the known eclipses."""
    manual_factor: float = Field(default=10.0, ge=1)
    """For `manual`: Q is multiplied by this in those spans."""
    variational_memory: float = Field(default=100.0, ge=1)
    """For `variational`: the updates over which Q is averaged."""

    confirm_frames: int = Field(default=5, ge=1)
    """Frames that must agree with a new track before it is believed."""
    lost_attitude_deg: PositiveFloat = 15.0
    """Past this one-sigma error of attitude, the mode is `lost`."""
    lost_range_share: PositiveFloat = 0.15
    """Past this one-sigma error of position, as a share of the range, the mode is `lost`."""
    output_rate_hz: float = Field(default=1.0, ge=0.1, le=50)
    """How often the pose and the status are published."""
    checkpoint_file: str | None = None
    """With real sensors, the filter saves its state here every 10 s, and resumes from it when it starts."""
    checkpoint_max_age_s: PositiveFloat = 300.0
    """A checkpoint that is older than this when the next input comes is stale, and the filter starts afresh."""
    prediction_horizon_s: float = Field(default=120.0, ge=0, le=600)
    """How far ahead the target's frames are predicted, for their topics and for the report. Zero switches that off."""
    unseen_reach_m: PositiveFloat = 25.0
    """For `target: unknown`: how far from its origin a part that has not been seen may reach. The figures of safety
    take that space as solid. The default holds ENVISAT."""
    dark_level: float = Field(default=0.01, ge=0, le=1)
    """An image with less contrast than this, as a share of full scale, is dark."""
    alpha: float = Field(default=0.1, ge=1e-3, le=1)
    """Spread of the sigma points."""
    beta: float = Field(default=2.0, ge=1)
    """The unscented transform's weight on the mean's shift."""
    kappa: float = Field(default=0.0, ge=0)
    """The unscented transform's secondary scale."""

    @model_validator(mode="before")
    @classmethod
    def _apply_presets(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        preset = PAPER_PRESET if given.get("preset") == "paper" else {}
        return {**preset, **(_CARRIED if given.get("motion") == "constant_rate" else {}), **given}


def follows_mesh(settings: FilterSettings, target: Target) -> bool:
    """Whether the cameras follow the mesh in their images. The paper's variants have only corners."""
    is_papers = settings.measurement == "points" or settings.r_adaptation == "mtf"
    is_papers = is_papers or bool(settings.noise_file and not settings.learn_noise)
    return settings.use_image and target.has_surface and not is_papers


class PipelineSettings(Setup):
    """The rig, and the settings of each stage from an image to an estimate."""

    detector: DetectorSettings = DetectorSettings()
    associator: AssociatorSettings = AssociatorSettings()
    filter: FilterSettings = FilterSettings()

    @model_validator(mode="after")
    def _tle_has_an_orbit(self) -> "PipelineSettings":
        if self.filter.prior.tle and not self.orbit:
            raise ValueError("filter.prior.tle: needs the chaser's own orbit; give `orbit`")
        return self
