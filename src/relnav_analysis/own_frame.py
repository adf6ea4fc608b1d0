"""The truth in the frame that a map chose on the body. That differs from the truth's own by one constant offset."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_analysis.mapped_target import is_mapped_target
from relnav_analysis.run_folder import STATE, Run, aligned, read_experiment, words
from relnav_analysis.truth import truth_at
from relnav_filter.states.axial_attitude import relabelled
from relnav_geometry.symmetry import Symmetry
from relnav_geometry.target import UNKNOWN
from relnav_io.arrays import Array
from relnav_io.errors import InputError

_ROUND = Symmetry(np.zeros(3), np.eye(3)[None], np.array([0.0, 0.0, 1.0]), 0.0)
"""The map of a body of revolution has its axis as z."""


def is_mapped(target: str | Path) -> bool:
    """Whether the frame of a scenario's `target` is one that a map chose, in this run or an earlier one."""
    return str(target) == UNKNOWN or is_mapped_target(Path(target))


def frame_offset(truth: Array, estimate: Array, *, is_round: bool) -> tuple[Rotation, Array]:
    """Give the frame on the true body that lies nearest to the estimate's, over the rows that have both.

    Only the z axis is fitted for a body of revolution.
    """
    known = np.isfinite(truth + estimate)[:, [0, 6]].all(axis=1)
    if not known.any():
        return Rotation.identity(), np.zeros(3)
    into_true = Rotation.from_quat(truth[known, 6:10]).inv()
    turns = into_true * Rotation.from_quat(estimate[known, 6:10])
    turn = turns.mean()
    if is_round:
        turn = Rotation.align_vectors(turns.apply([0, 0, 1]).mean(axis=0)[None], [[0, 0, 1]])[0]
    return turn, into_true.apply(estimate[known, :3] - truth[known, :3]).mean(axis=0)


def in_frame(truth: Array, turn: Rotation, shift_m: Array) -> Array:
    """Give (n, 13) states as those of another frame on the body."""
    known, moved = np.isfinite(truth[:, 6]), truth.copy()
    if known.any():
        attitudes, rates = Rotation.from_quat(truth[known, 6:10]), truth[known, 10:]
        moved[known, :3] += attitudes.apply(shift_m)
        moved[known, 3:6] += attitudes.apply(np.cross(rates, shift_m))
        moved[known, 6:] = np.hstack([(attitudes * turn).as_quat(), rates @ turn.as_matrix()])
    return moved


def in_own_frame(truth: Array, estimate: Array, *, is_round: bool) -> Array:
    """Give the true states in the estimate's frame. A body of revolution also gets the estimate's roll."""
    truth = in_frame(truth, *frame_offset(truth, estimate, is_round=is_round))
    if is_round and (known := np.isfinite(truth + estimate)[:, 6]).any():
        true, estimated = (Rotation.from_quat(states[known, 6:10]).as_matrix() for states in (truth, estimate))
        rolls = Rotation.from_matrix([_ROUND.turn_toward(*pair) for pair in zip(true, estimated, strict=True)])
        truth[known] = relabelled(truth[known], rolls, _ROUND.centre_m)
    return truth


def is_on_map(run: Run) -> bool:
    with suppress(InputError):
        return is_mapped(read_experiment(run.folder).target)
    return False


def is_round(run: Run) -> bool:
    return any(each.startswith("revolution") for each in words(run.estimate, "symmetry")[-1:])


def own_truth(run: Run) -> dict[str, Array] | None:
    """Give the run's table of the truth, for the frame that its estimates are of."""
    if run.truth is None or not is_on_map(run):
        return run.truth
    t = run.estimate["t"]
    offset = frame_offset(truth_at(run.truth, t), aligned(run.estimate, STATE, t), is_round=is_round(run))
    states = in_frame(aligned(run.truth, STATE, run.truth["t"]), *offset)
    return {"t": run.truth["t"], **dict(zip(STATE, states.T, strict=True))}
