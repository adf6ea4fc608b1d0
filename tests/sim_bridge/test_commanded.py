import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import InputError, Simulation, load_scenario, simulate
from relnav_geometry.target import load_target
from relnav_sim_bridge.flight import Flight
from relnav_sim_bridge.simulator import Simulator

BLIND = {"seed": 900, "truth.silent_spans_s": [[0, 1e6]]}
BENCH = {**BLIND, "orbit": None, "perturbations": [], "truth.velocity_m_s": [0, 0, 0]}


def flown(changes, seconds, *wrench, scenario="demo"):
    simulation = Simulation(load_scenario(scenario, changes))
    for _ in range(seconds):
        simulation.step(*wrench)
    return simulation


def test_with_no_force_the_readings_are_those_of_the_script():
    scenario = load_scenario("derelict", {"seed": 900, "duration_s": 2})
    simulation = Simulation(scenario)
    *_, scripted = simulate(scenario)
    simulation.step([0, 0, 0])
    commanded = simulation.step([0, 0, 0])
    assert commanded.truth == pytest.approx(scripted.truth, abs=1e-9)
    assert commanded.odometry == pytest.approx(scripted.odometry, abs=1e-6)
    assert commanded.cloud == pytest.approx(scripted.cloud, abs=1e-4)
    assert np.array_equal(commanded.image, scripted.image)
    with pytest.raises(InputError, match="the scenario has ended"):
        simulation.step([0, 0, 0])


@pytest.mark.parametrize("torque", [None, [0, 0, 0]])
def test_a_force_in_orbit_does_what_the_same_scripted_burn_does(torque):
    burn = {"at_s": 0, "duration_s": 20, "delta_v_m_s": [1.0, -0.5, 0.25]}
    *_, scripted = simulate(load_scenario("demo", {**BLIND, "duration_s": 20, "truth.burns": [burn]}))
    simulation = flown(BLIND, 20, [80, -40, 20], torque)
    assert simulation.reading.truth[:6] == pytest.approx(scripted.truth[:6], abs=1e-4)
    assert simulation.reading.thrust_m_s2 == pytest.approx([0.05, -0.025, 0.0125])
    assert simulation.delta_v_m_s == pytest.approx(np.linalg.norm(burn["delta_v_m_s"]))


def test_a_torque_turns_the_body_and_the_force_turns_with_it():
    simulation = flown(BENCH, 10, [0, 0, 0], [0, 0, 20])
    assert Rotation.from_quat(simulation.reading.odometry[6:]).as_rotvec() == pytest.approx([0, 0, 0.5])
    for _ in range(20):  # at 0.1 rad/s, from 0.5 rad to 2.5
        reading = simulation.step([160, 0, 0], [0, 0, 0])
    assert reading.rate_rad_s == pytest.approx([0, 0, 0.1])
    assert reading.odometry[3:6] == pytest.approx([np.sin(2.5) - np.sin(0.5), np.cos(0.5) - np.cos(2.5), 0], abs=1e-4)


def test_without_a_torque_it_keeps_to_its_pointing_unless_that_is_free():
    for pointing, turn_rad in (("lvlh", 0.0), ("free", 0.015)):
        simulation = flown({**BENCH, "truth.pointing": pointing}, 1, [0, 0, 0], [20, 0, 0])
        attitude = Rotation.from_quat(simulation.step([0, 0, 0]).odometry[6:])
        assert attitude.magnitude() == pytest.approx(turn_rad, abs=1e-9)


def test_thrust_is_as_wrong_as_the_scenario_says_and_a_small_impulse_is_not_given():
    errors = {"truth.thrust": {"scale_error": 0.03, "turn_deg": 1, "least_impulse_n_s": 0.5}}
    gains = np.array([flown(BENCH | errors, 1, 160 * axis).reading.odometry[3:6] / 0.1 for axis in np.eye(3)]).T
    scale = np.cbrt(np.linalg.det(gains))
    assert abs(scale - 1) == pytest.approx(0.03)
    assert np.degrees(Rotation.from_matrix(gains / scale).magnitude()) == pytest.approx(1)
    assert flown(BENCH | errors, 2, [0.49, -0.49, 0]).delta_v_m_s == 0
    assert flown(BENCH | errors, 2, [0.51, 0.49, 0]).delta_v_m_s == pytest.approx(scale * 1.02 / 1600)


def test_a_wrench_past_the_limits_is_clipped_and_counted_and_one_that_is_not_finite_is_refused():
    simulation = flown(BENCH, 1, [500, -100, 0], [0, 0, -31])
    assert simulation.reading.thrust_m_s2 == pytest.approx([0.125, -0.0625, 0])
    assert simulation.reading.rate_rad_s == pytest.approx([0, 0, -0.0075])
    simulation.step([200, 0, 0], [30, 0, 0])
    assert simulation.clipped == 1
    for name, wrench in (("force_n", [[0, np.nan, 0]]), ("force_n", ["up"]), ("torque_n_m", [[0, 0, 0], [np.inf] * 3])):
        with pytest.raises(InputError, match=f"^{name}: give three finite numbers"):
            simulation.step(*wrench)
    assert simulation.reading.t == 2


def test_a_drawn_start_is_within_its_box_and_does_not_drift():
    changes = {"truth.position_m": [0, -3000, 0], "truth.position_within_m": 100, "truth.velocity_m_s": None}
    offsets_m = []
    for seed in (900, 901, 902):
        world = load_scenario("field", {**changes, "seed": seed, "perturbations": ["j2"]})
        first, last = Flight(world, load_target("envisat")).sample(np.array([0.0, 6010.0])).relative[:, :3]
        offsets_m.append(first - [0, -3000, 0])
        assert np.linalg.norm(last - first) < 5
    assert 50 < np.abs(offsets_m).max() < 100


def test_the_sensors_slow_down_beyond_the_far_range(envisat):
    changes = {"truth.position_m": [0, -212.5, 0], "truth.velocity_m_s": [0, 1, 0], "truth.far_range_m": 200}
    simulator = Simulator(load_scenario("demo", {**changes, "duration_s": 15}), envisat, commanded=True)
    assert [now.t for now in simulator.instants() if now.cameras and now.lidars] == [0, 10, 13, 14, 15]
