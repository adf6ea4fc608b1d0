"""Telling the unit of a depth or a cloud from how large the target looks."""

import math

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.sensors import Camera, Lidar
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
_FAR_IN_A_STATED_UNIT = 200.0
"""So that stating the unit ends the warning for a scene that really is so far off."""
_NARROW, _PLAUSIBLE = 1 / 20, 1 / 6
"""In lengths of the target. No view of it is narrower than the first, and few are narrower than the second."""


def depth_warning(corners: Corners, markers_m: Array, camera: Camera) -> str:
    """Empty unless the depths are far from the range at which the markers would span what they do in the image."""
    focal_px = float(camera.fx), float(camera.fy)
    unit_m = _depth_unit_m(corners.marker, corners.pixels, corners.depth_m, markers_m, focal_px)
    if not unit_m or 1 / _FORESHORTENING < unit_m < _FORESHORTENING**2:
        return ""
    likeliest = min(_UNITS_M, key=lambda name: abs(math.log(_UNITS_M[name] / unit_m)))
    return f"depth: the values seem to be in {likeliest}, and cannot be used; give them in metres"


@kernel
def _depth_unit_m(
    marker: Array, pixels: Array, depths: Array, markers_m: Array, focal_px: tuple[float, float]
) -> float:
    """Give the markers' size, over the angle that they span and their median depth. It is zero if they are too few."""
    named = [n for n in range(len(marker)) if marker[n] >= 0 and depths[n] > 0]
    size_m, span, median = 0.0, 0.0, np.inf
    for i in named:
        nearer = 0
        for j in named:
            nearer += depths[j] <= depths[i]
            for axis in range(3):
                size_m = max(size_m, markers_m[marker[i], axis] - markers_m[marker[j], axis])
            for axis in range(2):
                span = max(span, (pixels[i, axis] - pixels[j, axis]) / focal_px[axis])
        if 2 * nearer >= len(named):
            median = min(median, depths[i])
    return size_m / span / median if len(named) >= 4 and span else 0.0


def _extent_m(scan: Scan) -> tuple[float, float]:
    """The scan's width, and the range at which it begins. Stray returns move neither."""
    points_m = scan.points_m[:: max(len(scan) // _MOST_RETURNS, 1)]
    sides_m = np.ptp(np.quantile(points_m, [0.1, 0.9], axis=0), axis=0)
    return float(np.linalg.norm(sides_m)), float(np.quantile(np.linalg.norm(points_m, axis=1), 0.05))


def unit_fault(length_m: float, scan: Scan) -> str:
    """Empty unless the scan is too small to be of a mesh of that length. Ask only of a scan that gave no pose."""
    if len(scan) < _LEAST_RETURNS or (span_m := _extent_m(scan)[0]) >= _NARROW * length_m:
        return ""
    return (
        f"the mesh is {length_m:.4g} m long, but the cloud spans {span_m:.2g} m: is the mesh in millimetres, "
        f"or is lidar.unit_m more than {scan.unit_m:g}?"
    )


def unit_warning(length_m: float | None, scan: Scan, lidar: Lidar) -> str:
    """Empty unless the scan is too large for a scene around a mesh of that length. Then it names the likely unit."""
    if length_m is None or len(scan) < _LEAST_RETURNS:
        return ""
    if np.abs(scan.points_m[:: len(scan) // _LEAST_RETURNS]).max() < _FAR / 2 * length_m:
        return ""  # as in nearly every scan, so the quantiles are spared
    span, near = np.divide(_extent_m(scan), length_m)
    if span <= _WIDE or near <= (_FAR if lidar.unit_m is None else _FAR_IN_A_STATED_UNIT):
        return ""

    def fits(unit_m: float) -> bool:
        scale = unit_m / scan.unit_m
        return bool(scale * span > _PLAUSIBLE and (scale * span <= _WIDE or scale * near <= _FAR))

    seen = f"the cloud is too large and too far off for a mesh of {length_m:.4g} m"
    likely = [f"{name} (set lidar.unit_m={unit_m:g})" for name, unit_m in _SCAN_UNITS_M.items() if fits(unit_m)]
    if not likely:
        return f"lidar.unit_m: {seen}: are both in metres?"
    return f"lidar.unit_m: the ranges seem to be in {', or else '.join(likely[:2])}, since {seen}"
