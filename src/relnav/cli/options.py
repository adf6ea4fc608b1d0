"""Options that several commands share."""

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


def changes_of(assignments: list[str] | None, **options: Any) -> dict[str, Any]:
    """The `--set` options, and those others that stand for a setting and were given."""
    from relnav._scenario import parse_changes

    return {**parse_changes(assignments or ()), **{key: value for key, value in options.items() if value is not None}}


def usable_cores(asked: int | None) -> int:
    """By default, those that this process may use, which in a container can be far fewer than the machine has."""
    from dask.system import cpu_count

    return asked or int(cpu_count())
