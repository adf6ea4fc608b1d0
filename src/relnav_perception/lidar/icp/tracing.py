"""Rays and beams through a bounding volume hierarchy.

Rays go down the tree in packets (Wald et al.). Neighbours in a scan meet the same boxes, so a packet takes few more
branches than one ray, and its loops run on vectors. The order of the rays changes only the time that they take.
"""

from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import inner, tight_loop
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.bvh import DEEPEST, MISS, Tree

_PACKET, _RING = 32, 6
"""The rays of a packet, which fill a few vector registers, and those on a beam's rim, which form a hexagon."""
_X, _Y, _Z, _DX, _DY, _DZ, _PER_X, _PER_Y, _PER_Z, _BEGIN, _NEAREST, _MET = range(12)
"""A packet's rows: origins, directions and their reciprocals; and the distances along each ray to its beginning, to the
nearest face so far and to the latest face."""
_ONE, _TINY, _NEVER, _ROUNDING = np.array([1, 1e-12, MISS, 1e-6], np.float32)
"""In single precision, which a Python float would widen. Faces overlap by the last, so that no ray slips between."""


class Axes(NamedTuple):
    """Thin rays, and what they meet."""

    rays: Array
    """Each row is an origin and a direction."""
    ranges: Array
    faces: Array


def sound(tree: Tree, origins: Array, directions: Array, half_width_rad: float = 0.0) -> tuple[Array, Array, Array]:
    """For beams along unit directions: the nearest range, its face (-1 for none), and that range's derivative by the
    half width.

    A beam is its axis and a ring of rays. The first of the ring leans up the face that the axis meets, so that a plane
    gives exactly range (1 - half_width tan(incidence)).
    """
    return widened(tree, traced(tree, origins, directions), half_width_rad)


def traced(tree: Tree, origins: Array, directions: Array) -> Axes:
    rays = np.empty((len(directions), 6))
    rays[:, :3] = origins
    rays[:, 3:] = directions
    return Axes(rays, *first_hits(tree, rays, np.full(len(rays), MISS)))


def widened(tree: Tree, axes: Axes, half_width_rad: float) -> tuple[Array, Array, Array]:
    """The second half of `sound`."""
    rays, ranges, faces = axes.rays, axes.ranges.copy(), axes.faces.copy()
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
    packet, stack = np.empty((_MET + 1, _PACKET), np.float32), np.empty(DEEPEST + 2, np.int64)
    _trace(*tree, rays, packet, np.empty(_PACKET, np.int32), stack, ranges, faces)
    return ranges, faces


@inner
def _load(boxes: Array, rays: Array, ranges: Array, start: int, packet: Array) -> None:
    """Each ray starts anew where it passes the root's centre, so that no digits are spent on the way there."""
    x, y, z = (boxes[0, 0] + boxes[0, 3]) / 2, (boxes[0, 1] + boxes[0, 4]) / 2, (boxes[0, 2] + boxes[0, 5]) / 2
    for lane in range(packet.shape[1]):
        row = np.uint64(min(start + lane, len(rays) - 1))
        ox, oy, oz = rays[row, 0] - x, rays[row, 1] - y, rays[row, 2] - z
        dx, dy, dz = rays[row, 3], rays[row, 4], rays[row, 5]
        ahead = -(ox * dx + oy * dy + oz * dz)
        packet[_X, lane], packet[_Y, lane], packet[_Z, lane] = ox + ahead * dx, oy + ahead * dy, oz + ahead * dz
        packet[_DX, lane], packet[_DY, lane], packet[_DZ, lane] = dx, dy, dz
        packet[_BEGIN, lane], packet[_NEAREST, lane] = -ahead, ranges[row] - ahead
    for k in range(3):
        for lane in range(packet.shape[1]):
            i = np.uint64(lane)  # unsigned indices let the loops vectorise
            packet[_PER_X + k, i] = _ONE / (packet[_DX + k, i] if abs(packet[_DX + k, i]) > _TINY else _TINY)


