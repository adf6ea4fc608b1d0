"""The measurement model of corners: which marker each is, and how noisy."""

import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree

from relnav_filter.noise import CornerNoise
from relnav_filter.noise_file import read_noise
from relnav_filter.observation import Mount, Observation, marker_slopes, see_markers, shake_slope
from relnav_filter.settings import FilterSettings
from relnav_filter.state import Belief
from relnav_geometry.kernels import kernel
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.rotations import exp, matrix
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array

_CURVED_ROLL_RAD = 6e-3
_LEAST_TO_ALIGN = 5
_AS_POINTS = np.empty(0)
_NO_OFFSET = np.zeros((6, 3))


@dataclass(frozen=True, eq=False)
class Frame:
    """Corners with the lens taken out."""

    marker: Array
    rays: Array
    """(x/z, y/z)."""
    covariance_px: Array
    """In ideal pixels, which are rays times the focal lengths."""
    depth_m: Array
    depth_sigma_m: Array
    focal_px: Array
    mount: Mount

    @classmethod
    def of(cls, corners: Corners, camera: Camera, R_lvlh_body: Array) -> "Frame":
        focal_px, covariance = np.array([camera.fx, camera.fy]), corners.covariance_px
        if not camera.is_pinhole:
            slope = camera.ray_jacobian(corners.pixels) * focal_px[:, None]
            covariance = slope @ covariance @ slope.swapaxes(1, 2)
        rays, mount = camera.normalise(corners.pixels), Mount.of(camera, R_lvlh_body)
        return cls(corners.marker, rays, covariance, corners.depth_m, corners.depth_sigma_m, focal_px, mount)


class CornerModel:
    def __init__(self, settings: FilterSettings, target: Target) -> None:
        self._settings, self.markers_m, self._points = settings, target.markers_m, settings.measurement == "points"
        self.size_m = target.size_m
        self._wanted = np.zeros(len(target.markers_m) + 1, bool)  # the last entry is what NAMELESS indexes
        for name in settings.markers or target.marker_names:
            self._wanted[target.marker_index(name, "filter.markers")] = True
        self._spacing_m = float(np.median(cKDTree(target.markers_m).query(target.markers_m, [2])[0]))
        self._calibrated = np.empty((0, 3, 3))
        if settings.noise_file and not settings.learn_noise:
            path = Path(settings.noise_file)
            self._calibrated = read_noise(path, target, points=self._points, per_marker=settings.noise_per_marker)

    def match(self, frame: Frame, belief: Belief) -> Array:
        """Each corner's marker, or NAMELESS for one that is not to be used.

        Corners without names take the free markers that give the least total squared distance. While the position is
        uncertain by more than a fraction of the markers' spacing, the prediction is first shifted onto the corners.
        """
        marker = frame.marker.copy() if self._settings.use_names else np.full(len(frame.marker), NAMELESS)
        nameless = (marker == NAMELESS).nonzero()[0]
        if len(nameless):
            geometry = (self.markers_m, frame.mount.R_sensor_lvlh, frame.mount.origin_m)
            predicted = see_markers(belief.mean[None], *geometry, _AS_POINTS, _NO_OFFSET).reshape(-1, 3)
            if len(marker) >= _LEAST_TO_ALIGN and belief.covariance.diagonal()[:3].max() > (self._spacing_m / 10) ** 2:
                predicted[:, :2] += _common_shift(frame.rays, predicted, self._spacing_m)
            free = np.delete(np.arange(len(predicted)), marker[marker != NAMELESS])
            rows, columns = linear_sum_assignment(_distances(frame.rays[nameless], predicted[free]))
            marker[nameless[rows]] = free[columns]
        marker[~self._wanted[marker]] = NAMELESS
        return marker

    def observe(
        self, frame: Frame, marker: Array, mean: Array, noise: CornerNoise, *, with_depth: bool
    ) -> tuple[Observation, Array]:
        """Three rows a corner, and the rows that hold a measurement."""
        settings, mount = self._settings, frame.mount
        focal_px = _AS_POINTS if self._points else frame.focal_px
        geometry = (self.markers_m[marker], mount.R_sensor_lvlh, mount.origin_m, focal_px)
        levels = (settings.pixel_sigma_px**2, settings.depth_sigma_m**2, noise.pixel_scale, noise.depth_scale)
        offset_scale = noise.offset_scale
        predicted, roll = see_markers(mean[None], *geometry, offset_scale)[0], 0.0
        if settings.learn_noise and noise.shake.variance[2] > _CURVED_ROLL_RAD**2 and not self._points:
            # A roll of degrees is not linear: look through the rolled camera, then put the linear part back.
            named = marker != NAMELESS
            roll = _roll(frame.rays[named], predicted.reshape(-1, 3)[named, :2] / frame.focal_px)
            geometry = (geometry[0], matrix(exp((0.0, 0.0, roll))) @ geometry[1], *geometry[2:])
        measured, covariance, rows = _measurements(
            (marker, frame.rays, frame.covariance_px, frame.depth_m, frame.depth_sigma_m, frame.focal_px),
            predicted,
            levels,
            self._calibrated,
            (self._points, settings.learn_noise, settings.use_depth and (with_depth or self._points)),
            settings.depth_gate_m,
        )
        slope = marker_slopes(mean, *geometry)
        shake = shake_slope(slope, mean, geometry[1], mount.origin_m)
        if roll:
            measured += roll * shake[:, 2]
        seen = Observation(measured, covariance, lambda x: see_markers(x, *geometry, offset_scale), slope, shake)
        return seen, rows


