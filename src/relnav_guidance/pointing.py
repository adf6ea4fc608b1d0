"""The torque that keeps the sensors on the craft. The roll about their axis is free, and only its rate is held."""

import math

import numpy as np

from relnav_dynamics.vehicle import Vehicle
from relnav_guidance.own_state import OwnState
from relnav_io.arrays import Array

_RATE_GAIN, _ANGLE_GAIN = 0.8, 0.25
"""Per second. At one step a second they damp the error about critically."""
_FASTEST_SLEW_RAD_S = math.radians(3)
"""On top of the sight's own rate. A faster one would smear a scan."""


def turn_between(start: Array, end: Array) -> Array:
    """Give the least turn from one direction to another, as a rotation vector."""
    axis = np.cross(start, end)
    sine = math.hypot(*axis.tolist())
    return np.asarray(axis * math.atan2(sine, start @ end) / (sine + 1e-300))


def torque_n_m(sights: Array, boresight: Array, own: OwnState, chaser: Vehicle, roll_rad_s: float = 0.0) -> Array:
    """`sights` are the directions in `lvlh` to look in now, and after one second and two."""
    R_lvlh_body = own.R_lvlh_body()
    now, soon, later = sights @ R_lvlh_body
    first_rad_s, second_rad_s = turn_between(now, soon), turn_between(soon, later)
    feedforward_rad_s2 = second_rad_s - first_rad_s
    slew_rad_s = _ANGLE_GAIN * turn_between(boresight, now)
    slew_rad_s /= max(np.linalg.norm(slew_rad_s) / _FASTEST_SLEW_RAD_S, 1.0)
    wanted_rad_s = first_rad_s - feedforward_rad_s2 / 2 + slew_rad_s + own.mean_motion * R_lvlh_body[2]
    wanted_rad_s += roll_rad_s * boresight
    inertia = np.array(chaser.inertia_kg_m2)
    gyroscopic_n_m = np.cross(own.rate_rad_s, inertia * own.rate_rad_s)
    torque = inertia * (feedforward_rad_s2 + _RATE_GAIN * (wanted_rad_s - own.rate_rad_s)) + gyroscopic_n_m
    torque = within(torque, chaser.max_torque_n_m)
    own.spinning_up_rad_s2 = (torque - gyroscopic_n_m) / inertia
    return torque


def within(vector: Array, most: float) -> Array:
    """Shorten a vector until each of its terms is within the limit."""
    return np.asarray((vector / max(np.abs(vector).max() / most, 1.0)).clip(-most, most))
