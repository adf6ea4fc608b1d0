"""A campaign's requirements. A case meets a limit only if every one of its runs does."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from relnav_analysis.campaign.plan import Plan
from relnav_analysis.review.compliance import RESULTS, Check, stated_checks
from relnav_io.arrays import Array


def as_array(checks: Sequence[Check]) -> Array:
    """Give one run's checks as a seed's file holds them. A row is a value, a margin, a time and a result's index."""
    rows = [(check.value, check.margin, check.t, RESULTS.index(check.result)) for check in checks]
    return np.array(rows, float).reshape(-1, 4)


def _over_runs(check: Check, runs: Array, seeds: Sequence[int], failed_seeds: int) -> dict[str, Any]:
    """The value, the margin and the time are those of the run with the least margin."""
    worst = int(np.nan_to_num(runs[:, 1], nan=np.inf).argmin())
    value, margin, t = (float(number) if np.isfinite(number) else None for number in runs[worst, :3])
    passed, untested, failed = np.bincount(runs[:, 3].astype(int), minlength=len(RESULTS)).tolist()
    untested += failed_seeds
    total = passed + untested + failed
    seed = None if value is None else seeds[worst]
    notes = (
        failed and f"broken in {failed} of {total} runs, worst with seed {seed}",
        untested and f"untested in {untested} of {total} runs",
    )
    result = RESULTS[max(int(runs[:, 3].max()), bool(untested))]
    found = {"value": value, "margin": margin, "t": t, "result": result, "note": "; ".join(filter(None, notes))}
    return asdict(check) | found | {"worst_seed": seed, "runs": total, "runs_passed": passed}


def campaign_checks(
    plan: Plan, cases: Mapping[str, Mapping[str, Array]], seeds: Sequence[int], failed_seeds: int
) -> list[dict[str, Any]]:
    """Give a row for each limit of each case. `cases` holds the outcomes, with the runs along the first axis."""
    scenarios = [variant for case in plan.cases for variant in case.variants.values()]
    rows = []
    for label, scenario in zip(plan.labels, scenarios, strict=True):
        stated = [check for requirement in scenario.requirements for check in stated_checks(requirement)]
        for index, check in enumerate(stated):
            rows.append({"case": label, **_over_runs(check, cases[label]["checks"][:, index], seeds, failed_seeds)})
    return rows
