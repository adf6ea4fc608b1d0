from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import Navigator, load_scenario, simulate
from relnav_filter.core.blocks import Belief
from relnav_filter.estimate import from_status, status_values
from relnav_filter.saving.calibration_file import saved_calibration
from relnav_filter.states.motion import MOTION
from relnav_filter.tracking.integrity.departure import Departure
from relnav_filter.tracking.track import Track

from support import Trial


def shifted(pixels, start_s, end_s=np.inf):
    return lambda t, corners: replace(corners, pixels=corners.pixels + np.array([pixels, 0]) * (start_s <= t < end_s))


def misleading(trial):
    return int(np.sum(np.nan_to_num(np.abs(trial.z)).max(axis=1) > 5))


def test_the_protection_levels_hold_while_the_datum_drifts_unseen():
    def drift(t, corners):
        return replace(corners, pixels=corners.pixels + np.array([0.15 * t, 0]))

    trial = Trial({"duration_s": 60}, clouds=True, spoil=drift)
    posed = trial.estimates[10:]
    levels = np.array([(each.protection_m, np.degrees(each.protection_rad)) for each in posed])
    assert trial.metres[-1] > 0.05
    assert (np.column_stack([trial.metres, trial.degrees])[10:] < levels).all()
    assert (np.median(levels, axis=0) < (1, 2)).all()
    assert {each.figures["fault_tolerant"] for each in posed} == {1}
    assert from_status(status_values(posed[-1])).protection_m == posed[-1].protection_m
    assert trial.estimates[0].protection_m is None
    assert trial.filter.predict(90).figures["fault_tolerant"] == 0


@pytest.mark.parametrize(("earlier_m", "is_jump"), [(0.5, True), (0.1, False)])
def test_a_rate_explains_an_offset_only_if_that_has_grown_at_about_that_rate(earlier_m, is_jump):
    predicted = Trial({"duration_s": 10}).filter.state.belief
    moved = Belief(predicted.layout, predicted.mean.copy(), predicted.covariance)
    moved[MOTION][[0, 3]] += 0.5, 0.05
    assert not Departure.of(moved, predicted, 10.0).is_jump
    assert Departure.of(moved, predicted, 10.0, (8.0, earlier_m * np.eye(6)[0])).is_jump == is_jump


def test_one_sensor_has_the_fault_free_bounds_and_says_so():
    last = Trial({"duration_s": 20}).estimates[-1]
    assert last.figures["fault_tolerant"] == 0
    assert 3.3 < last.protection_m / np.linalg.norm(last.sigmas[:3]) < 6


@pytest.mark.parametrize("pixels", [60, 500], ids=["within a manoeuvre's bounds", "past them"])
def test_a_jump_that_one_sensor_alone_sees_is_a_fault_until_it_is_undone(pixels):
    trial = Trial({"duration_s": 100}, spoil=shifted(pixels, 40, 65))
    assert all("the camera" in each.warning for each in trial.estimates[54:65])
    assert misleading(trial) <= 3
    assert not trial.estimates[-1].warning
    assert trial.estimates[-1].sigmas[:3].max() < 0.05


@pytest.mark.parametrize(("onset_s", "is_a_fault"), [(25, False), (50, True)])
def test_a_track_that_a_slow_sensor_has_only_just_confirmed_may_itself_be_wrong(onset_s, is_a_fault):
    trial = Trial({"duration_s": 90, "camera.rate_hz": 0.25}, spoil=shifted(500, onset_s))
    assert 15 < next(each.t for each in trial.estimates if each.state is not None) < 25
    assert bool(trial.estimates[-1].warning) == is_a_fault


def test_a_jump_that_every_sensor_sees_is_laid_on_the_chasers_attitude():
    navigator, turn = Navigator(scenario := load_scenario("demo", {"duration_s": 48, "seed": 901})), [0, 0, 1]
    for each in simulate(scenario):
        q = Rotation.from_quat(each.odometry[6:]) * Rotation.from_rotvec(np.multiply(turn, each.t >= 30), degrees=True)
        navigator.add_odometry(each.t, np.r_[each.odometry[:6], q.as_quat()])
        navigator.add_image(each.t, each.image)
        navigator.add_cloud(each.t, each.cloud)
        estimate = navigator.estimate(each.t)
    assert estimate.warning.endswith("as no free body could; check chaser/odometry")
    assert (
        0.3 < np.linalg.norm(each.truth[:3] - estimate.state[:3]) < min(estimate.protection_m, 3 * estimate.sigmas[0])
    )


def test_a_burn_is_flagged_at_once_and_then_believed():
    burn = {"at_s": 40, "duration_s": 5, "delta_v_m_s": [0.1, 0, 0], "announced": False}
    trial = Trial({"duration_s": 70, "truth.burns": [burn]})
    warned = [each.t for each in trial.estimates if each.warning]
    assert 40 < warned[0] <= 46
    assert warned[-1] < 60
    assert misleading(trial) <= 3


def test_a_camera_that_jumps_away_from_the_lidar_is_shut_out_and_taken_back():
    trial = Trial({"duration_s": 85}, clouds=True, spoil=shifted(15, 40, 70))
    assert {(each.excluded, each.mode) for each in trial.estimates[55:70]} == {(("camera",), "lidar_only")}
    assert trial.metres[10:].max() < 0.05
    assert (trial.estimates[-1].excluded, trial.modes[-1]) == ((), "tracking")
    assert not misleading(trial)


def test_a_track_that_both_sensors_have_agreed_on_is_not_given_up_for_a_flipped_one():
    trial = Trial({"duration_s": 25}, clouds=True)
    camera, track = trial.filter.sensors["camera"], trial.filter.track
    flipped = track.state.believing(replace(track.state.belief, mean=track.state.belief.mean.copy()))
    q = Rotation.from_quat(flipped.belief["motion"][6:10]) * Rotation.from_rotvec([np.pi, 0, 0])
    flipped.belief["motion"][6:10] = q.as_quat()
    rival = Track(flipped, trial.filter.design)
    rival.fused_t = dict(track.fused_t)
    assert not trial.filter._may_replace(rival, camera, 25.0)
    track.monitor.findings.health["camera"].agreed_t = 10.0
    assert trial.filter._may_replace(rival, camera, 25.0)


def test_a_range_bias_past_its_physical_bound_is_a_fault_and_is_not_kept():
    def delayed(t, points):
        return points * (1 + 2.0 * (t >= 30) / np.linalg.norm(points, axis=1, keepdims=True))

    trial = Trial({"duration_s": 60}, clouds=True, bend=delayed)
    assert any("lidar" in each.excluded for each in trial.estimates[30:45])
    assert all("the LiDAR" in each.warning for each in trial.estimates[36:])
    assert not misleading(trial)


@pytest.mark.parametrize(
    ("figure", "value", "key"),
    [("focal_scale", 1.25, "focal_scale"), ("accelerometer_z_m_s2", 9.8, "accelerometer_bias_m_s2")],
)
def test_no_calibration_past_its_bound_is_saved(figure, value, key):
    labels = ["focal_scale", *(f"accelerometer_{axis}_m_s2" for axis in "xyz")]
    figures = {"focal_scale": 1.0} | dict.fromkeys([*labels[1:], *(f"sd_{label}" for label in labels)], 1e-3)
    world = load_scenario("demo")
    assert key in saved_calibration(figures, world)["filter"]["calibration"]
    assert key not in saved_calibration(figures | {figure: value}, world)["filter"]["calibration"]