@inner
def _is_entered(boxes: Array, node: int, packet: Array) -> bool:
    """Whether any ray enters a box before its nearest range so far (the slab test)."""
    at, is_entered = np.uint64(node), False
    left, low, near = boxes[at, 0], boxes[at, 1], boxes[at, 2]
    right, high, far = boxes[at, 3], boxes[at, 4], boxes[at, 5]
    for lane in range(packet.shape[1]):
        i = np.uint64(lane)
        x0, x1 = (left - packet[_X, i]) * packet[_PER_X, i], (right - packet[_X, i]) * packet[_PER_X, i]
        y0, y1 = (low - packet[_Y, i]) * packet[_PER_Y, i], (high - packet[_Y, i]) * packet[_PER_Y, i]
        z0, z1 = (near - packet[_Z, i]) * packet[_PER_Z, i], (far - packet[_Z, i]) * packet[_PER_Z, i]
        entry = max(max(min(x0, x1), min(y0, y1)), max(min(z0, z1), packet[_BEGIN, i]))
        is_entered |= entry <= min(min(max(x0, x1), max(y0, y1)), min(max(z0, z1), packet[_NEAREST, i]))
    return is_entered


@inner
def _meet(faces: Array, face: int, packet: Array, hits: Array) -> None:
    """The rays that meet a face sooner than any other take it, from either side (Baldwin and Weber)."""
    f = np.uint64(face)
    ux, uy, uz, u0 = faces[f, 0], faces[f, 1], faces[f, 2], faces[f, 3]
    vx, vy, vz, v0 = faces[f, 4], faces[f, 5], faces[f, 6], faces[f, 7]
    nx, ny, nz, n0 = faces[f, 8], faces[f, 9], faces[f, 10], faces[f, 11]
    slack = _ROUNDING * (_ONE + abs(u0) + abs(v0))
    for lane in range(packet.shape[1]):
        i = np.uint64(lane)
        x, y, z, dx, dy, dz = (
            packet[_X, i],
            packet[_Y, i],
            packet[_Z, i],
            packet[_DX, i],
            packet[_DY, i],
            packet[_DZ, i],
        )
        distance = -(nx * x + ny * y + nz * z + n0) / (nx * dx + ny * dy + nz * dz + _TINY)
        x, y, z = x + distance * dx, y + distance * dy, z + distance * dz
        u, v = ux * x + uy * y + uz * z + u0, vx * x + vy * y + vz * z + v0
        is_met = (min(min(u, v), _ONE - u - v) >= -slack) & (distance > packet[_BEGIN, i])
        packet[_MET, i] = distance if is_met else _NEVER
    for lane in range(packet.shape[1]):
        i = np.uint64(lane)
        hits[i] = np.int32(face) if packet[_MET, i] < packet[_NEAREST, i] else hits[i]
        packet[_NEAREST, i] = min(packet[_NEAREST, i], packet[_MET, i])


@inner
def _range_to(faces: Array, face: int, rays: Array, row: int) -> float:
    """To the face's plane, in double precision."""
    height, cosine = 0.0, 1e-30
    for k in range(3):
        height += (faces[face, k] - rays[row, k]) * faces[face, 9 + k]
        cosine += rays[row, 3 + k] * faces[face, 9 + k]
    return height / cosine


@tight_loop
def _trace(
    boxes: Array,
    links: Array,
    faces: Array,
    rough_boxes: Array,
    rough_faces: Array,
    rays: Array,
    packet: Array,
    hits: Array,
    stack: Array,
    ranges: Array,
    met: Array,
) -> None:
    for start in range(0, len(rays), len(hits)):
        _load(boxes, rays, ranges, start, packet)
        for lane in range(len(hits)):
            hits[lane] = -1
        stack[0], top = 0, 1
        while top:
            top -= 1
            node = stack[top]
            if not _is_entered(rough_boxes, node, packet):
                continue
            first, size = links[node, 0], links[node, 1]
            for face in range(first, first + size):
                _meet(rough_faces, face, packet, hits)
            if not size:
                farther = 0.0
                for k in range(6):
                    farther += packet[_DX + k % 3, 0] * (rough_boxes[first, k] - rough_boxes[first + 1, k])
                stack[top], stack[top + 1] = first + (farther < 0), first + (farther >= 0)
                top += 2
        for row in range(start, min(start + len(hits), len(rays))):
            met[row] = hits[row - start]
            if met[row] >= 0:
                ranges[row] = _range_to(faces, met[row], rays, row)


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
