"""The attitude of a body of revolution whose roll no sensor sees.

Its roll is a gauge: nothing depends on it, and nothing shows it. So the filter fixes the gauge, which keeps the
covariance narrow enough to be linear, and the roll's true spread is added only to what is published.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.blocks import States, Step
from relnav_filter.settings import FilterSettings
from relnav_filter.states import motion
from relnav_filter.states.attitude import Attitude
from relnav_filter.states.motion import MOTION
from relnav_geometry.symmetry import Symmetry
from relnav_io.arrays import Array

ROLL_RATE_SIGMA_RAD_S = 0.1
"""Spent stages have been seen to roll at several degrees a second."""


class AxialAttitude(Attitude):
    def __init__(self, settings: FilterSettings, chaser: Chaser, axis: Array, centre_m: Array) -> None:
        super().__init__(settings, chaser)
        self._axis = axis
        self._centre_m = centre_m

    def propagate(self, points: States, step: Step) -> None:
        """Each sigma point is then rolled back to the central one's roll."""
        super().propagate(points, step)
        attitudes = Rotation.from_quat(motion.quaternion(points[MOTION]))
        rolls_rad = (attitudes[0].inv() * attitudes).as_rotvec() @ self._axis
        points[MOTION][:] = relabelled(
            points[MOTION], Rotation.from_rotvec(-np.outer(rolls_rad, self._axis)), self._centre_m
        )


def relabelled(values: Array, turns: Rotation, centre_m: Array) -> Array:
    """The same motions, once the frame `target` is turned about that point of the body."""
    attitudes, rates = Rotation.from_quat(motion.quaternion(values)), motion.rate(values).copy()
    moved_m = centre_m - turns.apply(centre_m)
    position_m = motion.position(values) + attitudes.apply(moved_m)
    velocity_m_s = motion.velocity(values) + attitudes.apply(np.cross(rates, moved_m))
    return np.hstack([position_m, velocity_m_s, (attitudes * turns).as_quat(), turns.inv().apply(rates)])


def roll_spread(symmetry: Symmetry, value: Array, *, angle: bool) -> Array:
    """What an unknown roll rate adds to the motion's covariance, and with `angle`, an unknown roll.

    An origin that is off the axis could be anywhere on its circle, and the rate across the axis could point any way.
    """
    if (axis := symmetry.axis) is None:
        return np.zeros((12, 12))
    along, rate = np.outer(axis, axis), motion.rate(value)
    across, R = np.eye(3) - along, motion.attitude_matrix(value)
    radius_m2 = float(symmetry.centre_m @ across @ symmetry.centre_m)
    speed_m2_s2 = radius_m2 * (ROLL_RATE_SIGMA_RAD_S**2 + angle * float(rate @ rate))
    pose, rates = np.zeros((2, 6, 6))
    rates[:3, :3] = speed_m2_s2 * np.eye(3)
    rates[3:, 3:] = ROLL_RATE_SIGMA_RAD_S**2 * along
    if angle:
        pose[:3, :3] = 1.5 * radius_m2 * R @ across @ R.T
        pose[3:, 3:] = math.pi**2 / 3 * R @ along @ R.T
        rates[3:, 3:] += 1.5 * float(rate @ across @ rate) * across
    return motion.joined(pose, rates)
