"""Rays and beams through a bounding volume hierarchy.

Rays go down the tree in packets (Wald et al.). Neighbours in a scan meet the same boxes, so a packet takes few more
branches than one ray, and its loops run on vectors. The order of the rays changes only the time that they take.
"""

import numpy as np

from relnav_geometry.kernels import inner, tight_loop
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.bvh import DEEPEST, MISS, Tree

_PACKET, _RING = 16, 6
"""The rays of a packet, which fill a few vector registers, and those on a beam's rim, which form a hexagon."""
_X, _Y, _Z, _DX, _DY, _DZ, _PER_X, _PER_Y, _PER_Z, _NEAREST, _MET = range(11)
"""A packet's rows: origins, directions, their reciprocals, the least range so far, and that to the latest face."""


def sound(tree: Tree, origins: Array, directions: Array, half_width_rad: float = 0.0) -> tuple[Array, Array, Array]:
    """For beams along unit directions: the nearest range, its face (-1 for none), and that range's derivative by the
    half width.

    A beam is its axis and a ring of rays. The first of the ring leans up the face that the axis meets, so that a plane
    gives exactly range (1 - half_width tan(incidence)).
    """
    rays = np.empty((len(directions), 6))
    rays[:, :3] = origins
    rays[:, 3:] = directions
    ranges, faces = first_hits(tree, rays, np.full(len(rays), MISS))
    uphill, widening = np.empty((len(rays), 3)), np.empty(len(rays))
    _lean(tree.faces, rays, ranges, faces, uphill, widening)
    if half_width_rad > 0:
        ring = np.empty((_RING * len(rays), 6))
        _surround(rays, uphill, float(half_width_rad), ring)
        ring_ranges, ring_faces = first_hits(tree, ring, ranges.repeat(_RING))
        _take_nearest(tree.faces, rays, ring, ring_ranges, ring_faces, float(half_width_rad), ranges, faces, widening)
    return ranges, faces, widening


def first_hits(tree: Tree, rays: Array, ranges: Array) -> tuple[Array, Array]:
    """Each row is an origin and a direction. `ranges` bound the search, and are lowered in place to what is met."""
    faces = np.empty(len(rays), np.int64)
    scratch = np.empty((_MET + 1, _PACKET)), np.empty(_PACKET, np.int64), np.empty(DEEPEST + 2, np.int64)
    _trace(*tree, rays, *scratch, ranges, faces)
    return ranges, faces


@inner
def _is_entered(boxes: Array, node: int, packet: Array) -> bool:
    """Whether any ray enters a box before its nearest range so far (the slab test)."""
    at, count = np.uint64(node), 0
    left, low, near = boxes[at, 0], boxes[at, 1], boxes[at, 2]
    right, high, far = boxes[at, 3], boxes[at, 4], boxes[at, 5]
    for lane in range(packet.shape[1]):
        i = np.uint64(lane)  # unsigned indices let the loops vectorise
        x0, x1 = (left - packet[_X, i]) * packet[_PER_X, i], (right - packet[_X, i]) * packet[_PER_X, i]
        y0, y1 = (low - packet[_Y, i]) * packet[_PER_Y, i], (high - packet[_Y, i]) * packet[_PER_Y, i]
        z0, z1 = (near - packet[_Z, i]) * packet[_PER_Z, i], (far - packet[_Z, i]) * packet[_PER_Z, i]
        entry = max(max(min(x0, x1), min(y0, y1)), max(min(z0, z1), 0.0))
        count += entry <= min(min(max(x0, x1), max(y0, y1)), min(max(z0, z1), packet[_NEAREST, i]))
    return count > 0


@inner
def _meet(faces: Array, face: int, packet: Array, hits: Array) -> None:
    """The rays that meet a face sooner than any other take it, from either side (Moeller and Trumbore)."""
    f = np.uint64(face)
    x, y, z = faces[f, 0], faces[f, 1], faces[f, 2]
    ax, ay, az, bx, by, bz = faces[f, 3], faces[f, 4], faces[f, 5], faces[f, 6], faces[f, 7], faces[f, 8]
    for lane in range(packet.shape[1]):
        i = np.uint64(lane)
        sx, sy, sz = packet[_X, i] - x, packet[_Y, i] - y, packet[_Z, i] - z
        dx, dy, dz = packet[_DX, i], packet[_DY, i], packet[_DZ, i]
        px, py, pz = dy * bz - dz * by, dz * bx - dx * bz, dx * by - dy * bx
        qx, qy, qz = sy * az - sz * ay, sz * ax - sx * az, sx * ay - sy * ax
        scale = 1 / (ax * px + ay * py + az * pz + 1e-100)
        u, v = (sx * px + sy * py + sz * pz) * scale, (dx * qx + dy * qy + dz * qz) * scale
        distance = (bx * qx + by * qy + bz * qz) * scale
        packet[_MET, i] = distance if (min(u, v) >= -1e-12) & (u + v <= 1 + 1e-12) & (distance > 0) else MISS
    for lane in range(packet.shape[1]):
        i = np.uint64(lane)
        hits[i] = face if packet[_MET, i] < packet[_NEAREST, i] else hits[i]
        packet[_NEAREST, i] = min(packet[_NEAREST, i], packet[_MET, i])


