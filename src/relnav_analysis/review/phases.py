"""The target's position in every phase, also before there is a pose, and how well each phase knew it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relnav_analysis.metrics import mean_of
from relnav_analysis.review.scores import MISLEADING_SIGMAS, Scores
from relnav_analysis.run_folder import STATE, Run, aligned, read_translations, words
from relnav_analysis.truth import truth_at
from relnav_filter.estimate import PHASES
from relnav_io.arrays import Array


@dataclass(frozen=True, eq=False)
class Positions:
    """A row for each of `estimate.csv`. What is not known is NaN."""

    phases: Array
    estimated_m: Array
    true_m: Array
    errors_m: Array
    covariances: Array

    @classmethod
    def of(cls, run: Run, pose_errors: Array) -> "Positions":
        """A pose gives its own, which an older release's folder has too, and whose error allows for a symmetry."""
        t = run.estimate["t"]
        is_posed = np.isfinite(run.estimate["x"])
        estimated_m, covariances = aligned(run.estimate, STATE[:3], t), run.covariance[:, :3, :3].copy()
        translations, of_translations = read_translations(run.folder, t[~is_posed])
        estimated_m[~is_posed] = translations[:, :3]
        covariances[~is_posed] = of_translations[:, :3, :3]
        true_m = np.full((len(t), 3), np.nan) if run.truth is None else truth_at(run.truth, t)[:, :3]
        errors_m = np.where(is_posed[:, None], pose_errors[:, :3], true_m - estimated_m)
        phases = np.where(is_posed, "pose", words(run.estimate, "phase"))
        return cls(phases, estimated_m, true_m, errors_m, covariances)

    @property
    def sigmas_m(self) -> Array:
        return np.asarray(np.sqrt(self.covariances.diagonal(axis1=1, axis2=2)))

    @property
    def z_squared(self) -> Array:
        """The NEES over 3."""
        known = np.isfinite(self.errors_m).all(axis=1) & (self.sigmas_m > 0).all(axis=1)
        errors_m, result = self.errors_m[known], np.full(len(self.phases), np.nan)
        result[known] = np.einsum("ni,nij,nj->n", errors_m, np.linalg.pinv(self.covariances[known]), errors_m) / 3
        return result

    @property
    def is_misleading(self) -> Array:
        return np.asarray((np.abs(self.errors_m) > MISLEADING_SIGMAS * self.sigmas_m).any(axis=1))


def phase_figures(positions: Positions, scores: Scores) -> dict[str, dict[str, Any]]:
    """Give the figures of each phase that the run was in, but for `none`."""
    squares_m2, z_squared = np.square(positions.errors_m).sum(axis=1), positions.z_squared
    figures: dict[str, dict[str, Any]] = {}
    for phase in PHASES[1:]:
        if not (rows := positions.phases == phase).any():
            continue
        figures[phase] = {
            "seconds": scores.seconds(rows),
            "farthest_m": float(np.nan_to_num(scores.range_m[rows]).max()),
            "nearest_m": float(np.nan_to_num(scores.range_m[rows]).min()),
            "stated_sigma_m": _root(mean_of(np.square(positions.sigmas_m[rows]).sum(axis=1))),
        }
        if np.isfinite(squares_m2[rows]).any():
            figures[phase] |= {
                "rms_error_m": _root(mean_of(squares_m2[rows])),
                "z_squared": mean_of(z_squared[rows]),
                "misleading_s": scores.seconds(rows & positions.is_misleading),
            }
    return figures


def _root(square: float | None) -> float | None:
    return None if square is None else square**0.5
