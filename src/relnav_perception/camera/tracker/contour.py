"""Aligning the mesh's contour and creases with the image, coarse to fine, and testing the result."""

import math
from dataclasses import dataclass

import numpy as np

from relnav_geometry.linear import inverse_of
from relnav_geometry.mesh import MAIN_BODY
from relnav_geometry.pose import apart_rad
from relnav_io.arrays import Array
from relnav_perception.camera.tracker.lit import LitRegion
from relnav_perception.camera.tracker.mixture import Rows, Solution, solve
from relnav_perception.camera.tracker.outline import EdgePoints, MeshView, Shape
from relnav_perception.camera.tracker.placement import DILATION, Placement, Projector
from relnav_perception.camera.tracker.scales import coarsest_level, level_for, spread_px
from relnav_perception.camera.tracker.search_lines import search, sharing
from relnav_perception.camera.windows import Pyramid

_REACH, _MOST_REACH = 8, 18
"""Of a search line to each side, in samples: as a rule, and where the target is too small for a coarser level."""
_ASIDE = 1.2
"""How far to each side of an edge its two surfaces are probed, in samples. Thinner parts show no edge at that level."""
_LEAST_POINTS = 12
_LEAST_SIZE_PX = 24
"""With fewer points, or a smaller target, no fit could be confirmed."""
_SEEN_ANEW_RAD, _SEEN_ANEW_SIZE = 0.05, 0.2
"""After a larger turn, or a shift by this share of the target's size, other edges may be in view."""
_WIDE_SIGMA = 2.0
"""In samples. From this spread of the start, the fit is also begun to each side along its three widest directions."""
_REFINING_SIGMA = 1.5
"""In samples: how far the fit of the next coarser level may be off."""
_PROMISING_LOG_ODDS = -3.0
"""A fit with less has most likely settled on clutter, so the next level begins from the start again."""
_FAR_STEP = 2.0
"""In samples. After a longer step the lines are read again."""
_DILATION_SCATTERS = 2.5
"""The sigma of the dilation, in the residuals' RMS. An outline that is rough is likely to be off as a whole too."""
_MOST_SCATTER = 1.0
"""In samples. Where the residuals scatter more, their tails pass for clutter, and the coarser level is the better."""
_LEAST_SCATTER = 0.15
"""In samples. An edge's place is biased by about this much by its neighbours and its shading."""
_ALONG_CORRELATION = 0.9
"""Between the errors of two points of one straight edge."""
_LEAST_REDUNDANCY = 0.2
"""Even with no more edges than unknowns, this share of their error shows, as they bend and tilt."""
_LEAST_LOG_ODDS = math.log(1000)
_LEAST_MATCHED = 0.5
"""A pose is confirmed by those odds, if this share of the lines match too. A few long edges can match by chance."""
_MOSTLY_DARK = 1 / 3
"""With a smaller share of the edges in the light, the noise on the dark lines outweighs what the few lit ones show."""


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
    """In one frame, within a covariance of one start."""

    def __init__(
        self,
        shape: Shape,
        pyramid: Pyramid,
        projector: Projector,
        start: Placement,
        covariance: Array,
        is_used: Array,
        part_sigma_m: float = 0.0,
    ) -> None:
        """`is_used` says for each hinge, and last for the body, whether its edges are aligned."""
        self._part_sigma_m = part_sigma_m
        self._shape = shape
        self._pyramid = pyramid
        self._projector = projector
        self._start = start
        self._covariance = covariance
        self._is_used = is_used
        self._lit: LitRegion | None = None
        self.seen = MeshView(shape, projector, start, is_used)

    def fit(self, last_level: int | None, usual_scatter_px: float) -> ContourFit | None:
        """Fit the whole contour. If that fails and most of it is in the dark, fit the lit part with all the points."""
        found = self._fitted(last_level, usual_scatter_px)
        if found is None or found.is_confirmed:
            return found
        lit = LitRegion(self._pyramid, self._projector.camera)
        if not 0 < self.seen.share_in(lit) < _MOSTLY_DARK:
            return found
        self._lit = lit
        self.seen = MeshView(self._shape, self._projector, self._start, self._is_used, lit)
        return self._fitted(last_level, usual_scatter_px)

    def _fitted(self, last_level: int | None, usual_scatter_px: float) -> ContourFit | None:
        """Begin at the level that matched in the last frame, if any did. If that fails, search in full."""
        size_px, (points_m, hinge) = self.seen.size_px, self.seen.some_points()
        if size_px < _LEAST_SIZE_PX or not len(points_m):
            return None
        jacobians = self._projector.project(self._start, points_m, hinge)[1]
        start_px = spread_px(jacobians.reshape(-1, len(self._covariance)), self._covariance)
        if last_level is not None:
            first = max(level_for(2 * start_px, _REACH, size_px), min(last_level, coarsest_level(size_px)))
            found = self._descended(first, start_px, usual_scatter_px, is_thorough=False)
            if found and found.is_confirmed:
                return found
        return self._descended(coarsest_level(size_px), start_px, usual_scatter_px, is_thorough=True)

    def _descended(self, first: int, start_px: float, usual_px: float, *, is_thorough: bool) -> ContourFit | None:
        """A mesh that is a little wrong stops matching at the finer levels, so this gives the finest that matches."""
        best = last = None
        for level in range(first, -1, -1):
            scatter_px = usual_px or (last.scatter_px if last else 2**level / 2)
            if last and last.log_odds > _PROMISING_LOG_ODDS:
                last = self.aligned(last.placement, level, _REFINING_SIGMA, scatter_px)
            else:
                last = self.aligned(self._start, level, start_px / 2**level, scatter_px, is_thorough=is_thorough)
            if last and last.moved > _FAR_STEP:
                last = self.aligned(last.placement, level, 1.0, scatter_px)
            if last and last.is_confirmed and not (best and last.scatter_px > _MOST_SCATTER * 2**level):
                best = last
            if best and not is_thorough and (best is not last or best.scatter_px > _MOST_SCATTER * 2**level / 2):
                break
        return best or last

    def aligned(
        self, placement: Placement, level: int, sigma: float, scatter_px: float, *, is_thorough: bool = False
    ) -> ContourFit | None:
        """Read the lines at one level and fit them. `sigma` is how far the placement may be off, in samples."""
        self._look_from(placement)
        edges, image = self.seen.edge_points(_ASIDE * 2**level), self._pyramid.level(level)
        if len(edges) < _LEAST_POINTS or min(image.shape) < 2:
            return None
        reach = int(min(max(2.5 * sigma, _REACH), _MOST_REACH))
        rows = search(image, level, reach, self._projector, placement, edges, self.seen.size_px)
        covariance = self._covariance.copy()
        covariance[DILATION, DILATION] = (_DILATION_SCATTERS * scatter_px) ** 2
        prior, to_start = inverse_of(covariance), placement.step_to(self._start)
        starts = _starts(rows, covariance) if is_thorough and sigma > _WIDE_SIGMA else [np.zeros(len(prior))]
        tried = [solve(rows, to_start, prior, start, min(max(sigma, 1.0), reach / 3)) for start in starts]
        odds = [_log_odds(each, to_start, prior, covariance) for each in tried]
        solution = tried[odds.index(max(odds))]
        placement = placement.moved(solution.step)
        weight = _weight(solution, rows, edges, sharing(self.seen.size_px, level))
        information, gradient = weight * solution.information, weight * solution.gradient
        if self._part_sigma_m:
            piece = self._shape.edge_piece[edges.edge]
            lost, pulled = _of_part_shifts(solution, rows, piece, weight, self._part_sigma_m)
            information, gradient = information - lost, gradient - pulled
        information[DILATION, DILATION] += prior[DILATION, DILATION]
        gradient[DILATION] -= prior[DILATION, DILATION] * placement.dilation_px
        contrast = rows.presence * rows.worth
        matched = float(solution.matched.dot(contrast) / max(contrast.sum(), 1e-9))
        moves = rows.jacobian.dot(solution.step)
        sizes_px = max(solution.scatter, _LEAST_SCATTER) * 2**level, self.seen.size_px
        moved = math.sqrt(moves.dot(moves) / len(moves))
        return ContourFit(placement, level, information, gradient, max(odds), matched, *sizes_px, moved)

    def _look_from(self, placement: Placement) -> None:
        if placement is self.seen.placement:
            return
        pose, then = placement.pose, self.seen.placement.pose
        shift = math.dist(pose.position_m, then.position_m) / self._shape.mesh.length_m
        if apart_rad(pose, then) > _SEEN_ANEW_RAD or shift > _SEEN_ANEW_SIZE:
            self.seen = MeshView(self._shape, self._projector, placement, self._is_used, self._lit)


