"""What no pose explains of a frame's corners: the parity test of a camera that has no other sensor to check it.

Whatever moves the corners by more than they state also moves the pose, by a part that no residual shows. That part is
taken to be as large as the part that does. A radial distortion hides better, so it has a score test of its own.
"""

import math
import statistics
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.likelihood import Score
from relnav_filter.core.ukf import Innovation, cholesky
from relnav_filter.sensors.camera.corners import DEPTH, CornerObservation, U
from relnav_filter.sensors.camera.snooping import SELF_CHECKING
from relnav_filter.states import motion
from relnav_geometry.linear import inverse_of
from relnav_io.arrays import Array

_PERIOD_S = 0.9
"""Frames that are closer in time repeat their errors."""
_FRAMES, _LEAST_FRAMES = 5, 3
"""The median of so many is not moved by a frame with a wrong corner."""
_FORGETTING = 0.97
"""The forgetting factor per frame. The track takes about a minute to forget a bias, and a distortion takes a turn of
the target to show."""
_SOUND_RATIO, _COVERED_EXCESS, _WARNED_EXCESS = 0.5, 1.1, 2.5
"""The residuals' variance over the stated one: in a sound frame, from where the covariance covers it, and from where
the status warns. Parts that are a centimetre off their mesh give up to two."""
_FRAMES_ALIKE, _K1_FLOOR = 4.0, 0.012
"""So many frames share their errors. The detector's own errors pass for a k1 of that sigma, however many there are."""
_COVERED_SIGMAS, _WARNED_SIGMAS = 2.0, 4.0
_WRONG_CORNER = 1e-6
"""A frame that fits less well than this, beside the others, has a wrong corner and says nothing of the lens."""


@dataclass(eq=False)
class ParityTest:
    t: float = -math.inf
    ratios: list[float] = field(default_factory=list)
    """Each recent frame's squared residuals over their degrees of freedom, in the sigmas that the corners state."""
    excess: float = 0.0
    """Of a frame's squared residuals over what they should be: the most so far, fading."""
    frames: float = 0.0
    information: Array = field(default_factory=lambda: np.zeros((7, 7)))
    """Of the pose and k1. This and the sums below fade, and `frames` is the weight that they hold."""
    k1_score: float = 0.0
    k1_information: float = 0.0

    @property
    def ratio(self) -> float:
        return statistics.median(self.ratios) if len(self.ratios) >= _LEAST_FRAMES else 0.0

    @property
    def k1(self) -> tuple[float, float]:
        """Give the distortion that the residuals show, and how many of its sigmas that is."""
        if not self.k1_information:
            return 0.0, 0.0
        k1 = self.k1_score / self.k1_information
        variance = _FRAMES_ALIKE * (self.ratio or 1.0) / self.k1_information + _K1_FLOOR**2
        return k1, abs(k1) / math.sqrt(variance)

    def add(self, innovation: Innovation, observation: CornerObservation) -> None:
        """Take those rows of a frame. Only corners that were measured and state a covariance can be tested."""
        frame = observation.frame
        stated_count = sum([variance > 0 for variance in frame.covariance_px[:, 0, 0].tolist()])
        if observation.t - self.t < _PERIOD_S or stated_count < SELF_CHECKING:
            return
        kind = observation.kind[innovation.rows]
        corners = observation.corner[innovation.rows[kind == U]]
        is_stated = frame.covariance_px[corners, 0, 0] > 0
        if len(corners) < SELF_CHECKING or not is_stated.all() or frame.is_placed.any():
            return
        self.t = observation.t
        rows, count = np.flatnonzero(kind != DEPTH), len(corners)
        stated = np.zeros((count, 2, count, 2))
        stated[range(count), :, range(count)] = frame.covariance_px[corners]
        covariance = innovation.spread[np.ix_(rows, rows)] + stated.reshape(2 * count, -1)
        rays = frame.rays[corners]
        by_k1 = (frame.focal_px * rays * np.square(rays).sum(axis=1, keepdims=True)).ravel()
        jacobian = np.column_stack([observation.pose_jacobian[innovation.rows[rows]], by_k1])
        self._take(Score.of(innovation.residual[rows], cholesky(covariance), jacobian), 2 * count - 6)

    def _take(self, score: Score, freedom: int) -> None:
        value, cross = score.value[:6], score.information[6, :6]
        one_frame = inverse_of(score.information[:6, :6].copy())
        squares = float(score.nis - value @ one_frame @ value)
        self.ratios = [*self.ratios, squares / freedom][-_FRAMES:]
        self.frames = _FORGETTING * self.frames + 1
        self.information = _FORGETTING * self.information + score.information
        self.excess = max(
            (self.ratio - _SOUND_RATIO) * freedom if self.ratio > _COVERED_EXCESS else 0, _FORGETTING * self.excess
        )
        if squares < max(self.ratio, 1.0) * chdtri(freedom, _WRONG_CORNER):
            pose_per_k1 = one_frame @ cross
            self.k1_score = _FORGETTING * self.k1_score + float(score.value[6] - pose_per_k1 @ value)
            self.k1_information = _FORGETTING * self.k1_information + float(
                score.information[6, 6] - pose_per_k1 @ cross
            )

    def doubt(self) -> tuple[float, float] | None:
        """Give the sigmas to add to the position and to the attitude, if any."""
        k1, sigmas = self.k1
        if not (self.excess or sigmas > _COVERED_SIGMAS):
            return None
        pooled = inverse_of(self.information[:6, :6].copy())
        variances = self.excess * self.frames * pooled.diagonal().reshape(2, 3).max(axis=1)
        if sigmas > _COVERED_SIGMAS:
            variances += np.square(motion.sizes(k1 * pooled @ self.information[6, :6]))
        shift_m, turn_rad = np.sqrt(variances).tolist()
        return shift_m, turn_rad

    def finding(self) -> str:
        k1, sigmas = self.k1
        if self.ratio > _WARNED_EXCESS:
            return f"corners miss the target's shape by {math.sqrt(self.ratio):.1f} sigma; check for blur, and the lens"
        return (
            f"corners show a distortion that is not stated, with a k1 of {k1:+.2f}" if sigmas > _WARNED_SIGMAS else ""
        )
