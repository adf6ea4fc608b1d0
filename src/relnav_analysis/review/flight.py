"""What came of a closed-loop flight. A run folder and a campaign's run are both judged from this."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from relnav_dynamics.vehicle import Goal
from relnav_io.arrays import Array


def entries(stages: Array) -> Array:
    """Give the rows at which a stage begins."""
    return np.flatnonzero(np.r_[True, stages[1:] != stages[:-1]][: len(stages)])


def aborts(stages: Array) -> Array:
    """Give 1 for each row at which a retreat begins, and 0 for the others."""
    return np.asarray(np.isin(np.arange(len(stages)), entries(stages)) & (stages == "retreat"), float)


def _hold(flown: Mapping[str, Array], goal: Goal) -> dict[str, Any]:
    """The hold is the longest time for which the truth is within both tolerances. The errors are of its end."""
    t = flown["t"]
    is_within = (flown["goal_error_m"] <= goal.within_m) & (flown["goal_error_deg"] <= goal.within_deg)
    edges = np.flatnonzero(np.diff(np.r_[False, is_within, False])).reshape(-1, 2)
    if not len(edges):
        return {"reached": False, "held_s": 0.0}
    first, beyond = edges[np.argmax(t[edges[:, 1] - 1] - t[edges[:, 0]])]
    end_t = t[beyond - 1]
    last = (t >= max(t[first], end_t - goal.hold_s)) & (t <= end_t)
    return {
        "reached": bool(end_t - t[first] >= goal.hold_s),
        "held_s": float(end_t - t[first]),
        "hold_from_s": float(t[first]),
        "hold_error_m": float(flown["goal_error_m"][last].max()),
        "hold_error_deg": float(flown["goal_error_deg"][last].max()),
    }


def flight_figures(flown: Mapping[str, Array], stages: Array, goal: Goal | None) -> dict[str, Any]:
    """`flown` is `flight.csv`, and `stages` the column of `guidance.csv`, which a user's controller may lack."""
    nearest = flown["true_clearance_m"].argmin()
    figures = {
        "duration_s": float(flown["t"][-1]),
        "delta_v_m_s": float(flown["delta_v_m_s"][-1]),
        "clipped": int(flown["clipped"][-1]),
        "refused": int(flown["refused"][-1]),
        "least_true_clearance_m": float(flown["true_clearance_m"][nearest]),
        "least_true_clearance_t": float(flown["t"][nearest]),
        "aborts": int(aborts(stages).sum()),
        "last_stage": str(stages[-1]) if len(stages) else None,
    }
    return figures | (_hold(flown, goal) if goal else {})
