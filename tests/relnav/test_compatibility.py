"""Release 0.1, commit 6a74b89: its names still work and its files still open.

`surface.py` made `names.txt` from that commit. The run is 12 s of `demo` through a camera of 960 x 640.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from relnav import load_scenario, read_run
from relnav._campaign import load_plan
from relnav._scenario import read_parameter_file, resolve
from relnav_analysis.campaign.bank import read_bank
from relnav_analysis.metrics import run_errors

from support import DATA, ROOT, relnav

RELEASE = DATA / "release_0_1"


@pytest.mark.xdist_group("live")
def test_every_released_name_is_still_there(live_run):
    command = [sys.executable, Path(__file__).with_name("surface.py"), ROOT, live_run]
    today = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    assert sorted(set((RELEASE / "names.txt").read_text().splitlines()) - set(today)) == []


def test_its_run_folder_and_the_estimates_in_its_bag_give_the_figures_that_they_gave(tmp_path):
    stored = shutil.copytree(RELEASE / "run", tmp_path / "run")
    then = read_run(stored).summary
    for source in (stored, stored / "bag"):
        assert relnav("report", source).stdout.startswith("RMS error from 0 s: 6.53 mm, 0.1284 deg, SNEES 0.55\n")
    assert read_run(stored).summary["rms_error"] == pytest.approx(then["rms_error"])


def test_its_bag_is_navigated_with_its_target_file_and_its_model(tmp_path):
    files = ["--set", f"target={RELEASE / 'envisat.yaml'}", "--set", f"detector.model={RELEASE / 'envisat.onnx'}"]
    relnav("process", RELEASE / "run/bag", *files, "--out", tmp_path)
    run = read_run(tmp_path)
    assert run.estimate["mode"][-1] == "tracking"
    assert np.linalg.norm(run_errors(run)[-1, :3]) < 0.15


def test_its_scenarios_campaigns_parameters_and_recorded_errors_load(envisat):
    scenarios = [load_scenario(path) for path in (RELEASE / "config/scenarios").iterdir()]
    plans = [load_plan(str(path), {}) for path in (RELEASE / "config/campaigns").iterdir()]
    assert (len(scenarios), len(plans)) == (5, 5)
    assert resolve(read_parameter_file(RELEASE / "config/navigation.yaml"), "parameters").target == "envisat"
    bank = read_bank(RELEASE / "envisat_errors.npz", envisat)
    assert bank["cloud_lasting"].shape == (len(bank["view"]), 7, 7)
