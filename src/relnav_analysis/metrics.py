"""Errors against the truth, and the summary of a run."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.diagnosis import commonest_cause, remedy
from relnav_analysis.figures import camera_figure, cameras_in
from relnav_analysis.own_frame import in_own_frame, is_on_map, is_round
from relnav_analysis.prediction import prediction_summary
from relnav_analysis.run_folder import FORMAT_VERSION, STATE, Run, aligned, last_known, read_experiment, words
from relnav_analysis.truth import truth_at
from relnav_filter.estimate import MODES
from relnav_filter.states.axial_attitude import relabelled
from relnav_geometry.symmetry import Symmetry, symmetry_of
from relnav_geometry.target import load_target
from relnav_io.arrays import Array
from relnav_io.errors import InputError

SETTLING_S = 60.0
OVERCONFIDENT = 2.0
"""A mean NEES or NIS, for each degree of freedom, above which the covariance is not to be trusted."""
PARTS = {"position_mm": 1e3, "velocity_m_s": 1.0, "attitude_deg": 180 / np.pi, "rate_rad_s": 1.0}
"""The four triples of the error, and the factor to each one's unit."""


def state_errors(truth: Array, estimate: Array) -> Array:
    """(n, 12), truth less estimate, with the attitude about the axes of `lvlh`. NaN where either is missing."""
    turn = np.full((len(truth), 3), np.nan)
    known = np.isfinite(truth[:, 6:10] + estimate[:, 6:10]).all(axis=1)
    if known.any():
        turn[known] = (
            Rotation.from_quat(truth[known, 6:10]) * Rotation.from_quat(estimate[known, 6:10]).inv()
        ).as_rotvec()
    return np.hstack([truth[:, :6] - estimate[:, :6], turn, truth[:, 10:] - estimate[:, 10:]])


def nearest_equal(truth: Array, estimate: Array, symmetry: Symmetry | None) -> Array:
    """The true states, each as the one of its equals that is nearest to the estimate."""
    known = np.isfinite(truth + estimate)[:, 6:10].all(axis=1)
    if symmetry is None or str(symmetry) == "none" or not known.any():
        return truth
    true, estimated = (Rotation.from_quat(states[known, 6:10]).as_matrix() for states in (truth, estimate))
    turns = Rotation.from_matrix([symmetry.turn_toward(*pair) for pair in zip(true, estimated, strict=True)])
    equal = truth.copy()
    equal[known] = relabelled(truth[known], turns, symmetry.centre_m)
    return equal


def scaled_nees(errors: Array, covariances: Array) -> Array:
    """e' P^-1 e / 12 for each row, through the correlation matrix, since the variances span many orders."""
    sigmas = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    result = np.full(len(errors), np.nan)
    known = np.isfinite(errors).all(axis=1) & (sigmas > 0).all(axis=1)
    z = errors[known] / sigmas[known]
    correlation = covariances[known] / sigmas[known, :, None] / sigmas[known, None]
    result[known] = (z * np.linalg.solve(correlation + 1e-10 * np.eye(12), z[..., None])[..., 0]).mean(axis=1)
    return result