def _weight(solution: Solution, rows: Rows, edges: EdgePoints, shared: float) -> float:
    """Give the factor that turns the rows' information for a sigma of one into their true information.

    A mesh that is a little wrong displaces each straight edge as a whole, so that counts as about one measurement. The
    fit absorbs seven of those, which the residuals then do not show. So a box is stated to be less sure than it looks.
    """
    along_each = np.bincount(edges.edge)[edges.edge]
    worth = np.minimum(rows.worth / shared, 1 / (1 + _ALONG_CORRELATION * (along_each - 1)))
    independent = float(solution.matched.dot(worth)) + 1e-9
    redundancy = max(1 - 7 / independent, _LEAST_REDUNDANCY)
    variance = max(solution.scatter, _LEAST_SCATTER) ** 2 / redundancy
    return independent / (float(solution.matched.dot(rows.worth)) + 1e-9) / variance


def _of_part_shifts(solution: Solution, rows: Rows, piece: Array, weight: float, sigma_m: float) -> tuple[Array, Array]:
    """Give what the information and the gradient lose if each part may be displaced from the main body by that sigma.

    All edges of a part share its shift, which is many pixels from close by, and which the pose mostly absorbs. With N
    the Jacobian's columns of shift on a part's rows, M = N' W N + I / sigma^2 and B = N' W J, to marginalise the shift
    out takes B' M^-1 B from the information and B' M^-1 N' W r from the gradient.
    """
    is_of_part = np.unique(piece[piece != MAIN_BODY])[:, None] == piece
    weighted = (is_of_part * (weight * rows.worth * solution.matched))[:, None] * rows.jacobian[:, :3].T
    cross = weighted @ np.column_stack([rows.jacobian, solution.residuals])
    absorbed = np.linalg.solve(cross[:, :, :3] + np.eye(3) / sigma_m**2, cross)
    both = np.einsum("pki,pkj->ij", cross, absorbed)
    return both[:-1, :-1], both[:-1, -1]


def _starts(rows: Rows, covariance: Array) -> list[Array]:
    """Give no step, and steps of 1.5 sigma either way along the three directions that move the edges most."""
    root = np.linalg.cholesky(covariance)
    whitened = rows.jacobian @ root
    widest = root @ np.linalg.eigh(whitened.T @ whitened)[1][:, -3:]
    return [np.zeros(len(covariance)), *(sign * direction for direction in widest.T for sign in (1.5, -1.5))]


def _log_odds(solution: Solution, prior_step: Array, prior: Array, covariance: Array) -> float:
    """Give the log of the Bayes factor, by Laplace's method.

    The likelihood ratio pays an Occam factor for all the poses that the search could have chosen. So a fit gains
    nothing from having picked the edges that suit it, however wide the search was.
    """
    offset = solution.step - prior_step
    narrowing = np.linalg.slogdet(np.eye(len(prior)) + covariance @ solution.information / solution.sigma**2)[1]
    return float(solution.log_ratio - (narrowing + offset.dot(prior).dot(offset)) / 2)
