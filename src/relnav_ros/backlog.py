"""Messages that wait for their mount, as in tf2's MessageFilter."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass

from relnav_io.errors import InputError
from relnav_ros.transforms import NoTransform

_MOST_WAITING = 5000
"""The most messages of one stream that may wait. It is reached only if the clock stands still."""


@dataclass
class _Waiting:
    time_ns: int
    deadline_ns: int
    use: Callable[[], None]
    lack: NoTransform | None = None


class Backlog:
    """Each stream's messages are used in their order, as soon as `/tf` covers them or their wait is over."""

    def __init__(self, note: Callable[[str, int, int], None], patience_ns: int = 0) -> None:
        """`note` takes what was wrong with a message, the count of one, and the message's time."""
        self._note = note
        self._patience_ns = patience_ns
        self._streams: dict[str, deque[_Waiting]] = defaultdict(deque)

    def add(self, stream: str, time_ns: int, use: Callable[[], None], clock_ns: int = 0) -> None:
        """`use` raises NoTransform, before it has any effect, if it is called too early."""
        self._streams[stream].append(_Waiting(time_ns, clock_ns + self._patience_ns, use))

    def release(self, clock_ns: int = 0, *, until_ns: float = float("inf")) -> None:
        """Use what can be used, of the messages up to that time."""
        for queue in self._streams.values():
            while queue and queue[0].time_ns <= until_ns:
                may_wait = 0 < queue[0].deadline_ns - clock_ns <= self._patience_ns and len(queue) < _MOST_WAITING
                if not self._try(queue[0], may_wait):
                    break
                queue.popleft()

    def holds(self, output_ns: int) -> bool:
        """Whether a measurement that belongs in that time's estimate is still waiting."""
        lacks = (queue[0].lack for queue in self._streams.values() if queue)
        return any(lack and lack.needed_ns <= output_ns for lack in lacks)

    def clear(self) -> None:
        for queue in self._streams.values():
            queue.clear()

    def _try(self, message: _Waiting, may_wait: bool) -> bool:
        """Returns whether the message is done with."""
        if may_wait and message.lack and not message.lack.has_come():
            return False
        try:
            message.use()
        except InputError as error:
            if may_wait and isinstance(error, NoTransform):
                message.lack = error
                return False
            self._note(str(error), 1, message.time_ns)
        return True
