"""What a live node leaves out when its sensors send more than it has time for."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from relnav_ros.topics import SECOND_NS

_BACKLOG_S = 0.2
"""Frames that are this near to their camera's newest may wait, so that one slow search costs a fast camera none."""
_MOST_FRAMES = 32
"""The most frames of one camera that may wait, which bounds the memory."""
_CLOUD_SHARE = 0.5
"""The share of the filter's time that clouds may take. The rest is for corners, messages and forecasts."""
_FIRST_CLOUDS_PER_S = 10
"""The rate of most LiDARs. It serves until a cloud has been timed."""
_MOST_SPACING_NS = 9 * SECOND_NS // 10
"""However slow registration is, it gets every cloud of a LiDAR at 1 Hz."""


class FrameQueue:
    """Frames on their way from the thread that receives them to the one that reads them. The cameras take turns."""

    def __init__(self, cameras: Iterable[str], on_dropped: Callable[[int], None]) -> None:
        self._waiting: dict[str, deque[tuple[float, Any]]] = {camera: deque() for camera in cameras}
        self._on_dropped = on_dropped
        self._arrived = threading.Condition()

    def put(self, camera: str, message: Any) -> None:
        now_s = time.monotonic()
        dropped = 0
        with self._arrived:
            frames = self._waiting[camera]
            frames.append((now_s, message))
            while now_s - frames[0][0] > _BACKLOG_S or len(frames) > _MOST_FRAMES:
                frames.popleft()
                dropped += 1
            self._arrived.notify()
        if dropped:
            self._on_dropped(dropped)

    def take(self, timeout_s: float) -> tuple[str, Any] | None:
        """Return a camera's name and its oldest frame, or None if none comes in that time."""
        with self._arrived:
            camera = self._arrived.wait_for(self._next_camera, timeout_s)
            if camera is None:
                return None
            self._waiting[camera] = self._waiting.pop(camera)  # it goes to the back of the line
            return camera, self._waiting[camera].popleft()[1]

    def _next_camera(self) -> str | None:
        return next((camera for camera, frames in self._waiting.items() if frames), None)


class CloudBudget:
    """An estimate fuses `most` clouds, evenly spread. If even one a LiDAR is too many, some estimates get none."""

    def __init__(self, output_rate_hz: float, lidars: int) -> None:
        self._period_s = 1 / output_rate_hz
        self._lidars = lidars
        self._spacing_ns = 0
        self._admitted_ns: dict[str, int] = {}
        self.most = max(round(_FIRST_CLOUDS_PER_S * self._period_s), 1)

    def fused(self, clouds: int, took_s: float) -> None:
        if clouds:
            needed_s = took_s / clouds / _CLOUD_SHARE
            self.most = max(int(self._period_s / needed_s), 1)
            self._spacing_ns = min(round(needed_s * self._lidars * SECOND_NS), _MOST_SPACING_NS)

    def admits(self, lidar: str, time_ns: int) -> bool:
        is_short_of_time = self._spacing_ns > self._period_s * SECOND_NS
        if is_short_of_time and 0 <= time_ns - self._admitted_ns.get(lidar, 0) < self._spacing_ns:
            return False
        self._admitted_ns[lidar] = time_ns
        return True
