"""The phases `bearing` and `position`, and the way to a pose and back."""

from dataclasses import replace

import numpy as np
import pytest
from sgp4.io import fix_checksum

from relnav import Navigator, load_scenario, read_run, simulate
from relnav_analysis.diagnosis import advice
from relnav_analysis.run_folder import read_translations

from support import relnav

NARROW = {"width": 384, "height": 256, "cx": 192, "cy": 128}
"""The middle of the usual camera, which is quick to draw."""
LIDAR_ALONE = {"camera.enabled": False, "truth.rig.lidar_turn_sigma_deg": 0, "truth.rig.lidar_clock_sigma_s": 0}
"""It is then the datum, whose mount and clock are taken as stated."""
DEFECTS = {"truth.image.hot_pixels": 10, "truth.image.cosmic_rays": 0.3}


def at(range_m, seed, duration_s, changes):
    placed = {"truth.position_m": [0, -range_m, 0], "truth.velocity_m_s": None}
    return load_scenario("field", {"seed": seed, "duration_s": duration_s, **placed, **changes})


def fed(navigator, reading):
    if reading.odometry is not None:
        navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
    navigator.add_thrust(reading.t, reading.thrust_m_s2)
    if reading.cloud is not None:
        navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    if reading.image is not None:
        navigator.add_image(reading.t, reading.image)
    return navigator


def flown(scenario, readings=None, period_s=1):
    """Give each estimate with its truth."""
    navigator, rows = Navigator(scenario), []
    for reading in readings or simulate(scenario):
        fed(navigator, reading)
        if not reading.t % period_s:
            rows.append((navigator.estimate(reading.t), reading.truth))
    return rows


def z_squared(rows):
    errors = [(each.translation[:3] - truth[:3], each.translation_covariance[:3, :3]) for each, truth in rows]
    return np.mean([error @ np.linalg.solve(covariance, error) for error, covariance in errors]) / 3


def test_a_spot_gives_a_bearing_and_a_rough_range_and_is_no_eclipse():
    settled = []
    for seed in (900, 901, 902):
        rows = flown(at(1500, seed, 20, {"camera": NARROW, "lidar.enabled": False, **DEFECTS}))
        assert not any(each.eclipse for each, _ in rows)
        settled += rows[15:]
    for each, truth in settled:
        assert (each.phase, each.mode, each.state, each.outage) == ("bearing", "acquiring", None, True)
        assert advice(each.cause).startswith("go nearer")
        assert 0.5 < each.translation[1] / truth[1] < 2
        assert np.abs(each.translation[[0, 2]]).max() < 15
    assert 0.05 < z_squared(settled) < 3


def test_a_burn_across_the_orbit_reveals_the_range():
    burns = [{"at_s": 200, "delta_v_m_s": [0, 0, 0.4]}]
    changes = {"camera": NARROW | {"rate_hz": 0.1}, "lidar.enabled": False, "truth.burns": burns}
    rows = flown(at(4000, 900, 800, changes), period_s=10)
    (before, _), (after, truth) = rows[19], rows[-1]
    assert before.translation_covariance[1, 1] ** 0.5 > 1000
    assert after.translation_covariance[1, 1] ** 0.5 < 800
    assert z_squared([(after, truth)]) < 3


def test_a_bearing_that_no_longer_fits_is_widened_before_its_range_is_given_up():
    burns = [{"at_s": 100, "delta_v_m_s": [0, 0, 0.5]}, {"at_s": 600, "delta_v_m_s": [1, 0, 0], "announced": False}]
    changes = {"camera": NARROW | {"rate_hz": 0.1}, "lidar.enabled": False, "truth.burns": burns}
    rows = flown(at(4000, 900, 680, changes | {"chaser.least_impulse_n_s": 0.5}), period_s=10)
    before_m, after_m = (rows[k][0].translation_covariance[1, 1] ** 0.5 for k in (60, -1))
    assert 2 * before_m < after_m < 4 * before_m
    assert rows[-1][0].translation[1] == pytest.approx(rows[-1][1][1], rel=0.2)


def test_an_empty_sky_starts_no_track():
    rows = flown(at(-5000, 900, 300, {"camera": NARROW | {"rate_hz": 0.1}, "lidar.rate_hz": 0.1, **DEFECTS}), None, 10)
    assert {each.phase for each, _ in rows} == {"none"}
    assert rows[-1][0].translation is None


def test_a_few_returns_give_a_position_whose_offset_does_not_average_away():
    settled = []
    for seed in (900, 901, 902, 903):
        rows = flown(at(500, seed, 60, LIDAR_ALONE))
        assert {each.phase for each, _ in rows[10:]} == {"position"}
        assert np.sqrt(rows[-1][0].translation_covariance.diagonal()[:3]).min() > 0.5
        settled += rows[10:]
    assert 0.2 < z_squared(settled) < 2.5


