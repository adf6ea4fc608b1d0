"""The measurement of the paper's 12-state filter: a corner lifted to a 3D point, z = (u / fx, v / fy, 1) depth."""

from dataclasses import replace

import numpy as np

from relnav_filter.core.blocks import States
from relnav_filter.core.ukf import Measurement
from relnav_filter.sensors.camera.corners import DEPTH, CornerObservation
from relnav_geometry.linear import pick
from relnav_io.arrays import Array


def lifted(observation: CornerObservation, mean: States) -> CornerObservation | None:
    """Give the same corners as points. One with no depth is left out."""
    pixels, focal_px = observation.measurement, observation.frame.focal_px
    rows = np.flatnonzero(np.isin(observation.corner, observation.corner[observation.kind == DEPTH]))
    if not len(rows):
        return None

    def as_points(values: Array) -> Array:
        points = values[:, rows].reshape(len(values), -1, 3)
        points[..., :DEPTH] *= points[..., DEPTH:] / focal_px
        return points.reshape(len(values), -1)

    # The Jacobian is taken at the predicted point. At the measured one, a corner's weight would follow its error.
    predicted = pixels.predict(mean)[0, rows].reshape(-1, 3)
    lifts = np.tile(np.eye(3), (len(predicted), 1, 1))
    lifts[:, (0, 1), (0, 1)] = predicted[:, DEPTH:] / focal_px
    lifts[:, :DEPTH, DEPTH] = predicted[:, :DEPTH] / focal_px
    lift = np.einsum("kl,kij->kilj", np.eye(len(lifts)), lifts).reshape(len(rows), len(rows))  # block-diagonal
    noise = lift @ pick(pixels.noise, rows) @ lift.T
    points = Measurement(as_points(pixels.value[None])[0], noise, lambda s: as_points(pixels.predict(s)), pixels.blocks)
    return replace(
        observation,
        measurement=points,
        pose_jacobian=lift @ observation.pose_jacobian[rows],
        jitter_jacobian=lift @ observation.jitter_jacobian[rows],
        corner=observation.corner[rows],
        kind=observation.kind[rows],
        count=len(predicted),
    )
