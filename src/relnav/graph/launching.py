"""The launch files' common body: their arguments, and the graph's description as launch actions."""

import atexit
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription
from relnav._scenario import Scenario, load_scenario, read_parameter_file, resolve, target_of
from relnav.graph import description
from relnav.graph.description import NodeSpec
from relnav.graph.view import fitted_view
from relnav_io.errors import InputError
from relnav_io.files import yaml_text
from relnav_io.settings import merged
from relnav_ros.topics import INPUTS

Arguments = dict[str, str]
_COMMON = {
    "params_file": ("", "A ROS parameter file whose settings are laid over the scenario; see config/navigation.yaml."),
    "namespace": ("", "Namespace of every node and topic."),
    "frame_prefix": ("", "Put before the names of our frames, so that two graphs can share /tf."),
}
_RVIZ = "true, false, or auto: open rviz2 if there is a display."
_FED = {
    "speed": ("1", "Times real time, or max."),
    "record": ("all", "What goes into the bag: all, estimates or none."),
    "out": ("", "The run folder. By default, a new one under runs/."),
    "rviz": ("auto", _RVIZ),
}
_TOPICS = {key: ("", f"Your name for {topic.name}, or none.") for key, topic in INPUTS.items() if key != "truth"}


def _changes(given: Arguments) -> dict[str, Any]:
    keys = {
        "duration": "duration_s",
        "seed": "seed",
        "frame_prefix": "frame_prefix",
        **{key: f"topics.{key}" for key in _TOPICS},
    }
    from_file = read_parameter_file(Path(given["params_file"])) if given["params_file"] else {}
    return merged(from_file, {setting: given[name] for name, setting in keys.items() if given.get(name)})


def _fed(given: Arguments) -> dict[str, Any]:
    out = Path(given["out"] or time.strftime("runs/%Y%m%d-%H%M%S"))
    record = {"true": "all", "false": "none"}.get(given["record"].lower(), given["record"])
    return {"out": out, "speed": given["speed"], "record": record, "overwrite": False}


def _on_exit(name: str) -> Callable[[Any, Any], Any]:
    """Any node's end is the launch's end. Only an exception makes `ros2 launch` itself exit non-zero."""

    def ended(event: Any, context: Any) -> Any:
        if event.returncode and not context.is_shutdown:
            raise RuntimeError(f"the {name} node ended with status {event.returncode}")
        return None if context.is_shutdown else Shutdown(reason=f"the {name} node ended")

    return ended


def _view_file(scenario: Scenario) -> str:
    with tempfile.NamedTemporaryFile("w", prefix="relnav-", suffix=".rviz", delete=False) as file:
        file.write(yaml_text(fitted_view(target_of(scenario).size_m, scenario.frame_prefix)))
    atexit.register(os.unlink, file.name)
    return file.name


def _actions(nodes: list[NodeSpec], given: Arguments, *, fed: bool) -> list[Any]:
    shared = {"namespace": given["namespace"] or None, "output": "screen"}
    actions = [
        Node(
            executable=sys.executable,
            arguments=node.arguments,
            name=node.name,
            exec_name=node.name,
            parameters=[
                {
                    key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
                    for key, value in node.parameters.items()
                }
            ],
            remappings=node.remappings,
            additional_env=description.environment(node, local=fed),
            on_exit=_on_exit(node.name),
            sigterm_timeout="60",  # the recorder writes the report on its way out
            **shared,
        )
        for node in nodes
    ]
    has_display = bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    if given["rviz"].lower() == "true" or (given["rviz"] == "auto" and has_display):
        sim_time = {"use_sim_time": nodes[1 if fed else 0].parameters["use_sim_time"]}
        view = ["-d", _view_file(next(node.scenario for node in nodes if node.scenario))]
        variables = description.environment(nodes[-1], local=fed)
        actions.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=view,
                parameters=[sim_time],
                additional_env=variables,
                **shared,
            )
        )
    return actions


def _description(
    arguments: dict[str, tuple[Any, str]], graph: Callable[[Arguments], list[NodeSpec]]
) -> LaunchDescription:
    arguments = {**arguments, **_COMMON}

    def start(context: Any) -> list[Any]:
        given = {name: context.launch_configurations[name] for name in arguments}
        try:
            return _actions(graph(given), given, fed="speed" in given)
        except InputError as error:
            print(f"relnav: {error}", file=sys.stderr)
            sys.exit(2)

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in arguments.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=start)])


def eclipse_scenario() -> LaunchDescription:
    arguments = {
        "scenario": ("eclipse", "A scenario file or a bundled name."),
        "duration": ("", "Simulated seconds. By default, the scenario's."),
        "seed": ("", "Of the noise. By default, the scenario's."),
    }
    return _description(
        {**arguments, **_FED}, lambda given: description.simulation(given["scenario"], _changes(given), **_fed(given))
    )


def replay() -> LaunchDescription:
    arguments = {"bag": (None, "A bag's folder or file."), "scenario": ("", "By default, the one stored in the bag.")}
    return _description(
        {**arguments, **_FED, **_TOPICS},
        lambda given: description.replay(Path(given["bag"]), given["scenario"] or None, _changes(given), **_fed(given)),
    )


def navigation() -> LaunchDescription:
    def graph(given: Arguments) -> list[NodeSpec]:
        source, changes = given["scenario"] or given["params_file"] or "the defaults", _changes(given)
        scenario = load_scenario(source, changes) if given["scenario"] else resolve({}, source, changes)
        return description.navigation(scenario, source, sim_time=given["use_sim_time"].lower() == "true")

    arguments = {
        "scenario": ("", "A scenario file that gives the target, the sensors and the orbit."),
        "use_sim_time": ("false", "Follow /clock."),
        "rviz": ("false", _RVIZ),
    }
    return _description({**arguments, **_TOPICS}, graph)
