"""The graph, as data. `relnav run` and the launch files both start what is described here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import PositiveFloat, ValidatorFunctionWrapHandler, field_validator

from relnav._inputs import checked_target, open_recording, with_usable_camera, without
from relnav._scenario import Scenario, find, load_scenario, to_parameters
from relnav._start import start_folder
from relnav_analysis.experiment import with_drawn_prior
from relnav_io.errors import InputError
from relnav_io.settings import Settings, validate
from relnav_ros import topics
from relnav_ros.topics import TopicNames

Record = Literal["all", "estimates", "none"]
_SPEEDS = "write a number above 0, such as 1 or 2.5, or max"


class SourceSettings(Settings):
    scenario: str
    """A scenario file or a bundled name."""
    speed: PositiveFloat | Literal["max"] = 1.0
    """Times real time."""

    @field_validator("speed", mode="wrap")
    @classmethod
    def _in_plain_words(cls, value: Any, check: ValidatorFunctionWrapHandler) -> Any:
        """Pydantic would name each branch of the union that the value fails."""
        try:
            return check(value)
        except ValueError:
            raise ValueError(_SPEEDS) from None


class PlayerSettings(SourceSettings):
    bag: str
    """A bag's folder or file."""


class RecorderSettings(Settings):
    out: str
    """The run folder, which holds `scenario.yaml` already."""
    record: Record = "all"
    """Which topics go into the bag."""
    duration_s: float | None = None
    """For the progress bar."""


@dataclass(frozen=True)
class NodeSpec:
    name: str
    parameters: dict[str, Any]
    remappings: list[tuple[str, str]] = field(default_factory=list)
    scenario: Scenario | None = None
    """Of a navigation node."""
    respawns: bool = False
    """Whether a launch starts it again if it dies."""

    @property
    def arguments(self) -> list[str]:
        """For the Python interpreter, which is found in the same place under pip and colcon."""
        return ["-m", "relnav.graph.process", self.name]


def navigation_names(scenario: Scenario) -> list[str]:
    return ["detector", "associator", "filter"] if scenario.all_cameras else ["filter"]


def _remappings(names: TopicNames) -> list[tuple[str, str]]:
    """An input that is off is sent to a name that nothing publishes."""
    given = {topic: name for key, topic in topics.INPUTS.items() if (name := getattr(names, key))}
    if (image := given.get(topics.IMAGE, "none")) != "none":
        given.setdefault(topics.CAMERA_INFO, topics.info_beside(image))
    if topics.IMAGE in given:
        compressed = image.endswith("/compressed")
        given[topics.IMAGE], given[topics.COMPRESSED] = (
            ("none", image) if compressed else (image, f"{image}/compressed")
        )
    if (depth := given.get(topics.DEPTH, "none")) != "none":
        given |= {topics.DEPTH_INFO: topics.info_beside(depth), topics.CLOUD: "none"}
    elif given.get(topics.CLOUD, "none") != "none":
        given[topics.DEPTH] = "none"
    if depth != topics.raw_name(depth):
        given[topics.DEPTH], given[topics.COMPRESSED_DEPTH] = "none", depth
    elif topics.DEPTH in given:
        given[topics.COMPRESSED_DEPTH] = f"{depth}/compressedDepth"
    return [
        (topic.name, topics.switched_off(topic) if topics.raw_name(name) == "none" else name)
        for topic, name in given.items()
    ]


def _navigation_nodes(scenario: Scenario, *, paced: bool, sim_time: bool) -> list[NodeSpec]:
    parameters = {
        **to_parameters(scenario.navigation().model_dump(mode="json")),
        "paced": paced,
        "use_sim_time": sim_time,
    }
    remappings = [] if paced else _remappings(scenario.topics)
    respawns = not paced and bool(scenario.filter.checkpoint_file)
    return [NodeSpec(name, parameters, remappings, scenario, respawns) for name in navigation_names(scenario)]


def _fed_graph(name: str, source: SourceSettings, scenario: Scenario, recorder: RecorderSettings) -> list[NodeSpec]:
    """In the order in which they are to be stopped. The run ends when the first does."""
    return [
        NodeSpec(name, to_parameters(source.model_dump(mode="json"))),
        *_navigation_nodes(scenario, paced=True, sim_time=True),
        NodeSpec("recorder", to_parameters(recorder.model_dump(mode="json"))),
    ]


def _options(out: Path, speed: str, record: str) -> tuple[SourceSettings, RecorderSettings]:
    if record not in get_args(Record):
        raise InputError(f"--record {record}: write all, estimates or none")
    recorder = validate(RecorderSettings, {"out": str(out.absolute()), "record": record}, "--out")
    try:
        source = validate(SourceSettings, {"scenario": str(out.absolute() / "scenario.yaml"), "speed": speed}, "")
    except InputError:
        raise InputError(f"--speed {speed}: {_SPEEDS}") from None
    return source, recorder


def simulation(
    name: str, changes: Mapping[str, Any], out: Path, *, speed: str, record: str, overwrite: bool
) -> list[NodeSpec]:
    """Check everything, start the run folder, and describe the graph."""
    source, recorder = _options(out, speed, record)
    scenario = with_usable_camera(with_drawn_prior(load_scenario(name, changes)), find(name, "scenario"))
    target = checked_target(scenario, find(name, "scenario"), simulated=True)
    start_folder(out, scenario, target, overwrite=overwrite, keep=[find(name, "scenario")])
    nodes = _fed_graph("sim_bridge", source, scenario, recorder.model_copy(update={"duration_s": scenario.duration_s}))
    if scenario.controller == "guidance":
        parameters = to_parameters(scenario.mission().model_dump(mode="json"))
        nodes.insert(-1, NodeSpec("guidance", {**parameters, "use_sim_time": True}))
    return nodes


def replay(
    bag: Path, name: str | None, changes: Mapping[str, Any], out: Path, *, speed: str, record: str, overwrite: bool
) -> list[NodeSpec]:
    source, recorder = _options(out, speed, record)
    scenario, recording = open_recording(bag, name, changes)
    target = checked_target(scenario, name or bag)
    start_folder(out, scenario, target, overwrite=overwrite, keep=[recording.bag.path])
    return _fed_graph("player", PlayerSettings(**source.model_dump(), bag=str(bag.absolute())), scenario, recorder)


def navigation(scenario: Scenario, source: object, *, sim_time: bool) -> list[NodeSpec]:
    names = scenario.topics
    if names.image == "none":
        scenario = without(scenario, ["camera"])
    if names.points == "none" and names.depth in (None, "none") and scenario.all_lidars.keys() - {"lidar"}:
        scenario = without(scenario, ["lidar"])  # so that the next one lends its depths to the corners
    scenario = with_usable_camera(scenario, source)
    checked_target(scenario, source, surveyed=False)
    return _navigation_nodes(scenario, paced=False, sim_time=sim_time)
