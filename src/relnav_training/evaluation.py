"""Score a model on frames that it has never seen."""

import heapq
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from relnav_geometry.measurements import Corners
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.files import write_text
from relnav_io.images import write_image
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.overlay import draw_corners
from relnav_training.data.views import Conditions, random_picture

FORMAT_VERSION = 1
CHI_SQUARE_95 = 5.991
"""The 95 % point of chi-square with two degrees of freedom."""
_WRONG_PX = 10.0
"""A corner this far off is on another feature, and counts as a wrong match and not as noise."""
_WORST_FRAMES = 6
"""The pictures that are saved, which are few enough to take in at a glance."""
_EVALUATION_STREAM = 2
"""Data sets draw from stream 1, so no seed can make an evaluation frame equal to a training frame."""


@dataclass(frozen=True, eq=False)
class Comparison:
    errors_px: Array
    squared_sigmas: Array
    visible: int
    visible_reported: int

    @property
    def badness(self) -> float:
        return 3.0 * float((~(self.errors_px <= _WRONG_PX)).sum()) + self.visible - self.visible_reported


def compare(corners: Corners, pixels: Array, visible: Array) -> Comparison:
    error = corners.pixels - pixels[corners.marker]
    squared = np.einsum("ni,nij,nj->n", error, np.linalg.inv(corners.covariance_px), error)
    return Comparison(np.linalg.norm(error, axis=1), squared, int(visible.sum()), int(visible[corners.marker].sum()))


def figures_of(frames: Sequence[Comparison]) -> dict[str, float | None]:
    errors = np.nan_to_num(np.concatenate([frame.errors_px for frame in frames]), nan=1e6)
    squared = np.concatenate([frame.squared_sigmas for frame in frames])
    visible = sum(f.visible for f in frames)
    reported = sum(f.visible_reported for f in frames)
    some = len(errors) > 0
    return {
        "frames": len(frames),
        "corners": len(errors),
        "median_px": float(np.median(errors)) if some else None,
        "p90_px": float(np.quantile(errors, 0.9)) if some else None,
        "visible_reported": reported / visible if visible else None,
        "reported_not_visible": 1 - reported / len(errors) if some else None,
        "wrong": float(np.mean(errors > _WRONG_PX)) if some else None,
        "inside_95_ellipse": float(np.mean(squared < CHI_SQUARE_95)) if some else None,
    }


def evaluate(
    target: Target,
    detector: Detector,
    conditions: Conditions,
    counts: dict[str, int],
    seed: int,
    out: Path,
    advance: Callable[[], None],
) -> dict[str, Any]:
    """Write `evaluation.json` and the worst frames into `out`."""
    figures: dict[str, Any] = {"format_version": FORMAT_VERSION, "renderer": conditions.renderer, "seed": seed}
    worst: list[tuple[float, str, Array, Corners, Array]] = []
    for stream, (suite, count) in enumerate(counts.items()):
        drawn_from = replace(conditions, phase_deg=(120, 180)) if suite == "backlit" else conditions
        frames = []
        for index in range(count):
            rng = np.random.default_rng([_EVALUATION_STREAM, seed, stream, index])
            picture = random_picture(target, drawn_from, rng, empty=suite == "empty")
            corners = detector.detect(picture.image, conditions.camera)
            frames.append(compare(corners, picture.pixels, picture.visible))
            entry = (frames[-1].badness, f"{suite}_{index}", picture.image, corners, picture.pixels[picture.visible])
            worst = heapq.nlargest(_WORST_FRAMES, [*worst, entry], key=lambda entry: entry[0])
            advance()
        if suite == "empty":
            figures[suite] = {"frames": count, "with_four_corners": sum(len(f.errors_px) >= 4 for f in frames)}
        elif frames:
            figures[suite] = figures_of(frames)
    for rank, (_, name, image, corners, truth) in enumerate(worst, 1):
        write_image(out / f"worst_{rank}_{name}.jpg", draw_corners(image, corners, target.marker_names, truth=truth))
    write_text(out / "evaluation.json", json.dumps(figures, indent=2) + "\n")
    return figures
