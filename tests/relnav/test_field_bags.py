"""One recording with the faults of real drivers put in, scored against its truth and against the unaltered one."""

from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
import pytest
from rosbags import rosbag1
from scipy.spatial.transform import Rotation

from relnav import InputError
from relnav._inputs import checked_target, open_recording
from relnav.cli.check import examine
from relnav.cli.offline import bag_estimates
from relnav_analysis.metrics import state_errors
from relnav_analysis.run_folder import read_table
from relnav_filter.pipeline import Pipeline
from relnav_io.errors import LIMITS

import drivers
from drivers import (
    CLOUD,
    IMAGE,
    IMU,
    INFO,
    ODOMETRY,
    S,
    on,
    write_ros1_bag,
    write_ros1_mcap,
)
from faults import (
    FORWARD,
    OPTICAL,
    altered,
    as_laser_scans,
    binned,
    clock,
    dark,
    framed,
    large_and_uncalibrated,
    livox,
    point_times,
    raw_lens_beside_p,
    renamed,
    silent,
    widen,
)
from support import relnav

pytestmark = [pytest.mark.xdist_group("field"), pytest.mark.usefixtures("each_picture_is_read_once")]
SCORED, POSE = slice(8, 13), [0, 1, 2, 6, 7, 8]
LENS = {"camera": {"width": 960, "height": 640, "fx": 960, "fy": 640, "cx": 480, "cy": 320}}


class Result(NamedTuple):
    estimates: list
    errors: np.ndarray

    @property
    def rms(self):
        """Metres and radians."""
        return np.sqrt([(self.errors[:, part] ** 2).mean() for part in (slice(0, 3), slice(6, 9))])

    @property
    def z_squared(self):
        return ((self.errors / [e.sigmas for e in self.estimates[SCORED]])[:, POSE] ** 2).mean()

    @property
    def warnings(self):
        return "\n".join(estimate.warning for estimate in self.estimates)


def navigated(path, changes=None):
    scenario, recording = open_recording(path, "demo", changes or {})
    pipeline = Pipeline(scenario.navigation(), checked_target(scenario, path, detected=False))
    estimates = list(bag_estimates(recording, scenario, pipeline))
    states = np.array([np.full(13, np.nan) if e.state is None else e.state for e in estimates[SCORED]])
    return Result(estimates, state_errors(drivers.true_states()[SCORED], states))


@pytest.fixture(scope="module")
def clean(tmp_path_factory, each_picture_is_read_once):
    return navigated(altered(tmp_path_factory.mktemp("clean")))


def assert_as_good(result, clean):
    assert len(result.estimates) == 13
    assert (result.rms < 1.5 * clean.rms).all()
    assert result.z_squared < 2.5


def assert_the_same(result, clean, within=1e-9):
    assert_as_good(result, clean)
    assert np.abs(result.errors - clean.errors).max() < within


def test_the_unaltered_recording_is_tracked_without_a_warning(clean):
    assert (clean.rms < [0.02, np.radians(0.2)]).all()
    assert clean.z_squared < 2.5
    assert not clean.warnings.strip()


@pytest.mark.parametrize(
    ("topic", "second", "by_s"),
    [
        (IMAGE, 10, 1000),
        (CLOUD, 12, 5),
        (ODOMETRY, 0, -1e6),
        (IMU, 4, 86400),
        (IMAGE, 0, 1000),
        (IMAGE, 12, 1000),
        (IMAGE, 9, -1000),
        (CLOUD, 0, 1e8),
    ],
)
def test_a_spike_in_any_sensors_stamps_costs_that_one_message(tmp_path, topic, second, by_s):
    result = navigated(altered(tmp_path, partial(clock, topic=topic, by_s=by_s, seconds=[second])))
    assert_the_same(result, navigated(altered(tmp_path / "less", partial(silent, topic=topic, seconds=[second]))))
    assert result.estimates[-1].figures["dropped"] == 1
    assert f"{topic[1:]}: a stamp" in result.warnings


@pytest.mark.parametrize(("topic", "by_s"), [(CLOUD, 37), (CLOUD, -1_774_003_720), (ODOMETRY, -3600)])
def test_a_sensor_on_another_clock_has_its_offset_found_used_and_reported(tmp_path, clean, topic, by_s):
    result = navigated(altered(tmp_path, partial(clock, topic=topic, by_s=by_s)))
    assert_the_same(result, clean)
    assert f"{topic[1:]}: its stamps are on another clock; by their arrival, {-by_s:+.3f} s is added" in result.warnings


def test_the_offset_that_is_advised_for_a_boot_clock_is_accepted(tmp_path, clean):
    bag = altered(tmp_path, partial(clock, topic=CLOUD, by_s=-1_774_003_720))
    assert "set lidar.clock_offset_s=1774003720.000" in str(examine(str(bag), "demo", {}))
    result = navigated(bag, {"lidar.clock_offset_s": 1774003720.000})
    assert_the_same(result, clean)
    assert not result.warnings.strip()


