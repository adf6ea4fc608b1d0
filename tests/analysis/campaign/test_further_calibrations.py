import csv

from relnav._campaign import load_plan
from relnav_analysis.campaign.bank import BUNDLED, read_bank
from relnav_analysis.campaign.results import write_results
from relnav_analysis.campaign.trial import run_seed

CAMPAIGN = """
runs: 1
score_from_s: 10
scenarios:
  plain: {scenario: field, set: {duration_s: 20}}
  rig: {scenario: field, set: {duration_s: 20, cameras.wide: {}, lidars.aft: {}, imu.gyro: true}}
"""


def test_the_tables_give_the_calibration_error_of_each_sensor_that_a_case_has(tmp_path):
    (tmp_path / "mine.yaml").write_text(CAMPAIGN)
    plan = load_plan(str(tmp_path / "mine.yaml"), {})
    said = write_results(plan, {7: run_seed(plan, 7, read_bank(BUNDLED, plan.cases[0].target))}, failed=0, out=tmp_path)
    plain, rig = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    for name in ("wide_rz_rad", "wide_focal_scale", "aft_x_m", "aft_bias_m", "gyro_x_rad_s"):
        assert plain[f"rmse_{name}"] == ""
        assert float(rig[f"rmse_{name}"]) > 0
        assert float(rig[f"z2_{name}"]) < 16
        assert name in said.text
