"""A LiDAR's view of the target as a point: the mean of its returns, from one to any number."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from relnav_filter.sensors.point_view import OFFSET_GAINS, OFFSET_MEMORIES_S, Glimpse, PointView
from relnav_filter.sensors.pose_sensor import PoseSensor
from relnav_filter.sensors.sight import Mount
from relnav_filter.states.extent import Extent
from relnav_geometry.measurements import Scan
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.rays import evenly, lengths
from relnav_perception.lidar.search.regions import is_partial

if TYPE_CHECKING:
    from relnav_filter.sensors.lidar.base import CloudReading

_MOST_RETURNS = 500
"""More do not move the mean."""
_ALONE = 0.8
"""The target must give this share of the returns. In a scene, only its shape can tell it from the rest."""
_CONFIRMING_CLOUDS, _CONFIRMING_RETURNS = 2, 8
"""So many must have come from one place. Stray returns seldom do."""
_FASTEST_M_S, _LONGEST_GAP_S = 3.0, 30.0
"""A rendezvous within a LiDAR's reach is slower, and a far target stays between the beams for less time."""
_SPREAD_SHARE = 0.06
"""Of the shape's spread, in the offset's mean square. It fits four craft at random attitudes."""
_MOST_PARTIAL_SHARE = 0.4
"""Of the mean squared distance from the surface to the centre of mass. A view of a part is still a mean over it."""


@dataclass(eq=False)
class _Chain:
    """The clouds in a row that have had their centre at about one place."""

    t: float = -math.inf
    centre_m: Array = field(default_factory=lambda: np.zeros(3))
    clouds: int = 0
    returns: int = 0
    is_partial: bool = False


class ReturnsView(PointView):
    measures_range = True
    memory: _Chain

    def __init__(self, sensor: PoseSensor, extent: Extent) -> None:
        super().__init__(sensor.name, sensor.mount_block, extent, OFFSET_MEMORIES_S)
        self._sensor = sensor
        self.memory = _Chain()

    def look(self, t: float, reading: "CloudReading", range_m: float | None, *, is_needed: bool) -> list[Glimpse]:
        scan, chaser, extent = reading.cloud, self._sensor.context.chaser, self.extent
        if not (is_needed and isinstance(scan, Scan) and len(scan)):
            return []
        t += self._sensor.times_s(reading)[0]
        points_m = self._of_target(scan)
        if points_m is None or chaser.unmeasured_s(t):
            return []
        mount, centre_m = Mount.at(t, reading.lidar, chaser), points_m.mean(axis=0)
        distance_m = float(np.linalg.norm(centre_m))
        if not (distance_m and self._is_confirmed(t, mount.points_in_lvlh(centre_m), len(points_m))):
            return []
        self.memory.is_partial = not self._sensor.context.target.is_unknown and is_partial(points_m, extent.spread_m2)
        spread_m2 = float(points_m.var(axis=0).sum())
        offset_m, appendage_m = self._offset_sigmas_m(spread_m2, distance_m)
        sampling_m2 = (spread_m2 + extent.spread_m2 / len(points_m)) / 3 / len(points_m)
        distance_m, direction = distance_m + extent.depth_m, mount.R_lvlh_sensor @ centre_m / distance_m
        white = math.sqrt(sampling_m2) / distance_m
        sigma_rad = math.sqrt(white**2 + mount.attitude_covariance.diagonal().max())
        place = mount.origin_m, chaser.R_lvlh_body(t), mount.R_lvlh_sensor, direction
        return [Glimpse(t, *place, sigma_rad, distance_m, white, offset_m, appendage_sigma_m=appendage_m)]

    def cause(self, t: float) -> str:
        is_partial = self.memory.is_partial and self._sensor.activity.is_recent(self.memory.t, t)
        return "only a part of the craft is in view, which has not settled its attitude" if is_partial else ""

    def error_gains(self, glimpse: Glimpse, believed_m: Array) -> Array:
        return np.asarray(glimpse.appendage_sigma_m / glimpse.range_m * OFFSET_GAINS)

    def _offset_sigmas_m(self, spread_m2: float, distance_m: float) -> tuple[float, float]:
        """Give the steady offset's sigma, and an appendage's. A light, far-flung part such as an array draws the mean
        only when it answers, which the returns' own spread shows. Up close, the part in view may be any."""
        extent = self.extent
        answering = min(spread_m2 / extent.spread_m2, 1.0)
        partial = min(extent.spread_m2 / (2 * distance_m**2), _MOST_PARTIAL_SHARE)
        steady_m2 = max(_SPREAD_SHARE, partial) * extent.spread_m2 + partial * extent.lopsided_m2
        return math.sqrt(steady_m2 / 3), math.sqrt(max(answering**2 - partial, 0) * extent.lopsided_m2 / 3)

    def _of_target(self, scan: Scan) -> Array | None:
        """Give the returns that one craft could have given, if those are most of them."""
        points_m = scan.points_m[evenly(len(scan), _MOST_RETURNS)]
        near = points_m[lengths(points_m - np.median(points_m, axis=0)) < 2 * self.extent.radius_m]
        is_alone = len(near) >= max(min(_ALONE * len(points_m), len(points_m) - 1), 1)
        return near if is_alone and near.var(axis=0).sum() < 3 * self.extent.spread_m2 else None

    def _is_confirmed(self, t: float, centre_m: Array, returns: int) -> bool:
        chain = self.memory
        gap_s = t - chain.t
        is_timely = gap_s < max(_LONGEST_GAP_S, 2.5 * self._sensor.activity.period_s)
        if not (is_timely and math.dist(centre_m, chain.centre_m) < self.extent.radius_m + _FASTEST_M_S * gap_s):
            chain = _Chain()
        self.memory = _Chain(t, centre_m, chain.clouds + 1, chain.returns + returns)
        return self.memory.clouds >= _CONFIRMING_CLOUDS and self.memory.returns >= _CONFIRMING_RETURNS
