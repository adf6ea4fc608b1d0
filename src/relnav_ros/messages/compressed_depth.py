"""Depth images in a CompressedImage, as image_transport's `compressed` and `compressedDepth` send them."""

import struct
from typing import Any

import numpy as np

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit
from relnav_io.images import stored_pixels

_CONFIG = struct.Struct("<iff")
"""What `compressedDepth` puts before the image: a method, and the A and B of its inverse depth."""
_RVL_SIZE = struct.Struct("<II")
_RVL_MOST_DIGITS = 9
"""Enough octal digits for a run of every pixel."""
_RVL_MOST_BYTES_A_PIXEL = 4
_POINTS = "points in a cloud"


def depth_pixels(message: Any, source: str) -> Array:
    """The values that the raw topic had: uint16 for 16UC1, and float32 for 32FC1."""
    data, source = bytes(message.data), f"{source}: {message.format[:60]}"
    is_rvl = "compressedDepth rvl" in message.format
    has_config = is_rvl or data.startswith(b"\x89PNG", _CONFIG.size)
    image = data[_CONFIG.size :] if has_config else data
    pixels = _from_rvl(image, source) if is_rvl else stored_pixels(image, source, _POINTS)
    if pixels.ndim != 2 or pixels.dtype == np.uint8:
        raise InputError(
            f"{source}: holds colours or 8 bits, not depths; they need a 16-bit PNG, a TIFF or compressedDepth"
        )
    if not (has_config and message.format.startswith("32FC1")):
        return pixels
    _, a, b = _CONFIG.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(pixels > 0, np.float32(a) / (pixels.astype(np.float32) - np.float32(b)), np.float32("nan"))


def _rvl_numbers(data: bytes) -> Array:
    """Each number is octal digits, lowest first, a digit to a nibble whose top bit says that another follows.

    The nibbles fill little-endian words of 32 bits from the top.
    """
    octets = np.frombuffer(data, "<u4", len(data) // 4).byteswap().view(np.uint8)
    nibbles = np.column_stack([octets >> 4, octets & 15]).ravel()
    ends = np.flatnonzero(nibbles < 8)
    digits = np.diff(ends, prepend=-1)
    numbers = np.zeros(len(ends), np.int64)
    for place in range(min(digits.max(initial=0), _RVL_MOST_DIGITS)):
        longer = np.flatnonzero(digits > place)
        numbers[longer] = numbers[longer] * 8 + (nibbles[ends[longer] - place] & 7)
    return numbers


def _from_rvl(data: bytes, source: str) -> Array:
    """Wilson's RVL: a count of zeros, a count of other pixels, each of those less the one before it, and so on."""
    damaged = InputError(f"{source}: unreadable image: its RVL data is damaged")
    if len(data) < _RVL_SIZE.size:
        raise damaged
    width, height = _RVL_SIZE.unpack_from(data)
    size = width * height
    check_limit(_POINTS, size, source)
    numbers = _rvl_numbers(data[_RVL_SIZE.size :][: _RVL_MOST_BYTES_A_PIXEL * (size + 1)])
    steps, is_filled = np.zeros(size, np.int64), np.zeros(size, bool)
    pixel = at = 0
    while pixel < size and at + 2 <= len(numbers):
        zeros, filled = numbers[at : at + 2].tolist()
        pixel += zeros
        at += 2
        if not zeros + filled or pixel + filled > size or at + filled > len(numbers):
            raise damaged
        steps[pixel : pixel + filled] = numbers[at : at + filled]
        is_filled[pixel : pixel + filled] = True
        pixel += filled
        at += filled
    if pixel < size or not size:
        raise damaged
    signed_steps = (steps >> 1) ^ -(steps & 1)  # the lowest bit is the sign
    return np.where(is_filled, np.cumsum(signed_steps), 0).astype(np.uint16).reshape(height, width)
