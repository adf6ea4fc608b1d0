import array
from contextlib import suppress
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rclpy.serialization import serialize_message
from sensor_msgs.msg import CompressedImage, Image, PointCloud2, PointField

from relnav_filter.estimate import Estimate, from_status, status_values
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera
from relnav_io.errors import InputError
from relnav_ros.messages import cdr, clouds, decode, encode, images

from support import rotation

GREY = (np.add.outer(np.arange(12), 2 * np.arange(16)) + 100).astype(np.uint8)
YAW_90 = np.array([0, 0, 0, 1, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5, 0, 0, 0])
POINTS = np.array([[1, 2, 3], [-4, 5.5, 6], [7, 8, -9], [0.25, 0, 0]])


def image(encoding, values, padding=0, big=False):
    rows = np.pad(values.reshape(len(values), -1).view(np.uint8), ((0, 0), (0, padding)), constant_values=77)
    return Image(
        height=12,
        width=16,
        encoding=encoding,
        is_bigendian=int(big),
        step=rows.shape[1],
        data=array.array("B", rows.tobytes()),
    )


def through_the_wire(message):
    return cdr.parse(
        serialize_message(message),
        "{}/msg/{}".format(type(message).__module__.partition(".")[0], type(message).__name__),
        "topic",
    )


@pytest.mark.parametrize("padding", [0, 6])
@pytest.mark.parametrize(
    ("encoding", "values", "big"),
    [
        ("mono8", GREY, False),
        ("8UC1", GREY, False),
        ("uyvy", np.dstack([0 * GREY, GREY]), False),
        ("yuyv", np.dstack([GREY, 0 * GREY]), False),
        ("mono16", (GREY.astype(int) * 257 + 100).astype("<u2"), False),
        ("mono16", (GREY.astype(int) * 257 + 100).astype(">u2"), True),
        ("rgb8", np.dstack([GREY] * 3), False),
        ("bgr8", np.dstack([GREY] * 3), False),
        ("bgra8", np.dstack([GREY] * 3 + [0 * GREY]), False),
        ("bayer_rggb8", GREY, False),
        ("yuv422", np.dstack([0 * GREY, GREY]), False),
    ],
)
def test_one_picture_decodes_the_same_in_every_encoding(encoding, values, big, padding):
    assert np.array_equal(
        images.grey(through_the_wire(image(encoding, values, padding, big)))[1:-1, 1:-1], GREY[1:-1, 1:-1]
    )


def test_red_is_red_in_rgb_bgr_and_bayer():
    red, mosaic = np.dstack([0 * GREY + 200, 0 * GREY, 0 * GREY]), 0 * GREY
    mosaic[::2, ::2] = 200
    messages = (image("rgb8", red), image("bgr8", red[..., ::-1].copy()), image("bayer_rggb8", mosaic))
    assert [images.grey(message)[5, 5] for message in messages] == [round(0.299 * 200)] * 3


@pytest.mark.parametrize("kind", [".png", ".jpg"])
def test_a_compressed_image_decodes(kind):
    message = CompressedImage(format=kind[1:], data=array.array("B", cv2.imencode(kind, GREY)[1].tobytes()))
    assert np.abs(images.grey(message).astype(int) - GREY).max() <= (kind == ".jpg")


def test_an_unknown_encoding_and_a_short_buffer_are_named():
    with pytest.raises(InputError, match="32FC1"):
        images.grey(image("32FC1", GREY))
    with pytest.raises(InputError, match="too few"):
        images.grey(image("rgb8", GREY))


def points_of(message):
    return clouds.cloud(message, 2.0)[0].points_m


@pytest.mark.parametrize(("kind", "code"), [("<f4", 7), ("<f8", 8), (">f8", 8)])
@pytest.mark.parametrize(("height", "padding"), [(1, 0), (2, 16)])
def test_a_cloud_decodes_from_its_declared_fields_without_its_misses(kind, code, height, padding):
    layout = np.dtype(
        {
            "names": ["ring", "z", "x", "y"],
            "formats": ["u1", kind, kind, kind],
            "offsets": [0, 4, 16, 32],
            "itemsize": 48,
        }
    )
    rows = np.zeros(8, layout)
    rows["x"], rows["y"], rows["z"] = np.vstack(
        [POINTS[:2], [[0, 0, 0], [np.nan, 1, 1], [1, np.inf, 1], [0, 0, 0]], POINTS[2:]]
    ).T
    data = np.pad(rows.view(np.uint8).reshape(height, -1), ((0, 0), (0, padding)))
    fields = [
        PointField(name=name, offset=layout.fields[name][1], datatype=2 if name == "ring" else code, count=1)
        for name in layout.names
    ]
    shape = {
        "height": height,
        "width": 8 // height,
        "point_step": 48,
        "row_step": data.shape[1],
        "is_bigendian": kind[0] == ">",
    }
    assert np.array_equal(
        points_of(PointCloud2(**shape, fields=fields, is_dense=True, data=array.array("B", data.tobytes()))), POINTS
    )


