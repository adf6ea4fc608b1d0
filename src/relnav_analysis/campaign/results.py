"""A campaign's figures, as CSV files and as a page."""

import csv
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from relnav_analysis.campaign import closed_loop, integrity
from relnav_analysis.campaign.compliance import campaign_checks
from relnav_analysis.campaign.plan import Plan
from relnav_analysis.campaign.trial import CALIBRATED, Outcome
from relnav_analysis.metrics import PARTS
from relnav_analysis.report.page import numbers, write_page
from relnav_analysis.review.compliance import in_words, tally
from relnav_analysis.run_folder import ERRORS
from relnav_filter.estimate import MODES
from relnav_io.arrays import Array
from relnav_io.files import csv_text, replacing

Row = dict[str, Any]
_UNITS = np.array(list(PARTS.values()))
_RESAMPLES, _TRACES_SHOWN = 2000, 8
_WORST = 1e30
_POSED_BY_S = 60


class Results(NamedTuple):
    text: str
    """The table for the terminal."""
    checks: list[Row]
    """Each limit of each case's requirements."""


def _parts(squares: Array, seconds: Array) -> Array:
    return np.asarray(
        np.sqrt(squares.reshape(*squares.shape[:-1], 4, 3).sum(axis=-1) / np.asarray(seconds)[..., None]) * _UNITS
    )


def _each(runs: Outcome) -> Array:
    """Each run's RMS errors, for a median. A run that never had a pose ranks last."""
    return np.nan_to_num(_parts(runs["squares"], runs["seconds"][:, 1]), nan=_WORST)


def _figures(runs: Outcome, calibrated: Sequence[str]) -> Row:
    """Pooled over the runs, which lie along the first axis. Diverged runs are in every figure."""
    scored, posed, lit = runs["seconds"].sum(axis=0)
    squares = runs["squares"].sum(axis=0)
    row: Row = {"runs": len(runs["seconds"]), "diverged": int(runs["diverged"].sum()), "coverage": posed / scored}
    row |= dict(zip(PARTS, _parts(squares, posed), strict=True)) | {"snees": runs["nees"].sum() / posed}
    row |= {
        f"lit_{name}": value for name, value in zip(PARTS, _parts(runs["lit_squares"].sum(axis=0), lit), strict=True)
    }
    row |= {f"psi_{name}": value for name, value in zip(PARTS, runs["sizes"].sum(axis=0) / posed * _UNITS, strict=True)}
    row |= {f"rmse_{name}": value for name, value in zip(ERRORS, np.sqrt(squares / posed), strict=True)}
    row |= {
        "position_percent_of_range": 100 * np.sqrt(runs["range_share_squares"].sum() / posed),
        "recovered": int(runs["recovered"].sum()),
    }
    row |= {
        "overconfident_share": runs["overconfident"][:, 0].sum() / posed,
        "most_overconfident_s": runs["overconfident"][:, 1].max(),
    }
    medians = np.median(_each(runs), axis=0)
    row |= {
        f"median_{name}": value if value < _WORST / 2 else np.nan for name, value in zip(PARTS, medians, strict=True)
    }
    row |= {f"{mode}_share": seconds / scored for mode, seconds in zip(MODES, runs["modes"].sum(axis=0), strict=True)}
    worst = (
        "first_tracking_s",
        "wrong_s",
        "dark_sigmas",
        "dawn_attitude_deg",
        "dawn_wait_s",
        "inertia_error",
        "widenings",
        "repairs",
    )
    row |= {f"most_{name}": runs[name].max() for name in worst}
    row |= {
        "most_first_pose_s": runs["first_pose_s"].max(),
        "lost": int(np.count_nonzero(runs["modes"][:, MODES.index("lost")])),
        "mean_z_squared": runs["z_squares"].sum() / posed,
    }
    estimated = runs["calibration_seconds"].sum(axis=0)
    for prefix, values in (
        ("rmse", np.sqrt(runs["calibration_squares"].sum(axis=0) / estimated)),
        ("z2", runs["calibration_z_squares"].sum(axis=0) / estimated),
    ):
        row |= {f"{prefix}_{name}": value for name, value in zip(calibrated, values, strict=True)}
    errors, sigmas = runs["last_calibration"].transpose(1, 0, 2)
    for prefix, values in (("most_last_error", abs(errors)), ("most_last_z", abs(errors / sigmas))):
        row |= {f"{prefix}_{name}": value for name, value in zip(calibrated, values.max(axis=0), strict=True)}
    predictions, squares_m2, z_squares = runs["prediction"].sum(axis=0)
    row |= {
        "settled_snees": np.divide(*runs["settled_nees"].sum(axis=0)),
        "always_posed": int(np.count_nonzero(runs["posed_from_s"] <= _POSED_BY_S)),
        "most_astray_s": runs["astray_s"].max(),
        "prediction_mm": 1e3 * np.sqrt(squares_m2 / predictions),
        "prediction_z_squared": z_squares / predictions,
    }
    return row | integrity.figures(runs) | (closed_loop.pooled(runs["flight"]) if "flight" in runs else {})


