import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relnav_geometry.sensors import Camera, intrinsics, read_calibration
from relnav_io.calibration import Calibration
from relnav_io.errors import InputError

THETA = np.arctan(0.4)
LENSES = [
    ("plumb_bob", (), 0.4),
    ("plumb_bob", (-0.3, 0, 0, 0, 0), 0.4 * (1 - 0.3 * 0.16)),
    ("rational_polynomial", (0.1, 0, 0, 0, 0, 0.4, 0, 0), 0.4 * (1 + 0.1 * 0.16) / (1 + 0.4 * 0.16)),
    ("equidistant", (-0.04, 0, 0, 0), THETA * (1 - 0.04 * THETA**2)),
    ("equidistant", (0, 0, 0, 0), THETA),
]


@pytest.mark.parametrize(("model", "coefficients", "distorted"), LENSES)
def test_a_lens_bends_a_ray_as_its_formula_says(model, coefficients, distorted):
    camera = Camera(distortion_model=model, distortion=coefficients)
    assert np.allclose(camera.project(np.array([[4.0, 0, 10]])), [960 + 1920 * distorted, 640])


@given(st.sampled_from(LENSES), st.floats(-0.45, 0.45), st.floats(-0.45, 0.45))
def test_normalise_undoes_project(lens, x, y):
    camera = Camera(distortion_model=lens[0], distortion=lens[1])
    assert np.allclose(camera.normalise(camera.project(np.array([[x, y, 1.0]]))), [x, y], atol=1e-7)


def test_the_default_camera_looks_back_along_the_track():
    assert np.allclose(Camera().R_body_sensor.T, [[1, 0, 0], [0, 0, 1], [0, -1, 0]])


def test_a_zero_camera_matrix_is_refused_as_uncalibrated():
    with pytest.raises(InputError, match="uncalibrated"):
        intrinsics(Calibration([640, 480], [0.0] * 9, "", [], [], []), "camera_info")


def test_a_ros_calibration_file_is_read(tmp_path):
    (path := tmp_path / "camera.yaml").write_text(
        "image_width: 640\nimage_height: 480\ncamera_matrix: {data: [500, 0, 321, 0, 510, 239, 0, 0, 1]}\n"
        "distortion_model: equidistant\ndistortion_coefficients: {data: [1e-2, 0, 0, 0]}\n"
    )
    camera = Camera(**read_calibration(path))
    assert (camera.width, camera.fy, camera.cx, camera.distortion) == (640, 510, 321, (0.01, 0, 0, 0))
