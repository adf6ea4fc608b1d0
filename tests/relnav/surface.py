"""Prints a checkout's public names, a line each: `python surface.py CHECKOUT RUN_FOLDER`.

The checkout's package must be the one that Python imports, and the run folder one that it wrote with a bag.
"""

import csv
import dataclasses
import importlib
import inspect
import json
import re
import runpy
import sys
import typing
from pathlib import Path
from unittest import mock

import typer.main
from rosbags.highlevel import AnyReader

import relnav

LAUNCH_MODULES = "launch launch.actions launch_ros launch_ros.actions launch_ros.parameter_descriptions"


def _choices(function, parameter):
    annotation = typing.get_type_hints(inspect.unwrap(function))[parameter]
    return typing.get_args(annotation) if typing.get_origin(annotation) is typing.Literal else ()


def commands(scripts):
    app = importlib.import_module(scripts["relnav"].partition(":")[0]).app
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        yield f"command relnav {name}".strip()
        options = [p for p in command.params if p.param_type_name == "option"]
        for place in range(len(command.params) - len(options)):
            yield f"argument {name} {place + 1}"
        for option in options:
            for flag in option.opts:
                yield f"flag {name or 'relnav'} {flag}"
                yield from (f"flag {name} {flag}={choice}" for choice in _choices(command.callback, option.name))


def settings(checkout):
    """From the reference page, which another test holds to the code."""
    for section in (checkout / "docs/settings.md").read_text().split("\n## ")[1:]:
        kind = section.split()[0].lower()
        for key, allowed in re.findall(r"^\| `(\S+)` \|.*?\|(.*?)\|", section, re.MULTILINE):
            yield f"setting {kind} {key}"
            yield from (f"setting {kind} {key}={choice}" for choice in re.findall("`(.*?)`", allowed))


def topics():
    from relnav_ros import topics

    for topic in vars(topics).values():
        if isinstance(topic, topics.Topic) and "/_" not in topic.name:
            yield f"topic {topic.name} {topic.type}"
    yield f"service {topics.RESET_SERVICE}"


def launch_arguments(checkout):
    """PyPI has no `launch`, so a stand-in notes what each file declares."""
    launch = mock.MagicMock()
    sys.modules.update(dict.fromkeys(LAUNCH_MODULES.split(), launch))
    for path in sorted((checkout / "launch").glob("*.launch.py")):
        launch.reset_mock()
        runpy.run_path(str(path))["generate_launch_description"]()
        yield from (f"launch {path.name} {call.args[0]}" for call in launch.DeclareLaunchArgument.call_args_list)


def _parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        kind = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        yield f"python {name}({parameter.name}) {kind}"
        if parameter.default is not parameter.empty:
            yield f"python {name}({parameter.name}) optional"


def python_names():
    for name in relnav.__all__:
        thing = getattr(relnav, name)
        yield f"python {name}"
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing) or "__init__" in vars(thing):
            yield from _parameters(name, thing)
        for member, value in vars(thing).items():
            if not member.startswith("_"):
                yield f"python {name}.{member}"
                yield from _parameters(f"{name}.{member}", value) if inspect.isfunction(value) else ()


def _keys(content, prefix=""):
    for key, value in content.items():
        yield from _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def written(run):
    yield from (f"file {path.name}" for path in run.iterdir())
    for path in run.glob("*.csv"):
        with path.open() as file:
            yield from (f"column {path.name} {place + 1} {name}" for place, name in enumerate(next(csv.reader(file))))
    yield from (f"summary {key}" for key in _keys(json.loads((run / "summary.json").read_text())))
    with AnyReader([run / "bag"]) as bag:
        yield from (f"recorded {connection.topic}" for connection in bag.connections)
        wanted = [c for c in bag.connections if c.topic in ("/relnav/status", "/relnav/corners_3d")]
        for connection, _, data in bag.messages(wanted):
            message = bag.deserialize(data, connection.msgtype)
            if connection.topic == "/relnav/status":
                yield from (f"status {pair.key}" for pair in message.status[0].values)
            else:
                yield from (f"corner {field.name}" for field in message.fields)


def surface(checkout, run):
    scripts = dict(re.findall(r'^(relnav\w*) = "(\S+:\w+)"$', (checkout / "pyproject.toml").read_text(), re.MULTILINE))
    for name, entry in scripts.items():
        module, _, function = entry.partition(":")
        assert callable(getattr(importlib.import_module(module), function))
        yield f"executable {name}"
    for kind in ("scenario", "campaign"):
        yield from (f"{kind} {path.stem}" for path in (checkout / f"config/{kind}s").glob("*.yaml"))
    for part in (commands(scripts), settings(checkout), topics(), python_names(), written(run)):
        yield from part
    yield from launch_arguments(checkout)


if __name__ == "__main__":
    print("\n".join(sorted(set(surface(*map(Path, sys.argv[1:]))))))
