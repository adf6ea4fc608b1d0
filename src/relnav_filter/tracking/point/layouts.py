"""The state of a track without an attitude, and how a belief is carried between its coordinates."""

from collections.abc import Sequence

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.blocks import Belief, Layout
from relnav_filter.sensors.base import Sensor
from relnav_filter.settings import FilterSettings
from relnav_filter.states.motion import TRANSLATION
from relnav_filter.states.point import CartesianPoint, LogSphericalPoint
from relnav_io.arrays import Array


class PointLayouts:
    """Both have the chaser's blocks and the sensors' mounts, which are the very blocks of a track with a pose."""

    def __init__(self, settings: FilterSettings, chaser: Chaser, sensors: Sequence[Sensor]) -> None:
        own = [block for sensor in sensors if sensor.is_own_state for block in sensor.blocks()]
        blocks = [*own, *(block for sensor in sensors if sensor.point_view for block in sensor.point_view.blocks())]
        self.position = Layout([CartesianPoint(settings, chaser), *blocks])
        self.bearing = Layout([LogSphericalPoint(settings, chaser), *blocks])
        self.others = tuple(block.name for block in self.position.free if block.name != TRANSLATION)
        self.calibrations = tuple(name for name in self.others if self.position.blocks[name].outlives_track)
        self.chaser_calibrations = tuple(block.name for block in own if block.name in self.calibrations)

    def converted(self, belief: Belief, layout: Layout) -> Belief:
        return believing(layout, self.others, *cartesian(belief, self.others))


def coordinates(layout: Layout) -> CartesianPoint:
    block = layout.blocks[TRANSLATION]
    assert isinstance(block, CartesianPoint)
    return block


def places(layout: Layout, names: Sequence[str]) -> Array:
    """Give those blocks' places in the covariance, in the order of the names."""
    return np.concatenate([np.empty(0, int), *(layout.indices(name) for name in names)])


def cartesian(belief: Belief, others: Sequence[str] = ()) -> tuple[Array, Array]:
    """Give the mean and the covariance of the position, the velocity and then those blocks, to first order."""
    among = places(belief.layout, (TRANSLATION, *others))
    jacobian = np.eye(len(among))
    jacobian[:6, :6] = coordinates(belief.layout).jacobian(belief[TRANSLATION])
    mean = np.concatenate([belief[TRANSLATION][:6], *(belief[name] for name in others)])
    return mean, jacobian @ belief.covariance[np.ix_(among, among)] @ jacobian.T


def believing(layout: Layout, others: Sequence[str], mean: Array, covariance: Array) -> Belief:
    """This is the inverse of `cartesian`. The blocks that are not named keep their priors."""
    belief, among = layout.prior(), places(layout, (TRANSLATION, *others))
    belief[TRANSLATION][:] = coordinates(layout).mean_of(mean[:6])
    belief.mean[among[6:]] = mean[6:]
    inverse = np.eye(len(among))
    inverse[:6, :6] = np.linalg.inv(coordinates(layout).jacobian(belief[TRANSLATION]))
    carried = inverse @ covariance @ inverse.T
    belief.covariance[np.ix_(among, among)] = (carried + carried.T) / 2
    return belief
