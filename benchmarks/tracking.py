"""Tracking on one core: beside the last release, on the hardest scenario, and with ten times the data."""

import json
import os
import subprocess
import sys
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


def _beside_release(scratch, script, rounds):
    """Give the seconds that a script prints for this source and for the release, which the clone must hold."""
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True, check=True).stdout
    subprocess.run(["tar", "x", "-C", scratch], input=archive, check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    programs = [
        subprocess.Popen([sys.executable, script], env={**os.environ, "PYTHONPATH": source}, **pipes)
        for source in (str(root / "src"), str(scratch / "src"))
    ]

    def asked(program):
        print(file=program.stdin, flush=True)
        return json.loads(program.stdout.readline())

    ours, theirs = np.array([list(map(asked, programs)) for _ in range(1 + rounds)])[1:].swapaxes(0, 1)
    for program in programs:
        program.communicate()
    times = np.median(theirs) / np.median(ours)
    return times, f"{times:.2f} times as fast: {spread(ours, ' ms', 1e3)} against {ms(theirs)}"


def beside_release(scratch):
    times, text = _beside_release(scratch, navigating.__file__, 3)
    report(f"Frame and cloud to a pose on `demo`, beside {RELEASE}", text, "1.3 times", times >= 1.3)


def step_beside_release(scratch):
    times, text = _beside_release(scratch, stepping.__file__, 9)
    report(f"The default step from corners, beside {RELEASE}", text, "1.5 times", times >= 1.5)


def derelict(_):
    scenario, readings = lit("derelict", 300)
    seconds, _ = tracking_seconds(navigator := Navigator(scenario), readings)
    worst = np.quantile(seconds, 0.99)
    text, met = f"{spread(seconds, ' ms', 1e3)}; {1e3 * worst:.0f} ms", np.median(seconds) <= 0.015 and worst <= 0.1
    report("Frame and cloud to a pose on `derelict`", text, "15 ms; 100 ms at 99 %", met)
    (seconds,), _ = timed([scenario.duration_s + 120] * 30, navigator.predict)
    report("A prediction 120 s ahead", spread(seconds, " ms", 1e3), "50 ms", np.median(seconds) <= 0.05)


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
