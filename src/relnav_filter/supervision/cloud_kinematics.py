"""From the poses of a few clouds to the motion that starts a track."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relnav_geometry.pose import Pose
from relnav_geometry.rotations import turn_into
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.rays import moved, shifting, step_between
from relnav_perception.lidar.surface import Surface

_STEADY_RAD = 0.1
_STEADY_SHARE = 0.5
"""A pose may miss a steady motion by that angle, or the arc of it, plus this share of the step to it."""
_GENEROUS_SIGMAS = 3.0
_LEAST_SIGMA_RAD = 0.005


@dataclass(frozen=True, eq=False)
class Sighting:
    t: float
    pose: Pose
    """In `lvlh`."""
    covariance: Array | None


@dataclass(frozen=True, eq=False)
class Kinematics:
    """The motion of the target's origin, good enough to start a track from."""

    t: float
    state: Array
    """Position, velocity and quaternion (x, y, z, w) of `target` in `lvlh`, then its rate in its own axes."""
    covariance: Array
    """12 x 12, with the attitude as a small turn about `lvlh`'s axes. It is generous, and allows for the range bias."""


def _steps(sightings: Sequence[Sighting], surface: Surface) -> tuple[Array, Array]:
    """Each one's time, and the shift of the mesh's centre and the turn to it, from the last."""
    last = sightings[-1]
    steps = [step_between(last.pose, sighting.pose, surface.centre_m) for sighting in sightings]
    return np.array([sighting.t - last.t for sighting in sightings], float), np.array(steps)


def twist_of(sightings: Sequence[Sighting], surface: Surface) -> Array:
    """The velocity of the mesh's centre and the rate, in `lvlh`, by least squares. Zero for a single sighting."""
    times_s, steps = _steps(sightings, surface)
    times_s -= times_s.mean()
    return np.asarray(times_s @ steps / (times_s @ times_s + 1e-12))


def is_steady(sightings: Sequence[Sighting], surface: Surface) -> bool:
    """Whether the last pose is about where the ones before it were heading."""
    if len(sightings) < 3:
        return True
    expected = twist_of(sightings[:-1], surface) * (sightings[-1].t - sightings[-2].t)
    missed = step_between(sightings[-2].pose, sightings[-1].pose, surface.centre_m) - expected
    scale = np.repeat([1 / surface.size_m, 1], 3)
    return bool(np.linalg.norm(missed * scale) < _STEADY_RAD + _STEADY_SHARE * np.linalg.norm(expected * scale))


def kinematics(sightings: Sequence[Sighting], surface: Surface, t: float) -> Kinematics:
    """The motion at `t`, which is near the last sighting's time. That sighting has a covariance."""
    last, twist = sightings[-1], twist_of(sightings, surface)
    assert last.covariance is not None
    times_s, steps = _steps(sightings, surface)
    span_s, rate = float(np.ptp(times_s)), float(np.linalg.norm(twist[3:]))
    pose = moved(last.pose, twist * (t - last.t), surface.centre_at(last.pose))
    arm_m = pose.R_camera_target @ surface.centre_m
    to_centre = shifting(arm_m)[:6, :6]

    scatter = np.var(steps - np.outer(times_s, twist), axis=0).reshape(2, 3).sum(axis=1)
    reach = np.array([surface.spread_m, 1])
    each = to_centre @ last.covariance @ to_centre.T + np.diag(np.repeat(scatter + (_LEAST_SIGMA_RAD * reach) ** 2, 3))
    # The fitted twist is that of the span's middle, and a tumble turns it by up to the rate times half the span.
    turning = np.diag(np.repeat(rate**2 * span_s / 2 * reach, 3) ** 2)
    covariance = np.zeros((12, 12))
    covariance[:6, :6] = _GENEROUS_SIGMAS**2 * each
    covariance[6:, 6:] = _GENEROUS_SIGMAS**2 * 2 * each / span_s**2 + turning
    covariance[:6, :6] += covariance[6:, 6:] * (t - last.t) ** 2

    change = np.kron(np.eye(2), shifting(-arm_m)[:6, :6])
    change[9:, 9:] = pose.R_camera_target.T
    change = change[[0, 1, 2, 6, 7, 8, 3, 4, 5, 9, 10, 11]]
    velocity = twist[:3] - np.cross(twist[3:], arm_m)
    state = np.concatenate(
        [pose.position_m, velocity, turn_into(pose.R_camera_target), twist[3:] @ pose.R_camera_target]
    )
    return Kinematics(t, state, change @ covariance @ change.T)
