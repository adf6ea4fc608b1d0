"""What depends on where relnav is installed: the ROS around it, the file system, the cores and the providers."""

import logging
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import onnxruntime
import pytest
import trimesh
import yaml
from packaging.version import Version
from rosbags.highlevel import AnyReader

from relnav import InputError
from relnav.cli.options import usable_cores
from relnav.graph.middleware import environment, network_notice
from relnav_geometry.target import load_target
from relnav_perception.camera.model import Model
from relnav_perception.settings import DetectorSettings
from relnav_ros import topics
from relnav_ros.bags.writer import BagWriter
from relnav_ros.messages import cdr

from support import ROOT

RANGE, ONLY = "ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY"
PROFILES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
LOCAL = {RANGE: "LOCALHOST"}


@pytest.fixture
def shell(monkeypatch):
    """Only the environment's values are looked at. No node is started in it."""
    return lambda variables: monkeypatch.setattr(os, "environ", variables)


@pytest.mark.parametrize(
    ("variables", "added", "remedy"),
    [
        ({}, LOCAL, None),
        ({RANGE: ""}, LOCAL, None),
        ({RANGE: "OFF"}, {}, None),
        ({"ROS_DISTRO": "jazzy", RANGE: "SUBNET"}, {}, f"export {RANGE}=LOCALHOST"),
        ({"ROS_DISTRO": "jazzy", RANGE: "SYSTEM_DEFAULT"}, {}, f"export {RANGE}=LOCALHOST"),
        ({"ROS_DISTRO": "kilted", RANGE: "SUBNET", ONLY: "1"}, LOCAL, None),
        ({"ROS_DISTRO": "humble"}, {**LOCAL, ONLY: "1"}, None),
        ({"ROS_DISTRO": "humble", ONLY: "0"}, {}, f"export {ONLY}=1"),
    ],
)
def test_a_run_stays_here_or_says_that_it_does_not_and_has_room_for_images_either_way(shell, variables, added, remedy):
    shell(variables)
    got, notice = environment("sim_bridge", local=True), network_notice()
    assert {name: got[name] for name in (RANGE, ONLY) if name in got} == added
    assert notice.endswith(remedy) if remedy else notice is None
    (path,) = [got[name] for name in PROFILES if name in got]
    profile = ElementTree.parse(path)
    assert (profile.findtext(".//{*}type"), int(profile.findtext(".//{*}segment_size"))) == ("SHM", 64 * 2**20)
    assert profile.findtext(".//{*}useBuiltinTransports") == "true"  # or SUBNET would not be honoured


@pytest.mark.parametrize(("distribution", "read"), [("humble", 0), ("jazzy", 0), ("kilted", 1), ("rolling", 1)])
def test_the_profile_is_in_the_one_variable_that_the_distribution_reads_without_a_warning(shell, distribution, read):
    shell({"ROS_DISTRO": distribution})
    assert set(PROFILES) & set(environment("filter", local=True)) == {PROFILES[read]}


@pytest.mark.parametrize("name", [*PROFILES, "FASTDDS_BUILTIN_TRANSPORTS"])
def test_the_users_own_transports_are_left_alone(shell, name):
    shell({name: "mine"})
    assert not set(PROFILES) & set(environment("sim_bridge", local=True))


def test_the_nodes_for_real_sensors_keep_the_users_network(shell):
    shell({RANGE: "SUBNET"})
    assert set(environment("filter", local=False)) == {"RELNAV_PARENT"}


def test_a_bags_qos_is_text_with_rmws_numbers_as_humble_reads_it(tmp_path):
    writer = BagWriter(tmp_path, [topics.TF_STATIC, topics.TF], "")
    writer.write(topics.TF, 1, cdr.written(cdr.made(topics.TF.type, [])))
    writer.close()
    information = yaml.safe_load((tmp_path / "metadata.yaml").read_text())["rosbag2_bagfile_information"]
    texts = [entry["topic_metadata"]["offered_qos_profiles"] for entry in information["topics_with_message_count"]]
    assert information["version"] < 9  # from which on Jazzy expects a list
    assert [yaml.safe_load(text)[0]["durability"] for text in texts] == [1, 2]
    with AnyReader([tmp_path]) as reader:
        durabilities = [c.ext.offered_qos_profiles[0].durability.name for c in reader.connections]
    assert durabilities == ["TRANSIENT_LOCAL", "VOLATILE"]


