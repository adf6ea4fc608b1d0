"""What a track without an attitude starts from: a prior, a TLE, or one glimpse."""

import math

import numpy as np
from scipy.linalg import block_diag

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.orbit import Orbit, lvlh_axes
from relnav_dynamics.relative import fly_chaser
from relnav_dynamics.sun import days_since_j2000
from relnav_dynamics.teme import R_eme2000_teme
from relnav_filter.core.blocks import Belief
from relnav_filter.sensors.point_view import Glimpse
from relnav_filter.settings import Prior
from relnav_filter.states import point
from relnav_filter.states.translation import ACCELEROMETER
from relnav_filter.tracking.point.layouts import PointLayouts, believing
from relnav_io.arrays import Array
from relnav_io.settings import validate

_TLE_SIGMAS_M, _TLE_SIGMAS_M_S = (300.0, 2000.0, 400.0), (0.5, 0.6, 0.5)
"""The errors of a TLE that is a day or two old, in a low orbit."""
_SPEED_M_S, _SPEED_PER_S = 0.5, 5e-4
"""The sigma of a first velocity: that of a final approach, and half of a low orbit's rate times the range."""
_QUIET_SIGMAS = 4.0
"""Of the accelerometer's bias. A reading that is farther out is a burn."""
_GENEROUS = 5.0
"""The glimpse is fused afterwards, so the belief that it starts is this many times as wide as its errors."""
_WIDEST = 0.1
_SIZED_SIGMA, _UNSIZED_SIGMA = 1.0, 0.8
"""In radians, and of ln r. With no size, the range is taken as that sigma beyond where the target would show one."""


def stated(prior: Prior, chaser: Chaser, t: float) -> tuple[Array, Array] | None:
    """Give the translation of `filter.prior` and its covariance, if it has one."""
    if prior.tle:
        sigmas = np.array(
            [*(prior.position_sigmas_m or _TLE_SIGMAS_M), *(prior.velocity_sigmas_m_s or _TLE_SIGMAS_M_S)]
        )
        return _from_tle(prior.tle, chaser, t), np.diag(sigmas**2)
    if prior.position_m is None:
        return None
    return np.array([*prior.position_m, *prior.velocity_m_s]), np.diag(prior.sigmas[:6] ** 2)


def _from_tle(tle: tuple[str, str], chaser: Chaser, t: float) -> Array:
    own, moment = chaser.inertial_state(t), chaser.moment(t)
    assert own is not None  # the settings have checked that there is an orbit
    target = validate(Orbit, {"tle": tle, "epoch": moment}, "filter.prior").initial_state().reshape(2, 3)
    if not chaser.is_teme:
        target = target @ R_eme2000_teme(days_since_j2000(moment)).T
    position_m, velocity_m_s = (target - own.reshape(2, 3)) @ lvlh_axes(own[None])[0]
    lvlh_rate = fly_chaser(own, 0.0, chaser.j2)[1][0, 1:4]
    return np.concatenate([position_m, velocity_m_s - np.cross(lvlh_rate, position_m)])


def centred_on_quiet(belief: Belief, chaser: Chaser) -> bool:
    """Start the accelerometer's bias at what it reads, if a bias can explain that. Give whether it has read anything.

    A chaser mostly coasts. The sigma stays as wide, in case it does not. But a bias that starts far off is a thrust
    whose effect goes with one over the range, and so seems to reveal the range.
    """
    reading_m_s2, sigmas = chaser.recent_thrust(), np.sqrt(belief.covariance_of(ACCELEROMETER).diagonal())
    if reading_m_s2 is not None and (np.abs(reading_m_s2 - belief[ACCELEROMETER]) < _QUIET_SIGMAS * sigmas).all():
        belief[ACCELEROMETER][:] = reading_m_s2
    return reading_m_s2 is not None


def glimpsed(layouts: PointLayouts, glimpse: Glimpse, *, measures_range: bool) -> Belief:
    """Give a wide belief around a glimpse."""
    range_m = glimpse.range_m
    across = _GENEROUS * glimpse.scatter_rad
    if measures_range:
        sigmas = np.full(3, math.hypot(across, _WIDEST))
    elif math.isfinite(glimpse.range_sigma):
        sigmas = np.array([_SIZED_SIGMA, across, across])
    else:
        range_m *= math.exp(_UNSIZED_SIGMA)
        sigmas = np.array([_UNSIZED_SIGMA, across, across])
    axes = np.vstack([glimpse.direction, point.across(glimpse.direction)])
    speed_m_s = math.hypot(_SPEED_M_S, _SPEED_PER_S * range_m)
    covariance = block_diag(axes.T * (range_m * sigmas) ** 2 @ axes, speed_m_s**2 * np.eye(3))
    mean = np.concatenate([glimpse.origin_m + range_m * glimpse.direction, np.zeros(3)])
    return believing(layouts.position if measures_range else layouts.bearing, (), mean, covariance)
