"""Long CSV tables of numbers and words, as relnav writes them.

Python's own conversion of floats to and from text would be most of an offline run. Pydantic's JSON codec is several
times as fast and as exact, and a row of numbers is a JSON list without its brackets.
"""

import csv
import math
import os
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from relnav_io.arrays import Array
from relnav_io.files import check_file, csv_text, read_csv

_CONFIG = ConfigDict(ser_json_inf_nan="constants", strict=True)
_NUMBERS, _ROWS = TypeAdapter(list[float], config=_CONFIG), TypeAdapter(list[list[float]], config=_CONFIG)
_NAME = re.compile(r"[^\s\"#\ufeff]+")
_BLOCK_ROWS = 500
"""Rows are converted so many at a time, which bounds the memory that their text takes."""


def number_cells(values: Iterable[float]) -> str:
    """Give them with commas between, each in the fewest digits that read back exactly. NaN is an empty cell."""
    return _as_cells(_NUMBERS.serializer.to_json(list(values)).decode()[1:-1])


def number_lines(table: Array) -> list[str]:
    """Give the same for each row of a table."""
    rows = _ROWS.serializer.to_json(table.tolist()).decode()[1:-1].split("[")[1:]
    return [_as_cells(row.rstrip("],")) for row in rows]


def _as_cells(numbers: str) -> str:
    cells = numbers.replace(".0,", ",").removesuffix(".0")
    return cells.replace("NaN", "") if "N" in cells else cells


@lru_cache(maxsize=256)
def text_cell(text: str) -> str:
    """Give it as a cell that a spreadsheet shows as text, in quotes if it needs them."""
    text = csv_text(text)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def read_columns(path: Path, required: Sequence[str], words: Collection[str], until_t: float) -> dict[str, Array]:
    """Give every column by its name in lower case. Those among `words` are text, and an empty number is NaN.

    A last line with no ending was cut short, and is left out. Reading may stop once `t` has passed `until_t`.
    """
    if (columns := plain_columns(path, required, words, until_t)) is None:
        columns = _joined(list(_any_blocks(path, required, words)))
    texts = {name: column.astype(str) for name, column in columns.items() if name in words}
    return columns | texts or {name: np.empty(0) for name in required}


def plain_columns(
    path: Path, required: Sequence[str], words: Collection[str], until_t: float = math.inf
) -> dict[str, Array] | None:
    """The same with text as objects, or None if the file holds anything that relnav would not have written."""
    check_file(path, "CSV bytes")
    try:
        return _joined(list(_plain_blocks(path, required, words, until_t)))
    except (ValueError, OSError, csv.Error):
        return None


def is_whole(path: Path) -> bool:
    """Whether the last line of a file that is not empty has its ending."""
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\n"


def _joined(blocks: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([block[name] for block in blocks]) for name in (blocks[0] if blocks else ())}


def _plain_blocks(
    path: Path, required: Sequence[str], words: Collection[str], until_t: float
) -> Iterator[dict[str, Array]]:
    with path.open(encoding="utf-8") as file:
        names = file.readline().rstrip("\n").lower().split(",")
        if not set(required) <= set(names) or len(set(names)) < len(names) or not all(map(_NAME.fullmatch, names)):
            raise ValueError
        while lines := [line for line in islice(file, _BLOCK_ROWS) if line.endswith("\n")]:
            block = _block(lines, names, words)
            yield block
            if "t" in block and block["t"][-1] > until_t:
                return


def _block(lines: list[str], names: Sequence[str], words: Collection[str]) -> dict[str, Array]:
    if any(line.count(",") != len(names) - 1 and '"' not in line for line in lines):
        raise ValueError
    text = "".join(lines)[:-1].replace("\n", ",")
    if not any(name in words for name in names):
        table = _numbers(text).reshape(len(lines), len(names))
        block = dict(zip(names, table.T, strict=True))
    else:
        cells = list(chain.from_iterable(csv.reader(lines))) if '"' in text else text.split(",")
        if len(cells) != len(lines) * len(names):
            raise ValueError
        columns = {name: cells[place :: len(names)] for place, name in enumerate(names)}
        block = {
            name: _words(column) if name in words else _numbers(",".join(column)).reshape(len(lines))
            for name, column in columns.items()
        }
    if np.isnan(block.get("t", 0.0)).any():
        raise ValueError
    return block


def _words(cells: list[str]) -> Array:
    return np.array(list(map(sys.intern, cells)), object)


def _numbers(cells: str) -> Array:
    try:
        numbers = _NUMBERS.validate_json(f"[{cells or 'NaN'}]")
    except ValueError:  # some are empty, and each pass fills every other one in a row
        filled = f",{cells},".replace(",,", ",NaN,").replace(",,", ",NaN,")
        numbers = _NUMBERS.validate_json(f"[{filled[1:-1]}]")
    values = np.fromiter(numbers, float, len(numbers))
    if np.isinf(values).any():
        raise ValueError
    return values


def _any_blocks(path: Path, required: Sequence[str], words: Collection[str]) -> Iterator[dict[str, Array]]:
    """Take any dialect, and name the line of a fault."""
    rows, names = read_csv(path, required, torn_end=True), None
    while block := list(islice(rows, _BLOCK_ROWS)):
        names = names or list(filter(None, block[0].cells))
        yield {
            name: np.array(
                [row.text(name) if name in words else row.number(name, required=name == "t") for row in block]
            )
            for name in names
        }
