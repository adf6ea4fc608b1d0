"""The report of a made-up run with two cameras, two LiDARs and a gyro, whose errors are known by construction."""

import math
import os
import re
import shutil

import numpy as np
import pytest
import yaml
from playwright.sync_api import expect, sync_playwright
from scipy.spatial.transform import Rotation

from relnav import Estimate, InputError, load_scenario, read_run
from relnav._scenario import dumped, target_of
from relnav.cli.report import compare
from relnav_analysis.report.run import finish
from relnav_analysis.report.traces import traces
from relnav_analysis.review.record import record
from relnav_analysis.review.scored_run import ScoredRun
from relnav_analysis.run_folder import STATE, RunWriter, claim, read_table
from relnav_analysis.truth import truth_at
from relnav_filter.estimate import PointEstimate
from relnav_geometry.measurements import Corners

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.xdist_group("pages")
RIG = {"cameras.wide.fx": 900, "lidars.aft.rate_hz": 1, "imu.gyro": True}
REQUIRED = {"name": "<img src=nowhere>", "position_error_m": 0.2}
AT_REST = np.array([0, -30, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0.0])
ESTIMATED = {"wide_x_m": 0.004, "wide_clock_s": 0.02, "aft_bias_m": 0.03, "gyro_z_rad_s": math.radians(2) / 3600}


def made_up(t, error_m, gap):
    """It acquires for 5 s, is in the dark from 60 to 70 s, and has a spike of 111 mm at 30 s. Its sigma is 20 mm."""
    if t < 5 or gap[0] <= t < gap[1]:
        return Estimate(t, "acquiring" if t < 5 else "lost", None, None)
    state = AT_REST.copy()
    state[0] = -0.111 if t == 30 else error_m * math.sin(t)
    figures = {"corners_used": 4, "wide_corners_used": 3, "wide_nis": 1.0, **ESTIMATED}
    figures |= {f"sd_{name}": value / 10 for name, value in ESTIMATED.items()}
    figures |= {"protection_m": 0.15, "protection_rad": 0.1, "fault_tolerant": float(not 40 <= t < 52)}
    is_dark = 60 <= t < 70
    cause = "reacquired; aft/points is silent" if 40 <= t < 52 else ""
    mode = "lidar_only" if is_dark else "tracking"
    return Estimate(t, mode, state, 0.02**2 * np.eye(12), is_dark, 0.0, cause, figures, "camera")


def written(folder, duration_s=100, rate_hz=1, error_m=0.01, gap=(0, 0), **changes):
    scenario = load_scenario("demo", RIG | {"requirements": [REQUIRED]} | changes)
    folder.mkdir(parents=True, exist_ok=True)
    claim(folder, dumped(scenario), overwrite=True)
    corners = Corners(np.array([0]), np.array([[20.0, 30]]), np.eye(2)[None], *np.ones((3, 1)))
    with RunWriter(folder, target_of(scenario)) as writer:
        for row in range(int(duration_s * rate_hz) + 1):
            writer.add_estimate(made_up(row / rate_hz, error_m, gap))
        for t in range(duration_s + 1):
            writer.add_truth(t, AT_REST)
            for camera in scenario.all_cameras:
                writer.add_corners(t, corners, camera)
                if writer.wants_picture(t, camera):
                    writer.add_picture(t, np.full((48, 64), t + len(camera), np.uint8), corners, camera)
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = written(tmp_path_factory.mktemp("run"))
    (folder / "true_calibration.csv").write_text("t,wide_clock_s\n0,0.021\n100,0.021\n")
    finish(folder)
    return folder


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-background-networking"])


@pytest.fixture
def opened(browser):
    pages, faults = [], []

    def open_page(path, **device):
        pages.append(page := browser.new_page(**device))
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(path.as_uri())
        expect(page.locator("#now")).to_contain_text("t = ")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not faults


def unfold(page, title):
    page.locator("summary", has_text=title).click()
    expect(page.locator("details", has_text=title).locator("figure").first).to_be_visible()


def position_x(page):
    """The chart, and the point of it that lies at a time."""
    unfold(page, "Errors by axis")
    figure = page.locator("figure", has_text="position x (mm)")
    area = figure.locator(".u-over")
    area.scroll_into_view_if_needed()
    return figure, area, lambda t: {"x": area.bounding_box()["width"] * t / 100, "y": 50}


