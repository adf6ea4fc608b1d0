"""What the outline says of the directions that the ranges leave free, such as a slide along two faces of a box.

Along each, the profile of the returns that fit, less those that pass through the mesh, peaks where the outlines agree.
"""

import numpy as np

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import Placement
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.lidar.surface import Surface

_MOST_RAYS = 1200
"""Each is traced at every station. So many put the outline to about a fortieth of the breadth."""
_STATIONS = 13
"""In one pass along a direction. Each further pass is four times as fine."""
_FALLEN = 0.05
"""A profile has a peak if its weight has fallen to this at both ends."""


def _agreement(surface: Surface, rays: Rays, at: Placement, gate_m: float) -> tuple[int, int]:
    predicted, faces, _ = rays.sound(surface, at.pose)
    residuals = (rays.ranges_m - at.bias_m - predicted)[faces >= 0]
    return int(np.count_nonzero(abs(residuals) < gate_m)), int(np.count_nonzero(residuals > gate_m))


def search(
    surface: Surface, rays: Rays, at: Placement, direction: Array, reach_m: float, gate_m: float
) -> tuple[float, float]:
    """How far along `direction` the outlines agree best, and the sigma of that: Inf if there is no peak within reach.

    A unit of `direction` moves the surface by about a metre.
    """
    rays = rays.thinned(_MOST_RAYS)
    middle, sigma_m = 0.0, np.inf
    for _ in range(3):
        stations = middle + np.linspace(-reach_m, reach_m, _STATIONS)
        fitting, through = np.transpose(
            [_agreement(surface, rays, at.plus(x * direction, surface), gate_m) for x in stations]
        )
        scores = fitting - through
        # Whole rows of returns cross an edge together, so a third of a row counts as one observation.
        weights = np.exp((scores - scores.max()) / (np.sqrt(fitting.max() + 1) / 3))
        if weights.min() > _FALLEN:
            break
        middle = float(np.average(stations, weights=weights))
        if max(weights[0], weights[-1]) > _FALLEN:
            reach_m *= 2
            continue
        pitch_m = stations[1] - stations[0]
        sigma_m = float(np.sqrt(np.average((stations - middle) ** 2, weights=weights) + pitch_m**2 / 12))
        if pitch_m < 2 * sigma_m:
            break
        reach_m = 1.5 * pitch_m
    return middle, sigma_m
