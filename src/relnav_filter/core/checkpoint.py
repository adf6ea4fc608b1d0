"""The checkpoint file: dataclasses and arrays as JSON, with a format version and a digest. It can hold no code."""

import hashlib
import json
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, TypeAdapter

from relnav_io.errors import InputError
from relnav_io.files import check_version, write_text

FORMAT_VERSION = 1
_MOST_BYTES = 2**28
"""A checkpoint is a few hundred kilobytes, and a scan that waits in it a few megabytes more."""
_T = TypeVar("_T")


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"dtype": value.dtype.name, "shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}; use a dataclass of numbers and arrays")


def _decoded(content: dict[str, Any]) -> Any:
    if content.keys() == {"dtype", "shape", "values"}:
        return np.array(content["values"], content["dtype"]).reshape(content["shape"])
    return content


def _text(data: Any) -> str:
    return json.dumps(data, default=_encoded, separators=(",", ":"))


def digest(data: Any) -> str:
    """Give a hash of anything that a checkpoint can hold."""
    return hashlib.sha256(_text(data).encode()).hexdigest()


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(list[kind], config=ConfigDict(arbitrary_types_allowed=True))


def rebuilt(kind: type[_T], data: Any) -> _T:
    """Give an object of that type again, from what `read` found for it."""
    objects: list[_T] = _adapter(cast(Any, kind)).validate_python([data])
    return objects[0]


def write(path: Path, data: Any) -> None:
    """Replace the file atomically, so that a crash leaves the last checkpoint whole."""
    text = _text(data)
    sha256 = hashlib.sha256(text.encode()).hexdigest()
    write_text(path, f'{{"format_version":{FORMAT_VERSION},"sha256":"{sha256}","checkpoint":{text}}}\n')


def read(path: Path) -> Any:
    damaged = InputError(f"{path}: is cut short, damaged or not a checkpoint of relnav")
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise damaged
        content = json.loads(path.read_bytes(), object_hook=_decoded)
        version, sha256, data = content["format_version"], content["sha256"], content["checkpoint"]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise damaged from None
    check_version(version, FORMAT_VERSION, path)
    if digest(data) != sha256:
        raise damaged
    return data
