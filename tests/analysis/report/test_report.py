import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from support import DATA, relnav

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="needs Chromium")
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@contextmanager
def opened(path):
    """Fails on any console error, and on any request but the file's own."""
    faults = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on(
            "request", lambda request: request.url.startswith((path.as_uri(), "data:")) or faults.append(request.url)
        )
        page.goto(path.as_uri())
        yield page
    assert not faults


def drawn(page, selector):
    return page.locator(selector).first.evaluate("canvas => canvas.toDataURL()")


@pytest.mark.xdist_group("live")
def test_the_slider_moves_the_views_and_a_drag_zooms(live_run):
    with opened(live_run / "report.html") as page:
        assert "RMS error" in page.inner_text(".verdict")
        before = [drawn(page, "#target"), drawn(page, "#corners"), page.get_attribute("#picture", "src")]
        page.fill("#time", "20")
        assert page.inner_text("#now").startswith("t = 20 s · coasting")
        after = [drawn(page, "#target"), drawn(page, "#corners"), page.get_attribute("#picture", "src")]
        assert all(one != other for one, other in zip(before, after, strict=True))
        chart, whole = page.locator(".grid .chart .u-over").nth(1), drawn(page, ".grid .chart canvas")
        chart.drag_to(chart, source_position={"x": 150, "y": 50}, target_position={"x": 250, "y": 50})
        assert drawn(page, ".grid .chart canvas") != whole


def test_two_runs_are_compared_without_truth_and_names_stay_text(tmp_path):
    name, box = "</script><script>fail()</script>", DATA / "box_blackout"
    (tmp_path / "target.yaml").write_text(
        (box / "target.yaml").read_text().replace("box_blackout", f'"{name}"').replace("  A:", '  "=A":')
    )
    (tmp_path / "d.csv").write_text(
        "".join((box / "detections.csv").read_text().replace(",A,", ",=A,").splitlines(True)[:300])
    )
    shutil.copy(box / "scenario.yaml", tmp_path)
    relnav("process", tmp_path / "d.csv", "--out", tmp_path / "one")
    relnav("process", tmp_path / "one/corners.csv", "--out", tmp_path / "two", "--set", "filter.r_adaptation=mtf")
    relnav("report", tmp_path / "one", tmp_path / "two")
    assert ",'=A," in (tmp_path / "one/corners.csv").read_text()
    with opened(tmp_path / "one/comparison.html") as page:
        assert page.inner_text("h1") == f"relnav: {name}, one and two"
        assert [(text[:4], "No truth" in text) for text in page.locator(".verdict").all_inner_texts()] == [
            ("one:", True),
            ("two:", True),
        ]


def test_a_campaigns_page_draws_the_chosen_cases(tmp_path):
    relnav(
        "campaign",
        "robustness",
        "--runs",
        "1",
        "--set",
        "duration_s=100",
        "--set",
        "variants={a: {}, b: {use_cloud: false}}",
        "--out",
        tmp_path,
    )
    with opened(tmp_path / "report.html") as page:
        assert "Source: fast" in page.inner_text(".verdict")
        before = drawn(page, ".chart canvas")
        page.locator("select").first.select_option(index=1)
        assert drawn(page, ".chart canvas") != before


@pytest.mark.xdist_group("live")
def test_the_shape_is_coloured_on_the_outside_where_the_lidar_saw_it(live_run):
    """A face's height is looked up by the side that the painter says is toward us."""
    script = """() => {
        const toward = seenFrom([0, Math.PI / 2]), told = [];
        const top = [[0, 0, 1], [1, 0, 1], [0, 1, 1]];
        paint(document.createElement("canvas").getContext("2d"), [top.map(toward)], (p) => p.slice(0, 2),
            (_, facing) => told.push(facing));
        return [told[0], toward([0, 0, 1])[2], data.residuals.length];
    }"""
    with opened(live_run / "report.html") as page:
        facing, nearness, patches = page.evaluate(script)
        page.locator("summary", has_text="The shape").click()
        expect(page.locator("canvas.residuals")).to_have_count(2)
    assert (facing, nearness) == pytest.approx((1, 1))
    assert patches > 50
