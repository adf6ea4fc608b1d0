"""The record of a made-up approach, from 100 m to the target at 1 m/s, whose errors are known by construction."""

import hashlib
import json
import math
import shutil

import numpy as np
import pytest

from relnav import Estimate, InputError, __version__, load_scenario, read_run
from relnav._scenario import dumped, target_of
from relnav_analysis.report.run import finish
from relnav_analysis.review.record import record
from relnav_analysis.review.requirements import Requirement
from relnav_analysis.review.scored_run import ScoredRun
from relnav_analysis.run_folder import RunWriter, claim

from support import DATA, refusal, relnav

FROZEN = "lidar: is frozen"


def state(t, error_m=0.0):
    return np.array([error_m, t - 100, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0.0])


def estimate(t):
    """Its error is 0.1 % of the range and its sigma 50 mm, but for 0.3 m from 20 to 25 s, with a warning from 22 s."""
    if t < 5 or 70 <= t < 75:
        return Estimate(t, "acquiring" if t < 5 else "lost", None, None, cause="too wide")
    figures = {"protection_m": 0.35 if t < 24 else 0.2, "protection_rad": 0.01, "fault_tolerant": float(t < 22)}
    warning = FROZEN if 22 <= t < 30 else "chaser/odometry is silent" if 50 <= t < 55 else ""
    error_m = 0.3 if 20 <= t < 25 else 0.001 * (100 - t)
    motion = state(t, error_m), 0.05**2 * np.eye(12)
    excluded = ("lidar",) if 22 <= t < 30 else ()
    return Estimate(t, "tracking", *motion, 40 <= t < 45, 0.0, warning, figures, "camera", warning, "none", excluded)


@pytest.fixture(scope="module")
def approach(tmp_path_factory):
    folder = tmp_path_factory.mktemp("approach")
    changes = {
        "requirements": [{"name": "GNC-3.1", "to_range_m": 50, "position_error_m": 0.06}],
        "truth.burns": [{"at_s": 33, "duration_s": 2, "delta_v_m_s": [0, 0.03, 0.04]}],
    }
    scenario = load_scenario("demo", changes)
    claim(folder, dumped(scenario), overwrite=False)
    with RunWriter(folder, target_of(scenario)) as writer:
        for t in range(100):
            writer.add_estimate(estimate(t))
            writer.add_truth(t, state(t))
    finish(folder, simulated=True)
    return folder


@pytest.mark.parametrize(
    ("stated", "result", "value", "margin", "t"),
    [
        ({"position_error_m": 0.25}, "fail", 0.3, -0.05, 20),
        ({"position_error_m": 0.25, "percentile": 90}, "pass", 0.091, 0.159, 9),
        ({"position_error_m": 0.06, "from_range_m": 10, "to_range_m": 50}, "pass", 0.05, 0.01, 50),
        ({"position_error_percent": 0.2, "from_s": 21, "to_s": 24}, "fail", 30 / 76, 0.2 - 30 / 76, 24),
        ({"pose_share": 0.95, "to_range_m": 50}, "fail", 0.9, -0.05, 70),
        ({"misleading_s": 5}, "pass", 5, 0, 20),
        ({"misleading_in_silence_s": 0}, "fail", 2, -2, 20),
        ({"protection_deg": 1}, "pass", math.degrees(0.01), 1 - math.degrees(0.01), 5),
        ({"position_error_m": 1, "to_s": 600}, "untested", 0.3, 0.7, 20),
        ({"position_error_m": 1, "from_range_m": 200}, "untested", None, None, None),
        ({"position_error_m": 1, "from_s": 70, "to_s": 74}, "untested", None, None, None),
    ],
)
def test_each_limit_is_judged_over_its_span_with_its_margin(approach, stated, result, value, margin, t):
    (check,) = record(ScoredRun.of(read_run(approach)), [Requirement(name="R", **stated)])["requirements"]
    assert (check["result"], bool(check["note"])) == (result, result == "untested")
    assert (check["value"], check["margin"], check["t"]) == pytest.approx((value, margin, t))


