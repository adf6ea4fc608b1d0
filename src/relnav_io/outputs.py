"""A command's outputs: what keeps it from writing over work that is not its own, or from failing to print."""

import fcntl
import io
import os
import sys
from pathlib import Path

from relnav_io.errors import InputError

_HEAD_BYTES = 512
_held: dict[Path, int] = {}


def print_any_name() -> None:
    """Have what the terminal's encoding lacks escaped, as Python does on stderr, since a user's names are printed."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def hold(folder: Path) -> None:
    """Make the folder, and keep other relnav processes from writing a run into it for as long as this one lives.

    The lock is the kernel's, on the folder itself, so a killed run leaves nothing to clean up.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; --out names a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if (earlier := _held.pop(folder.resolve(), None)) is not None:
        os.close(earlier)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(
            f"{folder}: another run is writing there; wait until it ends, or choose another --out"
        ) from None
    _held[folder.resolve()] = descriptor


def check_replaceable(path: Path, kind: str, mark: bytes) -> None:
    """An output may replace only an empty file or an earlier one of its kind, which has `mark` near its start."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; --out names a file")
    if not path.is_file():
        return
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).replace(b"\r\n", b"\n")
    if head and mark not in head:
        raise InputError(f"{path}: exists, and is not {kind} from relnav; delete it, or choose another --out")
