"""The one error that bad input raises, and the limits past which input is refused."""

import difflib
import logging
import re
import traceback
from collections.abc import Callable, Iterable

LIMITS = {
    "image pixels": 64_000_000,
    "points in a cloud": 5_000_000,
    "markers": 256,
    "frames on a target": 16,
    "hinges": 8,
    "further cameras and LiDARs": 32,
    "corners in a frame": 1_024,
    "mesh faces": 2_000_000,
    "YAML bytes": 1_000_000,
    "YAML nesting": 20,
    "YAML aliases": 100,
    "YAML values": 100_000,
    "CSV bytes": 2_000_000_000,
    "mesh bytes": 500_000_000,
    "model bytes": 1_000_000_000,
    "images in a folder": 1_000_000,
    "clouds in a folder": 1_000_000,
    "bytes in a cloud's file": 1_000_000_000,
    "bytes in a bag's message or chunk": 1_000_000_000,
    "times that a bag may unpack to": 1_000,
    "seconds between measurements": 100_000,
    "seconds of prediction": 7_200,
}
_MOST_KINDS = 100
_LOG = logging.getLogger("relnav")


class InputError(ValueError):
    """A file, setting or message that relnav cannot use. The text is one line that names the cause."""


class Once:
    """Logs each kind of warning once. Those that differ only in their numbers are of one kind."""

    def __init__(self, log: Callable[[str], object] = _LOG.warning) -> None:
        self._log = log
        self._kinds: set[str] = set()

    def __call__(self, text: str) -> None:
        kind = re.sub(r"[-+.\d]", "", text)
        if text and kind not in self._kinds and len(self._kinds) < _MOST_KINDS:
            self._kinds.add(kind)
            self._log(text)


def check_limit(name: str, value: float, source: object) -> None:
    if value > LIMITS[name]:
        raise InputError(f"{source}: past the limit of {LIMITS[name]:,} {name}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The likely fix for a name that is not among `choices`."""
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"


def first_line(error: BaseException) -> str:
    """What another library said, cut to fit our one line."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__


def raise_if_ours(error: Exception) -> None:
    """For a reader that must catch whatever another library's parser raises: let an InputError or a bug of ours pass.

    It is a bug if our own code asked for a name that is not there, as it does of a library that is too old. Plain data
    that lacks an attribute, such as a list where JSON should have had a mapping, is the input's fault.
    """
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    in_our_code = frame.f_globals.get("__name__", "").startswith("relnav")
    of_data = isinstance(error, AttributeError) and isinstance(error.obj, dict | list | str | int | float | None)
    is_bug = in_our_code and isinstance(error, AttributeError | NameError | ImportError) and not of_data
    if is_bug or isinstance(error, InputError):
        raise error
