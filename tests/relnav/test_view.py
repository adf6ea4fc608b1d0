"""The live view, in Chromium, beside real graphs."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import cv2
import numpy as np
import psutil
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from playwright.sync_api import expect, sync_playwright
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from relnav import InputError
from relnav_analysis.view.address import usable_address
from relnav_filter.estimate import Estimate, status_values
from relnav_ros.messages import display, encode

from support import DEMO, RELNAV, ROOT, assert_same_estimates, refusal, rows, started, user_node, wait_for

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = [
    pytest.mark.xdist_group("live"),
    pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="needs Chromium"),
]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
PATIENCE_MS = 120_000
CHARTS_DRAWN = """[...document.querySelectorAll(".uplot canvas")].filter(canvas => canvas.getContext("2d")
    .getImageData(0, 0, canvas.width, canvas.height).data.some((blue, i, all) => i % 4 == 2 && blue > all[i - 2] + 99)
).length == 3"""


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@pytest.fixture
def patient_dds(tmp_path_factory, monkeypatch):
    """A node that is suspended for 20 s would otherwise be taken for dead."""
    lease = "<builtin><discovery_config><leaseDuration><sec>600</sec></leaseDuration></discovery_config></builtin>"
    path = tmp_path_factory.mktemp("dds") / "profile.xml"
    path.write_text((ROOT / "config/fastdds.xml").read_text().replace("</rtps>", f"{lease}</rtps>"))
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", str(path))


def listening(process):
    return [link.laddr for link in process.net_connections("tcp") if link.status == psutil.CONN_LISTEN]


def child(parent, word):
    def find():
        with suppress(psutil.Error):
            return next((one for one in psutil.Process(parent.pid).children() if word in one.cmdline()[3:4]), None)

    wait_for(find)
    return find()


@contextmanager
def opened(port):
    """The page. It must end with no error, and must have asked no other host for anything."""
    errors, asked = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = browser.new_page(viewport={"width": 900, "height": 400})
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.context.on("request", lambda request: asked.append(request.url))
        page.on("websocket", lambda link: asked.append(link.url))
        page.goto(f"http://127.0.0.1:{port}", timeout=PATIENCE_MS)
        expect(page.get_by_text("Waiting for relnav/status")).to_be_visible(timeout=PATIENCE_MS)
        yield page
        browser.close()
    assert errors == []
    assert {urlsplit(url).netloc for url in asked if not url.startswith(("blob:", "data:"))} == {f"127.0.0.1:{port}"}


def gold(page):
    """Where the scene shows the estimated mesh."""
    shot = page.screenshot(clip={"x": 0, "y": 0, "width": 480, "height": 400}, timeout=PATIENCE_MS)
    blue, green, red = cv2.split(cv2.imdecode(np.frombuffer(shot, np.uint8), cv2.IMREAD_COLOR).astype(int))
    return (red > blue + 15) & (green > 0.8 * red) & (green < red)


def test_it_shows_the_mode_change_and_the_target_move_and_open_slow_or_killed_changes_nothing(
    live_run, tmp_path, domain, port, patient_dds
):
    with started([*RELNAV, "run", *DEMO, "--speed", "max", "--view", "--listen", port, "--out", tmp_path]) as run:
        bridge, view = child(run, "sim_bridge"), child(run, "view")

        def play_until(second):
            bridge.resume()
            wait_for(lambda: rows(tmp_path) > second)
            bridge.suspend()

        bridge.suspend()
        wait_for(lambda: listening(view))
        assert listening(view) == [("127.0.0.1", port)]
        with opened(port) as page:
            play_until(8)
            expect(page.locator("#status")).to_contain_text("tracking", timeout=PATIENCE_MS)
            wait_for(lambda: gold(page).sum() > 500)
            before = gold(page)
            page.wait_for_function(CHARTS_DRAWN, timeout=PATIENCE_MS)
            play_until(18)
            expect(page.locator("#status")).to_contain_text("coasting · eclipse", timeout=PATIENCE_MS)
            wait_for(lambda: (now := gold(page)).sum() > 500 and (now ^ before).sum() > 0.2 * before.sum())
        view.suspend()
        play_until(24)
        view.kill()
        bridge.resume()
        assert run.wait(180) == 0
    assert_same_estimates(live_run, tmp_path)


def test_beside_any_graph_it_shows_names_as_text_and_an_end_and_publishes_nothing(domain, port):
    name = '<img src="nowhere" onerror="document.title=1"> **{1 + 1}**'
    command = [*RELNAV, "view", "--listen", port, "--namespace", "left"]
    with user_node(domain) as (node, spin), started(command, stderr=subprocess.PIPE, text=True) as view:
        assert view.stderr.readline() == f"Live view: http://127.0.0.1:{port}\n"
        statuses = node.create_publisher(DiagnosticArray, "/left/relnav/status", 1)
        markers = node.create_publisher(MarkerArray, "/left/relnav/markers", 1)
        estimate = Estimate(1, "acquiring", None, None, cause=f"cause {name}", figures={name: 1, f"sd_{name}": 1})

        def send():
            statuses.publish(encode.diagnostics(10**9, status_values(estimate)))
            markers.publish(display.array(0, "lvlh", [display.text("a", f"frame {name}", (0, 0, 0), 1, (1, 1, 1, 1))]))
            page.wait_for_timeout(200)

        with opened(port) as page:
            wait_for(lambda: all(page.get_by_text(f"{kind} {name}").count() for kind in ("cause", "frame")), 120, send)
            assert page.locator("img[src=nowhere]").count() == 0
            ends = node.create_publisher(Header, "/left/relnav/_finished", 1)

            def end():
                ends.publish(encode.header(10**9, "runs/mine/report.html"))
                page.wait_for_timeout(200)

            wait_for(lambda: "Finished\nThe report is runs/mine/report.html" in page.inner_text("#status"), 120, end)
        wait_for(lambda: (f"view_{view.pid}", "/left") in node.get_node_names_and_namespaces(), 60, spin)
        published = node.get_publisher_names_and_types_by_node(f"view_{view.pid}", "/left")
        assert {topic for topic, _ in published} <= {"/rosout", "/parameter_events"}
        view.terminate()
        assert view.wait(60) == 0


def test_a_port_in_use_gets_one_line_before_anything_starts(tmp_path, domain, port):
    with socket.create_server(("127.0.0.1", port)):
        line = refusal("run", "demo", "--view", "--listen", port, "--out", tmp_path / "run")
    assert line == f"relnav: --listen 127.0.0.1:{port}: that port is in use; choose another, such as {port + 1}"
    assert not (tmp_path / "run").exists()


def test_a_missing_extra_is_named_with_its_fix(monkeypatch, port):
    monkeypatch.setitem(sys.modules, "viser", None)
    with pytest.raises(InputError, match=r"^the live view needs viser: pip install 'relnav\[view\]'$"):
        usable_address(str(port))


@pytest.mark.parametrize("text", ["", "0", "65536", "eighty", "127.0.0.1:"])
def test_what_is_no_port_is_refused(text):
    with pytest.raises(InputError, match="write PORT or HOST:PORT"):
        usable_address(text)
