"""Casting rays that share an origin: a camera's, a LiDAR's, or a distant Sun's.

A ray is (x, y, 1) in the viewer's frame. Triangles are sorted into a grid over (x, y), so a ray tests only the few in
its cell. The test is in homogeneous coordinates, so a triangle that passes behind the viewer needs no clipping.
"""

from typing import NamedTuple

import numpy as np

from relnav_geometry.arrays import Array, inline, kernel
from relnav_geometry.mesh import Mesh

_WIDEST_RAY = 6.0


class View(NamedTuple):
    """A mesh as seen from one point."""

    planes: Array
    """For each face, three rows that give a ray's barycentric weights over depth, then its greatest 1/depth."""
    starts: Array
    members: Array
    """The faces of cell c are members[starts[c]:starts[c + 1]], nearest first."""
    grid: tuple[float, float, float, float, int]
    """Least x, least y, cells per unit of x and of y, cells along a side."""


def view(mesh: Mesh, R_viewer_target: Array, position_m: Array, *, cells: int = 64, reach: float = _WIDEST_RAY) -> View:
    """Prepare for rays with |x| and |y| up to `reach`. `position_m` is the target's, in the viewer's frame."""
    planes, boxes = _planes(mesh.vertices @ R_viewer_target.T + position_m, mesh.faces, reach)
    order = np.argsort(-planes[:, 9], kind="stable")
    order = order[(boxes[order, 0] <= boxes[order, 2]) & (boxes[order, 1] <= boxes[order, 3])]
    low = boxes[order, :2].min(axis=0, initial=reach)
    scale = cells / np.maximum(boxes[order, 2:].max(axis=0, initial=-reach) - low, 1e-12) * (1 - 1e-9)
    grid = (float(low[0]), float(low[1]), float(scale[0]), float(scale[1]), cells)
    return View(planes, *_sort_into_cells(planes, boxes, order, grid), grid)


def cast(seen: View, rays: Array) -> tuple[Array, Array]:
    """For (n, 2) rays, the face hit (-1 for none) and its depth (Inf for none)."""
    return _cast(*seen, np.ascontiguousarray(rays, dtype=np.float64))


def unhidden(seen: View, points: Array, tolerance_m: float) -> Array:
    """Which points of the surface, in the viewer's frame, have nothing in front of them."""
    depth = points[:, 2]
    _, nearest = cast(seen, points[:, :2] / np.maximum(depth, 1e-9)[:, None])
    return np.asarray((depth > 0) & (nearest > depth - tolerance_m))


@inline
def first_hit(
    planes: Array, starts: Array, members: Array, grid: tuple[float, float, float, float, int], x: float, y: float
) -> tuple[int, float]:
    """The face that one ray hits (-1 for none), and the reciprocal of the depth there."""
    column, row, cells = (x - grid[0]) * grid[2], (y - grid[1]) * grid[3], grid[4]
    best, nearness = -1, 0.0
    if 0 <= column < cells and 0 <= row < cells:
        cell = int(row) * cells + int(column)
        for k in range(starts[cell], starts[cell + 1]):
            f = members[k]
            if planes[f, 9] <= nearness:
                break
            a = planes[f, 0] * x + planes[f, 1] * y + planes[f, 2]
            b = planes[f, 3] * x + planes[f, 4] * y + planes[f, 5]
            c = planes[f, 6] * x + planes[f, 7] * y + planes[f, 8]
            if min(a, b, c) >= -1e-13 and a + b + c > nearness:
                best, nearness = f, a + b + c
    return best, nearness


@kernel
def _cast(
    planes: Array, starts: Array, members: Array, grid: tuple[float, float, float, float, int], rays: Array
) -> tuple[Array, Array]:
    faces, depths = np.empty(len(rays), np.int64), np.empty(len(rays))
    for i in range(len(rays)):
        faces[i], nearness = first_hit(planes, starts, members, grid, rays[i, 0], rays[i, 1])
        depths[i] = 1 / nearness
    return faces, depths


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
        planes[f, 9] = 1 / nearest if nearest > 0 else np.inf
        boxes[f, 0], boxes[f, 1] = max(x0, -reach), max(y0, -reach)
        boxes[f, 2], boxes[f, 3] = min(x1, reach), min(y1, reach)
    return planes, boxes


@kernel
def _sort_into_cells(
    planes: Array, boxes: Array, order: Array, grid: tuple[float, float, float, float, int]
) -> tuple[Array, Array]:
    x0, y0, per_x, per_y, cells = grid
    starts, members = np.zeros(cells * cells + 2, np.int64), np.empty(0, np.int64)
    for filling in range(2):  # count, then fill
        for f in order:
            for row in range(int((boxes[f, 1] - y0) * per_y), int((boxes[f, 3] - y0) * per_y) + 1):
                for column in range(int((boxes[f, 0] - x0) * per_x), int((boxes[f, 2] - x0) * per_x) + 1):
                    x, y = x0 + (column + 0.5) / per_x, y0 + (row + 0.5) / per_y
                    touches = True
                    for k in range(0, 9, 3):
                        slack = 0.51 * (abs(planes[f, k]) / per_x + abs(planes[f, k + 1]) / per_y)
                        touches &= planes[f, k] * x + planes[f, k + 1] * y + planes[f, k + 2] + slack >= 0
                    if touches:
                        cell = row * cells + column
                        if filling:
                            members[starts[cell + 1]] = f
                        starts[cell + 2 - filling] += 1
        if not filling:
            for cell in range(1, len(starts)):
                starts[cell] += starts[cell - 1]
            members = np.empty(starts[-1], np.int64)
    return starts, members
