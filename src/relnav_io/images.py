"""Image files and compressed images, as 8-bit grey."""

import io
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit, first_line
from relnav_io.files import replacing

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "PPM")


def eight_bit(image: Array) -> Array:
    """Scale 16-bit grey levels as cv_bridge does."""
    return image if image.dtype == np.uint8 else np.asarray((image.astype(np.uint32) + 128) // 257, np.uint8)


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
