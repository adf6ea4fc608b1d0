"""Finding a curved or irregular target on a cluttered table, with a simulated stereo depth camera and no prior."""

import sys
from pathlib import Path

import numpy as np
from common import report

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from tabletop import SHAPES, Tabletop, follow, is_wrong


def cluttered_table(scratch):
    """Twenty scenes of 12 s, which take the three shapes in turn."""
    runs = [follow(SHAPES[seed % 3], Tabletop(SHAPES[seed % 3], seed), scratch, 12) for seed in range(1, 21)]
    errors, sigmas = np.swapaxes(runs, 0, 1)
    found, wrong = np.count_nonzero(np.isfinite(errors[:, 10, 0])), sum(map(is_wrong, errors))
    work = "Scenes of 20 with a pose within 10 s, on a cluttered table"
    report(work, f"{found}, {wrong} wrongly", "18, none wrongly", found >= 18 and not wrong)
    metres, radians = np.sqrt(np.nanmean(np.square(errors).reshape(-1, 2, 3).sum(axis=2), axis=0))
    z_squared = np.nanmean((errors / sigmas) ** 2)
    figures = f"{1e3 * metres:.1f} mm, {np.degrees(radians):.1f} deg, z² {z_squared:.2f}"
    report("Their errors", figures, "z² under 2.5", z_squared < 2.5)


def table_without_target(scratch):
    """Twelve such scenes of 6 s, from which the target has been taken."""
    tables = [(SHAPES[seed % 3], Tabletop(SHAPES[seed % 3], seed, with_target=False)) for seed in range(1, 13)]
    started = sum(np.isfinite(follow(name, table, scratch, 6)[0]).any() for name, table in tables)
    report("Tracks started on 12 tables without the target", str(started), "none", not started)
