"""`relnav check` on each fault that can be seen in an input, and the one line that navigation gives to some."""

import re
from functools import partial

import numpy as np
import pytest
from rclpy.serialization import serialize_message

from relnav import load_scenario, simulate
from relnav.cli.check import examine
from relnav_ros import topics
from relnav_ros.messages import cdr, encode

import faults
from drivers import CLOUD, IMAGE, IMU, ODOMETRY, Logged, S, write
from faults import FORWARD, OPTICAL, altered
from support import DATA, relnav

pytestmark = [pytest.mark.xdist_group("field"), pytest.mark.usefixtures("each_picture_is_read_once")]
LENS = {"width": 960, "height": 640, "fx": 960, "fy": 640, "cx": 480, "cy": 320}
TWO_TREES = [("base_link", "camera_optical", (0, 0, 0), OPTICAL), ("os_sensor", "os_lidar", (0, 0, 0), FORWARD)]
SENSELESS_TIMES = partial(faults.point_times, name="time", kind="<f4", value=lambda _: 60.0)
FOUND = {
    "a spike": (partial(faults.clock, topic=IMAGE, by_s=1000, seconds=[10]), "note", "a stamp +"),
    "TAI": (partial(faults.clock, topic=CLOUD, by_s=37), "note", "set lidar.clock_offset_s=-37.000"),
    "point times": (
        partial(faults.point_times, name="t", kind="<u4", value=lambda _: 6e7),
        "ok",
        "point times: 0.060 to 0.060 s",
    ),
    "senseless point times": (SENSELESS_TIMES, "PROBLEM", "the field 'time' does not hold times within 2 s"),
    "rectified": (partial(faults.renamed, old=IMAGE, new="/camera/image_rect"), "ok", "rectified, no distortion"),
    "binned twice": (faults.binned, "note", "its binning is not applied again"),
    "ten bits": (partial(faults.widen, black=0, span=1023), "note", "its 16 bits are scaled to 8"),
    "no lens": (faults.large_and_uncalibrated, "PROBLEM", "the simulator's focal lengths are used"),
    "Livox": (faults.livox, "ok", "/livox/lidar is read as lidar/points"),
    "an unread sensor": (faults.as_laser_scans, "note", "/scan is not read"),
    "two trees": (lambda log: faults.framed(log, CLOUD, "os_lidar", *TWO_TREES), "PROBLEM", "joins the two trees"),
    "an Imu without a mount": (
        lambda log: faults.framed(log, IMU, "imu_link"),
        "PROBLEM",
        "no mount is known for the frame 'imu_link'",
    ),
    "odometry stops": (
        partial(faults.silent, topic=ODOMETRY, seconds=range(4, 9)),
        "note",
        "chaser/odometry is silent from 3 to 9 s",
    ),
    "clouds in millimetres": (partial(faults.scaled_clouds, factor=1000), "PROBLEM", "to be in millimetres"),
    "darkness": (faults.dark, "PROBLEM", "the model finds no pose in 8 images"),
}


def lines_with(words, findings):
    return [line.split()[0] for line in findings.lines if words in line]


@pytest.mark.parametrize(("fault", "verdict", "words"), FOUND.values(), ids=FOUND)
def test_a_fault_in_a_bag_is_named_once(tmp_path, fault, verdict, words):
    findings = examine(str(altered(tmp_path, fault)), "demo", {})
    assert lines_with(words, findings)[:1] == [verdict], str(findings)
    assert len(lines_with(words, findings)) == 1 or "the filter has no pose" in findings.lines[-1]
    assert bool(findings.problems) == (verdict == "PROBLEM"), str(findings)


def test_a_mount_that_is_off_is_measured_and_one_that_is_not_passes(tmp_path):
    (problem,) = examine(str(altered(tmp_path / "off", faults.mount_off)), "demo", {}).problems
    assert problem.startswith("the LiDAR's mount is off by")
    assert float(problem.partition(") deg")[0].split()[-1]) == pytest.approx(0.5, abs=0.05)
    assert {line.split()[0] for line in examine(str(altered(tmp_path)), "demo", {}).lines} == {"ok"}


