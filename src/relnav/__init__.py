"""Relative navigation to a tumbling satellite. The names in `__all__` are the whole Python interface."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relnav._api import Estimate, InputError, Navigator, Reading, Run, Simulation, load_scenario, read_run, simulate

__version__ = "0.1.0"
__all__ = [
    "Estimate",
    "InputError",
    "Navigator",
    "Reading",
    "Run",
    "Simulation",
    "load_scenario",
    "read_run",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that a node or `relnav --help` loads only what it needs."""
    if name not in __all__:
        raise AttributeError(f"module 'relnav' has no attribute '{name}'")
    return getattr(importlib.import_module("relnav._api"), name)
