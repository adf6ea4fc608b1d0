"""Tracking on one core: beside the last release, on the hardest scenario, and with ten times the data."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import navigating
import numpy as np
import stepping
import trimesh
from common import ms, report, spread, timed
from navigating import lit, tracking_seconds

from relnav import Navigator
from relnav_geometry.target import load_target

RELEASE = "43a2ac2"
ROOT = Path(__file__).parents[1]


def _both_sources():
    """Give the environments that run this source and the release, which the clone must hold.

    The release is unpacked once, under `build`, so that its kernels are compiled once.
    """
    if not (release := ROOT / "build" / RELEASE).is_dir():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
        release.mkdir(parents=True)
        subprocess.run(["tar", "x", "-C", release], input=archive, check=True)
    return [{**os.environ, "PYTHONPATH": str(folder / "src")} for folder in (ROOT, release)]


def _compared(ours, theirs):
    times = np.median(theirs) / np.median(ours)
    return times, f"{times:.2f} times as fast: {spread(ours, ' ms', 1e3)} against {ms(theirs)}"


def _beside_release(command, rounds):
    """Give the seconds that a script prints, for this source and for the release in turn."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    programs = [subprocess.Popen([sys.executable, *command], env=each, **pipes) for each in _both_sources()]

    def asked(program):
        print(file=program.stdin, flush=True)
        return json.loads(program.stdout.readline())

    ours, theirs = np.array([list(map(asked, programs)) for _ in range(1 + rounds)])[1:].swapaxes(0, 1)
    for program in programs:
        program.communicate()
    return ours, theirs


def beside_release(_):
    for name in ("demo", "derelict"):
        ours, theirs = _beside_release([navigating.__file__, name], 3)
        (times, text), worst = _compared(ours, theirs), np.quantile(ours, 0.99)
        work, met = f"Frame and cloud to a pose on `{name}`, beside {RELEASE}", times >= 1.3 and worst < 0.1
        report(work, f"{text}; {1e3 * worst:.0f} ms at 99 %", "1.3 times; 100 ms", met)


def process_beside_release(scratch):
    """The processor's time of the whole command, over its rows."""

    def row_s(variables):
        command = [sys.executable, "-m", "relnav", "process", ROOT / "tests/data/box_blackout/detections.csv"]
        before_s = sum(os.times()[2:4])
        subprocess.run([*command, "--out", scratch, "--overwrite"], env=variables, capture_output=True, check=True)
        return (sum(os.times()[2:4]) - before_s) / (len((scratch / "estimate.csv").read_text().splitlines()) - 1)

    sources = _both_sources()
    times, text = _compared(*np.array([list(map(row_s, sources)) for _ in range(3)])[1:].T)
    report(f"`process` on `box_blackout`, for each row, beside {RELEASE}", text, "2 times", times >= 2)


def step_beside_release(_):
    times, text = _compared(*_beside_release([stepping.__file__], 9))
    report(f"The default step from corners, beside {RELEASE}", text, "1.5 times", times >= 1.5)


def derelict(_):
    scenario, readings = lit("derelict", 300)
    seconds, _ = tracking_seconds(navigator := Navigator(scenario), readings)
    worst = np.quantile(seconds, 0.99)
    text, met = f"{spread(seconds, ' ms', 1e3)}; {1e3 * worst:.0f} ms", np.median(seconds) <= 0.015 and worst <= 0.1
    report("Frame and cloud to a pose on `derelict`", text, "15 ms; 100 ms at 99 %", met)
    (seconds,), _ = timed([scenario.duration_s + 120] * 30, navigator.predict)
    report("A prediction 120 s ahead", spread(seconds, " ms", 1e3), "50 ms", np.median(seconds) <= 0.05)


def many_sensors(_):
    def second_s(further):
        cameras = {f"camera_{n}": {"position_m": [0, 0, 0.1 * n]} for n in range(1, further + 1)}
        lidars = {f"lidar_{n}": {"position_m": [0.2, 0, 0.1 * n]} for n in range(1, further + 1)}
        scenario, readings = lit("demo", 30, {"cameras": cameras, "lidars": lidars})
        navigator, seconds = Navigator(scenario), []
        for reading in readings:
            begun = time.thread_time()
            for name, image in reading.images.items():
                navigator.add_image(reading.t, image, sensor=name)
            for name, cloud in reading.clouds.items():
                navigator.add_cloud(reading.t, cloud, sensor=name)
            estimate = navigator.estimate(reading.t)
            seconds.append(time.thread_time() - begun)
        assert estimate.mode == "tracking" and not estimate.excluded
        return seconds[12:]

    report("A second of `demo` with ten cameras and ten LiDARs", f"{ms(second_s(9))} against {ms(second_s(0))}")


def ten_times(_):
    scenario, readings = lit("demo", 80)
    plain = tracking_seconds(Navigator(scenario), readings)[0]
    dense = lit("demo", 80, {"truth.lidar.step_deg": scenario.truth.lidar.step_deg / 10**0.5})[1]
    target = load_target("envisat")
    vertices, faces, part = target.mesh.vertices, target.mesh.faces, target.mesh.part
    for _ in range(2):
        vertices, faces, split = trimesh.remesh.subdivide(vertices, faces, return_index=True)
        part = part[np.array(list(split)).repeat(4)[np.argsort(np.concatenate(list(split.values())))]]
    fine = replace(target, mesh=replace(target.mesh, vertices=vertices, faces=faces, part=part))
    with patch("relnav._api.target_of", return_value=fine):
        finely_drawn = Navigator(scenario)
    for work, navigator, given in (
        (f"ten times the points ({len(dense[0].cloud):,})", Navigator(scenario), dense),
        (f"16 times the faces ({len(faces):,})", finely_drawn, readings),
    ):
        seconds = tracking_seconds(navigator, given)[0]
        report(f"Frame and cloud to a pose on `demo`, with {work}", f"{ms(seconds)} against {ms(plain)}")
