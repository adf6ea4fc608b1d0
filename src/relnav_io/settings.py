"""The base of every group of settings, and the wording of what is wrong with one."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError

from relnav_io.errors import InputError, suggestion

Vector = tuple[float, float, float]


class Settings(BaseModel):
    """A field's docstring is its meaning, for the reference page and the ROS parameter alike."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


def _possible_inertia(rows: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
    tensor = np.array(rows)
    if np.abs(tensor - tensor.T).max() > 1e-6 * np.abs(tensor).max():
        raise ValueError("must be symmetric")
    least, middle, most = np.linalg.eigvalsh(tensor)
    if least <= 0 or least + middle < most * (1 - 1e-9):
        raise ValueError(
            f"no body has the principal moments {least:.4g}, {middle:.4g}, {most:.4g}: "
            "each must be positive and at most the sum of the other two"
        )
    return rows


def _unit_quaternion(q: tuple[float, float, float, float]) -> tuple[float, float, float, float]:
    norm = float(np.linalg.norm(q))
    if not 0.5 < norm < 2:
        raise ValueError("must be a unit quaternion x, y, z, w")
    return q if abs(norm - 1) < 1e-12 else (q[0] / norm, q[1] / norm, q[2] / norm, q[3] / norm)


Inertia = Annotated[tuple[Vector, Vector, Vector], AfterValidator(_possible_inertia)]
Quaternion = Annotated[tuple[float, float, float, float], AfterValidator(_unit_quaternion)]
_S = TypeVar("_S", bound=Settings)


def group_of(annotation: Any) -> type[Settings] | None:
    """The group of settings that a field holds, looking inside optionals and lists."""
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, Settings):
        return annotation
    return next(filter(None, map(group_of, get_args(annotation))), None)


def validate(model: type[_S], content: Any, source: object) -> _S:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the misspelling is the more useful half.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    place = fault["loc"]
    if fault["type"] == "extra_forbidden":
        owner: type[Settings] = model
        for key in place[:-1]:
            if key in owner.model_fields:
                owner = group_of(owner.model_fields[str(key)].annotation) or owner
        cause = f"unknown key; {suggestion(str(place[-1]), owner.model_fields)}"
    elif fault["type"] == "missing":
        cause = "is missing"
    elif fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
    else:
        cause = f"{fault['msg'].removeprefix('Input ')}, not {repr(fault['input'])[:60]}"
    key = ".".join(map(str, place)).replace("\n", " ")
    raise InputError(f"{source}: {key}: {cause}" if key else f"{source}: {cause}")


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, group by group. A key may be dotted."""
    result = dict(base)
    for dotted, value in changes.items():
        key, _, rest = str(dotted).partition(".")
        change = {rest: value} if rest else value
        if isinstance(change, Mapping):
            below = result.get(key)
            change = merged(below if isinstance(below, Mapping) else {}, change)
        result[key] = change
    return result
