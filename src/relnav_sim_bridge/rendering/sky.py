"""The background (the Earth and the stars) and the Sun's glare."""

from functools import lru_cache

import cv2
import numpy as np

from relnav_dynamics.sun import SUN_RADIUS_RAD
from relnav_geometry.kernels import kernel
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_sim_bridge.rendering.scene import Scene, Sky

_COARSE_PX = 4
"""The Earth and the glare are smooth, so one ray serves a square of this many pixels a side."""
_BAFFLE_RAD = 0.9
"""The lens hood keeps out a Sun that is farther than this from the optical axis."""


@lru_cache(maxsize=1)
def _ground() -> Array:
    """A repeating map of albedo: sea, land and cloud."""
    rng = np.random.default_rng(1)
    frequency = np.hypot(np.fft.fftfreq(1024)[:, None], np.fft.rfftfreq(1024)) + 2e-3
    land, cloud = (np.fft.irfft2(np.fft.rfft2(rng.normal(size=(1024, 1024))) / frequency**p) for p in (1.7, 1.35))
    surface = np.where(land > 0.4 * land.std(), 0.2 + 0.04 * cloud / cloud.std(), 0.06)
    return np.asarray(surface + (0.8 - surface) * np.clip(0.7 * cloud / cloud.std(), 0, 1), np.float32)


@lru_cache(maxsize=1)
def _stars() -> tuple[Array, Array]:
    rng = np.random.default_rng(2)
    directions = rng.normal(size=(3000, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True), np.minimum(0.02 * rng.pareto(1.2, 3000), 1)


@lru_cache(maxsize=8)
def _coarse_rays(camera: Camera) -> Array:
    rows = max(camera.height // _COARSE_PX, 2)
    columns = max(camera.width // _COARSE_PX, 2)
    scale = np.array([camera.width / columns, camera.height / rows])
    pixels = (np.indices((rows, columns))[::-1].reshape(2, -1).T + 0.5) * scale - 0.5
    rays = np.column_stack([camera.normalise(pixels), np.ones(len(pixels))])
    return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True), np.float32).reshape(rows, columns, 3)


def earth(scene: Scene, sky: Sky) -> Array | None:
    """Return the Earth's radiance at a coarse resolution, or None if none of its lit side is in view."""
    rays = _coarse_rays(scene.camera)
    if not scene.sunlight or (rays[::8, ::8] @ sky.nadir).max() < np.cos(sky.earth_radius_rad + 0.05):
        return None
    axes = np.ascontiguousarray(sky.R_camera_inertial.T)
    return _earth(rays, sky.nadir / np.sin(sky.earth_radius_rad), scene.sun, axes, _ground())


def glare(scene: Scene, sky: Sky) -> Array | None:
    """Return the Sun's disc and its veil at a coarse resolution, or None if the hood shuts it out."""
    entering = scene.sunlight * sky.glare * np.clip((_BAFFLE_RAD - np.arccos(np.clip(scene.sun[2], -1, 1))) / 0.2, 0, 1)
    if entering <= 0:
        return None
    angle_squared = np.maximum(2 - 2 * (_coarse_rays(scene.camera) @ scene.sun.astype(np.float32)), 0)
    return np.asarray(np.float32(entering * 1.5e-3) / (angle_squared + np.float32(SUN_RADIUS_RAD**2)))


def add_stars(radiance: Array, scene: Scene, sky: Sky) -> None:
    directions, brightness = _stars()
    directions = directions @ sky.R_camera_inertial.T
    ahead = (directions[:, 2] > 0.5) & (directions @ sky.nadir < np.cos(sky.earth_radius_rad))
    pixels = scene.camera.project(directions[ahead]).round()
    inside = scene.camera.sees(pixels)
    u, v = pixels[inside].astype(int).T
    radiance[v, u] += brightness[ahead][inside]


def full_size(coarse: Array, camera: Camera) -> Array:
    return cv2.resize(coarse, (camera.width, camera.height), interpolation=cv2.INTER_LINEAR)


@kernel
def _earth(rays: Array, centre: Array, sun: Array, R_inertial_camera: Array, ground: Array) -> Array:
    """Lengths are in Earth radii."""
    radiance = np.zeros(rays.shape[:2], np.float32)
    distance_squared = centre[0] ** 2 + centre[1] ** 2 + centre[2] ** 2
    for v in range(rays.shape[0]):
        for u in range(rays.shape[1]):
            along = rays[v, u, 0] * centre[0] + rays[v, u, 1] * centre[1] + rays[v, u, 2] * centre[2]
            inside = 1 - distance_squared + along * along
            if along <= 0 or inside < -0.02:
                continue
            travel = along - np.sqrt(max(inside, 0.0))
            light = s = t = 0.0
            for k in range(3):
                normal = travel * rays[v, u, k] - centre[k]
                light += normal * sun[k]
                s += normal * (R_inertial_camera[0, k] + 0.6 * R_inertial_camera[2, k])
                t += normal * (R_inertial_camera[1, k] - 0.6 * R_inertial_camera[2, k])
            albedo = ground[int(2500 * s + 8192) & 1023, int(2500 * t + 8192) & 1023]
            haze = 1 / (1 + 150 * max(inside, 0.0))
            radiance[v, u] = max(light, 0.0) * (albedo + (0.4 - albedo) * haze) * min(1 + 50 * inside, 1.0)
    return radiance