def test_stamps_that_are_right_but_arrive_late_get_no_offset(tmp_path, clean):
    def late(log):
        for row in on(CLOUD, log):
            row.logged_ns += S // 5

    result = navigated(altered(tmp_path, late))
    assert_the_same(result, clean)
    assert not result.warnings.strip()


@pytest.mark.parametrize(
    ("name", "kind", "value"),
    [("t", "<u4", lambda _: 6e7), ("time", "<f4", lambda _: 0.06), ("timestamp", "<f8", lambda true_s: true_s)],
    ids=["Ouster", "Velodyne", "Hesai"],
)
def test_a_cloud_is_fused_at_the_time_of_its_points(tmp_path, clean, name, kind, value):
    result = navigated(altered(tmp_path, partial(point_times, name=name, kind=kind, value=value)))
    assert_the_same(result, clean, within=2e-4)


def test_absolute_point_times_move_with_a_clock_whose_offset_is_found(tmp_path, clean):
    timed = partial(point_times, name="timestamp", kind="<f8", value=lambda true_s: true_s + 37)
    assert_the_same(navigated(altered(tmp_path, timed, partial(clock, topic=CLOUD, by_s=37))), clean, within=2e-4)


def test_livoxs_own_message_is_read_with_its_point_times(tmp_path, clean):
    assert_the_same(navigated(altered(tmp_path, livox)), clean, within=2e-4)


def test_a_sensor_topic_of_a_type_that_is_not_read_is_named(tmp_path, caplog):
    open_recording(altered(tmp_path, as_laser_scans), "demo", {})
    assert caplog.messages == ["/scan is not read: convert its sensor_msgs/msg/LaserScan to a PointCloud2 or an Image"]


@pytest.mark.parametrize(("black", "span"), [(0, 1023), (7500, 400)], ids=["ten bits", "thermal"])
def test_few_of_sixteen_bits_give_as_good_a_pose_as_eight(tmp_path, clean, black, span):
    result = navigated(altered(tmp_path, partial(widen, black=black, span=span)))
    assert_as_good(result, clean)
    assert not any(estimate.eclipse for estimate in result.estimates)


@pytest.mark.parametrize(
    ("topic", "changes", "model", "coefficients"),
    [
        ("/camera/image_rect", {}, "plumb_bob", [-0.2, 0.05, 0, 0, 0]),
        ("/camera/flat", {"camera.rectified": True}, "equidistant", [0.1, 0, 0, 0]),
    ],
)
def test_a_rectified_image_is_seen_through_p_with_no_distortion(tmp_path, clean, topic, changes, model, coefficients):
    lens = partial(raw_lens_beside_p, model=model, coefficients=coefficients)
    assert_the_same(navigated(altered(tmp_path, lens, partial(renamed, old=IMAGE, new=topic)), changes), clean)


def test_binning_that_the_calibration_has_already_is_not_applied_again(tmp_path, clean, caplog):
    assert_the_same(navigated(altered(tmp_path, binned)), clean)
    assert "its binning is not applied again" in caplog.text


def test_the_simulators_lens_is_never_used_in_silence(tmp_path, caplog):
    scenario, recording = open_recording(bag := altered(tmp_path, large_and_uncalibrated), None, {})
    first, last = bag_estimates(recording, scenario, Pipeline(scenario.navigation(), checked_target(scenario, bag)))
    for said in (first.warning, last.warning, caplog.text):
        assert "camera_info: none has come, so the simulator's focal lengths are used" in said


def test_images_in_a_frame_with_x_forward_are_warned_of_and_a_setting_puts_them_right(tmp_path, clean):
    link = ("base_link", "camera_link", (0, 0, 0), FORWARD * Rotation.from_euler("x", 180, degrees=True))
    bag = altered(tmp_path, lambda log: framed(log, IMAGE, "camera_link", link))
    (problem, *_) = examine(str(bag), "demo", {}).problems
    assert "'camera_link' seems to have x forward, but is taken as optical (z forward, x right, y down)" in problem
    assert_the_same(navigated(bag, {"camera.frame_axes": "body"}), clean, within=1e-6)


def test_a_lidar_in_a_tree_of_its_own_has_both_trees_named(tmp_path):
    links = [("base_link", "camera_optical", (0, 0, 0), OPTICAL), ("os_sensor", "os_lidar", (0, 0, 0), FORWARD)]
    with pytest.raises(InputError, match=r"'os_lidar' in the tree of 'os_sensor'.* is in the tree of 'base_link'"):
        navigated(altered(tmp_path, lambda log: framed(log, CLOUD, "os_lidar", *links)))


@pytest.mark.parametrize(("write", "name"), [(write_ros1_bag, "old.bag"), (write_ros1_mcap, "old.mcap")])
def test_a_recording_of_ros_1_gives_the_same_estimates(tmp_path, clean, write, name):
    write(tmp_path / name, drivers.recorded())
    assert_the_same(navigated(tmp_path / name), clean)


