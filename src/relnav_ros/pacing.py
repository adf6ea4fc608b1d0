"""When a second's inputs are all in.

The bridge and the player say what they have sent up to each second, so `Ledger` knows exactly, at any speed.
Real sensors say nothing, so `Deadline` goes by their rates and a time-out.
"""

from collections import deque
from collections.abc import Iterator, Sequence

from relnav_io.errors import InputError
from relnav_ros.topics import SECOND_NS

_LEAP_NS = 30 * SECOND_NS


def second_of(stamp_ns: int) -> int:
    """The first whole second at or after a stamp."""
    return -(-stamp_ns // SECOND_NS) * SECOND_NS


class Ledger:
    def __init__(self, streams: Sequence[str]) -> None:
        self._heard = dict.fromkeys(streams, -1)
        self._owed: deque[tuple[int, dict[str, str]]] = deque()

    def heard(self, stream: str, stamp_ns: int) -> None:
        self._heard[stream] = max(self._heard[stream], stamp_ns)

    def announce(self, second_ns: int, last_stamps: dict[str, str]) -> None:
        """`last_stamps` names the streams that sent anything for that second."""
        self._owed.append((second_ns, last_stamps))

    def due(self) -> Iterator[int]:
        while self._owed and all(int(self._owed[0][1].get(name, -1)) <= heard for name, heard in self._heard.items()):
            yield self._owed.popleft()[0]


class Deadline:
    """Time is the newest stamp plus how long ago it came, so the sensors' clock need not be the node's."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_ns = round(timeout_s * SECOND_NS)
        self._streams: dict[str, tuple[int, int]] = {}
        self._odd: dict[str, int] = {}
        self._ahead_ns: int | None = None
        self._next_ns = 0

    def heard(self, stream: str, stamp_ns: int, clock_ns: int) -> bool:
        """Returns whether time has started over. Raises InputError for a stamp that leaps ahead of the others."""
        last_ns, period_ns = self._streams.get(stream, (stamp_ns, 0))
        leaps = self._ahead_ns is not None and stamp_ns > clock_ns + self._ahead_ns + _LEAP_NS
        odd_ns = self._odd.pop(stream, None)
        agreed = odd_ns is not None and 0 < stamp_ns - odd_ns < _LEAP_NS
        alone = set(self._streams) <= {stream} or bool(self._odd)
        started_over = agreed and (stamp_ns < last_ns or (leaps and alone))
        if started_over:
            self._streams, self._odd, self._ahead_ns, last_ns = {}, {}, None, stamp_ns
        elif leaps or stamp_ns <= last_ns - SECOND_NS:
            self._odd[stream] = stamp_ns
            if leaps:
                raise InputError(f"{stream}: its stamps are far ahead of the other inputs'; set its clock_offset_s")
        if self._ahead_ns is None:
            self._ahead_ns, self._next_ns = stamp_ns - clock_ns, second_of(stamp_ns)
        self._ahead_ns = max(self._ahead_ns, stamp_ns - clock_ns)
        self._streams[stream] = (stamp_ns, stamp_ns - last_ns) if stamp_ns > last_ns else (last_ns, period_ns)
        return started_over

    @property
    def started(self) -> bool:
        return self._ahead_ns is not None

    def due(self, clock_ns: int) -> Iterator[int]:
        while self._ahead_ns is not None and (late_ns := clock_ns + self._ahead_ns - self._next_ns) >= 0:
            awaited = any(
                last_ns + 0.8 * period_ns < self._next_ns < last_ns + 3 * (period_ns + SECOND_NS)
                for last_ns, period_ns in self._streams.values()
            )
            if awaited and late_ns < self._timeout_ns:
                return
            self._next_ns += SECOND_NS
            yield self._next_ns - SECOND_NS
