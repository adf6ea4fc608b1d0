"""A scenario's `truth:` section, which only the simulator reads."""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field, NonNegativeFloat, model_validator
from scipy.spatial.transform import Rotation

from relnav_dynamics.orbit import J2, lvlh_axes, potential
from relnav_dynamics.setup import Assignment
from relnav_geometry.mesh import Finish
from relnav_io.arrays import Array
from relnav_io.errors import suggestion
from relnav_io.settings import Inertia, Settings, Vector
from relnav_sim_bridge.rendering.imaging import ImageSettings
from relnav_sim_bridge.streams import Stream, generator


def _in_order(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] >= span[1]:
        raise ValueError("a span is [start, end], with the start first")
    return span


Span = Annotated[tuple[float, float], AfterValidator(_in_order)]


class PointingJitter(Settings):
    """Pointing jitter: a turn of the camera alone, drawn anew for each frame."""

    shift_px: float = Field(default=0.0, ge=0, le=100)
    """One sigma along each image axis."""
    roll_deg: float = Field(default=0.0, ge=0, le=10)
    """One sigma about the optical axis."""
    burst_share: float = Field(default=0.0, ge=0, le=1)
    """The share of 30 s spans in which both are tripled."""


class LidarTruth(Settings):
    step_deg: float = Field(default=0.2, ge=0.03, le=10)
    """Between rays, in azimuth and elevation."""
    field_deg: float = Field(default=60.0, gt=0, le=120)
    """Width and height of the scan."""
    reach_m: float | None = Field(default=None, gt=0)
    """No surface answers from farther than this. Left out, unlimited."""
    noise_m: float = Field(default=0.02, ge=0)
    """One sigma of each range."""
    bias_m: float = 0.1
    """Added to every range, at t = 0."""
    bias_walk_m: float = Field(default=0.0, ge=0)
    """Per root second."""
    missing: float = Field(default=0.0, ge=0, le=1)
    """Share of returns that are lost."""
    false_returns: float = Field(default=0.0, ge=0, le=1)
    """Share of returns that come at a random range."""
    works_in_dark: bool = True
    """False silences it whenever the Sun is hidden."""
    scan_s: float = Field(default=0.0, ge=0, le=4)
    """How long the columns take to cross the field, from the stamp on. Zero is an instant scan, with no point times."""
    beam_deg: float = Field(default=0.0, ge=0, le=5)
    """Width of a beam. The nearest surface in it answers."""
    angle_noise_deg: float = Field(default=0.0, ge=0, le=5)
    """One sigma of each return's azimuth and elevation."""
    specular_finishes: tuple[Finish, ...] = ()
    """Surfaces that answer only near their normal. A solar array is `[cells, substrate]`."""
    specular_within_deg: float = Field(default=25.0, ge=0, le=90)
    """How near."""
    late_returns: float = Field(default=0.0, ge=0, le=1)
    """Share of the other surfaces' returns that come late, as after a second bounce."""
    late_m: float = Field(default=0.3, ge=0)
    """Mean of their exponential excess range."""


