"""The frame of a TLE, TEME, against EME2000."""

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_io.arrays import Array

_ARCSECOND = np.pi / 648_000
_PRECESSION = np.array([[2306.2181, 0.30188], [2004.3109, -0.42665], [2306.2181, 1.09468]])
"""In arcseconds, by Julian centuries and their square."""
_LONGITUDES_DEG = np.array([[125.04452, -1934.136261], [280.4665, 36000.7698], [218.3165, 481267.8813]])
"""The mean ones of the Moon's node, the Sun and the Moon, and their changes in a century."""


def R_eme2000_teme(days: float) -> Array:
    """By the precession of IAU 1976 and the four largest terms of the nutation of IAU 1980. `days` are since J2000.

    It is good to half an arcsecond, or 20 m in a low orbit, which is far inside a TLE's own error.
    """
    T = days / 36525
    zeta, theta, z = _ARCSECOND * _PRECESSION @ (T, T * T)
    obliquity = _ARCSECOND * (84381.448 - 46.815 * T)
    node, sun, moon = np.radians(_LONGITUDES_DEG @ (1, T))
    angles = np.array([node, 2 * sun, 2 * moon, 2 * node])
    in_longitude = _ARCSECOND * np.sin(angles) @ (-17.20, -1.32, -0.23, 0.21)
    in_obliquity = _ARCSECOND * np.cos(angles) @ (9.20, 0.57, 0.10, -0.09)
    true_of_teme = Rotation.from_euler("z", in_longitude * np.cos(obliquity))
    mean_of_true = Rotation.from_euler("xzx", [-obliquity - in_obliquity, -in_longitude, obliquity])
    eme2000_of_mean = Rotation.from_euler("zyz", [-z, theta, -zeta])
    return np.asarray((eme2000_of_mean * mean_of_true * true_of_teme).as_matrix())
