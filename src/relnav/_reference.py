"""The settings' declarations, walked for the ROS parameters' descriptions and for the reference page."""

import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from relnav_geometry.settings import Settings, group_of

_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def settings_of(model: type[Settings], prefix: str = "") -> Iterator[tuple[str, FieldInfo, bool]]:
    """Each dotted name, its declaration, and whether it is a group."""
    for name, field in model.model_fields.items():
        group = group_of(field.annotation)
        yield prefix + name, field, group is not None
        if group:
            yield from settings_of(group, f"{prefix}{name}{'[]' * (get_origin(field.annotation) is tuple)}.")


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
