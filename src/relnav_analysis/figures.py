"""What the status says of each sensor, in the words and units that the report and the live view show."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

_DEGREES = 180 / math.pi
_OF_A_SENSOR = (
    (r"(?:(?P<sensor>.+)_)?bias_m", "range bias", "mm", 1e3),
    (r"(?:(?P<sensor>.+)_)?focal_scale", "focal length", "%", 100.0),
    (r"(?P<sensor>gyro)_(?P<term>[xyz])_rad_s", "bias about {}", "deg/h", 3600 * _DEGREES),
    (r"(?P<sensor>accelerometer)_(?P<term>[xyz])_m_s2", "bias along {}", "micro-g", 1e6 / 9.80665),
)
_OF_A_MOUNT = (
    (r"(?P<sensor>.+)_(?P<term>[xyz])_m", "shift along {}", "mm", 1e3),
    (r"(?P<sensor>.+)_r(?P<term>[xyz])_rad", "turn about {}", "deg", _DEGREES),
    (r"(?P<sensor>.+)_clock_s", "clock", "ms", 1e3),
)
_OF_THE_TARGET = (
    (r"com_(?P<term>[xyz])_m", "centre of mass {}", "mm", 1e3),
    (r"hinge_(?P<term>.*)_rad", "hinge {}", "deg", _DEGREES),
    (r"hinge_(?P<term>.*)_rad_s", "hinge {} rate", "deg/s", _DEGREES),
    (r"target_scale", "size", "%", 100.0),
    (r"inertia_(?P<term>[xyz]{2})", "inertia {}", "", 1.0),
)
_UNPREFIXED = {"bias_m": "lidar", "focal_scale": "camera"}
_SILENCE = re.compile(r"(?:^|; )(?:(\w+)/(?:image_raw|points)|chaser/(\w+)) is silent")


@dataclass(frozen=True)
class Figure:
    """An estimated figure is shown as `factor * (value - zero)`."""

    sensor: str
    """Empty for a figure of the target, or one that is not known here."""
    title: str
    factor: float = 1.0
    zero: float = 0.0


def described(name: str, names: Collection[str]) -> Figure:
    """Describe one of these figures. A mount always comes with a clock, which tells its terms from a hinge's."""
    of_a_mount = _OF_A_MOUNT if f"{name.rsplit('_', 2)[0]}_clock_s" in names else ()
    for pattern, words, unit, factor in (*of_a_mount, *_OF_A_SENSOR, *_OF_THE_TARGET):
        if match := re.fullmatch(pattern, name):
            sensor = match.groupdict().get("sensor") or _UNPREFIXED.get(name, "")
            title = words.format(match.groupdict().get("term")) + (f" ({unit})" if unit else "")
            return Figure(sensor, title, factor, zero=1.0 if name.endswith(("focal_scale", "target_scale")) else 0.0)
    return Figure("", name)


def camera_figure(camera: str, figure: str) -> str:
    """Give the status's name for a figure such as `corners` or `nis`."""
    return figure if camera == "camera" else f"{camera}_{figure}"


def cameras_in(names: Collection[str]) -> list[str]:
    """Name the cameras that have their corners counted among these figures."""
    ending = "corners_used"
    return [name.removesuffix(ending).removesuffix("_") or "camera" for name in names if name.endswith(ending)]


def silent_sensors(cause: str) -> list[str]:
    return [sensor or own_state for sensor, own_state in _SILENCE.findall(cause)]
