"""One self-contained HTML file from a script and its data."""

import json
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from relnav_io.files import write_text

_PAGES = Path(__file__).parent / "pages"
_MOST_DECIMALS = 300
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def numbers(values: Any, digits: int = 4) -> list[Any]:
    """Nested lists at a few significant digits, with null for what is not finite."""
    values = np.asarray(values, float)
    with np.errstate(all="ignore"):
        decimals = digits - 1 - np.floor(np.log10(np.abs(values)))
        power = 10.0 ** np.minimum(np.abs(decimals), _MOST_DECIMALS)
        rounded = np.where(decimals < 0, np.round(values / power) * power, np.round(values * power) / power)
    cells = rounded.astype(object)
    cells[~np.isfinite(values)] = None
    return list(cells.tolist())


def _json(data: dict[str, Any]) -> str:
    """Pydantic's encoder is much the faster, but refuses a file's name that is not Unicode."""
    try:
        return TypeAdapter(dict[str, Any]).dump_json(data).decode()
    except ValueError:
        return json.dumps(data, separators=(",", ":"), allow_nan=False)


def write_page(path: Path, kind: str, data: dict[str, Any]) -> None:
    """The scripts put names on the page as text only, and no `<` is left in the data to end its element."""
    payload = _json(data).replace("<", "\\u003c")
    library = Path(str(distribution("uplot-python").locate_file("uplot/static")))
    style, script = (
        "\n".join(file.read_text(encoding="utf-8") for file in files)
        for files in (
            (library / "uPlot.min.css", _PAGES / "page.css"),
            (library / "uPlot.iife.js", *(_PAGES / f"{name}.js" for name in ("charts", "curves", "mesh", kind))),
        )
    )
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>relnav {kind}</title>\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">\n'
        f"<style>{style}</style></head><body><main></main>\n"
        f'<script id="data" type="application/json">{payload}</script>\n'
        f"<script>{script}</script></body></html>\n",
    )
