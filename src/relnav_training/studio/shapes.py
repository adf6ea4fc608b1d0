"""The craft as it may really be: a little out of true, with parts that its mesh lacks. And craft that are made up."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_geometry.mesh import Box, Cylinder, Mesh, assemble
from relnav_io.arrays import Array
from relnav_io.settings import Vector
from relnav_training.studio.patterns import log_uniform

_SMALL_PART = 0.01
"""Only a part with less than this share of the craft's area may be missing, so that the craft stays recognisable."""


def _vector(values: Array) -> Vector:
    x, y, z = values.tolist()
    return x, y, z


def _fittings(mesh: Mesh, count: int, rng: np.random.Generator) -> Mesh:
    """Make boxes, drums and rods that stand on the surface."""
    shapes: list[Box | Cylinder] = []
    for face in rng.choice(len(mesh.faces), count, p=mesh.areas_m2 / mesh.areas_m2.sum()):
        place_m, kind = rng.dirichlet(np.ones(3)) @ mesh.vertices[mesh.faces[face]], rng.random()
        size_m = mesh.length_m * log_uniform(rng, 0.015, 0.07)
        if kind < 0.5:
            shapes.append(Box(size_m=_vector(size_m * rng.uniform(0.4, 1.4, 3)), centre_m=_vector(place_m)))
        else:
            reach_m, radius_m = (2 * size_m, size_m / 12) if kind < 0.7 else (size_m / 3, size_m / 2)
            ends = [_vector(place_m + side * reach_m * mesh.normals[face]) for side in (-1, 1)]
            shapes.append(Cylinder(from_m=ends[0], to_m=ends[1], radii_m=(radius_m, radius_m), sides=8))
    return assemble(shapes)


def _joined(first: Mesh, second: Mesh) -> Mesh:
    return Mesh(
        np.vstack([first.vertices, second.vertices]),
        np.vstack([first.faces, second.faces + len(first.vertices)]),
        np.concatenate([first.part, second.part + len(first.finish)]),
        np.concatenate([first.finish, second.finish]),
    )


def as_built(mesh: Mesh, rng: np.random.Generator) -> Mesh:
    """Stretch the mesh, displace its parts by up to 1 % of its length, remove some and add others."""
    wrongness, vertices = rng.random(), mesh.vertices.copy()
    kept = np.ones(len(mesh.faces), bool)
    if mesh.has_parts:
        shifts_m = rng.normal(size=(len(mesh.finish), 3)) * 0.005 * wrongness * mesh.length_m
        vertices[mesh.faces] += shifts_m[mesh.part][:, None]
        is_small = np.bincount(mesh.part, mesh.areas_m2, len(mesh.finish)) < _SMALL_PART * mesh.areas_m2.sum()
        kept = ~(is_small & (rng.random(len(is_small)) < 0.12 * wrongness))[mesh.part]
    vertices += (vertices - mesh.centroid_m) * rng.normal(size=3) * 0.015 * wrongness
    built = replace(mesh, vertices=vertices, faces=mesh.faces[kept], part=mesh.part[kept])
    return _joined(built, _fittings(mesh, count, rng)) if (count := int(20 * wrongness * rng.random())) else built


def made_up_craft(rng: np.random.Generator) -> Mesh:
    """Make a bus of a box or a prism, about a metre across, with wings, dishes, booms and instruments."""
    half_m = rng.uniform(0.25, 0.5, 3) * (1, 1, log_uniform(rng, 0.6, 3))
    shapes: list[Box | Cylinder] = [Box(size_m=_vector(2 * half_m), centre_m=(0, 0, 0))]
    if rng.random() < 0.45:
        radii_m = (half_m[0], half_m[0] * rng.choice([1, 1, 0.6]))
        sides = int(rng.choice([6, 8, 12, 24]))
        shapes = [Cylinder(from_m=(0, 0, -half_m[2]), to_m=(0, 0, half_m[2]), radii_m=radii_m, sides=sides)]
    for _ in range(rng.integers(3, 9)):
        axis, kind = rng.integers(3), rng.random()
        outward = np.eye(3)[axis] * rng.choice([-1, 1])
        foot_m = np.where(outward, 0.8 * outward, rng.uniform(-0.7, 0.7, 3)) * half_m
        if kind < 0.25:
            length_m = log_uniform(rng, 0.4, 2.5)
            size_m = np.roll([length_m, *rng.permutation([rng.uniform(0.3, 0.9), 0.02])], axis)
            tilt_deg = outward * rng.choice([0, rng.uniform(-60, 60)])
            centre_m = foot_m + outward * (length_m / 2 + 0.05)
            shapes.append(Box(size_m=_vector(size_m), centre_m=_vector(centre_m), rpy_deg=_vector(tilt_deg)))
        elif kind < 0.6:
            shapes.append(Box(size_m=_vector(rng.uniform(0.1, 0.6, 3)), centre_m=_vector(1.2 * foot_m)))
        else:
            is_boom, lean = kind < 0.75, Rotation.from_rotvec(rng.normal(size=3) * rng.choice([0, 0.4]))
            tip_m = foot_m + lean.apply(outward) * (rng.uniform(0.4, 1.2) if is_boom else rng.uniform(0.2, 0.6))
            ends_m = (0.015, 0.015) if is_boom else (rng.uniform(0.04, 0.25), rng.uniform(0.04, 0.3))
            sides = int(rng.choice([6, 12, 20]))
            shapes.append(Cylinder(from_m=_vector(foot_m), to_m=_vector(tip_m), radii_m=ends_m, sides=sides))
    return assemble(shapes)