def mean_of(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else None


def rms_by_part(errors: Array) -> dict[str, float | None]:
    means = (mean_of(np.square(errors[:, 3 * k : 3 * k + 3]).sum(axis=1)) for k in range(4))
    return {name: mean and unit * mean**0.5 for (name, unit), mean in zip(PARTS.items(), means, strict=True)}


def run_errors(run: Run) -> Array | None:
    """A symmetry that the run states is taken out, if its target can still be read. So is a map's choice of frame."""
    if run.truth is None:
        return None
    truth = truth_at(run.truth, run.estimate["t"])
    estimate = aligned(run.estimate, STATE, run.estimate["t"])
    if is_on_map(run):
        truth = in_own_frame(truth, estimate, is_round=is_round(run))
    elif _symmetry_in(run) != "none":
        with suppress(InputError):
            target = load_target(read_experiment(run.folder).target).scaled(last_known(run.estimate, "target_scale", 1))
            truth = nearest_equal(truth, estimate, symmetry_of(target.require_mesh()))
    return state_errors(truth, estimate)


def _symmetry_in(run: Run) -> str:
    return next(filter(None, run.estimate.get("symmetry", np.empty(0))[::-1].tolist()), "none")


def row_durations_s(t: Array) -> Array:
    """Give the time that each row stands for, which is that since the row before.

    A row after a gap stands for one period. So does the first, up to a second.
    """
    steps_s = np.diff(t)
    period_s = np.median(steps_s) if len(steps_s) else 1.0
    return np.asarray(np.r_[min(period_s, 1.0), np.where(steps_s > 1.5 * period_s, period_s, steps_s)][: len(t)])


def _total_s(durations_s: Array) -> float:
    total_s = round(float(durations_s.sum()), 3)
    return int(total_s) if total_s.is_integer() else total_s


def summarise(run: Run, errors: Array, latency_s: Array) -> dict[str, Any]:
    """`errors` are those of `run_errors`, and are not used if the run has no truth."""
    table, t = run.estimate, run.estimate["t"]
    posed, first_t = np.isfinite(table["x"]), t[0] if len(t) else 0.0
    from_s = first_t + SETTLING_S * bool(len(t) and t[-1] - first_t >= 2 * SETTLING_S)
    scored, sigmas = t >= from_s, np.sqrt(run.covariance.diagonal(axis1=1, axis2=2))
    durations_s = row_durations_s(t)
    nis = aligned(table, [camera_figure(camera, "nis") for camera in cameras_in(table)], t)
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "seconds": _total_s(durations_s),
        "seconds_in_mode": {mode: _total_s(durations_s[table["mode"] == mode]) for mode in MODES},
        "first_pose_s": float(t[posed][0]) if posed.any() else None,
        "scored_from_s": float(from_s),
        "coverage": mean_of(posed[scored].astype(float)),
        "stated_sigma": rms_by_part(sigmas[scored]),
        "mean_nis": mean_of(nis[scored]),
        "dropped": int(np.nan_to_num(table["dropped"][-1])) if "dropped" in table else 0,
    }
    if "stamp" in table and len(t):
        summary["origin_s"] = float(table["stamp"][0] - t[0])
    if (symmetry := _symmetry_in(run)) != "none":
        summary["symmetry"] = symmetry
    if not posed[scored].any():
        cause = commonest_cause(words(table, "cause")[scored].tolist())
        summary["no_pose"] = {"cause": cause or "the status gave none", "try": remedy(cause)}
    if run.truth is not None:
        z = np.abs(errors / sigmas)[scored]
        summary["rms_error"] = rms_by_part(errors[scored])
        summary["snees"] = mean_of(scaled_nees(errors, run.covariance)[scored])
        summary["inside_3_sigma"] = mean_of(np.where(np.isnan(z), np.nan, z < 3))
    if predicted := prediction_summary(run):
        summary["prediction"] = predicted
    if len(latency_s):
        summary["latency_ms"] = {
            name: float(1e3 * np.quantile(latency_s, q)) for name, q in (("median", 0.5), ("p99", 0.99))
        }
    return summary


def headline(summary: dict[str, Any]) -> str:
    modes = ", ".join(f"{mode} {seconds} s" for mode, seconds in summary["seconds_in_mode"].items() if seconds)
    error, stated = summary.get("rms_error", {}), summary["stated_sigma"]
    if why := summary.get("no_pose"):
        when = "" if summary["first_pose_s"] is None else f" from {summary['scored_from_s']:.0f} s on"
        return f"No pose{when}. The likeliest cause: {why['cause']}.\nWhat to try: {why['try']}.\nModes: {modes}"
    if stated["position_mm"] is None:
        return f"The poses have no covariance.csv.\nModes: {modes}"
    kind, figures = (
        ("RMS error", error) if error.get("position_mm") is not None else ("Stated one sigma (no truth)", stated)
    )
    snees = f", SNEES {summary['snees']:.2f}" if summary.get("snees") else ""
    symmetry = f"\nSymmetry: {summary['symmetry']}" if "symmetry" in summary else ""
    sizes = f"{figures['position_mm']:.2f} mm, {figures['attitude_deg']:.4f} deg"
    return f"{kind} from {summary['scored_from_s']:.0f} s: {sizes}{snees}{symmetry}\nModes: {modes}"
