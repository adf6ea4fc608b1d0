"""A target of a few pixels. Rays through the pixels' centres would hit or miss it, so it is drawn magnified."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relnav_geometry.mesh import Mesh
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_sim_bridge.rendering.scene import Layer, Scene

_SMALL_PX, _MAGNIFIED_PX = 32, 96
"""A target that is shorter than the first is magnified to at least the second."""


def with_small_targets(render: Callable[[Mesh, Scene], Layer], mesh: Mesh, scene: Scene) -> Layer:
    """Give what `render` draws, with the right light in each pixel however small the target is."""
    camera, depth_m = scene.camera, float(scene.position_m[2])
    width_px = mesh.length_m * max(camera.fx, camera.fy) / depth_m if depth_m > 2 * mesh.radius_m else math.inf
    if width_px >= _SMALL_PX:
        return render(mesh, scene)
    zoom = math.ceil(_MAGNIFIED_PX / width_px)
    magnified = _magnified(camera, mesh.vertices @ scene.R_camera_target.T + scene.position_m, zoom)
    return _gathered(render(mesh, replace(scene, camera=magnified)), magnified, camera, zoom)


def _magnified(camera: Camera, points_m: Array, zoom: int) -> Camera:
    """Give a pinhole camera around those points. Each pixel of a real pinhole is a whole number of its pixels."""
    focal_px = zoom * np.array([camera.fx, camera.fy])
    centre_px = zoom * (np.array([camera.cx, camera.cy]) + 0.5) - 0.5
    pixels = points_m[:, :2] / points_m[:, 2:] * focal_px + centre_px
    first = np.floor(pixels.min(axis=0)) - 2
    width, height = (np.ceil(pixels.max(axis=0) - first) + 3).astype(int).tolist()
    lens = dict(zip(("fx", "fy", "cx", "cy"), [*focal_px.tolist(), *(centre_px - first).tolist()], strict=True))
    return camera.model_copy(update={**lens, "width": width, "height": height, "distortion": ()})


def _gathered(layer: Layer, magnified: Camera, camera: Camera, zoom: int) -> Layer:
    """Add each magnified pixel to the real one that it falls in."""
    rows, columns = layer.coverage.nonzero()
    rays = magnified.normalise(np.column_stack([columns + layer.window[1].start, rows + layer.window[0].start]))
    pixels = camera.project(np.column_stack([rays, np.ones(len(rays))])).round()
    inside = camera.sees(pixels)
    if not inside.any():
        return Layer((slice(0, 0), slice(0, 0)), *np.zeros((2, 0, 0), np.float32))
    u, v = pixels[inside].astype(int).T
    sums = np.zeros((2, np.ptp(v) + 1, np.ptp(u) + 1), np.float32)
    for total, values in zip(sums, (layer.radiance, layer.coverage), strict=True):
        np.add.at(total, (v - v.min(), u - u.min()), values[rows, columns][inside] / zoom**2)
    return Layer((slice(v.min(), v.max() + 1), slice(u.min(), u.max() + 1)), sums[0], np.minimum(sums[1], 1))
