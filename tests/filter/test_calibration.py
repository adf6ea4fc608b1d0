import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from relnav import InputError, load_scenario
from relnav_filter.core.blocks import States
from relnav_filter.filter import Filter
from relnav_filter.saving.calibration_file import saved_calibration
from relnav_filter.sensors.correlated_error import no_error
from relnav_filter.sensors.lidar.sensor import CloudReading
from relnav_filter.sensors.sight import Mount
from relnav_geometry.measurements import Scan

from support import Trial

RIG = {
    "lidar_shift_m": [0.004, -0.006, 0.005],
    "lidar_turn_deg": [0.2, -0.1, 0.15],
    "lidar_clock_s": 0.03,
    "focal_scale": 1.003,
    "accelerometer_m_s2": [2e-4, -1e-4, 1e-4],
}
DARK = {"truth.lidar.works_in_dark": True}


def calibration_sigmas(trial):
    found, true = trial.figures, trial.true_figures[-1]
    return {key: abs(found[key] - value) / found[f"sd_{key}"] for key, value in true.items() if key in found}


def assert_consistent(trial, start=0):
    assert np.nanmean(trial.z[start:] ** 2) < 2
    assert np.nanmax(np.abs(trial.z[start:])) < 4.5


@pytest.fixture(scope="module")
def calibrated():
    return Trial({"duration_s": 150, "truth.rig": RIG, "truth.dark_spans_s": [[120, 151]], **DARK}, clouds=True)


def test_the_rig_is_calibrated_in_flight_and_carries_the_dark(calibrated):
    assert_consistent(calibrated)
    assert calibrated.metres[90:].max() < 0.015
    assert calibrated.degrees[90:].max() < 0.07
    assert len(sigmas := calibration_sigmas(calibrated)) == 16
    assert max(sigmas.values()) < 3
    assert calibrated.figures["sd_lidar_rx_rad"] < 4e-4
    assert calibrated.figures["sd_focal_scale"] < 5e-4
    assert calibrated.figures["sd_accelerometer_x_m_s2"] < 3e-6
    assert {(e.datum, e.warning) for e in calibrated.estimates} == {("camera", "")}


def test_the_next_run_starts_from_the_saved_calibration(calibrated, tmp_path, envisat):
    (path := tmp_path / "calibration.yaml").write_text(
        yaml.safe_dump(saved_calibration(calibrated.figures, load_scenario("demo")))
    )
    again = Trial({"duration_s": 10, "truth.rig": RIG, "filter.calibration_file": str(path)}, clouds=True)
    assert_consistent(again)
    assert again.figures["sd_lidar_clock_s"] < 0.7 * calibrated.estimates[10].figures["sd_lidar_clock_s"]
    assert load_scenario(path).filter.calibration.focal_scale == pytest.approx(1.003, abs=1e-3)
    other = load_scenario("demo", {"filter.calibration_file": str(path), "lidar.frame_id": "laser"})
    with pytest.raises(InputError, match=r"filter.calibration.lidar_frame: .* for the frame 'lidar', not 'laser'"):
        Filter(other.filter, envisat, other).add("lidar", 0.0, CloudReading(Scan(np.ones((50, 3))), other.lidar))


def test_a_negative_sigma_is_refused_by_its_key():
    with pytest.raises(InputError, match=r"filter.calibration.lidar_clock_sigma_s: should be greater than or equal"):
        load_scenario("demo", {"filter.calibration.lidar_clock_sigma_s": -0.1})


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"lidar_turn_deg": [0, 0, 4]}, "the LiDAR's mount is"),
        ({"lidar_shift_m": [0, 0, 0.15]}, "the LiDAR's mount is"),
        ({"lidar_clock_s": -0.4}, "the LiDAR's stamps need -"),
        ({"focal_scale": 1.03}, "the focal length is +3.0%"),
    ],
    ids=str,
)
def test_a_calibration_far_outside_its_prior_is_found_and_named(fault, named):
    trial = Trial({"duration_s": 100, "truth.rig": fault}, clouds=True)
    assert named in trial.estimates[-1].cause
    assert (trial.modes[-1], trial.estimates[-1].warning) == ("tracking", "")
    assert_consistent(trial, 70)
    assert max(calibration_sigmas(trial).values()) < 3.5


def test_until_the_camera_has_seen_the_target_the_lidars_mount_stays_in_the_covariance():
    changes = {"truth.rig": RIG, "truth.dark_spans_s": [[0, 30]], "truth.draw_prior": True, **DARK}
    trial = Trial({"duration_s": 50, **changes}, clouds=True)
    assert (trial.modes[29], trial.modes[35]) == ("lidar_only", "tracking")
    assert trial.metres[29] > 0.08 > 4 * trial.metres[50]
    assert_consistent(trial)


