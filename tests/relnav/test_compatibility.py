"""The releases 6a74b89 and 43a2ac2: their names still work and their files still open.

Each release wrote its own stored files, and `surface.py` made its `names.txt` from a run of `demo`. The stored runs are
12 s of `demo` and 10 s of `derelict`, through a camera of 960 x 640. The model that 43a2ac2 ships is of version 1, so
its exporter wrote `untrained.onnx`: a version 2 file whose three networks are one random layer each.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from relnav import Navigator, load_scenario, read_run, simulate
from relnav._campaign import load_plan
from relnav._scenario import read_parameter_file, resolve
from relnav_analysis.campaign.bank import read_bank
from relnav_analysis.metrics import run_errors
from relnav_perception.camera.model import read_card

from support import DATA, ROOT, relnav

FIRST = DATA / "release_0_1"
SECOND = DATA / "release_43a2ac2"


@pytest.mark.xdist_group("live")
def test_every_released_name_is_still_there(live_run):
    command = [sys.executable, Path(__file__).with_name("surface.py"), ROOT, live_run]
    today = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    released = {name for release in (FIRST, SECOND) for name in (release / "names.txt").read_text().splitlines()}
    assert sorted(released - set(today)) == []


@pytest.mark.parametrize(
    ("release", "figures"),
    [(FIRST, "6.53 mm, 0.1284 deg, SNEES 0.55"), (SECOND, "66.98 mm, 0.2383 deg, SNEES 0.73")],
    ids=["6a74b89", "43a2ac2"],
)
def test_a_run_folder_and_the_estimates_in_its_bag_give_the_figures_that_they_gave(tmp_path, release, figures):
    stored = shutil.copytree(release / "run", tmp_path / "run")
    then = read_run(stored).summary
    for source in (stored, stored / "bag"):
        assert relnav("report", source).stdout.startswith(f"RMS error from 0 s: {figures}\n")
    assert read_run(stored).summary["rms_error"] == pytest.approx(then["rms_error"])


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=["6a74b89", "43a2ac2"])
def test_a_bag_is_navigated_with_its_target_file_and_a_version_1_model(tmp_path, release):
    files = ["--set", f"target={release / 'envisat.yaml'}", "--set", f"detector.model={FIRST / 'envisat.onnx'}"]
    relnav("process", release / "run/bag", *files, "--out", tmp_path)
    run = read_run(tmp_path)
    assert run.estimate["mode"][-1] == "tracking"
    assert np.linalg.norm(run_errors(run)[-1, :3]) < 0.15


@pytest.mark.parametrize(("release", "counts"), [(FIRST, (5, 5)), (SECOND, (8, 15))], ids=["6a74b89", "43a2ac2"])
def test_scenarios_campaigns_parameters_and_recorded_errors_load(envisat, release, counts):
    scenarios = [load_scenario(path) for path in (release / "config/scenarios").iterdir()]
    plans = [load_plan(str(path), {}) for path in (release / "config/campaigns").iterdir()]
    assert (len(scenarios), len(plans)) == counts
    assert resolve(read_parameter_file(release / "config/navigation.yaml"), "parameters").target == "envisat"
    bank = read_bank(release / "envisat_errors.npz", envisat)
    assert bank["cloud_lasting"].shape == (len(bank["view"]), 7, 7)
    assert bank["cloud_lasting"].any() == (release == SECOND)  # version 1 did not record it


def test_a_saved_calibration_is_where_the_filter_starts():
    changes = {"filter.calibration_file": str(SECOND / "run/calibration.yaml"), "truth.draw_prior": True}
    figures = Navigator(load_scenario(SECOND / "run/scenario.yaml", changes)).estimate(0).figures
    saved = {
        "lidar_x_m": 8.2987e-4,
        "lidar_rx_rad": 4.4262e-3,
        "lidar_clock_s": -0.041456,
        "sd_lidar_clock_s": 0.021036,
        "focal_scale": 1.002373,
        "accelerometer_x_m_s2": -1.1511e-5,
    }
    assert {name: figures[name] for name in saved} == pytest.approx(saved, rel=1e-4)


def test_a_version_2_model_opens_whole_and_runs():
    scenario = load_scenario(SECOND / "run/scenario.yaml", {"detector.model": str(SECOND / "untrained.onnx")})
    card = read_card(SECOND / "untrained.onnx", scenario.detector)
    assert (len(card.anchors.points_m), card.variance_scale, card.own_images) == (64, 1.5, 3)
    assert card.steps == {"finder": 3, "namer": 4}
    navigator = Navigator(scenario)
    navigator.add_image(0, next(simulate(scenario)).image)
    assert navigator.estimate(0).mode == "acquiring"
