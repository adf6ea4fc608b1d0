"""The images that the filter's node holds until their corners come from the detector."""

from collections import defaultdict, deque
from typing import Any

from relnav_ros.messages import decode


class HeldImages:
    def __init__(self, most: int | None = None) -> None:
        """`most` is for each camera. A fed graph needs no bound, since its source waits."""
        self._held: dict[str, deque[Any]] = defaultdict(lambda: deque(maxlen=most))

    def put(self, camera: str, message: Any) -> None:
        self._held[camera].append(message)

    def take(self, camera: str, stamp_ns: int) -> Any:
        """Give the image with that stamp, or None. Those before it will get no corners, and are dropped."""
        held = self._held[camera]
        stamps_ns = [decode.stamp_ns(message) for message in held]
        if stamp_ns not in stamps_ns:
            return None
        for _ in range(stamps_ns.index(stamp_ns)):
            held.popleft()
        return held.popleft()
