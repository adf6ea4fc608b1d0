"""`relnav check` on a rig with further sensors and a gyro."""

from copy import deepcopy

import numpy as np
import pytest

from relnav import InputError
from relnav._inputs import scenario_for_csv
from relnav.cli.check import examine

import faults
from drivers import CLOUD, IMAGE, IMU, INFO, on

pytestmark = [pytest.mark.xdist_group("field"), pytest.mark.usefixtures("each_picture_is_read_once")]


def under_other_names(log):
    """The camera becomes `wide`, and the LiDAR both `fore` and `aft`. The mount of `aft` is off by half a degree."""
    aft = deepcopy(on(CLOUD, log))
    faults.mount_off(aft)
    for row in aft:
        row.topic, row.message.header.frame_id = "/aft/points", "aft"
    for row in on(CLOUD, log):
        row.topic, row.message.header.frame_id = "/fore/points", "fore"
    for row in on(IMAGE, log) + on(INFO, log):
        row.topic, row.message.header.frame_id = row.topic.replace("/camera/", "/wide/"), "wide_optical"
    for row in on(IMU, log):
        row.message.angular_velocity_covariance = np.zeros(9)
    log[:] = sorted(log + aft, key=lambda row: row.logged_ns)


def test_each_sensor_is_checked_by_name_with_neither_camera_nor_lidar(tmp_path):
    rig = {"cameras.wide": {}, "lidars.fore": {}, "lidars.aft": {}, "imu.gyro": True, "filter.output_rate_hz": 20}
    off = {"camera.enabled": False, "lidar.enabled": False}
    findings = examine(str(faults.altered(tmp_path, under_other_names)), "demo", rig | off)
    said = str(findings)
    (problem,) = findings.problems
    assert problem.startswith("aft's mount is off by"), said
    assert float(problem.partition(") deg")[0].split()[-1]) == pytest.approx(0.5, abs=0.05)
    for words in (
        "wide: 960 x 640",
        "the datum is wide",
        "wide: the model finds a pose",
        "have a return of fore at their depth",
        "fore, as the filter finds it: shift (",
        "the gyro, as the filter finds it: bias (",
        "of the first 13 s",
    ):
        assert words in said


def test_a_further_sensor_or_a_gyro_that_the_recording_lacks_is_a_problem(tmp_path):
    def brief_and_without_imu(log):
        log[:] = [row for row in log if row.topic != IMU and row.second < 2]

    bag = faults.altered(tmp_path, brief_and_without_imu)
    problems = examine(str(bag), "demo", {"cameras.wide": {}, "imu.gyro": True}).problems
    assert [problem.partition(";")[0] for problem in problems] == [
        "cameras.wide: nothing is on wide/image_raw",
        "imu.gyro: is set, but chaser/imu is not there",
    ]


def test_a_scenarios_camera_that_looks_away_is_named():
    lens = {"width": 320, "height": 240, "fx": 400, "fy": 400, "cx": 160, "cy": 120}
    rig = {"camera.enabled": False, "cameras.wide": lens, "cameras.astern": lens | {"rpy_rad": [-1.571, 0, 0]}}
    findings = examine("demo", None, rig | {"duration_s": 1})
    assert [problem.partition(" in ")[0] for problem in findings.problems] == ["astern: the model finds no pose"]
    assert "wide: the model finds a pose" in str(findings)


def test_a_further_cameras_corners_are_not_read_through_the_first_cameras_lens(tmp_path):
    with pytest.raises(InputError, match=r"holds the corners of cameras\.wide"):
        scenario_for_csv(tmp_path / "corners_wide.csv", "demo", {"cameras.wide": {}})
