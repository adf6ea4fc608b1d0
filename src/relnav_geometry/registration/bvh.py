"""A bounding volume hierarchy, for rays that do not share an origin. A ray's cost grows with the log of the faces."""

from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import inner, kernel, tight_loop
from relnav_geometry.mesh import Mesh
from relnav_io.arrays import Array

MISS = 1e30
"""The range of a ray that meets nothing."""
_BINS = 12
_LEAF_FACES = 2
_DEEPEST = 62
_RING = 6


class Tree(NamedTuple):
    boxes: Array
    """For each node, its least and its greatest corner."""
    links: Array
    """For each node: its first child and 0, or for a leaf its first face and their number."""
    faces: Array
    """For each face: a corner, the two edges from it, and the unit normal."""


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
    padding = 1e-9 * mesh.length_m * np.repeat([-1, 1], 3)
    return Tree(boxes[:count] + padding, links[:count].copy(), np.hstack([a, b - a, c - a, mesh.normals[order]])), order


def sound(tree: Tree, origins: Array, directions: Array, half_width_rad: float = 0.0) -> tuple[Array, Array, Array]:
    """For beams along unit directions: the nearest range, its face (-1 for none), and that range's derivative by the
    half width."""
    ranges, widening = np.empty((2, len(directions)))
    faces = np.empty(len(directions), np.int64)
    rays = np.empty((len(directions), 6))
    rays[:, :3] = origins
    rays[:, 3:] = directions
    _sound(*tree, rays, float(half_width_rad), np.empty(_DEEPEST + 2, np.int64), ranges, faces, widening)
    return ranges, faces, widening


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
        for axis in range(3 if size > _LEAF_FACES and depths[node] < _DEEPEST else 0):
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


@inner
def _entry(boxes: Array, node: int, x: float, y: float, z: float, px: float, py: float, pz: float) -> float:
    """The range at which a ray from (x, y, z), with the reciprocal direction p, enters a box (the slab test)."""
    at = np.uint64(node)
    x0, y0, z0 = (boxes[at, 0] - x) * px, (boxes[at, 1] - y) * py, (boxes[at, 2] - z) * pz
    x1, y1, z1 = (boxes[at, 3] - x) * px, (boxes[at, 4] - y) * py, (boxes[at, 5] - z) * pz
    near = max(max(min(x0, x1), min(y0, y1)), max(min(z0, z1), 0.0))
    return float(near if near <= min(min(max(x0, x1), max(y0, y1)), max(z0, z1)) else MISS)


@inner
def _meet(faces: Array, face: int, x: float, y: float, z: float, dx: float, dy: float, dz: float) -> float:
    """The range at which a ray meets a face, from either side (Moeller and Trumbore)."""
    f = np.uint64(face)
    ax, ay, az, bx, by, bz = faces[f, 3], faces[f, 4], faces[f, 5], faces[f, 6], faces[f, 7], faces[f, 8]
    sx, sy, sz = x - faces[f, 0], y - faces[f, 1], z - faces[f, 2]
    px, py, pz = dy * bz - dz * by, dz * bx - dx * bz, dx * by - dy * bx
    qx, qy, qz = sy * az - sz * ay, sz * ax - sx * az, sx * ay - sy * ax
    scale = 1 / (ax * px + ay * py + az * pz + 1e-100)
    u, v = (sx * px + sy * py + sz * pz) * scale, (dx * qx + dy * qy + dz * qz) * scale
    distance = (bx * qx + by * qy + bz * qz) * scale
    return float(distance if (min(u, v) >= -1e-12) & (u + v <= 1 + 1e-12) & (distance > 0) else MISS)


@tight_loop
def _sound(
    boxes: Array,
    links: Array,
    faces: Array,
    rays: Array,
    half_width: float,
    stack: Array,
    ranges: Array,
    hits: Array,
    widening: Array,
) -> None:
    """A beam is its axis and a ring of rays. The first of the ring leans up the face that the axis meets, so that a
    plane gives exactly range (1 - half_width tan(incidence))."""
    for i in range(len(rays)):
        x, y, z, ax, ay, az = rays[i, 0], rays[i, 1], rays[i, 2], rays[i, 3], rays[i, 4], rays[i, 5]
        best, hit, slope = MISS, -1, 0.0
        ux = uy = uz = 0.0
        for probe in range(_RING + 1 if half_width > 0 else 1):
            dx, dy, dz = ax + half_width * ux, ay + half_width * uy, az + half_width * uz
            px, py, pz = 1 / (dx if dx else 1e-30), 1 / (dy if dy else 1e-30), 1 / (dz if dz else 1e-30)
            before, node, top = best, 0, 0
            while node >= 0:
                first, size = links[np.uint64(node), 0], links[np.uint64(node), 1]
                node = -1
                if size:
                    for face in range(first, first + size):
                        distance = _meet(faces, face, x, y, z, dx, dy, dz)
                        if distance < best:
                            best, hit = distance, face
                else:
                    left = _entry(boxes, first, x, y, z, px, py, pz)
                    right = _entry(boxes, first + 1, x, y, z, px, py, pz)
                    if min(left, right) < best:
                        node = first if left <= right else first + 1
                        if max(left, right) < best:
                            stack[top] = 2 * first + 1 - node
                            top += 1
                while node < 0 and top:
                    top -= 1
                    if _entry(boxes, stack[top], x, y, z, px, py, pz) < best:
                        node = stack[top]
            nx, ny, nz = (faces[hit, 9], faces[hit, 10], faces[hit, 11]) if hit >= 0 else (0.6, 0.48, 0.64)
            cosine = nx * dx + ny * dy + nz * dz + 1e-30
            if probe == 0:
                ux, uy, uz = nx - cosine * ax, ny - cosine * ay, nz - cosine * az
                if ux * ux + uy * uy + uz * uz < 1e-12:  # face on, so any direction across the beam will do
                    ux, uy, uz = (-ay, ax, 0.0) if abs(az) < 0.9 else (0.0, -az, ay)
                scale = (1.0 if cosine > 0 else -1.0) / np.sqrt(ux * ux + uy * uy + uz * uz)
                ux, uy, uz = scale * ux, scale * uy, scale * uz
            if best < before and (probe or half_width <= 0):
                slope = -best * (nx * ux + ny * uy + nz * uz) / cosine
            if probe:
                c, s = np.cos(2 * np.pi / _RING), np.sin(2 * np.pi / _RING)
                vx, vy, vz = ay * uz - az * uy, az * ux - ax * uz, ax * uy - ay * ux
                ux, uy, uz = c * ux + s * vx, c * uy + s * vy, c * uz + s * vz
        ranges[i], hits[i], widening[i] = best, hit, slope
