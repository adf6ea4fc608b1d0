"""Progress bars."""

import time
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from relnav_filter.estimate import Estimate

_BAR_EVERY_S, _PLAIN_EVERY_S = 0.1, 10.0


def bars() -> Progress:
    columns = (BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), TextColumn("{task.description}", markup=False))
    return Progress(*columns, console=Console(stderr=True), refresh_per_second=3)


class RunProgress:
    """The time, the mode and the rate. Where there is no terminal, as under `ros2 launch`, a line now and then."""

    def __init__(self, duration_s: float | None) -> None:
        self._bars = bars()
        self._task = self._bars.add_task("starting", total=duration_s)
        self._first: tuple[float, float] | None = None
        self._latest: Estimate | None = None
        self._is_terminal = self._bars.console.is_terminal
        self._shown_at = time.monotonic()

    def __enter__(self) -> "RunProgress":
        if self._is_terminal:
            self._bars.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._is_terminal:
            self._update()
            self._bars.stop()

    def show(self, estimate: Estimate) -> None:
        now = time.monotonic()
        self._first = self._first or (now, estimate.t)
        self._latest = estimate
        if now - self._shown_at > (_BAR_EVERY_S if self._is_terminal else _PLAIN_EVERY_S):
            self._shown_at = now
            self._update()

    def _update(self) -> None:
        if not (self._first and (estimate := self._latest)):
            return
        started_at, first_t = self._first
        rate = (estimate.t - first_t) / max(time.monotonic() - started_at, 1e-3)
        text = f"t = {estimate.t:.0f} s, {estimate.mode}{', eclipse' * estimate.eclipse}, {rate:.1f} x real time"
        self._bars.update(self._task, completed=estimate.t - first_t, description=text)
        if not self._is_terminal:
            self._bars.console.print(text, highlight=False)
