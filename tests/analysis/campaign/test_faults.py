import csv

import numpy as np
import pytest

from relnav import load_scenario
from relnav_analysis.campaign import integrity
from relnav_analysis.campaign.faults import KINDS, FaultySimulator, drawn_fault, with_fault
from relnav_analysis.review.scores import Scores
from relnav_sim_bridge.simulator import Simulator

from support import refusal, relnav


def reading(simulator, instant, source):
    if source == "camera":
        return simulator.image(instant)
    if source == "odometry":
        return np.array(simulator.fix(instant).q_inertial_body)
    return simulator.cloud(instant).points_m if instant.has_cloud else None


@pytest.mark.parametrize("name", KINDS)
def test_each_fault_changes_its_input_from_its_onset_and_not_before(name, envisat):
    fault = next(each for seed in range(900, 999) if len((each := drawn_fault((name,), (1, 1), seed)).sensors) == 2)
    small = {"width": 480, "height": 320, "fx": 480, "fy": 320, "cx": 240, "cy": 160}
    scenario = load_scenario("demo", {"duration_s": 3, "camera": small, "truth.lidar.step_deg": 1})
    runs = Simulator(scenario, envisat), FaultySimulator(with_fault(scenario, envisat, fault), envisat, fault)
    sound, broken = ([reading(run, each, fault.kind.source) for each in run.instants()] for run in runs)
    assert not np.array_equal(sound[-1], broken[-1])
    assert not fault.onset_s or np.array_equal(sound[0], broken[0])


@pytest.mark.parametrize(("silent_s", "warned_s", "is_in_time"), [(3, 7, 1), (4, 0, 0), (0, 11, 0)])
def test_a_run_keeps_a_time_to_alert_of_3_s_with_7_more_that_are_warned(silent_s, warned_s, is_in_time):
    errors, t = np.zeros((20, 12)), np.arange(20.0)
    errors[: silent_s + warned_s, 0] = 6
    scores = Scores(t, np.ones(20), t >= 0, t, errors, np.ones((20, 12)), np.full((20, 2), 5.0), None)
    warnings = [""] * silent_s + ["the camera is frozen"] * (20 - silent_s)
    run = integrity.of_run(scores, warnings, t < 0, drawn_fault(("frozen_camera",), (1, 1), 900))
    with np.errstate(invalid="ignore"):
        row = integrity.figures({key: value[None] for key, value in run.items()})
    assert (row["runs_in_time"], row["silently_misleading_s"]) == (is_in_time, silent_s)
    assert row["past_protection_share"] == (silent_s + warned_s) / 20


def test_the_hostile_campaign_names_each_runs_fault(tmp_path):
    changes = ["first_seed=900", "duration_s=24", "faults={kinds: [frozen_lidar], onset_s: [18, 18]}"]
    relnav("campaign", "hostile", "--runs", 1, "--out", tmp_path, *(f"--set={each}" for each in changes))
    with (tmp_path / "runs.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["fault"], float(row["onset_s"]), row["runs_alerted"]) == ("frozen_lidar", 18, "1")


@pytest.mark.parametrize(("change", "named"), [("faults.kinds=[frozen]", "frozen_"), ("source=fast", "source: pixels")])
def test_a_campaign_of_faults_that_cannot_run_is_refused(tmp_path, change, named):
    assert named in refusal("campaign", "hostile", "--out", tmp_path, "--set", change)
