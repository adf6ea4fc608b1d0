"""Recordings from a lab's rig: arms, sectors, converters, motion capture and a bench's gravity."""

import copy
from functools import partial

import numpy as np
import pytest
from mcap.writer import Writer as McapWriter
from scipy.spatial.transform import Rotation

from relnav import InputError, read_run
from relnav.cli.check import examine
from relnav.cli.main import process
from relnav_analysis.metrics import run_errors
from relnav_analysis.run_folder import STATE, aligned
from relnav_analysis.truth import read_truth, truth_at
from relnav_ros.bags.reader import Bag
from relnav_ros.messages import cdr, decode

import drivers
import faults
from drivers import CLOUD, IMAGE, IMU, INFO, ODOMETRY, TRUTH, S, on, points_of, put_points, shift
from faults import FORWARD, OPTICAL
from support import relnav

pytestmark = [pytest.mark.xdist_group("field"), pytest.mark.usefixtures("each_picture_is_read_once")]
SECONDS, NONE, HERE = 8, Rotation.identity(), (0, 0, 0)
ORIGIN_S = 1_774_008_000


def bag_of(folder, *changes):
    log = [row for row in drivers.recorded() if row.second < SECONDS]
    for change in changes:
        change(log)
    return drivers.write(folder / "bag", log)


def processed(bag, out, *changes, truth=None, scenario="demo"):
    process(bag, out, scenario, truth=truth, changes=list(changes))
    return read_run(out)


def poses(run):
    return aligned(run.estimate, (*STATE[:3], *STATE[6:10]), np.arange(6.0, SECONDS))


def on_tf(logged_ns, *links):
    row = drivers.static_transforms(logged_ns, *links)
    row.topic = "/tf"
    return row


@pytest.fixture(scope="module")
def clean(tmp_path_factory, each_picture_is_read_once):
    folder = tmp_path_factory.mktemp("clean")
    run = processed(bag_of(folder), folder / "run")
    assert np.abs(run_errors(run)[-1, :3]).max() < 0.1
    return run


def pitched_on_tf(log, frame):
    turn = FORWARD * Rotation.from_euler("y", 10, degrees=True)
    for row in on(CLOUD, log):
        put_points(row.message, turn.inv().apply(FORWARD.apply(points_of(row.message))))
        row.message.header.frame_id = frame
        log.append(on_tf(row.logged_ns, ("base_link", frame, HERE, turn)))


def on_an_arm(log, until_s=SECONDS):
    """The body turns, and an arm turns both sensors back, so that they see what they saw. Its transforms are late."""

    def turn(t):
        return Rotation.from_rotvec(np.multiply(0.02 * t, [1, -2, 2]))

    start_ns = log[0].logged_ns
    for row in on(ODOMETRY, log):
        pose, velocity = row.message.pose.pose, row.message.twist.twist.linear
        q = Rotation.from_quat(decode.quaternion(pose.orientation, "")) * turn(row.second)
        pose.orientation = cdr.made("geometry_msgs/msg/Quaternion", *q.as_quat())
        velocity.x, velocity.y, velocity.z = turn(row.second).inv().apply(decode.vector(velocity, ""))
    for t in np.arange(-0.15, until_s, 0.25):
        log.append(on_tf(start_ns + round(t * S), ("base_link", "tool0", HERE, turn(t).inv())))
        log[-1].logged_ns += S // 2
    fixed = ("tool0", "camera_optical", HERE, OPTICAL), ("tool0", "lidar", HERE, FORWARD)
    log.append(drivers.static_transforms(start_ns, *fixed))


def in_sectors(log):
    for row in on(CLOUD, log):
        log.remove(row)
        points = points_of(row.message)
        for part in np.array_split(points[np.argsort(points[:, 1] / points[:, 0])], 3):
            log.append(piece := copy.deepcopy(row))
            put_points(piece.message, part)


@pytest.mark.parametrize(
    "change",
    [partial(pitched_on_tf, frame="lidar"), partial(pitched_on_tf, frame="laser"), on_an_arm, in_sectors],
    ids=["a fixed mount on /tf", "under another name", "an arm", "sectors"],
)
def test_the_rig_changes_nothing_of_the_pose(tmp_path, clean, change):
    run = processed(bag_of(tmp_path, change), tmp_path / "run")
    assert np.abs(poses(run) - poses(clean))[:, :3].max() < 0.02
    assert np.abs(poses(run) - poses(clean))[:, 3:].max() < 1e-3
    assert run.summary["dropped"] == 0


def test_replay_and_its_own_bag_agree_with_process_on_an_arm_whose_transforms_stop(tmp_path, domain):
    bag = bag_of(tmp_path, partial(on_an_arm, until_s=SECONDS - 1.5), in_sectors)
    relnav("replay", bag, "--scenario", "demo", "--speed", "max", "--record", "all", "--out", tmp_path / "replay")
    relnav("process", bag, "--scenario", "demo", "--out", tmp_path / "process")
    relnav("process", tmp_path / "replay", "--out", tmp_path / "again")
    replayed, offline, again = (read_run(tmp_path / name) for name in ("replay", "process", "again"))
    assert np.abs(poses(replayed) - poses(offline)).max() < 1e-9
    assert np.abs(poses(again) - poses(offline)).max() < 1e-6
    assert replayed.summary["dropped"] == offline.summary["dropped"] == 2
    assert replayed.summary["origin_s"] == ORIGIN_S
    assert "'base_link' to 'tool0' has no transform" in replayed.estimate["cause"][-1]