def test_a_resumed_point_track_is_the_unbroken_one(tmp_path):
    scenario = at(500, 900, 16, {"camera": NARROW})
    readings, navigator = list(simulate(scenario)), Navigator(scenario)
    for reading in readings[:10]:
        fed(navigator, reading).estimate(reading.t)
    navigator.save(tmp_path / "saved")
    resumed = Navigator(scenario, resume=tmp_path / "saved")
    for reading in readings[10:]:
        unbroken, carried = (fed(each, reading).estimate(reading.t) for each in (navigator, resumed))
        assert carried.phase == "position"
        assert carried.translation == pytest.approx(unbroken.translation, abs=1e-6)


def test_the_attitude_joins_and_leaves_and_the_translation_goes_on():
    scenario = at(40, 900, 150, LIDAR_ALONE | {"truth.lidar.step_deg": 0.4})

    def thinned(reading):
        rows = np.s_[:: len(reading.cloud) // 8] if reading.t > 12 else np.s_[:]
        return replace(reading, cloud=reading.cloud[rows], cloud_times_s=reading.cloud_times_s[rows])

    rows = flown(scenario, map(thinned, simulate(scenario)))[2:]
    assert list(dict.fromkeys(each.phase for each, _ in rows)) == ["position", "pose"]
    assert (rows[-1][0].phase, rows[-1][0].mode) == ("position", "lost")
    assert max(z_squared([row]) for row in rows) < 8


def test_a_cold_start_two_metres_from_the_adapter_says_why_it_waits_and_then_has_the_pose():
    truth = {"rpy_rad": [1, 0, np.pi / 2], "rate_rad_s": [0.017, 0, 0], "lidar": {"step_deg": 0.3}}
    rows = flown(at(6.35, 900, 10, LIDAR_ALONE | {"truth": truth}))
    (early, _), (last, true) = rows[3], rows[-1]
    assert early.phase == "position"
    assert "only a part of the craft" in early.cause
    assert np.linalg.norm(last.state[:3] - true[:3]) < 0.2
    assert abs(last.state[6:10] @ true[6:10]) > np.cos(np.radians(1))


def test_a_prior_of_the_translation_alone_gives_a_bearing_with_its_sigmas():
    prior = {"position_m": [0, -3000, 0], "has_attitude": False, "position_sigmas_m": [100, 300, 50]}
    estimate = Navigator(load_scenario("field", {"filter.prior": prior})).estimate(0)
    assert (estimate.phase, estimate.state) == ("bearing", None)
    assert np.sqrt(estimate.translation_covariance.diagonal()[:3]) == pytest.approx([100, 300, 50], rel=0.03)


def test_a_tle_that_trails_by_an_angle_puts_the_target_that_far_behind():
    def tle(anomaly_deg):
        lines = (
            "1 99999U 02009A   26079.50000000  .00000000  00000-0  00000-0 0  999",
            f"2 99999  98.4300 337.5000 0001000  90.0000 {anomaly_deg:8.4f} 14.37600000    1",
        )
        return [fix_checksum(line) for line in lines]

    scenario = load_scenario("demo", {"orbit": {"tle": tle(10)}, "filter.prior.tle": tle(9.96)})
    translation = Navigator(scenario).estimate(0).translation
    assert translation[:3] == pytest.approx([0, -7.1446e6 * np.radians(0.04), 0], abs=15)
    assert np.abs(translation[3:]).max() < 0.03


def test_a_run_without_a_pose_keeps_its_translation(tmp_path):
    changes = "truth.position_m=[0,-500,0]", "camera.enabled=false"
    relnav(
        "run", "field", "--duration", 12, "--speed", "max", *(f"--set={each}" for each in changes), "--out", tmp_path
    )
    estimate = read_run(tmp_path).estimate
    assert np.isnan(estimate["x"]).all()
    assert estimate["phase"][-1] == "position"
    assert read_translations(tmp_path, np.array([12.0]))[0][0, :3] == pytest.approx([0, -500, 0], abs=15)


@pytest.mark.parametrize(("least_impulse_n_s", "sigma_m_s"), [(0.0, 3e-4 * 50), (0.5, 1e-3)])
def test_with_a_least_impulse_the_accelerometers_bias_acts_only_in_a_burn(least_impulse_n_s, sigma_m_s):
    """In free space, with a bias of 0.2 mm/s² and one second of 5 mm/s². The bias's sigma is 0.3 mm/s²."""
    prior = {"has_attitude": False, "position_m": [0, -3000, 0], "velocity_sigmas_m_s": [1e-3] * 3}
    changes = {"orbit": None, "filter.prior": prior, "chaser.least_impulse_n_s": least_impulse_n_s}
    navigator = Navigator(load_scenario("demo", changes))
    for t in range(51):
        navigator.add_thrust(t, [2e-4 + 5e-3 * (t == 20), 0, 0])
        estimate = navigator.estimate(t)
    assert estimate.translation[3] == pytest.approx(-5e-3, abs=3e-4)
    assert estimate.translation_covariance[3, 3] ** 0.5 == pytest.approx(sigma_m_s, rel=0.2)
