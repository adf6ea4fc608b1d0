"""Aligning the mesh's contour and creases with the image, coarse to fine, and testing the result."""

from dataclasses import dataclass

import numpy as np

from relnav_geometry.linear import inverse_of
from relnav_geometry.pose import apart_rad
from relnav_io.arrays import Array
from relnav_perception.camera.tracker.mixture import Rows, Solution, solve
from relnav_perception.camera.tracker.outline import EdgePoints, MeshView, Shape
from relnav_perception.camera.tracker.placement import DILATION, Placement, Projector
from relnav_perception.camera.tracker.scales import coarsest_level, level_for, spread_px
from relnav_perception.camera.tracker.search_lines import search
from relnav_perception.camera.windows import Pyramid

_REACH, _MOST_REACH = 8, 18
"""Of a search line to each side, in samples: as a rule, and where the target is too small for a coarser level."""
_ASIDE = 1.2
"""How far to each side of an edge its two surfaces are probed, in samples. Thinner parts show no edge at that level."""
_LEAST_POINTS = 12
_LEAST_SIZE_PX = 24
_SEEN_ANEW_RAD, _SEEN_ANEW_SIZE = 0.03, 0.1
"""After a larger turn, or a shift by this share of the target's size, other edges may be in view."""
_WIDE_SIGMA = 2.0
"""In samples. From this spread of the start, the fit is also begun to each side along its three widest directions."""
_FAR_STEP = 2.0
"""In samples. After a longer step the lines are read again."""
_DILATION_SCATTERS = 2.5
"""The sigma of the dilation, in the residuals' RMS. An outline that is rough is likely to be off as a whole too."""
_FINEST_SCATTER = 0.5
"""In samples. At the next finer level, residuals that scatter more would pass for clutter."""
_LEAST_SCATTER = 0.15
"""In samples. An edge's place is biased by about this much by its neighbours and its shading."""
_ALONG_CORRELATION = 0.9
"""Between the errors of two points of one straight edge."""
_LEAST_REDUNDANCY = 0.2
"""Even with no more edges than unknowns, this share of their error shows, as they bend and tilt."""
_LEAST_LOG_ODDS = np.log(1000)
_LEAST_MATCHED = 0.5


@dataclass(frozen=True, eq=False)
class ContourFit:
    placement: Placement
    level: int
    information: Array
    gradient: Array
    """Of the edges alone, at that placement. The dilation's prior is in both."""
    log_odds: float
    """Of the target being there, against the image's edges being clutter."""
    matched: float
    """The share of the lines with any edge that have one where the mesh has."""
    scatter_px: float
    size_px: float
    moved: float
    """The RMS of the last step, in samples."""

    @property
    def is_confirmed(self) -> bool:
        return bool(self.log_odds > _LEAST_LOG_ODDS and self.matched > _LEAST_MATCHED)