def test_check_says_that_a_mount_moves_and_that_tf_ends_too_soon(tmp_path):
    findings = examine(str(bag_of(tmp_path, partial(on_an_arm, until_s=3))), "demo", {})
    assert "frame 'lidar' is on /tf and moves" in str(findings)
    assert "/tf does not cover the measurements in 5 s of the recording" in findings.problems
    assert "relnav check" not in str(findings)


@pytest.mark.parametrize("layout", [{"chunk_size": 200}, {"use_chunking": False, "use_statistics": False}, {}])
def test_an_mcap_file_is_read_in_order_of_time_however_it_was_written(tmp_path, layout):
    sent = [(topic, second * S + n, bytes([second])) for second in range(30) for n, topic in enumerate(("/b", "/a"))]
    with (path := tmp_path / "converted.mcap").open("wb") as file:
        writer = McapWriter(file, **layout)
        writer.start("ros2")
        schema = writer.register_schema("std_msgs/msg/Bool", "ros2msg", b"")
        channels = {topic: writer.register_channel(topic, "cdr", schema) for topic in ("/a", "/b")}
        for topic, logged_ns, data in sorted(sent):
            writer.add_message(channels[topic], logged_ns, data, logged_ns)
        writer.finish()
    assert list(Bag(path).messages({"/a", "/b"})) == sent


def test_stamps_off_the_second_have_their_origin_recorded_and_a_tum_truth_is_laid_on_it(tmp_path, clean):
    def later(log):
        for row in log:
            shift(row.message, 0.25)
            row.logged_ns += S // 4

    rows = np.column_stack([ORIGIN_S + 0.25 + np.arange(13), drivers.true_states()[:, [0, 1, 2, 6, 7, 8, 9]]])
    np.savetxt(truth := tmp_path / "mocap.txt", rows, header="timestamp tx ty tz qx qy qz qw")
    run = processed(bag_of(tmp_path, later), tmp_path / "run", truth=truth)
    assert run.summary["origin_s"] == ORIGIN_S + 1
    assert run.estimate["stamp"].tolist() == list(range(ORIGIN_S + 1, ORIGIN_S + 1 + SECONDS))
    stamped, plain = (np.loadtxt(tmp_path / "run" / name) for name in ("estimate_stamped.tum", "estimate.tum"))
    assert (stamped - plain == [ORIGIN_S + 1, *[0] * 7]).all()
    assert np.degrees(np.linalg.norm(run_errors(run)[-1, 6:9])) < 0.5  # a second's turn is 3 degrees


def test_a_truth_from_motion_capture_scores_the_pose(tmp_path, clean):
    def as_poses(log):
        for row in on(TRUTH, log):
            row.topic = "/mocap/pose"
            row.message = cdr.made("geometry_msgs/msg/PoseStamped", row.message.header, row.message.pose.pose)

    scored = processed(bag_of(tmp_path, as_poses), tmp_path / "run", "topics.truth=/mocap/pose").summary["rms_error"]
    for name in ("position_mm", "attitude_deg"):
        assert scored[name] == pytest.approx(clean.summary["rms_error"][name])
    assert sum(value is None for value in scored.values()) == 2


def test_truth_is_interpolated_but_not_across_a_gap(tmp_path):
    lines = [f"{t} {2 * t} 0 0 0 0 {np.sin(t / 2)} {np.cos(t / 2)}" for t in (0.5, 1.25, 5)]
    (path := tmp_path / "truth.tum").write_text("\n".join(lines))
    states = truth_at(dict(zip(("t", *STATE), read_truth(path).rows.T, strict=True)), np.array([0.0, 1, 3]))
    assert states[1, [0, 8, 9]] == pytest.approx([2, np.sin(0.5), np.cos(0.5)])
    assert np.isnan(states[[0, 2]]).all()
    path.write_text("0 0 0 0 0 0 0 0")
    with pytest.raises(InputError, match="line 1: the quaternion's length is 0"):
        read_truth(path)


def test_an_imu_that_feels_gravity_is_named_and_left_out(tmp_path, clean, caplog):
    def on_a_bench(log):
        for row in on(IMU, log):
            row.message.linear_acceleration.z += 9.81

    run = processed(bag_of(tmp_path, on_a_bench), tmp_path / "run")
    assert np.abs(poses(run) - poses(clean)).max() < 0.01
    for said in (run.estimate["cause"][-1], caplog.text):
        assert "chaser/imu: reads gravity, but must hold thrust alone" in said


def test_process_names_a_mount_and_a_stated_clock_that_check_would(tmp_path, caplog):
    def two_seconds(log):
        log[:] = [row for row in log if row.second < 2]

    processed(bag_of(tmp_path / "mount", faults.mount_off), tmp_path / "run")
    assert "the LiDAR's mount is off by" in caplog.text
    run = processed(bag_of(tmp_path / "clock", two_seconds), tmp_path / "other", "lidar.clock_offset_s=1")
    assert "set lidar.clock_offset_s=0.000" in run.estimate["cause"][-1]


def test_a_lidar_alone_with_no_point_times_is_warned_of_and_check_gives_the_cost(tmp_path):
    def alone(log):
        log[:] = [row for row in log if row.topic not in (IMAGE, INFO)]

    findings = examine(str(bag_of(tmp_path, alone)), "demo", {})
    assert "note     lidar/points: the clouds have no point times" in str(findings)
    turn_deg = float(str(findings).partition("this target turns by ")[2].split()[0])
    assert turn_deg == pytest.approx(0.1 * np.degrees(np.linalg.norm(drivers.true_states()[-1, 10:])), abs=0.03)
    assert not findings.problems