class RigTruth(Settings):
    """How the true rig differs from the stated one. The seed draws each error that is left out, for each axis.

    An error that is given outright is that of `camera` or `lidar`. Further sensors each draw their own.
    """

    lidar_shift_m: Vector | None = None
    """The LiDAR's true position less the stated, in the body's axes."""
    lidar_shift_sigma_m: NonNegativeFloat = 0.0
    """One sigma of its draw."""
    lidar_turn_deg: Vector | None = None
    """A rotation vector in the body's axes, from the LiDAR's stated attitude to the true one."""
    lidar_turn_sigma_deg: NonNegativeFloat = 0.0
    """One sigma of its draw."""
    shadow_turn_deg: Vector | None = None
    """A further turn of the LiDAR's mount, which grows in shadow and fades in the light."""
    shadow_turn_sigma_deg: NonNegativeFloat = 0.0
    """One sigma of its draw."""
    shadow_time_constant_s: float = Field(default=300.0, gt=0)
    """Of that growing and fading."""
    lidar_clock_s: float | None = Field(default=None, ge=-2, le=2)
    """The true time less the LiDAR's stamp, beyond `lidar.clock_offset_s`."""
    lidar_clock_sigma_s: float = Field(default=0.0, ge=0, le=0.5)
    """One sigma of its draw."""
    lidar_bias_sigma_m: NonNegativeFloat = 0.0
    """Each LiDAR under `lidars` draws its range bias with this sigma about `truth.lidar.bias_m`."""
    camera_shift_sigma_m: NonNegativeFloat = 0.0
    """Each camera but the datum draws a shift of its mount with this sigma."""
    camera_turn_sigma_deg: NonNegativeFloat = 0.0
    """Each camera but the datum draws a turn of its mount with this sigma."""
    camera_clock_sigma_s: float = Field(default=0.0, ge=0, le=0.5)
    """Each camera but the datum draws an offset of its clock with this sigma."""
    focal_scale: float | None = Field(default=None, ge=0.5, le=2)
    """The true focal length over the stated one."""
    focal_scale_sigma: float = Field(default=0.0, ge=0, le=0.1)
    """One sigma of its draw about 1."""
    accelerometer_m_s2: Vector | None = None
    """The bias on `chaser/imu`, in the body's axes."""
    accelerometer_sigma_m_s2: NonNegativeFloat = 0.0
    """One sigma of its draw."""
    gyro_bias_deg_h: Vector | None = None
    """The bias on the rate of `chaser/imu`, in the body's axes."""
    gyro_bias_sigma_deg_h: NonNegativeFloat = 0.0
    """One sigma of its draw."""
    gyro_walk_deg_root_h: NonNegativeFloat = 0.0
    """The gyro's angle random walk."""


class ShapeTruth(Settings):
    """How the true target's shape differs from its file."""

    scale: float = Field(default=1.0, ge=0.1, le=10)
    """Its size over the drawn one."""
    hinge_deg: dict[str, float] = {}
    """The angle of each hinge at t = 0, by its name."""
    hinge_rate_deg_s: dict[str, float] = {}
    """The rate of each hinge, by its name. One whose range is less than a whole turn stops at its end."""
    hinge_within_deg: NonNegativeFloat = 0.0
    """The seed draws each angle that is left out, evenly within this either way."""
    part_shift_sigma_m: NonNegativeFloat = 0.0
    """Each part but the bulkiest is displaced, with this sigma on each axis."""
    missing_one_of: tuple[str, ...] = ()
    """Names of parts. The seed chooses one, which is gone."""
    flap_m: NonNegativeFloat = 0.0
    """The side of a square of foil that has come loose from the bulkiest part."""


class OwnState(Settings):
    """What the chaser's own navigation reports, with one-sigma errors for each axis."""

    published: bool = True
    """False sends neither `chaser/odometry` nor `chaser/imu`."""
    position_m: float = Field(default=0.0, ge=0)
    """White noise."""
    velocity_m_s: float = Field(default=0.0, ge=0)
    """White noise."""
    attitude_deg: float = Field(default=0.0, ge=0)
    """White noise."""
    burn_error: float = Field(default=0.0, ge=0, le=1)
    """Each burn is measured too large or too small by this fraction."""
    silent_spans_s: tuple[Span, ...] = ()
    """Times when `chaser/odometry` sends nothing. `chaser/imu` goes on."""


class ThrustTruth(Settings):
    """How a commanded force differs from the one that acts."""

    scale_error: float = Field(default=0.0, ge=0, le=0.5)
    """It is too large or too small by this fraction. The seed chooses which."""
    turn_deg: float = Field(default=0.0, ge=0, le=30)
    """It is turned by this angle, about an axis of the body that the seed draws."""
    least_impulse_n_s: NonNegativeFloat = 0.0
    """A smaller impulse along an axis, between two readings, is not given."""


