"""The chaser as a vehicle, and where it is to go."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from relnav_geometry.target import Target
from relnav_io.errors import InputError, suggestion
from relnav_io.settings import Settings, Vector


class Vehicle(Settings):
    mass_kg: PositiveFloat = 1600.0
    """It stays the same as fuel is spent."""
    inertia_kg_m2: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = (2000.0, 2000.0, 2000.0)
    """About the body's axes, which are its principal axes."""
    max_force_n: PositiveFloat = 200.0
    """Along each of the body's axes."""
    max_torque_n_m: PositiveFloat = 30.0
    """About each of them."""
    least_impulse_n_s: NonNegativeFloat = 0.0
    """The least that its thrusters give along an axis in a second. Navigation takes a smaller change of `chaser/imu`
    from its resting value for no thrust. Zero allows any thrust, however small."""
    radius_m: NonNegativeFloat = 1.0
    """Of a sphere about the centre of mass that holds the whole chaser. Every clearance is from that sphere."""


class Goal(Settings):
    position_m: Vector
    """Where the chaser's centre is to be, in `target`."""
    facing: str = "target"
    """The frame of the target that the datum sensor is to look at."""
    hold_s: PositiveFloat = 120.0
    """How long it is to stay."""
    within_m: PositiveFloat = 0.1
    """The tolerance of the position."""
    within_deg: float = Field(default=2.0, gt=0, lt=180)
    """The tolerance of the direction in which it looks."""

    def faced_m(self, target: Target) -> Vector:
        """Give the place that it looks at, in `target`."""
        places = {"target": (0.0, 0.0, 0.0)} | {name: frame.position_m for name, frame in target.frames.items()}
        if self.facing not in places:
            raise InputError(f"goal.facing: the target has no frame '{self.facing}'; {suggestion(self.facing, places)}")
        return places[self.facing]
