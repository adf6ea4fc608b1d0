"""Where the real surface differs from the mesh: the residuals of many scans, averaged over small patches."""

import numpy as np

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.result import Residuals
from relnav_perception.lidar.surface import Surface

COLUMNS = ("x", "y", "z", "nx", "ny", "nz", "returns", "height_m")
"""A patch's middle and its outward normal, in `target`, and how far the real surface stands out from it."""
CELLS_ALONG = 32
"""Patches along the target's length: fine enough to show one instrument, and coarse enough to average."""
_MOST_PATCHES = 3000
"""This bounds the size of the table and of the report."""
_PLACE, _NORMAL, _COUNTS, _HEIGHTS = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12)


class ResidualMap:
    """A patch's returns are on it, in front of it or behind it. Its height is the mean of the commonest kind, so late
    returns do not count, and a part that is gone or added does."""

    def __init__(self, surface: Surface) -> None:
        self._centre_m = surface.centre_m
        self._cell_m = surface.size_m / CELLS_ALONG
        self._keys = np.zeros(0, np.int64)
        self._sums: Array = np.zeros((0, 12))

    def add(self, residuals: Residuals) -> None:
        points_m, normals, heights_m, inlier = residuals
        cells = np.floor((points_m - self._centre_m) / self._cell_m).astype(np.int64) + 512
        facing = np.hstack([normals, -normals]).argmax(axis=1)
        kinds = np.where(inlier > 0.5, 0, 1 + (heights_m < 0)) == np.arange(3)[:, None]
        columns = np.hstack([self._sums.T, np.vstack([points_m.T, normals.T, kinds, kinds * heights_m])])
        keys = np.append(self._keys, 6 * (cells @ (1, 2**10, 2**20)) + facing)
        self._keys, patch = np.unique(keys, return_inverse=True)
        self._sums = np.array([np.bincount(patch, column) for column in columns]).T

    def table(self) -> Array:
        """A row of COLUMNS for each patch that has had enough returns."""
        returns = self._sums[:, _COUNTS].sum(axis=1)
        kept = np.sort(np.argsort(-returns, kind="stable")[:_MOST_PATCHES])
        kept = kept[returns[kept] >= LEAST_RETURNS / 3]
        sums, returns = self._sums[kept], returns[kept]
        commonest = np.arange(len(sums)), sums[:, _COUNTS].argmax(axis=1)
        heights_m = sums[:, _HEIGHTS][commonest] / sums[:, _COUNTS][commonest]
        return np.column_stack(
            [sums[:, _PLACE] / returns[:, None], sums[:, _NORMAL] / returns[:, None], returns, heights_m]
        )
