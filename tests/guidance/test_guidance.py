"""The guidance on a stand-in for navigation. Each flight is judged by the simulator's truth."""

from dataclasses import replace

import daqp
import numpy as np
import pytest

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


def test_a_solver_that_fails_means_the_retreat_and_then_another_attempt():
    def spoil(estimate, pilot):
        solver = pilot._guidance._mpc
        failing = (np.full(30, np.nan), 0.0, -1, {})
        solver._solve = (lambda *_: failing) if estimate.t == 40 else daqp.solve
        return estimate

    pilot = flight({**FAST, "seed": 903, "duration_s": 110}, spoil)
    assert stages(pilot)[:5] == ["inspect", "close", "retreat", "inspect", "close"]
    assert pilot.commands[40].reason == "the solver found no thrust that keeps clear"


def test_it_flies_on_through_a_short_warning_and_a_sensor_that_is_shut_out():
    def change(estimate):
        return replace(estimate, warning="the LiDAR is wrong", excluded=("lidar",) if estimate.t % 4 == 0 else ())

    assert stages(flight({**FAST, "seed": 904}, once_near(change))) == ["inspect", "close", "hold", "done"]
