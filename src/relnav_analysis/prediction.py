"""A run's predictions, against what came to pass."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.own_frame import own_truth
from relnav_analysis.run_folder import PREDICTION, STATE, Run, aligned, read_table
from relnav_analysis.truth import truth_at
from relnav_io.arrays import Array

_POSE = (*STATE[:3], *STATE[6:10])
_SIGMAS = PREDICTION[-6:]
_SETTLED_S = 600.0
"""Predictions count from then on, or from a third of a shorter run: the first ones do not know the inertia yet."""


def _errors(run: Run, rows: dict[str, Array], later: dict[str, Array]) -> Array:
    """(n, 6) for one frame's rows: the frame where `later` has it, less where it was predicted. NaN if unknown.

    The frame's place on the body is that of its prediction for zero seconds ahead, so no target file is needed.
    """
    predicted = np.column_stack([rows[name] for name in _POSE])
    first = int(np.argmin(rows["horizon_s"]))
    (made_from,) = aligned(run.estimate, _POSE, rows["t"][first : first + 1])
    times, index = np.unique(rows["t"] + rows["horizon_s"], return_inverse=True)
    actual = truth_at(later, times)[index][:, [STATE.index(name) for name in _POSE]]
    known = np.isfinite(actual + predicted + made_from).all(axis=1)
    errors = np.full((len(predicted), 6), np.nan)
    if known.any():
        into_target = Rotation.from_quat(made_from[3:]).inv()
        arm_m = into_target.apply(predicted[first, :3] - made_from[:3])
        turned = into_target * Rotation.from_quat(predicted[first, 3:])
        attitude = Rotation.from_quat(actual[known, 3:])
        errors[known, :3] = actual[known, :3] + attitude.apply(arm_m) - predicted[known, :3]
        errors[known, 3:] = (attitude * turned * Rotation.from_quat(predicted[known, 3:]).inv()).as_rotvec()
    return errors


def _by_horizon(horizons_s: Array, errors: Array, sigmas: Array) -> dict[str, list[float]]:
    steps, index, counts = np.unique(horizons_s, return_inverse=True, return_counts=True)

    def mean(values: Array) -> Array:
        return np.asarray(np.bincount(index, values.sum(axis=1)) / counts)

    return {
        "horizon_s": steps.tolist(),
        "predictions": counts.tolist(),
        "position_mm": (1e3 * np.sqrt(mean(errors[:, :3] ** 2))).tolist(),
        "sd_position_mm": (1e3 * np.sqrt(mean(sigmas[:, :3] ** 2))).tolist(),
        "attitude_deg": np.degrees(np.sqrt(mean(errors[:, 3:] ** 2))).tolist(),
        "sd_attitude_deg": np.degrees(np.sqrt(mean(sigmas[:, 3:] ** 2))).tolist(),
        "position_z_squared": (mean((errors / sigmas)[:, :3] ** 2) / 3).tolist(),
    }


def prediction_summary(run: Run) -> dict[str, Any] | None:
    """For each frame and horizon, the RMS error and sigma. Without truth, the later estimate stands in for it."""
    path, t = run.folder / "prediction.csv", run.estimate["t"]
    if not (path.is_file() and len(t)):
        return None
    table = read_table(path, PREDICTION)
    from_s = float(t[0] + min(_SETTLED_S, (t[-1] - t[0]) // 3))
    frames, later = {}, own_truth(run) or run.estimate
    for name in dict.fromkeys(table["frame"].tolist()):
        rows = {key: column[table["frame"] == name] for key, column in table.items()}
        errors = _errors(run, rows, later)
        sigmas = np.column_stack([rows[key] for key in _SIGMAS])
        kept = np.isfinite(errors[:, 0]) & (sigmas > 0).all(axis=1) & (rows["t"] >= from_s)
        if (kept & (rows["horizon_s"] > 0)).any():
            frames[name] = _by_horizon(rows["horizon_s"][kept], errors[kept], sigmas[kept])
    return {"against": "truth" if run.truth else "estimate", "from_s": from_s, "frames": frames} if frames else None
