"""The file that `relnav calibrate-noise` writes and the filter loads."""

from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import check_version, read_yaml
from relnav_io.settings import Settings, Vector, validate

FORMAT_VERSION = 1
_Pair = tuple[float, float]


def _valid(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    matrix = np.array(rows)
    if (
        not np.allclose(matrix, matrix.T)
        or np.linalg.eigvalsh(matrix)[0] < -1e-9 * np.trace(matrix)
        or matrix[0, 0] <= 0
    ):
        raise ValueError("a covariance must be symmetric, with no negative variance")
    return rows


class Spread(Settings):
    samples: int
    pixels_px2: Annotated[tuple[_Pair, _Pair], AfterValidator(_valid)]
    points_m2: Annotated[tuple[Vector, Vector, Vector], AfterValidator(_valid)]
    """In `camera_optical`, lifted at the true depth."""


class NoiseFile(Settings):
    format_version: int = FORMAT_VERSION
    target: str
    pooled: Spread
    markers: dict[str, Spread] = {}


def read_noise(path: Path, target: Target, *, points: bool, per_marker: bool) -> Array:
    """A 3x3 covariance for each marker, without the depth's own noise."""
    content = read_yaml(path)
    check_version(content.get("format_version", 1), FORMAT_VERSION, path)
    file = validate(NoiseFile, content, path)
    if file.target != target.name:
        raise InputError(f"{path}: target: made for '{file.target}', not '{target.name}'; run `relnav calibrate-noise`")
    spreads = [file.markers.get(name, file.pooled) if per_marker else file.pooled for name in target.marker_names]
    return np.array([spread.points_m2 if points else np.pad(spread.pixels_px2, (0, 1)) for spread in spreads])
