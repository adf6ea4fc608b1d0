"""The settings' declarations, walked for the ROS parameters' descriptions and for the reference page."""

import json
import re
from collections.abc import Iterator
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from relnav_io.settings import Settings, group_of

_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def settings_of(model: type[Settings], prefix: str = "") -> Iterator[tuple[str, FieldInfo, bool]]:
    """Each dotted name, its declaration, and whether it is a group."""
    for name, field in model.model_fields.items():
        group = group_of(field.annotation)
        yield prefix + name, field, group is not None
        if group and name not in ("cameras", "lidars"):  # these repeat the settings of `camera` and `lidar`
            yield from settings_of(group, f"{prefix}{name}{'[]' * (get_origin(field.annotation) is tuple)}.")


def meaning_of(model: type[Settings], name: str) -> str:
    """The description of a dotted name. A further sensor's setting means what `camera`'s or `lidar`'s does."""
    declared = re.sub(r"^(camera|lidar)s\.\w+", r"\1", name)
    return _meanings(model).get(declared, "")


@cache
def _meanings(model: type[Settings]) -> dict[str, str]:
    return {name: field.description or "" for name, field, _ in settings_of(model)}


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{choice}`" for choice in get_args(annotation)]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def markdown_table(model: type[Settings]) -> str:
    lines = ["| Key | Default | Allowed | Meaning |", "|---|---|---|---|"]
    for name, field, is_group in settings_of(model):
        if field.description or not is_group:
            default = "required" if field.is_required() else f"`{json.dumps(to_jsonable_python(field.default))}`"
            bounds = [
                f"{sign} {getattr(rule, key):g}"
                for rule in field.metadata
                for key, sign in _BOUNDS.items()
                if hasattr(rule, key)
            ]
            allowed = "" if is_group else ", ".join(bounds + _choices(field.annotation))
            lines.append(f"| `{name}` | {default} | {allowed} | {' '.join((field.description or '').split())} |")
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
