import numpy as np
import pytest

from relnav_filter.core.smoother import smooth

from support import ROOT, Trial

CENTRE_M = [0.1, -0.1, 0.05]
CENTRE = ("com_x_m", "com_y_m", "com_z_m")


def test_the_centre_of_mass_is_found_and_the_pose_stays_the_origins():
    trial = Trial({"duration_s": 300, "truth.centre_of_mass_m": CENTRE_M})
    found, sigmas = (np.array([trial.figures[kind + name] for name in CENTRE]) for kind in ("", "sd_"))
    assert (abs(found - CENTRE_M) < np.minimum(3 * sigmas, 0.01)).all()
    assert trial.metres[200:].max() < 0.02
    assert np.nanmean(trial.z**2) < 2


def test_a_pure_spin_leaves_the_centre_of_mass_wide_along_its_axis():
    spin = {"truth.inertia_kg_m2": np.diag([2e4, 1.2e5, 1.3e5]).tolist(), "truth.rate_rad_s": [0, 0, 0.05]}
    trial = Trial({"duration_s": 200, "orbit": None, "filter.inertia_kg_m2": spin["truth.inertia_kg_m2"], **spin})
    assert trial.figures["sd_com_z_m"] > 20 * trial.figures["sd_com_x_m"]


@pytest.mark.parametrize(("angle_deg", "camera"), [(-55, True), (40, False)], ids=["camera alone", "LiDAR alone"])
def test_the_arrays_angle_is_found_from_anywhere_in_its_range(angle_deg, camera):
    changes = {"duration_s": 40, "truth.shape.hinge_deg.solar_array": angle_deg, "camera.enabled": camera}
    trial = Trial(changes, clouds=not camera)
    found, sigma = (trial.figures[f"{kind}hinge_solar_array_rad"] for kind in ("", "sd_"))
    assert abs(found - np.radians(angle_deg)) < min(3.5 * sigma, np.radians(0.5))
    assert np.nanmean(trial.z**2) < 2.5


def test_a_shape_that_is_a_little_wrong_does_not_pull_the_pose_beyond_its_covariance():
    trial = Trial({"duration_s": 200, "truth.dark_spans_s": [[140, 201]]}, scenario="derelict", clouds=True)
    assert trial.modes[-1] == "lidar_only"
    assert np.nanmean(trial.z**2) < 2.5
    assert trial.metres[100:].max() < 0.08


def test_parts_get_shifts_of_their_own_only_once_the_clouds_show_that_they_are_displaced():
    def sigmas_m(part_shift_sigma_m):
        trial = Trial({"duration_s": 30, "truth.shape.part_shift_sigma_m": part_shift_sigma_m}, clouds=True)
        return np.sqrt(trial.filter.state.belief.covariance_of("part_shifts").diagonal())

    assert not sigmas_m(0).any()
    assert 0.005 < sigmas_m(0.015).max() < 0.03


def test_a_rocket_stage_keeps_its_position_and_axis_and_leaves_its_roll_wide():
    stage = {"duration_s": 70, "target": str(ROOT / "config/targets/rocket_stage.obj")}
    trial = Trial(stage, scenario="lidar", clouds=True)
    assert set(trial.modes[20:]) == {"lidar_only"}
    assert trial.estimates[-1].symmetry.startswith("revolution about")
    assert np.degrees(np.linalg.norm(trial.estimates[-1].sigmas[6:9])) > 20
    assert trial.metres[50:].max() < 0.05
    assert trial.degrees[50:].max() < 0.5


def test_the_level_of_the_torque_follows_a_change_within_a_minute():
    push = {"at_s": 300, "duration_s": 200, "delta_rate_rad_s": [0, 2e-3, 0]}
    trial = Trial({"duration_s": 500, "truth.spin_changes": [push]}, sigma_px=0.1)
    torque, force = (
        [e.figures.get(name) for e in trial.estimates] for name in ("torque_level_rad_s2", "force_level_m_s2")
    )
    assert torque[299] < 1e-7 < 1e-6 < torque[360]
    assert force[-1] < 1e-7
    assert np.mean(trial.z[360:] ** 2) < 2.5


def test_a_quiet_world_costs_a_long_coast_little():
    def run(learn):
        changes = {"duration_s": 1500, "truth.dark_spans_s": [[1200, 1501]], "filter.learn_process_noise": learn}
        return Trial(changes).estimates[-1].sigmas

    assert (run(True) < 3 * run(False)).all()


def test_the_smoother_puts_a_burn_at_its_true_time():
    burn = {"at_s": 150, "duration_s": 2, "delta_v_m_s": [0.005, 0, 0], "announced": False}
    trial = Trial({"duration_s": 200, "truth.burns": [burn]}, smoothing=True)
    noticed = next(int(e.t) for e in trial.estimates if e.cause.startswith("widened"))
    smoothed = [trial.filter.with_belief(trial.estimates[0], belief) for belief in smooth(trial.states[100:])]
    half_done = 100 + next(n for n, e in enumerate(smoothed) if abs(e.state[3]) > 0.0025)
    assert abs(half_done - 151) <= 1 < noticed - 151
