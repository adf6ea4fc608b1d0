"""The measurement of the paper's 12-state filter: a corner lifted to a 3D point by its depth."""

import numpy as np

from relnav_filter.measurements.corners import DEPTH, PixelModel
from relnav_filter.measurements.frame import Frame
from relnav_io.arrays import Array

_IDENTITY = np.eye(3)[None]


class PointModel(PixelModel):
    """z = (u / fx, v / fy, 1) depth. A corner with no depth is left out."""

    lifts_to_points = True

    def _rows_with(self, has_depth: Array) -> Array:
        return has_depth[:, None].repeat(3, axis=1)

    def _observed(self, pixels_and_depths: Array, frame: Frame) -> Array:
        points = pixels_and_depths.copy()
        points[..., :DEPTH] *= points[..., DEPTH:] / frame.focal_px
        return points

    def _by_point(self, points: Array, frame: Frame) -> Array:
        return _IDENTITY.repeat(len(points), axis=0)

    def _carried(self, covariances: Array, points: Array, frame: Frame) -> Array:
        """About the predicted point. About the measured one, a corner's weight would follow its error: a bias."""
        lift = _IDENTITY.repeat(len(points), axis=0)
        lift[:, (0, 1), (0, 1)] = points[:, DEPTH:] / frame.focal_px
        lift[:, :DEPTH, DEPTH] = points[:, :DEPTH] / points[:, DEPTH:]
        return np.asarray(lift @ covariances @ lift.swapaxes(1, 2))
