"""Puts each second's inputs in order and feeds them to the filter. The node and the offline runs both go through it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from relnav_dynamics.chaser import Fix, Thrust
from relnav_filter.estimate import Estimate
from relnav_filter.navigation import Filter
from relnav_filter.registration import Registration
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera, Lidar
from relnav_io.arrays import Array
from relnav_io.errors import InputError

_FIX, _THRUST, _CLOUD, _CORNERS = range(4)
_MOST_WAITING = 5000
_FAULT_SHOWN_S = 5.0


class _Input(NamedTuple):
    stamp_ns: int
    kind: int
    add: Callable[..., None]
    arguments: tuple[Any, ...]


class Sequencer:
    def __init__(self, navigation: Filter, origin_ns: int | None = None) -> None:
        """`origin_ns` is the stamp of t = 0. Left out, it is the first that an estimate is asked for."""
        self.filter, self._origin_ns = navigation, origin_ns
        self._waiting: list[_Input] = []
        self._newest_ns = {_FIX: -math.inf, _THRUST: -math.inf}
        self._t, self._fault = 0.0, (-math.inf, "")

    def add_fix(self, stamp_ns: int, fix: Fix) -> None:
        self._hold(stamp_ns, _FIX, self.filter.chaser.add_fix, fix)

    def add_thrust(self, stamp_ns: int, thrust: Thrust) -> None:
        self._hold(stamp_ns, _THRUST, self.filter.chaser.add_thrust, thrust)

    def add_cloud(self, stamp_ns: int, cloud: Array | Registration, lidar: Lidar) -> None:
        self._hold(stamp_ns, _CLOUD, self.filter.add_cloud, cloud, lidar)

    def add_corners(self, stamp_ns: int, corners: Corners, camera: Camera) -> None:
        self._hold(stamp_ns, _CORNERS, self.filter.add_corners, corners, camera)

    def note(self, fault: str, dropped: int = 1) -> None:
        """Input that never got this far: it is counted, and the status names the fault for a few seconds."""
        self.filter.counts["dropped"] += dropped
        if fault:
            self._fault = (self._t, fault)

    def _hold(self, stamp_ns: int, kind: int, add: Callable[..., None], *arguments: Any) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self.note("")
        else:
            self._waiting.append(_Input(stamp_ns, kind, add, arguments))

    def estimate(self, stamp_ns: int) -> Estimate:
        """Fuse all that is stamped up to then: the chaser's own data first, so that it brackets the measurements."""
        if self._origin_ns is None:
            self._origin_ns = stamp_ns
        due = [item for item in self._waiting if item.stamp_ns <= stamp_ns]
        due.sort(key=lambda item: (item.kind >= _CLOUD, item.stamp_ns, item.kind))
        self._waiting = [item for item in self._waiting if item.stamp_ns > stamp_ns]
        self._t = (stamp_ns - self._origin_ns) / 1e9
        for own_ns, kind, add, arguments in due:
            if kind in self._newest_ns:
                if own_ns <= self._newest_ns[kind]:
                    self.note("")
                    continue
                self._newest_ns[kind] = own_ns
            try:
                add((own_ns - self._origin_ns) / 1e9, *arguments)
            except InputError as error:
                self.note(str(error))
        estimate, (noted_t, fault) = self.filter.estimate(self._t), self._fault
        if self._t - noted_t > _FAULT_SHOWN_S:
            return estimate
        return replace(estimate, cause="; ".join(filter(None, [fault, estimate.cause])))
