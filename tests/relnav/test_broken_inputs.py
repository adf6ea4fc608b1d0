"""Inputs that are broken from the first second, from pixels and clouds."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import Navigator, load_scenario, simulate
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera
from relnav_ros.messages import decode, encode

pytestmark = pytest.mark.xdist_group("broken inputs")


@pytest.fixture(scope="module")
def readings():
    return list(simulate(load_scenario("demo", {"duration_s": 24, "seed": 902})))


def navigated(readings, sensors, **changes):
    """Give the estimates, and the seconds in which one is over 5 sigma wrong."""
    off = {f"{name}.enabled": name in sensors for name in ("camera", "lidar")}
    navigator, estimates, misleading = Navigator(load_scenario("demo", off)), [], 0
    for sound in readings:
        each = replace(sound, **{name: change(sound) for name, change in changes.items()})
        navigator.add_odometry(each.t, each.odometry)
        if "camera" in sensors:
            navigator.add_image(each.t, each.image)
        if "lidar" in sensors:
            navigator.add_cloud(each.t, each.cloud)
        estimates.append(estimate := navigator.estimate(each.t))
        if estimate.state is not None:
            turn = Rotation.from_quat(each.truth[6:10]) * Rotation.from_quat(estimate.state[6:10]).inv()
            error = np.r_[each.truth[:3] - estimate.state[:3], turn.as_rotvec()]
            misleading += np.abs(error / estimate.sigmas[[0, 1, 2, 6, 7, 8]]).max() > 5
    return estimates, misleading


MIRRORED = {"camera": {"image": lambda r: r.image[:, ::-1].copy()}, "lidar": {"cloud": lambda r: r.cloud * [1, -1, 1]}}


@pytest.mark.parametrize("sensor", MIRRORED)
@pytest.mark.parametrize("alone", [True, False], ids=["alone", "beside the other"])
def test_a_mirrored_sensor_is_named_and_gives_no_pose(readings, sensor, alone):
    estimates, misleading = navigated(readings, [sensor] if alone else list(MIRRORED), **MIRRORED[sensor])
    last = estimates[-1]
    assert "is mirrored" in last.warning
    assert last.excluded == (sensor,)
    assert (last.state is None) == alone
    assert misleading <= 10


def test_a_lidar_alone_that_becomes_mirrored_is_tested_again(readings):
    estimates, misleading = navigated(readings, ["lidar"], cloud=lambda r: r.cloud * [1, -1 if r.t >= 14 else 1, 1])
    assert estimates[13].mode == "lidar_only"
    assert "is mirrored" in estimates[-1].warning
    assert misleading <= 3


def test_a_target_of_another_size_is_not_taken_for_a_mirrored_one():
    larger = simulate(load_scenario("demo", {"duration_s": 9, "seed": 1, "truth.shape.scale": 1.03}))
    assert not any(each.excluded for each in navigated(larger, ["lidar"])[0])


def test_the_detectors_verdict_reaches_the_filters_node():
    for is_mirrored in (True, False):
        message = encode.corners(1, "camera", Corners.none(0.5, is_mirrored=is_mirrored), Camera())
        assert decode.corners(message, 18).is_mirrored == is_mirrored


@pytest.mark.parametrize("sensor", MIRRORED)
def test_a_sound_sensor_alone_has_no_warning(readings, sensor):
    estimates, misleading = navigated(readings, [sensor])
    assert not misleading
    assert not any(each.warning or each.excluded for each in estimates)
    assert estimates[-1].sigmas[:3].max() < 0.05


def test_blur_shows_in_the_residuals_and_widens_the_covariance(readings):
    estimates, misleading = navigated(readings, ["camera"], image=lambda r: cv2.blur(r.image, (11, 1)))
    assert any("blur" in each.warning for each in estimates)
    assert misleading <= 3


def test_an_unstated_distortion_is_found_in_the_residuals(readings):
    v, u = np.indices((1280, 1920), np.float32)
    factor = 1 + 0.25 * (((u - 960) / 1920) ** 2 + ((v - 640) / 1280) ** 2)
    maps = 960 + (u - 960) * factor, 640 + (v - 640) * factor
    estimates, misleading = navigated(readings, ["camera"], image=lambda r: cv2.remap(r.image, *maps, cv2.INTER_LINEAR))
    assert float(estimates[-1].warning.rpartition("a k1 of ")[2]) == pytest.approx(-0.25, abs=0.1)
    assert misleading <= 3


@pytest.mark.parametrize(
    ("written", "named"), [(lambda q: np.roll(q, 1), "w, x, y, z"), (lambda q: q * [-1, -1, -1, 1], "its inverse")]
)
def test_a_quaternion_in_another_convention_is_named_with_the_reading_that_fits(readings, written, named):
    estimates, misleading = navigated(
        readings[:12], ["lidar"], odometry=lambda r: np.r_[r.odometry[:6], written(r.odometry[6:])]
    )
    assert estimates[-1].warning.endswith(f"read as {named}")
    assert misleading <= 2


def test_frozen_odometry_is_named_and_bridged(readings):
    estimates, misleading = navigated(readings[:18], ["lidar"], odometry=lambda r: readings[min(int(r.t), 12)].odometry)
    assert [each.t for each in estimates if each.warning.startswith("chaser/odometry is frozen")] == [14, 15, 16, 17]
    assert not misleading
