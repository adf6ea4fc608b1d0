"""Reading a run folder back. The run need not have finished."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relnav_analysis.experiment import Experiment
from relnav_analysis.run_folder.layout import (
    CHASER,
    CHASER_TERMS,
    COVARIANCE,
    ERRORS,
    FORMAT_VERSION,
    STATE,
    TRANSLATION_COVARIANCE,
    TRUE_CALIBRATION,
    WORDS,
)
from relnav_filter.estimate import further_figures, symmetric
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import check_version, read_yaml
from relnav_io.settings import validate
from relnav_io.tables import read_columns


@dataclass(frozen=True, eq=False)
class Run:
    """The contents of a run folder, as `read_run` gives them."""

    folder: Path
    """The folder that was read."""
    estimate: dict[str, Array]
    """Each column of `estimate.csv` as an array, by its name. An empty cell is NaN."""
    truth: dict[str, Array] | None
    """Each column of `truth.csv`, in the same way. None if the run has no truth."""
    covariance: Array
    """12 x 12 for each row of `estimate`, ordered like `Estimate.covariance`."""
    summary: dict[str, Any]
    """The contents of `summary.json`. It is empty if the run has not finished."""


def is_simulated(folder: Path) -> bool:
    """Whether the folder's own scenario made its inputs."""
    return (folder / TRUE_CALIBRATION).is_file()


def read_experiment(folder: Path) -> Experiment:
    path = folder / "scenario.yaml"
    return validate(Experiment, {k: v for k, v in read_yaml(path).items() if k in Experiment.model_fields}, path)


def estimated_figures(table: dict[str, Array]) -> list[str]:
    """The columns of `estimate.csv`, besides the state's, that have a sigma and at least one value."""
    names = [name for name in table if f"sd_{name}" in table and name not in ERRORS]
    return [name for name in names if np.isfinite(table[name]).any()]


def words(table: dict[str, Array], name: str) -> Array:
    """Give a column of text, which is empty in every row if an older release did not write it."""
    return np.asarray(table.get(name, np.full(len(table["t"]), "")), str)


def last_known(table: dict[str, Array], name: str, default: float) -> float:
    column = table.get(name, np.empty(0))
    return float(np.r_[default, column[np.isfinite(column)]][-1])


def read_table(path: Path, required: Sequence[str], until_t: float = math.inf) -> dict[str, Array]:
    """Give every column of a table. Rows that are later than `until_t` may be left out."""
    return read_columns(path, required, WORDS, until_t)


def optional_table(path: Path, columns: Sequence[str], until_t: float = math.inf) -> dict[str, Array]:
    """Read a table that a run may lack. It then has these columns and no rows."""
    return read_table(path, columns, until_t) if path.is_file() else {name: np.empty(0) for name in columns}


def respelt(table: dict[str, Array], folder: Path) -> dict[str, Array]:
    """Give the further sensors' columns their capitals back, since a CSV file's names are read in lower case."""
    spellings = {}
    with suppress(InputError):
        spellings = {name.lower(): name for name in further_figures(read_experiment(folder))}
    return {spellings.get(name, name): column for name, column in table.items()}


def aligned(table: dict[str, Array], names: Sequence[str], t: Array) -> Array:
    """Those columns at those times, with NaN where the table has no such row or column."""
    result = np.full((len(t), len(names)), np.nan)
    _, wanted, given = np.intersect1d(t.round(3), table["t"].round(3), return_indices=True)
    for column, name in enumerate(names):
        if name in table:
            result[wanted, column] = table[name][given]
    return result


def chaser_covariances(table: dict[str, Array], t: Array) -> Array:
    """Give the 6 x 6 covariances in `chaser.csv` at those times."""
    covariances = np.zeros((len(t), 6, 6))
    rows, columns = np.transpose(CHASER_TERMS)
    covariances[:, rows, columns] = covariances[:, columns, rows] = aligned(table, CHASER[7:], t)
    return covariances


def read_translations(folder: Path, t: Array) -> tuple[Array, Array]:
    """Give the translations of `translation.csv` at those times, and their 6 x 6 covariances. NaN stands for none."""
    table = optional_table(folder / "translation.csv", ("t",), t.max(initial=-math.inf))
    return aligned(table, STATE[:6], t), symmetric(aligned(table, TRANSLATION_COVARIANCE, t))


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text()))
    except (ValueError, TypeError):
        raise InputError(f"{path}: not valid JSON; delete it and run `relnav report`") from None


def read_run(folder: str | Path) -> Run:
    """Read the folder that `relnav run`, `replay` or `process` wrote. The run need not have finished."""
    folder, summary = Path(folder), {}
    if (path := folder / "summary.json").is_file():
        summary = read_json(path)
        check_version(summary.get("format_version", 1), FORMAT_VERSION, path)
    estimate = respelt(read_table(folder / "estimate.csv", ("t", *STATE, "mode")), folder)
    truth, spread = (
        read_table(path, ("t", "x")[:n]) if path.is_file() else None
        for path, n in ((folder / "truth.csv", 2), (folder / "covariance.csv", 1))
    )
    covariance = symmetric(aligned(spread or {"t": np.empty(0)}, COVARIANCE, estimate["t"]))
    return Run(folder, estimate, truth, covariance, summary)
