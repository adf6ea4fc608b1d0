import array

import numpy as np
import pytest
from sensor_msgs.msg import Image, PointCloud2, PointField

from relnav_geometry.sensors import Lens
from relnav_io.errors import InputError
from relnav_ros.messages import clouds, encode

STAMP_NS = 1_790_000_000_250_000_000
POINTS = np.array([[1.0, 2, 3], [0, 0, 0], [4, 5, 6], [7, 8, 9]])
TIMES_S = np.array([0, 0.01, 0.04, 0.1])
LENS = Lens(width=20, height=16, fx=10, fy=20, cx=9, cy=7)


def timed(name, kind, values):
    rows = np.zeros(4, [("x", "<f4"), ("y", "<f4"), ("z", "<f4"), (name, kind)])
    rows["x"], rows["y"], rows["z"], rows[name] = *POINTS.T, values
    codes = {"<f4": 7, "<f8": 8, "<u4": 6}
    fields = [PointField(name=n, offset=o, datatype=codes[k.str], count=1) for n, (k, o) in rows.dtype.fields.items()]
    shape = {"height": 1, "width": 4, "point_step": rows.itemsize, "fields": fields}
    return clouds.cloud(PointCloud2(header=encode.header(STAMP_NS), data=array.array("B", rows.tobytes()), **shape), 2)


@pytest.mark.parametrize(
    ("name", "kind", "values", "first_s"),
    [
        ("t", "<u4", TIMES_S * 1e9, 0),
        ("offset_time", "<u4", TIMES_S * 1e9, 0),
        ("time", "<f4", TIMES_S - 0.1, -0.1),
        ("time", "<f8", TIMES_S + STAMP_NS / 1e9, 0),
        ("timestamp", "<f8", TIMES_S + STAMP_NS / 1e9, 0),
        ("timestamp", "<f8", TIMES_S * 1e9 + STAMP_NS, 0),
    ],
    ids=["Ouster", "Livox", "Velodyne", "absolute time", "Hesai", "Livox as PointCloud2"],
)
def test_each_drivers_point_times_become_seconds_after_the_stamp(name, kind, values, first_s):
    scan, warning = timed(name, kind, values)
    assert (scan.points_m.tolist(), warning) == (POINTS[[0, 2, 3]].tolist(), "")
    assert scan.times_s == pytest.approx(first_s + TIMES_S[[0, 2, 3]], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "kind", "values"),
    [("t", "<u4", 4e9), ("time", "<f4", TIMES_S * 1e3), ("time", "<f4", np.nan), ("timestamp", "<f8", 4280 + TIMES_S)],
)
def test_senseless_point_times_give_an_instant_scan_and_a_warning(name, kind, values):
    scan, warning = timed(name, kind, values)
    assert (len(scan), scan.times_s) == (3, None)
    assert f"'{name}'" in warning


def test_point_times_survive_our_own_encoding():
    scan, _ = clouds.cloud(encode.cloud(STAMP_NS, "", POINTS, TIMES_S), 2)
    assert scan.times_s.tolist() == [0, 0.04, 0.1]


def depth_image(values, encoding):
    shape = {"height": values.shape[0], "width": values.shape[1], "step": values.strides[0]}
    return Image(encoding=encoding, data=array.array("B", values.tobytes()), **shape)


@pytest.mark.parametrize(
    ("encoding", "kind", "miss", "two_m"), [("16UC1", "<u2", 0, 2000), ("32FC1", "<f4", np.nan, 2)]
)
def test_a_depth_pixel_lies_on_its_ray(encoding, kind, miss, two_m):
    values = np.full((16, 20), miss, kind)
    values[12, 14] = two_m
    assert clouds.depth(depth_image(values, encoding), LENS).points_m.tolist() == [[1.0, 0.5, 2.0]]


@pytest.mark.parametrize(
    ("shape", "encoding", "lens", "words"),
    [
        ((16, 20), "rgb8", LENS, "'rgb8' is not 16UC1"),
        ((16, 18), "16UC1", LENS, "18 x 16, but its camera_info is for 20 x 16"),
        ((16, 20), "16UC1", None, "no camera_info"),
    ],
)
def test_a_depth_image_that_cannot_be_read_says_why(shape, encoding, lens, words):
    with pytest.raises(InputError, match=words):
        clouds.depth(depth_image(np.ones(shape, "<u2"), encoding), lens)
