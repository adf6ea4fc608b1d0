"""The work that takes several processes."""

import subprocess
import sys
import time

import numpy as np
import psutil
from common import report, spread

from relnav import _graph, _supervisor, load_scenario
from relnav._run_folder import read_table


def _start(*arguments):
    command = [sys.executable, "-m", "relnav", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _rows(out):
    return (out / "estimate.csv").read_text().count("\n") if (out / "estimate.csv").exists() else 0


def throughput(scratch):
    """Sunlit frames are the slow ones, so a whole orbit goes faster than this."""
    memory = None
    run, marks = _start("run", "eclipse", "--duration", 260, "--speed", "max", "--out", out := scratch / "max"), {}
    while run.poll() is None:
        if (rows := _rows(out)) >= 20:
            marks.setdefault(rows // 50, (rows, time.monotonic()))
            nodes = [
                p for p in psutil.Process(run.pid).children() if {"detector", "associator", "filter"} & set(p.cmdline())
            ]
            if len(marks) == 3 and not memory:
                memory = [sum(getattr(p.memory_full_info(), kind) for p in nodes) / 1e6 for kind in ("pss", "rss")]
        time.sleep(0.2)
    assert run.returncode == 0
    rates = np.divide(*np.diff(list(marks.values()), axis=0).T)
    report("`run eclipse --speed max`, sunlit", "10 times real time", spread(rates, " times"), np.median(rates) >= 10)
    shared, apart = memory
    report(
        "The three nodes' memory",
        "600 MB",
        f"{shared:.0f} MB with shared pages counted once (PSS); {apart:.0f} MB of RSS",
        shared <= 600,
    )


def latency(scratch):
    out = scratch / "real"
    assert _start("run", "eclipse", "--duration", 50, "--out", out).wait() == 0
    seconds = read_table(out / "latency.csv", ["t"])["latency_s"][10:]
    worst = np.quantile(seconds, 0.99)
    report(
        "Image to pose over DDS, real time",
        "100 ms at 99 %",
        f"{spread(seconds, ' ms', 1e3)}; {1e3 * worst:.0f} ms",
        worst <= 0.1,
    )


def idle(scratch):
    import rclpy

    with _supervisor.own_domain() as domain:
        rclpy.init(args=[], domain_id=domain)
        watcher, specs = rclpy.create_node("watcher"), _graph.navigation(load_scenario("demo"), "demo", sim_time=False)
        begun, variables = time.monotonic(), {**_graph.environment(local=True), "ROS_DOMAIN_ID": str(domain)}
        nodes = [_supervisor.start(spec, scratch, variables) for spec in specs]
        try:
            while not all(map(watcher.count_subscribers, ("camera/image_raw", "relnav/corners", "relnav/corners_3d"))):
                assert time.monotonic() - begun < 60
                time.sleep(0.05)
            report("The three nodes ready", "5 s", f"{(ready_s := time.monotonic() - begun):.1f} s", ready_s <= 5)
            time.sleep(2)
            processes = [psutil.Process(node.pid) for node in nodes]
            list(map(psutil.Process.cpu_percent, processes))
            time.sleep(6)
            loads = list(map(psutil.Process.cpu_percent, processes))
            report(
                "Each node when idle",
                "2 % of a core",
                ", ".join(f"{load:.1f}" for load in loads) + " %",
                max(loads) < 2,
            )
        finally:
            _supervisor.stop(nodes, 10)
            rclpy.shutdown()


def campaign(scratch):
    """The rate from the second seed to finish to the last, which leaves out starting Dask."""

    def seconds_a_seed(workers, runs):
        out = scratch / f"campaign_{workers}"
        assert _start("campaign", "robustness", "--runs", runs, "--workers", workers, "--out", out).wait() == 0
        finished = sorted(path.stat().st_mtime for path in (out / "seeds").iterdir())
        return (finished[-1] - finished[1]) / (runs - 2), (out / "runs.csv").read_text().splitlines()[:9]

    (one, first), (two, second) = seconds_a_seed(1, 8), seconds_a_seed(2, 20)
    assert first == second
    report("A campaign on two workers", "1.8 times one", f"{one / two:.2f} times", one / two >= 1.8)
