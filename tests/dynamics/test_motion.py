from datetime import datetime, timezone

import numpy as np
import pytest

from relnav import load_scenario
from relnav_analysis.metrics import state_errors
from relnav_dynamics.orbit import EARTH_RADIUS_M, MU_M3_S2, Orbit
from relnav_dynamics.sun import days_since_j2000, sun_direction, sunlight
from relnav_filter.filter import Filter
from relnav_sim_bridge.flight import Flight

from support import DATA, relnav

CASES = ["torque_free", "gravity_gradient"]


def coast(scenario, target, first, times):
    """The filter's own propagation, from a prior that is all but exact."""
    sigmas = ("position_sigma_m", "velocity_sigma_m_s", "attitude_sigma_rad", "rate_sigma_rad_s")
    prior = dict(
        zip(("position_m", "velocity_m_s", "quaternion", "rate_rad_s"), np.split(first, [3, 6, 10]), strict=True)
    )
    given = {"prior": prior | dict.fromkeys(sigmas, 1e-9), "spin_noise": 0}
    given |= dict.fromkeys(("learn_inertia", "learn_centre_of_mass", "learn_process_noise"), False)
    settings = type(scenario.filter)(**given, gravity_gradient=scenario.truth.gravity_gradient)
    navigation = Filter(settings, target, scenario)
    return np.array([navigation.estimate(t).state for t in times])


def assert_agree(expected, states, metres=1e-3, radians=1e-4):
    errors = state_errors(expected, states)
    assert np.linalg.norm(errors[:, :3], axis=1).max() < metres
    assert np.linalg.norm(errors[:, 6:9], axis=1).max() < radians


@pytest.mark.parametrize("case", CASES)
def test_the_truth_agrees_with_basilisk_over_an_orbit(tmp_path, case):
    relnav("truth", DATA / f"envisat_truth/{case}.yaml", "--out", tmp_path / "truth.csv")
    expected, ours = (
        np.loadtxt(p, delimiter=",", skiprows=1) for p in (DATA / f"envisat_truth/{case}.csv", tmp_path / "truth.csv")
    )
    assert_agree(expected[:, 1:], ours[expected[:, 0].astype(int), 1:])


@pytest.mark.parametrize("case", CASES)
def test_the_filters_propagation_agrees_with_basilisk_over_an_orbit(envisat, case):
    expected = np.loadtxt(DATA / f"envisat_truth/{case}.csv", delimiter=",", skiprows=1)
    scenario = load_scenario(DATA / f"envisat_truth/{case}.yaml")
    assert_agree(expected[:, 1:], coast(scenario, envisat, expected[0, 1:], expected[:, 0]))


def test_the_filter_and_the_truth_agree_under_j2_on_an_eccentric_orbit(envisat):
    orbit = {"semi_major_axis_m": 8e6, "eccentricity": 0.1, "inclination_deg": 50}
    scenario, t = load_scenario("demo", {"orbit": orbit, "perturbations": ["j2"]}), np.arange(0, 3001.0, 100)
    truth = Flight(scenario, envisat).sample(t).relative
    assert_agree(truth, coast(scenario, envisat, truth[0], t))
    assert np.abs(coast(load_scenario("demo", {"orbit": orbit}), envisat, truth[0], t) - truth)[:, :3].max() > 0.05


def test_a_tle_gives_the_orbit_of_its_mean_motion():
    def line(text):
        return text + str(sum(int(c) if c.isdigit() else c == "-" for c in text) % 10)

    tle = (
        line("1 99999U 02009A   26079.50000000  .00000000  00000-0  00000-0 0  999"),
        line("2 99999  98.4300  10.0000 0001200  90.0000 270.0000 14.37500000    1"),
    )
    r, v = Orbit(tle=tle).initial_state().reshape(2, 3)
    axis_m = 1 / (2 / np.linalg.norm(r) - v @ v / MU_M3_S2)
    assert 86400 / (2 * np.pi * np.sqrt(axis_m**3 / MU_M3_S2)) == pytest.approx(14.375, rel=3e-3)
    assert Orbit(tle=tle).start.date().isoformat() == "2026-03-20"
    with pytest.raises(ValueError, match="checksum"):
        Orbit(tle=(tle[0].replace("26079", "26078"), tle[1]))


def test_the_sun_stands_over_the_tropic_at_the_solstice():
    sun = sun_direction(days_since_j2000(datetime(2026, 6, 21, 8, 24, tzinfo=timezone.utc)))
    assert np.allclose(sun, [0, np.cos(np.radians(23.436)), np.sin(np.radians(23.436))], atol=5e-4)


def test_the_shadow_covers_the_arc_that_a_cylinder_would():
    angles = np.linspace(0, 2 * np.pi, 20000)
    light = [sunlight((7.1e6 * np.cos(a), 7.1e6 * np.sin(a), 0.0), (1.0, 0.0, 0.0)) for a in angles]
    assert 1 - np.mean(light) == pytest.approx(np.arcsin(EARTH_RADIUS_M / 7.1e6) / np.pi, abs=2e-4)
