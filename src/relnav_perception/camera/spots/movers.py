"""Which spots are spacecraft. A star stays in inertial space, a defect on the sensor, and a cosmic ray comes once.

What is left is linked from frame to frame in `lvlh`, where a nearby craft moves slowly. Nothing here knows the
filter's track, so a wrong track cannot confirm itself.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from relnav_dynamics.orbit import EARTH_RADIUS_M, lvlh_axes
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_perception.camera.spots.extraction import Spots

_SAME_PX, _SAME_SIGMAS = 2.0, 5.0
"""A star comes again within so many pixels for the camera's shake, and so many sigmas of the chaser's attitude."""
_APART = 3.0
"""In those tolerances. The sky must turn so far before a star can be told from a spot that stays in `lvlh`."""
_KEYFRAMES = 4
"""A faint star is missing from some frames."""
_HITS = 4
"""Two spots always line up. Among a hundred stars and cosmic rays, three would by chance about once a day."""
_MOST_MISSES = 2
_FASTEST_RAD_S, _FASTEST_RADII_S = 3e-3, 0.1
"""A craft on a relative orbit moves at up to three times a low orbit's rate, and a near one by more of its own size."""
_RESOLVED = 4.0
"""A spot with this many times a star's second moment has a size of its own."""
_FEW_STARS = 5
_UNKNOWN_BLUR_PX2 = 0.5
"""The second moment of a usual lens on each axis, where there are too few stars to measure it."""
_ATMOSPHERE_RAD = 0.02
"""Clouds and the airglow reach this far above the limb, as seen from a low orbit."""
_GLARE_RADII = 2.0
"""A spot is the Sun's glare if the Sun is within this many of its RMS radii. The centre of so wide a spot wanders
by many pixels, so it would seem to move against the sky."""


@dataclass(frozen=True, eq=False)
class Pointing:
    """How a camera stands at one instant."""

    camera: Camera
    R_lvlh_camera: Array
    sigma_rad: float
    orbit: Array | None
    """The chaser's inertial state. With none the sky stands still, and only a spot with a size can be a craft."""
    sun: Array | None = None
    """Its direction in inertial space."""

    @cached_property
    def R_inertial_lvlh(self) -> Array | None:
        return None if self.orbit is None else lvlh_axes(self.orbit[None])[0]

    @property
    def earth_radius_rad(self) -> float:
        return 0.0 if self.orbit is None else math.asin(EARTH_RADIUS_M / math.hypot(*self.orbit[:3].tolist()))


@dataclass(frozen=True, eq=False)
class Mover:
    ray: Array
    """(x/z, y/z) of its centre of light."""
    sigma_rad: float
    """Of that, from the image's noise."""
    size_rad2: float
    """The mean squared radius of its light, less the lens's blur. Noise can make it negative."""
    size_sigma_rad2: float
    is_confirmed: bool
    """Whether earlier frames lead up to it. If not, it may be a faint star or a cosmic ray."""


@dataclass(eq=False)
class _Keyframe:
    R_inertial_lvlh: Array
    directions: Array
    """Of its spots, in inertial space."""


@dataclass(eq=False)
class _Tracklet:
    t: float
    direction: Array
    """In `lvlh`."""
    rate_rad_s: Array
    first_inertial: Array
    first_pixel: Array
    first_flux: float
    hits: int = 1
    misses: int = 0
    has_left_sky: bool = False
    has_left_sensor: bool = False


@dataclass(frozen=True, eq=False)
class _Frame:
    """One image's spots, with what the tests need of each."""

    t: float
    spots: Spots
    rays: Array
    directions: Array
    inertial: Array
    size_rad2: Array
    is_resolved: Array
    tolerance_rad: float
    has_sky: bool