def test_the_chasers_attitude_noise_does_not_seem_to_reveal_a_shift_of_the_lidar_and_the_target_together(envisat):
    scenario = load_scenario("demo")
    navigation = Filter(scenario.filter, envisat, scenario)
    belief = navigation.design.layout.prior()
    belief["motion"][:3] = 0, -31, 0
    both = States(belief.layout, np.tile(belief.mean, (2, 1)))
    both["motion"][1, 1] += 0.1
    both["lidar/mount"][1, 1] += 0.1

    def apart_m(turn_rad):
        R = Rotation.from_rotvec([turn_rad, 0, 0]).as_matrix()
        mount = Mount(scenario.lidar, R, R_lvlh_held=navigation.chaser.held(R))
        return np.ptp(navigation.sensors["lidar"].sight(both, mount, no_error())[0][:, :3], axis=0).max()

    assert max(map(apart_m, (0, 1e-3, -1e-3))) < 1e-12
    assert apart_m(0.1) == pytest.approx(0.01, rel=0.01)


def test_a_target_that_hardly_turns_leaves_the_clock_unknown():
    trial = Trial({"duration_s": 40, "truth.rig": RIG, "truth.rate_rad_s": [1e-4, 0, 0]}, clouds=True)
    assert trial.figures["sd_lidar_clock_s"] > 0.9 * load_scenario("demo").filter.calibration.lidar_clock_sigma_s
    assert_consistent(trial)


def test_without_clouds_the_focal_length_is_as_stated_unless_it_is_given_a_sigma():
    assert "focal_scale" not in Trial({"duration_s": 10}).figures
    freed = Trial({"duration_s": 60, "truth.rig.focal_scale": 1.01, "filter.calibration.focal_sigma": 0.01})
    assert freed.figures["focal_scale"] == pytest.approx(1.01, abs=3 * freed.figures["sd_focal_scale"])
    assert freed.figures["sd_focal_scale"] < 0.002


def test_a_sigma_on_the_datum_widens_the_covariance_by_its_lever():
    trial = Trial({"duration_s": 60, "filter.calibration.datum_turn_sigma_rad": 0.01})
    assert trial.estimates[-1].sigmas[[0, 2, 6, 7, 8]] == pytest.approx([0.312] * 2 + [0.01] * 3, rel=0.1)


def test_a_knocked_lidar_is_named_covered_and_calibrated_anew():
    knock = Rotation.from_rotvec([0, 0.5, 0.3], degrees=True)
    trial = Trial({"duration_s": 110}, clouds=True, bend=lambda t, p: knock.apply(p) if t >= 50 else p)
    warned = [e for e in trial.estimates if e.warning]
    assert 50 < warned[0].t < 53
    assert warned[0].warning.startswith("the LiDAR disagrees with the camera by 3")
    assert warned[0].sigmas[:3].min() > 0.25
    assert not trial.estimates[-1].warning
    assert trial.estimates[-1].sigmas[:3].max() < 0.05
    assert_consistent(trial)


def test_a_lidar_that_no_calibration_explains_keeps_the_warning_up():
    def wobble(t, points):
        return Rotation.from_rotvec([0, 0, 0.6 * np.sin(t / 3) * (t > 40)], degrees=True).apply(points)

    trial = Trial({"duration_s": 110}, clouds=True, bend=wobble)
    assert all("disagrees" in e.warning for e in trial.estimates[46:])
    assert_consistent(trial)


def test_a_knocked_camera_leaves_a_covariance_that_covers_both_sensors():
    def knock(t, corners):
        return type(corners)(**{**corners.__dict__, "pixels": corners.pixels + np.array([15.0, 0]) * (t >= 50)})

    trial = Trial({"duration_s": 130}, clouds=True, spoil=knock)
    assert trial.estimates[55].warning.startswith("the camera disagrees with the LiDAR by 2")  # 15 px are 243 mm
    assert trial.estimates[-1].warning.startswith("the camera disagrees with the LiDAR")
    assert_consistent(trial)


def test_a_slew_while_the_odometry_is_silent_is_observed_through_the_target():
    silent = {
        "truth.chaser.silent_spans_s": [[62, 100]],
        "truth.slews": [{"at_s": 55, "duration_s": 40, "turn_deg": [3, 15, 4]}],
    }
    trial = Trial({"duration_s": 110, **silent})
    assert [e.t for e in trial.estimates if e.warning == "chaser/odometry is silent"] == list(range(64, 100))
    assert trial.estimates[99].sigmas[6:9].max() > 2 * trial.estimates[61].sigmas[6:9].max()
    assert set(trial.modes[10:]) == {"tracking"}
    assert trial.metres[50:].max() < 0.05
    assert_consistent(trial)


def test_the_odometrys_stated_covariance_is_in_the_first_poses_already():
    trial = Trial({"duration_s": 30, "truth.chaser.attitude_deg": 0.5, "filter.learn_noise": False})
    assert set(trial.modes[10:]) == {"tracking"}
    assert_consistent(trial)
