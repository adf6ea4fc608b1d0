"""The part of `relnav check` that follows the stamps through a recording, well past the stretch that is navigated."""

from collections import defaultdict

import numpy as np

from relnav.cli.findings import Findings
from relnav_io.errors import Once
from relnav_ros import topics
from relnav_ros.bags.recording import Recording
from relnav_ros.topics import SECOND_NS
from relnav_ros.transforms import NO_TRANSFORM

_MOST_BYTES = 2**32
_SILENT_PERIODS, _SILENT_S = 3.0, 2.5
_MOST_UNPLACED_S = 2
"""A recording may start and end in the middle of a measurement, before its transform."""


def _name_silences(name: str, times_s: list[float], end_s: float, findings: Findings) -> None:
    edges_s = np.array([*times_s, end_s])
    steps_s = np.diff(edges_s)
    if count := (steps_s > max(_SILENT_PERIODS * np.median(steps_s), _SILENT_S)).sum():
        longest = steps_s.argmax()
        more = f", the longest of {count} gaps" if count > 1 else ""
        findings.note(f"{name} is silent from {edges_s[longest]:.0f} to {edges_s[longest + 1]:.0f} s{more}")


def follow_stamps(recording: Recording, findings: Findings) -> None:
    times_s: dict[str, list[float]] = defaultdict(list)
    report, size, first_ns, end_s = Once(findings.fault), 0, 0, 0.0
    unplaced_s = 0
    for second_ns, entries in recording.seconds():
        first_ns = first_ns or second_ns
        end_s = (second_ns - first_ns) / SECOND_NS
        for fault, _ in recording.notes:
            report(fault)
        unplaced_s += any(NO_TRANSFORM in fault for fault, _ in recording.notes)
        for entry in entries:
            size += len(entry.data)
            if entry.topic.role not in (topics.CAMERA_INFO, topics.TRUTH):
                times_s[topics.stream_of(entry.topic).name].append((entry.stamp_ns - first_ns) / SECOND_NS)
        if size > _MOST_BYTES:
            break
    extent = "the first" if size > _MOST_BYTES else "all"
    findings.found(f"the stamps of {extent} {end_s:g} s are read; {recording.dropped} messages are dropped for theirs")
    if unplaced_s > _MOST_UNPLACED_S:
        findings.problem(f"/tf does not cover the measurements in {unplaced_s} s of the recording")
    for name, own_s in times_s.items():
        _name_silences(name, own_s, end_s, findings)
