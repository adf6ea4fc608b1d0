"""The launch files' common body: the graph that their arguments ask for, as launch actions."""

import atexit
import os
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

from ament_index_python.packages import get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription
from relnav._scenario import Scenario, target_of
from relnav.graph import respawning
from relnav.graph.arguments import LaunchFile, Plan
from relnav.graph.description import NodeSpec
from relnav.graph.middleware import environment, network_notice
from relnav.graph.view import fitted_view
from relnav_io.errors import InputError
from relnav_io.files import yaml_text


def _on_exit(node: NodeSpec) -> Callable[[Any, Any], Any]:
    """A node's end is the launch's end, unless it respawns. Only an exception makes `ros2 launch` exit non-zero."""
    deaths = respawning.Deaths()

    def ended(event: Any, context: Any) -> Any:
        if context.is_shutdown or (node.respawns and not deaths.is_final(event.returncode, time.monotonic())):
            return None
        if event.returncode:
            raise RuntimeError(f"the {node.name} node ended with status {event.returncode}")
        return Shutdown(reason=f"the {node.name} node ended")

    return ended


def _view_file(scenario: Scenario, *, simulated: bool) -> str:
    place_m = scenario.truth.position_m if simulated else scenario.filter.prior.position_m
    with tempfile.NamedTemporaryFile("w", prefix="relnav-", suffix=".rviz", delete=False) as file:
        file.write(yaml_text(fitted_view(target_of(scenario), scenario.frame_prefix, place_m)))
    atexit.register(os.unlink, file.name)
    return file.name


def _actions(plan: Plan, namespace: str, *, fed: bool) -> list[Any]:
    shared = {"namespace": namespace or None, "output": "screen"}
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
            additional_env=environment(node.name, local=fed),
            on_exit=_on_exit(node),
            respawn=node.respawns,
            respawn_delay=respawning.DELAY_S,
            sigterm_timeout="60",  # the recorder writes the report on its way out
            **shared,
        )
        for node in plan.nodes
    ]
    if plan.rviz:
        navigating = next(node for node in plan.nodes if node.scenario)
        assert navigating.scenario
        actions.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=["-d", _view_file(navigating.scenario, simulated=plan.nodes[0].name == "sim_bridge")],
                parameters=[{"use_sim_time": navigating.parameters["use_sim_time"]}],
                additional_env=environment("rviz2", local=fed),
                **shared,
            )
        )
    return actions


def launch_description(file: LaunchFile) -> LaunchDescription:
    def start(context: Any) -> list[Any]:
        given = {name: context.launch_configurations[name] for name in file.arguments}
        has_rviz = bool(os.environ.get("AMENT_PREFIX_PATH")) and "rviz2" in get_packages_with_prefixes()
        has_display = bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
        try:
            plan = file.plan(given, has_rviz=has_rviz, has_display=has_display)
        except (InputError, OSError) as error:
            print(f"relnav: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
        if file.fed and (notice := network_notice()):
            print(f"relnav: {notice}", file=sys.stderr)
        return _actions(plan, given["namespace"], fed=file.fed)

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in file.arguments.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=start)])
