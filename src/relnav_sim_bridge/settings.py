"""A scenario's `truth:` section, which only the simulator reads."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from relnav_dynamics.setup import Setup
from relnav_io.settings import Inertia, Settings, Vector
from relnav_sim_bridge.imaging import ImageSettings


def _in_order(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] >= span[1]:
        raise ValueError("a span is [start, end], with the start first")
    return span


Span = Annotated[tuple[float, float], AfterValidator(_in_order)]


class Shake(Settings):
    """A turn of the camera alone, drawn anew for each frame."""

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
    position_m: Vector = (-0.002, -31.17, 0.0)
    """Of the target at t = 0, in `lvlh`."""
    velocity_m_s: Vector = (-3.5e-6, -2.0e-6, 0.0)
    """As seen in `lvlh`."""
    rpy_rad: Vector = (1.66, 2.27, -0.38)
    """Turns `target` into `lvlh`."""
    rate_rad_s: Vector = (0.02, 0.02, 0.04)
    """Relative to `lvlh`, in `target` axes."""
    inertia_kg_m2: Inertia | None = None
    """Left out, the target file's."""
    gravity_gradient: bool = True
    """Whether that torque acts."""
    braking_torque_n_m: float = Field(default=0.0, ge=0)
    """A torque against the spin, which the filter does not model."""
    area_over_mass_m2_kg: tuple[float, float] = (0.01, 0.005)
    """Of the target and of the chaser, for drag and radiation pressure."""
    density_kg_m3: float = Field(default=2e-14, ge=0)
    """Of the air."""
    sun_phase_deg: float | None = Field(default=None, ge=0, le=180)
    """Fixes the Sun in `lvlh`, under a black sky. Left out, it follows the ephemeris (45 with no orbit)."""
    dark_spans_s: tuple[Span, ...] = ()
    """Times without sunlight, besides the Earth's shadow."""
    silent_spans_s: tuple[Span, ...] = ()
    """Times when neither sensor sends anything."""
    pointing: Literal["lvlh", "target"] = "lvlh"
    """The chaser holds the axes of `lvlh`, or keeps its camera on the target."""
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
    shake: Shake = Shake()
    lidar: LidarTruth = LidarTruth()
    chaser: OwnState = OwnState()


class World(Setup):
    """All that the simulator is told."""

    duration_s: float = Field(default=600.0, gt=0, le=1e7)
    """Of a simulation."""
    seed: int = Field(default=0, ge=0)
    """Of a simulation's noise."""
    truth: Truth = Truth()
