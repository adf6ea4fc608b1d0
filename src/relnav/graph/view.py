"""The shipped view for rviz2, fitted to a scenario."""

import math
from typing import Any

import numpy as np

from relnav._scenario import config_folder
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.files import read_yaml
from relnav_io.settings import Vector
from relnav_ros.topics import Frames

_DRAWN_FOR_M = 25.0
"""The size of the target that the file's lengths suit."""
_LENGTHS = {
    "Length",
    "Radius",
    "Axes Length",
    "Axes Radius",
    "Near Clip Distance",
    "Focal Shape Size",
}


_CHASER_ASIDE_RAD = math.radians(17)
"""From the middle of the screen. rviz2's view is 45 degrees high."""
_ASIDE_RAD = (math.radians(15), math.radians(30))
"""The least and the most angle between the eye and the line of sight.

The least keeps the chaser from hiding a far target, and both on the screen. The most keeps the cloud's side in view.
"""
_DISTANCE_RADII = 4
"""The captions above and below the target just fit. From much farther, they would be too small to read."""


def _eye(place_m: Array, radius_m: float) -> dict[str, float]:
    """Orbit the target on the chaser's side. A chaser that is near enough is in view beside it."""
    range_m = max(float(np.linalg.norm(place_m)), 1e-3 * radius_m)
    distance_m = _DISTANCE_RADII * radius_m
    sine = min(distance_m * math.sin(_CHASER_ASIDE_RAD) / range_m, 1.0)  # the sine rule, for the angle at the chaser
    aside_rad = float(np.clip(math.asin(sine) - _CHASER_ASIDE_RAD, *_ASIDE_RAD))
    azimuth_rad = math.atan2(-place_m[1], -place_m[0]) - aside_rad
    elevation_rad = math.asin(-place_m[2] / range_m)
    # With `Invert Z Axis`, rviz2 negates both angles.
    return {"Distance": distance_m, "Yaw": -azimuth_rad % math.tau, "Pitch": -elevation_rad}


def fitted_view(target: Target, frame_prefix: str, place_m: Vector | None = None) -> dict[str, Any]:
    """`place_m` is where the target is expected. Left out, it is a little over its size away, ahead of the camera."""
    size_m = target.size_m
    names = dict(zip(vars(Frames()).values(), vars(Frames(frame_prefix)).values(), strict=True))

    def fitted(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {inner: fitted(inner, held) for inner, held in value.items()}
        if isinstance(value, list):
            return [fitted(key, held) for held in value]
        if key in _LENGTHS:
            return value * size_m / _DRAWN_FOR_M
        return names.get(value, value) if key.endswith("Frame") else value

    view = dict(fitted("", read_yaml(config_folder() / "relnav.rviz")))
    view["Visualization Manager"]["Views"]["Current"] |= _eye(
        np.array(place_m or (0, -1.2 * size_m, 0)), target.radius_m
    )
    return view
