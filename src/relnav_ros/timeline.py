"""The one owner of time, for the live nodes, the player and the offline path.

A stamp is believed if it follows its own stream's last, or agrees with the time at which it arrived. Any other is held.
If the stream goes on as before, that was a spike and is dropped. If it goes on from the new stamp, the stream is on
another clock, whose offset the arrival times give.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import median
from typing import Generic, TypeVar

from relnav_ros.cadence import Cadence
from relnav_ros.topics import SECOND_NS, second_of

_T = TypeVar("_T")
_UNSTAMPED, _OTHER_CLOCK, _STRAY = "stamped zero", "its stamps are on another clock", "from the others was dropped"
_LATENCY_NS = 2 * SECOND_NS
"""Stamps that are this far from their arrival are only late. The filter estimates what is left of a clock."""
_CONFIRMING_MESSAGES, _CONFIRMATION_NS, _MOST_HELD = 3, SECOND_NS // 2, 5000
"""A new clock is believed after that many messages over that time, or after the most that can be held."""
_MOST_WITHOUT_A_CLOCK = 200
_OPENING_NS, _CATCH_UP_NS, _LONGEST_STEP_NS = 3 * SECOND_NS, 10 * SECOND_NS, 1000 * SECOND_NS
_JITTER = 0.2
"""A message may come early by this share of its period, so an output waits for it. A faster one waits for less."""
_LEAP_SECONDS = (18, 19, 37)
"""Between GPS time, TAI and UTC."""


@dataclass(frozen=True, eq=False)
class _Message(Generic[_T]):
    stream: str
    stamp_ns: int
    arrival_ns: int
    item: _T


@dataclass
class _Stream(Generic[_T]):
    offset_ns: int
    found_ns: int = 0
    """The part of the offset that was not stated."""
    last_ns: int | None = None
    arrival_ns: int = 0
    period_ns: int = 0
    """The latest step between two stamps."""
    due_in_ns: int = 0
    """The shorter of the last two steps, so that a sensor that has missed one message is still awaited."""
    held: list[_Message[_T]] = field(default_factory=list)


class Timeline(Generic[_T]):
    def __init__(
        self,
        datum: str,
        offsets_ns: Mapping[str, int],
        note: Callable[[str, int], None],
        start_over: Callable[[], None] | None = None,
        output_rate_hz: float = 1.0,
    ) -> None:
        """Time is that of the `datum` stream. `offsets_ns` are the stated ones. `note` takes a fault and a count.

        Without `start_over`, time never does: a clock that all streams step together is just one more offset.
        """
        self._datum, self._stated_ns, self._note, self._start_over = datum, offsets_ns, note, start_over
        self._cadence = Cadence(output_rate_hz)
        self._reset()

    def _reset(self) -> None:
        self.started = False
        self._opening: list[_Message[_T]] = []
        self._streams: dict[str, _Stream[_T]] = {}
        self._newest_ns = self._arrival_ns = self._next_ns = 0
        self._mark = (0, 0)
        self._rates: deque[float] = deque(maxlen=5)
        self._rate = 1.0
        """Of the stamps against the arrival times, as when a bag is played at another speed."""

    def found_ns(self, stream: str) -> int:
        return self._streams[stream].found_ns if stream in self._streams else 0

    @property
    def next_output_ns(self) -> int:
        """The first that `due` has not given."""
        return self._next_ns

    def on_our_clock(self, stamp_ns: int, arrival_ns: int) -> int:
        """A stamp of `/tf`, which has many publishers. It is on the datum's clock or on that of another stream."""
        now_ns = self._newest_ns + arrival_ns - self._arrival_ns
        offsets_ns = {0, *(stream.found_ns for stream in self._streams.values())}
        return min((stamp_ns + offset_ns for offset_ns in offsets_ns), key=lambda time_ns: abs(time_ns - now_ns))

    def place(self, stream: str, stamp_ns: int, arrival_ns: int, item: _T) -> list[tuple[int, _T]]:
        """The items that can now be used, each with its time."""
        if stamp_ns <= 0:
            self._note(f"{stream}: {_UNSTAMPED}; does its driver have a clock?", 1)
            return []
        message = _Message(stream, stamp_ns, arrival_ns, item)
        if self.started:
            return self._judge(message)
        self._opening.append(message)
        enough = sum(held.stream == self._datum for held in self._opening) >= _CONFIRMING_MESSAGES
        most = _MOST_WITHOUT_A_CLOCK if arrival_ns == self._opening[0].arrival_ns else _MOST_HELD
        return self._open() if enough or len(self._opening) >= most else self.release(arrival_ns)

    def release(self, clock_ns: int) -> list[tuple[int, _T]]:
        """The first messages wait for the datum's, but not for long."""
        return self._open() if self._opening and clock_ns - self._opening[0].arrival_ns > _OPENING_NS else []

    def close(self) -> list[tuple[int, _T]]:
        placed = self._open() if self._opening else []
        for stream in self._streams.values():
            self._drop(stream)
        return placed

    def due(self, clock_ns: int, timeout_ns: int) -> Iterator[int]:
        """Live, the times to publish: by the stamps while they come, and by the clock while they do not."""
        if not self.started:
            return
        if not 0 <= clock_ns - self._arrival_ns < self._next_ns - self._newest_ns + _CATCH_UP_NS / min(self._rate, 1):
            self._arrival_ns = clock_ns - max(self._next_ns - self._newest_ns, 0)  # the clock itself has jumped
        if self._newest_ns - self._next_ns > _CATCH_UP_NS:
            self._next_ns = self._cadence.at_or_after(self._newest_ns)
        share = 1 - _JITTER / max(self._cadence.rate_hz, 1)
        while (late_ns := self._newest_ns + self._slowed(clock_ns - self._arrival_ns) - self._next_ns) >= 0:
            awaited = any(
                s.last_ns + share * s.due_in_ns < self._next_ns < s.last_ns + 3 * (s.period_ns + SECOND_NS)
                for s in self._streams.values()
                if s.last_ns is not None
            )
            if awaited and late_ns < timeout_ns:
                return
            output_ns = self._next_ns
            self._next_ns = self._cadence.after(output_ns)
            yield output_ns

    def _slowed(self, elapsed_ns: int) -> int:
        """A slow player's pace holds for the next few seconds of stamps. A longer silence goes at the clock's."""
        rate = min(self._rate, 1.0)
        return round(max(rate * elapsed_ns, elapsed_ns - _LATENCY_NS * (1 / rate - 1)))

    def _open(self) -> list[tuple[int, _T]]:
        """Time starts from the middle one of the datum's first messages, so that a spike among them does not set it."""
        opening, self._opening, self.started = self._opening, [], True
        name = self._datum if any(held.stream == self._datum for held in opening) else opening[0].stream
        own = [held for held in opening if held.stream == name]
        middle = sorted(own, key=lambda held: held.stamp_ns)[(len(own) - 1) // 2]
        steps = [b.stamp_ns - a.stamp_ns for a, b in pairwise(own)]
        regular = len(steps) > 1 and 0 < max(steps) < 1.5 * min(steps)
        punctual = abs(middle.stamp_ns - middle.arrival_ns - own[0].stamp_ns + own[0].arrival_ns) <= _LATENCY_NS
        first = own[0] if regular or punctual else middle
        if regular and own[-1].stamp_ns - own[0].stamp_ns >= SECOND_NS:
            self._add_rate(own[-1].stamp_ns - own[0].stamp_ns, own[-1].arrival_ns - own[0].arrival_ns)
        self._newest_ns, self._arrival_ns = first.stamp_ns + self._stated_ns.get(name, 0), first.arrival_ns
        self._mark, self._next_ns = (self._newest_ns, self._arrival_ns), second_of(self._newest_ns)
        self._cadence = replace(self._cadence, origin_ns=self._next_ns)
        stream = self._stream(name)
        stream.period_ns = stream.due_in_ns = max(steps) if regular else 0
        return [placed for held in opening for placed in self._judge(held)]

    def _stream(self, name: str) -> _Stream[_T]:
        return self._streams.setdefault(name, _Stream(self._stated_ns.get(name, 0)))

    def _judge(self, message: _Message[_T]) -> list[tuple[int, _T]]:
        stream = self._stream(message.stream)
        if self._fits(message, stream):
            before = [
                held for held in stream.held if 0 < message.stamp_ns - held.stamp_ns < _LATENCY_NS + stream.period_ns
            ]
            stream.held = [held for held in stream.held if held not in before]
            self._drop(stream)
            placed = [*before, message]
        else:
            if stream.held and not self._follows(stream.held[-1], message, stream.period_ns):
                self._drop(stream)
            stream.held.append(message)
            waited_ns = (message.arrival_ns - stream.held[0].arrival_ns) * max(self._rate, 1)
            if len(stream.held) < (_CONFIRMING_MESSAGES if waited_ns >= _CONFIRMATION_NS else _MOST_HELD):
                return []
            placed, stream.held = stream.held, []
            self._find_offset(message.stream, stream, placed)
        is_far_ahead = placed[0].stamp_ns + stream.offset_ns - self._next_ns > _LONGEST_STEP_NS
        if self._start_over and (is_far_ahead or self._all_have_stepped()):
            self._reset()
            self._start_over()
            self._opening = placed
            return self._open()
        return [self._accept(good, stream) for good in placed]

    def _fits(self, message: _Message[_T], stream: _Stream[_T]) -> bool:
        if stream.last_ns is not None and message.stamp_ns + stream.offset_ns - stream.last_ns > 0:
            last = replace(message, stamp_ns=stream.last_ns - stream.offset_ns, arrival_ns=stream.arrival_ns)
            if self._follows(last, message, stream.period_ns):
                return True
        elapsed_ns = message.arrival_ns - self._arrival_ns
        earliest_ns = self._newest_ns + min(elapsed_ns, 0) * max(self._rate, 1) - _LATENCY_NS
        latest_ns = self._newest_ns + max(elapsed_ns, 0) * max(self._rate, 1) + _LATENCY_NS
        # A converted bag may log a message at its raw stamp, which then says nothing against a stated offset.
        offsets_ns = {stream.offset_ns, stream.found_ns} if self._start_over is None else {stream.offset_ns}
        return any(earliest_ns <= message.stamp_ns + offset_ns <= latest_ns for offset_ns in offsets_ns)

    def _follows(self, last: _Message[_T], message: _Message[_T], period_ns: int) -> bool:
        step_ns, elapsed_ns = message.stamp_ns - last.stamp_ns, message.arrival_ns - last.arrival_ns
        most_ns = max(min(self._rate, 1) * elapsed_ns + _LATENCY_NS, 1.5 * period_ns)
        return max(min(self._rate, 1) * elapsed_ns - _LATENCY_NS, 0) < step_ns <= most_ns

    def _find_offset(self, name: str, stream: _Stream[_T], held: list[_Message[_T]]) -> None:
        """The message that took least long on its way tells the offset best."""
        stated_ns = self._stated_ns.get(name, 0)
        rate = 1.0 if abs(self._rate - 1) < 0.1 else self._rate
        lags_ns = [self._newest_ns - m.stamp_ns + round(rate * (m.arrival_ns - self._arrival_ns)) for m in held]
        found_ns = min(lags_ns) - stated_ns
        if found_ns < stream.found_ns and self._rate > 1.5 and self._arrival_ns <= held[0].arrival_ns:
            return  # arrival times that run this slow cannot tell a step from a gap in all the data
        known_ns = [other.found_ns for other in self._streams.values() if other is not stream and other.found_ns]
        known_ns += [sign * seconds * SECOND_NS for seconds in _LEAP_SECONDS for sign in (1, -1)]
        nearest_ns = min(known_ns, key=lambda known: abs(known - found_ns))
        if abs(found_ns) < _LATENCY_NS:
            found_ns = 0
        elif abs(nearest_ns - found_ns) < _LATENCY_NS / 3:
            found_ns = nearest_ns
        stream.found_ns, stream.offset_ns = found_ns, stated_ns + found_ns
        if not (self._start_over and self._all_have_stepped()):
            self._note(
                f"{name}: {_OTHER_CLOCK}; by their arrival, {stream.offset_ns / SECOND_NS:+.3f} s "
                "is added to them (set its clock_offset_s if you know better)",
                0,
            )

    def _all_have_stepped(self) -> bool:
        """A stream that has fallen silent has no say."""
        heard = [
            s for s in self._streams.values() if s.held or self._arrival_ns - s.arrival_ns <= _LATENCY_NS + s.period_ns
        ]
        found_ns = [stream.found_ns for stream in heard]
        return bool(found_ns) and all(found_ns) and max(found_ns) - min(found_ns) < _LATENCY_NS

    def _accept(self, message: _Message[_T], stream: _Stream[_T]) -> tuple[int, _T]:
        time_ns = message.stamp_ns + stream.offset_ns
        if stream.last_ns is None or time_ns > stream.last_ns:
            if stream.last_ns is not None:
                step_ns = time_ns - stream.last_ns
                stream.due_in_ns = min(step_ns, stream.period_ns or step_ns)
                stream.period_ns = step_ns
            stream.last_ns, stream.arrival_ns = time_ns, message.arrival_ns
        if time_ns > self._newest_ns:
            self._newest_ns, self._arrival_ns = time_ns, message.arrival_ns
            if self._next_ns - second_of(time_ns) > _LATENCY_NS:  # the silence was a pause
                self._next_ns = self._cadence.at_or_after(time_ns)
            if time_ns - self._mark[0] >= SECOND_NS:
                self._add_rate(time_ns - self._mark[0], message.arrival_ns - self._mark[1])
                self._mark = (time_ns, message.arrival_ns)
        return time_ns, message.item

    def _add_rate(self, stamps_ns: int, arrivals_ns: int) -> None:
        self._rates.append(max(stamps_ns / max(arrivals_ns, 1), 0.05))
        self._rate = math.exp(median(map(math.log, self._rates)))

    def _drop(self, stream: _Stream[_T]) -> None:
        if stream.held:
            off_s = (stream.held[-1].stamp_ns + stream.offset_ns - self._newest_ns) / SECOND_NS
            fault = f"{stream.held[-1].stream}: a stamp {off_s:+.0f} s {_STRAY}"
            self._note(fault, len(stream.held))
            stream.held = []


def is_allowed_for(fault: str) -> bool:
    """Whether a timeline reported that fault, and so has dealt with it."""
    return any(words in fault for words in (_UNSTAMPED, _OTHER_CLOCK, _STRAY))
