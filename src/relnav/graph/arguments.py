"""The launch files' arguments, and the graph that they ask for. It needs no `launch` package."""

import logging
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relnav._scenario import Scenario, load_scenario, read_parameter_file, resolve
from relnav.graph import description
from relnav.graph.description import NodeSpec
from relnav_io.errors import InputError
from relnav_io.settings import merged, validate
from relnav_ros.topics import INPUTS

Arguments = dict[str, str]
_COMMON = {
    "params_file": ("", "A ROS parameter file whose settings are laid over the scenario; see config/navigation.yaml."),
    "namespace": ("", "Namespace of every node and topic."),
    "frame_prefix": ("", "Put before the names of our frames, so that two graphs can share /tf."),
}
_RVIZ = "true, false, or auto: open rviz2 if it is installed and there is a display."
_FED = {
    "speed": ("1", "Times real time, or max."),
    "record": ("all", "What goes into the bag: all, estimates or none."),
    "out": ("", "The run folder. By default, a new one under runs/."),
    "overwrite": ("false", "Replace the run that is in that folder."),
    "rviz": ("auto", _RVIZ),
}
_TOPICS = {key: ("", f"Your name for {topic.name}, or none.") for key, topic in INPUTS.items() if key != "truth"}
_SETTING_OF = {"duration": "duration_s", "seed": "seed", "frame_prefix": "frame_prefix", "controller": "controller"}
_SWITCH = {"true": True, "1": True, "false": False, "0": False}
"""The words that `launch` itself takes for a condition."""
_ROS_NAME = re.compile(r"(~?/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
_LAUNCH_WORDS = {
    r"^--(speed|record) ": r"\1:=",
    r"(?<= )--overwrite\b": "overwrite:=true",
    r"(?<= )--(out|scenario)\b": r"\1:=",
    r"(?<= )--set topics\.(\w+)=": r"\1:=",
    r"(?<= )--set (\S+?)=([^\s,;]*)": r"`\1: \2` in params_file:=",
}
"""The checks are those of the command line, so their advice is put into the words of a launch."""


@dataclass(frozen=True)
class Plan:
    nodes: list[NodeSpec]
    rviz: bool


@dataclass(frozen=True)
class LaunchFile:
    arguments: dict[str, tuple[str | None, str]]
    """Each one's default and meaning."""
    graph: Callable[[Arguments], list[NodeSpec]]

    @property
    def fed(self) -> bool:
        """Whether the bridge or the player feeds its graph."""
        return "speed" in self.arguments

    def plan(self, given: Arguments, *, has_rviz: bool, has_display: bool) -> Plan:
        """Every argument is checked before the run folder is started, so that a refusal leaves nothing behind."""
        _check_names(given)
        rviz = _wants_rviz(given, has_rviz=has_rviz, has_display=has_display)
        try:
            return Plan(self.graph(given), rviz)
        except InputError as error:
            text = str(error)
        for pattern, words in _LAUNCH_WORDS.items():
            text = re.sub(pattern, words, text)
        raise InputError(text)


def _switch(given: Arguments, name: str, choices: str = "true or false") -> bool:
    if given[name].lower() not in _SWITCH:
        raise InputError(f"{name}:={given[name]}: write {choices}")
    return _SWITCH[given[name].lower()]


def _check_names(given: Arguments) -> None:
    for key in ("namespace", *_TOPICS):
        name = given.get(key, "")
        if key == "namespace":
            name = name.removesuffix("/")
        if name and not _ROS_NAME.fullmatch(name):
            raise InputError(f"{key}:={given[key]}: is no ROS name; write it like /chaser_1/front")


def _wants_rviz(given: Arguments, *, has_rviz: bool, has_display: bool) -> bool:
    if given["rviz"].lower() == "auto":
        if has_display and not has_rviz:
            logging.getLogger("relnav").warning("rviz2 is not installed, so no window opens")
        return has_display and has_rviz
    wanted = _switch(given, "rviz", "true, false or auto")
    if wanted and not has_rviz:
        raise InputError(f"rviz:={given['rviz']}: rviz2 is not installed; install it, or give rviz:=false")
    return wanted


def _changes(given: Arguments) -> dict[str, Any]:
    changes = read_parameter_file(Path(given["params_file"])) if given["params_file"] else {}
    for name, setting in _SETTING_OF.items():
        if value := given.get(name):
            try:
                validate(Scenario, {setting: value}, f"{name}:={value}")
            except InputError as error:
                raise InputError(str(error).replace(f": {setting}: ", ": ", 1)) from None
            changes[setting] = value
    return merged(changes, {f"topics.{key}": given[key] for key in _TOPICS if given.get(key)})


def _run_options(given: Arguments) -> dict[str, Any]:
    out = Path(given["out"] or time.strftime("runs/%Y%m%d-%H%M%S")).expanduser()
    record = {"true": "all", "false": "none"}.get(given["record"].lower(), given["record"])
    return {"out": out, "speed": given["speed"], "record": record, "overwrite": _switch(given, "overwrite")}


def _simulation(given: Arguments) -> list[NodeSpec]:
    return description.simulation(given["scenario"], _changes(given), **_run_options(given))


def _replay(given: Arguments) -> list[NodeSpec]:
    return description.replay(Path(given["bag"]), given["scenario"] or None, _changes(given), **_run_options(given))


def _navigation(given: Arguments) -> list[NodeSpec]:
    source = given["scenario"] or given["params_file"] or "the defaults"
    changes = _changes(given)
    scenario = load_scenario(source, changes) if given["scenario"] else resolve({}, source, changes)
    return description.navigation(scenario, source, sim_time=_switch(given, "use_sim_time"))


ECLIPSE_SCENARIO = LaunchFile(
    {
        "scenario": ("eclipse", "A scenario file or a bundled name."),
        "duration": ("", "Simulated seconds. By default, the scenario's."),
        "seed": ("", "Of the noise. By default, the scenario's."),
        **_FED,
        **_COMMON,
    },
    _simulation,
)
RENDEZVOUS = LaunchFile(
    {
        **ECLIPSE_SCENARIO.arguments,
        "scenario": ("rendezvous", "A scenario file or a bundled name."),
        "controller": ("", "guidance, or external for your own node on chaser/wrench. By default, the scenario's."),
        "speed": ("max", _FED["speed"][1]),
        "record": ("estimates", _FED["record"][1]),
    },
    _simulation,
)
REPLAY = LaunchFile(
    {
        "bag": (None, "A bag's folder or file."),
        "scenario": ("", "By default, the one stored in the bag."),
        **_FED,
        **_TOPICS,
        **_COMMON,
    },
    _replay,
)
NAVIGATION = LaunchFile(
    {
        "scenario": ("", "A scenario file that gives the target, the sensors and the orbit."),
        "use_sim_time": ("false", "Follow /clock."),
        "rviz": ("false", _RVIZ),
        **_TOPICS,
        **_COMMON,
    },
    _navigation,
)
