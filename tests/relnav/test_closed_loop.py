"""Controllers on the real navigation: the examples, and the reference guidance in the graph."""

import runpy
import sys

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Vector3, WrenchStamped

from relnav import read_run
from relnav_analysis.run_folder import read_table

from support import RELNAV, ROOT, assert_same_estimates, refusal, relnav, started, user_node, wait_for

EXTERNAL = ["run", "demo", "--speed", "max", "--record", "none", "--set", "controller=external"]
NEAR = ["truth.position_m=[0, -30, 0]", "truth.position_within_m=0", "truth.draw_prior=false", "guidance.inspect_s=3"]


def test_the_python_example_holds_its_station(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "26"])
    names = runpy.run_path(str(ROOT / "examples/hold_station.py"))
    assert names["reading"].truth[:3] == pytest.approx([0, -30, 0], abs=0.1)  # it starts 1.17 m off


def test_the_example_node_flies_the_chaser_in_lockstep(tmp_path, domain):
    with started([sys.executable, ROOT / "examples/hold_station_node.py"]):
        relnav(*EXTERNAL, "--duration", 26, "--set", "transport.controller_s=120", "--out", tmp_path)
    run = read_run(tmp_path)
    assert [run.truth[axis][-1] for axis in "xyz"] == pytest.approx([0, -30, 0], abs=0.1)
    first_pose = np.isfinite(run.estimate["x"]).argmax()
    assert np.flatnonzero(read_table(tmp_path / "flight.csv", ["t"])["delta_v_m_s"])[0] == first_pose + 1


def test_a_bad_wrench_is_refused_or_clipped_and_silence_is_no_thrust(tmp_path, domain):
    forces_n = [np.nan, 500.0, 0.0, 80.0]
    blind = [
        "--set",
        "camera.enabled=false",
        "--set",
        "truth.silent_spans_s=[[0, 9]]",
        "--set",
        "transport.controller_s=4",
    ]
    command = [*RELNAV, *EXTERNAL, *blind, "--duration", 7, "--out", tmp_path / "run"]
    with user_node(domain) as (node, spin), (tmp_path / "log").open("w") as log, started(command, stderr=log) as run:

        def answer(status):
            if forces_n:
                wrench = WrenchStamped(header=status.header)
                wrench.wrench.force = Vector3(z=forces_n.pop(0))
                publisher.publish(wrench)

        node.create_subscription(DiagnosticArray, "relnav/status", answer, 10)
        publisher = node.create_publisher(WrenchStamped, "chaser/wrench", 10)
        wait_for(lambda: run.poll() is not None, pause=spin)
    flown = read_table(tmp_path / "run/flight.csv", ["t"])
    assert np.diff(flown["delta_v_m_s"]) == pytest.approx([0, 0.125, 0, 0.05, 0, 0, 0])
    assert (flown["refused"][-1], flown["clipped"][-1]) == (1, 1)
    for words in ("chaser/wrench: force_n: give three finite numbers", "chaser/wrench: is silent"):
        assert words in (tmp_path / "log").read_text()


def test_the_guidance_closes_in_through_the_graph_and_its_bag_gives_the_same_estimates(tmp_path, domain):
    changes = [word for change in NEAR for word in ("--set", change)]
    relnav("run", "rendezvous", *changes, "--seed", 900, "--duration", 24, "--speed", "max", "--out", tmp_path / "run")
    flight = read_run(tmp_path / "run").summary["flight"]
    assert flight["last_stage"] == "close"
    assert flight["delta_v_m_s"] > 0.1
    relnav("process", tmp_path / "run/bag", "--out", tmp_path / "again")
    assert_same_estimates(tmp_path / "run", tmp_path / "again")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("filter.output_rate_hz=0.5", "the reference guidance needs a whole number"),
        ("goal.facing=adapter", "goal.facing: the target has no frame"),
    ],
)
def test_a_mission_that_cannot_be_flown_is_refused(tmp_path, change, words):
    assert words in refusal("run", "rendezvous", "--duration", 1, "--set", change, "--out", tmp_path)
