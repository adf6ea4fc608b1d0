"""The attitude joins and leaves in flight. The translation and the calibration carry across, with their covariance."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

from relnav_filter.core.blocks import Belief, States
from relnav_filter.core.ukf import Measurement, Unscented, precision_of
from relnav_filter.states import motion
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_filter.states.motion import MOTION
from relnav_filter.states.scale import OF_TARGET, SCALE
from relnav_filter.tracking.point.layouts import PointLayouts, believing, cartesian, coordinates, places
from relnav_io.arrays import Array

_OF_CENTRE = (MOTION, CENTRE_OF_MASS, SCALE)
_AGREES = float(chdtri(6, 1e-3))
"""A point track that is farther than this from the first pose is left out. The pose can do without it."""


def without_attitude(ukf: Unscented, layouts: PointLayouts, pose: Belief) -> Belief:
    """Give the marginal of a track's centre of mass and calibrations."""
    names = layouts.calibrations

    def kept(states: States) -> Array:
        return np.hstack([_centre(states), *(states[name] for name in names)])

    return believing(layouts.position, names, *ukf.transform(pose, kept, (*_OF_CENTRE, *names)))


def with_attitude(ukf: Unscented, layouts: PointLayouts, point: Belief, found: Belief) -> Belief:
    """Give a new track's first belief, with all that the point track has learnt, if that says more of the velocity.

    The chaser's calibrations c take the point track's marginal. Its translation given those, x = x0 + A (c - c0), is
    then a measurement of the new track. So the prior of c, which both tracks began with, counts once.
    """
    names = layouts.chaser_calibrations
    mean, covariance = cartesian(point, names)
    if covariance[3:6, 3:6].trace() > found.covariance_of(MOTION)[3:6, 3:6].trace():
        return found
    belief, among = Belief(found.layout, found.mean.copy(), found.covariance.copy()), places(found.layout, names)
    belief.mean[among] = mean[6:]
    belief.covariance[among] = belief.covariance[:, among] = 0
    belief.covariance[np.ix_(among, among)] = covariance[6:, 6:]
    A = covariance[:6, 6:] @ np.linalg.pinv(covariance[6:, 6:])
    noise = coordinates(point.layout).stretch(point) * (covariance[:6, :6] - A @ covariance[6:, :6])

    def predict(states: States) -> Array:
        return np.asarray(_centre(states) - (states.values[:, among] - mean[6:]) @ A.T)

    innovation = ukf.innovation(belief, Measurement(mean[:6], noise, predict, (*_OF_CENTRE, *names)))
    if innovation.residual @ precision_of(innovation.covariance) @ innovation.residual > _AGREES:
        return found
    return ukf.update(belief, innovation)[0]


def _centre(states: States) -> Array:
    """Give the position and the velocity of the centre of mass: p + R c and v + R (w x c)."""
    values, centre_m = states[MOTION], states[CENTRE_OF_MASS] * states[SCALE][:, OF_TARGET, None]
    turns = Rotation.from_quat(motion.quaternion(values))
    arms = turns.apply(centre_m), turns.apply(np.cross(motion.rate(values), centre_m))
    return np.asarray(values[:, :6] + np.hstack(arms))
