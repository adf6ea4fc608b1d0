"""Text, YAML and CSV as people save them, and writing that never leaves half a file."""

import codecs
import csv
import difflib
import io
import logging
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TextIO

import yaml

from relnav_io.errors import InputError, check_limit, first_line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BAD_ROWS_NAMED, _MOST_BAD_SHARE = 10, 0.02
_NO_VALUE = {"", "-", "-nan", "nan", "na", "n/a", "#n/a", "null", "none"}
_PLAIN = re.compile(r"-?[0-9]{1,20}(\.[0-9]+)?")
"""Nearly every number is one of these, and needs none of the slower allowances."""
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<between>[,.' ])\d{3}((?P=between)\d{3})*(?!(?P=between))[,.]\d+")
"""A number with its thousands set apart. Only its decimals tell which mark is which, so 1,234 is not one."""


def check_file(path: Path, limit: str) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    check_limit(limit, path.stat().st_size, path)


def check_version(version: object, newest: int, source: object) -> None:
    if str(version) not in map(str, range(1, newest + 1)):
        raise InputError(f"{source}: format_version {version!r} is unknown to this relnav; upgrade relnav")


@contextmanager
def _open_text(path: Path, limit: str) -> Iterator[TextIO]:
    check_file(path, limit)
    try:
        with path.open("rb") as raw:
            head = raw.peek(4)[:4]
            encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
            if encoding == "utf-8-sig" and b"\0" in head[:2]:
                encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
            yield io.TextIOWrapper(raw, encoding=encoding)
    except UnicodeError:
        raise InputError(f"{path}: not UTF-8 or UTF-16 text; save it as UTF-8") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_text(path: Path, limit: str) -> str:
    """Less what pasting leaves: no-break spaces, and the fence of a block of code. Lines keep their numbers."""
    with _open_text(path, limit) as file:
        return re.sub(r"(?m)^```\w* *$", "", file.read().rstrip("\x1a").replace("\xa0", " "))


def read_bounded(stream: Any, limit: str, source: object) -> bytes:
    """All of a stream whose size is not known beforehand, such as one that is being unpacked."""
    parts: list[bytes] = []
    while part := stream.read(2**22):
        parts.append(part)
        check_limit(limit, sum(map(len, parts)), source)
    return b"".join(parts)


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """By name, with 2 before 10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name))


class _Loader(yaml.SafeLoader):
    """Keys stay text (a marker may be called N or 1), and a repeated key is refused."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        """YAML 1.1 would read 010 as eight and 1:30 as ninety."""
        return int(node.value) if re.fullmatch(r"[-+]?[\d_]+", node.value) else str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)


def _check_expansion(text: str, source: object) -> None:
    """Count what the aliases would expand to, before building any of it."""
    sizes: dict[str | None, int] = {}
    open_nodes: list[tuple[str | None, int]] = []
    aliases = values = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise InputError(f"{source}: the alias '{event.anchor}' contains itself")
            aliases, values = aliases + 1, values + sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, values))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            sizes[anchor] = values - before + 1
        else:
            values += 1
        check_limit("YAML nesting", len(open_nodes), source)
        check_limit("YAML aliases", aliases, source)
        check_limit("YAML values", values, source)


def parse_yaml(text: str, source: object) -> Any:
    try:
        _check_expansion(text, source)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        problem = "it has a tab; indent with spaces" if "'\\t'" in str(error.problem) else error.problem
        raise InputError(f"{source}: {line}not valid YAML: {problem}") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise InputError(f"{source}: not valid YAML: {first_line(error)}") from None


_parse_once = lru_cache(maxsize=4)(parse_yaml)
"""A run reads its scenario in several places, and parsing is slow."""


def read_yaml(path: Path) -> dict[str, Any]:
    content = deepcopy(_parse_once(read_text(path, "YAML bytes"), path))
    if not isinstance(content, dict):
        raise InputError(f"{path}: {'the file is empty' if content is None else 'expected lines of key: value'}")
    return content


@dataclass(slots=True)
class Row:
    """One line of a CSV file, by lower-case column name."""

    cells: dict[str, str]
    place: str
    decimal_comma: bool
    line: int

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def number(self, column: str, *, required: bool = True) -> float:
        """The cell's value; NaN for an empty cell that is not required."""
        text = self.cells.get(column, "")
        if _PLAIN.fullmatch(text):
            return float(text)
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
        if not required and text.lower() in _NO_VALUE:
            return math.nan
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped["between"], "").replace(",", ".")
        try:
            value = float(text.replace(",", ".") if self.decimal_comma else text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{self.place}: {column} is {text[:40]!r}; write a plain number such as 1234.5")
        return value


class BadRows:
    """One bad row costs that row. Many of them mean that the file is being misread, and it is refused."""

    def __init__(self) -> None:
        self._first: list[InputError] = []
        self._count = self._harmless = 0

    def add(self, error: InputError, *, harmless: bool = False) -> None:
        """No number of `harmless` ones casts doubt on the other rows."""
        self._count += 1
        self._harmless += harmless
        if self._count <= _BAD_ROWS_NAMED:
            self._first.append(error)

    def settle(self, good: int) -> None:
        more = f" ({self._count:,} rows cannot be read)" if self._count > 1 else ""
        if self._count and (not good or self._count - self._harmless > max(3, _MOST_BAD_SHARE * good)):
            raise InputError(f"{self._first[0]}{more}")
        for error in self._first:
            logging.getLogger("relnav").warning("%s; the row is left out%s", error, more)


def _find_header(file: TextIO, path: Path, required: Sequence[str]) -> tuple[list[str], str, int]:
    for number in range(1, 21):
        line = file.readline(100_000)
        for delimiter in ",;\t|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            names = [cell.strip().lstrip("#\ufeff ").lower() for cell in cells]
            if set(required) <= set(names):
                if repeated := {name for name in names if name and names.count(name) > 1}:
                    raise InputError(f"{path}: line {number}: the column '{min(repeated)}' is given twice")
                return names, delimiter, number
    raise InputError(f"{path}: no header line with the columns {','.join(required)}")


def read_csv(
    path: Path,
    required: Sequence[str],
    *,
    optional: Sequence[str] = (),
    torn_end: bool = False,
    bad: BadRows | None = None,
) -> Iterator[Row]:
    """Stream the rows under the first line that names every required column.

    Other columns are passed along, unless one looks like a misspelt `optional`. With `torn_end`, a last line that
    has no line ending is taken as cut off by a kill or a full disk, and left out. With `bad`, so is a row with
    the wrong number of cells.
    """
    source = str(path)
    with _open_text(path, "CSV bytes") as file:
        try:
            names, delimiter, skipped = _find_header(file, path, required)
            needed = max(names.index(name) for name in required) + 1
            for name in set(names) - {*required, *optional}:
                if meant := difflib.get_close_matches(name, set(optional) - set(names), n=1, cutoff=0.7):
                    raise InputError(f"{path}: unknown column '{name}'; did you mean '{meant[0]}'?")
            lines = (line for line in file if not torn_end or line.endswith("\n"))
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            for raw in reader:
                cells = [cell.strip().strip("\x1a") for cell in raw]
                if not any(cells) or cells[0].startswith(("#", "```")):
                    continue
                if cells[0].lower() == names[0] and [cell.lower() for cell in cells] == names:
                    continue
                line = skipped + reader.line_num
                place = f"{source}: line {line}"
                if len(cells) < needed or any(cells[len(names) :]):
                    error = InputError(f"{place}: {len(cells)} cells under {len(names)} column names")
                    if bad is None:
                        raise error
                    bad.add(error)
                    continue
                yield Row(dict(zip(names, cells, strict=False)), place, delimiter != ",", line)
        except csv.Error as fault:
            raise InputError(f"{path}: not valid CSV: {first_line(fault)}") from None


def csv_text(name: str) -> str:
    """A name that a spreadsheet shows as text and never runs as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def yaml_text(content: dict[str, Any]) -> str:
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=120)


def write_yaml(path: Path, content: dict[str, Any]) -> None:
    write_text(path, yaml_text(content))
