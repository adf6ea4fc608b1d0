"""`target: unknown`, through the Python interface."""

import json
from functools import cache
from itertools import groupby

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import InputError, Navigator, load_scenario, read_run, simulate
from relnav._inputs import checked_target
from relnav._scenario import dumped, target_of
from relnav_analysis.diagnosis import advice
from relnav_analysis.metrics import run_errors, state_errors
from relnav_analysis.own_frame import in_own_frame
from relnav_analysis.run_folder import RunWriter, claim
from relnav_filter.warm_up import warm_up
from relnav_perception.mapping.summary import MapSummary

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
    truth = in_own_frame(truth, states, is_round=is_round)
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


def test_a_target_too_far_to_map_has_a_position_and_then_its_origin_is_the_maps():
    changes = {"target": "unknown", "truth.target": FRAGMENT, "seed": 900, "duration_s": 12}
    far = load_scenario("lidar", changes | {"truth.position_m": [0, -200, 0]})
    readings = list(simulate(far))
    last = navigated(Navigator(far), readings)[-1]
    assert (last.phase, last.mode, last.state) == ("position", "acquiring", None)
    errors_m, sigmas_m = (
        last.translation[:3] - readings[-1].truth[:3],
        last.translation_covariance.diagonal()[:3] ** 0.5,
    )
    assert np.linalg.norm(errors_m) < 2 < sigmas_m.min() <= sigmas_m.max() < 10

    scenario, readings = flight(FRAGMENT, 900, 120)
    estimates = navigated(Navigator(scenario), readings[:9])
    assert [phase for phase, _ in groupby(each.phase for each in estimates)] == ["none", "position", "pose"]
    np.testing.assert_array_equal(estimates[-1].translation, estimates[-1].state[:6])


def test_a_run_leaves_a_target_file_that_the_next_one_navigates_on(tmp_path):
    scenario, readings = flight(FRAGMENT, 900, 120)
    navigator = Navigator(scenario)
    claim(tmp_path, dumped(scenario), overwrite=False)
    with RunWriter(tmp_path, target_of(scenario)) as writer:
        for reading, estimate in zip(readings[:70], navigated(navigator, readings[:70]), strict=True):
            writer.add_estimate(estimate)
            writer.add_truth(reading.t, reading.truth)
        writer.set_map(MapSummary.from_json(json.loads(json.dumps(navigator._pipeline.body_map().as_json()))))
    # The map's origin is most of a metre from the truth's, and its axes are the first cloud's.
    errors = run_errors(read_run(tmp_path))[30:]
    assert rms(errors[:, :3]) < 0.13
    assert np.degrees(rms(errors[:, 6:9])) < 0.5

    second = scenario.model_copy(update={"target": str(tmp_path / "target/target.yaml")})
    errors, sigmas = own_errors(readings[32:40], navigated(Navigator(second), readings[20:40])[12:])
    assert np.degrees(rms(errors[:, 3:])) < 1
    assert target_of(second).mesh_sigma_m > 0.003
    assert sigmas[:, 3:].min() > target_of(second).mesh_sigma_m / target_of(second).radius_m

    claim(tmp_path, dumped(second), overwrite=True)
    assert (tmp_path / "target/target.ply").is_file()
    claim(tmp_path, dumped(scenario), overwrite=True)
    assert not list((tmp_path / "target").iterdir())
    (tmp_path / "target/target.yaml").write_text("name: mine\n")
    with pytest.raises(InputError, match="the map would replace it"):
        claim(tmp_path, dumped(scenario), overwrite=True)


def test_a_box_for_a_real_craft_gets_a_warning_that_suggests_mapping(tmp_path):
    (box := tmp_path / "box.yaml").write_text("name: box\nboxes: [{size_m: [4.5, 2, 1.5], centre_m: [0, 0, 0]}]\n")
    changes = {"target": str(box), "truth.target": FRAGMENT, "truth.position_m": [0, -20, 0], "seed": 900}
    scenario = load_scenario("lidar", changes | {"duration_s": 15})
    estimates = navigated(Navigator(scenario), simulate(scenario))
    assert not estimates[8].warning
    assert "target: unknown" in estimates[-1].warning
    assert "target=unknown" in advice(estimates[-1].cause)


def test_the_command_line_and_the_nodes_accept_it():
    for changes in ({}, {"camera.enabled": False}):
        scenario = load_scenario("unknown", changes)
        warm_up(scenario.filter, target := checked_target(scenario, "unknown", simulated=True), scenario)
        assert target.is_unknown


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
