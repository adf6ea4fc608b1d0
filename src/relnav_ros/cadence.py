"""The times at which the filter gives an estimate."""

from dataclasses import dataclass

from relnav_ros.topics import SECOND_NS

_MICROSECOND_NS = 1000


@dataclass(frozen=True)
class Cadence:
    """Even steps from an origin, rounded to the microsecond as the simulator's stamps are.

    With a whole number of hertz, every whole second is among them.
    """

    rate_hz: float = 1.0
    origin_ns: int = 0

    def at_or_after(self, stamp_ns: int) -> int:
        return self._first_from(stamp_ns)[1]

    def after(self, stamp_ns: int) -> int:
        return self.at_or_after(stamp_ns + 1)

    def before(self, stamp_ns: int) -> int:
        return self._time_ns(self._first_from(stamp_ns)[0] - 1)

    def is_nearest_to_a_second(self, output_ns: int) -> bool:
        """Whether this output is the one at which to do what is needed only once a second."""
        second_ns = (output_ns + SECOND_NS // 2) // SECOND_NS * SECOND_NS
        return -0.5 <= (output_ns - second_ns) / SECOND_NS * max(self.rate_hz, 1) < 0.5

    def _time_ns(self, index: int) -> int:
        """Whole numbers keep this exact, which floats would not be for the stamps of a wall clock."""
        outputs, seconds = float(self.rate_hz).as_integer_ratio()
        microseconds, rest = divmod(index * seconds * 10**6, outputs)
        if 2 * rest + microseconds % 2 > outputs:  # a half goes to the even one, as in `round`
            microseconds += 1
        return self.origin_ns + microseconds * _MICROSECOND_NS

    def _first_from(self, stamp_ns: int) -> tuple[int, int]:
        """Give the index and the time of the first output at that stamp or after it."""
        outputs, seconds = float(self.rate_hz).as_integer_ratio()
        index = int(stamp_ns - self.origin_ns) * outputs // (seconds * SECOND_NS)
        while (time_ns := self._time_ns(index)) < stamp_ns:
            index += 1
        return index, time_ns