def test_each_sensor_has_its_calibration_its_pictures_and_its_silences(run, opened):
    page = opened(run / "report.html")
    unfold(page, "Sensors")
    assert page.locator("h3").all_inner_texts() == ["camera", "wide", "lidar", "aft", "gyro"]
    rows = page.locator("tr").all_inner_texts()
    assert {"clock (ms)\t20\t2\t21", "range bias (mm)\t30\t3", "bias about z (deg/h)\t2\t0.2"} <= set(rows)
    assert "NIS" in page.inner_text("[data-sensor=wide]")
    assert page.get_attribute("#picture", "src") != page.get_attribute("#picture-wide", "src")
    assert page.locator(".silent").all_inner_texts() == ["aft is silent from 40 s to 52 s"]
    assert page.inner_text(".eclipses") == "The eclipse is from 60 s to 70 s."


def test_a_chart_gives_its_value_and_a_click_moves_the_page(run, opened):
    page = opened(run / "report.html")
    figure, area, at = position_x(page)
    before = page.get_attribute("#picture", "src")
    area.hover(position=at(30))
    expect(figure.locator(".readout")).to_have_text("30 s · 111 (sigma 20)")
    area.click(position=at(64))
    assert page.inner_text("#now").startswith("t = 64 s · lidar_only")
    assert page.get_attribute("#picture", "src") != before
    area.hover(position=at(10))
    assert figure.locator(".now").bounding_box()["x"] - area.bounding_box()["x"] == pytest.approx(at(64)["x"], abs=2)


def test_the_first_screen_decides_and_each_of_its_times_moves_the_page(run, opened):
    page = opened(run / "report.html", viewport={"width": 1280, "height": 720})
    assert page.locator(".event").last.bounding_box()["y"] < 720
    assert page.locator(".uplot").count() == 4
    assert page.locator(".requirements tr").last.inner_text().split("\t") == [
        *("pass", "<img src=nowhere>: position_error_m, the whole run"),
        *("0.2", "0.111", "0.089", "30 s"),
    ]
    for text, t in (("Eclipse", 60), ("worst position error", 30), ("aft is silent", 40)):
        page.locator("button", has_text=text).click()
        assert page.inner_text("#now").startswith(f"t = {t} s")
        expect(page.locator("#target")).to_be_in_viewport()
    figure = page.locator("figure", has_text="position (mm)")
    area = figure.locator(".u-over")
    area.hover(position={"x": 0.3 * area.bounding_box()["width"], "y": 50})
    expect(figure.locator(".readout")).to_have_text("30 s · error 111 · protection level 150")


def test_a_spike_beyond_the_axis_is_marked_with_its_size(run, opened):
    figure, _, _ = position_x(opened(run / "report.html"))
    expect(figure.locator(".cut-off")).to_have_text("▲ off the axis: up to 111 at 30 s")


def test_a_healthy_short_run_is_green(run, opened):
    assert opened(run / "report.html").get_attribute(".verdict", "class") == "verdict good"


@pytest.mark.parametrize(
    ("fault", "grade", "reason"),
    [
        ({"gap": (80, 90)}, "warning", "there was none for 10 s"),
        ({"gap": (0, 70)}, "warning", "The first pose took 70 s"),
        ({"error_m": 0.5}, "bad", "do not trust it"),
    ],
)
def test_each_other_colour_gives_its_reason(tmp_path, fault, grade, reason):
    given, reasons = record(ScoredRun.of(read_run(written(tmp_path, **fault))))["verdict"].values()
    assert given == grade
    assert reason in reasons


def test_on_paper_every_chart_is_whole(run, opened):
    """The page is measured as the printer gets it. A4 is 718 pixels wide inside margins of a centimetre."""
    page = opened(run / "report.html")
    page.evaluate("""() => addEventListener("beforeprint", () => window.ends = [...document.querySelectorAll(".uplot")]
        .map((chart) => chart.querySelector("canvas").getBoundingClientRect().right - main.offsetLeft))""")
    page.evaluate("""() => addEventListener("beforeprint", () => window.lastSeconds = time.plots.map((plot) =>
        plot.over.getBoundingClientRect().left + plot.valToPos(100, "x") - main.offsetLeft))""")
    page.pdf(format="A4")
    assert 600 < max(page.evaluate("ends")) < 718
    last_seconds = page.evaluate("lastSeconds")
    assert len(last_seconds) > 20
    assert 200 < min(last_seconds) < max(last_seconds) < 718
    page.emulate_media(media="print")
    assert page.locator(".key i").first.evaluate("key => getComputedStyle(key).printColorAdjust") == "exact"


