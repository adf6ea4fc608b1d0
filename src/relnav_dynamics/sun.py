"""Where the Sun is, and how much of it the Earth hides."""

from datetime import datetime, timedelta

import numpy as np

from relnav_dynamics.orbit import EARTH_RADIUS_M, J2000
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import Triple, dot
from relnav_io.arrays import Array

SUN_RADIUS_RAD = 0.00465


def days_since_j2000(moment: datetime) -> float:
    return (moment - J2000) / timedelta(days=1)


@kernel
def sun_direction(days: float) -> Triple:
    """Unit vector in the inertial frame, by the Astronomical Almanac's short series (good to 0.01 degrees)."""
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * days)
    return np.cos(longitude), np.cos(obliquity) * np.sin(longitude), np.sin(obliquity) * np.sin(longitude)


@kernel
def sunlight(position_m: Triple, sun: Triple) -> float:
    """The share of the Sun's disc above the Earth's limb, which is straight at that scale."""
    radius_m = np.sqrt(dot(position_m, position_m))
    clearance_rad = np.arccos(max(-1.0, min(-dot(position_m, sun) / radius_m, 1.0))) - np.arcsin(
        EARTH_RADIUS_M / radius_m
    )
    height = max(-1.0, min(clearance_rad / SUN_RADIUS_RAD, 1.0))
    return float(0.5 + (np.arcsin(height) + height * np.sqrt(1 - height * height)) / np.pi)


@kernel
def lighting(days: Array, positions_m: Array) -> tuple[Array, Array]:
    """`sun_direction` and `sunlight` along a trajectory."""
    directions, light = np.empty((len(days), 3)), np.empty(len(days))
    for k in range(len(days)):
        sun = sun_direction(days[k])
        directions[k, 0], directions[k, 1], directions[k, 2] = sun
        light[k] = sunlight((positions_m[k, 0], positions_m[k, 1], positions_m[k, 2]), sun)
    return directions, light
