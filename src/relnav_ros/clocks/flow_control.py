"""Knowing when an output's inputs are all in, in a graph that the bridge or the player feeds.

They announce what they have sent for each output, so this is known exactly, at any speed.
"""

import json
from collections import deque
from collections.abc import Iterable, Iterator

from relnav_ros.mounts import Motion
from relnav_ros.transforms import Sample


class FlowControl:
    def __init__(self) -> None:
        self._heard: dict[tuple[str, str], int] = {}
        self._announced: deque[tuple[int, dict[str, str]]] = deque()
        self.motion: Motion = {}
        """The mounts on `/tf` for the output that `due` gave last."""

    def expect(self, streams: Iterable[str], channel: str = "") -> None:
        """Have each output wait for what is announced of these streams, on each `channel` that a node hears them by."""
        self._heard |= {(stream, channel): -1 for stream in streams}

    def heard(self, stream: str, stamp_ns: int, channel: str = "") -> None:
        self._heard[stream, channel] = max(self._heard[stream, channel], stamp_ns)

    def announce(self, output_ns: int, last_stamps: dict[str, str]) -> None:
        """`last_stamps` names the streams that sent anything for that output."""
        self._announced.append((output_ns, last_stamps))

    def due(self) -> Iterator[int]:
        """Yield the time of each output whose inputs have now all been heard."""
        while self._announced and self._has_heard(self._announced[0][1]):
            output_ns, values = self._announced.popleft()
            motion = json.loads(values.get("motion", "{}"))
            self.motion = {frame: [Sample(*sample) for sample in samples] for frame, samples in motion.items()}
            yield output_ns

    def _has_heard(self, last_stamps: dict[str, str]) -> bool:
        return all(int(last_stamps.get(name, -1)) <= heard_ns for (name, _), heard_ns in self._heard.items())
