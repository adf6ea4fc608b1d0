"""A grid that names the nearest point of the surface, and ICP on it for hundreds of poses at once."""

from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import inner, kernel
from relnav_geometry.linear import solved
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import Triple, add, cross, dot, exp, rotate, triple
from relnav_io.arrays import Array

_AGREEING_COSINE = 0.6
"""A point whose normal is over 53 degrees from the surface's is probably of another face."""


class Field(NamedTuple):
    samples: Array
    """Rows of a point, its outward normal, and 1 if the surface is so thin there that either side may answer."""
    nearest: Array
    """For each cell, a row of `samples`."""
    grid_m: Array
    """The least corner, and a cell's side."""

    @property
    def cell_m(self) -> float:
        return float(self.grid_m[3])

    def distances_m(self, points: Array) -> Array:
        """To the surface, good to about a cell along it and much better across it."""
        cells = np.clip((points - self.grid_m[:3]) / self.cell_m, 0, np.subtract(self.nearest.shape, 1)).astype(int)
        samples = self.samples[self.nearest[tuple(cells.T)]]
        offsets = points - samples[:, :3]
        across = np.einsum("ni,ni->n", offsets, samples[:, 3:6])
        along = np.sqrt(np.maximum(np.einsum("ni,ni->n", offsets, offsets) - across**2, 0))
        return np.asarray(np.hypot(across, np.maximum(along - self.cell_m, 0)))


def matrix_of(pose: Pose) -> Array:
    """The 3 x 4 T_target_sensor, which `align` works on."""
    return np.column_stack([pose.R_frame_target.T, -pose.position_m @ pose.R_frame_target])


def pose_of(T: Array) -> Pose:
    return Pose(np.ascontiguousarray(T[:, :3].T), -T[:, 3] @ T[:, :3])


def cell_for(sides_m: Array, cells: int) -> float:
    return float(np.cbrt(sides_m.prod() / cells))


def lay_out(samples: Array, low_m: Array, sides_m: Array, cells: int) -> Field:
    """The field of those samples, in a box of about that many cells."""
    from scipy.ndimage import distance_transform_edt  # slow to import, and a run without clouds does not need it

    cell_m = cell_for(sides_m, cells)
    places = (samples[:, :3] - low_m) / cell_m
    order = np.argsort(-np.square(places % 1 - 0.5).sum(axis=1))  # the most central of a cell is written last
    owner = np.full(np.ceil(sides_m / cell_m).astype(int), -1, np.int32)
    owner[tuple(places[order].astype(int).T)] = order
    nearest = owner[tuple(distance_transform_edt(owner < 0, return_distances=False, return_indices=True))]
    used, nearest = np.unique(nearest, return_inverse=True)
    return Field(samples[used], nearest.reshape(owner.shape).astype(np.int32), np.append(low_m, cell_m))


def align(field: Field, poses: Array, points: Array, normals: Array, scales_m: Array) -> tuple[Array, Array]:
    """Each T_target_sensor after one step for each scale of the robust kernel, and about how many points then fit.

    A point whose normal is zero agrees with any.
    """
    poses, scores = np.array(poses, order="C"), np.empty(len(poses))
    _align(*field, np.hstack([points, normals]), scales_m, poses, scores)
    return poses, scores


@inner
def _turn(T: Array, k: int, v: Triple) -> Triple:
    return (
        T[k, 0, 0] * v[0] + T[k, 0, 1] * v[1] + T[k, 0, 2] * v[2],
        T[k, 1, 0] * v[0] + T[k, 1, 1] * v[1] + T[k, 1, 2] * v[2],
        T[k, 2, 0] * v[0] + T[k, 2, 1] * v[1] + T[k, 2, 2] * v[2],
    )


@inner
def _sum_up(
    samples: Array,
    nearest: Array,
    grid: Array,
    points: Array,
    T: Array,
    k: int,
    middle: Triple,
    scale: float,
    sums: Array,
) -> float:
    """Point to plane under the Geman-McClure kernel: the sum of w [J r]' J, and that of w. Past a face's edge the
    distance to the edge is used."""
    cell, score = grid[3], 0.0
    nx, ny, nz = nearest.shape
    for n in range(len(points)):
        p = _turn(T, k, (points[n, 0], points[n, 1], points[n, 2]))
        p = (p[0] + T[k, 0, 3], p[1] + T[k, 1, 3], p[2] + T[k, 2, 3])
        x, y, z = (p[0] - grid[0]) / cell, (p[1] - grid[1]) / cell, (p[2] - grid[2]) / cell
        s = nearest[int(min(max(x, 0), nx - 1)), int(min(max(y, 0), ny - 1)), int(min(max(z, 0), nz - 1))]
        normal = (samples[s, 3], samples[s, 4], samples[s, 5])
        offset = add((samples[s, 0], samples[s, 1], samples[s, 2]), p, -1.0)
        square, residual = dot(offset, offset), dot(offset, normal)
        own = _turn(T, k, (points[n, 3], points[n, 4], points[n, 5]))
        cosine, share = abs(dot(own, normal)) if samples[s, 6] else dot(own, normal), 1.0
        if cosine < _AGREEING_COSINE * dot(own, own):
            if cosine <= -_AGREEING_COSINE:
                continue
            share = 0.3
        if square - residual * residual > cell * cell:
            distance = np.sqrt(square)
            residual = max(abs(residual), distance - 0.7 * cell)
            normal = (offset[0] / distance, offset[1] / distance, offset[2] / distance)
        weight = share / (1 + (residual / scale) ** 2) ** 2
        score += weight
        row = (*normal, *cross(add(p, middle, -1.0), normal))
        for i in range(6):
            sums[6, i] += weight * row[i] * residual
            for j in range(i + 1):
                sums[i, j] += weight * row[i] * row[j]
    return score


@kernel
def _align(samples: Array, nearest: Array, grid: Array, points: Array, scales: Array, T: Array, scores: Array) -> None:
    """Damped Gauss-Newton steps, about the middle of the grid."""
    cell, (nx, ny, nz) = grid[3], nearest.shape
    middle = (grid[0] + cell * nx / 2, grid[1] + cell * ny / 2, grid[2] + cell * nz / 2)
    for k in range(len(T)):
        for iteration in range(len(scales) + 1):
            scale, sums = scales[min(iteration, len(scales) - 1)], np.zeros((7, 6))
            scores[k] = _sum_up(samples, nearest, grid, points, T, k, middle, scale, sums)
            if iteration < len(scales):
                for i in range(6):
                    sums[i, i] += 1e-3 * scores[k] * (1.0 if i < 3 else (cell * 10) ** 2)
                step = solved(sums[:6], sums[6])
                turn = exp(triple(step, 3))
                for j in range(3):
                    T[k, 0, j], T[k, 1, j], T[k, 2, j] = rotate(turn, (T[k, 0, j], T[k, 1, j], T[k, 2, j]))
                arm = rotate(turn, add((T[k, 0, 3], T[k, 1, 3], T[k, 2, 3]), middle, -1.0))
                T[k, 0, 3], T[k, 1, 3], T[k, 2, 3] = add(add(arm, middle, 1.0), triple(step, 0), 1.0)