@dataclass(eq=False)
class MoverSearch:
    keyframes: list[_Keyframe] = field(default_factory=list)
    tracklets: list[_Tracklet] = field(default_factory=list)
    last_flux: float = 0.0
    shows_craft: bool = False
    """Whether the last image had a mover, or a spot with a size of its own that may become one."""

    def add(self, t: float, spots: Spots, pointing: Pointing) -> list[Mover]:
        """Give the spots of this image that may be a craft, the brightest first."""
        flux = float(spots.flux.sum())
        if flux and flux == self.last_flux and pointing.R_inertial_lvlh is not None and len(spots) >= _FEW_STARS:
            return []  # the image is frozen, so its stars would seem to move against the sky
        self.last_flux = flux
        frame = _frame(t, spots, pointing)
        candidates = np.flatnonzero(self._may_be_craft(frame, pointing))
        rows = candidates[np.argsort(-spots.flux[candidates], kind="stable")].tolist()
        confirmed = self._linked(frame, rows.copy())
        self.shows_craft = bool(confirmed or frame.is_resolved[candidates].any())
        pixel_rad = 1 / min(pointing.camera.fx, pointing.camera.fy)
        size_sigma_rad2, movers = _UNKNOWN_BLUR_PX2 * pixel_rad**2, []
        for row in rows:
            sigma_rad = _centroid_sigma_px(spots, row) * pixel_rad
            movers.append(
                Mover(frame.rays[row], sigma_rad, float(frame.size_rad2[row]), size_sigma_rad2, row in confirmed)
            )
        return movers

    def _may_be_craft(self, frame: _Frame, pointing: Pointing) -> Array:
        is_drawn = ~frame.spots.is_sharp
        if pointing.R_inertial_lvlh is None:
            return np.asarray(is_drawn & frame.is_resolved)
        is_drawn &= -frame.directions[:, 0] < math.cos(pointing.earth_radius_rad + _ATMOSPHERE_RAD)
        if pointing.sun is not None:
            glare_rad = _GLARE_RADII * np.sqrt(frame.size_rad2.clip(0)) + frame.tolerance_rad
            is_drawn &= np.linalg.norm(frame.inertial - pointing.sun, axis=1) > glare_rad
        least_rad = _APART * frame.tolerance_rad
        old = [each for each in self.keyframes if _turn_rad(each.R_inertial_lvlh, pointing.R_inertial_lvlh) > least_rad]
        if len(old) == len(self.keyframes):
            self.keyframes = [*old, _Keyframe(pointing.R_inertial_lvlh, frame.inertial)][-_KEYFRAMES:]
        if not old:
            return np.asarray(is_drawn & frame.is_resolved)
        known = np.vstack([each.directions for each in old])
        is_new = is_drawn & ~(frame.inertial @ known.T > math.cos(frame.tolerance_rad)).any(axis=1)
        # After a slew, or with a wrong attitude, most stars seem new.
        is_sky_known = np.count_nonzero(is_new) <= max(_FEW_STARS, np.count_nonzero(is_drawn) / 2)
        return np.asarray(is_new if is_sky_known else is_new & frame.is_resolved)

    def _linked(self, frame: _Frame, free: list[int]) -> list[int]:
        """Give the spots that continue a confirmed tracklet. The longest takes the brightest spot within its gate."""
        confirmed = []
        for tracklet in sorted(self.tracklets, key=lambda each: -each.hits):
            row = next((row for row in free if _is_in_gate(tracklet, frame, row)), None)
            if row is None:
                tracklet.misses += 1
                continue
            free.remove(row)
            _extend(tracklet, frame, row)
            if tracklet.hits >= _HITS and tracklet.has_left_sky and tracklet.has_left_sensor:
                confirmed.append(row)
        self.tracklets = [each for each in self.tracklets if each.misses <= min(each.hits - 1, _MOST_MISSES)]
        for row in free:
            first = frame.inertial[row], frame.spots.pixels[row], float(frame.spots.flux[row])
            self.tracklets.append(_Tracklet(frame.t, frame.directions[row], np.zeros(3), *first))
        return confirmed


def _frame(t: float, spots: Spots, pointing: Pointing) -> _Frame:
    camera, sky = pointing.camera, pointing.R_inertial_lvlh
    rays = camera.normalise(spots.pixels)
    directions = np.column_stack([rays, np.ones(len(rays))]) @ pointing.R_lvlh_camera.T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    moments_px2 = spots.moments_px2.trace(axis1=1, axis2=2) / 2
    drawn_px2 = moments_px2[~spots.is_sharp]
    blur_px2 = float(np.median(drawn_px2)) if len(drawn_px2) >= _FEW_STARS else _UNKNOWN_BLUR_PX2
    jacobian = camera.ray_jacobian(spots.pixels)
    size_rad2 = np.einsum("nij,njk,nik->n", jacobian, spots.moments_px2 - blur_px2 * np.eye(2), jacobian)
    size_rad2 /= (1 + np.square(rays).sum(axis=1)) ** 1.5  # a pinhole stretches what is off its axis
    is_resolved = moments_px2 > _RESOLVED * max(blur_px2, _UNKNOWN_BLUR_PX2)
    tolerance_rad = _SAME_PX / min(camera.fx, camera.fy) + _SAME_SIGMAS * pointing.sigma_rad
    inertial = directions if sky is None else directions @ sky.T
    return _Frame(t, spots, rays, directions, inertial, size_rad2, is_resolved, tolerance_rad, sky is not None)


def _turn_rad(first: Array, second: Array) -> float:
    """Give the small angle between two rotations."""
    return float(np.linalg.norm(first - second)) / math.sqrt(2)


def _centroid_sigma_px(spots: Spots, row: int) -> float:
    return math.sqrt(float(spots.moments_px2[row].trace()) + 1) / float(spots.snr[row])


def _is_in_gate(tracklet: _Tracklet, frame: _Frame, row: int) -> bool:
    """The centre of light moves about within the craft, by up to twice the radius of the light."""
    gap_s, radius_rad = frame.t - tracklet.t, math.sqrt(max(frame.size_rad2[row], 0.0))
    gate_rad = 2 * (frame.tolerance_rad + radius_rad)
    if tracklet.hits == 1:
        gate_rad += gap_s * (_FASTEST_RAD_S + _FASTEST_RADII_S * radius_rad)
    return math.dist(frame.directions[row], tracklet.direction + gap_s * tracklet.rate_rad_s) < gate_rad


def _extend(tracklet: _Tracklet, frame: _Frame, row: int) -> None:
    """The rate is the mean over the last few links."""
    spots, direction = frame.spots, frame.directions[row]
    rate_rad_s = (direction - tracklet.direction) / (frame.t - tracklet.t)
    tracklet.rate_rad_s = tracklet.rate_rad_s + (rate_rad_s - tracklet.rate_rad_s) / min(tracklet.hits, _HITS)
    tracklet.t = frame.t
    tracklet.direction = direction
    tracklet.hits += 1
    tracklet.misses = 0
    moved_rad = math.dist(frame.inertial[row], tracklet.first_inertial)
    tracklet.has_left_sky |= not frame.has_sky or moved_rad > _APART * frame.tolerance_rad
    has_moved = math.dist(spots.pixels[row], tracklet.first_pixel) > _SAME_SIGMAS * _centroid_sigma_px(spots, row)
    has_flickered = abs(tracklet.first_flux / spots.flux[row] - 1) > 2 * _SAME_SIGMAS / spots.snr[row]
    tracklet.has_left_sensor |= bool(frame.is_resolved[row] or has_moved or has_flickered)
