"""The simulator's own target: how the true craft differs from its file."""

from dataclasses import replace

import numpy as np

from relnav_geometry.mesh import FINISHES, Mesh
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError, suggestion
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.streams import Stream

_HINGES, _SHIFTS, _MISSING, _FLAP = range(4)  # a random stream for each kind of error
_FLAP_LIFT_DEG = (20.0, 90.0)
"""Loose foil stands between these angles from the surface. Lying flatter, it would not change the shape."""


def _rng(world: World, stream: int) -> np.random.Generator:
    return np.random.default_rng([Stream.SHAPE, world.seed, stream])


def true_angles_rad(world: World, target: Target) -> Array:
    errors = world.truth.shape
    names = [hinge.name for hinge in target.hinges]
    for name in errors.hinge_deg:
        if name not in names:
            raise InputError(f"truth.shape.hinge_deg: '{target.name}' has no hinge {name!r}; {suggestion(name, names)}")
    reach_rad = np.radians(errors.hinge_within_deg)
    rng = _rng(world, _HINGES)
    angles = []
    for hinge in target.hinges:
        drawn = rng.uniform(*np.clip((-reach_rad, reach_rad), *hinge.range_rad))
        angles.append(np.radians(errors.hinge_deg[hinge.name]) if hinge.name in errors.hinge_deg else drawn)
    return np.array(angles, float)


def true_target(world: World, target: Target) -> Target:
    """A marker moves with the part that is nearest to it. One whose part is missing is NaN."""
    errors = world.truth.shape
    turned = target.turned(true_angles_rad(world, target))
    if not (errors.part_shift_sigma_m or errors.missing_one_of or errors.flap_m):
        return turned
    mesh = turned.require_mesh()
    piece = mesh.pieces
    body = mesh.main_body
    of_marker = piece[mesh.faces_at(turned.markers_m)]

    shifts_m = errors.part_shift_sigma_m * _rng(world, _SHIFTS).normal(size=(piece.max() + 1, 3))
    shifts_m[body] = 0
    of_vertex = np.zeros(len(mesh.vertices), int)
    of_vertex[mesh.faces] = piece[:, None]
    markers_m = turned.markers_m + shifts_m[of_marker]
    mesh = replace(mesh, vertices=mesh.vertices + shifts_m[of_vertex])

    for name in errors.missing_one_of:
        if not name or name not in mesh.part_names:
            hint = suggestion(name, sorted(set(mesh.part_names) - {""}))
            raise InputError(f"truth.shape.missing_one_of: '{target.name}' has no part {name!r}; {hint}")
    if errors.missing_one_of:
        name = errors.missing_one_of[_rng(world, _MISSING).integers(len(errors.missing_one_of))]
        is_gone = np.array(mesh.part_names)[mesh.part] == name
        markers_m[np.isin(of_marker, piece[is_gone])] = np.nan
        mesh, piece = mesh.take(~is_gone), piece[~is_gone]
    if errors.flap_m:
        mesh = _with_flap(mesh, piece == body, errors.flap_m, _rng(world, _FLAP))
    return replace(turned, markers_m=markers_m, mesh=mesh)


def _with_flap(mesh: Mesh, on_body: Array, side_m: float, rng: np.random.Generator) -> Mesh:
    """Add a square of foil that hangs by one edge from a random place on the main body."""
    areas_m2 = mesh.areas_m2 * on_body
    face = rng.choice(len(areas_m2), p=areas_m2 / areas_m2.sum())
    root_m = rng.dirichlet(np.ones(3)) @ mesh.vertices[mesh.faces[face]]
    middle_m = mesh.vertices[mesh.faces[on_body]].mean(axis=(0, 1))
    normal = mesh.normals[face] * np.copysign(1, mesh.normals[face] @ (root_m - middle_m))
    edge = np.cross(normal, rng.normal(size=3))
    edge /= np.linalg.norm(edge)
    lift_rad = np.radians(rng.uniform(*_FLAP_LIFT_DEG))
    outward = np.cos(lift_rad) * np.cross(normal, edge) + np.sin(lift_rad) * normal
    corners = root_m + side_m * np.array([-edge / 2, edge / 2, edge / 2 + outward, outward - edge / 2])
    return Mesh(
        np.vstack([mesh.vertices, corners]),
        np.vstack([mesh.faces, len(mesh.vertices) + np.array([[0, 1, 2], [0, 2, 3]])]),
        np.append(mesh.part, [len(mesh.finish)] * 2),
        np.append(mesh.finish, FINISHES.index("foil")),
    )
