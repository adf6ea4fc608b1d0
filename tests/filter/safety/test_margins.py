import numpy as np
import pytest

from relnav import Estimate, InputError, Navigator, load_scenario
from relnav_filter.estimate import PointEstimate
from relnav_filter.safety.margins import Safety
from relnav_geometry.mesh import Box, assemble
from relnav_geometry.target import Target
from relnav_perception.keep_out import SolidSphere
from relnav_sim_bridge.flight import Flight

ROD = Target("rod", (), np.empty((0, 3)), None, assemble([Box(size_m=(20, 2, 2), centre_m=(0, 0, 0))]))
SWEEP_M = np.sqrt(102)
LEVELS = {"protection_m": 0.3, "protection_rad": 0.01}


def figures(position_m, velocity_m_s=(0, 0, 0), rate_rad_s=(0, 0, 0), shape=None):
    state = np.array([*position_m, *velocity_m_s, 0, 0, 0, 1, *rate_rad_s], float)
    estimate = Estimate(0.0, "tracking", state, np.eye(12) * 1e-6, figures=LEVELS)
    return Safety(ROD, 1.0, shape).assessed(estimate, 0.0).figures


def test_the_clearance_is_the_gap_less_the_protection_levels():
    beside = figures((0, -6, 0))
    assert beside["clearance_m"] == pytest.approx(5 - 1 - 0.3 - 6 * 0.01)
    assert beside["sweep_clearance_m"] == pytest.approx(6 - SWEEP_M - 1 - 0.3)
    assert figures((0, -6, 0), shape=SolidSphere(4.0))["clearance_m"] == pytest.approx(2 - 1 - 0.3)


def test_the_closest_approach_sees_the_arm_swing_past_a_chaser_that_is_leaving():
    found = figures((0, -11, 0), velocity_m_s=(0, -0.05, 0), rate_rad_s=(0, 0, np.pi / 40))
    # A corner points at the chaser when the rod has turned a right angle less atan(1 / 10), after 18.7 s.
    assert found["closest_approach_s"] == pytest.approx(18.7, abs=0.8)
    assert found["closest_approach_m"] == pytest.approx(11 + 0.05 * 18.7 - np.sqrt(101) - 1, abs=0.05)


def test_without_an_attitude_the_target_fills_its_sweep_and_the_drift_is_that_of_the_simulator(envisat):
    world = load_scenario("demo", {"truth.position_m": [-60, -500, 30], "truth.velocity_m_s": [-0.2, 0.11, 0.0]})
    t = np.arange(0, 6000.0, 5)
    truth = Flight(world, envisat).sample(t).relative
    ranges_m = np.linalg.norm(truth[:, :3], axis=1)
    point = PointEstimate("position", truth[0, :6], np.eye(6))
    found = Safety(ROD, 1.0).assessed(Estimate(0.0, "acquiring", None, None, _point=point), 7144600.0).figures
    assert 1000 < t[ranges_m.argmin()] < 5900
    assert found["closest_approach_s"] == pytest.approx(t[ranges_m.argmin()], rel=0.03)
    assert found["closest_approach_m"] == pytest.approx(ranges_m.min() - SWEEP_M - 1, abs=5)
    assert 3 < ranges_m[0] - SWEEP_M - 1 - found["clearance_m"] < 12


def test_a_prediction_with_planned_thrust_follows_that_burn_and_leaves_no_trace(envisat):
    prior = {"position_sigma_m": 1e-6, "velocity_sigma_m_s": 1e-8, "attitude_sigma_rad": 1e-6, "rate_sigma_rad_s": 1e-8}
    burn = {"at_s": 10, "duration_s": 10, "delta_v_m_s": [0, -0.1, 0.05]}
    known = {"filter.prior": prior, "filter.learn_inertia": False, "filter.learn_centre_of_mass": False}
    world = load_scenario("demo", {"truth.draw_prior": True, "truth.burns": [burn], **known})
    navigator = Navigator(world)
    navigator.estimate(0)
    coasting = navigator.predict(60)
    planned = navigator.predict(60, thrust=[(10, 20, [0, -0.01, 0.005])])
    assert planned.state[:3] == pytest.approx(Flight(world, envisat).sample(np.array([60.0])).relative[0, :3], abs=0.01)
    assert planned.sigmas[3] > 2 * coasting.sigmas[3]
    assert planned.figures["sweep_clearance_m"] < coasting.figures["sweep_clearance_m"] - 4
    assert np.array_equal(navigator.predict(60).state, coasting.state)
    for thrust in ([(20, 10, [0, 0, 0])], [0, 10, [0, 0, 0]], [(0, 10, [0, np.nan, 0])]):
        with pytest.raises(InputError, match=r"^thrust: "):
            navigator.predict(60, thrust)
