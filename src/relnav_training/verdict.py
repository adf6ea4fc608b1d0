"""How a new model does on renders that it has never seen, and what would help. Renders can only rule a model out."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rich.progress import Progress

from relnav_geometry.measurements import PLACED
from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_perception.camera.detector import Detector
from relnav_perception.settings import DetectorSettings
from relnav_training.data.examples import pose_from_corners
from relnav_training.data.views import Conditions, random_picture
from relnav_training.evaluation import CHI_SQUARE_95, Comparison, compare, figures_of
from relnav_training.proposal import symmetries
from relnav_training.studio.stage import Studio

_VERDICT_STREAM = 3
"""Data sets and evaluations draw from streams 1 and 2, so these frames are new to every model."""
# A short training gets a short trial, so that judging never takes much of the time. These count frames of each kind.
_FRAMES = 80
_LEAST_FRAMES = 3
_FRAMES_A_MINUTE = 8
_HARD_WIDTH_PX = 960
"""The studio renders every sample of a frame, so its frames are reduced to this width."""
# A pose this near is coarse but right. A flipped or a lookalike pose is far outside.
_RIGHT_RAD = np.radians(10)
_RIGHT_SHARE = 0.1
# A model must reach these on renders, as docs/detector.md states it.
_LEAST_REPORTED = 0.7
_MOST_WRONG = 0.02
_WIDEST_MEDIAN_PX = 0.7
_LEAST_POSED = 0.5
_MOST_MISPOSED = 0.05
_LEAST_TO_SCALE = 50
"""With fewer corners, the 95 % point of their errors would rest on one or two of them."""
_TRY_IT = "Such a model may miss most real photographs. Try it on your own camera's images with `relnav pose`."


@dataclass(frozen=True)
class Verdict:
    frames: int
    reported: float
    """This and the next two describe the corners in the simulator's frames, as `relnav evaluate` gives them."""
    wrong: float
    median_px: float
    posed: float
    """The share of the studio's hard frames that got a right pose."""
    misposed: float
    """The share that got a wrong one."""
    variance_scale: float
    symmetries: tuple[str, ...] = ()

    def remedies(self) -> list[str]:
        """Return what would help, which is nothing for a model that passes on renders."""
        found = []
        if self.misposed > _MOST_MISPOSED or self.wrong > _MOST_WRONG:
            alike = f"The shape is alike after a turn of {self.symmetries[0]}. " if self.symmetries else ""
            found.append(f"It is wrong too often. {alike}Add to the mesh what tells its sides apart, or train longer.")
        if self.posed < _LEAST_POSED or self.reported < _LEAST_REPORTED:
            found.append("It misses too much. Run this again with more --minutes, or a narrower --range.")
        if self.median_px > _WIDEST_MEDIAN_PX:
            found.append("Its corners are coarse. Put the markers on sharp corners that stand out from their faces.")
        if self.frames < _FRAMES / 2:
            found.append(f"{self.frames} frames are too few to judge by. Train for at least five minutes.")
        return found

    def __str__(self) -> str:
        return "\n".join(
            [
                f"In {self.frames} hard frames: {self.posed:.0%} right, {self.misposed:.0%} wrong, and the rest empty.",
                f"In {self.frames} of the simulator's: {self.reported:.0%} of the visible markers, "
                f"{self.wrong:.1%} wrong, and a median of {self.median_px:.2f} px.",
                "Verdict: not good enough to fly."
                if self.remedies()
                else "Verdict: it passes on renders, and is unproven on real images.",
                *(self.remedies() or [_TRY_IT]),
            ]
        )


def variance_scale(frames: list[Comparison]) -> float:
    """Return the factor that makes the measured corners' 95 % ellipse hold 95 % of their errors."""
    squared = np.concatenate([np.empty(0), *(frame.squared_sigmas for frame in frames)])
    squared = squared[np.isfinite(squared)]
    return float(np.quantile(squared, 0.95) / CHI_SQUARE_95) if len(squared) >= _LEAST_TO_SCALE else 1.0


def is_right(found: Pose, true: Pose, target: Target) -> bool:
    centre_m = target.require_mesh().centroid_m
    true_m = true.place(centre_m)
    is_near = np.linalg.norm(found.place(centre_m) - true_m) < _RIGHT_SHARE * np.linalg.norm(true_m)
    return bool(is_near and apart_rad(found, true) < _RIGHT_RAD)


def judge(
    target: Target, model: Path, camera: Camera, range_m: tuple[float, float], budget_s: float, progress: Progress
) -> Verdict:
    detector = Detector(target, DetectorSettings(model=str(model)))
    rng = np.random.default_rng(_VERDICT_STREAM)
    studio = Studio.of(target, camera, range_m, rng)
    count = int(np.clip(budget_s / 60 * _FRAMES_A_MINUTE, _LEAST_FRAMES, _FRAMES))
    plain, measured, outcomes = [], [], []
    for _ in progress.track(range(count), description="judging"):
        picture = random_picture(target, Conditions(camera, range_m), rng)
        corners = detector.detect(picture.image, camera)
        plain.append(compare(corners, picture.pixels, picture.visible))
        measured.append(compare(corners.take(corners.score != PLACED), picture.pixels, picture.visible))
        image, reduced, true = studio.frame(min(_HARD_WIDTH_PX, camera.width), rng)
        if found := pose_from_corners(target, reduced, detector.detect(image, reduced)):
            outcomes.append(is_right(found.pose, true.pose, target))
    figures = figures_of(plain)
    reported, wrong, median_px = (figures[name] or 0.0 for name in ("visible_reported", "wrong", "median_px"))
    posed = outcomes.count(True) / count
    misposed = outcomes.count(False) / count
    alike = tuple(symmetries(target.require_mesh()))
    return Verdict(count, reported, wrong, median_px, posed, misposed, variance_scale(measured), alike)
