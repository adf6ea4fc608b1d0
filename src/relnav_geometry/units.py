"""Telling a depth's unit from how large the target looks."""

import math

import numpy as np

from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array

_UNITS_M = {"millimetres": 1e-3, "centimetres": 1e-2, "inches": 0.0254, "kilometres": 1e3}
_FORESHORTENING = 8.0
"""No view of four or more markers makes them look this many times smaller than they are."""
_SCAN_UNITS_M = {"metres": 1.0, "millimetres": 1e-3, "tenths of a millimetre": 1e-4, "centimetres": 1e-2}
"""The commonest first."""
_LEAST_RETURNS, _MOST_RETURNS = 200, 2000
"""Fewer say little of a scene's size, and more say nothing new."""
_WIDE, _FAR = 4.0, 20.0
"""In lengths of the target. A wider cloud holds a scene, and nobody sets one up with all of it so far off."""
_NARROW, _PLAUSIBLE = 1 / 20, 1 / 6
"""In lengths of the target. No view of it is narrower than the first, and few are narrower than the second."""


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


def unit_fault(length_m: float, scan: Scan) -> str:
    """Empty unless the scan is of the wrong scale for a mesh of that length. Then it names the likely unit."""
    if len(scan) < _LEAST_RETURNS:
        return ""
    points_m = scan.points_m[:: max(len(scan) // _MOST_RETURNS, 1)]
    span_m = float(np.linalg.norm(np.ptp(np.quantile(points_m, [0.1, 0.9], axis=0), axis=0)))
    near_m = float(np.quantile(np.linalg.norm(points_m, axis=1), 0.05))

    def is_too_large(scale: float) -> bool:
        return scale * span_m > _WIDE * length_m and scale * near_m > _FAR * length_m

    def fits(unit_m: float) -> bool:
        scale = unit_m / scan.unit_m
        return scale * span_m > _PLAUSIBLE * length_m and not is_too_large(scale)

    if span_m < _NARROW * length_m:
        return (
            f"the mesh is {length_m:.4g} m long, but the cloud spans {span_m:.2g} m: is the mesh in millimetres, "
            f"or is lidar.unit_m more than {scan.unit_m:g}?"
        )
    if not is_too_large(1.0):
        return ""
    seen = f"the mesh is {length_m:.4g} m long, but the cloud spans {span_m:.3g} m and begins {near_m:.3g} m away"
    likely = [f"{name} (set lidar.unit_m={unit_m:g})" for name, unit_m in _SCAN_UNITS_M.items() if fits(unit_m)]
    if not likely:
        return f"lidar.unit_m: {seen}: are both in metres?"
    return f"lidar.unit_m: the ranges seem to be in {', or else '.join(likely[:2])}: {seen}"
