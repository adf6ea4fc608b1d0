import csv
import json
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

from relnav import load_scenario
from relnav._campaign import load_plan
from relnav_analysis.campaign.bank import BUNDLED, read_bank
from relnav_analysis.campaign.plan import MarkerNoise
from relnav_analysis.campaign.sources import CloudSource, FastSource, MarkerSource
from relnav_analysis.campaign.trial import CALIBRATED, Flown, Log, outcome, run_seed
from relnav_sim_bridge.simulator import Simulator

from support import RELNAV, ROOT, refusal, relnav, started, wait_for

CAMPAIGN = """
runs: 6
first_seed: 900
scenarios:
  short:
    scenario: paper
    set:
      duration_s: 200
      filter.calibrate: false
      requirements: [{name: =R1, from_s: 60, position_error_m: 0.05}]
variants:
  default: {}
  twin: {}
  blind: {markers: [A], use_cloud: false, use_depth: false, preset: paper, spin_noise: 0.5}
comparisons: [[short/default, short/twin]]
"""


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    (folder / "mine.yaml").write_text(CAMPAIGN)
    relnav("campaign", folder / "mine.yaml", "--workers", "1", "--out", folder / "out")
    return folder


@pytest.mark.xdist_group("campaign")
def test_variants_see_the_same_measurements_and_a_diverged_run_is_counted(local):
    default, twin, blind = table(local / "out/summary.csv")
    assert {**default, "case": ""} == {**twin, "case": ""}
    assert (default["source"], default["diverged"], blind["diverged"], blind["runs"]) == ("fast", "0", "6", "6")
    assert float(default["position_mm"]) < 5
    assert float(default["overconfident_share"]) < 0.05
    (compared,) = table(local / "out/comparisons.csv")
    assert [float(compared[key]) for key in ("position", "median_attitude", "median_attitude_high")] == [1, 1, 1]
    assert len({row["position_mm"] for row in table(local / "out/runs.csv")[:6]}) == 6


@pytest.mark.xdist_group("campaign")
def test_a_case_meets_a_limit_only_if_every_run_does_and_strict_says_so(local):
    said = relnav("campaign", local / "mine.yaml", "--strict", "--out", local / "out", status=3).stdout
    assert "Requirements: 2 of 3 limits met" in said
    default, _, blind = table(local / "out/requirements.csv")
    assert [default[key] for key in ("requirement", "result", "runs_passed")] == ["'=R1", "pass", "6"]
    assert (blind["result"] != "pass", blind["runs_passed"]) == (True, "0")
    worst_m = {}
    for seed in range(900, 906):
        with np.load(local / f"out/seeds/{seed}.npz") as stored:
            worst_m[seed] = np.linalg.norm(stored["0.errors"][60:, :3], axis=1).max()
    assert int(default["worst_seed"]) == max(worst_m, key=worst_m.get)
    assert float(default["margin"]) == pytest.approx(0.05 - max(worst_m.values()), abs=1e-6)
    assert "nothing could fail" in refusal("campaign", "robustness", "--strict", "--out", local / "other")


@pytest.mark.xdist_group("campaign")
def test_a_campaign_resumes_only_what_is_missing_and_only_itself(local):
    before, kept = (local / "out/summary.csv").read_text(), (local / "out/seeds/900.npz").stat().st_mtime_ns
    (local / "out/seeds/903.npz").unlink()
    relnav("campaign", local / "mine.yaml", "--out", local / "out")
    assert ((local / "out/summary.csv").read_text(), (local / "out/seeds/900.npz").stat().st_mtime_ns) == (before, kept)
    assert "something other" in refusal(
        "campaign", local / "mine.yaml", "--set", "camera.fx=900", "--out", local / "out"
    )


