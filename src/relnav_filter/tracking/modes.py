"""The mode, and its cause in words."""

import math
from collections.abc import Sequence

from relnav_filter.estimate import MODES, Mode
from relnav_filter.sensors.base import Sensor
from relnav_filter.tracking.track import Track

_RANKS = {mode: MODES.index(mode if mode and mode != "acquiring" else "lost") for mode in (None, *MODES)}
"""A mode that a sensor sustains is better the lower its rank."""
_ANNOUNCE_S = 10.0
"""For how long the status tells of a widening or a reacquisition: long enough for a person to read it."""


def mode_at(t: float, track: Track | None, sensors: Sequence[Sensor]) -> Mode:
    """Give the best mode that a sensor sustains. A lesser one must have been fused since every better one was."""
    if track is None:
        return "acquiring"
    if track.is_lost:
        return "lost"
    fused = [
        (sensor, track.fused_t[sensor.name])
        for sensor in sensors
        if sensor.mode and sensor.name in track.fused_t and not track.monitor.is_excluded(sensor)
    ]
    newest_t = max([then for sensor, then in fused if sensor.activity.is_recent(then, t)], default=-math.inf)
    mode: Mode = "coasting"
    for sensor, then in fused:
        rank = _RANKS[sensor.mode]
        is_superseded = any(_RANKS[other.mode] < rank and other_t >= then for other, other_t in fused)
        if sensor.mode and rank < _RANKS[mode] and not is_superseded and sensor.sustains(t, then, newest_t > then):
            mode = sensor.mode
    return mode


def is_eclipse(t: float, sensors: Sequence[Sensor]) -> bool:
    """Whether it is dark to every sensor that can tell."""
    answers = {sensor.is_dark(t) for sensor in sensors}
    return True in answers and False not in answers


def warning_at(t: float, track: Track | None, sensors: Sequence[Sensor]) -> str:
    """Say what makes the estimate suspect."""
    warnings = track.monitor.checks.warnings(t) if track else []
    warnings += [sensor.refutation or sensor.warning(t, track) for sensor in sensors]
    return "; ".join(filter(None, warnings))


def causes_at(
    t: float, mode: Mode, track: Track | None, sensors: Sequence[Sensor], reacquired_t: float, *, is_confirming: bool
) -> list[str]:
    """Say what has just happened to the track, which sensors have stopped, and why none sustains a better mode."""
    causes = []
    if t - reacquired_t < _ANNOUNCE_S:
        causes.append("reacquired")
    elif track and t - track.monitor.findings.widened_t < _ANNOUNCE_S:
        causes.append(f"widened to follow the data: {track.monitor.findings.widened_for}")
    rank = _RANKS[mode]
    for sensor in sensors:
        if sensor.mode and not sensor.refutation:
            has_stopped = sensor.activity.last_t > -math.inf and sensor.activity.is_silent(t)
            if has_stopped or _RANKS[sensor.mode] < rank:
                causes.append(sensor.cause(t, mode, is_confirming))
    return causes
