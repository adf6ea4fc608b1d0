"""Point clouds and depth images, of rclpy or of rosbags, to scans."""

from functools import lru_cache
from typing import Any

import numpy as np

from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Lens
from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit
from relnav_ros.messages.compressed_depth import depth_pixels
from relnav_ros.messages.images import payload_rows
from relnav_ros.topics import CLOUD, DEPTH

FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))
TIME_FIELDS = ("t", "time", "timestamp", "offset_time", "time_stamp", "time_offset", "timestamps")
_DEPTH_ENCODINGS = {"16UC1": "u2", "mono16": "u2", "32FC1": "f4"}


def columns(message: Any, names: tuple[str, ...], source: str) -> Array:
    """Those fields of a PointCloud2, as (points, fields) floats."""
    check_limit("points in a cloud", message.width * message.height, source)
    table = np.empty((message.width * message.height, len(names)))
    if not len(table):
        return table
    fields = {field.name: field for field in message.fields}
    row_bytes = message.width * message.point_step
    points = payload_rows(message, message.row_step if message.height > 1 else row_bytes, row_bytes, source).reshape(
        len(table), -1
    )
    for column, name in enumerate(names):
        if name not in fields or fields[name].datatype not in FIELD_TYPES:
            raise InputError(f"{source}: no numeric field '{name}' among {', '.join(fields)[:80] or 'none'}")
        kind = np.dtype((">" if message.is_bigendian else "<") + FIELD_TYPES[fields[name].datatype])
        start = fields[name].offset
        if start + kind.itemsize > message.point_step:
            raise InputError(f"{source}: the field '{name}' lies outside a point's {message.point_step} bytes")
        with np.errstate(invalid="ignore"):
            table[:, column] = np.ndarray(len(table), kind, points, start, (message.point_step,))
    return table


def _is_real(points: Array) -> Array:
    """Drivers send a miss as zeros, NaN or Inf, whatever `is_dense` says."""
    with np.errstate(all="ignore"):
        squared = np.einsum("ni,ni->n", points, points)
        return np.asarray((squared > 0) & (squared < 1e18))


def scan_of(
    points: Array, readings_s: list[Array], longest_s: float, name: str, unit_m: float | None = None
) -> tuple[Scan, str]:
    """The real returns, with the first reading of their times that fits in a scan. If none does, also a warning."""
    real = _is_real(points)
    points = points if real.all() else points[real]
    unit_m = unit_m or 1.0
    points_m = points if unit_m == 1 else points * unit_m
    for reading_s in readings_s:
        if (np.abs(times_s := reading_s[real]) <= longest_s).all():
            # To the microsecond, so that a float32 does not put a point just past the second that it ends on.
            times_s = times_s.round(6)
            return Scan(points_m, times_s if times_s.any() else None, unit_m=unit_m), ""
    warning = (
        f"{name} does not hold times within {longest_s:g} s of the stamp, so the cloud is taken as an instant scan "
        "(for a slower scan, set lidar.rate_hz)"
    )
    return Scan(points_m, unit_m=unit_m), warning if readings_s else ""


def _readings_s(values: Array, field: Any, stamp: Any) -> list[Array]:
    """What a time field may mean, in seconds after the stamp, the likeliest first."""
    if not FIELD_TYPES[field.datatype].startswith("f"):
        return [values * 1e-9]
    if FIELD_TYPES[field.datatype] == "f4":  # too coarse for the time of day
        return [values]
    with np.errstate(all="ignore"):
        absolute = [(values - stamp.sec * unit) / unit - stamp.nanosec * 1e-9 for unit in (1, 1e9, 1e6, 1e3)]
    return [*absolute, values] if "stamp" in field.name and values.any() else [values, *absolute]


def _time_field(message: Any) -> Any:
    fields = {field.name: field for field in message.fields if field.datatype in FIELD_TYPES}
    return next((fields[name] for name in TIME_FIELDS if name in fields), None)


def cloud(message: Any, longest_s: float, unit_m: float | None = None, source: str = CLOUD.name) -> tuple[Scan, str]:
    """A PointCloud2's returns and their times, and a warning if those make no sense."""
    points = columns(message, ("x", "y", "z"), source)
    if not (field := _time_field(message)):
        return scan_of(points, [], longest_s, "", unit_m)
    readings_s = _readings_s(columns(message, (field.name,), source)[:, 0], field, message.header.stamp)
    return scan_of(points, readings_s, longest_s, f"{source}: the field '{field.name}'", unit_m)


def make_times_relative(message: Any) -> bool:
    """Rewrite absolute point times as seconds after the stamp. Returns whether there were any."""
    field = _time_field(message)
    if not (field and FIELD_TYPES[field.datatype] == "f8" and message.width * message.height):
        return False
    readings_s = _readings_s(columns(message, (field.name,), CLOUD.name)[:, 0], field, message.header.stamp)
    times_s = min(readings_s, key=lambda reading_s: np.median(np.abs(np.nan_to_num(reading_s))))
    message.data = np.array(message.data)
    kind = ">f8" if message.is_bigendian else "<f8"
    shape, strides = (message.height, message.width), (message.row_step * (message.height > 1), message.point_step)
    np.ndarray(shape, kind, message.data, field.offset, strides)[:] = times_s.reshape(shape)
    return True


@lru_cache(maxsize=2)
def _rays(lens: Lens) -> Array:
    """(x/z, y/z, 1) through each pixel, row by row."""
    v, u = np.divmod(np.arange(lens.width * lens.height, dtype=float), lens.width)
    return np.column_stack([lens.normalise(np.column_stack([u, v])), np.ones(len(u))])


def is_depth(message: Any) -> bool:
    """Whether a range sensor's message is a depth image, raw or compressed, and not a cloud."""
    return not hasattr(message, "fields")


def _raw_depth_pixels(message: Any, source: str) -> Array:
    if message.encoding not in _DEPTH_ENCODINGS:
        raise InputError(
            f"{source}: the encoding {message.encoding[:40]!r} is not 16UC1 (millimetres) or 32FC1 (metres)"
        )
    check_limit("points in a cloud", message.width * message.height, source)
    kind = np.dtype((">" if message.is_bigendian else "<") + _DEPTH_ENCODINGS[message.encoding])
    if not message.width * message.height:
        return np.empty((0, 0), kind)
    return payload_rows(message, message.step, message.width * kind.itemsize, source).view(kind)


def depth(message: Any, lens: Lens | None, unit_m: float | None = None, source: str = DEPTH.name) -> Scan:
    """A depth image's returns, in its optical frame. By default integers are millimetres, floats metres (REP 118)."""
    pixels = _raw_depth_pixels(message, source) if hasattr(message, "encoding") else depth_pixels(message, source)
    if lens is None:
        raise InputError(f"{source}: no camera_info came beside it; publish one, or set lidar.lens")
    if pixels.shape != (lens.height, lens.width):
        raise InputError(
            f"{source}: the image is {pixels.shape[1]} x {pixels.shape[0]}, but its camera_info is for "
            f"{lens.width} x {lens.height}"
        )
    unit_m = unit_m or (1.0 if pixels.dtype.kind == "f" else 1e-3)
    values = pixels.ravel()
    with np.errstate(invalid="ignore"):
        real = np.flatnonzero((values > 0) & (values < 1e9) & (values != 65535))  # 65535 is a driver's "too far"
    return Scan(_rays(lens)[real] * (values[real, None].astype(float) * unit_m), unit_m=unit_m)
