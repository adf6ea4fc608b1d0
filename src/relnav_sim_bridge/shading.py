"""The fast renderer: one ray a pixel, more along edges, a shadow ray from each hit."""

from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from relnav_geometry.arrays import Array, inline, kernel, tight_loop
from relnav_geometry.mesh import Mesh
from relnav_geometry.raycast import first_hit, view
from relnav_geometry.sensors import Camera
from relnav_sim_bridge.scene import (
    ALBEDO,
    CRINKLE,
    GRAIN,
    MOTTLE,
    SEAM_ALBEDO,
    SEAM_PITCH,
    SHININESS,
    SPECULAR,
    Layer,
    Scene,
)

_SUN_DISTANCE_RADII = 500.0
_EDGE_SAMPLES = (np.array([[0, 3], [1, 6], [2, 1], [3, 4], [4, 7], [5, 2], [6, 5], [7, 0]]) - 3.5) / 8


@lru_cache(maxsize=1)
def _grain() -> Array:
    """A repeating pattern of flat facets: tilt along two axes, and a change of albedo."""
    rng = np.random.default_rng(0)
    warp = cv2.GaussianBlur(rng.normal(size=(512, 512, 2)), (0, 0), 4) * 70
    row, column = ((np.indices((512, 512)) + warp.transpose(2, 0, 1)) // 8 % 64).astype(int)
    return np.asarray(cv2.GaussianBlur(rng.normal(size=(64, 64, 3))[row, column], (0, 0), 1), np.float32)


@lru_cache(maxsize=2)
def _lens_rays(camera: Camera) -> Array:
    """The ray of every pixel of a distorted camera, with one more row and column."""
    pixels = np.indices((camera.height + 1, camera.width + 1))[::-1].reshape(2, -1).T.astype(float)
    return camera.normalise(pixels).reshape(camera.height + 1, camera.width + 1, 2)


def target_window(mesh: Mesh, scene: Scene) -> tuple[slice, slice]:
    """The rows and columns that the target may cover."""
    camera, points = scene.camera, mesh.vertices @ scene.R_camera_target.T + scene.position_m
    size = np.array([camera.width, camera.height])
    low, high = np.zeros(2, int), size
    if points[:, 2].max() <= 0:
        high = low
    elif camera.is_pinhole and points[:, 2].min() > 0:
        pixels = camera.project(points)
        low, high = np.clip([pixels.min(axis=0) - 4, pixels.max(axis=0) + 6], 0, size).astype(int)
    return slice(low[1], high[1]), slice(low[0], high[0])


def _setup(mesh: Mesh, scene: Scene, cells: int) -> tuple[Any, ...]:
    """The arguments of `_shade` that all rays share. Vectors are in `target`."""
    camera, R_target_camera = scene.camera, scene.R_camera_target.T
    sun = R_target_camera @ scene.sun
    across = np.cross(sun, np.eye(3)[np.argmin(np.abs(sun))])
    across /= np.linalg.norm(across)
    R_sun_target = np.array([across, np.cross(-sun, across), -sun])
    sun_m = _SUN_DISTANCE_RADII * mesh.radius_m
    nadir = R_target_camera @ scene.sky.nadir * scene.sky.earthshine(scene.sun) if scene.sky else np.zeros(3)
    vectors = np.vstack([R_target_camera, R_sun_target, -R_target_camera @ scene.position_m, sun, nadir])
    numbers = (scene.sunlight, scene.bounce, float(np.linalg.norm(nadir)), sun_m, 1 / min(camera.fx, camera.fy))
    reach = np.abs(camera.normalise(np.array([[-2.0, -2.0], [camera.width + 2, camera.height + 2]]))).max()
    return (
        tuple(view(mesh, scene.R_camera_target, scene.position_m, cells=cells, reach=min(1.1 * reach, 6.0))),
        tuple(view(mesh, R_sun_target, np.array([0, 0, sun_m]), cells=cells)),
        np.column_stack([scene.materials[mesh.part], mesh.normals, mesh.part]),
        vectors,
        tuple(map(float, numbers)),
        _grain(),
    )


def ray_cast(mesh: Mesh, scene: Scene) -> Layer:
    camera, window = scene.camera, target_window(mesh, scene)
    rows, columns = window
    radiance = np.zeros((rows.stop - rows.start, columns.stop - columns.start), np.float32)
    coverage = np.zeros_like(radiance)
    if radiance.size:
        first = camera.normalise(np.array([[columns.start, rows.start]], float))[0]
        pinhole = (float(first[0]), float(first[1]), 1 / camera.fx, 1 / camera.fy)
        lens = np.empty((0, 0, 2)) if camera.is_pinhole else _lens_rays(camera)
        tags = np.zeros(np.add(radiance.shape, 2), np.int32)
        _draw(radiance, coverage, tags, pinhole, lens, _EDGE_SAMPLES, *_setup(mesh, scene, 128))
    return Layer(window, radiance, coverage)


def probe(mesh: Mesh, scene: Scene, rays: Array) -> Array:
    """Radiance and depth along (n, 2) rays. A miss has infinite depth."""
    return _probe(np.ascontiguousarray(rays), *_setup(mesh, scene, 8))


@inline
def _dot(vectors: Array, row: int, x: float, y: float, z: float) -> float:
    return float(vectors[row, 0] * x + vectors[row, 1] * y + vectors[row, 2] * z)


@inline
def _seam(along_m: float, pitch_m: float, pixel_m: float) -> float:
    """The share of a pixel that a seam covers."""
    width_m = 0.04 * pitch_m
    distance_m = abs(along_m - pitch_m * np.floor(along_m / pitch_m + 0.5))
    return float(min(max((0.5 * (width_m + pixel_m) - distance_m) / pixel_m, 0.0), 1.0, width_m / pixel_m))


@inline
def _shade(
    x: float, y: float, f: int, depth: float, shadows: Any, faces: Array, vectors: Array, numbers: Any, grain: Array
) -> tuple[float, int]:
    """Radiance of face `f` along one ray, and a tag that changes across every edge worth smoothing."""
    sunlight, bounce, earthshine, sun_m, pixel_rad = numbers
    dx, dy, dz = _dot(vectors, 0, x, y, 1.0), _dot(vectors, 1, x, y, 1.0), _dot(vectors, 2, x, y, 1.0)
    px, py, pz = vectors[6, 0] + depth * dx, vectors[6, 1] + depth * dy, vectors[6, 2] + depth * dz
    nx, ny, nz = faces[f, 8], faces[f, 9], faces[f, 10]
    if nx * dx + ny * dy + nz * dz > 0:
        nx, ny, nz = -nx, -ny, -nz
    axis = 0 if abs(nx) > max(abs(ny), abs(nz)) else 1 if abs(ny) > abs(nz) else 2
    s, t = py if axis == 0 else px, py if axis == 2 else pz
    per_metre = 8 / faces[f, GRAIN]
    i, j = int(s * per_metre + 65536) & 511, int(t * per_metre + 65536) & 511
    albedo = faces[f, ALBEDO] * max(1 + faces[f, MOTTLE] * grain[j, i, 2], 0.1)
    if faces[f, SEAM_PITCH] > 0:
        pitch_m, pixel_m = faces[f, SEAM_PITCH], depth * pixel_rad
        albedo += (faces[f, SEAM_ALBEDO] - albedo) * max(_seam(s, pitch_m, pixel_m), _seam(t, pitch_m, pixel_m))
    radiance = albedo * (bounce + max(0.3 * earthshine + 0.7 * _dot(vectors, 8, nx, ny, nz), 0.0))
    tag = 2 * int(1e3 * (nx + 3.1 * ny + 7.3 * nz + 12) + 3e4 * faces[f, 11]) + 2

    facing = _dot(vectors, 7, nx, ny, nz)
    if facing > 0 and sunlight > 0:
        lift = 2e-7 * sun_m  # off the surface, so that a face does not shade itself
        px, py, pz = px + lift * nx, py + lift * ny, pz + lift * nz
        near = 1 / (_dot(vectors, 5, px, py, pz) + sun_m)
        across, up = _dot(vectors, 3, px, py, pz) * near, _dot(vectors, 4, px, py, pz) * near
        if first_hit(shadows[0], shadows[1], shadows[2], shadows[3], across, up)[1] <= near:
            a, b = faces[f, CRINKLE] * grain[j, i, 0], faces[f, CRINKLE] * grain[j, i, 1]
            nx, ny, nz = nx + a * (axis != 0), ny + a * (axis == 0) + b * (axis == 2), nz + b * (axis != 2)
            unit, ray = 1 / np.sqrt(nx * nx + ny * ny + nz * nz), 1 / np.sqrt(x * x + y * y + 1)
            hx, hy, hz = vectors[7, 0] - dx * ray, vectors[7, 1] - dy * ray, vectors[7, 2] - dz * ray
            half = max((nx * hx + ny * hy + nz * hz) * unit / np.sqrt(hx * hx + hy * hy + hz * hz + 1e-12), 0.0)
            shine = faces[f, SHININESS]
            glint = faces[f, SPECULAR] * (shine + 8) / 16 / (1 + 0.5 * shine * (1 - half)) ** 3
            radiance += (albedo + glint) * 0.5 * (facing + max(_dot(vectors, 7, nx, ny, nz) * unit, 0.0) * min(5 * facing, 1.0))
            tag += 1
    return radiance * sunlight, tag


@kernel
def _probe(rays: Array, seen: Any, shadows: Any, faces: Array, vectors: Array, numbers: Any, grain: Array) -> Array:
    result = np.zeros((len(rays), 2))
    for k in range(len(rays)):
        f, near = first_hit(seen[0], seen[1], seen[2], seen[3], rays[k, 0], rays[k, 1])
        result[k, 1] = 1 / near
        if f >= 0:
            result[k, 0] = _shade(rays[k, 0], rays[k, 1], f, 1 / near, shadows, faces, vectors, numbers, grain)[0]
    return result


@tight_loop
def _draw(
    radiance: Array,
    coverage: Array,
    tags: Array,
    pinhole: tuple[float, float, float, float],
    lens: Array,
    edge_samples: Array,
    seen: Any,
    shadows: Any,
    faces: Array,
    vectors: Array,
    numbers: Any,
    grain: Array,
) -> None:
    height, width = radiance.shape
    planes, starts, members, grid = seen
    for smoothing in range(2):
        for v in range(height):
            for u in range(width):
                own = tags[v + 1, u + 1]
                if smoothing and own == tags[v, u + 1] == tags[v + 2, u + 1] == tags[v + 1, u] == tags[v + 1, u + 2]:
                    continue
                x0, y0, step_x, step_y = pinhole
                x0, y0 = x0 + u * step_x, y0 + v * step_y
                if len(lens):
                    x0, y0 = lens[v, u, 0], lens[v, u, 1]
                    step_x, step_y = lens[v, u + 1, 0] - x0, lens[v + 1, u, 1] - y0
                count, total, hits = len(edge_samples) if smoothing else 1, 0.0, 0
                for k in range(count):
                    x, y = x0 + smoothing * edge_samples[k, 0] * step_x, y0 + smoothing * edge_samples[k, 1] * step_y
                    f, near = first_hit(planes, starts, members, grid, x, y)
                    if f >= 0:
                        value, tag = _shade(x, y, f, 1 / near, shadows, faces, vectors, numbers, grain)
                        total, hits = total + value, hits + 1
                        if not smoothing:
                            tags[v + 1, u + 1] = tag
                if hits or smoothing:
                    radiance[v, u], coverage[v, u] = total / count, hits / count