@pytest.mark.parametrize("compression", list(rosbag1.Writer.CompressionFormat))
def test_a_ros_1_chunk_is_not_unpacked_past_the_limit(tmp_path, monkeypatch, compression):
    (row, *_) = on(IMAGE, drivers.recorded())
    row.message.data = np.zeros_like(row.message.data)
    write_ros1_bag(tmp_path / "old.bag", [row], compression)
    monkeypatch.setitem(LIMITS, "bytes in a bag's message or chunk", 100_000)
    with pytest.raises(InputError, match="past the limit of 100,000 bytes"):
        navigated(tmp_path / "old.bag")


def test_a_folder_of_images_and_a_video_give_what_a_bag_of_those_images_gives(tmp_path):
    def images_alone(log):
        log[:] = on(IMAGE, log)

    (folder := tmp_path / "frames").mkdir()
    video = cv2.VideoWriter(str(tmp_path / "film.avi"), cv2.VideoWriter.fourcc(*"FFV1"), 25, (960, 640), False)
    for n, picture in enumerate(drivers.pictures()):
        cv2.imwrite(str(folder / f"frame{n}.pgm"), picture)
        video.write(picture)
    video.release()
    from_bag = navigated(altered(tmp_path, images_alone), LENS)
    assert_the_same(navigated(folder, LENS), from_bag)
    assert_the_same(navigated(tmp_path / "film.avi", {**LENS, "camera.rate_hz": 1}), from_bag)
    _, at_its_own_rate = open_recording(tmp_path / "film.avi", "demo", LENS)
    assert set(np.diff([e.stamp_ns for _, entries in at_its_own_rate.seconds() for e in entries])) == {S // 25}


def test_a_run_without_a_pose_says_the_cause_and_what_to_try(tmp_path):
    said = relnav("process", altered(tmp_path, dark), "--out", tmp_path / "run").stdout
    assert said.startswith("No pose. The likeliest cause: the image is dark.\nWhat to try: check the exposure")


def test_an_imu_in_a_frame_of_its_own_is_turned_into_the_bodys_axes(tmp_path):
    def burning(log, turn):
        for row in on(IMU, log):
            felt = row.message.linear_acceleration
            felt.x, felt.y, felt.z = turn.inv().apply([0, 1e-3 * (row.second == 12), 0])

    def mounted(log):
        burning(log, FORWARD)
        framed(log, IMU, "imu_link", ("chaser", "imu_link", (0, 0, 0), FORWARD))

    in_body = navigated(altered(tmp_path / "body", partial(burning, turn=Rotation.identity())))
    sideways = navigated(altered(tmp_path / "sideways", partial(burning, turn=FORWARD)))
    assert_the_same(navigated(altered(tmp_path, mounted)), in_body)
    assert np.abs(sideways.errors - in_body.errors).max() > 1e-5


def test_the_attitude_covariance_of_an_odometry_message_reaches_the_output(tmp_path, clean):
    def unsure(log):
        for row in on(ODOMETRY, log):
            row.message.pose.covariance = np.diag([0, 0, 0, 1, 1, 1.0]).ravel() * 0.01**2

    across_m = navigated(altered(tmp_path, unsure)).estimates[-1].sigmas[0]
    range_m = np.linalg.norm(drivers.true_states()[-1, :3])
    assert across_m > 5 * clean.estimates[-1].sigmas[0]
    assert 0.01 * range_m / 13**0.5 < across_m < 0.01 * range_m  # between one fix and the mean of all


def test_when_the_odometry_stops_the_status_names_it_and_the_covariance_grows(tmp_path, clean):
    result = navigated(altered(tmp_path, partial(silent, topic=ODOMETRY, seconds=range(8, 13))))
    assert result.estimates[-1].warning == "chaser/odometry is silent"
    assert result.estimates[-1].sigmas[0] > max(result.estimates[8].sigmas[0], 1.2 * clean.estimates[-1].sigmas[0])
    assert result.z_squared < 2.5


def test_pose_leaves_a_row_empty_for_an_image_that_is_broken_and_says_why_if_all_rows_are(tmp_path):
    (folder := tmp_path / "frames").mkdir()
    (folder / "1.png").write_bytes(b"no picture")
    cv2.imwrite(str(folder / "2.png"), drivers.pictures()[1])
    lens = [f"--set=camera.{key}={value}" for key, value in LENS["camera"].items()]
    assert "1.png: unreadable image" in relnav("pose", folder, *lens, "--out", out := tmp_path / "poses.csv").stderr
    assert read_table(out, ["t"])["z"] == pytest.approx([np.nan, -drivers.true_states()[1, 1]], abs=0.3, nan_ok=True)
    for name in ("1.png", "2.png"):
        cv2.imwrite(str(folder / name), 0 * drivers.pictures()[1])
    assert "no pose in 2 frames: the image is dark; check the exp" in relnav("pose", folder, *lens, "--out", out).stderr


@pytest.mark.parametrize("by_s", [37, -1_774_003_720])
def test_the_camera_may_be_the_one_on_another_clock(tmp_path, clean, by_s):
    result = navigated(altered(tmp_path, *(partial(clock, topic=topic, by_s=by_s) for topic in (IMAGE, INFO))))
    assert_the_same(result, clean)
    assert f"lidar/points: its stamps are on another clock; by their arrival, {by_s:+.3f} s" in result.warnings
