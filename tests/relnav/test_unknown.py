"""`target: unknown`, through the Python interface."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import InputError, Navigator, load_scenario, simulate
from relnav_analysis.mapped_target import frame_offset, in_frame
from relnav_analysis.metrics import state_errors

from support import ROOT

FRAGMENT, STAGE = (str(ROOT / "config/targets" / name) for name in ("fragment.yaml", "rocket_stage.obj"))
POSE = [0, 1, 2, 6, 7, 8]


@cache
def flight(craft, seed, duration_s, name="lidar"):
    changes = {"target": "unknown", "truth.target": craft, "seed": seed, "duration_s": duration_s}
    scenario = load_scenario(name, changes | {"truth.spin_deg_s": [4, 6]})
    return scenario, list(simulate(scenario))


def navigated(navigator, readings):
    estimates = []
    for reading in readings:
        navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
        navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
        if reading.image is not None:
            navigator.add_image(reading.t, reading.image)
        estimates.append(navigator.estimate(reading.t))
    return estimates


def own_errors(readings, estimates, *, is_round=False):
    truth, states = np.array([each.truth for each in readings]), np.array([each.state for each in estimates])
    truth = in_frame(truth, *frame_offset(truth, states, is_round=is_round))
    return state_errors(truth, states)[:, POSE], np.array([each.sigmas[POSE] for each in estimates])


def rms(errors):
    return np.sqrt(np.square(errors).sum(axis=1).mean())


def test_a_fragment_is_followed_from_nothing_with_an_honest_covariance():
    z_squared = []
    for seed in (900, 901):
        scenario, readings = flight(FRAGMENT, seed, 120)
        estimates = navigated(Navigator(scenario), readings)
        assert {each.mode for each in estimates[8:]} == {"lidar_only"}
        errors, sigmas = own_errors(readings[40:], estimates[40:])
        assert rms(errors[:, :3]) < 0.13
        assert np.degrees(rms(errors[:, 3:])) < 0.5
        z_squared.append(np.mean((errors / sigmas) ** 2))
        # What has not been seen is solid out to 25 m, and the chaser is 31 m off.
        assert 0 < estimates[-1].figures["sweep_clearance_m"] < 6
    assert 0.15 < np.mean(z_squared) < 2.5


def test_a_lost_track_is_found_again_in_the_same_frame():
    scenario, readings = flight(FRAGMENT, 900, 120)
    navigator = Navigator(scenario)
    before = navigated(navigator, readings[:90])
    navigator._pipeline.filter.forget()
    after = navigated(navigator, readings[90:])
    assert after[0].state is None
    errors, _ = own_errors(readings[60:90] + readings[105:], before[60:] + after[15:])
    assert np.degrees(rms(errors[:, 3:])) < 1


def test_a_resumed_run_keeps_its_map(tmp_path):
    scenario, readings = flight(FRAGMENT, 900, 120)
    navigator = Navigator(scenario)
    navigated(navigator, readings[:20])
    navigator.save(tmp_path / "checkpoint")
    resumed = navigated(Navigator(scenario, resume=tmp_path / "checkpoint"), readings[20:30])[-1]
    np.testing.assert_allclose(resumed.state, navigated(navigator, readings[20:30])[-1].state, atol=1e-6)


def test_a_rocket_stage_gets_its_axis_and_a_wide_roll():
    scenario, readings = flight(STAGE, 900, 40)
    last = navigated(Navigator(scenario), readings)[-1]
    axis, true_axis = (Rotation.from_quat(state[6:10]).apply([0, 0, 1]) for state in (last.state, readings[-1].truth))
    assert np.degrees(np.arccos(abs(axis @ true_axis))) < 1
    assert last.symmetry.startswith("revolution")
    assert axis @ last.covariance[6:9, 6:9] @ axis > 3


def test_the_camera_follows_the_map_and_shows_how_the_lidar_is_mounted():
    scenario, readings = flight(FRAGMENT, 902, 40, "unknown")
    estimates = navigated(Navigator(scenario), readings)
    assert np.mean([each.mode == "tracking" for each in estimates[8:]]) > 0.8
    errors, _ = own_errors(readings[20:], estimates[20:])
    assert rms(errors[:, :3]) < 0.13
    assert estimates[-1].figures["sd_lidar_rz_rad"] < scenario.filter.calibration.lidar_turn_sigma_rad / 4


def test_noise_and_an_empty_sky_start_no_track():
    navigator, rng = Navigator(load_scenario("lidar", {"target": "unknown"})), np.random.default_rng(900)
    for t in range(16):
        directions = np.column_stack([np.ones(2000), rng.uniform(-0.5, 0.5, (2000, 2))])
        navigator.add_cloud(t, directions * rng.uniform(1, 100, (2000, 1)) if t < 12 else np.empty((0, 3)))
        assert navigator.estimate(t).phase == "none"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lidar.enabled": False}, "a camera alone has no scale"),
        ({"filter.prior.position_m": [0, -30, 0]}, "has no frame yet"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(changes, words):
    with pytest.raises(InputError, match=words) as error:
        Navigator(load_scenario("unknown", changes))
    assert "\n" not in str(error.value)


def test_the_simulator_needs_a_craft():
    with pytest.raises(InputError, match=r"truth\.target: is missing"):
        next(simulate(load_scenario("lidar", {"target": "unknown"})))
