"""The Earth's constants, and an orbit given by elements or by a TLE."""

import math
from datetime import datetime, timedelta, timezone

import numpy as np
from pydantic import Field, field_validator, model_validator
from scipy.spatial.transform import Rotation
from sgp4.api import Satrec

from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import cross, dot, triple
from relnav_io.arrays import Array
from relnav_io.settings import Settings

MU_M3_S2 = 3.986004418e14
EARTH_RADIUS_M = 6378137.0
J2 = 1.08262668e-3
J2000 = datetime(2000, 1, 1, 12, tzinfo=timezone.utc)
DEFAULT_EPOCH = datetime(2026, 3, 20, 12, tzinfo=timezone.utc)


def check_tle(lines: tuple[str, ...]) -> None:
    for number, line in enumerate(lines, 1):
        checksum = sum(int(c) if c.isdigit() else c == "-" for c in line[:68]) % 10
        if not line.startswith(f"{number} ") or line[68:69] != str(checksum):
            raise ValueError(f"tle: line {number} is not 69 characters with a valid checksum")


class Orbit(Settings):
    """The chaser's orbit at t = 0. The defaults are ENVISAT's."""

    semi_major_axis_m: float = Field(default=7144600.0, gt=0, le=1e9)
    """Osculating, like the other elements."""
    eccentricity: float = Field(default=0.00012, ge=0, lt=1)
    """Zero for a circle."""
    inclination_deg: float = Field(default=98.43, ge=0, le=180)
    """To the equator."""
    raan_deg: float = 0.0
    """Right ascension of the ascending node."""
    arg_periapsis_deg: float = 0.0
    """From the ascending node."""
    true_anomaly_deg: float = 0.0
    """From periapsis."""
    epoch: datetime | None = None
    """UTC at t = 0, which places the Sun. Left out, the TLE's epoch to the second, or noon on 2026-03-20."""
    tle: tuple[str, str] | None = None
    """The two lines of a TLE. They replace the elements, switch J2 on, and make the inertial frame TEME."""

    @field_validator("epoch")
    @classmethod
    def _in_utc(cls, epoch: datetime | None) -> datetime | None:
        if epoch and not 1971 <= epoch.year <= 2037:
            raise ValueError("must be from 1971 to 2037, which is what a ROS stamp can hold")
        return epoch and epoch.replace(tzinfo=epoch.tzinfo or timezone.utc)

    @model_validator(mode="after")
    def _above_ground(self) -> "Orbit":
        if self.tle:
            self.initial_state()
        elif self.semi_major_axis_m * (1 - self.eccentricity) < EARTH_RADIUS_M + 1e5:
            raise ValueError("semi_major_axis_m: the orbit dips below 100 km; give metres from the Earth's centre")
        return self

    def _satellite(self) -> Satrec:
        check_tle(self.tle or ())
        return Satrec.twoline2rv(*self.tle or ())

    @property
    def start(self) -> datetime:
        if self.epoch or not self.tle:
            return self.epoch or DEFAULT_EPOCH
        satellite = self._satellite()
        days = satellite.jdsatepoch - 2451545.0 + satellite.jdsatepochF
        return J2000 + timedelta(seconds=round(86400 * days))  # whole, as a simulation's first stamp is

    def initial_state(self) -> Array:
        """Inertial position and velocity."""
        if self.tle:
            fault, position_km, velocity_km_s = self._satellite().sgp4(
                2451545.0, (self.start - J2000) / timedelta(days=1)
            )
            if fault:
                raise ValueError("tle: SGP4 cannot carry it to the epoch")
            return np.array([1e3 * km for km in (*position_km, *velocity_km_s)])
        e, anomaly = self.eccentricity, math.radians(self.true_anomaly_deg)
        cos = math.cos(anomaly)
        sin = math.sin(anomaly)
        rectum = self.semi_major_axis_m * (1 - e * e)
        in_plane = [
            np.array([cos, sin, 0]) * rectum / (1 + e * cos),
            np.array([-sin, e + cos, 0]) * math.sqrt(MU_M3_S2 / rectum),
        ]
        turn = Rotation.from_euler("ZXZ", [self.raan_deg, self.inclination_deg, self.arg_periapsis_deg], degrees=True)
        return np.asarray(turn.apply(in_plane)).ravel()


def potential(position_m: Array, j2: float) -> float:
    """The Earth's, for each kilogram at that inertial position."""
    radius_m = float(np.linalg.norm(position_m))
    oblateness = j2 * (EARTH_RADIUS_M / radius_m) ** 2 * (3 * (position_m[2] / radius_m) ** 2 - 1) / 2
    return float(-MU_M3_S2 / radius_m * (1 - oblateness))


@kernel
def lvlh_axes(states: Array) -> Array:
    """R_inertial_lvlh for each row of inertial position and velocity."""
    axes = np.empty((len(states), 3, 3))
    for n in range(len(states)):
        radial = triple(states[n], 0)
        normal = cross(radial, triple(states[n], 3))
        for column, axis in enumerate((radial, cross(normal, radial), normal)):
            for row in range(3):
                axes[n, row, column] = axis[row] / np.sqrt(dot(axis, axis))
    return axes
