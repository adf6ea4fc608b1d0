"""A scan made ready for a search: a bounded number of even points, with normals."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import evenly, lengths
from relnav_perception.lidar.search.atlas import one_a_cell

_MOST_VOXELS = 12_000
"""This bounds the cost. The target fills under half as many."""
_NEIGHBOURS = 12
"""For a normal: two rings of a grid, which outvote a few returns from across an edge."""
_LEAST_SHARE = 0.1
"""Of the rays through a voxel, so many must end in it. Late returns give a few per cent."""
_LEAST_KEY_POINTS = 150
"""A view with fewer than these at the mesh's step is sampled more finely, or too few pairs would vote."""


@dataclass(frozen=True, eq=False)
class Scene:
    points_m: Array
    normals: Array
    """Toward the sensor."""
    roughness_m: Array
    """The RMS distance of each point's neighbours from its plane."""

    def near(self, point_m: Array, radius_m: float, most: int) -> Array:
        """Indices of at most that many of the points within a ball."""
        rows = np.flatnonzero(lengths(self.points_m - point_m) < radius_m)
        return np.asarray(rows[evenly(len(rows), most)])


def cell_keys(points: Array, side: float) -> Array:
    """For each point, an integer that names its cell in a grid."""
    return np.asarray(np.clip(np.floor(points / side), -(2**19), 2**19).astype(np.int64) @ (1, 2**21, 2**42))


def voxels(points: Array, cell_m: float) -> tuple[Array, Array, Array]:
    """The mean of the points in each occupied cell of a grid, their number, and each point's cell."""
    _, cell, counts = np.unique(cell_keys(points, cell_m), return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(cell, column) for column in points.T]) / counts[:, None]
    return means, counts, cell


def planes(neighbours: Array, passes: int) -> tuple[Array, Array, Array]:
    """Fit a plane to each row of (n, k, 3) points, by least squares that is reweighted after the first pass.

    Returns a point of each plane, its normal toward the sensor, and the points' RMS distance from it.
    """
    weights = np.ones(neighbours.shape[:2])
    for remaining in reversed(range(passes)):
        shares = (weights / weights.sum(axis=1, keepdims=True))[:, :, None]
        means = (shares.transpose(0, 2, 1) @ neighbours)[:, 0]
        offsets = neighbours - means[:, None]
        values, axes = np.linalg.eigh((shares * offsets).transpose(0, 2, 1) @ offsets)
        if remaining:
            squares = np.square(offsets @ axes[:, :, :1])[:, :, 0]
            weights = (1 + squares / (2 * np.median(squares, axis=1, keepdims=True) + 1e-30)) ** -2
    normals = axes[:, :, 0]
    normals *= -np.sign(np.einsum("ni,ni->n", normals, means) + 1e-30)[:, None]
    return means, normals, np.sqrt(np.maximum(values[:, 0], 0))


def _solid_voxels(points: Array, cell_m: float) -> Array:
    """The means of the voxels that a surface passes through. In a dense cloud, late and false returns fill far more.

    A voxel is judged by its share of the rays that cross it, so the scan's pattern need not be even.
    """
    means, counts, cell = voxels(points, cell_m)
    if len(means) < LEAST_RETURNS:
        return means
    ranges_m = lengths(points) + 1e-30
    usual_m = float(np.median(ranges_m))
    _, cone, in_cone = np.unique(
        cell_keys(points / ranges_m[:, None], cell_m / usual_m), return_inverse=True, return_counts=True
    )
    crossing = np.bincount(cell, in_cone[cone] * (usual_m / np.maximum(ranges_m, usual_m)) ** 2) / counts
    return np.asarray(means[counts >= _LEAST_SHARE * crossing])


def survey(points: Array, step_m: float) -> Scene | None:
    """Key points about `step_m` apart, each moved onto its neighbours' plane. None if there are too few."""
    points = _solid_voxels(points, step_m / 3)
    if len(points) < LEAST_RETURNS:
        return None
    points = points[evenly(len(points), _MOST_VOXELS)]
    keys = one_a_cell(points, points * 0, step_m)
    if len(keys) < _LEAST_KEY_POINTS:
        keys = one_a_cell(points, points * 0, step_m * max(0.5, np.sqrt(len(keys) / _LEAST_KEY_POINTS)))
    distances, neighbours = cKDTree(points, balanced_tree=False).query(points[keys], _NEIGHBOURS)
    attached = distances[:, 2] < max(2.5 * np.median(distances[:, 2]), step_m)
    if np.count_nonzero(attached) < LEAST_RETURNS / 2:
        return None
    means, normals, roughness_m = planes(points[neighbours[attached]], passes=2)
    points = points[keys[attached]]
    heights = np.einsum("ni,ni->n", points - means, normals)
    return Scene(points - normals * np.where(abs(heights) < step_m, heights, 0)[:, None], normals, roughness_m)
