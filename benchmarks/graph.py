"""The work that takes several processes."""

import time
from contextlib import suppress

import numpy as np
import psutil
from common import report, spread, start

from relnav import load_scenario, read_run
from relnav.graph import description, supervisor
from relnav_analysis.run_folder import read_table

NAVIGATION = ("detector", "associator", "filter")


def watched(run, out, every_s=2.0):
    """While a run lasts: the last second that it has written, the wall's time, and its nodes by name."""
    while run.poll() is None:
        if (path := out / "truth.csv").exists() and path.stat().st_size > 2000:
            with path.open("rb") as file:
                file.seek(-1000, 2)
                t = float(file.read().splitlines()[-2].partition(b",")[0])
            with suppress(psutil.Error):  # the run is ending
                nodes = {words[3]: p for p in psutil.Process(run.pid).children() if (words := p.cmdline())}
                yield t, time.monotonic(), nodes
        time.sleep(every_s)
    assert run.returncode == 0


def throughput(scratch):
    marks, memory, begun = [], None, time.monotonic()
    for t, now, nodes in watched(start("run", "derelict", "--speed", "max", "--out", out := scratch / "max"), out):
        marks.append((t, now))
        if t > 600 and memory is None:
            memory = np.sum([[(m := nodes[name].memory_full_info()).pss, m.rss] for name in NAVIGATION], axis=0) / 1e6
    wall_s, summary = time.monotonic() - begun, read_run(out).summary
    assert summary["dropped"] == 0 and summary["coverage"] > 0.99
    whole, sunlit = summary["seconds"] / wall_s, np.divide(*np.diff([m for m in marks if m[0] < 1200][::5], axis=0).T)
    text = f"{whole:.1f} times from start to report; in full sunlight {spread(sunlit)}"
    report("`run derelict --speed max`", text, "12 times real time", whole >= 12)
    text = "{:.0f} MB with shared pages divided among their users (PSS); {:.0f} MB of RSS".format(*memory)
    report("The three nodes' memory", text, "600 MB", memory[0] <= 600)


def latency(scratch):
    out = scratch / "real"
    assert start("run", "eclipse", "--duration", 120, "--out", out).wait() == 0
    seconds = read_table(out / "latency.csv", ["t"])["latency_s"]
    worst = np.quantile(seconds, 0.99)
    text = f"{spread(seconds, ' ms', 1e3)}; {1e3 * worst:.0f} ms"
    report("Image to pose over DDS, real time", text, "100 ms at 99 %", worst <= 0.1)


def _start_nodes(watcher, domain, scratch, **more):
    """The seconds until all three listen, and each one's load once they are idle."""
    specs = description.navigation(load_scenario("demo"), "demo", sim_time=False)
    begun, variables = time.monotonic(), {"ROS_DOMAIN_ID": str(domain), **more}
    nodes = [supervisor.start(spec, scratch, variables) for spec in specs]
    inputs = ("camera/image_raw", "relnav/corners", "relnav/corners_3d")
    try:
        while not all(map(watcher.count_subscribers, inputs)):
            assert time.monotonic() - begun < 120
            time.sleep(0.05)
        ready_s, processes = time.monotonic() - begun, [psutil.Process(node.pid) for node in nodes]
        time.sleep(1)
        list(map(psutil.Process.cpu_percent, processes))
        time.sleep(5)
        return ready_s, list(map(psutil.Process.cpu_percent, processes))
    finally:
        supervisor.stop(nodes, 10)
        while any(map(watcher.count_subscribers, inputs)):
            time.sleep(0.05)


def starting(scratch):
    import rclpy

    with supervisor.own_domain() as domain:
        rclpy.init(args=[], domain_id=domain)
        watcher, cache = rclpy.create_node("watcher"), str(scratch / "kernels")
        (first_s, _), *later = (_start_nodes(watcher, domain, scratch, NUMBA_CACHE_DIR=cache) for _ in range(4))
        rclpy.shutdown()
    ready_s, loads = [seconds for seconds, _ in later], np.mean([load for _, load in later], axis=0)
    report("The three nodes ready", spread(ready_s, " s"), "5 s", np.median(ready_s) <= 5)
    report("The same on a first run, which compiles", f"{first_s:.0f} s", "30 s more", first_s <= 35)
    report("Each node when idle", ", ".join(f"{load:.1f}" for load in loads) + " %", "2 % of a core", max(loads) < 2)


def campaign(scratch):
    def run(workers, runs):
        """Seconds in all, seconds for each seed once Dask is up, and the first results."""
        out, begun = scratch / f"{time.monotonic_ns()}", time.monotonic()
        assert start("campaign", "robustness", "--runs", runs, "--workers", workers, "--out", out).wait() == 0
        finished = sorted(path.stat().st_mtime for path in (out / "seeds").iterdir())
        rows = (out / "runs.csv").read_text().splitlines()[:5]
        return time.monotonic() - begun, (finished[-1] - finished[1]) / (runs - 2), rows

    rounds = [(run(1, 20), run(2, 40)) for _ in range(3)]
    assert all(one[2] == two[2] for one, two in rounds)
    ratios = [one[1] / two[1] for one, two in rounds]
    report("A campaign on two workers", spread(ratios, " times"), "1.8 times one", np.median(ratios) >= 1.8)
    report("The same with ten times the runs", f"{rounds[-1][1][0]:.0f} s for 40, {run(2, 4)[0]:.0f} s for 4")