@kernel
def _common_shift(rays: Array, predicted: Array, reach_m: float) -> Array:
    """Of the shifts across the image that put one marker on one corner's ray, the one that brings all nearest."""
    apart = np.empty((len(rays), len(predicted), 2))
    for i in range(len(rays)):
        for m in range(len(predicted)):
            for k in range(2):
                apart[i, m, k] = rays[i, k] * predicted[m, 2] - predicted[m, k]
    best, least = np.zeros(2), np.inf
    for shift in apart.reshape(-1, 2):
        cost = 0.0
        for i in range(len(rays)):
            nearest = reach_m**2
            for m in range(len(predicted)):
                nearest = min(nearest, (apart[i, m, 0] - shift[0]) ** 2 + (apart[i, m, 1] - shift[1]) ** 2)
            cost += nearest
        if cost < least:
            best, least = shift.copy(), cost
    return best


def _distances(rays: Array, points: Array) -> Array:
    """Each point's squared distance from each ray.

    Depths play no part: a corner's nearest return is often a metre off, on another surface.
    """
    return np.asarray(((rays[:, None] * points[:, 2:] - points[:, :2]) ** 2).sum(axis=2))


def _roll(rays: Array, predicted: Array) -> float:
    """Roughly how far rays are turned from their prediction: the median turn of the lines between them."""
    if len(rays) < 4:
        return 0.0
    partner = np.arange(len(rays)) - len(rays) // 2
    seen, expected = rays @ (1, 1j), predicted @ (1, 1j)
    return float(statistics.median(np.angle((seen - seen[partner]) * (expected - expected[partner]).conj()).tolist()))


@kernel
def _measurements(
    frame: tuple[Array, Array, Array, Array, Array, Array],
    predicted: Array,
    levels: tuple[float, float, float, float],
    calibrated: Array,
    options: tuple[bool, bool, bool],
    gate_m: float,
) -> tuple[Array, Array, Array]:
    marker, rays, stated_px, depths, depth_sigmas, focal_px = frame
    pixel_variance, depth_variance, pixel_scale, depth_scale = levels
    as_points, trust_stated, with_depth = options
    measured = predicted.copy()
    noise = np.zeros((len(predicted), len(predicted)))
    used = np.zeros(len(predicted), np.bool_)
    for n in range(len(marker)):
        at = 3 * n
        has_depth = with_depth and abs(depths[n] - predicted[at + 2]) <= gate_m
        if marker[n] == NAMELESS or predicted[at + 2] <= 0 or (as_points and not has_depth):
            continue
        used[at], used[at + 1], used[at + 2] = True, True, has_depth
        own_depth = depth_scale * (depth_sigmas[n] ** 2 if trust_stated and depth_sigmas[n] > 0 else depth_variance)
        along = (rays[n, 0] * as_points, rays[n, 1] * as_points, 1.0)  # the way a wrong depth moves the measurement
        per_px = (depths[n] / focal_px[0], depths[n] / focal_px[1]) if as_points else (1.0, 1.0)
        for i in range(3):
            if as_points or i == 2:
                measured[at + i] = depths[n] * along[i] if has_depth else 0.0
            else:
                measured[at + i] = rays[n, i] * focal_px[i]
            for j in range(3):
                noise[at + i, at + j] = own_depth * along[i] * along[j]
                if len(calibrated):
                    noise[at + i, at + j] += calibrated[marker[n], i, j]
                elif i < 2 and j < 2:
                    own = stated_px[n, i, j] if trust_stated and stated_px[n, 0, 0] > 0 else pixel_variance * (i == j)
                    noise[at + i, at + j] += pixel_scale * own * per_px[i] * per_px[j]
    return measured, noise, np.flatnonzero(used)
