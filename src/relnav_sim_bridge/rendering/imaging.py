"""From a scene to an 8-bit image: the target over the sky, then the lens and the sensor."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Literal

import cv2
import numpy as np
from pydantic import Field

from relnav_geometry.kernels import tight_loop
from relnav_geometry.mesh import Mesh
from relnav_io.arrays import Array
from relnav_io.settings import Settings
from relnav_sim_bridge.rendering import defects, sky
from relnav_sim_bridge.rendering.scene import Layer, Scene
from relnav_sim_bridge.rendering.shading import ray_cast
from relnav_sim_bridge.rendering.shutter import exposed
from relnav_sim_bridge.rendering.unresolved import with_small_targets

RendererName = Literal["raycast", "cycles"]
_NOISE_BANK = 1 << 18
"""The normal numbers that are drawn once for all images. It is far longer than a row, so rows seldom overlap."""


class ImageSettings(Settings):
    renderer: RendererName = "raycast"
    """`cycles` is Blender's path tracer, and needs the `blender` extra."""
    exposure: float = Field(default=1.0, gt=0)
    """At 1, a perfectly white surface facing the Sun just saturates."""
    exposure_s: float = Field(default=0.0, ge=0, le=1)
    """How long each row is exposed. The target's motion in that time blurs it. The brightness does not depend on it."""
    blur_px: float = Field(default=0.0, ge=0, le=20)
    """One sigma of the lens's blur."""
    read_noise: float = Field(default=0.001, ge=0, le=1)
    """One sigma, as a fraction of full scale."""
    well_electrons: float | None = Field(default=None, ge=10)
    """Electrons at full scale, which sets the shot noise. Left out, there is none."""
    hot_pixels: int = Field(default=0, ge=0, le=100_000)
    """How many pixels are bright in every image."""
    cosmic_rays: float = Field(default=0.0, ge=0, le=10_000)
    """The mean number of their streaks in an image."""


def renderer(name: RendererName) -> Callable[[Mesh, Scene], Layer]:
    if name == "raycast":
        return ray_cast
    from relnav_sim_bridge.rendering.cycles import path_trace  # imports Blender

    return path_trace


def photograph(mesh: Mesh, scene: Scene, settings: ImageSettings, rng: np.random.Generator) -> Array:
    camera = scene.camera
    ground = sky.earth(scene, scene.sky) if scene.sky else None
    radiance = np.zeros((camera.height, camera.width), np.float32) if ground is None else sky.full_size(ground, camera)
    if scene.sky:
        sky.add_stars(radiance, scene, scene.sky)
    if scene.sunlight:
        layer = exposed(partial(with_small_targets, renderer(settings.renderer)), mesh, scene, settings.exposure_s)
        behind = radiance[layer.window]
        if scene.sky:
            behind *= 1 - layer.coverage
        behind += layer.radiance
    if settings.blur_px:
        taps = 2 * int(3 * settings.blur_px + 0.5) + 1
        cv2.GaussianBlur(radiance, (taps, taps), settings.blur_px, dst=radiance)
    if scene.sky and (veil := sky.glare(scene, scene.sky)) is not None:
        radiance += sky.full_size(veil, camera)
    if settings.hot_pixels:
        defects.add_hot_pixels(radiance, settings.hot_pixels)
    if settings.cosmic_rays:
        defects.add_cosmic_rays(radiance, settings.cosmic_rays, rng)
    return digitise(radiance, settings, rng)


def digitise(radiance: Array, settings: ImageSettings, rng: np.random.Generator) -> Array:
    # Drawing millions of normal numbers would cost more than the picture: each row adds two random runs of a bank.
    offsets = rng.integers(_NOISE_BANK, size=(len(radiance), 2))
    shot = 1 / settings.well_electrons if settings.well_electrons else 0.0
    levels = np.array([settings.exposure, settings.read_noise**2, shot], np.float32)
    image = np.empty(radiance.shape, np.uint8)
    _digitise(image, radiance, levels, _noise_bank(radiance.shape[1]), offsets)
    return image


@lru_cache(maxsize=4)
def _noise_bank(width: int) -> Array:
    return np.random.default_rng(3).standard_normal(_NOISE_BANK + width, np.float32) * np.float32(0.5**0.5)


@tight_loop
def _digitise(image: Array, radiance: Array, levels: Array, bank: Array, offsets: Array) -> None:
    exposure, read_variance, shot = levels[0], levels[1], levels[2]
    for v in range(len(radiance)):
        first, second = bank[offsets[v, 0] :], bank[offsets[v, 1] :]
        for u in range(radiance.shape[1]):
            signal = radiance[v, u] * exposure
            noisy = signal + np.sqrt(read_variance + shot * abs(signal)) * (first[u] + second[u])
            image[v, u] = np.int32(min(max(noisy * np.float32(255) + np.float32(0.5), np.float32(0)), np.float32(255)))
