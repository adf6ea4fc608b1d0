import shutil

import numpy as np
import pytest
import yaml

import relnav as package
from relnav import InputError, load_scenario, read_run
from relnav._scenario import Navigation, dumped, from_parameters, resolve, to_parameters
from relnav_analysis.metrics import run_errors, state_errors
from relnav_analysis.run_folder import STATE, aligned, read_table
from relnav_io.settings import merged

from support import DATA, ROOT, refusal, relnav

BOX = DATA / "box_blackout"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("camera: {widht: 3}", "camera.widht: unknown key; did you mean 'width'"),
        ("filter: {pixel_sigma_px: -1}", "filter.pixel_sigma_px: should be greater than 0"),
        ("truth: {burns: [{at_s: 3}]}", "truth.burns.0.delta_v_m_s: is missing"),
        ("orbit: {semi_major_axis_m: 7144.6}", "orbit: semi_major_axis_m: the orbit dips"),
        ("target: nowhere.yaml", "nowhere.yaml: no such file"),
        (f"target: {BOX}/target.yaml", "mesh: is missing"),
        ("filter: {markers: [A, ZZ]}", "filter.markers"),
    ],
)
def test_a_bad_setting_ends_with_one_line_before_anything_starts(tmp_path, domain, text, words):
    (path := tmp_path / "mine.yaml").write_text(text)
    line = refusal("run", path, "--out", tmp_path / "run")
    assert line.startswith(f"relnav: {path}: ")
    assert words in line
    assert not (tmp_path / "run").exists()


def test_yaml_numbers_are_taken_however_they_are_written(tmp_path):
    (path := tmp_path / "mine.yaml").write_text("camera: {rate_hz: 1}\nfilter: {bias_walk_m: 1e-3}\ndetector:\n")
    assert (load_scenario(path).camera.rate_hz, load_scenario(path).filter.bias_walk_m) == (1.0, 0.001)


@pytest.mark.parametrize("name", [path.stem for path in sorted((ROOT / "config/scenarios").iterdir())])
def test_a_scenario_survives_the_run_folder_and_ros_parameters_which_carry_no_truth(name):
    scenario = load_scenario(name)
    assert resolve(yaml.safe_load(yaml.safe_dump(dumped(scenario))), name) == scenario
    parameters = to_parameters(scenario.navigation().model_dump(mode="json"))
    assert Navigation(**merged({}, from_parameters(parameters))) == scenario.navigation()
    assert not [key for key in parameters if key.startswith(("truth", "seed"))]


def test_a_stored_scenario_takes_another_preset():
    assert resolve(dumped(load_scenario("eclipse")), "stored", {"filter.preset": "paper"}).filter.r_adaptation == "mtf"


def test_box_blackout_meets_its_figures_and_smoothing_improves_them(tmp_path):
    relnav("process", BOX / "detections.csv", "--truth", BOX / "truth.csv", "--smooth", "--out", tmp_path)
    run, smoothed = read_run(tmp_path), read_table(tmp_path / "smoothed.csv", ["t"])
    t, errors, pose = run.estimate["t"], run_errors(run), [0, 1, 2, 6, 7, 8]
    better = state_errors(aligned(run.truth, STATE, t), aligned(smoothed, STATE, t))
    for start, end, metres, degrees, least in (
        (600, 2130, 0.003, 0.05, 0.3),
        (2130, 4264, 0.03, 0.15, 0),
        (4324, 4801, 0.005, 0.05, 0),
    ):
        rows = (t >= start) & (t < end) & (t % 10 == 0)
        assert np.sqrt(3 * np.mean(errors[rows, :3] ** 2)) < metres
        assert np.degrees(np.sqrt(3 * np.mean(errors[rows, 6:9] ** 2))) < degrees
        assert least < np.mean((errors[rows] ** 2 / run.covariance[rows].diagonal(axis1=1, axis2=2))[:, pose]) < 2.5
        assert np.mean(better[rows, 6:9] ** 2) < np.mean(errors[rows, 6:9] ** 2)


@pytest.fixture
def short(tmp_path):
    for name in ("scenario.yaml", "target.yaml"):
        shutil.copy(BOX / name, tmp_path)
    (path := tmp_path / "detections.csv").write_text(
        "".join((BOX / "detections.csv").read_text().splitlines(True)[:300])
    )
    return path


def test_pose_gives_each_frame_in_the_cameras_axes(short):
    relnav("pose", short, "--out", short.with_name("poses.csv"))
    poses = read_table(short.with_name("poses.csv"), ["t"])
    assert list(poses) == ["t", "x", "y", "z", "qx", "qy", "qz", "qw"]
    assert [np.nanmedian(poses[axis]) for axis in "xyz"] == pytest.approx([0, 0, 25], abs=0.1)


def test_a_run_is_never_overwritten_unasked_and_never_over_its_input(short):
    relnav("process", short, "--out", out := short.with_name("run"))
    (out / "notes.txt").write_text("mine")
    assert "--overwrite" in refusal("process", short, "--out", out)
    assert "holds the input" in refusal("process", out / "corners.csv", "--out", out, "--overwrite")
    relnav("process", short, "--out", out, "--overwrite", "--set", "filter.use_depth=false")
    assert (out / "notes.txt").read_text() == "mine"
    assert read_run(out).estimate["bias_m"][-1] == 0


def test_wall_clock_times_in_a_csv_keep_their_value(short):
    relnav("process", short, "--out", short.with_name("plain"))
    header, *lines = short.read_text().splitlines()
    short.write_text(
        "\n".join([header, *(f"{1790000000 + int(line.partition(',')[0])},{line.partition(',')[2]}" for line in lines)])
    )
    relnav("process", short, "--out", short.with_name("wall"))
    plain, wall = (read_run(short.with_name(name)).estimate for name in ("plain", "wall"))
    assert (wall["t"] - plain["t"] == 1790000000).all()
    assert np.array_equal(wall["x"], plain["x"], equal_nan=True)


def test_what_format_version_1_stored_still_opens(tmp_path):
    stored = shutil.copytree(DATA / "format_1", tmp_path / "run")
    run = read_run(stored)
    assert (run.estimate["mode"][-1], run.covariance.shape, run.summary["format_version"]) == (
        "tracking",
        (9, 12, 12),
        1,
    )
    assert load_scenario(stored / "scenario.yaml").duration_s == 8
    assert relnav("report", stored / "bag").stdout.splitlines()[:2] == relnav("report", stored).stdout.splitlines()[:2]
    (stored / "summary.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="upgrade relnav"):
        read_run(stored)


def test_the_public_names_are_the_listed_ones():
    assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
    assert not [path.name for path in (ROOT / "src/relnav").glob("[!_]*.py")]
