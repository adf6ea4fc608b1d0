"""The times of a folder's frames, from their names."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timezone
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median_low, multimode

_SECOND_NS = 10**9
_UNITS_NS = {"s": _SECOND_NS, "ms": 10**6, "us": 10**3, "ns": 1}
_FIRST_EPOCH_S, _LAST_EPOCH_S = 946_684_800, 2**31 - 1
"""From the year 2000 to the last second of a ROS stamp. No number is in that range in two of the units."""
_LEAST_STEP_NS = 4_000_000
"""A frame's period at 250 Hz. Numbers that step by more are nanoseconds, since no count steps so far."""
_LARGEST_COUNT_STEP = 5
"""Numbers that step by more are as likely to be milliseconds."""
_JITTER, _REGULAR_SHARE = 0.1, 1 / 3
"""Numbers are a count if this share of their steps is that near to the commonest step."""
_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_NUMBER_AND_UNIT = re.compile(rf"({_NUMBER.pattern})(?:_?([mun]?s)(?![a-z]))?")
_DATE = re.compile(r"(?<!\d)(20\d\d)[-_]?(\d\d)[-_]?(\d\d)[-_T ]?(\d\d)[-_:.]?(\d\d)[-_:.]?(\d\d)(\.\d+|\d*)", re.ASCII)
_SPLIT_STAMP = re.compile(r"(?<![\d.])(\d+)[-_](\d{1,9})(?![\d.])", re.ASCII)


@dataclass(frozen=True)
class FrameTimes:
    files: list[Path]
    """In order of time."""
    times_ns: list[int]
    is_stamped: bool = False
    """The names hold the times, so the rate was not used."""
    notes: list[str] = field(default_factory=list)
    """What was assumed, and may be wrong."""


def epoch_unit_ns(value: float | Decimal) -> int | None:
    """The unit in which a number is a time since 1970, if there is one."""
    return next((ns for ns in _UNITS_NS.values() if _FIRST_EPOCH_S <= value * ns / _SECOND_NS < _LAST_EPOCH_S), None)


def _date_as_seconds(found: re.Match[str]) -> str:
    year, month, day, hour, minute, second = map(int, found.groups()[:6])
    try:
        seconds = int(datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc).timestamp())
    except ValueError:
        return found[0]
    return f"{seconds}.{found[7].lstrip('.')}" if found[7] else str(seconds)


def _with_fractions_joined(names: list[str]) -> list[str]:
    """Write 1700000000_250 as 1700000000.250, unless the second number is a running count."""
    found = [match for name in names if (match := _SPLIT_STAMP.search(name))]
    if len(found) < len(names) or len({match[1] for match in found}) == 1:
        return names
    digits = max(len(match[2]) for match in found)
    steps = [int(b[2]) - int(a[2]) for a, b in pairwise(found)]
    is_count = min(steps) > 0 and (digits % 3 or median_low(steps) == 1)
    is_epoch = all(epoch_unit_ns(int(match[1])) == _SECOND_NS for match in found)
    is_wrapping_ns = digits == 9 and min(steps) <= 0
    if is_count or not (is_epoch or is_wrapping_ns):
        return names
    return [_SPLIT_STAMP.sub(lambda match: f"{match[1]}.{match[2].zfill(digits)}", name, count=1) for name in names]


def _steps(values: Sequence[Decimal]) -> list[Decimal]:
    return [later - earlier for earlier, later in pairwise(sorted(values))]


def _unit_ns(values: list[Decimal], stated: str) -> int | None:
    """The unit of numbers that are times. None for a count."""
    if stated:
        return _UNITS_NS[stated]
    if (unit_ns := epoch_unit_ns(min(values))) and epoch_unit_ns(max(values)) == unit_ns:
        return unit_ns
    if len(values) == 1:
        return None
    step = median_low(_steps(values))
    last_place = min(Decimal(1).scaleb(int(value.as_tuple().exponent)) for value in values)
    if last_place < 1:  # but cam1.001, cam1.002 and so on are a count
        return _SECOND_NS if step > last_place or int(min(values)) != int(max(values)) else None
    return 1 if step >= _LEAST_STEP_NS else None


def _periods(values: list[Decimal]) -> list[float] | None:
    """Each number's frame periods after the first. None if the numbers have no regular step."""
    steps = [float(step) for step in _steps(values)]
    commonest = multimode(steps)
    usual = min(commonest) if steps.count(commonest[0]) > 1 or min(steps) == 1 else median_low(steps)
    regular = [step for step in steps if abs(step - usual) <= _JITTER * usual]
    if usual > 1 and len(regular) < max(_REGULAR_SHARE * len(steps), min(len(steps), 2)):
        return None
    first, period = min(values), fmean(regular)
    return [float(value - first) / period for value in values]


def _in_order(files: list[Path], times_ns: list[int], is_stamped: bool, notes: list[str]) -> FrameTimes:
    order = sorted(range(len(files)), key=times_ns.__getitem__)
    return FrameTimes([files[k] for k in order], [times_ns[k] for k in order], is_stamped, notes)


def _at_rate(files: list[Path], periods: Sequence[float], rate_hz: float, notes: list[str]) -> FrameTimes:
    return _in_order(files, [round(count / rate_hz * 1e6) * 1000 for count in periods], False, notes)


def frame_times(files: list[Path], rate_hz: float, rate_key: str) -> FrameTimes:
    """By the stamps in the names; else by their count, with its gaps; else in the order given, at that rate."""
    names = [_DATE.sub(_date_as_seconds, file.stem) for file in files]
    patterns = [_NUMBER.sub("#", name) for name in names]
    ((pattern, count),) = Counter(patterns).most_common(1)
    unordered = (
        "the names hold neither times nor a regular count, so the files are taken in order of name, "
        f"{rate_hz:g} a second ({rate_key})"
    )
    if count <= len(files) / 2:
        return _at_rate(files, range(len(files)), rate_hz, [unordered])
    strays = [file.name for file, own in zip(files, patterns, strict=True) if own != pattern]
    notes = [f"left out, as named unlike the rest: {strays[0]} ({len(strays)} in all)"] if strays else []
    files = [file for file, own in zip(files, patterns, strict=True) if own == pattern]
    names = _with_fractions_joined([name for name, own in zip(names, patterns, strict=True) if own == pattern])
    counts = []
    for column in zip(*map(_NUMBER_AND_UNIT.findall, names), strict=False):
        values = [Decimal(number) for number, _ in column]
        if len(set(values)) < len(files):
            continue
        if unit_ns := _unit_ns(values, stated=column[0][1]):
            if not (column[0][1] or epoch_unit_ns(values[0])) and unit_ns == 1:
                notes.append("the numbers in the names are taken as nanoseconds")
            return _in_order(files, [int(value * unit_ns) for value in values], True, notes)
        counts.append(values)
    if len(files) == 1:
        return FrameTimes(files, [0], notes=notes)
    if not (counts and (periods := _periods(counts[0]))):
        return _at_rate(files, range(len(files)), rate_hz, [*notes, unordered])
    if (step := float(max(counts[0]) - min(counts[0])) / max(periods)) > _LARGEST_COUNT_STEP:
        notes.append(
            f"the numbers in the names may be times, in an unknown unit, so their step of {step:.4g} is taken as "
            f"{1 / rate_hz:.3g} s; if it is not, set {rate_key}"
        )
    if (missing := round(max(periods)) + 1 - len(files)) > 0:
        notes.append(f"the count in the names lacks {missing} of its frames, which are taken as gaps in time")
    return _at_rate(files, periods, rate_hz, notes)
