"""Image messages, of rclpy or of rosbags, to grey levels."""

from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit
from relnav_io.images import decompress, eight_bit

_COLOURS = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    # OpenCV names a Bayer pattern from its second row and column.
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
}
ENCODINGS: dict[str, tuple[int, int, int | None]] = {
    **{f"{name}{8 * size}": (size, *colour) for name, colour in _COLOURS.items() for size in (1, 2)},
    "8UC1": (1, 1, None),
    "16UC1": (2, 1, None),
    "8UC3": (1, 3, cv2.COLOR_BGR2GRAY),
    "uyvy": (1, 2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (1, 2, cv2.COLOR_YUV2GRAY_YUY2),
    **dict.fromkeys(("nv12", "nv21", "nv24"), (1, 1, None)),  # their first plane is the grey image
    "yuv422": (1, 2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuv422_yuy2": (1, 2, cv2.COLOR_YUV2GRAY_YUY2),
}
"""Bytes a channel, channels, and OpenCV's conversion to grey."""


def payload_rows(message: Any, step: int, row_bytes: int, source: str) -> Array:
    """The payload's rows, less their padding. The last row's padding may be left off."""
    data = np.frombuffer(message.data, np.uint8)
    if step < row_bytes or len(data) < step * (message.height - 1) + row_bytes:
        raise InputError(
            f"{source}: {len(data)} bytes are too few for {message.width} x {message.height} with a step of {step}"
        )
    return np.ascontiguousarray(np.lib.stride_tricks.as_strided(data, (message.height, row_bytes), (step, 1)))


@lru_cache(maxsize=1)
def cv_bridge() -> Any:
    """ROS's own converter, or None. PyPI's package of that name lacks the compiled half, and is passed over."""
    try:
        import cv_bridge.boost.cv_bridge_boost

        return cv_bridge.CvBridge()
    except (ImportError, SystemError):  # SystemError: built against another NumPy
        return None


def _demosaic(stated_format: str) -> int | None:
    """image_transport states the raw encoding, and after a semicolon the one that it converted to, if it did."""
    raw, _, packed = stated_format.partition(";")
    is_mosaic = raw.startswith("bayer") and raw in ENCODINGS and "mono" not in packed
    return ENCODINGS[raw][2] if is_mosaic else None


def grey(message: Any, bridge: Any = None, source: str = "camera/image_raw") -> Array:
    """8-bit grey, from an Image or a CompressedImage."""
    if not hasattr(message, "encoding"):
        return decompress(bytes(message.data), f"{source}: {message.format[:60]}", _demosaic(message.format))
    if message.encoding not in ENCODINGS:
        raise InputError(f"{source}: the encoding {message.encoding[:40]!r} is not mono, rgb, bgr, Bayer or YUV")
    check_limit("image pixels", message.width * message.height, source)
    size, channels, conversion = ENCODINGS[message.encoding]
    if min(message.width, message.height) < 4 or (channels == 2 and message.width % 2):
        raise InputError(f"{source}: no {message.encoding} image is {message.width} x {message.height}")
    rows = payload_rows(message, message.step, message.width * channels * size, source)
    # Some releases of cv_bridge misread padded rows, and none converts the encodings that name no colour.
    if (
        bridge
        and rows.size == len(message.data)
        and size == 1
        and channels != 2
        and not message.encoding.startswith(("8UC", "nv"))
    ):
        return np.asarray(bridge.imgmsg_to_cv2(message, "mono8"))
    values = rows.view(f"{'>' if message.is_bigendian else '<'}u{size}").astype(f"=u{size}", copy=False)
    values = values.reshape(message.height, message.width, channels)
    return eight_bit(values[:, :, 0] if conversion is None else cv2.cvtColor(values, conversion))