def test_stamps_that_are_early_are_measured(tmp_path):
    """Part of them may pass for a turn of the mount about the spin, which is near the body's y axis."""
    world, log = load_scenario("demo", {"duration_s": 40, "seed": 904, "camera": LENS}), []
    for reading in simulate(world):
        now_ns = round((1000 + reading.t) * S)
        for topic, kind, message in (
            (IMAGE, topics.IMAGE, encode.image(now_ns, "camera_optical", reading.image)),
            (CLOUD, topics.CLOUD, encode.cloud(now_ns - S // 5, "lidar", reading.cloud)),
        ):
            log.append(Logged(topic, reading.t, now_ns, cdr.parse(serialize_message(message), kind.type, topic)))
    (problem,) = examine(str(write(tmp_path / "bag", log)), "demo", {"camera": LENS}).problems
    needed_s = float(re.search(r"the LiDAR's clock is off: its stamps need (\S+) ms", problem)[1]) / 1e3
    turn = re.search(r"\(\S+, (\S+), \S+\) deg", problem)
    spin_deg_s = np.degrees(np.linalg.norm(reading.truth[10:]))
    assert needed_s > 0.05
    assert needed_s + float(turn[1] if turn else 0) / spin_deg_s == pytest.approx(0.2, abs=0.07)


@pytest.mark.parametrize(
    ("name", "verdict", "words"),
    [
        ("field/millimetres.stl", "note", "--units mm"),
        ("field/opencv.yml", "ok", "camera: 1920 x 1280, fx 1920, fy 1280, plumb_bob distortion"),
        ("box_blackout/target.yaml", "ok", "target 'box_blackout': 12 markers"),
        ("field/unseen_as_zero.csv", "note", "178 rows with a placeholder such as (0, 0)"),
    ],
)
def test_a_file_is_checked_as_what_it_is(name, verdict, words):
    findings = examine(str(DATA / name), str(DATA / "box_blackout/scenario.yaml"), {})
    assert (lines_with(words, findings), findings.problems) == ([verdict], [])


@pytest.mark.parametrize(("factor", "unit"), [(1000, "millimetres"), (100, "centimetres")])
def test_depths_in_another_unit_are_named_by_check_and_by_process(tmp_path, factor, unit):
    header, *rows = (line.split(",") for line in (DATA / "box_blackout/detections.csv").read_text().splitlines()[:150])
    lines = [",".join(header[:5]), *(",".join([*row[:4], str(factor * float(row[4] or "nan"))]) for row in rows)]
    (path := tmp_path / "d.csv").write_text("\n".join(lines))
    scenario, line = DATA / "box_blackout/scenario.yaml", f"depth: the values seem to be in {unit}"
    assert [problem[: len(line)] for problem in examine(str(path), str(scenario), {}).problems] == [line]
    assert relnav("process", path, "--scenario", scenario, "--out", tmp_path / "run").stderr.count(line) == 1


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (partial(faults.as_depth_images, width=30), "the image is 30 x 24, but its camera_info is for 32 x 24"),
        (partial(faults.as_depth_images, encoding="yuyv"), "the encoding 'yuyv' is not 16UC1"),
        (SENSELESS_TIMES, "the field 'time' does not hold times within 2 s"),
    ],
    ids=["a depth image's size", "its encoding", "point times"],
)
def test_process_gives_one_line_to_a_fault_that_every_message_has(tmp_path, fault, words):
    bag = altered(tmp_path, fault, partial(faults.silent, topic=IMAGE, seconds=range(13)))
    done = relnav("process", bag, "--scenario", "demo", "--out", tmp_path / "run")
    assert done.stderr.count(words) == 1
    assert fault is SENSELESS_TIMES or words in done.stdout.splitlines()[0]
