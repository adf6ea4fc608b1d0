from contextlib import suppress

import numpy as np
import pytest

from relnav import Estimate, InputError, load_scenario, read_run
from relnav._scenario import dumped
from relnav_analysis.metrics import headline
from relnav_analysis.report.run import finish
from relnav_analysis.run_folder import RunWriter, claim, read_table
from relnav_filter.estimate import PointEstimate
from relnav_filter.safety.margins import Safety
from relnav_filter.saving.calibration_file import stated_calibration
from relnav_geometry.measurements import Corners

from support import DATA

AT_REST = np.array([0, -30, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0.0])


def posed(t, **figures):
    return Estimate(t, "tracking", AT_REST, np.eye(12), figures=figures, datum="camera")


def unposed(t, cause):
    return Estimate(t, "acquiring", None, None, cause=cause)


def written(folder, target, estimates, scenario="demo", **changes):
    claim(folder, dumped(load_scenario(scenario, changes)), overwrite=True)
    with RunWriter(folder, target) as writer:
        for estimate in estimates:
            writer.add_estimate(estimate)
    return folder


def test_the_first_releases_columns_keep_their_places(tmp_path, envisat):
    released = (DATA / "format_1/estimate.csv").read_text().splitlines()[0]
    assert (written(tmp_path, envisat, [posed(0)]) / "estimate.csv").read_text().startswith(f"{released},datum")


def test_a_figure_that_first_comes_in_mid_run_gets_a_column(tmp_path, envisat):
    estimates = [unposed(0, 'a cause, "quoted"'), posed(1, hinge_rad=0.25, sd_hinge_rad=0.5), posed(2)]
    table = read_run(written(tmp_path, envisat, estimates)).estimate
    assert table["hinge_rad"] == pytest.approx([np.nan, 0.25, np.nan], nan_ok=True)
    assert table["cause"].tolist() == ['a cause, "quoted"', "", ""]
    assert table["datum"].tolist() == ["", "camera", "camera"]


@pytest.mark.parametrize(
    ("causes", "named", "advice"),
    [
        (["the image is dark", *["no corners in the image"] * 2], "no corners in the image", "detector.model"),
        (["x is 37.1 s ahead", "x is 37.2 s ahead", "the image is dark"], "x is 37.2 s ahead", "relnav check"),
        (["", ""], "the status gave none", "relnav check"),
    ],
)
def test_a_run_without_a_pose_names_the_commonest_cause_and_what_to_try(tmp_path, envisat, causes, named, advice):
    said = headline(finish(written(tmp_path, envisat, [unposed(t, cause) for t, cause in enumerate(causes)])))
    assert said.splitlines()[0] == f"No pose. The likeliest cause: {named}."
    assert advice in said.splitlines()[1]


def test_only_a_simulated_run_is_given_its_true_calibration(tmp_path, envisat):
    written(tmp_path, envisat, [posed(0), posed(1)], "field", **{"truth.rig.lidar_clock_s": 0.04})
    finish(tmp_path)
    assert not (tmp_path / "true_calibration.csv").exists()
    finish(tmp_path, simulated=True)
    assert read_table(tmp_path / "true_calibration.csv", ["t"])["lidar_clock_s"].tolist() == [0.04, 0.04]


def test_the_next_run_starts_from_the_last_posed_rows_calibration(tmp_path, envisat):
    estimates = [posed(t, focal_scale=1 + t / 100, sd_focal_scale=1e-4) for t in (0, 1)]
    finish(written(tmp_path, envisat, [*estimates, unposed(2, "")]))
    start = {"filter.calibration_file": str(tmp_path / "calibration.yaml")}
    stated = stated_calibration(load_scenario("demo", start).filter)
    assert (stated.focal_scale, stated.focal_sigma) == (1.01, 1e-4)
    with pytest.raises(InputError, match=r"holds the input .*calibration\.yaml"):
        written(tmp_path, envisat, [], **start)
    assert not (written(tmp_path, envisat, []) / "calibration.yaml").exists()


def test_a_users_own_calibration_file_is_neither_removed_nor_replaced(tmp_path, envisat, caplog):
    (tmp_path / "calibration.yaml").write_text("image_width: 640\n")
    finish(written(tmp_path, envisat, [posed(0, focal_scale=1.0, sd_focal_scale=1e-4)]))
    assert (tmp_path / "calibration.yaml").read_text() == "image_width: 640\n"
    assert "is kept" in caplog.text


def test_a_position_too_uncertain_for_a_clearance_is_told_apart_from_one_inside_the_sweep(tmp_path, envisat):
    def without_pose(t, range_m, sigma_m):
        point = PointEstimate("position", np.array([0, -range_m, 0, 0, 0, 0.0]), sigma_m**2 * np.eye(6))
        return Safety(envisat, 1.0).assessed(Estimate(t, "acquiring", None, None, _point=point), 7e6)

    estimates = [without_pose(0, 31, 10), without_pose(1, 31, 2), without_pose(2, 31, 0.1), without_pose(3, 15, 0.1)]
    events = finish(written(tmp_path, envisat, estimates))["events"]
    spans = {event["kind"]: (event["t"], event["end_t"]) for event in events if event["kind"] != "phase"}
    assert spans == {"uncertain": (0, 2), "sweep": (3, 4), "clearance": (3, 4)}


def test_batches_give_the_files_that_single_rows_give_even_after_an_interrupt(tmp_path, envisat):
    corners = Corners.seen(np.array([0, -1]), np.array([[1.5, 2], [3, 4]]), np.tile(np.eye(2), (2, 1, 1)), np.ones(2))

    def files(batched):
        (folder := tmp_path / str(batched)).mkdir()
        with suppress(KeyboardInterrupt), RunWriter(folder, envisat, batched=batched) as writer:
            for t in range(130):
                writer.add_corners(t, corners if t % 7 else Corners.none())
                writer.add_estimate(unposed(t, "dark") if t < 3 else posed(t, **({"late_m": t} if t > 110 else {})))
            raise KeyboardInterrupt
        return {path.name: path.read_text() for path in folder.iterdir()}

    assert (written_in_batches := files(True)) == files(False)
    assert written_in_batches["corners.csv"].splitlines()[-1] == "129,,3,4,,1,1"
