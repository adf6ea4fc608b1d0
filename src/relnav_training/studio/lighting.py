"""A craft in random finishes, under a hard lamp that casts shadows and a soft one that casts none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relnav_geometry.kernels import tight_loop
from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_geometry.raster import rasterise
from relnav_geometry.rotations import add, dot, triple
from relnav_io.arrays import Array
from relnav_training.studio.patterns import TEXTURE_PX, log_uniform, textures

_SHADOW_PX = 160
"""The shadow map is a little finer than the network's crop, which could show no more."""
_MATERIALS = 32
"""The random materials of one picture, which its parts share."""
# The columns of a material.
_ALBEDO, _SPECULAR, _SHININESS, _CRINKLE, _MOTTLE, _TEXELS_PER_M, _TEXTURE, _OFFSET = range(8)


@dataclass(frozen=True, eq=False)
class Body:
    """A mesh, with what lighting needs of each face."""

    mesh: Mesh
    axis: Array
    """The axis nearest to its normal, along which its texture is projected."""
    side: Array
    """A label that it shares with the faces of its part that look the same way."""
    parts: int
    centre_m: Array

    @classmethod
    def of(cls, mesh: Mesh) -> "Body":
        axis = np.abs(mesh.normals).argmax(axis=1)
        is_positive = mesh.normals[np.arange(len(axis)), axis] > 0
        part = mesh.part if mesh.has_parts else np.zeros_like(mesh.part)
        centre_m = (mesh.vertices.min(axis=0) + mesh.vertices.max(axis=0)) / 2
        return cls(mesh, axis, 6 * part + 2 * axis + is_positive, int(part.max()) + 1, centre_m)


