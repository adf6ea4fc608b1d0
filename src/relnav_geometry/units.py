"""Telling a depth's unit from how large the target looks."""

import math

import numpy as np

from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array

_UNITS_M = {"millimetres": 1e-3, "centimetres": 1e-2, "inches": 0.0254, "kilometres": 1e3}
_FORESHORTENING = 8.0
"""No view of four or more markers makes them look this many times smaller than they are."""


def depth_warning(corners: Corners, markers_m: Array, camera: Camera) -> str:
    """Empty unless the depths are far from the range at which the markers would span what they do in the image."""
    named = (corners.marker >= 0) & (corners.depth_m > 0)
    if named.sum() < 4:
        return ""
    span = np.ptp(corners.pixels[named] / (camera.fx, camera.fy), axis=0).max()
    size_m = np.ptp(markers_m[corners.marker[named]], axis=0).max()
    if not span or not size_m:
        return ""
    unit_m = size_m / span / np.median(corners.depth_m[named])
    if 1 / _FORESHORTENING < unit_m < _FORESHORTENING**2:
        return ""
    likeliest = min(_UNITS_M, key=lambda name: abs(math.log(_UNITS_M[name] / unit_m)))
    return f"depth: the values seem to be in {likeliest}, and cannot be used; give them in metres"
