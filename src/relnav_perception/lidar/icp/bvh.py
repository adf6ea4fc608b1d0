"""A bounding volume hierarchy, for rays that do not share an origin. A ray's cost grows with the log of the faces."""

from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import inner, kernel
from relnav_geometry.mesh import Mesh
from relnav_io.arrays import Array

MISS = 1e30
"""The range of a ray that meets nothing."""
_BINS = 12
"""The splits that the surface area heuristic tries on an axis. More hardly improve the tree (Wald)."""
_LEAF_FACES = 2
"""To test two triangles costs about as much as to test their boxes."""
_PADDING = 2e-6
"""Of the mesh's length. The boxes are so much larger, which covers the rounding of single precision."""
DEEPEST = 62
"""It bounds the tracer's stack, whatever the mesh."""


class Tree(NamedTuple):
    boxes: Array
    """For each node, its least and its greatest corner."""
    links: Array
    """For each node: its first child and 0, or for a leaf its first face and their number."""
    faces: Array
    """For each face: a corner, the two edges from it, and the unit normal."""
    rough_boxes: Array
    """The boxes about the root's centre, in single precision, which halves the time of a traversal."""
    rough_faces: Array
    """Likewise, for each face, the 3 x 4 matrix that gives a point's two barycentric coordinates and its height."""


def build(mesh: Mesh) -> tuple[Tree, Array]:
    """The tree, and for each of its faces the index in the mesh."""
    corners = mesh.vertices[mesh.faces]
    bounds = np.hstack([corners.min(axis=1), corners.max(axis=1)])
    order = np.arange(len(corners))
    boxes = np.empty((2 * len(corners), 6))
    links = np.zeros((2 * len(corners), 2), np.int64)
    links[0, 1] = len(corners)
    count = _split(bounds, order, boxes, links, np.zeros(len(links), np.int64), np.empty((_BINS + 1, 8)))
    a, b, c = corners[order].transpose(1, 0, 2)
    padding = _PADDING * mesh.length_m * np.repeat([-1, 1], 3)
    boxes, faces = boxes[:count] + padding, np.hstack([a, b - a, c - a, mesh.normals[order]])
    centre = (boxes[0, :3] + boxes[0, 3:]) / 2
    rough_boxes = (boxes - np.tile(centre, 2)).astype(np.float32)
    return Tree(boxes, links[:count].copy(), faces, rough_boxes, _barycentric(faces, centre)), order


def _barycentric(faces: Array, centre: Array) -> Array:
    """The inverse of each face's frame [edge, edge, normal, corner]. No point lies in a face that has no area."""
    corner, first, second, normal = faces.reshape(-1, 4, 3).swapaxes(0, 1)
    rows = np.stack([np.cross(second, normal), np.cross(normal, first), normal], axis=1)
    twice_area = np.einsum("ni,ni->n", rows[:, 0], first)
    has_area = abs(twice_area) > 1e-18
    rows[:, :2] /= np.where(has_area, twice_area, np.inf)[:, None, None]
    offsets = rows @ (centre - corner)[:, :, None]
    offsets[~has_area, :2] = -1
    return np.concatenate([rows, offsets], axis=2).reshape(-1, 12).astype(np.float32)


@inner
def _empty(boxes: Array, at: int) -> None:
    for k in range(3):
        boxes[at, k] = MISS
        boxes[at, k + 3] = -MISS


@inner
def _enclose(boxes: Array, at: int, others: Array, other: int) -> float:
    """Grow one box around another. Returns half its area."""
    for k in range(3):
        boxes[at, k] = min(boxes[at, k], others[other, k])
        boxes[at, k + 3] = max(boxes[at, k + 3], others[other, k + 3])
    x, y, z = boxes[at, 3] - boxes[at, 0], boxes[at, 4] - boxes[at, 1], boxes[at, 5] - boxes[at, 2]
    return float(x * y + y * z + z * x)


@inner
def _bin(bounds: Array, face: int, boxes: Array, node: int, axis: int) -> int:
    middle = (bounds[face, axis] + bounds[face, axis + 3]) / 2
    return min(
        int(_BINS * (middle - boxes[node, axis]) / (boxes[node, axis + 3] - boxes[node, axis] + 1e-30)), _BINS - 1
    )


@kernel
def _split(bounds: Array, order: Array, boxes: Array, links: Array, depths: Array, bins: Array) -> int:
    """Split each node where the sum over its halves of area times faces is least (the surface area heuristic).

    A row of `bins` is a box, its number of faces, and the cost of all the bins from it on. The last row is scratch.
    """
    node, count = 0, 1
    while node < count:
        first, size = links[node, 0], links[node, 1]
        _empty(boxes, node)
        for i in range(first, first + size):
            _enclose(boxes, node, bounds, order[i])
        least, best_axis, best_bin = MISS, -1, 0
        for axis in range(3 if size > _LEAF_FACES and depths[node] < DEEPEST else 0):
            for b in range(_BINS + 1):
                _empty(bins, b)
                bins[b, 6] = 0
            for i in range(first, first + size):
                b = _bin(bounds, order[i], boxes, node, axis)
                _enclose(bins, b, bounds, order[i])
                bins[b, 6] += 1
            held = 0.0
            for b in range(_BINS - 1, 0, -1):
                held += bins[b, 6]
                bins[b, 7] = held * _enclose(bins, _BINS, bins, b)
            _empty(bins, _BINS)
            held = 0.0
            for b in range(_BINS - 1):
                held += bins[b, 6]
                cost = held * _enclose(bins, _BINS, bins, b) + bins[b + 1, 7]
                if 0 < held < size and cost < least:
                    least, best_axis, best_bin = cost, axis, b
        if best_axis >= 0:
            middle = first
            for i in range(first, first + size):
                if _bin(bounds, order[i], boxes, node, best_axis) <= best_bin:
                    order[i], order[middle] = order[middle], order[i]
                    middle += 1
            links[node, 0], links[node, 1] = count, 0
            links[count, 0], links[count, 1] = first, middle - first
            links[count + 1, 0], links[count + 1, 1] = middle, first + size - middle
            depths[count] = depths[count + 1] = depths[node] + 1
            count += 2
        node += 1
    return count
