"""The simulator's own target: how the true craft differs from its file."""

from dataclasses import replace

import numpy as np

from relnav_geometry.mesh import FINISHES, Mesh
from relnav_geometry.target import Target, load_target
from relnav_io.arrays import Array
from relnav_io.errors import InputError, suggestion
from relnav_sim_bridge.settings import Truth, World
from relnav_sim_bridge.streams import Stream

_HINGES, _SHIFTS, _MISSING, _FLAP = range(4)  # a random stream for each kind of error
_FLAP_LIFT_DEG = (20.0, 90.0)
"""Loose foil stands between these angles from the surface. Lying flatter, it would not change the shape."""


def _rng(world: World, stream: int) -> np.random.Generator:
    return np.random.default_rng([Stream.SHAPE, world.seed, stream])


def own_target(truth: Truth, stated: Target) -> Target:
    """Return the craft that flies, at its true size and otherwise nominal. `stated` is what navigation is told."""
    try:
        target = stated if truth.target is None else load_target(truth.target)
    except InputError as error:
        raise InputError(f"truth.target: {error}") from None
    if target.is_unknown:
        raise InputError("truth.target: is missing; with target: unknown, the simulator needs a craft to fly")
    return target.scaled(truth.shape.scale)


class TrueShape:
    """The true target at any time. Its markers are in the stated target's order, with NaN for one that it lacks."""

    def __init__(self, world: World, stated: Target) -> None:
        target = own_target(world.truth, stated)
        errors = world.truth.shape
        _check_hinges("hinge_deg", errors.hinge_deg, target)
        _check_hinges("hinge_rate_deg_s", errors.hinge_rate_deg_s, target)
        self._scale = errors.scale
        self._first_rad = _first_angles_rad(world, target)
        self._rates_rad_s = np.radians([errors.hinge_rate_deg_s.get(hinge.name, 0.0) for hinge in target.hinges])
        self._jointed = replace(_damaged(world, target.turned(self._first_rad)), hinges=target.hinges)
        self._marker_names = stated.marker_names
        self._first = self._turned_by(np.zeros(len(target.hinges)))

    def at(self, t: float) -> Target:
        return self._turned_by(self._angles_rad(t) - self._first_rad) if self._rates_rad_s.any() else self._first

    def figures(self, t: float) -> dict[str, float]:
        """Return the scale and each hinge's angle and rate, under the names that the filter's status gives them."""
        figures = {}
        for k, (hinge, angle_rad) in enumerate(zip(self._jointed.hinges, self._angles_rad(t).tolist(), strict=True)):
            figures[hinge.label] = angle_rad
            if rate_rad_s := float(self._rates_rad_s[k]):
                is_stopped = angle_rad != self._first_rad[k] + rate_rad_s * t
                figures[hinge.rate_label] = 0.0 if is_stopped else rate_rad_s
        return figures | {"target_scale": self._scale}

    def _angles_rad(self, t: float) -> Array:
        angles_rad: Array = self._first_rad + self._rates_rad_s * t
        for k, hinge in enumerate(self._jointed.hinges):
            if hinge.has_stops:
                reached = (*hinge.range_rad, self._first_rad[k])  # a scenario may have bent it past a stop
                angles_rad[k] = min(max(angles_rad[k], min(reached)), max(reached))
        return angles_rad

    def _turned_by(self, angles_rad: Array) -> Target:
        target = self._jointed.turned(angles_rad) if angles_rad.any() else replace(self._jointed, hinges=())
        by_name = dict(zip(target.marker_names, target.markers_m, strict=True))
        markers_m = np.reshape([by_name.get(name, np.full(3, np.nan)) for name in self._marker_names], (-1, 3))
        return replace(target, marker_names=self._marker_names, markers_m=markers_m)


def _check_hinges(key: str, given: dict[str, float], target: Target) -> None:
    names = [hinge.name for hinge in target.hinges]
    for name in given:
        if name not in names:
            raise InputError(f"truth.shape.{key}: '{target.name}' has no hinge {name!r}; {suggestion(name, names)}")


def _first_angles_rad(world: World, target: Target) -> Array:
    errors = world.truth.shape
    reach_rad = np.radians(errors.hinge_within_deg)
    rng = _rng(world, _HINGES)
    angles = []
    for hinge in target.hinges:
        drawn = rng.uniform(*np.clip((-reach_rad, reach_rad), *hinge.range_rad))
        angles.append(np.radians(errors.hinge_deg[hinge.name]) if hinge.name in errors.hinge_deg else drawn)
    return np.array(angles, float)


def _damaged(world: World, turned: Target) -> Target:
    """A marker moves with the part that is nearest to it. One whose part is missing is NaN."""
    errors = world.truth.shape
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
            raise InputError(f"truth.shape.missing_one_of: '{turned.name}' has no part {name!r}; {hint}")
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
