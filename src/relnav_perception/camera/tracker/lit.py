"""The part of a frame that has any light, so that a target in deep shadow is measured where it shows."""

import cv2
import numpy as np

from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_perception.camera.windows import Pyramid

_LEVEL = 4
"""Its samples average the noise away, and with their neighbours reach farther than the finest search lines."""
_DARK_QUANTILE, _LEAST_LIGHT = 0.1, 2
"""That quantile of the frame is taken for black. A sample is lit if it has more than so many grey levels above it."""


class LitRegion:
    def __init__(self, pyramid: Pyramid, camera: Camera) -> None:
        self._camera = camera
        image = pyramid.level(_LEVEL)
        is_lit = image > np.quantile(image, _DARK_QUANTILE) + _LEAST_LIGHT
        self._mask = cv2.dilate(is_lit.astype(np.uint8), np.ones((3, 3))) > 0

    def holds(self, points_m: Array) -> Array:
        """Which points of the camera's frame are in or beside the light."""
        last = np.array(self._mask.shape[::-1]) - 1
        column, row = np.nan_to_num(self._camera.project(points_m) / 2**_LEVEL).clip(0, last).astype(int).T
        return np.asarray(self._mask[row, column])