def test_on_a_phone_all_fits_and_a_finger_zooms_and_turns(run, opened):
    page = opened(run / "report.html", viewport={"width": 390, "height": 740}, is_mobile=True, has_touch=True)
    unfold(page, "Sensors")
    assert page.locator("table, figure").evaluate_all("all => all.every((e) => e.getBoundingClientRect().right <= 390)")
    touch = page.context.new_cdp_session(page)

    def swipe(element):
        element.scroll_into_view_if_needed()
        box = element.bounding_box()
        for kind, share in (("touchStart", 0.25), ("touchMove", 0.4), ("touchMove", 0.5)):
            point = {"x": box["x"] + share * box["width"], "y": box["y"] + 50}
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    before = page.evaluate("target.toDataURL()")
    swipe(page.locator("#target"))
    assert page.evaluate("target.toDataURL()") != before
    shown_s = "[time.plots[0].scales.x.min, time.plots[0].scales.x.max]"
    swipe(position_x(page)[1])
    assert page.evaluate(shown_s) == pytest.approx([25, 50], abs=1)
    page.get_by_text("Show the whole run").click()
    assert page.evaluate(shown_s) == [0, 100]


def test_a_run_ties_with_its_own_start_and_both_are_drawn_whole(tmp_path, run, opened):
    start = written(tmp_path / run.name, duration_s=45, seed=77)
    said = compare([start, run], tmp_path / "both.html")
    assert said.splitlines()[-1].startswith("Over the 0 to 45 s that both have, they tie")
    assert len(set(re.findall(r"RMS error from.*", said))) == 1
    page = opened(tmp_path / "both.html")
    assert page.locator(".settings tr").all_inner_texts() == [
        f"Settings that differ\t{tmp_path.name}/{run.name}\t{run.parent.name}/{run.name}",
        f"seed\t77\t{load_scenario('demo').seed}",
    ]
    assert page.evaluate("time.plots.every((plot) => plot.scales.x.max === 100)")


def test_the_better_of_two_runs_is_named(tmp_path, run):
    said = compare([written(tmp_path / "worse", error_m=0.05), run], tmp_path / "both.html")
    assert re.search(rf"{run.name} is better: its position error is 6\d% smaller\.$", said)


@pytest.mark.parametrize(("rate_hz", "tracking_s"), [(0.2, 90), (20, 85.05)])
def test_seconds_are_seconds_and_the_page_is_as_small_at_any_rate(tmp_path, run, rate_hz, tracking_s):
    summary = finish(written(tmp_path, rate_hz=rate_hz))
    assert summary["seconds"] == pytest.approx(100, abs=1)
    assert summary["seconds_in_mode"]["lidar_only"] == 10
    assert summary["seconds_in_mode"]["tracking"] == tracking_s
    assert (tmp_path / "report.html").stat().st_size < 1.05 * (run / "report.html").stat().st_size


def test_a_further_camera_has_its_own_files_and_only_ours_are_overwritten(tmp_path):
    written(tmp_path, duration_s=4)
    (tmp_path / "corners_mine.csv").write_text("mine")
    for name in ("corners.csv", "corners_wide.csv"):
        assert read_table(tmp_path / name, ["t"])["t"].tolist() == [0, 1, 2, 3, 4]
    claim(tmp_path, dumped(load_scenario("demo")), overwrite=True)
    assert sorted(path.name for path in tmp_path.glob("[a-z]*")) == ["corners_mine.csv", "scenario.yaml"]


def test_a_sensor_with_capitals_keeps_its_name_its_truth_and_its_saved_calibration(tmp_path):
    scenario = load_scenario("field", {"cameras.frontLeft": {}})
    claim(tmp_path, dumped(scenario), overwrite=False)
    figures = {"frontLeft_clock_s": 0.02, "sd_frontLeft_clock_s": 0.001}
    with RunWriter(tmp_path, target_of(scenario)) as writer:
        writer.add_estimate(Estimate(0, "tracking", AT_REST, np.eye(12), figures=figures))
    finish(tmp_path, simulated=True)
    saved = yaml.safe_load((tmp_path / "calibration.yaml").read_text())["filter"]["calibration"]
    assert saved["sensors"]["frontLeft"]["clock_s"] == 0.02
    assert traces(ScoredRun.of(read_run(tmp_path)))["estimated"]["figures"]["frontLeft_clock_s"]["truth"]
    with pytest.raises(InputError, match="differ only in their capitals"):
        load_scenario("field", {"cameras.frontLeft": {}, "lidars.frontleft": {}})


def test_truth_between_its_rows_follows_an_accelerating_target():
    def state(t):
        turn = Rotation.from_euler("x", 1) * Rotation.from_euler("z", 0.01 * t**2)
        return [0.02 * t**2, 0, 0, 0.04 * t, 0, 0, *turn.as_quat(), 0, 0, 0.02 * t]

    table = {"t": np.arange(3.0)} | dict(zip(STATE, np.transpose([state(t) for t in range(3)]), strict=True))
    assert truth_at(table, np.array([1.4]))[0] == pytest.approx(state(1.4))


