"""When a second's inputs are all in, in a graph that the bridge or the player feeds.

They say what they have sent up to each second, so this is known exactly, at any speed.
"""

import json
from collections import deque
from collections.abc import Iterator, Sequence

from relnav_ros.mounts import Motion
from relnav_ros.transforms import Sample


class Ledger:
    def __init__(self, streams: Sequence[str]) -> None:
        self._heard = dict.fromkeys(streams, -1)
        self._owed: deque[tuple[int, dict[str, str]]] = deque()
        self.motion: Motion = {}
        """The mounts on `/tf` in the second that `due` gave last."""

    def heard(self, stream: str, stamp_ns: int) -> None:
        self._heard[stream] = max(self._heard[stream], stamp_ns)

    def announce(self, second_ns: int, last_stamps: dict[str, str]) -> None:
        """`last_stamps` names the streams that sent anything for that second."""
        self._owed.append((second_ns, last_stamps))

    def due(self) -> Iterator[int]:
        while self._owed and all(int(self._owed[0][1].get(name, -1)) <= heard for name, heard in self._heard.items()):
            second_ns, values = self._owed.popleft()
            motion = json.loads(values.get("motion", "{}"))
            self.motion = {frame: [Sample(*sample) for sample in samples] for frame, samples in motion.items()}
            yield second_ns
