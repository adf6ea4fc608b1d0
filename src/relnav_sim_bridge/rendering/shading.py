"""The fast renderer: one ray a pixel, more along edges, a shadow ray from each hit."""

from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from relnav_geometry.kernels import kernel, tight_loop
from relnav_geometry.mesh import Mesh
from relnav_geometry.raycast import cast, view
from relnav_geometry.rotations import add, dot
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_sim_bridge.rendering.scene import (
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
"""Shadow rays come from a point this many of the target's radii away, so they are parallel to 0.1 degrees."""
_BATCH = 8000
"""Rays are traced this many at a time, which is few enough for their arrays to stay in the cache."""
_NORMAL, _FACING, _FILL, _AXIS = 8, 11, 12, 13
"""Columns that follow a face's material."""
_EDGE_SAMPLES = (np.array([[0, 3], [1, 6], [2, 1], [3, 4], [4, 7], [5, 2], [6, 5], [7, 0]]) - 3.5) / 8
"""Offsets within an edge pixel, one in each of eight rows and columns, so that edges of any slope are smoothed."""
_EDGE_WEIGHTS = np.full(len(_EDGE_SAMPLES), 1 / len(_EDGE_SAMPLES), np.float32)


@lru_cache(maxsize=1)
def _grain() -> Array:
    """A repeating pattern of flat facets: tilt along two axes, and a change of albedo."""
    rng = np.random.default_rng(0)
    warp = cv2.GaussianBlur(rng.normal(size=(512, 512, 2)), (0, 0), 4) * 70
    row, column = ((np.indices((512, 512)) + warp.transpose(2, 0, 1)) // 8 % 64).astype(int)
    return np.asarray(cv2.GaussianBlur(rng.normal(size=(64, 64, 3))[row, column], (0, 0), 1), np.float32)


@lru_cache(maxsize=8)
def _lens_rays(camera: Camera) -> Array:
    """Return the ray of every pixel of a distorted camera, with one more row and column."""
    pixels = np.indices((camera.height + 1, camera.width + 1))[::-1].reshape(2, -1).T.astype(float)
    return camera.normalise(pixels).reshape(camera.height + 1, camera.width + 1, 2)


def target_window(mesh: Mesh, scene: Scene) -> tuple[slice, slice]:
    """Return the rows and columns that the target may cover."""
    camera, points = scene.camera, mesh.vertices @ scene.R_camera_target.T + scene.position_m
    size = np.array([camera.width, camera.height])
    low, high = np.zeros(2, int), size
    if points[:, 2].max() <= 0:
        high = low
    elif camera.is_pinhole and points[:, 2].min() > 0:
        pixels = camera.project(points)
        low, high = np.clip([pixels.min(axis=0) - 4, pixels.max(axis=0) + 6], 0, size).astype(int)
    return slice(low[1], high[1]), slice(low[0], high[0])


class _Tracer:
    """A scene made ready for rays. Its vectors are in `target`."""

    def __init__(self, mesh: Mesh, scene: Scene, cells: int) -> None:
        camera, R_target_camera = scene.camera, scene.R_camera_target.T
        sun = R_target_camera @ scene.sun
        across = np.cross(sun, np.eye(3)[np.argmin(np.abs(sun))])
        across /= np.linalg.norm(across)
        R_sun_target = np.array([across, np.cross(-sun, across), -sun])
        sun_m = _SUN_DISTANCE_RADII * mesh.radius_m
        reach = np.abs(camera.normalise(np.array([[-2.0, -2.0], [camera.width + 2, camera.height + 2]]))).max()
        self._seen = view(mesh, scene.R_camera_target, scene.position_m, cells=cells, reach=min(1.1 * reach, 6.0))
        self._shadows = view(mesh, R_sun_target, np.array([0, 0, sun_m]), cells=cells)

        eye = -R_target_camera @ scene.position_m
        facing_us = np.sign(np.einsum("fi,fi->f", mesh.normals, eye - mesh.vertices[mesh.faces[:, 0]]))
        normals = mesh.normals * facing_us[:, None]
        nadir = R_target_camera @ scene.sky.nadir * scene.sky.earthshine(scene.sun) if scene.sky else np.zeros(3)
        fill = scene.bounce + np.maximum(0.3 * np.linalg.norm(nadir) + 0.7 * normals @ nadir, 0)
        self._faces = np.column_stack(
            [scene.materials[mesh.part], normals, normals @ sun, fill, np.abs(normals).argmax(axis=1)]
        )
        alike = np.column_stack([mesh.part, normals.round(2)]) @ (1e3, 1, 3.1, 7.3)  # one number for a part and a plane
        self._surfaces = np.unique(alike, return_inverse=True)[1] * 2 + 2  # zero is a miss, and odd tags are lit
        vectors = (*R_target_camera, *R_sun_target, eye, sun, (sun_m, scene.sunlight, 1 / min(camera.fx, camera.fy)))
        self._vectors = tuple(tuple(map(float, vector)) for vector in vectors)

    def trace(self, rays: Array) -> tuple[Array, Array, Array]:
        """Return radiance, depth, and a tag that is zero for a miss and changes across every edge worth smoothing."""
        faces, depths = cast(self._seen, rays)
        sun_rays, sun_depths = np.full((len(rays), 2), 1e9), np.zeros(len(rays))
        _toward_sun(sun_rays, sun_depths, rays, faces, depths, self._faces, self._vectors)
        lit = (cast(self._shadows, sun_rays)[1] >= sun_depths) & (sun_depths > 0)
        radiance, tags = np.zeros(len(rays), np.float32), np.zeros(len(rays), np.int32)
        _shade(radiance, tags, rays, faces, depths, lit, self._faces, self._surfaces, self._vectors, _grain())
        return radiance, depths, tags

    def draw(self, camera: Camera, layer: Layer) -> None:
        rows, columns = layer.window
        first = camera.normalise(np.array([[columns.start, rows.start]], float))[0]
        lens = (
            np.array([*first, 1 / camera.fx, 1 / camera.fy]),
            np.empty((0, 0, 2)) if camera.is_pinhole else _lens_rays(camera),
        )
        radiance = layer.radiance.ravel()
        coverage = layer.coverage.ravel()
        width = layer.radiance.shape[1]
        tags = np.zeros(len(radiance), np.int32)
        chosen = (
            _occupied(len(layer.radiance), width, lens[0], self._seen.starts, self._seen.grid)
            if camera.is_pinhole
            else np.arange(len(tags))
        )
        for pixels in np.array_split(chosen, len(chosen) // _BATCH + 1):
            radiance[pixels], _, tags[pixels] = self.trace(_rays(pixels, width, np.zeros((1, 2)), *lens))
        coverage[:] = tags > 0
        chosen = _edges(chosen, tags, width)
        for pixels in np.array_split(chosen, len(chosen) * len(_EDGE_SAMPLES) // _BATCH + 1):
            values, _, hits = (
                a.reshape(-1, len(_EDGE_SAMPLES)) for a in self.trace(_rays(pixels, width, _EDGE_SAMPLES, *lens))
            )
            radiance[pixels] = values @ _EDGE_WEIGHTS
            coverage[pixels] = (hits > 0) @ _EDGE_WEIGHTS


def ray_cast(mesh: Mesh, scene: Scene) -> Layer:
    rows, columns = window = target_window(mesh, scene)
    layer = Layer(window, *np.zeros((2, rows.stop - rows.start, columns.stop - columns.start), np.float32))
    if layer.radiance.size:
        _Tracer(mesh, scene, 160).draw(scene.camera, layer)
    return layer


def probe(mesh: Mesh, scene: Scene, rays: Array) -> tuple[Array, Array]:
    """Return radiance and depth along (n, 2) rays. A miss has infinite depth."""
    return _Tracer(mesh, scene, 8).trace(np.ascontiguousarray(rays))[:2]


@kernel
def _occupied(
    height: int, width: int, pinhole: Array, starts: Array, grid: tuple[float, float, float, float, int]
) -> Array:
    """In each row, the pixels from the first cell that holds a face to the last."""
    x0, y0, per_x, per_y, cells = grid
    pixels, count = np.empty(height * width, np.int64), 0
    for v in range(height):
        row = min(max(int((pinhole[1] + v * pinhole[3] - y0) * per_y), 0), cells - 1)
        first, last = cells, -1
        for column in range(cells):
            if starts[row * cells + column] < starts[row * cells + column + 1]:
                first, last = min(first, column), column
        left = (x0 + first / per_x - pinhole[0]) / pinhole[2]
        right = (x0 + (last + 1) / per_x - pinhole[0]) / pinhole[2]
        for u in range(int(min(max(left - 2, 0), width)), int(min(max(right + 3, 0), width))):
            pixels[count], count = v * width + u, count + 1
    return pixels[:count]


@kernel
def _edges(pixels: Array, tags: Array, width: int) -> Array:
    """The pixels on either side of a change of tag."""
    marked, last = np.zeros(len(tags), np.bool_), len(tags) - 1
    for p in pixels:
        if tags[p]:
            for q in (max(p - 1, 0), min(p + 1, last), max(p - width, 0), min(p + width, last)):
                if tags[q] != tags[p]:
                    marked[p] = marked[q] = True
    return np.flatnonzero(marked)


@kernel
def _rays(pixels: Array, width: int, offsets: Array, pinhole: Array, lens: Array) -> Array:
    rays, v = np.empty((len(pixels) * len(offsets), 2)), 0
    for i in range(len(pixels)):
        while pixels[i] >= (v + 1) * width:  # they come in order, and this is faster than dividing
            v += 1
        u, step_x, step_y = pixels[i] - v * width, pinhole[2], pinhole[3]
        x, y = pinhole[0] + u * step_x, pinhole[1] + v * step_y
        if len(lens):
            x, y = lens[v, u, 0], lens[v, u, 1]
            step_x, step_y = lens[v, u + 1, 0] - x, lens[v + 1, u, 1] - y
        for k in range(len(offsets)):
            rays[i * len(offsets) + k, 0] = x + offsets[k, 0] * step_x
            rays[i * len(offsets) + k, 1] = y + offsets[k, 1] * step_y
    return rays


@tight_loop
def _toward_sun(
    sun_rays: Array, sun_depths: Array, rays: Array, faces: Array, depths: Array, table: Array, vectors: Any
) -> None:
    """Where each hit that faces the Sun lies in the Sun's own view."""
    to_x, to_y, to_z, across, up, along, eye, _, (sun_m, _, _) = vectors
    for i in range(len(rays)):
        f, ray = np.uint32(faces[i]), (rays[i, 0], rays[i, 1], 1.0)
        if faces[i] >= 0 and table[f, _FACING] > 0:
            place = add(eye, (dot(to_x, ray), dot(to_y, ray), dot(to_z, ray)), depths[i])
            normal = (table[f, _NORMAL], table[f, _NORMAL + 1], table[f, _NORMAL + 2])
            place = add(place, normal, 2e-7 * sun_m)  # lest a face shade itself
            sun_depths[i] = dot(along, place) + sun_m
            sun_rays[i, 0], sun_rays[i, 1] = dot(across, place) / sun_depths[i], dot(up, place) / sun_depths[i]


@tight_loop
def _seam(along_m: float, pitch_m: float, pixel_m: float) -> float:
    """The share of a pixel that a seam covers."""
    width_m = 0.04 * pitch_m
    distance_m = abs(along_m - pitch_m * np.floor(along_m / pitch_m + 0.5))
    return float(min(max(0.5 * (width_m + pixel_m) - distance_m, 0.0), pixel_m, width_m) / pixel_m)


@tight_loop
def _shade(
    radiance: Array,
    tags: Array,
    rays: Array,
    faces: Array,
    depths: Array,
    lit: Array,
    table: Array,
    surfaces: Array,
    vectors: Any,
    grain: Array,
) -> None:
    to_x, to_y, to_z, _, _, _, eye, sun, (_, sunlight, pixel_rad) = vectors
    for n in range(len(rays)):
        if faces[n] < 0:
            continue
        f, ray = np.uint32(faces[n]), (rays[n, 0], rays[n, 1], 1.0)
        sight, axis = (dot(to_x, ray), dot(to_y, ray), dot(to_z, ray)), table[f, _AXIS]
        x, y, z = add(eye, sight, depths[n])
        s = y if axis == 0 else x
        t = y if axis == 2 else z
        per_metre = 8 / table[f, GRAIN]
        i = np.uint32(int(s * per_metre + 65536) & 511)
        j = np.uint32(int(t * per_metre + 65536) & 511)
        albedo = table[f, ALBEDO] * max(1 + table[f, MOTTLE] * grain[j, i, 2], 0.1)
        if table[f, SEAM_PITCH] > 0:
            pitch_m, pixel_m = table[f, SEAM_PITCH], depths[n] * pixel_rad
            albedo += (table[f, SEAM_ALBEDO] - albedo) * max(_seam(s, pitch_m, pixel_m), _seam(t, pitch_m, pixel_m))
        light = albedo * table[f, _FILL]
        if lit[n]:
            a = table[f, CRINKLE] * grain[j, i, 0]
            b = table[f, CRINKLE] * grain[j, i, 1]
            facing = table[f, _FACING]
            shine = table[f, SHININESS]
            tilt = (a * (axis != 0), a * (axis == 0) + b * (axis == 2), b * (axis != 2))
            normal = add((table[f, _NORMAL], table[f, _NORMAL + 1], table[f, _NORMAL + 2]), tilt, 1.0)
            unit = 1 / np.sqrt(dot(normal, normal))
            halfway = add(sun, sight, -1 / np.sqrt(dot(ray, ray)))
            mirrored = max(dot(normal, halfway) * unit / np.sqrt(dot(halfway, halfway) + 1e-12), 0.0)
            glint = table[f, SPECULAR] * (shine + 8) / 16 / (1 + 0.5 * shine * (1 - mirrored)) ** 3
            light += (albedo + glint) * 0.5 * (facing + max(dot(sun, normal) * unit, 0.0) * min(5 * facing, 1.0))
        radiance[n], tags[n] = light * sunlight, surfaces[f] + lit[n]
