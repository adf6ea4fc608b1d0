"""A depth buffer, for small pictures of a fine mesh. Sorting its faces for the ray caster would take longer."""

import numpy as np

from relnav_geometry.kernels import tight_loop
from relnav_io.arrays import Array


def rasterise(samples: Array, nearness: Array, faces: Array, size: int) -> tuple[Array, Array]:
    """For each sample of a square, the nearest face (-1 for none) and its nearness (zero for none).

    `samples` are the vertices' columns and rows. Their `nearness` is linear across the picture, as 1 / depth is. A face
    with a vertex whose nearness is not positive is left out.
    """
    seen, nearest = np.full((size, size), -1, np.int32), np.zeros((size, size), np.float32)
    _fill(seen, nearest, np.ascontiguousarray(samples, float), np.ascontiguousarray(nearness, float), faces)
    return seen, nearest


@tight_loop
def _fill(seen: Array, nearest: Array, samples: Array, nearness: Array, faces: Array) -> None:
    """Each row of a face is the span where its three barycentric weights, which are linear, are all positive."""
    last = len(seen) - 1.0
    for f in range(len(faces)):
        i, j, k = faces[f, 0], faces[f, 1], faces[f, 2]
        x0, x1, x2 = samples[i, 0], samples[j, 0], samples[k, 0]
        y0, y1, y2 = samples[i, 1], samples[j, 1], samples[k, 1]
        top, bottom = np.ceil(max(min(y0, y1, y2), 0.0)), np.floor(min(max(y0, y1, y2), last))
        left, right = np.ceil(max(min(x0, x1, x2), 0.0)), np.floor(min(max(x0, x1, x2), last))
        area = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
        if top > bottom or left > right or abs(area) < 1e-9 or min(nearness[i], nearness[j], nearness[k]) <= 0:
            continue
        slopes = ((y1 - y2) / area, (y2 - y0) / area, (y0 - y1) / area)
        per_column = slopes[0] * nearness[i] + slopes[1] * nearness[j] + slopes[2] * nearness[k]
        for row in range(int(top), int(bottom) + 1):
            second = (x0 * (y0 - y2) + (x0 - x2) * (row - y0)) / area
            third = (x0 * (y1 - y0) + (x1 - x0) * (row - y0)) / area
            weights, low, high = (1 - second - third, second, third), left, right
            for n in range(3):
                if slopes[n] > 0:
                    low = max(low, np.ceil(-weights[n] / slopes[n] - 1e-7))
                elif slopes[n] < 0:
                    high = min(high, np.floor(-weights[n] / slopes[n] + 1e-7))
            first = weights[0] * nearness[i] + second * nearness[j] + third * nearness[k]
            for column in range(int(min(low, last + 1)), int(max(high, -1.0)) + 1):
                here = first + per_column * column
                if here > nearest[row, column]:
                    seen[row, column], nearest[row, column] = f, here
