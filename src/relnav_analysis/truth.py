"""A user's own truth: reading it, putting it on a run's time, and finding it at the estimates' times."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.run_folder import STATE, aligned
from relnav_io.arrays import Array
from relnav_io.errors import LIMITS, InputError
from relnav_io.files import BadRows, Row, read_csv, read_text
from relnav_io.frame_times import epoch_unit_ns

TUM = ("t", "x", "y", "z", "qx", "qy", "qz", "qw")
_QUATERNION = slice(6, 10)
_LONGEST_STEP_S = 1.5
"""Truth is interpolated across steps of up to this, which lets a truth of 1 Hz through and no lost row of it."""


@dataclass(frozen=True, eq=False)
class TruthFile:
    rows: Array
    """The time and the state. What the file does not give is NaN."""
    is_tum: bool

    def from_origin(self, origin_s: float) -> Array:
        """The rows on the time of a run whose t = 0 has that stamp.

        Times since 1970 are stamps. So are a TUM file's, if they reach the origin. Any others are the run's own t.
        """
        times_s = self.rows[:, 0]
        latest_s = times_s.max(initial=0)
        are_stamps = latest_s > LIMITS["seconds between measurements"] or (self.is_tum and latest_s >= origin_s > 1)
        return np.column_stack([(times_s - origin_s).round(6), self.rows[:, 1:]]) if are_stamps else self.rows


def _tum_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.splitlines(), 1):
        if cells := line.partition("#")[0].split():
            yield number, cells


def _is_tum(text: str) -> bool:
    """Its first line that is no comment has eight numbers between spaces."""
    _, cells = next(_tum_lines(text[:100_000]), (0, []))
    return len(cells) == len(TUM) and cells[0].lstrip("+-").replace(".", "").replace("e+", "").isdecimal()


def _tum_rows(text: str, path: Path, bad: BadRows) -> Iterator[Row]:
    for number, cells in _tum_lines(text):
        if len(cells) == len(TUM):
            yield Row(dict(zip(TUM, cells, strict=True)), f"{path}: line {number}", False, number)
        else:
            bad.add(InputError(f"{path}: line {number}: {len(cells)} numbers, where TUM has t x y z qx qy qz qw"))


def _state(row: Row) -> list[float]:
    values = [row.number(name, required=name == "t") for name in ("t", *STATE)]
    if (length := float(np.linalg.norm(values[1:][_QUATERNION]))) < 0.5 or length > 2:
        raise InputError(f"{row.place}: the quaternion's length is {length:.3g}, not 1")
    if (unit_ns := epoch_unit_ns(values[0])) and unit_ns < 10**9:
        values[0] *= unit_ns / 1e9
    return values


def read_truth(path: Path) -> TruthFile:
    """A CSV file with the columns of `truth.csv`, or a TUM trajectory. A bad row is left out."""
    text = read_text(path, "CSV bytes")
    is_tum = _is_tum(text)
    rows, bad = [], BadRows()
    for row in _tum_rows(text, path, bad) if is_tum else read_csv(path, TUM, bad=bad):
        try:
            rows.append(_state(row))
        except InputError as error:
            bad.add(error)
    bad.settle(len(rows))
    return TruthFile(np.reshape(rows, (-1, 1 + len(STATE))), is_tum)


def _interpolated(start: Array, end: Array, step_s: Array, share: Array) -> Array:
    """Interpolate states under a constant acceleration, or along the chord where they have no velocity and rate.

    In one second a tumbling target leaves the chord by as much as the filter's sigma.
    """
    share = share[:, None]
    states: Array = start + share * (end - start)
    bow = np.nan_to_num(start - end) * step_s[:, None] * share * (1 - share) / 2
    states[:, :3] += bow[:, 3:6]
    attitude = Rotation.from_quat(start[:, _QUATERNION])
    turn_rad = (attitude.inv() * Rotation.from_quat(end[:, _QUATERNION])).as_rotvec()
    states[:, _QUATERNION] = (attitude * Rotation.from_rotvec(share * turn_rad + bow[:, 10:])).as_quat()
    return states


def truth_at(table: dict[str, Array], t: Array) -> Array:
    """The true states at those times. Motion capture has a rate of its own, so a time with no row is interpolated."""
    states = aligned(table, STATE, t)
    rounded_t, first = np.unique(table["t"].round(3), return_index=True)
    known = aligned(table, STATE, rounded_t)
    is_whole = np.isfinite(known[:, :3]).all(axis=1) & (np.linalg.norm(known[:, _QUATERNION], axis=1) > 0)
    known_t, known = table["t"][first][is_whole], known[is_whole]
    after = np.searchsorted(known_t, t)
    rows = np.flatnonzero(np.isnan(states[:, 0]) & (after > 0) & (after < len(known_t)))
    rows = rows[known_t[after[rows]] - known_t[after[rows] - 1] <= _LONGEST_STEP_S]
    if not len(rows):
        return states
    later, earlier = after[rows], after[rows] - 1
    step_s = known_t[later] - known_t[earlier]
    states[rows] = _interpolated(known[earlier], known[later], step_s, (t[rows] - known_t[earlier]) / step_s)
    return states
