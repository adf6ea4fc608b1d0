"""Long inputs and long runs."""

import os
import time

import numpy as np
import psutil
from common import report, start
from graph import watched
from rclpy.serialization import serialize_message

from relnav import load_scenario, read_run
from relnav_geometry.target import load_target
from relnav_ros.bags.writer import BagWriter
from relnav_ros.messages import encode
from relnav_ros.topics import IMAGE, SECOND_NS
from relnav_sim_bridge.simulator import Simulator

ORBIT_S = 6010


def _process(path, out):
    """Its seconds, and its peak memory in bytes."""
    begun, run = time.monotonic(), start("process", path, "--scenario", "demo", "--out", out)
    _, status, usage = os.wait4(run.pid, 0)
    run.returncode = status
    assert status == 0
    return time.monotonic() - begun, 1024 * usage.ru_maxrss


def long_input(scratch):
    target, rng = load_target("envisat"), np.random.default_rng(0)
    scenario = load_scenario("demo", {"duration_s": 20_000})
    simulator, lines = Simulator(scenario, target), ["t,marker,u,v\n"]
    for now in simulator.instants():
        pixels = scenario.camera.project(simulator.camera_sight(now)[0].place(target.markers_m[:8]))
        pixels += rng.normal(size=pixels.shape)
        lines += [f"{now.t},{name},{u},{v}\n" for name, (u, v) in zip(target.marker_names, pixels, strict=False)]
    seconds = []
    for rows in (len(lines) // 10, len(lines)):
        (path := scratch / f"{rows}.csv").write_text("".join(lines[:rows]))
        seconds.append(_process(path, scratch / str(rows))[0])
        assert read_run(scratch / str(rows)).estimate["mode"][-1] == "tracking"
    text = f"{seconds[1] / seconds[0]:.1f} times: {seconds[1]:.0f} s for 20,000 frames"
    report("`process` on ten times the input", text, "12 times", seconds[1] <= 12 * seconds[0])


def large_bag(scratch):
    """Its images are black, so that they fit on the disk and take the detector no time."""
    black, writer = np.zeros((1280, 1920), np.uint8), BagWriter(scratch / "large", [IMAGE], "{}")
    frames = int(1.1 * psutil.virtual_memory().total / black.nbytes)
    for stamp_ns in range(SECOND_NS, (frames + 1) * SECOND_NS, SECOND_NS):
        writer.write(IMAGE, stamp_ns, serialize_message(encode.image(stamp_ns, "", black)))
        writer.flush()
    writer.close()
    _, peak = _process(scratch / "large", scratch / "large_run")
    assert read_run(scratch / "large_run").estimate["eclipse"].sum() == frames
    text = f"{frames * black.nbytes / 1e9:.0f} GB of images in {peak / 1e6:.0f} MB"
    report("`process` on a bag that unpacks to more than the memory", text, "streams", peak < 1e9)


def ten_orbits(scratch):
    """The sensors run at a tenth of their rate, to save an hour. The filter still publishes every second."""
    slower = ("--set", "camera.rate_hz=0.1", "--set", "lidar.rate_hz=0.1")
    run = start(
        "run", "eclipse", "--duration", 10 * ORBIT_S, "--speed", "max", *slower, "--out", out := scratch / "ten"
    )
    first, later = {}, {}
    for t, _, nodes in watched(run, out):
        peaks = first if t <= ORBIT_S else later
        for name, node in nodes.items() if t < 10 * ORBIT_S - 1000 else ():
            peaks[name] = max(peaks.get(name, 0), node.memory_info().rss)
    assert read_run(out).summary["coverage"] > 0.99
    growth = {name: 100 * (later[name] / first[name] - 1) for name in first}
    text = ", ".join(f"{name} {percent:.1f} %" for name, percent in growth.items())
    report("Memory's growth from the first orbit to the tenth", text, "10 %", max(growth.values()) <= 10)