def _materials(body: Body, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return a table of random materials, and the row that each side of each part takes."""
    n = _MATERIALS
    table = np.empty((n, 8))
    table[:, _ALBEDO] = 0.85 * rng.choice([0.3, 0.05, 0.012]) ** rng.random(n)
    table[:, _SPECULAR] = 0.8 * 0.02 ** rng.random(n)
    table[:, _SHININESS] = 4 * 40 ** rng.random(n)
    table[:, _CRINKLE] = 0.5 * rng.random(n) ** 2 * (rng.random(n) < 0.45)
    table[:, _MOTTLE] = rng.choice([0.15, 0.5, 0.8]) * rng.random(n)
    table[:, _TEXELS_PER_M] = TEXTURE_PX / body.mesh.length_m * 0.8 * 5 ** rng.random(n)
    table[:, _TEXTURE] = rng.integers(len(textures()), size=n)
    table[:, _OFFSET] = rng.uniform(0, TEXTURE_PX, n)
    by_part = rng.integers(rng.choice([1, 3, n, n]), size=(body.parts, 1))
    by_side = rng.integers(n, size=(len(by_part), 6))
    return table, np.where(rng.random(by_side.shape) < rng.choice([0, 0.3, 1]), by_side, by_part).ravel()


def _toward(eye: Array, rng: np.random.Generator, most_rad: float) -> Array:
    """Return a random direction within that angle of the one to the eye."""
    across, phase_rad = np.cross(eye, rng.normal(size=3)), rng.uniform(0, most_rad)
    return np.asarray(np.cos(phase_rad) * eye + np.sin(phase_rad) * across / np.linalg.norm(across))


def _shadow_map(mesh: Mesh, sun: Array) -> tuple[Array, Array]:
    """Return each sample's greatest height toward the Sun, and the (3, 4) map from a point to its sample and height."""
    across = np.cross(sun, np.eye(3)[np.argmin(np.abs(sun))])
    across /= np.linalg.norm(across)
    axes = np.array([across, np.cross(sun, across), sun])
    placed = axes @ mesh.vertices.T
    low = placed.min(axis=1)
    scale = (_SHADOW_PX - 3) / (placed.max(axis=1) - low)[:2].max()
    placed = (placed - low[:, None]) * scale + 1
    heights = rasterise(placed[:2].T, placed[2], mesh.faces, _SHADOW_PX)[1]
    return heights, np.column_stack([axes * scale, 1 - low * scale])


def radiance(body: Body, pose: Pose, faces: Array, nearness: Array, to_ray: Array, rng: np.random.Generator) -> Array:
    """Shade a rasterised view. `to_ray` takes a sample's (column, row, 1) to its (x/z, y/z, 1)."""
    eye_m = -pose.position_m @ pose.R_frame_target
    eye = (eye_m - body.centre_m) / np.linalg.norm(eye_m - body.centre_m)
    sun, lamp = _toward(eye, rng, 2.5), _toward(eye, rng, 2.0)
    heights, to_shadow = _shadow_map(body.mesh, sun)
    lamp_level = log_uniform(rng, 0.01, 0.7) * (rng.random() < 0.6)
    levels = (lamp_level, log_uniform(rng, 0.002, 0.15) * (rng.random() < 0.8), 0.0)
    rows = (*(pose.R_frame_target.T @ to_ray), *to_shadow[:, :3], to_shadow[:, 3], eye_m, sun, lamp, levels)
    vectors = tuple(tuple(map(float, row)) for row in rows)
    shaded = np.zeros(faces.shape, np.float32)
    surface = (body.mesh.normals, body.axis, body.side)
    _shade(shaded, faces, nearness, surface, *_materials(body, rng), textures(), heights, vectors)
    return shaded


@tight_loop
def _reflected(normal: Any, view: Any, light: Any, albedo: float, specular: float, shininess: float) -> float:
    """Lambert's law, and a lobe about the mirror direction."""
    halfway = add(light, view, 1.0)
    mirrored = dot(normal, halfway) / np.sqrt(dot(halfway, halfway) + 1e-9)
    spread = 1 + 0.5 * shininess * (1 - mirrored)
    return float(max(dot(normal, light), 0.0) * (albedo + specular * (shininess + 8) / (12 * spread * spread * spread)))


@tight_loop
def _shade(
    shaded: Array,
    faces: Array,
    nearness: Array,
    surface: tuple[Array, Array, Array],
    table: Array,
    rows: Array,
    patterns: Array,
    heights: Array,
    vectors: Any,
) -> None:
    normals, axes, sides = surface
    to_x, to_y, to_z, across, up, along, origin, eye, sun, lamp, (lamp_level, ambient, _) = vectors
    zero = (0.0, 0.0, 0.0)
    for v in range(len(faces)):
        for u in range(len(faces)):
            f = faces[v, u]
            if f < 0:
                continue
            sample = (float(u), float(v), 1.0)
            sight = (dot(to_x, sample), dot(to_y, sample), dot(to_z, sample))
            place, view = add(eye, sight, 1 / nearness[v, u]), add(zero, sight, -1 / np.sqrt(dot(sight, sight)))
            flat, axis, m = triple(normals[f], 0), axes[f], rows[sides[f]]
            flat = add(zero, flat, 1.0 if dot(flat, view) > 0 else -1.0)
            s, t = place[1] if axis == 0 else place[0], place[1] if axis == 2 else place[2]
            i = int(s * table[m, _TEXELS_PER_M] + table[m, _OFFSET] + 1e6) & (TEXTURE_PX - 1)
            j = int(t * table[m, _TEXELS_PER_M] - table[m, _OFFSET] + 1e6) & (TEXTURE_PX - 1)
            n = int(table[m, _TEXTURE])
            a, b = table[m, _CRINKLE] * patterns[n, j, i, 0], table[m, _CRINKLE] * patterns[n, j, i, 1]
            normal = add(flat, (a * (axis != 0), a * (axis == 0) + b * (axis == 2), b * (axis != 2)), 1.0)
            normal = add(zero, normal, 1 / np.sqrt(dot(normal, normal)))
            shade = max(1 + 0.5 * table[m, _MOTTLE] * patterns[n, j, i, 2], 0.2) ** 2
            albedo, specular, shininess = table[m, _ALBEDO] * shade, table[m, _SPECULAR], table[m, _SHININESS]
            light = ambient * albedo + lamp_level * _reflected(normal, view, lamp, albedo, specular, shininess)
            if dot(flat, sun) > 0:
                clear = add(place, flat, 1.2 / np.sqrt(dot(along, along)))  # lest a face shade itself
                column = int(min(max(dot(across, clear) + origin[0] + 0.5, 0.0), _SHADOW_PX - 1.0))
                row = int(min(max(dot(up, clear) + origin[1] + 0.5, 0.0), _SHADOW_PX - 1.0))
                if dot(along, clear) + origin[2] >= heights[row, column]:
                    light += _reflected(normal, view, sun, albedo, specular, shininess)
            shaded[v, u] = light
