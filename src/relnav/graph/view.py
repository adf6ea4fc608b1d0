"""The shipped view for rviz2, fitted to a scenario."""

from typing import Any

from relnav._scenario import config_folder
from relnav_io.files import read_yaml
from relnav_ros.topics import Frames

_DRAWN_FOR_M = 25.0
"""The size of the target that the file's lengths suit."""
_LENGTHS = {
    "Length",
    "Radius",
    "Axes Length",
    "Axes Radius",
    "Offset",
    "Distance",
    "Near Clip Distance",
    "Focal Shape Size",
}


def fitted_view(size_m: float, frame_prefix: str) -> dict[str, Any]:
    names = dict(zip(vars(Frames()).values(), vars(Frames(frame_prefix)).values(), strict=True))

    def fitted(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {inner: fitted(inner, held) for inner, held in value.items()}
        if isinstance(value, list):
            return [fitted(key, held) for held in value]
        if key in _LENGTHS:
            return value * size_m / _DRAWN_FOR_M
        return names.get(value, value) if key.endswith("Frame") else value

    return dict(fitted("", read_yaml(config_folder() / "relnav.rviz")))