class ContourSearch:
    """In one frame, around one start."""

    def __init__(self, shape: Shape, pyramid: Pyramid, projector: Projector, start: Placement, is_used: Array) -> None:
        self._shape = shape
        self._pyramid = pyramid
        self._projector = projector
        self._start = start
        self._is_used = is_used
        self.seen = MeshView(shape, projector, start, is_used)

    def fit(self, covariance: Array, last_level: int | None, last_scatter_px: float) -> ContourFit | None:
        """Search within that covariance of the start. `last_level` is the finest that has fitted lately.

        A mesh that is a little wrong stops matching at the finer levels, so the last level that matches is given.
        """
        size_px = self.seen.size_px
        if size_px < _LEAST_SIZE_PX or len(edges := self.seen.edge_points(_ASIDE)) < _LEAST_POINTS:
            return None
        jacobians = self._projector.project(self._start, edges.points_m, edges.hinge)[1]
        start_px = spread_px(jacobians.reshape(-1, len(covariance)), covariance)
        coarsest = coarsest_level(size_px)
        first = max(
            level_for(3 * start_px, _REACH, size_px), coarsest if last_level is None else min(last_level + 1, coarsest)
        )
        placement, best, sigma, scatter_px = (
            self._start,
            None,
            start_px / 2**first,
            last_scatter_px or _FINEST_SCATTER * 2**first,
        )
        for level in range(first, -1, -1):
            found = self._aligned(placement, covariance, level, sigma, scatter_px)
            if found and found.moved > _FAR_STEP:
                found = self._aligned(found.placement, covariance, level, 1.0, scatter_px)
            if best and best.is_confirmed and not (found and found.is_confirmed):
                break
            if found:
                best, placement, sigma, scatter_px = found, found.placement, 1.5, last_scatter_px or found.scatter_px
                if found.is_confirmed and found.scatter_px > _FINEST_SCATTER * 2**level:
                    break
        return best

    def _aligned(
        self, placement: Placement, covariance: Array, level: int, sigma: float, scatter_px: float
    ) -> ContourFit | None:
        """Read the lines at one level and fit them. `sigma` is how far the placement may be off, in samples."""
        self._look_from(placement)
        edges, image = self.seen.edge_points(_ASIDE * 2**level), self._pyramid.level(level)
        if len(edges) < _LEAST_POINTS or min(image.shape) < 2:
            return None
        reach = int(np.clip(3 * sigma, _REACH, _MOST_REACH))
        rows, _ = search(image, level, reach, self._projector, placement, edges, self.seen.size_px)
        covariance = covariance.copy()
        covariance[DILATION, DILATION] = (_DILATION_SCATTERS * scatter_px) ** 2
        prior, to_start = inverse_of(covariance), placement.step_to(self._start)
        tried = [
            solve(rows, to_start, prior, start, min(max(sigma, 1.0), reach / 3))
            for start in _starts(rows, covariance, sigma)
        ]
        odds = [_log_odds(each, to_start, prior, covariance) for each in tried]
        solution, moved = tried[int(np.argmax(odds))], placement.moved(tried[int(np.argmax(odds))].step)
        weight = _weight(solution, rows, edges)
        information, gradient = weight * solution.information, weight * solution.gradient
        information[DILATION, DILATION] += prior[DILATION, DILATION]
        gradient[DILATION] -= prior[DILATION, DILATION] * moved.dilation_px
        contrast = rows.presence.dot(rows.worth)
        matched = float((solution.matched * rows.presence).dot(rows.worth) / max(contrast, 1e-9))
        step = float(np.sqrt(np.square(rows.jacobian.dot(solution.step)).mean()))
        return ContourFit(
            moved,
            level,
            information,
            gradient,
            max(odds),
            matched,
            max(solution.scatter, _LEAST_SCATTER) * 2**level,
            self.seen.size_px,
            step,
        )

    def _look_from(self, placement: Placement) -> None:
        pose, then = placement.pose, self.seen.placement.pose
        shift = np.linalg.norm(pose.position_m - then.position_m) / self._shape.mesh.length_m
        if apart_rad(pose, then) > _SEEN_ANEW_RAD or shift > _SEEN_ANEW_SIZE:
            self.seen = MeshView(self._shape, self._projector, placement, self._is_used)


def _weight(solution: Solution, rows: Rows, edges: EdgePoints) -> float:
    """Give the factor that turns the rows' information for a sigma of one into their true information.

    A mesh that is a little wrong displaces each straight edge as a whole, so that counts as about one measurement. The
    fit absorbs seven of those, which the residuals then do not show. So a box is stated to be less sure than it looks.
    """
    _, edge, counts = np.unique(edges.edge, return_inverse=True, return_counts=True)
    worth = np.minimum(rows.worth, 1 / (1 + _ALONG_CORRELATION * (counts[edge] - 1)))
    independent = float(solution.matched.dot(worth)) + 1e-9
    variance = (
        max(solution.scatter, _LEAST_SCATTER) ** 2 * independent / max(independent - 7, _LEAST_REDUNDANCY * independent)
    )
    return independent / (float(solution.matched.dot(rows.worth)) + 1e-9) / variance


def _starts(rows: Rows, covariance: Array, sigma: float) -> list[Array]:
    """Give no step, and for a wide search, steps of 1.5 sigma either way along the directions that move most pixels."""
    starts = [np.zeros(len(covariance))]
    if sigma > _WIDE_SIGMA:
        root = np.linalg.cholesky(covariance)
        whitened = rows.jacobian @ root
        widest = root @ np.linalg.eigh(whitened.T @ whitened)[1][:, -3:]
        starts += [sign * direction for direction in widest.T for sign in (1.5, -1.5)]
    return starts


def _log_odds(solution: Solution, prior_step: Array, prior: Array, covariance: Array) -> float:
    """Give the log of the Bayes factor, by Laplace's method.

    The likelihood ratio pays an Occam factor for all the poses that the search could have chosen. So a fit gains
    nothing from having picked the edges that suit it, however wide the search was.
    """
    offset = solution.step - prior_step
    narrowing = np.linalg.slogdet(np.eye(len(prior)) + covariance @ solution.information / solution.sigma**2)[1]
    return float(solution.log_ratio - (narrowing + offset.dot(prior).dot(offset)) / 2)