class Event(Settings):
    at_s: float = Field(ge=0)
    """When it starts."""
    duration_s: float = Field(default=10.0, gt=0)
    """How long it takes."""


class Burn(Event):
    delta_v_m_s: Vector
    """Of the chaser, in `lvlh`."""
    announced: bool = True
    """False keeps it off `chaser/imu`."""


class Slew(Event):
    turn_deg: Vector
    """A rotation vector in the chaser's body axes."""


class SpinChange(Event):
    delta_rate_rad_s: Vector
    """Of the target, in its own axes."""


class Truth(Settings):
    target: str | None = None
    """The simulator's own target, where it is not the `target` that navigation is told. It is given in the same way."""
    position_m: Vector = (-0.002, -31.17, 0.0)
    """Of the target's centre of mass at t = 0, in `lvlh`."""
    position_within_m: NonNegativeFloat = 0.0
    """The seed moves that position evenly within this either way, on each axis."""
    velocity_m_s: Vector | None = (-3.5e-6, -2.0e-6, 0.0)
    """As seen in `lvlh`. With `null`, it is along the track, and such that the target does not drift."""
    rpy_rad: Vector | None = (1.66, 2.27, -0.38)
    """Turns `target` into `lvlh`. With `null`, the seed draws any attitude."""
    rate_rad_s: Vector | None = (0.02, 0.02, 0.04)
    """Relative to `lvlh`, in `target` axes. With `null`, the seed draws any axis, and a rate within `spin_deg_s`."""
    spin_deg_s: tuple[NonNegativeFloat, NonNegativeFloat] = (1.0, 6.0)
    """The least and the greatest rate that is drawn."""
    inertia_kg_m2: Inertia | None = None
    """Left out, the target file's, or else that of the mesh as a uniform body."""
    centre_of_mass_m: Vector | None = None
    """In `target`. Left out, the target file's; for a bare mesh, that of a uniform body."""
    centre_of_mass_sigma_m: NonNegativeFloat = 0.0
    """If that is left out, the seed moves it with this sigma on each axis."""
    gravity_gradient: bool = True
    """Whether that torque acts."""
    braking_torque_n_m: float = Field(default=0.0, ge=0)
    """A torque against the spin, which the filter does not model."""
    wandering_torque_n_m: NonNegativeFloat = 0.0
    """Another such torque: a Gauss-Markov process with this sigma about each of the target's axes."""
    wandering_time_constant_s: float = Field(default=200.0, ge=1)
    """The time constant of that torque."""
    area_over_mass_m2_kg: tuple[float, float] = (0.01, 0.005)
    """Of the target and of the chaser, for drag and radiation pressure."""
    density_kg_m3: float = Field(default=2e-14, ge=0)
    """Of the air."""
    sun_phase_deg: float | None = Field(default=None, ge=0, le=180)
    """Fixes the Sun in `lvlh`, under a black sky. Left out, it follows the ephemeris (45 with no orbit)."""
    dark_spans_s: tuple[Span, ...] = ()
    """Times without sunlight, besides the Earth's shadow."""
    silent_spans_s: tuple[Span, ...] = ()
    """Times when no camera or LiDAR sends anything."""
    sensor_silent_spans_s: dict[str, tuple[Span, ...]] = {}
    """Times when one camera or LiDAR sends nothing, by its name, as in `{camera: [[60, 120]]}`."""
    far_range_m: float | None = Field(default=None, gt=0)
    """Beyond this range each camera and LiDAR sends only its first frame of every `far_period_s`."""
    far_period_s: float = Field(default=10.0, gt=0)
    """That period."""
    pointing: Literal["lvlh", "target", "free"] = "lvlh"
    """The chaser holds the axes of `lvlh`, or keeps its first camera on the target, whenever no torque is commanded.
    With `free` it starts as with `lvlh`, and a commanded one then follows its torque alone."""
    burns: tuple[Burn, ...] = ()
    """The chaser's manoeuvres."""
    slews: tuple[Slew, ...] = ()
    """Turns of the chaser, on top of `pointing`."""
    spin_changes: tuple[SpinChange, ...] = ()
    """Torques on the target that nothing announces."""
    outliers: float = Field(default=0.0, ge=0, le=1)
    """In a campaign, the share of corners moved to a wrong place, on top of the detector's own errors."""
    draw_prior: bool = False
    """Hand the filter a prior: the true initial state plus errors of the sigmas under `filter.prior`."""
    image: ImageSettings = ImageSettings()
    shake: PointingJitter = PointingJitter()
    lidar: LidarTruth = LidarTruth()
    chaser: OwnState = OwnState()
    thrust: ThrustTruth = ThrustTruth()
    rig: RigTruth = RigTruth()
    shape: ShapeTruth = ShapeTruth()


