"""What `relnav check` has to say."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from relnav_io.errors import InputError
from relnav_ros.rig import NO_POINT_TIMES
from relnav_ros.timeline import is_allowed_for
from relnav_ros.transforms import NO_TRANSFORM


@dataclass
class Findings:
    lines: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def found(self, text: str) -> None:
        self.lines.append(f"ok       {text}")

    def note(self, text: str) -> None:
        """A fault that relnav allows for."""
        if (line := f"note     {text}") not in self.lines:
            self.lines.append(line)

    def problem(self, text: str) -> None:
        # The corners' depths come from the clouds, so a wrong unit in both is one fault.
        if text.startswith("depth: ") and any(known.startswith("lidar.unit_m: ") for known in self.problems):
            return
        if not text.startswith(tuple(self.problems)):
            self.lines.append(f"PROBLEM  {text}")
            self.problems.append(text)

    def fault(self, text: str) -> None:
        """One that navigation has met. It is a problem unless relnav allows for it."""
        is_a_note = is_allowed_for(text) or NO_TRANSFORM in text or NO_POINT_TIMES in text
        (self.note if is_a_note else self.problem)(text)

    @contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """What the readers would log becomes notes."""
        log = logging.getLogger("relnav")

        def divert(record: logging.LogRecord) -> bool:
            self.note(record.getMessage())
            return False

        log.addFilter(divert)
        try:
            yield
        finally:
            log.removeFilter(divert)

    @contextmanager
    def trying(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problem(str(error))

    def __str__(self) -> str:
        return "\n".join(self.lines if self.problems else [*self.lines, "Nothing stands in the way."])