@pytest.mark.xdist_group("campaign")
def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(local, tmp_path):
    dask, card = Path(sys.executable).with_name("dask"), tmp_path / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    (elsewhere := tmp_path / "workers").mkdir()
    with ExitStack() as stack:
        stack.enter_context(
            started([dask, "scheduler", *loopback, "--port", "0", "--scheduler-file", card], cwd=elsewhere)
        )
        wait_for(lambda: card.exists() and card.read_text().strip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        worker = [dask, "worker", address, *loopback, "--nthreads", "1", "--no-nanny", "--name"]
        workers = [stack.enter_context(started([*worker, name], cwd=elsewhere)) for name in ("doomed", "spared")]
        watcher = stack.enter_context(Client(address))
        watcher.wait_for_workers(2, 120)
        doomed = next(place for place, info in watcher.scheduler_info()["workers"].items() if info["name"] == "doomed")
        client = stack.enter_context(
            started([*RELNAV, "campaign", local / "mine.yaml", "--scheduler", address, "--out", tmp_path / "out"])
        )
        wait_for(lambda: any(key.startswith("run_seed") for key in watcher.processing()[doomed]))
        workers[0].kill()
        assert client.wait(300) == 0
    assert (tmp_path / "out/runs.csv").read_text() == (local / "out/runs.csv").read_text()
    assert not list(elsewhere.rglob("*.npz"))


def test_the_fast_source_keeps_the_errors_correlation_in_time_and_its_drop_outs(envisat):
    scenario = load_scenario("paper", {"duration_s": 1000, "seed": 900})
    simulator, bank = Simulator(scenario, envisat), read_bank(BUNDLED, envisat)
    source, errors = FastSource(scenario, envisat, simulator, bank), np.full((1001, 18, 2), np.nan)
    for row, now in zip(errors, simulator.instants(), strict=True):
        corners = source.measure(now).corners["camera"]
        points = simulator.camera_sight(now)[0].place(envisat.markers_m)
        row[corners.marker] = corners.pixels - scenario.camera.project(points)[corners.marker]

    def lag_one(values):
        return np.nanmean(np.sign(values[1:] * values[:-1]))

    assert lag_one(errors) == pytest.approx(lag_one(bank["corners"][..., :2]), abs=0.07)
    assert lag_one(errors) > 0.1
    assert np.isnan(errors).mean() == pytest.approx(np.isnan(bank["corners"][..., 0]).mean(), abs=0.07)


def test_the_pixel_source_and_a_recorded_bank_of_ones_own_both_run(tmp_path):
    relnav("record-errors", "demo", "--set", "duration_s=12", "--out", tmp_path / "own.npz")
    (tmp_path / "c.yaml").write_text(
        "runs: 1\nerrors: own.npz\nscore_from_s: 9\nscenarios: {a: {scenario: demo, set: {duration_s: 12}}}"
    )
    for source in ("pixels", "clouds", "fast"):
        relnav("campaign", tmp_path / "c.yaml", "--set", f"source={source}", "--out", tmp_path / source)
        (row,) = table(tmp_path / source / "summary.csv")
        assert row["source"] == source
        assert float(row["position_mm"]) < 100


def test_recorded_corners_are_seen_through_the_true_lens_and_their_depths_are_left_to_the_cloud(envisat):
    found = []
    for scale in (1, 1.02):
        scenario = load_scenario("field", {"seed": 900, "duration_s": 1, "truth.rig.focal_scale": scale})
        simulator = Simulator(scenario, envisat)
        source = CloudSource(scenario, envisat, simulator, read_bank(BUNDLED, envisat))
        measured = source.measure(next(simulator.instants()))
        corners, scan = measured.corners["camera"], measured.clouds["lidar"]
        found.append(corners.pixels - (960, 640))
    assert found[1] == pytest.approx(1.02 * found[0], abs=0.1)
    assert np.isnan(corners.depth_m).all()
    assert 0.1 < np.ptp(scan.times_s) < 0.5


def test_a_calibration_is_scored_by_its_own_sigma_where_it_is_estimated():
    (case,) = load_plan("field", {"duration_s": 3}).cases
    log, clock = Log(case.scenario, case, None), CALIBRATED.index("lidar_clock_s")
    state = np.tile([0, -30, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0.0], (4, 1))
    log.state[1:], log.covariance[1:] = state[1:], np.eye(12)
    log.calibration[1:, :, clock] = [[0.02, 0.01], [0.03, 0.01], [0.0, 0.01]]
    scored = outcome(log, Flown(state, np.full((4, len(CALIBRATED)), 0.03), np.zeros(4, bool)), 0, np.eye(3))
    assert scored["calibration_z_squares"][clock] == pytest.approx(1 + 0 + 9)
    assert scored["calibration_seconds"].tolist() == [3 * (n == clock) for n in range(len(CALIBRATED))]


@pytest.mark.parametrize("name", [path.stem for path in sorted((ROOT / "config/campaigns").iterdir())])
def test_a_bundled_campaign_loads(name):
    assert load_plan(name, {}).labels


def test_the_marker_source_has_the_stated_noise_with_a_level_that_wanders(envisat):
    world = load_scenario("demo", {"duration_s": 3000, "seed": 900, "truth.dark_spans_s": []})
    simulator = Simulator(world, envisat)
    source = MarkerSource(world, simulator, MarkerNoise(sigma_px=5, depth_sigma_m=0.2, level_spread=0.5))
    errors = []
    for instant in simulator.instants():
        corners = source.measure(instant).corners["camera"]
        points = simulator.camera_sight(instant)[0].place(envisat.markers_m[corners.marker])
        errors.append(np.column_stack([corners.pixels - world.camera.project(points), corners.depth_m - points[:, 2]]))
    assert 6 < np.mean([len(frame) for frame in errors]) < 17
    errors = np.concatenate(errors) - (0, 0, 0.1)
    assert np.sqrt(np.mean(errors**2, axis=0)) == pytest.approx([5, 5, 0.2], rel=0.1)
    assert np.mean(errors[:, 0] ** 4) / np.mean(errors[:, 0] ** 2) ** 2 == pytest.approx(
        3 * np.exp(4 * 0.5**2), rel=0.35
    )


def test_the_papers_filter_is_unbiased_in_the_papers_conditions_though_its_depths_are_very_noisy(tmp_path):
    (path := tmp_path / "noisy.yaml").write_text("""
source: markers
marker_noise: {sigma_px: 10, depth_sigma_m: 1.5, level_spread: 0}
scenarios:
  lit:
    scenario: paper
    set: {duration_s: 900, truth.shake: {shift_px: 0, roll_deg: 0, burst_share: 0}, truth.lidar.bias_m: 0}
variants:
  plain: {preset: paper, measurement: points, pixel_sigma_px: 10, depth_sigma_m: 1.5, lidar_bias: false,
          depth_gate_m: 100, r_adaptation: none, q_adaptation: none, use_names: true}
""")
    (scored,) = run_seed(load_plan(str(path), {}), 900, None)
    assert 0.2 < scored["nees"] / scored["seconds"][1] < 2.5