class World(Assignment):
    """All that the simulator is told."""

    duration_s: float = Field(default=600.0, gt=0, le=1e7)
    """Of a simulation."""
    seed: int = Field(default=0, ge=0)
    """Of a simulation's noise."""
    truth: Truth = Truth()
    controller: Literal["none", "guidance", "external"] = "none"
    """What answers on `chaser/wrench` in a run: nothing, the reference guidance, or a node of your own."""

    @model_validator(mode="after")
    def _scans_do_not_overlap(self) -> "World":
        for name, lidar in {"lidar": self.lidar, **self.all_lidars}.items():
            if self.truth.lidar.scan_s * lidar.rate_hz > 1 + 1e-9:
                key = name if name == "lidar" else f"lidars.{name}"
                raise ValueError(f"truth.lidar.scan_s: is longer than a period of {key}.rate_hz, {lidar.rate_hz:g} Hz")
        return self

    @model_validator(mode="after")
    def _silent_sensors_exist(self) -> "World":
        names = ["camera", "lidar", *self.cameras, *self.lidars]
        for name in self.truth.sensor_silent_spans_s:
            if name not in names:
                raise ValueError(f"truth.sensor_silent_spans_s: no sensor is named '{name}'; {suggestion(name, names)}")
        return self

    def start(self) -> tuple[Array, Array]:
        """Return the position and the velocity of the target's centre of mass at t = 0, in `lvlh`."""
        truth = self.truth
        position_m = truth.position_m + truth.position_within_m * generator(Stream.START, self.seed).uniform(-1, 1, 3)
        if truth.velocity_m_s is not None or self.orbit is None:
            return position_m, np.array(truth.velocity_m_s or (0.0, 0.0, 0.0))
        # Two orbits of one energy have one period.
        chaser = self.orbit.initial_state()
        (axes,) = lvlh_axes(chaser[None])
        own_m_s, j2 = chaser[3:] @ axes, J2 if self.j2 else 0.0
        carried_m_s = own_m_s + np.cross([0, 0, own_m_s[1] / np.linalg.norm(chaser[:3])], position_m)
        rise = potential(chaser[:3] + axes @ position_m, j2) - potential(chaser[:3], j2)
        along_m_s = np.sqrt(own_m_s @ own_m_s - 2 * rise - carried_m_s[0] ** 2 - carried_m_s[2] ** 2)
        return position_m, np.array([0.0, along_m_s - carried_m_s[1], 0.0])

    def tumble(self) -> tuple[Rotation, Array]:
        """Return the target's attitude and rate at t = 0. The seed draws whichever is null."""
        truth = self.truth
        rng = generator(Stream.TUMBLE, self.seed)
        attitude = Rotation.from_quat(rng.normal(size=4))
        axis = rng.normal(size=3)
        rate = np.radians(rng.uniform(min(truth.spin_deg_s), max(truth.spin_deg_s))) * axis / np.linalg.norm(axis)
        return (
            attitude if truth.rpy_rad is None else Rotation.from_euler("xyz", truth.rpy_rad),
            rate if truth.rate_rad_s is None else np.array(truth.rate_rad_s),
        )
