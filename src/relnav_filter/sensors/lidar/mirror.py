"""The test for a mirrored cloud, on the parts that only one side of the target has."""

import math
from dataclasses import dataclass, replace

import numpy as np

from relnav_geometry.measurements import Scan
from relnav_perception.handedness import Handedness
from relnav_perception.lidar.articulated import Articulated
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.result import Registration
from relnav_perception.lidar.search import locate

_DECISIVE, _LEAD = 15, 3
"""To decide, one way needs that many returns on asymmetric parts, and that many times as many as the other way."""
_FIRST_TEST_S, _BACK_OFF, _LONGEST_WAIT_S = 6.0, 0.25, 30.0
"""By the first test, a sound sensor has mostly proved itself by its track. Each test costs two searches, so the wait
for the next is a share of the time so far."""


@dataclass(eq=False)
class MirrorTest:
    is_sound: bool = False
    is_mirrored: bool = False
    first_t: float = math.inf
    due_t: float = math.inf

    def confirm(self, fit: Registration, handedness: Handedness) -> None:
        """Take a track's registration. It costs nothing more, and most views settle the question."""
        if not self.is_sound:
            self.is_sound = _one_sided_returns(fit, handedness) >= _DECISIVE

    def doubt(self, t: float) -> None:
        """The clouds have stopped fitting their track, so what they showed before no longer counts.

        The waits start again from the shortest, unless the last test was recent.
        """
        if self.is_sound and t > self.due_t + _LONGEST_WAIT_S:
            self.first_t = t - _FIRST_TEST_S
        self.is_sound = False

    def add(self, t: float, scan: Scan, shape: Articulated, handedness: Handedness, bias_sigma_m: float) -> None:
        """Search the scan both ways, if that is due."""
        if self.first_t == math.inf:
            self.first_t = t
            self.due_t = t + _FIRST_TEST_S
        if self.is_sound or t < self.due_t or not handedness.is_chiral:
            return
        self.due_t = t + min(_BACK_OFF * (t - self.first_t), _LONGEST_WAIT_S)

        def searched(by: Scan) -> tuple[int, float]:
            """Give the best pose's returns on one-sided parts, and its score over all returns."""
            found = locate.candidates(shape, by, bias_sigma_m, draw=round(t - self.first_t))
            if not found:
                return 0, 0.0
            best = found[0]
            guess = locate.guess_at(shape, best.surface, by, best.pose, bias_sigma_m)
            fit = register(best.surface, by, guess) if best.evidence.plausible else None
            return _one_sided_returns(fit, handedness), best.evidence.score

        flipped, flipped_score = searched(replace(scan, points_m=scan.points_m * [1, -1, 1]))
        if flipped >= _DECISIVE or self.is_mirrored:
            as_given, score = searched(scan)
            # A mesh of the wrong size fits neither way well, and then touches such parts by chance.
            is_better = flipped >= max(_DECISIVE, _LEAD * as_given) and flipped_score > score + flipped / 2
            self.is_sound = as_given >= max(_DECISIVE, _LEAD * flipped)
            self.is_mirrored = is_better or (self.is_mirrored and not self.is_sound)


def _one_sided_returns(fit: Registration | None, handedness: Handedness) -> int:
    """Count the returns on such parts. If most rays that should have met them did not, those that did are chance."""
    if not (fit and fit.residuals):
        return 0
    inlier = fit.residuals.inlier[handedness.are_one_sided(fit.residuals.points_m)]
    return round(inlier.sum()) if 2 * np.sum(inlier) > len(inlier) else 0
