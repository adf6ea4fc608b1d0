"""Each node of the graph, made from its ROS parameters."""

import gc
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.signals import SignalHandlerOptions

from relnav._reference import meaning_of
from relnav._scenario import (
    Navigation,
    flattened,
    from_parameters,
    load_scenario,
    resolve,
    target_of,
    to_parameters,
    without_camera,
)
from relnav_filter.settings import follows_mesh
from relnav_geometry.target import load_target
from relnav_guidance.settings import Mission
from relnav_io.errors import InputError, first_line
from relnav_io.settings import Settings, merged, validate
from relnav_ros import topics
from relnav_ros.clocks.fed import FedClock
from relnav_ros.clocks.live import LiveClock
from relnav_ros.node import NO_LOG_FILE, Node
from relnav_ros.source import Source, Stopped

_S = TypeVar("_S", bound=Settings)
_FILTER_ONLY = ("filter", "transport", "orbit", "perturbations", "imu")
_NOT_READ_BY = {
    "detector": ("associator", "lidar", "lidars", *_FILTER_ONLY),
    "associator": ("detector", *_FILTER_ONLY),
    "filter": ("detector", "associator"),
}
"""A node does not list these sections, but accepts them, so that one parameter file serves all three."""
_ALSO_READ = {("associator", "filter.output_rate_hz")}
_ALSO_READ |= {(node, name) for node in _NOT_READ_BY for name in ("detector.model", "filter.use_image")}
"""The associator pairs within an output's period. A bare mesh takes its markers from the model, and with none it has a
camera only if that follows the mesh."""


def _given(ros: Any) -> dict[str, Any]:
    return merged({}, from_parameters({name: parameter.value for name, parameter in ros._parameter_overrides.items()}))


def _declare(ros: Any, node: str, settings: _S) -> _S:
    """List the settings that the node reads, as parameters. One that has no value is listed as not set.

    They are read-only, since a filter that changed in mid-run could not be replayed.
    """
    values = flattened(settings.model_dump(mode="json"))
    for name, value in to_parameters(values).items():
        if name.partition(".")[0] in _NOT_READ_BY.get(node, ()) and (node, name) not in _ALSO_READ:
            continue
        meaning = meaning_of(type(settings), name)
        described = ParameterDescriptor(description=meaning, read_only=True, dynamic_typing=True)
        ros.declare_parameter(name, None if values[name] is None else value, described, ignore_override=True)
    return settings


def _navigation_node(name: str, node: Node) -> Callable[[], None]:
    """Make the node, and return what runs it. Each process imports only its own node's libraries."""
    given = _given(node.ros)
    is_fed, source = bool(given.pop("paced", False)), f"the {name}'s parameters"
    validate(Navigation, given, source)
    settings = _declare(node.ros, name, resolve(given, source).navigation())
    target = target_of(settings)
    if not (target.marker_names or follows_mesh(settings.filter, target)):
        settings = without_camera(settings)
    if name != "filter" and not settings.all_cameras:
        return node.run  # it idles, for a launch file that starts all three
    node.names |= topics.stated_names(settings)
    clock = FedClock(node, settings) if is_fed else LiveClock(node, settings)
    if name == "detector":
        from relnav_perception.detector_node import DetectorNode

        DetectorNode(clock, settings, target, settings.detector)
        return clock.run
    if name == "associator":
        from relnav_perception.association import Associator
        from relnav_perception.associator_node import AssociatorNode

        AssociatorNode(clock, settings, target, Associator(settings.associator, settings.filter.output_rate_hz))
        return clock.run
    from relnav_filter.node import FilterNode

    # A fed run is a function of its inputs, so it neither resumes nor overwrites a live filter's checkpoint.
    checkpoint_file = None if is_fed else settings.filter.checkpoint_file
    return FilterNode(clock, settings, target, settings.transport.timeout_s, checkpoint_file).run


def _support_node(name: str, node: Node) -> Callable[[], None]:
    from relnav.graph.description import PlayerSettings, RecorderSettings, SourceSettings, navigation_names

    given = _given(node.ros)
    source = f"the {name}'s parameters"
    if name == "recorder":
        from relnav.graph.recorder import RecorderNode

        recorder = _declare(node.ros, name, validate(RecorderSettings, given, source))
        return RecorderNode(node, Path(recorder.out), recorder.record, recorder.duration_s).run
    if name == "guidance":
        from relnav_filter.estimate import from_status
        from relnav_guidance.node import GuidanceNode

        mission = _declare(node.ros, name, validate(Mission, given, source))
        return GuidanceNode(node, mission, load_target(mission.target), from_status).run
    kind = PlayerSettings if name == "player" else SourceSettings
    settings = _declare(node.ros, name, validate(kind, given, source))
    scenario = load_scenario(settings.scenario)
    speed = float("inf") if settings.speed == "max" else settings.speed
    node.names |= topics.stated_names(scenario)
    report = Path(settings.scenario).with_name("report.html")
    awaited = [*navigation_names(scenario), "recorder"]
    if name == "sim_bridge" and scenario.controller == "guidance":
        awaited.append("guidance")
    feed = Source(node, scenario, speed, scenario.transport.stall_s, awaited, report)
    if isinstance(settings, PlayerSettings):
        from relnav.graph.player import PlayerNode
        from relnav_ros.bags.footage import Footage, open_messages
        from relnav_ros.bags.recording import Recording

        if isinstance(messages := open_messages(Path(settings.bag)), Footage):
            messages.configure(scenario)
        return PlayerNode(Recording(messages, scenario.topics, scenario), feed, scenario.filter.output_rate_hz).run
    from relnav_sim_bridge.node import BridgeNode

    patience_s = scenario.transport.controller_s if scenario.controller == "external" else scenario.transport.stall_s
    return BridgeNode(node, scenario, target_of(scenario), feed, scenario.filter.output_rate_hz, patience_s).run


def run_node(name: str, stop: threading.Event) -> None:
    can_log = os.access(os.path.expanduser("~/."), os.W_OK) or {"ROS_LOG_DIR", "ROS_HOME"} & set(os.environ)
    try:
        rclpy.init(args=sys.argv + ([] if can_log else NO_LOG_FILE), signal_handler_options=SignalHandlerOptions.NO)
    except rclpy_implementation.UnknownROSArgsError as error:
        raise InputError(f"{error}: unknown after --ros-args; give a setting as -p NAME:=VALUE") from None
    except RuntimeError as error:  # the base of rclpy's errors, here about its arguments or its environment
        raise InputError(f"ROS cannot start: {first_line(error).partition(', at ')[0]}") from None
    ros = rclpy.create_node(name)
    try:
        run = (_navigation_node if name in _NOT_READ_BY else _support_node)(name, Node(ros, stop))
        gc.freeze()  # or each full collection would walk all the libraries, and hold up a pose
        gc.enable()
        run()
    except Stopped:
        pass
    finally:
        ros.destroy_node()
        rclpy.shutdown()
