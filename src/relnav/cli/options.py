"""Options that several commands share."""

import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, such as camera.fx=960.")
]
OutFolder = Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")]
OutFile = Annotated[Path, typer.Option(metavar="FILE", help="Where to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]
ScenarioOption = Annotated[str | None, typer.Option(metavar="FILE", help="A scenario file or a bundled name.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with status 3 unless every requirement is met.")]
_NOT_MET = 3
"""Statuses 1 and 2 are for a failure and for bad input."""


def exit_unless_met(checks: Iterable[Mapping[str, Any]]) -> None:
    if any(check["result"] != "pass" for check in checks):
        sys.exit(_NOT_MET)


def changes_of(assignments: list[str] | None, **options: Any) -> dict[str, Any]:
    """The `--set` options, and those others that stand for a setting and were given."""
    from relnav._scenario import parse_changes

    return {**parse_changes(assignments or ()), **{key: value for key, value in options.items() if value is not None}}


def usable_cores(asked: int | None) -> int:
    """By default, those that this process may use, which in a container can be far fewer than the machine has."""
    from dask.system import cpu_count

    return asked or int(cpu_count())
