"""A camera's view of the target as a point: the direction of its spot, and a range from the spot's size."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from relnav_dynamics.sun import days_since_j2000, sun_direction, sunlight
from relnav_filter.sensors.camera import lens
from relnav_filter.sensors.point_view import FAST_S, SLOW_S, Glimpse, PointView
from relnav_filter.sensors.pose_sensor import PoseSensor
from relnav_filter.sensors.sight import Mount
from relnav_filter.states.extent import Extent
from relnav_geometry.rotations import triple
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_perception.camera.spots.extraction import extract
from relnav_perception.camera.spots.movers import Mover, MoverSearch, Pointing

if TYPE_CHECKING:
    from relnav_filter.sensors.camera.sensor import CornerReading

_LOPSIDED_SHARE, _SPREAD_SHARE = 0.3, 0.2
"""Of the shape's two moments, in the offset's mean square. They fit four craft at random attitudes and phases."""
_LIT_LOG_SIZE = -0.25
"""What is lit is smaller than the outline, by this much in the logarithm."""
_SIZE_SIGMAS = np.array([0.3, 0.2, 0.2])
"""The sigmas of the logarithm of the apparent size, from the light and the finishes. The first changes with the tumble,
the second with the Sun's phase, and the third is constant."""
_WHITE_SIZE_SIGMA = 0.15
_SHAKE_PX = 0.5
"""The camera's pointing jitter, and what the pixels' grid leaves of a centroid."""
_SURELY_SEEN_PX = 20
"""A craft of this radius always has some side in the light. A smaller one may be too faint when it is backlit."""
_NEAR_RADII = 4.0
"""A craft that is nearer than so many of its radii is no spot, though a glint on it may be one."""
_STARRY = 5
"""An image with so many spots is of the sky."""


@dataclass(eq=False)
class _Watched:
    search: MoverSearch = field(default_factory=MoverSearch)
    is_lit: bool = False
    """Whether the latest image is known to be of sunlit space, however dark it is."""
    spot_t: float = -math.inf
    width_px: float = 0.0


class SpotView(PointView):
    memory: _Watched

    def __init__(self, sensor: PoseSensor, extent: Extent) -> None:
        super().__init__(sensor.name, sensor.mount_block, extent, (FAST_S, SLOW_S, math.inf, math.inf))
        self._sensor = sensor
        self.memory = _Watched()

    def look(self, t: float, reading: "CornerReading", range_m: float | None, *, is_needed: bool) -> list[Glimpse]:
        """A dark image is always looked at, since it may be of a small target and not of an eclipse."""
        context, camera, memory = self._sensor.context, reading.camera, self.memory
        image: Any = getattr(reading, "image", None)
        is_dim = reading.corners.light < context.settings.dark_level
        memory.is_lit = bool(len(reading.corners))
        if image is None or not (is_needed or (is_dim and not memory.is_lit)):
            return []
        chaser = context.chaser
        spots, mount, orbit = extract(image), Mount.at(t, camera, chaser), chaser.inertial_state(t)
        sigma_rad = math.sqrt(mount.attitude_covariance.diagonal().max())
        sun = None if orbit is None else sun_direction(days_since_j2000(chaser.moment(t)))
        pointing = Pointing(camera, mount.R_lvlh_sensor, sigma_rad, orbit, None if sun is None else np.array(sun))
        movers = memory.search.add(t, spots, pointing)
        may_hide = range_m is None or self.extent.radius_m * camera.fx < _SURELY_SEEN_PX * range_m
        memory.is_lit |= memory.search.shows_craft
        if may_hide and len(spots) >= _STARRY and orbit is not None and sun is not None:
            memory.is_lit |= sunlight(triple(orbit, 0), sun) > 0.5
        is_near = range_m is not None and range_m < _NEAR_RADII * self.extent.radius_m
        if not movers or is_near or chaser.unmeasured_s(t):
            return []
        if brightest := next((mover for mover in movers if mover.is_confirmed), None):
            memory.spot_t = t
            memory.width_px = 2 * camera.fx * math.sqrt(3 * max(brightest.size_rad2, 0.0))  # as of an even bar
        return [self._glimpse(t, mover, camera, mount, sigma_rad) for mover in movers]

    def cause(self, t: float) -> str:
        if not self._sensor.activity.is_recent(self.memory.spot_t, t):
            return ""
        return f"{self._sensor.title} sees the target as a spot of {max(self.memory.width_px, 1):.0f} px"

    def error_gains(self, glimpse: Glimpse, believed_m: Array) -> Array:
        """Three errors of the apparent size, and that of the focal length."""
        sizes = np.hypot(_SIZE_SIGMAS, self.extent.log_size_sigma / math.sqrt(3))
        sight, axis = believed_m / np.linalg.norm(believed_m), glimpse.R_lvlh_sensor[:, 2]
        return np.column_stack([np.outer(glimpse.direction, sizes), lens.SIGMA * (axis - sight * sight.dot(axis))])

    def _glimpse(self, t: float, mover: Mover, camera: Camera, mount: Mount, attitude_sigma_rad: float) -> Glimpse:
        """A spot that is no larger than the blur says only that the target is beyond some range."""
        extent, ray = self.extent, np.append(mover.ray, 1.0)
        direction = mount.R_lvlh_sensor @ ray / np.linalg.norm(ray)
        size_rad2, range_sigma = mover.size_sigma_rad2, math.inf
        if mover.size_rad2 > mover.size_sigma_rad2:
            size_rad2 = mover.size_rad2
            range_sigma = math.hypot(_WHITE_SIZE_SIGMA, mover.size_sigma_rad2 / size_rad2 / 2)
        range_m = math.exp(extent.log_size + _LIT_LOG_SIZE) / math.sqrt(size_rad2)
        sigma_rad = math.hypot(mover.sigma_rad, attitude_sigma_rad, _SHAKE_PX / min(camera.fx, camera.fy))
        offset_m = math.sqrt((_LOPSIDED_SHARE * extent.lopsided_m2 + _SPREAD_SHARE * extent.spread_m2) / 3)
        place = mount.origin_m, self._sensor.context.chaser.R_lvlh_body(t), mount.R_lvlh_sensor, direction
        return Glimpse(t, *place, sigma_rad, range_m, range_sigma, offset_m, mover.is_confirmed)
