"""When a launch gives up on a node that it would otherwise start again."""

from collections import deque

DELAY_S = 0.2
"""Short, since the pose is missing meanwhile. Starting takes seconds, which already keeps a loop slow."""
_BAD_INPUT = 2
_MOST_DEATHS = 5
_WITHIN_S = 60.0
"""A node that dies that often within this time is failing at its start, and another try will not help."""


class Deaths:
    """The recent deaths of one node."""

    def __init__(self) -> None:
        self._times_s: deque[float] = deque(maxlen=_MOST_DEATHS)

    def is_final(self, status: int, now_s: float) -> bool:
        """Take note of a death, and return whether the node is to stay dead."""
        self._times_s.append(now_s)
        keeps_dying = len(self._times_s) == _MOST_DEATHS and now_s - self._times_s[0] < _WITHIN_S
        return status == _BAD_INPUT or keeps_dying
