"""CompressedImage as image_transport sends it, for depths and for cameras."""

import struct
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given

from relnav_dynamics.setup import Setup
from relnav_geometry.sensors import Lens
from relnav_io.errors import LIMITS, InputError
from relnav_ros import topics
from relnav_ros.bags.selection import select
from relnav_ros.messages import cdr, clouds, images

from drivers import mutations

LENS = Lens(width=24, height=16, fx=20, fy=20, cx=12, cy=8)
RANDOM = np.random.default_rng(900)
DEPTH_MM = (RANDOM.integers(400, 3000, (16, 24)) * (RANDOM.random((16, 24)) < 0.7)).astype(np.uint16)
SEEN_M = DEPTH_MM[DEPTH_MM > 0] / 1000
A, B = 100 * 101, 1 - 100 * 101 / 10
"""Of image_transport's inverse depth, at its default depth_quantization of 100 and depth_max of 10 m."""
INVERSE = np.where(DEPTH_MM > 0, A / (DEPTH_MM.clip(1) / 1000) + B, 0).astype(np.uint16)
CONFIG = struct.pack("<iff", 0, A, B)


def packed(pixels, suffix=".png"):
    return cv2.imencode(suffix, pixels)[1].tobytes()


def rvl(pixels):
    runs = [list(run) for _, run in groupby(pixels.ravel().tolist(), bool)]
    runs = [[]] * bool(runs[0][0]) + runs + [[]]
    numbers, previous, digits = [], 0, ""
    for zeros, values in zip(runs[::2], runs[1::2], strict=False):
        numbers += [len(zeros), len(values)]
        for value in values:
            numbers.append(2 * (value - previous) if value >= previous else 2 * (previous - value) - 1)
            previous = value
    for number in numbers:
        *more, last = f"{number:o}"[::-1]
        digits += "".join(f"{int(digit) + 8:x}" for digit in more) + last
    words = [int(digits[at : at + 8].ljust(8, "0"), 16) for at in range(0, len(digits), 8)]
    return struct.pack(f"<{2 + len(words)}I", *pixels.shape[::-1], *words)


def compressed(stated_format, data):
    return cdr.made(topics.COMPRESSED.type, cdr.header(1), stated_format, np.frombuffer(data, np.uint8))


DEPTHS = {
    "16UC1; compressedDepth png": CONFIG + packed(DEPTH_MM),
    "16UC1; compressedDepth": CONFIG + packed(DEPTH_MM),
    "16UC1; compressedDepth rvl": CONFIG + rvl(DEPTH_MM),
    "32FC1; compressedDepth png": CONFIG + packed(INVERSE),
    "32FC1; compressedDepth rvl": CONFIG + rvl(INVERSE),
    "16UC1; png compressed ": packed(DEPTH_MM),
    "32FC1; tiff compressed ": packed((DEPTH_MM / 1000).astype("f4"), ".tiff"),
}


@pytest.mark.parametrize("stated", DEPTHS)
def test_each_form_gives_the_depths_and_has_the_limit(monkeypatch, stated):
    depths_m = clouds.depth(compressed(stated, DEPTHS[stated]), LENS).points_m[:, 2]
    step_m = SEEN_M**2 / A if stated.startswith("32FC1; compressedDepth") else 0
    assert (np.abs(depths_m - SEEN_M) < 1.01 * step_m + 1e-6).all()
    monkeypatch.setitem(LIMITS, "points in a cloud", 383)
    with pytest.raises(InputError, match="past the limit of 383 points"):
        clouds.depth(compressed(stated, DEPTHS[stated]), LENS)


def test_the_unit_scales_a_depth_image():
    tenths = compressed("png", packed(DEPTH_MM * 10))
    assert clouds.depth(tenths, LENS, 1e-4).points_m[:, 2] == pytest.approx(SEEN_M)