def _comparison(first: Outcome, second: Outcome) -> Row:
    """The first's RMSE over the second's: pooled, and the median over the seeds, which one diverged run cannot sway.

    Seeds are resampled in pairs, since both saw the same noise.
    """
    picks = np.random.default_rng(0).integers(len(first["seconds"]), size=(_RESAMPLES, len(first["seconds"])))
    picks[0] = np.arange(picks.shape[1])
    counts = np.array([np.bincount(pick, minlength=len(pick)) for pick in picks])
    ratios = np.divide(*(_parts(counts @ runs["squares"], counts @ runs["seconds"][:, 1]) for runs in (first, second)))
    each = _each(first) / _each(second)
    names = [f"{kind}{part}" for kind in ("", "median_") for part in ("position", "velocity", "attitude", "rate")]
    row: Row = {}
    for name, column in zip(names, np.hstack([ratios, np.median(each[picks], axis=1)]).T, strict=True):
        row |= dict(
            zip((name, f"{name}_low", f"{name}_high"), (column[0], *np.quantile(column, [0.025, 0.975])), strict=True)
        )
    return row


def _traces(runs: Outcome) -> Row:
    errors = runs["errors"].astype(float)
    return {
        "t": runs["t"][0].tolist(),
        "dark": runs["dark"][0].tolist(),
        "rmse": numbers(
            np.sqrt(np.nanmean(np.square(errors).reshape(len(errors), -1, 4, 3).sum(axis=3), axis=0)).T
            * _UNITS[:, None],
            3,
        ),
        "snees": numbers(np.nanmean(runs["nees_trace"], axis=0), 3),
        "sigmas": numbers(np.nanmean(runs["sigmas"], axis=0).T, 3),
        "mean": numbers(np.nanmean(errors, axis=0).T, 2),
        "runs": numbers(errors[:_TRACES_SHOWN].transpose(2, 0, 1), 2),
    }


def _plain(value: Any) -> Any:
    return value if value is None or isinstance(value, str | int) else numbers([value], 6)[0]


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([list(row) for row in rows[:1]])
        writer.writerows([csv_text(v) if isinstance(v, str) else _plain(v) for v in row.values()] for row in rows)


def write_results(plan: Plan, done: Mapping[int, Sequence[Outcome]], *, failed: int, out: Path) -> Results:
    source = {"source": plan.file.source}
    calibrated = [*CALIBRATED, *plan.further_calibrations]
    cases = {
        label: {key: np.array([seed[n][key] for seed in done.values()]) for key in next(iter(done.values()))[n]}
        for n, label in enumerate(plan.labels)
    }
    with warnings.catch_warnings():  # a case that never had a pose gives NaN, which shows as an empty cell
        warnings.simplefilter("ignore", RuntimeWarning)
        summary = [
            {"case": label, **source, "failed": failed, **_figures(runs, calibrated)} for label, runs in cases.items()
        ]
        each = [
            {"case": label, **source, "seed": seed}
            | _figures({key: value[n : n + 1] for key, value in runs.items()}, calibrated)
            for label, runs in cases.items()
            for n, seed in enumerate(done)
        ]
        compared = [
            {"first": a, "second": b, **source, **_comparison(cases[a], cases[b])} for a, b in plan.file.comparisons
        ]
        traces = {label: _traces(runs) for label, runs in cases.items()}
    in_time = [
        {"case": label, **source, "t": t, **dict(zip((*PARTS, "snees"), values, strict=True))}
        for label, trace in traces.items()
        for t, *values in zip(trace["t"], *trace["rmse"], trace["snees"], strict=True)
    ]
    for name, rows in {"summary": summary, "runs": each, "comparisons": compared, "rmse_in_time": in_time}.items():
        _write_csv(out / f"{name}.csv", rows)
    if checks := campaign_checks(plan, cases, list(done), failed):
        _write_csv(out / "requirements.csv", checks)
    tables = {
        name: [{k: _plain(v) for k, v in row.items()} for row in rows]
        for name, rows in (("summary", summary), ("comparisons", compared), ("requirements", checks))
    }
    write_page(
        out / "report.html",
        "campaign",
        {"name": plan.name, **source, "from_s": plan.file.score_from_s, "traces": traces, **tables},
    )
    width = max(map(len, cases))
    lines = [f"{'case':{width}} {'mm':>9} {'deg':>8} {'SNEES':>8} {'overconfident':>13} {'diverged':>8} {'lost':>5}"]
    lines += [
        f"{r['case']:{width}} {r['position_mm']:9.2f} {r['attitude_deg']:8.4f} {r['snees']:8.3g} "
        f"{r['overconfident_share']:13.2%} {r['diverged']:8} {r['lost']:5}"
        for r in summary
    ]
    for row in summary:
        lines += textwrap.wrap(f"Integrity of {row['case']}: {integrity.in_words(row)}", 120, subsequent_indent="  ")
        if "reached" in row:
            lines += textwrap.wrap(
                f"Flights of {row['case']}: {closed_loop.in_words(row)}", 120, subsequent_indent="  "
            )
        if known := [f"{name} {row[f'z2_{name}']:.2f}" for name in calibrated if np.isfinite(row[f"z2_{name}"])]:
            lines += textwrap.wrap(f"Mean z² of {row['case']}: {', '.join(known)}", 120, subsequent_indent="  ")
    if checks:
        lines += [tally(checks), *(f"{check['case']:{width}} {in_words(check)}" for check in checks)]
    lines.append(f"{len(done)} runs, {failed} failed; source: {plan.file.source}. Report: {out / 'report.html'}")
    return Results("\n".join(lines), checks)
