"""The true target's inertia and centre of mass."""

import numpy as np

from relnav_geometry.mesh import Mesh
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_sim_bridge.settings import Truth
from relnav_sim_bridge.shape import own_target

_KG_PER_M2 = 20.0
"""A craft's mass over its surface is taken as about ENVISAT's. It matters only to a torque that is given in N m."""


def _is_closed(mesh: Mesh) -> bool:
    """Every edge is walked as often one way as the other."""
    start, end = mesh.faces.ravel(), np.roll(mesh.faces, 1, axis=1).ravel()
    count = len(mesh.vertices)
    return np.array_equal(np.sort(start * count + end), np.sort(end * count + start))


def uniform_body(mesh: Mesh) -> tuple[Array, Array]:
    """Return the centre of mass and the inertia about it, of a uniform solid, or of a shell if the mesh is open."""
    origin = mesh.vertices.mean(axis=0)
    corners = mesh.vertices[mesh.faces] - origin
    areas = mesh.areas_m2
    volumes = np.linalg.det(corners) / 6  # of each face's tetrahedron with the origin
    solid = _is_closed(mesh) and abs(volumes.sum()) > 1e-9 * areas.sum() ** 1.5
    shares, k = (volumes / volumes.sum(), 4) if solid else (areas / areas.sum(), 3)
    # A simplex of k vertices v with sum s has the mean s / k and the second moment (sum(v v') + s s') / (k (k + 1)).
    sums = corners.sum(axis=1)
    centre = shares @ sums / k
    second = np.einsum("f,fci,fcj->ij", shares, corners, corners) + np.einsum("f,fi,fj->ij", shares, sums, sums)
    spread = second / (k * (k + 1)) - np.outer(centre, centre)
    return origin + centre, _KG_PER_M2 * areas.sum() * (np.trace(spread) * np.eye(3) - spread)


def true_mass(truth: Truth, stated: Target) -> tuple[Array, Array]:
    """Return the scenario's centre of mass and inertia, or else the target file's, or else a uniform body's."""
    target = own_target(truth, stated)
    centre = np.array(target.centre_of_mass_m)
    inertia = target.inertia_kg_m2
    if inertia is None and target.mesh is not None:
        uniform_centre, inertia = uniform_body(target.mesh)
        if not target.marker_names:
            centre = uniform_centre
    if truth.inertia_kg_m2 is not None:
        inertia = np.array(truth.inertia_kg_m2)
    if inertia is None:
        raise InputError(f"truth.inertia_kg_m2: is missing, and '{target.name}' states none; a simulation needs one")
    return centre if truth.centre_of_mass_m is None else np.array(truth.centre_of_mass_m), inertia
