"""What `relnav check` has to say."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from relnav_io.errors import InputError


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
        if text not in self.problems:
            self.lines.append(f"PROBLEM  {text}")
            self.problems.append(text)

    @contextmanager
    def trying(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problem(str(error))

    def __str__(self) -> str:
        return "\n".join(self.lines if self.problems else [*self.lines, "Nothing stands in the way."])
