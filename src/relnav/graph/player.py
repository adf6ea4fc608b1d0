"""The player's node: a bag's sensor topics, and its truth for the report. Its old estimates stay in the bag."""

from relnav_ros.bags.recording import Recording
from relnav_ros.messages import cdr
from relnav_ros.mounts import Motion
from relnav_ros.source import Source


class PlayerNode:
    def __init__(self, recording: Recording, source: Source, output_rate_hz: float) -> None:
        self._recording = recording
        self._source = source
        self._output_rate_hz = output_rate_hz

    def run(self) -> None:
        self._source.await_graph()
        for period in self._recording.periods(self._output_rate_hz):
            motion: Motion = {frame: [] for frame in self._recording.survey.timed_frames}
            for entry in period.entries:
                for frame, samples in entry.motion.items():
                    motion.setdefault(frame, []).extend(samples)
                self._source.advance_to(entry.stamp_ns)
                self._source.send(entry.topic, entry.data, cdr.peek_stamp_ns(entry.data))
            self._source.advance_to(period.output_ns)
            self._source.close(period.output_ns, period.notes, motion)
        self._source.await_end()