def python(script, folder, **variables):
    inherited = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "ORT_DISABLE_TELEMETRY")}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=folder, env=inherited | variables, capture_output=True, text=True, timeout=400)


def test_with_nowhere_to_keep_kernels_they_still_run_and_one_line_says_so(tmp_path):
    """Files stand where the folders would be, since permissions do not stop root."""
    (tmp_path / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    source = ["from relnav_geometry.kernels import kernel", "def double(x): return 2 * x"]
    (tmp_path / "mine.py").write_text("\n".join([*source, "twice, again = kernel(double), kernel(double)"]))
    script = (
        "import mine, subprocess, sys; print(mine.twice(21)); subprocess.run([sys.executable, '-c', 'import mine'])"
    )
    done = python(script, tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home))
    (line,) = done.stderr.splitlines()
    assert done.stdout == "42\n"
    assert "each run compiles" in line and "NUMBA_CACHE_DIR" in line


@pytest.mark.parametrize(("variables", "expected"), [({}, "1"), ({"ORT_DISABLE_TELEMETRY": "0"}, "0")])
def test_telemetry_is_off_when_onnx_runtime_loads_unless_the_user_has_chosen(tmp_path, variables, expected):
    """The import is stopped as it begins, so that ONNX Runtime never runs with its telemetry on."""
    script = """
import os, sys
def stop(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)
sys.addaudithook(stop)
import relnav_perception.camera.model
"""
    assert python(script, tmp_path, **variables).stdout == f"{expected}\n"


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_a_provider_that_is_listed_but_does_not_start_is_named(envisat, monkeypatch, caplog):
    """A GPU build lists CUDA whether or not its libraries are there."""
    listed = [*onnxruntime.get_available_providers(), "ROCMExecutionProvider"]
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: listed)
    with caplog.at_level(logging.WARNING, "relnav"):
        Model(envisat, DetectorSettings())
        assert not caplog.messages
        Model(envisat, DetectorSettings(provider="ROCMExecutionProvider"))
    (line,) = caplog.messages
    assert line.startswith("detector.provider: ROCMExecutionProvider did not start, so the detector runs on the CPU")


def test_the_cores_are_those_that_the_process_may_use():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert (usable_cores(None), usable_cores(3)) == (1, 3)
    finally:
        os.sched_setaffinity(0, allowed)


def test_a_call_that_the_library_lacks_is_not_blamed_on_the_message(monkeypatch):
    with pytest.raises(InputError, match="not a valid"):
        cdr.parse(b"\0\1\0\0\xff", topics.IMU.type, "imu")
    monkeypatch.setattr(cdr, "types", object)
    with pytest.raises(AttributeError):
        cdr.parse(b"\0\1\0\0\xff", topics.IMU.type, "imu")


def test_a_call_that_the_library_lacks_is_not_blamed_on_the_mesh(tmp_path, monkeypatch):
    (tmp_path / "list.gltf").write_text("[]")
    with pytest.raises(InputError, match="broken mesh"):
        load_target(tmp_path / "list.gltf")
    (tmp_path / "good.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")
    monkeypatch.delattr(trimesh, "Trimesh")
    with pytest.raises(AttributeError, match="Trimesh"):
        load_target(tmp_path / "good.obj")


def test_no_base_dependency_is_admitted_that_misreads_input_or_lacks_an_arm_build():
    listed = (ROOT / "pyproject.toml").read_text().partition("dependencies = [")[2].partition("\n]")[0]
    bounds = {name: Version(least) for name, least in re.findall(r'"([\w-]+)\S*?>=([\d.]+)', listed)}
    assert bounds["rosbags"] >= Version("0.10.8")
    assert bounds["trimesh"] >= Version("4.10")
    assert "poselib" not in bounds