def test_without_truth_an_error_is_untested_and_a_gap_keeps_its_range(approach, tmp_path):
    (shutil.copytree(approach, tmp_path / "run") / "truth.csv").unlink()
    stated = Requirement(name="R", to_range_m=50.5, position_error_m=1, pose_share=0.5, misleading_s=0)
    checks = record(ScoredRun.of(read_run(tmp_path / "run")), [stated])["requirements"]
    assert [(check["result"], check["value"]) for check in checks] == [
        ("untested", None),
        ("pass", 0.9),
        ("untested", None),
    ]
    relnav("report", tmp_path / "run", "--strict", status=3)


def test_the_summary_has_the_worst_errors_the_integrity_the_events_and_the_verdict(approach):
    summary = json.loads((approach / "summary.json").read_text())
    assert (summary["worst_error"]["position_mm"], summary["worst_error_t"]["position_mm"]) == (300, 20)
    assert summary["protection"]["exceeded_share"] == pytest.approx(1 / 90)
    assert summary["protection"]["fault_tolerant_share"] == pytest.approx(17 / 90)
    assert [(event["t"], event["end_t"], event["text"]) for event in summary["events"]] == [
        (5, None, "The first pose"),
        (20, 25, "An error is over 5 sigma"),
        (22, 30, "lidar is excluded"),
        (22, 30, f"Warning: {FROZEN}"),
        (24, 25, "An error is past its protection level"),
        (33, 35, "A burn of 0.05 m/s"),
        (40, 45, "Eclipse"),
        (50, 55, "odometry is silent"),
        (70, 75, "No pose: too wide"),
    ]
    assert summary["verdict"]["grade"] == "warning"
    for reason in ("lidar was excluded for 8 s", f"warned for 8 s: {FROZEN}.", "protection level for 1 s", "1 of 1"):
        assert reason in summary["verdict"]["reason"]


def test_strict_gives_the_result_as_the_exit_status(approach, tmp_path):
    page = ["--out", tmp_path / "page.html"]
    said = relnav("report", approach, "--strict", *page).stdout
    assert "pass     GNC-3.1: position_error_m is 0.05, margin +0.01 (limit 0.06, range to 50 m)" in said
    (tmp_path / "harder.yaml").write_text("requirements: [{name: all, position_error_m: 0.1}]")
    harder = ["--requirements", tmp_path / "harder.yaml", *page]
    assert "Verdict: bad" in relnav("report", approach, *harder).stdout
    relnav("report", approach, "--strict", *harder, status=3)
    assert "nothing could fail" in refusal("report", DATA / "release_0_1/run", "--strict", *page)


@pytest.mark.parametrize(
    ("stated", "line"),
    [
        ({"postion_error_m": 1}, "requirements.0.postion_error_m: unknown key; did you mean 'position_error_m'"),
        ({"position_error_m": 0}, "requirements.0.position_error_m: should be greater than 0, not 0"),
        ({"pose_share": 99}, "requirements.0.pose_share: should be less than or equal to 1, not 99"),
        ({"pose_share": 1, "percentile": 0.99}, "requirements.0.percentile: should be greater than or equal to 50"),
        ({"pose_share": 1, "from_range_m": 50, "to_range_m": 5}, "'R' has an empty span: from_range_m is 50"),
        ({"from_s": 5}, "'R' has no limit"),
    ],
)
def test_an_unknown_key_or_an_impossible_limit_is_named(stated, line):
    with pytest.raises(InputError, match=line):
        load_scenario("demo", {"requirements": [{"name": "R", **stated}]})


def test_the_hashes_are_of_the_files_as_the_run_found_them(tmp_path):
    box = shutil.copytree(DATA / "box_blackout", tmp_path / "box")
    (box / "few.csv").write_text("".join((box / "detections.csv").read_text().splitlines(True)[:20]))
    relnav("process", box / "few.csv", "--set", "seed=900", "--out", tmp_path / "run")
    used = (box / "target.yaml").read_bytes()
    (box / "target.yaml").write_bytes(used + b"\n# changed since\n")
    summary = finish(tmp_path / "run")
    assert [summary[key] for key in ("version", "seed", "model_sha256")] == [__version__, 900, None]
    assert summary["target_sha256"] == hashlib.sha256(used).hexdigest()
