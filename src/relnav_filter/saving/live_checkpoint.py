"""The checkpoint of a live filter: taken up once at its start, and replaced at intervals."""

from collections.abc import Callable
from pathlib import Path

from relnav_filter.pipeline import Pipeline
from relnav_io.errors import InputError
from relnav_ros.topics import SECOND_NS

_EVERY_NS = 10 * SECOND_NS
"""A track coasts over this long a gap with ease, and writing that seldom costs the filter under 1 % of its time."""
_HEADING = b'{"format_version":'
"""How a checkpoint begins."""
_SETTING = "filter.checkpoint_file"


def _may_replace(path: Path) -> bool:
    """Whether the file is absent or a checkpoint, even if a crash has cut that short or left it as zeros."""
    if not path.exists():
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _HEADING.startswith(file.read(len(_HEADING)).rstrip(b"\0"))


class LiveCheckpoint:
    """With no path, it does nothing."""

    def __init__(self, path: str | None, new_pipeline: Callable[[], Pipeline], log: Callable[[str], None]) -> None:
        self.warning = ""
        """Why the checkpoint was refused, or why it cannot be written. It stands until one is written."""
        self._path = Path(path) if path else None
        self._log = log
        self._saved_ns: int | None = None
        self._resumed: Pipeline | None = None
        try:
            if self._path and self._path.exists():
                self._resumed = self._read(self._path, new_pipeline())
        except (InputError, OSError) as error:
            self._refuse(error)

    def take_up(self, first_ns: int) -> Pipeline | None:
        """Return the saved pipeline, once, if it is fresh enough for an input of that time."""
        resumed, self._resumed = self._resumed, None
        if resumed is None:
            return None
        try:
            resumed.check_fresh(first_ns)
        except InputError as error:
            self._refuse(error)
            return None
        self._log(f"resumed from {self._path}")
        return resumed

    def outdate(self) -> None:
        """The filter has dropped its track, so what is saved must not come back. The next output replaces it."""
        self._resumed = None
        self._saved_ns = 0

    def save_if_due(self, pipeline: Pipeline, output_ns: int) -> None:
        """A disk that fails costs a warning, and is tried again at the next interval."""
        if self._saved_ns is None:
            self._saved_ns = output_ns
        if self._path is None or 0 <= output_ns - self._saved_ns < _EVERY_NS:
            return
        self._saved_ns = output_ns
        try:
            if not _may_replace(self._path):
                raise InputError("it is not a checkpoint, and is left as it is")
            self._path.parent.mkdir(parents=True, exist_ok=True)
            pipeline.save(self._path)
        except (InputError, OSError) as error:
            self._warn(f"{self._path}: cannot be written: {getattr(error, 'strerror', None) or error}")
        else:
            self.warning = ""

    @staticmethod
    def _read(path: Path, pipeline: Pipeline) -> Pipeline:
        if not path.is_file():  # a pipe would block the node
            raise InputError(f"{path}: is not a file")
        pipeline.resume(path)
        return pipeline

    def _refuse(self, error: Exception) -> None:
        self._warn(f"{error}, so the filter starts afresh")

    def _warn(self, text: str) -> None:
        self.warning = f"{_SETTING}: {text}"
        self._log(self.warning)
