"""Image files and compressed images, as 8-bit grey."""

import io
import warnings
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, UnidentifiedImageError

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit, first_line
from relnav_io.files import replacing

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "PPM")


def eight_bit(image: Array) -> Array:
    """Grey levels of 16 bits as 8, from the bits that are in use.

    A camera may fill only the lowest 10 or 12, and a thermal one a narrow band above a high black level. The gain is
    a power of two, and never lifts the noise above one grey level, so that a dark image stays dark.
    """
    if image.dtype == np.uint8:
        return image
    values = np.ascontiguousarray(image if image.dtype == np.uint16 else image.clip(0, 65535), np.uint16)
    smooth = cv2.medianBlur(values, 3)  # without hot and dead pixels
    black, white = int(smooth.min()), int(smooth.max())
    if white >= 2**14 and white - black >= 2**12:
        return np.asarray((values.astype(np.uint32) + 128) // 257, np.uint8)
    # The noise is that of the flattest quarter of the blocks; in the others, texture would pass for it.
    squares = cv2.absdiff(values, smooth).astype(np.float32) ** 2
    noise = np.sqrt(np.quantile(cv2.resize(squares, (16, 16), interpolation=cv2.INTER_AREA), 0.25))
    bits = min(max(white - black, round(255 * noise), 255).bit_length(), 16)
    if black < white / 4:  # an ordinary camera, whose converter has an even number of bits
        bits += bits % 2
    levels = ((np.arange(2**16) - black) * (255 / (2**bits - 1))).round().clip(0, 255).astype(np.uint8)
    return np.asarray(levels[values])


def decompress(data: bytes, source: object) -> Array:
    """Pillow reads the size before the pixels, so an oversized image is refused without being unpacked."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
            check_limit("image pixels", image.width * image.height, source)
            return eight_bit(
                np.array(image if image.mode.startswith(("L", "I")) and image.mode != "LA" else image.convert("L"))
            )
    except InputError:
        raise
    except Image.DecompressionBombError:
        check_limit("image pixels", np.inf, source)
        raise
    except UnidentifiedImageError:
        raise InputError(f"{source}: unreadable image: not PNG, JPEG, TIFF, BMP or PGM") from None
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{source}: unreadable image: {first_line(error)}") from None


def read_image(path: Path) -> Array:
    try:
        return decompress(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def write_image(path: Path, rgb_or_grey: Array) -> None:
    with replacing(path) as scratch:
        Image.fromarray(rgb_or_grey).save(scratch)
