"""A campaign's figures of integrity: how long a fault misleads, who is blamed, and whether the bounds hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from relnav_analysis.campaign.faults import KINDS, Fault
from relnav_analysis.review.scores import Scores
from relnav_io.arrays import Array

_WARNED_S = 7
"""A run keeps its time to alert if it misleads in silence for no longer, and with a warning for at most this more."""
_TITLES = {"camera": "the camera", "lidar": "the LiDAR"}


def of_run(scores: Scores, warnings: list[str], is_excluding: Array, fault: Fault | None) -> dict[str, Array]:
    """Every second counts, from the first."""
    has_pose, misleads, is_warned = scores.is_posed, scores.is_misleading, np.array(warnings) != ""
    since_first = has_pose[has_pose.argmax() :]
    title = _TITLES.get(fault.kind.source) if fault and len(fault.sensors) > 1 else None
    named = [warning.startswith(title) for warning in warnings if warning] if title else []
    return {
        "misleading": np.array([(misleads & ~is_warned).sum(), misleads.sum()]),
        "alerts": np.array([is_warned.sum(), is_excluding.sum()]),
        "past_protection": np.array([scores.is_past_protection.sum(), has_pose.sum()]),
        "protection": np.median(scores.protection[has_pose], axis=0) if has_pose.any() else np.full(2, np.nan),
        "one_left": np.array([since_first.sum(), len(since_first), sum(named), len(named)]) * bool(title),
        "fault": np.array([list(KINDS).index(fault.name), fault.size, fault.onset_s] if fault else [np.nan] * 3),
        "sensors": np.array([name in fault.sensors for name in _TITLES] if fault else [False, False]),
    }


def figures(runs: Mapping[str, Array]) -> dict[str, Any]:
    """Pooled over the runs, which lie along the first axis. One run alone also has its fault."""
    silent_s, misleading_s = runs["misleading"].T
    protection_m, protection_rad = np.nanmedian(runs["protection"], axis=0)
    row = {
        "misleading_s": int(misleading_s.sum()),
        "silently_misleading_s": int(silent_s.sum()),
        "runs_alerted": int(runs["alerts"].any(axis=1).sum()),
        "past_protection_share": np.divide(*runs["past_protection"].sum(axis=0)),
        "median_protection_m": protection_m,
        "median_protection_deg": np.degrees(protection_rad),
    }
    if np.isnan(runs["fault"]).any():
        return row
    names = [list(KINDS)[int(index)] for index in runs["fault"][:, 0]]
    alert_s = np.array([KINDS[name].alert_s for name in names])
    posed, seconds, named, warned = runs["one_left"].sum(axis=0)
    row["runs_in_time"] = int(((silent_s <= alert_s) & (misleading_s <= alert_s + _WARNED_S)).sum())
    row["one_left_coverage"] = np.divide(posed, seconds)
    row["one_left_named_share"] = np.divide(named, warned)
    if len(names) == 1:
        sensors = " ".join(name for name, has in zip(_TITLES, runs["sensors"][0], strict=True) if has)
        row |= {
            "fault": names[0],
            "fault_size": runs["fault"][0, 1],
            "onset_s": runs["fault"][0, 2],
            "sensors": sensors,
        }
    return row


def in_words(row: Mapping[str, Any]) -> str:
    """Give a case's line for the terminal."""
    text = (
        f"{row['runs_alerted']} of {row['runs']} runs warn; median protection {row['median_protection_m']:.2f} m and "
        f"{row['median_protection_deg']:.2f} deg, passed in {row['past_protection_share']:.3%} of the seconds"
    )
    return f"{text}; {row['runs_in_time']} keep the time to alert" if "runs_in_time" in row else text
