"""Points in a spatial hash, for neighbour queries inside a kernel, where SciPy's k-d tree cannot be called."""

from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import inner
from relnav_geometry.rotations import Triple
from relnav_io.arrays import Array

_SIDE = 64
"""The grid wraps around after this many cells, which bounds its size. Points that share a bucket by that are far
apart, and fail the test of distance."""


class Grid(NamedTuple):
    rows: Array
    """Sorted by bucket. Each begins with its point."""
    starts: Array
    """Each bucket's first row."""
    reach_m: float
    """A cell's side, and the radius of a query."""


def grid_of(rows: Array, reach_m: float) -> Grid:
    buckets = (np.floor(rows[:, :3] / reach_m).astype(np.int64) % _SIDE) @ (_SIDE**2, _SIDE, 1)
    starts = np.append(0, np.bincount(buckets, minlength=_SIDE**3).cumsum()).astype(np.int32)
    return Grid(rows.take(np.argsort(buckets, kind="stable"), axis=0), starts, float(reach_m))


@inner
def gather(rows: Array, starts: Array, reach_m: float, point: Triple, found: Array) -> int:
    """Write the rows within reach of a point into `found`, as far as it has room, and give their number."""
    x, y, z = int(np.floor(point[0] / reach_m)), int(np.floor(point[1] / reach_m)), int(np.floor(point[2] / reach_m))
    count = 0
    for i in range(x - 1, x + 2):
        for j in range(y - 1, y + 2):
            for k in range(z - 1, z + 2):
                bucket = (i % _SIDE * _SIDE + j % _SIDE) * _SIDE + k % _SIDE
                for row in range(starts[bucket], starts[bucket + 1]):
                    dx, dy, dz = rows[row, 0] - point[0], rows[row, 1] - point[1], rows[row, 2] - point[2]
                    if dx * dx + dy * dy + dz * dz < reach_m * reach_m and count < len(found):
                        found[count] = row
                        count += 1
    return count
