"""Puts each second's inputs in order and feeds them to the filter. The node and the offline runs both go through it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from relnav_dynamics.chaser import Fix, Thrust
from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.units import depth_warning
from relnav_io.arrays import Array
from relnav_io.errors import InputError, Once

_NOTE, _FIX, _THRUST, _CLOUD, _CORNERS = range(5)
_MOST_WAITING = 5000
_FAULT_SHOWN_S = 5.0


class _Input(NamedTuple):
    kind: int
    stamp_ns: int
    mean_ns: int
    """Where it stands among the other inputs."""
    due_ns: int
    """It is not used before this."""
    arguments: tuple[Any, ...]


class Sequencer:
    def __init__(
        self,
        navigation: Filter,
        origin_ns: int | None = None,
        *,
        markers_m: Array | None = None,
        log: Callable[[str], None] | None = None,
    ) -> None:
        """`origin_ns` is the stamp of t = 0. Left out, it is the first that an estimate is asked for.

        Given the markers, the unit of the corners' depths is checked.
        """
        self._markers_m, self._log = markers_m, log or Once()
        self.filter, self._origin_ns = navigation, origin_ns
        self.clouds_fused = 0
        """In the latest estimate."""
        self._waiting: list[_Input] = []
        self._newest_ns = {_FIX: -math.inf, _THRUST: -math.inf}
        self._t = 0.0
        self._faults: dict[str, tuple[float, str]] = {}
        """The latest of each topic or setting, and when it was noted."""

    def add_fix(self, stamp_ns: int, fix: Fix) -> None:
        self._hold(_Input(_FIX, stamp_ns, stamp_ns, stamp_ns, (fix,)))

    def add_thrust(self, stamp_ns: int, thrust: Thrust) -> None:
        self._hold(_Input(_THRUST, stamp_ns, stamp_ns, stamp_ns, (thrust,)))

    def add_cloud(self, stamp_ns: int, scan: Scan | Any, lidar: Lidar) -> None:
        """A scan waits for the time of its last point. Whatever else the filter takes for a cloud is of one instant."""
        mean_ns = due_ns = stamp_ns
        if isinstance(scan, Scan) and scan.times_s is not None and len(scan):
            mean_ns += round(float(scan.times_s.mean()) * 1e9)
            due_ns += round(max(float(scan.times_s.max()), 0.0) * 1e9)
        self._hold(_Input(_CLOUD, stamp_ns, mean_ns, due_ns, (scan, lidar)))

    def add_corners(self, stamp_ns: int, corners: Corners, camera: Camera) -> None:
        self._hold(_Input(_CORNERS, stamp_ns, stamp_ns, stamp_ns, (corners, camera)))

    def note(self, fault: str, dropped: int = 1, stamp_ns: int = 0) -> None:
        """Count input that never got this far, and have the status name the fault for a few seconds.

        Given a stamp, that happens at the stamp's own second, however far ahead of the filter the input has run.
        """
        if stamp_ns:
            self._hold(_Input(_NOTE, stamp_ns, stamp_ns, stamp_ns, (fault, dropped)))
            return
        self.filter.counts["dropped"] += dropped
        if fault:
            self._log(f"{fault}; such messages are skipped" if dropped and "dropped" not in fault else fault)
            self._faults[fault.partition(":")[0]] = (self._t, fault)

    def _hold(self, item: _Input) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self.note("")
        else:
            self._waiting.append(item)

    def estimate(self, stamp_ns: int, most_clouds: int = _MOST_WAITING) -> Estimate:
        """Fuse all that is due by then: the chaser's own data first, so that it brackets the measurements."""
        if self._origin_ns is None:
            self._origin_ns = stamp_ns
        due = [item for item in self._waiting if item.due_ns <= stamp_ns]
        due.sort(key=lambda item: (item.kind >= _CLOUD, item.mean_ns, item.kind))
        self._waiting = [item for item in self._waiting if item.due_ns > stamp_ns]
        self._t = (stamp_ns - self._origin_ns) / 1e9
        for item in self._thinned(due, most_clouds):
            try:
                self._feed(item, (item.stamp_ns - self._origin_ns) / 1e9)
            except InputError as error:
                self.note(str(error))
        return self._with_faults(self.filter.estimate(self._t))

    def _thinned(self, due: list[_Input], most_clouds: int) -> list[_Input]:
        """Clouds beyond that number are skipped evenly, and counted. The newest stays."""
        clouds = [index for index, item in enumerate(due) if item.kind == _CLOUD]
        self.clouds_fused = min(len(clouds), most_clouds)
        if len(clouds) <= most_clouds:
            return due
        kept = np.linspace(len(clouds) - 1, -1, self.clouds_fused, endpoint=False).round().astype(int)
        skipped = set(clouds) - {clouds[index] for index in kept}
        self.note("", len(skipped))
        return [item for index, item in enumerate(due) if index not in skipped]

    def _feed(self, item: _Input, t: float) -> None:
        if item.kind == _NOTE:
            self.note(*item.arguments)
        elif item.kind == _CLOUD:
            self.filter.add_cloud(t, *item.arguments)
        elif item.kind == _CORNERS:
            corners, camera = item.arguments
            if self._markers_m is not None:
                self.note(depth_warning(corners, self._markers_m, camera), 0)
            self.filter.add_corners(t, corners, camera)
        elif item.stamp_ns <= self._newest_ns[item.kind]:
            self.note("")
        else:
            self._newest_ns[item.kind] = item.stamp_ns
            chaser = self.filter.chaser
            (chaser.add_fix if item.kind == _FIX else chaser.add_thrust)(t, *item.arguments)

    def _with_faults(self, estimate: Estimate) -> Estimate:
        self._faults = {key: noted for key, noted in self._faults.items() if abs(self._t - noted[0]) <= _FAULT_SHOWN_S}
        return with_warnings(estimate, sorted(fault for _, fault in self._faults.values()))


def with_warnings(estimate: Estimate, faults: list[str]) -> Estimate:
    if not faults:
        return estimate
    cause, warning = ("; ".join(filter(None, [*faults, own])) for own in (estimate.cause, estimate.warning))
    return replace(estimate, cause=cause, warning=warning)
