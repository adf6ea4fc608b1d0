"""What the live view costs the navigation."""

import shutil
import socket
import time

import numpy as np
from common import report, spread, start

from relnav_analysis.run_folder import read_table

_ROUNDS, _DURATION_S, _SETTLED_S = 3, 50, 10
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def _is_listening(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


def _watch(run, port):
    """Keep the page open in Chromium until the run ends."""
    from playwright.sync_api import sync_playwright

    while not _is_listening(port):
        assert run.poll() is None
        time.sleep(0.2)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET).new_page()
        page.goto(f"http://127.0.0.1:{port}")
        page.wait_for_selector("#status", timeout=120_000)
        run.wait()


def _latencies(out, *, served, watched):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    run = start("run", "eclipse", "--duration", _DURATION_S, "--out", out, *(["--view", "--listen", port] * served))
    if watched:
        _watch(run, port)
    assert run.wait() == 0
    table = read_table(out / "latency.csv", ["t"])
    return table["latency_s"][table["t"] >= _SETTLED_S]


def view_latency(scratch):
    """The three take turns, so that a change in the machine's pace meets them all."""
    cases = {"without": (False, False), "served": (True, False), "open in Chromium, drawn in software": (True, True)}
    seconds = {name: [] for name in cases}
    for turn in range(_ROUNDS):
        for index, (name, (served, watched)) in enumerate(cases.items()):
            seconds[name] += list(_latencies(scratch / f"{turn}_{index}", served=served, watched=watched))
    plain = seconds.pop("without")
    for name, own in seconds.items():
        growth = np.median(own) / np.median(plain) - 1
        text = f"{spread(own, ' ms', 1e3)} against {spread(plain, ' ms', 1e3)}: {growth:+.0%}"
        report(f"Image to pose, with the live view {name}", text, "20 % more", growth < 0.2)
