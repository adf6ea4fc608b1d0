"""Holds the sensors' readings until an estimate is due, and then feeds them to the filter in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_io.errors import InputError, Once

MOST_WAITING = 5000
"""Readings past this many are dropped and counted, so that inputs stamped far ahead cannot fill the memory."""
_FAULT_SHOWN_S = 5.0
"""Long enough for a person to read it in the status."""


@dataclass(frozen=True, eq=False)
class Waiting:
    """A reading, or with no sensor, a fault and the number of messages that it cost."""

    sensor: str | None
    stamp_ns: int
    mean_ns: int
    """Where it stands among the other readings."""
    due_ns: int
    """It is not used before this."""
    reading: Any


class Sequencer:
    def __init__(
        self, navigation: Filter, origin_ns: int | None = None, log: Callable[[str], None] | None = None
    ) -> None:
        """`origin_ns` is the stamp of t = 0. Left out, it is the first that an estimate is asked for."""
        self.filter = navigation
        self.origin_ns = origin_ns
        self.waiting: list[Waiting] = []
        self.costly_fused = 0
        """The costly readings, such as clouds, in the latest estimate."""
        self._log = log or Once()
        self._t = 0.0
        self._faults: dict[str, tuple[float, str]] = {}
        """The latest of each topic or setting, and when it was noted."""

    def add(self, sensor: str, stamp_ns: int, reading: Any) -> None:
        """A reading that takes time, such as a scan, waits for its end and then stands at its mean time."""
        mean_s, last_s = self.filter.sensors[sensor].times_s(reading)
        self._hold(Waiting(sensor, stamp_ns, stamp_ns + round(mean_s * 1e9), stamp_ns + round(last_s * 1e9), reading))

    def note(self, fault: str, dropped: int = 1, stamp_ns: int = 0) -> None:
        """Count input that never got this far, and have the status name the fault for a few seconds.

        Given a stamp, that happens at the stamp's own estimate, however far ahead of the filter the input has run.
        """
        if stamp_ns:
            self._hold(Waiting(None, stamp_ns, stamp_ns, stamp_ns, (fault, dropped)))
            return
        self.filter.counts["dropped"] += dropped
        if fault:
            self._log(f"{fault}; such messages are skipped" if dropped and "dropped" not in fault else fault)
            self._faults[fault.partition(":")[0]] = (self._t, fault)

    def estimate(self, stamp_ns: int, most_costly: int = MOST_WAITING) -> Estimate:
        """Fuse all that is due by then. Costly readings beyond that number are skipped."""
        if self.origin_ns is None:
            self.origin_ns = stamp_ns
        self.filter.chaser.origin_ns = self.origin_ns
        due = [item for item in self.waiting if item.due_ns <= stamp_ns]
        if len(due) > 1:
            due.sort(key=self._order)
        self.waiting = [item for item in self.waiting if item.due_ns > stamp_ns]
        self._t = (stamp_ns - self.origin_ns) / 1e9
        for item in self._thinned(due, most_costly):
            try:
                if item.sensor is None:
                    self.note(*item.reading)
                else:
                    self.filter.add(item.sensor, (item.stamp_ns - self.origin_ns) / 1e9, item.reading)
            except InputError as error:
                self.note(str(error))
        return self._with_faults(self.filter.estimate(self._t))

    def _hold(self, item: Waiting) -> None:
        if len(self.waiting) >= MOST_WAITING:
            self.note("")
        else:
            self.waiting.append(item)

    def _order(self, item: Waiting) -> tuple[bool, int, bool, int]:
        """The chaser's own state goes first, so that it brackets the others. At one time, a cloud goes before the
        corners whose depths were cut from it. The order never depends on which message arrived first."""
        if item.sensor is None:
            return False, item.mean_ns, False, -1
        sensors = self.filter.sensors
        sensor = sensors[item.sensor]
        return not sensor.is_own_state, item.mean_ns, not sensor.is_costly, list(sensors).index(item.sensor)

    def _thinned(self, due: list[Waiting], most: int) -> list[Waiting]:
        """Each costly sensor keeps an even share of that number, evenly spread and with its newest reading."""
        own: dict[str, list[Waiting]] = {}
        for item in due:
            if item.sensor and self.filter.sensors[item.sensor].is_costly:
                own.setdefault(item.sensor, []).append(item)
        if not own:
            self.costly_fused = 0
            return due
        skipped: set[Waiting] = set()
        for items in own.values():
            if len(items) > (share := max(most // len(own), 1)):
                kept = np.linspace(len(items) - 1, -1, share, endpoint=False).round().astype(int)
                skipped |= set(items) - {items[index] for index in kept}
        self.costly_fused = sum(map(len, own.values())) - len(skipped)
        self.note("", len(skipped))
        return [item for item in due if item not in skipped]

    def _with_faults(self, estimate: Estimate) -> Estimate:
        if not self._faults:
            return estimate
        self._faults = {key: noted for key, noted in self._faults.items() if abs(self._t - noted[0]) <= _FAULT_SHOWN_S}
        return with_warnings(estimate, sorted(fault for _, fault in self._faults.values()))


def with_warnings(estimate: Estimate, faults: list[str]) -> Estimate:
    if not faults:
        return estimate
    cause, warning = ("; ".join(filter(None, [*faults, own])) for own in (estimate.cause, estimate.warning))
    return replace(estimate, cause=cause, warning=warning)
