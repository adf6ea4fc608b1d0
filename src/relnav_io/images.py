"""Image files and compressed images, as 8-bit grey or as the values that they store."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit, first_line, raise_if_ours
from relnav_io.files import replacing

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "PPM")
_PNG_BIT_DEPTH_AT = 24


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


@contextmanager
def _opened(data: bytes, source: object, limit: str = "image pixels") -> Iterator[Any]:
    """Pillow reads the size before the pixels, so an oversized image is refused without being unpacked."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
            check_limit(limit, image.width * image.height, source)
            yield image
    except Image.DecompressionBombError:
        check_limit(limit, np.inf, source)
        raise
    except UnidentifiedImageError:
        raise InputError(f"{source}: unreadable image: not PNG, JPEG, TIFF, BMP or PGM") from None
    except Exception as error:  # Pillow passes on whatever its parsers raise
        raise_if_ours(error)
        raise InputError(f"{source}: unreadable image: {first_line(error)}") from None


def _is_wide_colour(image: Any, data: bytes) -> bool:
    """Whether it has colours of over 8 bits, of which Pillow would keep only the top 8."""
    if image.mode not in ("RGB", "RGBA"):
        return False
    if image.format == "PNG":
        return data[_PNG_BIT_DEPTH_AT] == 16
    if image.format == "TIFF":
        return 16 in image.tag_v2.get(ExifTags.Base.BitsPerSample, ())
    decoder, _, _, arguments = image.tile[0]
    return bool(decoder == "ppm" and arguments[-1] > 255)


def stored_pixels(data: bytes, source: object, limit: str = "image pixels") -> Array:
    """The file's own values, as uint8, uint16 or float32. A colour image has a third axis, of blue, green and red."""
    with _opened(data, source, limit) as image:
        if _is_wide_colour(image, data):
            image.verify()  # or libpng would print its own complaint
            pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
            if pixels is None or pixels.ndim != 3 or pixels.dtype != np.uint16:
                raise InputError(f"{source}: unreadable image: its 16-bit colours cannot be decoded")
            return pixels[:, :, :3]
        if image.mode.startswith("I"):
            return np.array(image).clip(0, 65535).astype(np.uint16)
        if image.mode in ("L", "F"):
            return np.array(image)
        return cv2.cvtColor(np.array(image.convert("RGB")), cv2.COLOR_RGB2BGR)


def decompress(data: bytes, source: object, demosaic: int | None = None) -> Array:
    """8-bit grey. `demosaic` is OpenCV's conversion for an image of one channel that is a Bayer mosaic."""
    pixels = stored_pixels(data, source)
    if pixels.dtype == np.float32:
        return np.asarray(np.nan_to_num(pixels).clip(0, 255), np.uint8)
    if pixels.ndim == 3:
        return eight_bit(cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY))
    return eight_bit(pixels if demosaic is None or min(pixels.shape) < 4 else cv2.cvtColor(pixels, demosaic))


@dataclass(frozen=True)
class ImageHeader:
    size: tuple[int, int]
    """Width and height, as `decompress` gives the image."""
    may_be_depth: bool
    """It has one channel, of over 8 bits."""
    orientation: int
    """EXIF's, from 1 (upright) to 8. `decompress` does not apply it."""

    def size_turned(self, orientation: int) -> tuple[int, int]:
        return self.size[::-1] if orientation > 4 else self.size


def image_header(data: bytes, source: object) -> ImageHeader:
    """Without unpacking the pixels. A TIFF counts as upright, since Pillow and OpenCV both turn it as they read."""
    with _opened(data, source) as image:
        orientation = image.getexif().get(ExifTags.Base.Orientation) if "exif" in image.info else 1
        return ImageHeader(image.size, image.mode[0] in "IF", orientation if orientation in range(1, 9) else 1)


def upright(image: Array, orientation: int) -> Array:
    """The image as a viewer shows it, given its EXIF orientation."""
    if orientation > 4:
        image = image.T
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(image[::rows, ::columns])


def as_pgm(image: Array) -> bytes:
    return bytes(cv2.imencode(".pgm", image)[1])


def read_image(path: Path) -> Array:
    try:
        return decompress(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def write_image(path: Path, rgb_or_grey: Array) -> None:
    with replacing(path) as scratch:
        Image.fromarray(rgb_or_grey).save(scratch)