def approaching(t):
    """From 1,000 m at 10 m/s. Its error is 1 % of the range, and its sigma 2 %, but for 0.1 % from 20 to 30 s."""
    range_m = 1000.0 - 10 * t
    state = np.array([0.01 * range_m, -range_m, 0, 0, 10, 0, 0, 0, 0, 1, 0, 0, 0])
    covariance = ((0.001 if 20 <= t < 30 else 0.02) * range_m) ** 2 * np.eye(12)
    figures = {"clearance_m": range_m - 12, "sweep_clearance_m": range_m - 25, "closest_approach_m": 5.0}
    if t >= 80:
        return Estimate(t, "tracking", state, covariance, figures=figures)
    point = PointEstimate("bearing" if t < 40 else "position", state[:6], covariance[:6, :6])
    return Estimate(t, "acquiring", None, None, figures=figures, _point=point)


@pytest.fixture(scope="module")
def rendezvous(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rendezvous")
    limits = {"name": "safe", "to_range_m": 100, "clearance_m": 10, "true_clearance_m": 10, "aborts": 0}
    scenario = load_scenario("rendezvous", {"requirements": [limits, {"name": "fuel", "delta_v_m_s": 1}]})
    claim(folder, dumped(scenario), overwrite=True)
    with RunWriter(folder, target_of(scenario)) as writer:
        for t in range(99):
            writer.add_estimate(approaching(t))
            writer.add_truth(t, AT_REST + np.r_[0, 10 * t - 970, 0, 0, 10, np.zeros(8)])
            spent = {"delta_v_m_s": 0.25 * np.clip(t - 10, 0, 2), "clipped": 0, "refused": 0}
            writer.add_flight(t, spent | {"true_clearance_m": 991 - 10 * t, "goal_error_m": 9, "goal_error_deg": 1})
            writer.add_stage(t, *(("transfer", "") if t < 95 else ("retreat", "<b>too near")))
    finish(folder)
    return folder


def test_the_record_of_an_approach_has_its_phases_its_flight_and_its_limits(rendezvous):
    summary = read_run(rendezvous).summary
    bearing, position, pose = (summary["phases"][name] for name in ("bearing", "position", "pose"))
    assert (bearing["misleading_s"], bearing["z_squared"]) == pytest.approx((10, (30 * 0.25 + 10 * 100) / 40 / 3))
    assert (position["farthest_m"], position["nearest_m"], position["seconds"]) == (600, 210, 40)
    assert pose["rms_error_m"] == pytest.approx(np.sqrt(np.mean(np.square(np.arange(2, 21) / 10))))
    assert "In the phase bearing, the position was over 5 sigma wrong for 10 s" in summary["verdict"]["reason"]
    assert "The first pose took" not in summary["verdict"]["reason"]
    assert [(event["t"], event["kind"]) for event in summary["events"]] == [
        *((0, "phase"), (0, "stage"), (10, "burn"), (40, "phase"), (80, "pose"), (95, "abort"), (98, "sweep")),
    ]
    assert [(check["quantity"], check["result"], check["margin"], check["t"]) for check in summary["requirements"]] == [
        ("clearance_m", "fail", -2, 98),
        ("true_clearance_m", "pass", 1, 98),
        ("aborts", "fail", -1, 95),
        ("delta_v_m_s", "pass", 0.5, 98),
    ]


def test_an_approach_shows_its_phases_its_path_its_fuel_and_its_error_against_the_range(rendezvous, opened):
    page = opened(rendezvous / "report.html")
    captions = " ".join(page.locator("figcaption").all_inner_texts())
    for words in ("bearing 40 s", "retreat 4 s", "path: radial", "clearance within", "fuel"):
        assert words in captions
    page.locator("button", has_text="Abort: <b>too near").click()
    assert page.inner_text("#now") == "t = 95 s · tracking · range 50 m · clearance 38 m"
    figure = page.locator("figure", has_text="against the range")
    area = figure.locator(".u-over")
    box = area.bounding_box()
    on_the_line = {"x": box["width"] * 0.99, "y": box["height"] * 0.02}
    area.click(position=on_the_line)
    expect(figure.locator(".readout")).to_have_text("0 s · range (m) 1000 · 3 sigma 104")
    assert page.inner_text("#now").startswith("t = 0 s · acquiring · phase bearing · range 1000.05 m")
    expect(figure.locator(".dot")).to_be_visible()
