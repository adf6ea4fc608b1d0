"""The guidance on a stand-in for navigation. Each flight is judged by the simulator's truth."""

from dataclasses import replace

import daqp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav_analysis.campaign.closed_loop import Pilot
from relnav_filter.estimate import PointEstimate

from stand_in import NEAR, flight

FAST = {**NEAR, "truth.spin_deg_s": [3.4, 3.5], "goal.hold_s": 20, "duration_s": 400}


def stages(pilot):
    names = [command.stage for command in pilot.commands]
    return [name for k, name in enumerate(names) if not k or name != names[k - 1]]


def once_near(change):
    """Change the estimates from when the chaser is first within 9 m."""
    began = []

    def spoil(estimate, _):
        if not began and np.linalg.norm(estimate.state[:3]) < 9:
            began.append(estimate.t)
        return change(estimate) if began else estimate

    return spoil


def test_it_passes_a_fast_tumble_and_holds_at_the_goal():
    pilot = flight({**FAST, "seed": 900})
    found = pilot.figures([])
    assert stages(pilot) == ["inspect", "close", "hold", "done"]
    assert found["reached"]
    assert found["least_true_clearance_m"] > 1
    assert found["clipped"] == 0


def test_a_transfer_is_safe_wherever_thrust_stops():
    start = {"truth.position_m": [0, -100, 0], "truth.position_within_m": 5, "guidance.inspect_s": 1e4}
    pilot = flight({**start, "seed": 901, "duration_s": 400})
    assert stages(pilot) == ["transfer", "inspect"]
    assert 0 < pilot.figures([])["least_drift_clearance_m"] < 25


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda estimate: replace(estimate, state=None, covariance=None), "there is no pose"),
        (
            lambda estimate: replace(estimate, figures=estimate.figures | {"clearance_m": 0.1}),
            "the clearance is 0.10 m",
        ),
        (lambda estimate: replace(estimate, state=estimate.state * 1.2, warning="they disagree"), "they disagree"),
    ],
    ids=["lost", "near", "wrong"],
)
def test_it_retreats_and_stops_on_a_safe_drift(change, reason):
    pilot = flight({**FAST, "seed": 902, "guidance.attempts": 1}, once_near(change))
    found = pilot.figures([])
    assert stages(pilot)[-3:] == ["retreat", "drift", "stopped"]
    assert pilot.commands[-1].reason == reason
    assert found["least_true_clearance_m"] > 1
    assert found["last_sweep_clearance_m"] > 5


def test_a_chaser_whose_attitude_jumps_retreats_on_its_gyro():
    def spoil(estimate, pilot):
        if np.linalg.norm(estimate.state[:3]) < 9:
            pilot.sense = lambda now, fix: Pilot.sense(pilot, now, upside_down(fix))
        return estimate

    def upside_down(fix):
        turned = Rotation.from_quat(fix.q_inertial_body) * Rotation.from_euler("x", np.pi)
        return replace(fix, q_inertial_body=tuple(turned.as_quat()))

    pilot = flight({**FAST, "seed": 902, "guidance.attempts": 1}, spoil)
    found = pilot.figures([])
    assert pilot.commands[-1].reason == "the chaser's own attitude is not measured"
    assert found["least_true_clearance_m"] > 1
    assert found["last_sweep_clearance_m"] > 5


def test_it_keeps_looking_at_the_target_when_the_bearings_jump_to_something_else():
    def spoil(estimate, _):
        glare = PointEstimate("bearing", np.array([50.0, -60, 0, 0, 0, 0]), np.diag([1e3, 1e3, 1, 1, 1, 1]))
        return replace(estimate, _point=glare) if estimate.t > 10 else estimate

    flown = flight({"seed": 905, "duration_s": 50}, spoil).flown
    assert flown["goal_error_deg"][-1] < 1
    assert flown["delta_v_m_s"][-1] == 0


def test_a_solver_that_fails_means_the_retreat_and_then_another_attempt():
    def spoil(estimate, pilot):
        solver = pilot._guidance._mpc
        failing = (np.full(30, np.nan), 0.0, -1, {})
        solver._solve = (lambda *_: failing) if estimate.t == 40 else daqp.solve
        return estimate

    pilot = flight({**FAST, "seed": 903, "duration_s": 110}, spoil)
    assert stages(pilot)[:5] == ["inspect", "close", "retreat", "inspect", "close"]
    assert pilot.commands[40].reason == "the solver found no thrust that keeps clear"


def test_it_flies_on_through_a_warning_that_is_short_or_that_navigation_has_dealt_with():
    def change(estimate):
        """Of every 20 s, the LiDAR is shut out for 8, the protection levels allow for it for 8, and 4 are in doubt."""
        part = estimate.t % 20 // 8
        figures = estimate.figures | {"fault_tolerant": float(part == 1)}
        return replace(estimate, warning="it is wrong", excluded=("lidar",) if part == 0 else (), figures=figures)

    assert stages(flight({**FAST, "seed": 904}, once_near(change))) == ["inspect", "close", "hold", "done"]
