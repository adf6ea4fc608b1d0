"""A triangle mesh through the surfels, by shrink-wrapping.

The voxels that hold a surfel are wrapped in a closed net (Gibson's surface nets), which is then drawn onto the surfels
that face it. A signed distance would lose a solar array, which is thinner than a voxel. What no surfel faces is the
inside of the wrap, or was never seen, and is cut away.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import cKDTree

from relnav_geometry.mesh import Mesh
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.rays import lengths
from relnav_perception.mapping.surfels import CENTRE, COUNT, NORMAL, Surfels

_CELL_RADII = 0.5
"""A voxel's side, in surfels' radii. A finer one would resolve nothing more."""
_MOST_CELLS = 320
"""Along the target, which bounds the grid and the mesh."""
_SMOOTHINGS = 3
"""They turn the voxels' steps into a surface whose normals are good enough to choose a side by."""
_NEIGHBOURS = 8
"""The surfels that a vertex is drawn to: those of both sides of a thin plate."""
_REACH_CELLS = 3.0
"""No vertex of the wrap is farther from the surfel that made it."""
_RIM_RADII = 0.65
"""The surface goes on this far beside a surfel's centre, which is where its own returns thin out."""
_BRIDGE_RADII = 0.25
"""A face whose middle is farther than this from every disc spans a gap between two parts, and is cut away."""
_WEAK_SHARE = 0.1
"""A surfel with less than this share of the median one's returns is left out. Late returns that line up give such."""


@lru_cache(maxsize=4)
def mesh_of(surfels: Surfels, coarseness: float = 1.0) -> Mesh:
    """`coarseness` multiplies the sides of the triangles."""
    table = surfels.table[surfels.table[:, COUNT] > _WEAK_SHARE * np.median(surfels.table[:, COUNT])]
    cell_m = coarseness * max(_CELL_RADII * surfels.radius_m, surfels.size_m / _MOST_CELLS)
    vertices_m, quads = _wrapped(_on_discs(table, _RIM_RADII * surfels.radius_m), cell_m)
    vertices_m = _smoothed(vertices_m, quads)
    normals = _vertex_normals(vertices_m, quads)
    vertices_m, is_faced = _drawn_in(
        vertices_m, normals, table, _REACH_CELLS * cell_m, coarseness * _RIM_RADII * surfels.radius_m
    )
    faces = np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])
    faces = faces[is_faced[faces].all(axis=1)]
    gaps_m = _off_discs_m(vertices_m[faces].mean(axis=1), table, _RIM_RADII * surfels.radius_m)
    faces = faces[gaps_m < coarseness * _BRIDGE_RADII * surfels.radius_m]
    return Mesh(vertices_m, faces, np.zeros(len(faces), int), np.zeros(1, int)).take(np.arange(len(faces)))


def _on_discs(table: Array, rim_m: float) -> Array:
    """Give each surfel's centre and four points of its rim, so that no gap between two leaves a hole."""
    normals = table[:, NORMAL]
    first = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
    first *= rim_m / lengths(first)[:, None]
    second = np.cross(normals, first)
    return np.vstack([table[:, CENTRE] + offset for offset in (0, first, -first, second, -second)])


def mesh_for_display(surfels: Surfels, most_faces: int) -> Mesh:
    """Give a mesh that is coarse enough to be drawn whole. A surfel makes about seven faces."""
    coarseness = max(float(np.sqrt(7 * len(surfels) / most_faces)), 1.0)
    while len((mesh := mesh_of(surfels, coarseness)).faces) > most_faces:
        coarseness *= 1.1 * float(np.sqrt(len(mesh.faces) / most_faces))
    return mesh


def _wrapped(points_m: Array, cell_m: float) -> tuple[Array, Array]:
    """Give the vertices, and the quads with their outward turn, around the corners of each point's voxel."""
    low_m = points_m.min(axis=0) - 1.5 * cell_m
    cells = ((points_m - low_m) / cell_m).astype(int)
    is_solid = np.zeros(cells.max(axis=0) + 3, bool)
    for corner in np.ndindex(2, 2, 2):
        is_solid[tuple((cells + corner).T)] = True
    quads = []
    for axis in range(3):
        first, second = np.eye(3, dtype=int)[[axis - 2, axis - 1]]
        crossings = np.array(np.unravel_index(np.flatnonzero(is_solid != np.roll(is_solid, -1, axis)), is_solid.shape))
        around = crossings.T[:, None] - np.array([first + second, second, 0 * first, first])
        quads.append(np.where(is_solid[tuple(crossings)][:, None, None], around, around[:, ::-1]))
    used, renumbered = np.unique(np.ravel_multi_index(tuple(np.vstack(quads).T), is_solid.shape).T, return_inverse=True)
    return low_m + cell_m * (np.transpose(np.unravel_index(used, is_solid.shape)) + 0.5), renumbered.reshape(-1, 4)


def _smoothed(vertices_m: Array, quads: Array) -> Array:
    edges = quads.ravel(), np.roll(quads, 1, axis=1).ravel()
    neighbours = coo_array((1 / np.bincount(edges[0])[edges[0]], edges)).tocsr()
    for _ in range(_SMOOTHINGS):
        vertices_m = (vertices_m + 2 * (neighbours @ vertices_m)) / 3
    return vertices_m


def _vertex_normals(vertices_m: Array, quads: Array) -> Array:
    a, b, c, d = vertices_m[quads.T]
    areas = np.cross(c - a, d - b).repeat(4, axis=0)
    normals = np.column_stack([np.bincount(quads.ravel(), column) for column in areas.T])
    return np.asarray(normals / (lengths(normals)[:, None] + 1e-300))


def _off_discs_m(points_m: Array, table: Array, rim_m: float) -> Array:
    """Give each point's distance from the nearest disc."""
    gaps_m, near = cKDTree(table[:, CENTRE], balanced_tree=False).query(points_m, _NEIGHBOURS // 2)
    heights_m = np.einsum("nki,nki->nk", points_m[:, None] - table[near, CENTRE], table[near, NORMAL])
    aside_m = np.sqrt(np.maximum(gaps_m**2 - heights_m**2, 0))
    return np.asarray(np.hypot(heights_m, np.maximum(aside_m - rim_m, 0)).min(axis=1))


def _drawn_in(vertices_m: Array, normals: Array, table: Array, reach_m: float, rim_m: float) -> tuple[Array, Array]:
    """Move each vertex to a weighted mean of its nearest points on the discs that face it. Give which have any."""
    gaps_m, near = cKDTree(table[:, CENTRE], balanced_tree=False).query(vertices_m, _NEIGHBOURS)
    offsets_m, own = vertices_m[:, None] - table[near, CENTRE], table[near, NORMAL]
    facing = np.einsum("nki,ni->nk", own, normals)
    along_m = offsets_m - own * np.einsum("nki,nki->nk", offsets_m, own)[:, :, None]
    aside_m = np.sqrt(np.einsum("nki,nki->nk", along_m, along_m)) + 1e-12
    on_discs_m = table[near, CENTRE] + along_m * np.minimum(rim_m / aside_m, 1)[:, :, None]
    weights = np.maximum(facing, 0) ** 2 * (gaps_m < reach_m) * table[near, COUNT] / (1 + (aside_m / rim_m) ** 4)
    totals = weights.sum(axis=1)
    drawn_m = np.einsum("nk,nki->ni", weights, on_discs_m) / (totals[:, None] + 1e-300)
    return drawn_m, totals > 0
