"""The reference guidance in closed loop, on the real navigation."""

import csv
import shutil
import time

import numpy as np
from common import report, spread, start

from relnav import read_run
from relnav._campaign import load_plan
from relnav_analysis.campaign.trial import navigate
from relnav_analysis.report.run import finish

FROM_30_M = {"truth.position_m": [0, -30, 0], "truth.position_within_m": 0}
FROM_30_M |= {"truth.draw_prior": False, "guidance.inspect_s": 60, "duration_s": 900}
THREE_ORBITS_S, REPEATED_S = 18030, 300


def guidance_step(_):
    """A coast costs next to nothing and would set the median, so the steps inside the sweep are given by themselves."""
    plan = load_plan("rendezvous", FROM_30_M)
    (case,) = plan.cases
    pilot = navigate(plan, case, 1, None, {})[1].pilot
    assert pilot.figures([])["reached"]
    seconds = np.array(pilot.steps_s)
    is_closing = np.isin([command.stage for command in pilot.commands], ("close", "hold"))
    for work, steps_s in (("A guidance step", seconds), ("The same, inside the sweep", seconds[is_closing])):
        median_s, worst_s = np.quantile(steps_s, [0.5, 0.99])
        measured = (
            f"{spread(steps_s, ' ms', 1e3)}; {1e3 * worst_s:.3g} ms at 99 %, and at most {1e3 * steps_s.max():.3g}"
        )
        report(work, measured, "20 ms; 100 ms at 99 %", median_s <= 0.02 and worst_s <= 0.1)


def rendezvous(scratch):
    begun = time.monotonic()
    assert start("run", "rendezvous", "--speed", "max", "--record", "estimates", "--out", scratch).wait() == 0
    wall_s, flight = time.monotonic() - begun, read_run(scratch).summary["flight"]
    assert flight["reached"]
    times = flight["duration_s"] / wall_s
    report("`run rendezvous --speed max`", f"{times:.1f} times from start to report", "12 times real time", times >= 12)
    long_report(scratch, round(flight["duration_s"]))


def long_report(folder, end_s):
    """A row with a pose is the dearest, so the run's last minutes are repeated until it lasts three orbits."""
    from playwright.sync_api import sync_playwright

    for name in ("estimate", "covariance", "translation", "truth", "corners", "flight", "guidance", "latency"):
        with (folder / f"{name}.csv").open("r+", newline="") as file:
            last = [row for row in list(csv.reader(file))[1:] if float(row[0]) > end_s - REPEATED_S]
            for shift_s in range(REPEATED_S, THREE_ORBITS_S - end_s + REPEATED_S, REPEATED_S):
                csv.writer(file, lineterminator="\n").writerows([float(t) + shift_s, *rest] for t, *rest in last)
    assert finish(folder, simulated=True)["seconds"] >= THREE_ORBITS_S
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        begun = time.monotonic()
        page.goto((folder / "report.html").as_uri())
        page.wait_for_function("document.getElementById('now').textContent")
        open_s = time.monotonic() - begun
    size_mb = (folder / "report.html").stat().st_size / 1e6
    measured = f"{size_mb:.1f} MB, open in {open_s:.2f} s"
    report("The report of three orbits, in Chromium", measured, "15 MB, 3 s", size_mb < 15 and open_s < 3)