def test_an_empty_cloud_is_no_measurement():
    assert points_of(PointCloud2()).shape == (0, 3)


sizes = st.integers(0, 12) | st.just(2**32 - 1)


@given(
    sizes,
    sizes,
    sizes,
    sizes,
    st.integers(0, 9),
    st.sampled_from([*images.ENCODINGS, "?"]),
    st.binary(min_size=0, max_size=600),
)
def test_any_image_or_cloud_gives_a_value_or_our_own_error(width, height, step, offset, datatype, encoding, data):
    fields = [SimpleNamespace(name=name, offset=offset, datatype=datatype) for name in "xyz"]
    shape = {"width": width, "height": height, "step": 4 * step, "point_step": step, "row_step": width * step}
    message = SimpleNamespace(**shape, encoding=encoding, fields=fields, is_bigendian=False, data=data)
    with suppress(InputError):
        assert images.grey(message).shape == (height, width)
    with suppress(InputError):
        assert np.isfinite(points_of(message)).all()
    with suppress(InputError):
        assert cdr.parse(b"\0\1\0\0" + data, "sensor_msgs/msg/PointCloud2", "topic").width >= 0


@given(st.integers(0, 10**6), st.integers(0, 18))
def test_corners_states_and_estimates_survive_the_wire(seed, n):
    rng = np.random.default_rng(seed)
    root, spread = rng.normal(size=(n, 2, 2)), rng.normal(size=(12, 12))
    sent = Corners(rng.integers(-1, 18, n), rng.random((n, 2)), root @ root.swapaxes(1, 2), *rng.random((3, n)), 0.25)
    got = decode.corners(through_the_wire(encode.corners(1, "camera", sent, Camera())), 18)
    assert all(np.array_equal(vars(got)[name], value) for name, value in vars(sent).items())
    state = np.r_[rng.normal(size=6), rotation(seed).as_quat(), rng.normal(size=3)]
    assert np.allclose(decode.odometry(through_the_wire(encode.odometry(1, state))), state)
    estimate = Estimate(3.0, "coasting", state, spread + spread.T, True, 2.0, "dark", {"nis": 0.1})
    back = from_status(decode.values(through_the_wire(encode.diagnostics(1, status_values(estimate)))))
    assert all(np.array_equal(vars(back)[name], value) for name, value in vars(estimate).items())


def test_the_twist_and_its_covariance_are_in_the_targets_axes():
    message = encode.odometry(1, YAW_90, np.diag([0] * 3 + [1, 2, 3] + [0] * 6))
    linear = message.twist.twist.linear
    assert (linear.x, linear.y, linear.z) == pytest.approx((0, -1, 0))
    assert message.twist.covariance[[0, 7, 14]] == pytest.approx([2, 1, 3])


def test_the_attitude_covariance_is_published_about_the_axes_of_lvlh():
    """Body-axis variances of (1e-2, 1e-4, 1e-6) at a yaw of 90 degrees, as the filter's own error takes them."""
    from scipy.spatial.transform import Rotation

    from relnav_filter.states.motion import difference

    turned = (Rotation.from_quat(YAW_90[6:10]) * Rotation.from_rotvec(np.diag([0.1, 0.01, 0.001]))).as_quat()
    errors = difference(np.array([np.r_[YAW_90[:6], q, 0, 0, 0] for q in turned]), YAW_90.astype(float))
    assert encode.odometry(1, YAW_90, errors.T @ errors).pose.covariance[[21, 28, 35]] == pytest.approx(
        [1e-4, 1e-2, 1e-6], rel=1e-3
    )


def test_a_quaternion_is_normalised_and_all_zeros_are_refused():
    def scaled(factor):
        return encode.odometry(1, YAW_90 * np.r_[np.zeros(6), [factor] * 4, np.zeros(3)])

    assert decode.fix(scaled(1.05)).q_inertial_body == pytest.approx(YAW_90[6:10])
    assert abs(np.dot(decode.fix(scaled(-1)).q_inertial_body, YAW_90[6:10])) == pytest.approx(1)
    with pytest.raises(InputError, match="length is 0"):
        decode.fix(scaled(0))


def test_camera_info_is_adjusted_for_binning():
    info = encode.camera_info(1, Camera())
    info.binning_x = info.binning_y = 2
    assert [decode.camera_info(info)[key] for key in ("width", "fx", "cx")] == [960, 960, 479.75]
