"""The live view's panel in Chromium, fed without a graph."""

import os
import shutil
import socket

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from relnav import Estimate
from relnav_analysis.view.address import Address
from relnav_analysis.view.history import History
from relnav_analysis.view.panel import Panel
from relnav_analysis.view.server import Server

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
PATIENCE_MS = 120_000
SPIKE_ON_THE_AXIS = """Object.values(window.__viserTestpoints?.uplots ?? {})
    .some(({ chart }) => Math.round(chart.data[1][30]) === 111 && chart.scales.y.max > 111)"""


def moving(t, off_m=0.0):
    return np.array([0.1 * t + off_m, -30, 0, 0.1, 0, 0, 0, 0, 0, 1, 0, 0, 0])


def followed(rate_hz):
    """The error is 10 mm, but for 111 mm at 30 s, when the gyro's bias spikes too. The truth comes once a second."""
    history = History()
    history.true_figures = {"gyro_x_rad_s": 4e-6}
    protection = {"protection_m": 0.05, "protection_rad": 0.01}
    figures = {"wide_corners": 9, "wide_corners_used": 7, "sd_gyro_x_rad_s": 1e-6}
    for t in range(61):
        history.add_truth(t * 10**9, moving(t))
    for t in np.arange(60 * rate_hz + 1) / rate_hz:
        state = moving(t, 0.111 if t == 30 else 0.01)
        cause = "aft/points is silent" if 40 <= t <= 50 else ""
        estimate = Estimate(
            t,
            "tracking",
            state,
            1e-5 * np.eye(12),
            cause=cause,
            figures=figures | protection | {"gyro_x_rad_s": 5e-5 if t == 30 else 5e-6},
            excluded=("wide",) if t >= 55 else (),
        )
        history.add_estimate(round(t * 1e9), estimate)
    history.score()
    return history


@pytest.mark.parametrize(("rate_hz", "rows"), [(0.4, 25), (50, 61)])
def test_at_any_rate_it_keeps_at_most_a_row_a_second_each_with_its_error(rate_hz, rows):
    history = followed(rate_hz)
    assert sorted(-row.error[0] for row in history.rows) == pytest.approx([*[0.01] * (rows - 1), 0.111])
    assert history.silences == {"aft": (40, 50)}


@pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="needs Chromium")
def test_it_shows_each_sensor_a_spikes_true_size_and_the_end_of_the_run():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = Address(*free.getsockname())
    server, history = Server(address), followed(1)
    panel = Panel(server.gui)
    for camera in ("camera", "wide"):
        panel.show_picture(camera, np.full((20, 64, 3), 90, np.uint8))
    panel.show(history, [], silent=False, report=None)
    try:
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-background-networking"])
            page = browser.new_page(viewport={"width": 900, "height": 400})
            page.goto(f"http://{address}", timeout=PATIENCE_MS)
            status = page.locator("#status")
            expect(status).to_contain_text("wide: 7 of 9 corners fused", timeout=PATIENCE_MS)
            expect(status).to_contain_text("aft: was silent from 40 to 50 s")
            expect(status).to_contain_text("wide: excluded since 55 s")
            expect(status).to_contain_text("error 0.01 m (0.033 % of the range), 0 deg; past the level in 1.6% of 61 s")
            expect(page.get_by_text("error, protection (amber), 3 sigma (dashed)")).to_have_count(2)
            expect(page).to_have_title("relnav")
            expect(page.get_by_text("wide", exact=True)).to_have_count(1)
            expect(page.get_by_text("off the axis: up to 10.3 at 30 s")).to_have_count(1)
            page.wait_for_function(SPIKE_ON_THE_AXIS, timeout=PATIENCE_MS)
            expect(page.locator("input[value='gyro: bias about x (deg/h)']").first).to_be_attached()
            expect(page.get_by_text("the truth in white")).to_have_count(1)
            panel.show(history, [], silent=True, report="runs/<b>/report.html")
            expect(status).to_contain_text("FinishedThe report is runs/<b>/report.html", timeout=PATIENCE_MS)
            expect(status).not_to_contain_text("relnav/status is silent")
    finally:
        server.close()
