"""The Imu's messages on their way into the pipeline, and a live filter's checkpoint."""

import math

import pytest

from relnav import load_scenario
from relnav.graph import description
from relnav.graph.respawning import Deaths
from relnav_filter.feed import Feed
from relnav_filter.pipeline import Pipeline
from relnav_filter.saving.live_checkpoint import LiveCheckpoint
from relnav_geometry.target import load_target
from relnav_ros import topics
from relnav_ros.messages import encode
from relnav_ros.rig import ReadsGravity, Rig

S = 10**9
START = 1_790_000_000 * S
GYRO, ACCELEROMETER = "chaser/gyro", "chaser/imu"


def pipeline(changes=None):
    scenario = load_scenario("demo", changes)
    return Pipeline(scenario.navigation(), load_target(scenario.target))


def fed(message, gyro=True):
    """What waits in the pipeline after one message of an Imu that is turned by a right angle about z."""
    changes = {"imu.gyro": gyro, "imu.rpy_rad": [0, 0, math.pi / 2], "imu.frame_id": "imu"}
    feed = Feed(pipeline(changes), Rig(load_scenario("demo", changes)), lambda _: None)
    feed.add(topics.IMU, START, message)
    return {item.sensor: item.reading for item in feed.pipeline.sequencer.waiting}


def imu(acceleration_m_s2=(1e-3, 0, 0), rate_rad_s=(0.01, 0, 0)):
    return encode.imu(START, "imu", acceleration_m_s2, rate_rad_s, 0.0)


def test_the_rate_is_turned_into_the_bodys_axes_and_is_used_only_if_asked():
    assert fed(imu())[GYRO] == pytest.approx((0, 0.01, 0))
    assert list(fed(imu(), gyro=False)) == [ACCELEROMETER]


def test_one_of_the_imus_readings_is_used_when_the_other_is_absent_or_broken():
    assert list(fed(imu((0, 0, 9.81)))) == [GYRO]
    with pytest.raises(ReadsGravity):
        fed(imu((0, 0, 9.81)), gyro=False)
    no_rate, no_acceleration = imu(), imu()
    no_rate.angular_velocity_covariance[0] = no_acceleration.linear_acceleration_covariance[0] = -1
    assert list(fed(no_acceleration)) == [GYRO]
    for message, words in ((no_rate, "no angular velocity"), (imu(rate_rad_s=(math.nan, 0, 0)), "not finite")):
        waiting = fed(message)
        assert set(waiting) == {None, ACCELEROMETER}
        assert words in waiting[None][0]


def keep(path, logged, changes=None, seconds=11):
    checkpoint, running = LiveCheckpoint(str(path), lambda: pipeline(changes), logged.append), pipeline(changes)
    for second in range(seconds):
        running.estimate(START + second * S)
        checkpoint.save_if_due(running, START + second * S)
    return checkpoint


def test_a_checkpoint_is_written_after_ten_seconds_and_taken_up_once(tmp_path):
    keep(path := tmp_path / "state.json", [], seconds=10)
    assert not path.exists()
    keep(path, [])
    checkpoint = LiveCheckpoint(str(path), pipeline, lambda _: None)
    assert checkpoint.take_up(START + 15 * S).estimate(START + 15 * S).t == 15
    assert (checkpoint.take_up(START + 16 * S), checkpoint.warning) == (None, "")


@pytest.mark.parametrize(
    ("kept_bytes", "changes", "age_s", "words"),
    [
        (500, {}, 5, "cut short"),
        (0, {}, 5, "cut short"),
        (None, {}, 1000, "stale"),
        (None, {"lidar.position_m": [1, 0, 0]}, 5, "another rig"),
    ],
)
def test_a_bad_checkpoint_is_refused_by_name_until_it_is_replaced(tmp_path, kept_bytes, changes, age_s, words):
    keep(path := tmp_path / "state.json", logged := [])
    path.write_bytes(path.read_bytes()[:kept_bytes])
    checkpoint = LiveCheckpoint(str(path), lambda: pipeline(changes), logged.append)
    assert checkpoint.take_up(START + (10 + age_s) * S) is None
    assert logged == [checkpoint.warning]
    assert str(path) in checkpoint.warning
    assert words in checkpoint.warning
    assert keep(path, [], changes).warning == ""


def test_a_file_that_is_no_checkpoint_is_kept_and_a_failing_disk_costs_a_warning(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    assert "left as it is" in keep(notes, []).warning
    assert "cannot be written" in keep(notes / "state.json", []).warning
    assert notes.read_text() == "mine"


def test_a_launch_starts_a_dead_node_again_unless_its_input_is_bad_or_it_keeps_dying():
    for changes, respawns in (({}, False), ({"filter.checkpoint_file": "state.json"}, True)):
        nodes = description.navigation(load_scenario("demo", changes), "demo", sim_time=False)
        assert [node.respawns for node in nodes] == [respawns] * 3
    seldom, often = Deaths(), Deaths()
    assert not any(seldom.is_final(-9, 100.0 * n) for n in range(20))
    assert [often.is_final(1, 3.0 * n) for n in range(5)] == [False] * 4 + [True]
    assert Deaths().is_final(2, 0.0)
