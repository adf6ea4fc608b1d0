"""The settings' declarations, walked for the ROS parameters' descriptions and for the reference page."""

import ast
import inspect
import json
import re
import sys
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from relnav_io.settings import Settings, group_of

_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


@cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """Give the docstring of each attribute of each class. Pydantic could find them, but would at every start-up."""
    source = ast.parse(inspect.getsource(sys.modules[module]))
    found = {}
    for owner in (node for node in source.body if isinstance(node, ast.ClassDef)):
        for pair in pairwise(owner.body):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    found[owner.name, name] = inspect.cleandoc(text)
    return found


def _docstring(model: type[Settings], name: str) -> str:
    owner = next(each for each in model.__mro__ if name in inspect.get_annotations(each))
    return _docstrings(owner.__module__).get((owner.__name__, name), "")


def settings_of(model: type[Settings], prefix: str = "") -> Iterator[tuple[str, FieldInfo, str, bool]]:
    """Each dotted name, its declaration, its meaning, and whether it is a group."""
    for name, field in model.model_fields.items():
        group = group_of(field.annotation)
        yield prefix + name, field, _docstring(model, name), group is not None
        if group and name not in ("cameras", "lidars"):  # these repeat the settings of `camera` and `lidar`
            yield from settings_of(group, f"{prefix}{name}{'[]' * (get_origin(field.annotation) is tuple)}.")


def meaning_of(model: type[Settings], name: str) -> str:
    """The description of a dotted name. A further sensor's setting means what `camera`'s or `lidar`'s does."""
    declared = re.sub(r"^(camera|lidar)s\.\w+", r"\1", name)
    return _meanings(model).get(declared, "")


@cache
def _meanings(model: type[Settings]) -> dict[str, str]:
    return {name: meaning for name, _, meaning, _ in settings_of(model)}


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{choice}`" for choice in get_args(annotation)]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def markdown_table(model: type[Settings]) -> str:
    lines = ["| Key | Default | Allowed | Meaning |", "|---|---|---|---|"]
    for name, field, meaning, is_group in settings_of(model):
        if meaning or not is_group:
            default = "required" if field.is_required() else f"`{json.dumps(to_jsonable_python(field.default))}`"
            bounds = [
                f"{sign} {getattr(rule, key):g}"
                for rule in field.metadata
                for key, sign in _BOUNDS.items()
                if hasattr(rule, key)
            ]
            allowed = "" if is_group else ", ".join(bounds + _choices(field.annotation))
            lines.append(f"| `{name}` | {default} | {allowed} | {' '.join(meaning.split())} |")
    return "\n".join(lines)


def page() -> str:
    from relnav._scenario import Scenario
    from relnav_analysis.campaign.plan import CampaignFile
    from relnav_filter.settings import PAPER_PRESET
    from relnav_geometry.target import TargetFile
    from relnav_io.errors import LIMITS

    preset = ", ".join(f"`{key}: {json.dumps(value)}`" for key, value in PAPER_PRESET.items())
    limits = "\n".join(f"| {name} | {value:,} |" for name, value in LIMITS.items())
    parts = (
        "# Settings\n\n`make docs` writes this page from the declarations in the code. Units are in the names.",
        "## Scenario\n\nAny key may also be given as `--set key=value`. The navigation nodes' ROS parameters have the "
        "same names, less `truth`, `seed`, `duration_s` and `topics`; they are read-only once a node is up.",
        markdown_table(Scenario),
        f"`filter.preset: paper` stands for {preset}.",
        "## Target file",
        markdown_table(TargetFile),
        "## Campaign file\n\nUnder `scenarios`, each entry has a name of your choice, between `scenarios.` and "
        "the key.",
        markdown_table(CampaignFile),
        f"## Limits\n\nInput past one of these is refused by name.\n\n| What | Most |\n|---|---|\n{limits}",
    )
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
