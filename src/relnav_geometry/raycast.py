"""Casting rays that share an origin: a camera's, a LiDAR's, or a distant Sun's.

A ray is (x, y, 1) in the viewer's frame. Triangles are sorted into a grid over (x, y), so a ray tests only the few in
its cell. The test is in homogeneous coordinates, so a triangle that passes behind the viewer needs no clipping.
"""

from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import inner, kernel, tight_loop
from relnav_geometry.mesh import Mesh
from relnav_geometry.rotations import Triple, add
from relnav_io.arrays import Array

_WIDEST_RAY = 6.0
_TOUCHING = 1e-13
"""Faces overlap by this, so that no ray slips between two."""


class Projection(NamedTuple):
    """A mesh's faces as seen from one point."""

    planes: Array
    """For each face, three rows that give a ray's barycentric weights over depth, then its greatest 1/depth."""
    boxes: Array
    """For each face, the least and the greatest x and y of the rays that may meet it."""


class View(NamedTuple):
    """The same, sorted for any rays."""

    planes: Array
    starts: Array
    members: Array
    """The faces of cell c are members[starts[c]:starts[c + 1]], nearest first."""
    grid: tuple[float, float, float, float, int]
    """Least x, least y, cells per unit of x and of y, cells along a side."""


def projection(mesh: Mesh, R_viewer_target: Array, position_m: Array, reach: float = _WIDEST_RAY) -> Projection:
    return Projection(*_planes(mesh.vertices @ R_viewer_target.T + position_m, mesh.faces, reach))


def view(mesh: Mesh, R_viewer_target: Array, position_m: Array, *, cells: int = 64, reach: float = _WIDEST_RAY) -> View:
    """Prepare for rays with |x| and |y| up to `reach`. `position_m` is the target's, in the viewer's frame."""
    planes, boxes = projection(mesh, R_viewer_target, position_m, reach)
    order = np.argsort(-planes[:, 9], kind="stable")
    order = order[(boxes[order, 0] <= boxes[order, 2]) & (boxes[order, 1] <= boxes[order, 3])]
    low = boxes[order, :2].min(axis=0, initial=reach)
    scale = cells / np.maximum(boxes[order, 2:].max(axis=0, initial=-reach) - low, 1e-12) * (1 - 1e-9)
    grid = (float(low[0]), float(low[1]), float(scale[0]), float(scale[1]), cells)
    return View(planes, *_sort_into_cells(planes, boxes, order, grid), grid)


def cast(seen: View, rays: Array) -> tuple[Array, Array]:
    """For (n, 2) rays, the face hit (-1 for none) and its depth (Inf for none)."""
    faces, depths = np.full(len(rays), -1, np.int32), np.full(len(rays), np.inf)
    _cast(faces, depths, np.ascontiguousarray(rays, dtype=np.float64), *seen)
    return faces, depths


def unhidden(seen: View, points: Array, tolerance_m: float) -> Array:
    """Which points of the surface, in the viewer's frame, have nothing in front of them."""
    depth = points[:, 2]
    _, nearest = cast(seen, points[:, :2] / np.maximum(depth, 1e-9)[:, None])
    return np.asarray((depth > 0) & (nearest > depth - tolerance_m))


def cast_squares(seen: Projection, affines: Array, half: int) -> tuple[Array, Array]:
    """For a few small squares of rays, the face hit (-1 for none) and 1/depth (zero for none), as (n, rows, columns).

    A square's ray is (column, row, 1) times its 3 x 2 matrix, where the column and the row run from -half to half.
    """
    shape = (len(affines), 2 * half + 1, 2 * half + 1)
    faces, nearness = np.full(shape, -1, np.int32), np.zeros(shape)
    _fill_squares(faces, nearness, np.ascontiguousarray(affines), *seen)
    return faces, nearness


@tight_loop
def _fill_squares(faces: Array, nearness: Array, affines: Array, planes: Array, boxes: Array) -> None:
    half = faces.shape[1] // 2
    for n in range(len(affines)):
        x, y = affines[n, 2, 0], affines[n, 2, 1]
        reach_x = half * (abs(affines[n, 0, 0]) + abs(affines[n, 1, 0]))
        reach_y = half * (abs(affines[n, 0, 1]) + abs(affines[n, 1, 1]))
        for f in range(len(planes)):
            if max(boxes[f, 0] - x, x - boxes[f, 2]) <= reach_x and max(boxes[f, 1] - y, y - boxes[f, 3]) <= reach_y:
                a, b, c = (
                    _weight(planes, f, 0, affines[n]),
                    _weight(planes, f, 3, affines[n]),
                    _weight(planes, f, 6, affines[n]),
                )
                _fill_face(faces[n], nearness[n], f, (a, b, c))


@inner
def _weight(planes: Array, face: int, at: int, affine: Array) -> Triple:
    """One barycentric weight over depth, as its slopes by column and by row, and its value in the middle."""
    x, y = planes[face, at], planes[face, at + 1]
    middle = x * affine[2, 0] + y * affine[2, 1] + planes[face, at + 2]
    return x * affine[0, 0] + y * affine[0, 1], x * affine[1, 0] + y * affine[1, 1], middle


