import cv2
import numpy as np
import pytest

from relnav_filter.settings import FilterSettings
from relnav_geometry.sensors import Camera
from relnav_io.images import decompress, eight_bit
from relnav_perception.camera.detector import Detector
from relnav_perception.settings import DetectorSettings

import drivers

CAMERA = Camera(width=960, height=640, fx=960, fy=640, cx=480, cy=320)
SENSORS = {
    "10 bits": (0, 1023),
    "12 bits above a black level": (240, 3855),
    "14 bits": (0, 16383),
    "12 bits shifted up": (0, 65520),
    "thermal": (7500, 400),
    "radiometric": (29315, 3000),
}


@pytest.fixture(scope="module")
def detector(envisat):
    return Detector(envisat, DetectorSettings())


@pytest.mark.parametrize(("black", "span"), SENSORS.values(), ids=SENSORS)
def test_sixteen_bits_give_the_corners_that_eight_do_whichever_are_used(detector, black, span):
    picture = drivers.pictures()[5]
    wide = (black + picture * (span / 255)).round().astype(np.uint16)
    wide[3, 3], wide[9, 9] = 65535, 0  # a hot pixel and a dead one
    ours, plain = (detector.detect(image, CAMERA) for image in (eight_bit(wide), picture))
    assert len(plain) >= 8
    assert len(set(ours.marker) ^ set(plain.marker)) <= 1  # one at the edge of being seen
    ours, plain = ours.take(np.isin(ours.marker, plain.marker)), plain.take(np.isin(plain.marker, ours.marker))
    assert np.median(np.abs(ours.pixels - plain.pixels)) < 0.05
    assert (np.abs(ours.pixels - plain.pixels) ** 2 < plain.covariance_px.diagonal(axis1=1, axis2=2)).all()


@pytest.mark.parametrize(("black", "noise"), [(0, 0), (0, 2), (64, 4), (7500, 10), (4000, 130)])
def test_true_darkness_in_sixteen_bits_stays_dark(detector, black, noise):
    dark = np.random.default_rng(0).normal(black, noise, (640, 960)).clip(0).astype(np.uint16)
    assert detector.detect(eight_bit(dark), CAMERA).light < FilterSettings().dark_level


@pytest.mark.parametrize("suffix", [".png", ".tif", ".pgm"])
def test_a_file_of_ten_bits_is_scaled_like_a_message(suffix):
    ramp = np.tile(np.arange(256).repeat(4), (64, 1))
    data = cv2.imencode(suffix, (ramp * 1023 / 255).round().astype(np.uint16))[1].tobytes()
    assert np.array_equal(decompress(data, suffix), ramp)
