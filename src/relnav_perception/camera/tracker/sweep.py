"""A hinge's angle from one image, searched over its whole range by the edges of its part."""

import math
from dataclasses import replace

import numpy as np

from relnav_io.arrays import Array
from relnav_perception.camera.tracker.contour import ContourSearch
from relnav_perception.camera.tracker.outline import Shape
from relnav_perception.camera.tracker.placement import FIRST_HINGE, Placement, Projector
from relnav_perception.camera.windows import Pyramid

_STEP_RAD = math.radians(6)
_STEP_SAMPLES = 6.0
"""The sweep reads the level at which one step moves the part's edges by about this much."""
_SAME_RAD = math.radians(4)
_LEAD = math.log(100)
"""An angle is found if its edges are confirmed, with these odds against every angle that is not the same."""


def swept_angle(
    shape: Shape, pyramid: Pyramid, projector: Projector, placement: Placement, covariance: Array, k: int
) -> float:
    """Give the angle of hinge `k`, or NaN. `covariance` is the placement's."""
    hinge, vertices = shape.target.hinges[k], shape.mesh.vertices[shape.vertex_hinge == k]
    range_m = float(np.linalg.norm(placement.pose.place(vertices.mean(axis=0))))
    step_px = _STEP_RAD * np.linalg.norm(hinge.velocities(vertices), axis=1).mean() * projector.focal_px / range_m
    level = max(round(math.log2(max(step_px, 1.0) / _STEP_SAMPLES)), 0)
    covariance = covariance.copy()
    covariance[FIRST_HINGE + k, FIRST_HINGE + k] = (_STEP_RAD / 2) ** 2
    is_used = np.arange(len(placement.angles_rad) + 1) == k
    fits = []
    for angle_rad in hinge.sweep(_STEP_RAD):
        start = replace(placement, angles_rad=np.where(is_used[:-1], angle_rad, placement.angles_rad))
        search = ContourSearch(shape, pyramid, projector, start, covariance, is_used)
        fits.append(search.aligned(start, level, _STEP_SAMPLES / 3, 2**level / 4))
    ranked = sorted(filter(None, fits), key=lambda fit: -fit.log_odds)
    if not (ranked and ranked[0].is_confirmed):
        return math.nan
    best_rad = float(ranked[0].placement.angles_rad[k])
    rivals = (
        fit for fit in ranked if abs(math.remainder(fit.placement.angles_rad[k] - best_rad, math.tau)) > _SAME_RAD
    )
    return math.nan if any(fit.log_odds > ranked[0].log_odds - _LEAD for fit in rivals) else best_rad