@inner
def _fill_face(faces: Array, nearness: Array, face: int, weights: tuple[Triple, Triple, Triple]) -> None:
    """In each row, the face covers the span where all three weights are positive. Their sum is 1/depth."""
    half = len(faces) // 2
    per_column, per_row, middle = add(add(weights[0], weights[1], 1.0), weights[2], 1.0)
    for row in range(len(faces)):
        low, high = -float(half), float(half)
        for slope, rise, value in weights:
            crossing = -(value + rise * (row - half) + _TOUCHING) / (slope if slope else 1e-100)
            low = max(low, crossing) if slope >= 0 else low
            high = min(high, crossing) if slope < 0 else high
        if low <= high:
            for column in range(int(np.ceil(low)) + half, int(np.floor(high)) + half + 1):
                here, at = middle + per_row * (row - half) + per_column * (column - half), np.uint64(column)
                if here > nearness[row, at]:
                    faces[row, at], nearness[row, at] = face, here


@tight_loop
def _cast(
    faces: Array,
    depths: Array,
    rays: Array,
    planes: Array,
    starts: Array,
    members: Array,
    grid: tuple[float, float, float, float, int],
) -> None:
    x0, y0, per_x, per_y, cells = grid
    for i in range(len(rays)):
        x, y, best, nearness = rays[i, 0], rays[i, 1], np.int64(-1), 0.0
        column, row = (x - x0) * per_x, (y - y0) * per_y
        if column >= 0 and column < cells and row >= 0 and row < cells:
            cell = np.uint32(np.uint32(row) * cells + np.uint32(column))
            for k in range(starts[cell], starts[cell + np.uint32(1)]):
                f = members[np.uint32(k)]
                if planes[f, 9] <= nearness:
                    break
                a = planes[f, 0] * x + planes[f, 1] * y + planes[f, 2]
                b = planes[f, 3] * x + planes[f, 4] * y + planes[f, 5]
                c = planes[f, 6] * x + planes[f, 7] * y + planes[f, 8]
                if (min(a, b, c) >= -_TOUCHING) & (a + b + c > nearness):
                    best, nearness = np.int64(f), a + b + c
        if best >= 0:
            faces[i], depths[i] = best, 1 / nearness


@kernel
def _planes(vertices: Array, faces: Array, reach: float) -> tuple[Array, Array]:
    planes, boxes = np.zeros((len(faces), 10)), np.empty((len(faces), 4))
    for f in range(len(faces)):
        nearest, farthest = np.inf, -np.inf
        x0, y0, x1, y1 = np.inf, np.inf, -np.inf, -np.inf
        for k in range(3):
            i, j = faces[f, (k + 1) % 3], faces[f, (k + 2) % 3]
            for axis in range(3):
                p, q = (axis + 1) % 3, (axis + 2) % 3
                planes[f, 3 * k + axis] = vertices[i, p] * vertices[j, q] - vertices[i, q] * vertices[j, p]
            z = vertices[i, 2]
            x, y = vertices[i, 0] / z, vertices[i, 1] / z
            nearest, farthest = min(nearest, z), max(farthest, z)
            x0, y0, x1, y1 = min(x0, x), min(y0, y), max(x1, x), max(y1, y)
        i = faces[f, 0]
        volume = planes[f, 0] * vertices[i, 0] + planes[f, 1] * vertices[i, 1] + planes[f, 2] * vertices[i, 2]
        if farthest <= 0 or abs(volume) < 1e-12:
            x0, x1 = np.inf, -np.inf
        elif nearest <= 0:
            x0, y0, x1, y1 = -reach, -reach, reach, reach
        for k in range(9):
            planes[f, k] /= volume
        planes[f, 9] = 1 / nearest if nearest > 0 else 1e30
        boxes[f, 0], boxes[f, 1] = max(x0, -reach), max(y0, -reach)
        boxes[f, 2], boxes[f, 3] = min(x1, reach), min(y1, reach)
    return planes, boxes


@kernel
def _sort_into_cells(
    planes: Array, boxes: Array, order: Array, grid: tuple[float, float, float, float, int]
) -> tuple[Array, Array]:
    x0, y0, per_x, per_y, cells = grid
    starts, members = np.zeros(cells * cells + 2, np.int64), np.empty(0, np.uint32)
    for filling in range(2):  # count, then fill
        for f in order:
            for row in range(int((boxes[f, 1] - y0) * per_y), int((boxes[f, 3] - y0) * per_y) + 1):
                left, right, y = boxes[f, 0], boxes[f, 2], y0 + (row + 0.5) / per_y
                for k in range(0, 9, 3):  # each edge bounds this row of cells on one side
                    slack = planes[f, k + 1] * y + planes[f, k + 2] + 0.51 * abs(planes[f, k + 1]) / per_y
                    if planes[f, k] > 0:
                        left = max(left, -slack / planes[f, k])
                    elif planes[f, k] < 0:
                        right = min(right, -slack / planes[f, k])
                if left <= right:
                    for cell in range(
                        row * cells + int((left - x0) * per_x), row * cells + int((right - x0) * per_x) + 1
                    ):
                        if filling:
                            members[starts[cell + 1]] = f
                        starts[cell + 2 - filling] += 1
        if not filling:
            for cell in range(1, len(starts)):
                starts[cell] += starts[cell - 1]
            members = np.empty(starts[-1], np.uint32)
    return starts, members
