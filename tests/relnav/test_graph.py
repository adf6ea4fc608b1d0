"""The real processes, on real DDS."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from mcap.reader import make_reader
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from rosbags.highlevel import AnyReader
from sensor_msgs.msg import Image
from std_msgs.msg import Bool
from visualization_msgs.msg import MarkerArray

from relnav import read_run
from relnav.graph.supervisor import own_domain
from relnav_ros.messages import decode

from support import DEMO, RELNAV, ROOT, assert_same_estimates, refusal, relnav, rows, started, user_node, wait_for

live = pytest.mark.xdist_group("live")
DISPLAYS = {"MarkerArray": MarkerArray, "PoseWithCovariance": PoseWithCovarianceStamped, "Image": Image}


@live
def test_the_graph_tracks_coasts_through_the_dark_and_tracks_again(live_run):
    run = read_run(live_run)
    assert run.estimate["t"].tolist() == run.truth["t"].tolist() == list(range(31))
    assert run.estimate["mode"][[0, 15, 20, 30]].tolist() == ["acquiring", "tracking", "coasting", "tracking"]
    assert np.flatnonzero(run.estimate["eclipse"]).tolist() == list(range(16, 23))
    assert run.summary["rms_error"]["position_mm"] < 50
    assert run.summary["rms_error"]["attitude_deg"] < 0.5
    assert run.summary["dropped"] == 0


@live
def test_a_user_node_and_rviz2_get_what_the_interface_promises_and_the_speed_changes_nothing(
    live_run, tmp_path, domain
):
    displays = [
        d
        for d in yaml.safe_load((ROOT / "config/relnav.rviz").read_text())["Visualization Manager"]["Displays"]
        if "Topic" in d
    ]
    kinds = {
        "relnav/odometry": Odometry,
        "relnav/status": DiagnosticArray,
        "/diagnostics": DiagnosticArray,
        "relnav/outage": Bool,
    }
    kinds |= {d["Topic"]["Value"]: DISPLAYS[d["Class"].removeprefix("rviz_default_plugins/")] for d in displays}
    got = {name: [] for name in kinds}
    with (
        user_node(domain) as (node, spin),
        started([*RELNAV, "run", *DEMO, "--speed", "5", "--record", "none", "--out", tmp_path]) as run,
    ):
        for name, kind in kinds.items():
            node.create_subscription(kind, name, got[name].append, 100)
        wait_for(lambda: got["relnav/pose"], pause=spin)
        for display in displays:
            (offer,), wanted = node.get_publishers_info_by_topic("/" + display["Topic"]["Value"]), display["Topic"]
            assert offer.topic_type.endswith(kinds[wanted["Value"]].__name__)
            assert offer.qos_profile.reliability == ReliabilityPolicy[wanted["Reliability Policy"].upper()]
            assert offer.qos_profile.durability == DurabilityPolicy[wanted["Durability Policy"].upper()]
        assert [info.node_name for info in node.get_subscriptions_info_by_topic("/truth/odometry")] == ["recorder"]
        wait_for(lambda: run.poll() is not None, pause=spin)
        heard = -1
        while heard < (heard := sum(map(len, got.values()))):  # until nothing is left in the queues
            for _ in range(20):
                spin()
    assert run.returncode == 0
    assert_same_estimates(live_run, tmp_path)

    # The graph waits for no user's node, so DDS may match a topic only after its first seconds have gone.
    stamps = [decode.stamp_ns(m) for m in got["relnav/status"]]
    statuses = [decode.values(m) for m in got["relnav/status"]]
    assert stamps[0] > 0
    assert np.diff(stamps).tolist() == [10**9] * (len(stamps) - 1)
    assert statuses[-1]["t"] == "30.0"
    assert [statuses[20 - 31][key] for key in ("mode", "eclipse", "outage_s", "cause")] == [
        "coasting",
        "true",
        "5.0",
        "the image is dark; lidar/points is silent",
    ]
    assert [flag.data for flag in got["relnav/outage"][-16:]] == [s["mode"] != "tracking" for s in statuses[-16:]]
    posed = [stamp for stamp, status in zip(stamps, statuses, strict=True) if status["mode"] != "acquiring"]
    assert [decode.stamp_ns(m) for m in got["relnav/pose"]][-16:] == posed[-16:]
    assert {(m.header.frame_id, m.child_frame_id) for m in got["relnav/odometry"]} == {("lvlh", "target")}
    covariances = np.array([m.pose.covariance for m in got["relnav/pose"]]).reshape(-1, 6, 6)
    assert np.allclose(covariances, covariances.swapaxes(1, 2), rtol=0, atol=1e-18)
    assert np.linalg.eigvalsh(covariances).min() > 0
    shown = {marker.ns: marker for marker in got["relnav/markers"][-1].markers}
    assert {name for name, marker in shown.items() if marker.points} >= {"target", "cloud", "matched"}
    ghost = got["truth/markers"][-1].markers[0]
    assert ghost.header == shown["target"].header
    assert decode.vector(ghost.pose.position, "") == pytest.approx(
        [read_run(tmp_path).truth[axis][-1] for axis in "xyz"]
    )
    assert "magnified" in shown["covariance_label"].text
    assert (got["relnav/overlay"][0].encoding, got["truth/markers"][0].markers[0].header.frame_id) == ("rgb8", "lvlh")


@live
def test_live_replay_and_process_give_the_same_estimates(live_run, tmp_path, domain):
    relnav("replay", live_run / "bag", "--speed", "max", "--out", tmp_path / "replay")
    relnav("process", live_run / "bag", "--out", tmp_path / "process")
    assert_same_estimates(live_run, tmp_path / "replay")
    assert_same_estimates(live_run, tmp_path / "process")


@live
def test_mcap_and_rosbags_both_read_every_message(live_run):
    with AnyReader([live_run / "bag"]) as reader:
        topics = [c.topic for c, _, data in reader.messages() if reader.deserialize(data, c.msgtype)]
        assert all(c.digest.startswith("RIHS01_") and c.ext.offered_qos_profiles for c in reader.connections)
        assert len(topics) == reader.message_count
    with (live_run / "bag/bag_0.mcap").open("rb") as file:
        assert sorted(
            channel.topic for _, channel, _ in make_reader(file, validate_crcs=True).iter_messages()
        ) == sorted(topics)
    assert [
        topics.count(name) for name in ("/camera/image_raw", "/relnav/corners_3d", "/relnav/outage", "/lidar/points")
    ] == [31, 31, 31, 24]


@live
def test_the_bag_has_markers_and_a_tree_of_frames_that_gives_the_pose(live_run):
    with AnyReader([live_run / "bag"]) as reader:
        last = {c.topic: reader.deserialize(data, c.msgtype) for c, _, data in reader.messages()}
        links = {
            link.child_frame_id: link
            for c, _, data in reader.messages([c for c in reader.connections if c.topic.startswith("/tf")])
            for link in reader.deserialize(data, c.msgtype).transforms
        }
    assert {child: link.header.frame_id for child, link in links.items()} == {
        **dict.fromkeys(("camera_optical", "lidar", "lvlh"), "chaser"),
        "target": "lvlh",
        "launch_adapter": "target",
    }
    pose, placed = last["/relnav/pose"].pose.pose, links["target"].transform
    assert decode.vector(placed.translation, "") == decode.vector(pose.position, "")
    assert placed.rotation == pose.orientation
    shown = {marker.ns: marker for name in ("/relnav/markers", "/truth/markers") for marker in last[name].markers}
    assert len(shown["target"].points) == len(shown["truth"].points) > 0
    assert 0 < shown["status"].scale.x < shown["status"].scale.z


@live
def test_evo_confirms_our_position_error(live_run, tmp_path):
    pytest.importorskip("evo")

    def rmse_mm(*arguments):
        command = [os.path.join(os.path.dirname(sys.executable), "evo_ape"), *map(str, arguments)]
        printed = subprocess.run(
            command, env={**os.environ, "HOME": str(tmp_path)}, capture_output=True, text=True, check=True
        ).stdout
        return 1e3 * float(printed.partition("rmse")[2].split()[0])

    ours = pytest.approx(json.loads((live_run / "summary.json").read_text())["rms_error"]["position_mm"], abs=1e-3)
    assert rmse_mm("tum", live_run / "truth.tum", live_run / "estimate.tum") == ours
    assert rmse_mm("bag2", live_run / "bag", "/truth/odometry", "/relnav/pose") == ours


def interfere(tmp_path, act):
    """Start a long run, do something to it, and see that it ends and leaves no process.

    Returns its status and errors.
    """
    command = [
        *RELNAV,
        "run",
        "demo",
        "--speed",
        "max",
        "--set",
        "truth.position_m=[0,-60,0]",
        "--out",
        tmp_path / "run",
    ]
    with (tmp_path / "log").open("w") as log, started(command, stderr=log, start_new_session=True) as run:
        wait_for(lambda: rows(tmp_path / "run") >= 6)
        nodes = {child.cmdline()[3]: child for child in psutil.Process(run.pid).children()}
        act(run, nodes)
        run.wait(120)
        wait_for(lambda: not any(n.is_running() and n.status() != psutil.STATUS_ZOMBIE for n in nodes.values()), 60)
    errors = (tmp_path / "log").read_text()
    assert "Traceback" not in errors
    return run.returncode, errors


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C twice", "SIGTERM"])
def test_a_stopped_run_leaves_a_readable_bag_and_a_report(tmp_path, domain, number):
    status, _ = interfere(tmp_path, lambda run, _: [os.killpg(run.pid, number) for _ in range(2)])
    assert status == 128 + number
    assert read_run(tmp_path / "run").summary["seconds"] == rows(tmp_path / "run")
    with AnyReader([tmp_path / "run/bag"]) as reader:
        assert reader.topics["/relnav/status"].msgcount == rows(tmp_path / "run")


@pytest.mark.parametrize("name", ["sim_bridge", "filter", "recorder"])
def test_a_killed_node_ends_the_run_by_name_and_the_bag_keeps_all_but_two_seconds(tmp_path, domain, name):
    from relnav_ros.bags.reader import Bag

    status, errors = interfere(tmp_path, lambda _, nodes: nodes[name].kill())
    assert (status, errors.splitlines()[-1]) == (1, f"relnav: the {name} node was killed by SIGKILL")
    assert (tmp_path / "run/report.html").exists()
    assert len(list(Bag(tmp_path / "run").messages({"/camera/image_raw"}))) >= rows(tmp_path / "run") - 2
    if name == "recorder":
        relnav("process", tmp_path / "run/bag", "--out", tmp_path / "again")
        assert rows(tmp_path / "again") >= rows(tmp_path / "run") - 2


def test_a_full_disk_ends_the_run_and_what_was_written_can_be_processed(tmp_path, domain):
    def fill(_, nodes):
        room = (tmp_path / "run/bag/bag_0.mcap").stat().st_size + 300_000
        nodes["recorder"].rlimit(psutil.RLIMIT_FSIZE, (room, room))

    status, errors = interfere(tmp_path, fill)
    assert (status, errors.splitlines()[-1]) == (1, "relnav: the recorder node ended with status 1")
    assert "File too large" in errors
    relnav("process", tmp_path / "run/bag", "--out", tmp_path / "again")
    assert rows(tmp_path / "again") >= rows(tmp_path / "run") - 2


def test_two_runs_at_once_take_different_domains(monkeypatch):
    monkeypatch.delenv("ROS_DOMAIN_ID", raising=False)
    with own_domain() as first, own_domain() as second:
        assert first != second


def test_a_domain_that_another_run_holds_is_refused(tmp_path, domain):
    with own_domain():
        assert "another relnav run" in refusal("run", "demo", "--duration", 1, "--out", tmp_path / "second")


def test_the_nodes_do_not_outlive_a_killed_supervisor(tmp_path, domain):
    assert interfere(tmp_path, lambda run, _: run.kill())[0] == -signal.SIGKILL
    assert (tmp_path / "run/bag/metadata.yaml").exists()
