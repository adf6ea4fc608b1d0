"""What the launch files and the nodes' executables make of their arguments and parameters."""

import sys

import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python

from relnav import InputError, load_scenario
from relnav.graph import description, process, supervisor
from relnav.graph.arguments import ECLIPSE_SCENARIO, NAVIGATION
from relnav_io.settings import merged

from support import user_node, wait_for


def planned(file, has_display=False, **words):
    given = {name: default for name, (default, _) in file.arguments.items()} | words
    return file.plan(given, has_rviz=False, has_display=has_display)


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("speed", "fast", "write a number above 0, such as 1 or 2.5, or max"),
        ("speed", "0", "write a number above 0"),
        ("record", "some", "write all, estimates or none"),
        ("rviz", "true", "rviz2 is not installed; install it, or give rviz:=false"),
        ("rviz", "maybe", "write true, false or auto"),
        ("overwrite", "please", "write true or false"),
        ("duration", "long", "should be a valid number"),
        ("seed", "1.5", "should be a valid integer"),
        ("namespace", "chaser-1", "is no ROS name"),
    ],
)
def test_a_bad_argument_is_refused_as_it_was_written_and_leaves_no_folder(tmp_path, name, value, advice):
    with pytest.raises(InputError) as refused:
        planned(ECLIPSE_SCENARIO, out=str(tmp_path / "run"), **{name: value})
    assert str(refused.value).startswith(f"{name}:={value}: {advice}")
    assert not (tmp_path / "run").exists()


def test_the_advice_for_a_used_folder_is_a_launch_argument_that_works(tmp_path):
    words = {"scenario": "demo", "out": str(tmp_path)}
    assert not planned(ECLIPSE_SCENARIO, has_display=True, **words).rviz
    with pytest.raises(InputError, match=r"choose another out:=, or add overwrite:=true$"):
        planned(ECLIPSE_SCENARIO, **words)
    planned(ECLIPSE_SCENARIO, **words, overwrite="true", seed="907")
    assert load_scenario(tmp_path / "scenario.yaml").seed == 907


@pytest.mark.parametrize(
    ("words", "status", "text"),
    [
        (["--help"], 0, "--params-file"),
        (["--ros-args", "-h"], 0, "ros2 launch relnav navigation.launch.py"),
        (["target:=craft.yaml"], 2, "target:=craft.yaml: unknown argument; give a setting as --ros-args -p"),
        (["--ros-args", "-r", "a:=b", "--", "--scenario"], 2, "--scenario: unknown argument"),
    ],
)
def test_an_executable_answers_help_and_refuses_what_ros_would_ignore(monkeypatch, capsys, words, status, text):
    monkeypatch.setattr(sys, "argv", ["relnav_filter", *words])
    with pytest.raises(SystemExit) as ended:
        process.main()
    assert ended.value.code == status
    assert text in "".join(capsys.readouterr())


def call(node, spin, kind, name, **request):
    client = node.create_client(kind, name)
    wait_for(client.service_is_ready, 400, spin)
    answer = client.call_async(kind.Request(**request))
    wait_for(answer.done, 400, spin)
    return answer.result()


def test_a_filter_lists_its_own_parameters_which_load_again_and_its_status_names_its_namespace(tmp_path, domain):
    scenario = load_scenario("demo", {"filter.confirm_frames": 7, "lidar.enabled": False, "frame_prefix": "left/"})
    spec = description.navigation(scenario, "demo", sim_time=False)[-1]
    spec.remappings.append(("__ns", "/left"))
    heard = []
    running = supervisor.start(spec, tmp_path, {})
    try:
        with user_node(domain) as (node, spin):
            node.create_subscription(DiagnosticArray, "/diagnostics", heard.append, 10)
            wait_for(lambda: heard, 400, spin)
            names = call(node, spin, ListParameters, "/left/filter/list_parameters").result.names
            values = call(node, spin, GetParameters, "/left/filter/get_parameters", names=names).values
    finally:
        supervisor.stop([running], 5)
    assert heard[0].status[0].name == "relnav /left"

    listed = dict(zip(names, map(parameter_value_to_python, values), strict=True))
    assert [name for name in listed if name.startswith(("detector.", "associator."))] == ["detector.model"]
    assert (listed["filter.confirm_frames"], listed["filter.noise_file"]) == (7, None)
    assert "null" not in listed.values()
    dump = tmp_path / "dump.yaml"  # in the form of `ros2 param dump`
    dump.write_text(yaml.safe_dump({"/left/filter": {"ros__parameters": merged({}, listed)}}))
    again = planned(NAVIGATION, params_file=str(dump)).nodes[-1].scenario
    assert again.navigation().model_dump() == scenario.navigation().model_dump()
