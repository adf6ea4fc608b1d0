"""A scan made ready for a search: a bounded number of even points, with normals, and without floors and walls."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import evenly, lengths
from relnav_perception.lidar.search.atlas import one_a_cell
from relnav_perception.lidar.surface import Surface

_MOST_POINTS = 12_000
_NEIGHBOURS = 12
_LEAST_KEY_POINTS = 150


@dataclass(frozen=True, eq=False)
class Scene:
    points_m: Array
    normals: Array
    """Toward the sensor."""
    roughness_m: Array
    """The RMS distance of each point's neighbours from its plane."""


def _averaged(points: Array, cell_m: float) -> Array:
    """The mean of each cell of a grid. Of too many, the nearest are kept."""
    cells = np.clip(np.floor(points / cell_m), -(2**19), 2**19).astype(np.int64)
    _, cell, counts = np.unique(cells @ (1, 2**21, 2**42), return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(cell, column) for column in points.T]) / counts[:, None]
    return np.asarray(means[np.sort(np.argsort(lengths(means))[:_MOST_POINTS])])


def _planes(neighbours: Array) -> tuple[Array, Array, Array]:
    """For (n, k, 3) points, a point and the normal of a plane through most of them, and their distance from it."""
    weights = np.ones(neighbours.shape[:2])
    for _ in range(2):
        shares = (weights / weights.sum(axis=1, keepdims=True))[:, :, None]
        means = (shares * neighbours).sum(axis=1)
        offsets = neighbours - means[:, None]
        values, axes = np.linalg.eigh((shares * offsets).transpose(0, 2, 1) @ offsets)
        squares = np.square(offsets @ axes[:, :, :1])[:, :, 0]
        weights = (1 + squares / (2 * np.median(squares, axis=1, keepdims=True) + 1e-30)) ** -2
    return means, axes[:, :, 0], np.sqrt(np.maximum(values[:, 0], 0))


def _without_walls(scene: Scene, surface: Surface, step_m: float) -> Array:
    """Indices of the points that lie on no plane much wider than the target."""
    left = np.arange(len(scene.points_m))
    for _ in range(4):
        points, normals = scene.points_m[left], scene.normals[left]
        if len(left) < LEAST_RETURNS or np.linalg.norm(np.ptp(points, axis=0)) < 3 * surface.radius_m:
            break
        tried = evenly(len(left), 40)
        heights = points @ normals[tried].T - np.einsum("ni,ni->n", points[tried], normals[tried])
        on = (abs(heights) < step_m) & (normals @ normals[tried].T > 0.9)
        on = on[:, on.sum(axis=0).argmax()]
        for _ in range(3):
            if on.sum() < LEAST_RETURNS:
                return left
            middle = points[on].mean(axis=0)
            variances, axes = np.linalg.eigh(np.cov(points[on].T))
            on = (abs((points - middle) @ axes[:, 0]) < step_m) & (abs(normals @ axes[:, 0]) > 0.8)
        if variances[1:].sum() < surface.radius_m**2:  # no part of the target is spread so widely
            break
        left = left[~on]
    return left


def survey(points: Array, surface: Surface, step_m: float) -> Scene | None:
    """None if there is too little to search in."""
    points = _averaged(points, step_m / 3)
    if len(points) < LEAST_RETURNS:
        return None
    keys = one_a_cell(points, points * 0, step_m)
    if len(keys) < _LEAST_KEY_POINTS:
        keys = one_a_cell(points, points * 0, step_m * max(0.5, np.sqrt(len(keys) / _LEAST_KEY_POINTS)))
    distances, neighbours = cKDTree(points, balanced_tree=False).query(points[keys], _NEIGHBOURS)
    attached = distances[:, 2] < max(2.5 * np.median(distances[:, 2]), step_m)
    means, normals, roughness_m = _planes(points[neighbours[attached]])
    points = points[keys[attached]]
    normals *= -np.sign(np.einsum("ni,ni->n", normals, points) + 1e-30)[:, None]
    heights = np.einsum("ni,ni->n", points - means, normals)
    scene = Scene(points - normals * np.where(abs(heights) < step_m, heights, 0)[:, None], normals, roughness_m)
    kept = _without_walls(scene, surface, step_m)
    return Scene(scene.points_m[kept], normals[kept], roughness_m[kept]) if len(kept) >= LEAST_RETURNS / 2 else None