def test_a_jpeg_is_not_taken_for_depths():
    with pytest.raises(InputError, match="8 bits, not depths"):
        clouds.depth(compressed("16UC1; jpeg compressed mono8", packed(DEPTH_MM.astype("u1"), ".jpg")), LENS)


@pytest.mark.parametrize(
    "stated", ["16UC1; compressedDepth rvl", "32FC1; compressedDepth png", "32FC1; tiff compressed "]
)
def test_any_bytes_give_depths_or_our_own_error(stated):
    @given(mutations(DEPTHS[stated]) | mutations(DEPTHS[stated][:24]).map(lambda head: head + DEPTHS[stated][24:]))
    def check(data):
        with suppress(InputError):
            assert np.isfinite(clouds.depth(compressed(stated, data), LENS).points_m).all()

    check()


COLOUR, DEPTH = "/camera/color/image_raw", "/camera/depth/image_rect_raw"
ALL_TRANSPORTS = [f"{name}/{transport}" for name in (COLOUR, DEPTH) for transport in ("compressed", "compressedDepth")]


@pytest.mark.parametrize(
    ("held", "named", "chosen"),
    [
        ([f"{DEPTH}/compressed"], None, f"{DEPTH}/compressed"),
        (["/tof/image/compressedDepth"], None, "/tof/image/compressedDepth"),
        ([DEPTH, f"{DEPTH}/compressedDepth"], None, DEPTH),
        (ALL_TRANSPORTS, None, f"{DEPTH}/compressedDepth"),
        (ALL_TRANSPORTS, DEPTH, f"{DEPTH}/compressedDepth"),
        (ALL_TRANSPORTS, f"{DEPTH}/compressed", f"{DEPTH}/compressed"),
    ],
)
def test_a_compressed_depth_topic_is_the_range_sensor_and_never_the_camera(held, named, chosen):
    types = {name: topics.IMAGE.type if name == DEPTH else topics.COMPRESSED.type for name in held}
    bag = SimpleNamespace(path=Path("bag"), topics=types)
    sources = select(bag, topics.TopicNames(depth=named), Setup(lidar={"lens": LENS}))
    streams = {topics.stream_of(topic): name for name, topic in sources.items()}
    assert streams[topics.CLOUD] == chosen
    assert streams.get(topics.IMAGE) == (f"{COLOUR}/compressed" if held is ALL_TRANSPORTS else None)


def raw(encoding, pixels):
    data = pixels.view(np.uint8).ravel()
    return cdr.made(topics.IMAGE.type, cdr.header(1), *pixels.shape[:2], encoding, 0, pixels[0].nbytes, data)


RAMP = np.tile(np.arange(256).repeat(4), (64, 1))


@pytest.mark.parametrize("suffix", [".png", ".tiff", ".ppm"])
def test_ten_bits_of_colour_in_sixteen_keep_their_grey_levels(suffix):
    colours = np.dstack([(RAMP * 1023 / 255).round().astype(np.uint16)] * 3)
    assert np.array_equal(images.grey(compressed("bgr16", packed(colours, suffix))), RAMP)
    colours[:, :, 0] //= 2
    assert np.array_equal(images.grey(compressed("bgr16", packed(colours, suffix))), images.grey(raw("bgr16", colours)))


@pytest.mark.parametrize(
    ("encoding", "red"), [("bayer_rggb8", (0, 0)), ("bayer_grbg8", (0, 1)), ("bayer_bggr16", (1, 1))]
)
def test_a_compressed_mosaic_is_demosaiced_unless_the_sender_has_done_so(encoding, red):
    mosaic = np.zeros((16, 16), "u2" if "16" in encoding else "u1")
    mosaic[red[0] :: 2, red[1] :: 2] = 200
    assert set(images.grey(compressed(f"{encoding}; png compressed ", packed(mosaic))).ravel()) == {
        0 if "16" in encoding else round(0.299 * 200)  # 16 bits are scaled from their black level
    }
    assert images.grey(compressed(f"{encoding}; jpeg compressed mono8", packed(mosaic.astype("u1")))).max() == 200