@tight_loop
def _trace(
    boxes: Array,
    links: Array,
    faces: Array,
    rays: Array,
    packet: Array,
    hits: Array,
    stack: Array,
    ranges: Array,
    met: Array,
) -> None:
    width = packet.shape[1]
    for start in range(0, len(rays), width):
        for lane in range(width):
            row = min(start + lane, len(rays) - 1)
            for k in range(3):
                packet[_X + k, lane] = rays[row, k]
                packet[_DX + k, lane] = rays[row, 3 + k]
                packet[_PER_X + k, lane] = 1 / (rays[row, 3 + k] if rays[row, 3 + k] else 1e-30)
            packet[_NEAREST, lane] = ranges[row]
            hits[lane] = -1
        stack[0], top = 0, 1
        while top:
            top -= 1
            node = stack[top]
            if not _is_entered(boxes, node, packet):
                continue
            first, size = links[node, 0], links[node, 1]
            for face in range(first, first + size):
                _meet(faces, face, packet, hits)
            if not size:
                farther = 0.0
                for k in range(6):
                    farther += packet[_DX + k % 3, 0] * (boxes[first, k] - boxes[first + 1, k])
                stack[top], stack[top + 1] = first + (farther < 0), first + (farther >= 0)
                top += 2
        for lane in range(min(width, len(rays) - start)):
            ranges[start + lane], met[start + lane] = packet[_NEAREST, lane], hits[lane]


@tight_loop
def _lean(faces: Array, rays: Array, ranges: Array, hits: Array, uphill: Array, widening: Array) -> None:
    """The unit vector across each ray in which its face comes nearer, and -range tan(incidence)."""
    for i in range(len(rays)):
        ax, ay, az, hit = rays[i, 3], rays[i, 4], rays[i, 5], hits[i]
        nx, ny, nz = (faces[hit, 9], faces[hit, 10], faces[hit, 11]) if hit >= 0 else (0.6, 0.48, 0.64)
        cosine = nx * ax + ny * ay + nz * az + 1e-30
        ux, uy, uz = nx - cosine * ax, ny - cosine * ay, nz - cosine * az
        if ux * ux + uy * uy + uz * uz < 1e-12:  # face on, so any direction across the beam will do
            ux, uy, uz = (-ay, ax, 0.0) if abs(az) < 0.9 else (0.0, -az, ay)
        scale = (1.0 if cosine > 0 else -1.0) / np.sqrt(ux * ux + uy * uy + uz * uz)
        uphill[i, 0], uphill[i, 1], uphill[i, 2] = scale * ux, scale * uy, scale * uz
        widening[i] = -ranges[i] * scale * (nx * ux + ny * uy + nz * uz) / cosine if hit >= 0 else 0.0


@tight_loop
def _surround(rays: Array, uphill: Array, half_width: float, ring: Array) -> None:
    cos, sin = np.cos(2 * np.pi / _RING), np.sin(2 * np.pi / _RING)
    for i in range(len(rays)):
        ax, ay, az = rays[i, 3], rays[i, 4], rays[i, 5]
        ux, uy, uz = half_width * uphill[i, 0], half_width * uphill[i, 1], half_width * uphill[i, 2]
        for row in range(_RING * i, _RING * (i + 1)):
            ring[row, 0], ring[row, 1], ring[row, 2] = rays[i, 0], rays[i, 1], rays[i, 2]
            ring[row, 3], ring[row, 4], ring[row, 5] = ax + ux, ay + uy, az + uz
            vx, vy, vz = ay * uz - az * uy, az * ux - ax * uz, ax * uy - ay * ux
            ux, uy, uz = cos * ux + sin * vx, cos * uy + sin * vy, cos * uz + sin * vz


@tight_loop
def _take_nearest(
    faces: Array,
    rays: Array,
    ring: Array,
    ring_ranges: Array,
    ring_hits: Array,
    half_width: float,
    ranges: Array,
    hits: Array,
    widening: Array,
) -> None:
    for i in range(len(rays)):
        nearest = -1
        for row in range(_RING * i, _RING * (i + 1)):
            if ring_ranges[row] < ranges[i]:
                ranges[i], nearest = ring_ranges[row], row
        widening[i] = 0.0
        if nearest >= 0:
            hits[i] = ring_hits[nearest]
            cosine, across = 1e-30, 0.0
            for k in range(3):
                cosine += faces[hits[i], 9 + k] * ring[nearest, 3 + k]
                across += faces[hits[i], 9 + k] * (ring[nearest, 3 + k] - rays[i, 3 + k])
            widening[i] = -ranges[i] * across / (half_width * cosine)
