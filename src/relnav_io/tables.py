"""Long CSV tables of numbers and words, as relnav writes them.

Python's own conversion of floats to and from text would be most of an offline run. Pydantic's JSON codec is several
times as fast and as exact, and a row of numbers is a JSON list without its brackets.
"""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from relnav_io.arrays import Array
from relnav_io.files import check_file, csv_text, read_csv

_NUMBERS = TypeAdapter(list[float], config=ConfigDict(ser_json_inf_nan="constants", strict=True))
_NAME = re.compile(r"[^\s\"#\ufeff]+")
_BLOCK_ROWS = 500
"""Rows are converted so many at a time, which bounds the memory that their text takes."""


def number_cells(values: Iterable[float]) -> str:
    """Give them with commas between, each in the fewest digits that read back exactly. NaN is an empty cell."""
    text = _NUMBERS.serializer.to_json(list(map(float, values))).decode()[1:-1]
    return text.replace(".0,", ",").removesuffix(".0").replace("NaN", "")


@lru_cache(maxsize=256)
def text_cell(text: str) -> str:
    """Give it as a cell that a spreadsheet shows as text, in quotes if it needs them."""
    text = csv_text(text)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def read_columns(path: Path, required: Sequence[str], words: Collection[str], until_t: float) -> dict[str, Array]:
    """Give every column by its name in lower case. Those among `words` are text, and an empty number is NaN.

    A last line with no ending was cut short, and is left out. Reading may stop once `t` has passed `until_t`.
    """
    check_file(path, "CSV bytes")
    try:
        blocks = list(_plain_blocks(path, required, words, until_t))
    except (ValueError, OSError, csv.Error):  # as after a spreadsheet has saved it
        blocks = list(_any_blocks(path, required, words))
    if not blocks:
        return {name: np.empty(0) for name in required}
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _plain_blocks(
    path: Path, required: Sequence[str], words: Collection[str], until_t: float
) -> Iterator[dict[str, Array]]:
    """Raise ValueError at anything that relnav would not have written."""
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
            name: np.array(column) if name in words else _numbers(",".join(column)).reshape(len(lines))
            for name, column in columns.items()
        }
    if np.isnan(block.get("t", 0.0)).any():
        raise ValueError
    return block


def _numbers(cells: str) -> Array:
    filled = f",{cells},".replace(",,", ",NaN,").replace(",,", ",NaN,")  # each pass fills every other gap in a row
    values = np.array(_NUMBERS.validate_json(f"[{filled[1:-1]}]"))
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
