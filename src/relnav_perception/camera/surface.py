"""A pose from dense correspondences: a network says, for each cell of a crop, which point of the surface it shows.

Its output is a mixture, so a face that looks like another votes for both. Each pose that RANSAC finds among the votes
is rendered, and scored by how far the rendering agrees with the whole mixture.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, softmax

from relnav_geometry.hinges import refine_hinged, turned_mesh
from relnav_geometry.pose import apart_rad, consensus
from relnav_geometry.raster import rasterise
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.model import Anchors
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import STRIDE, Window

_MODES = 4
"""Only the likeliest modes of each cell's mixture are kept. Four cover the sides of a box that look alike."""
_LEAST_COVER = 0.3
"""A cell votes from this probability of showing the target. It is under a half so that thin parts vote too."""
_LEAST_CELLS = 12
"""A crop with fewer voting cells, about 1 % of them, has missed the target."""
_RANSAC_VOTES = 120
"""RANSAC gets a sample of the votes, since each of its draws is scored against all that it gets."""
_FITTED_VOTES = 300
"""The least-squares fit can afford a larger sample, as it runs once for each pose."""
_LEAST_LEFT = 0.2
"""A second pose is sought only if the first leaves this share of the votes. Fewer are taken as noise."""
_INDEPENDENT_VOTES = 10
"""Neighbouring cells share their errors, so all the votes count as this many."""
_INLIER_CELLS = 1.3
"""RANSAC's inlier threshold, in cells, since a cell cannot place its point much better than its own size."""
_AGREEING_SPACINGS = 0.6
"""The sigma of a point that agrees with the rendering, in anchor spacings. The next anchor's point then hardly does."""
_DISTINCT_RAD = np.radians(25)
"""Poses nearer than this are one hypothesis, as edge alignment takes over from there."""


@dataclass(frozen=True, eq=False)
class Correspondences:
    """The correspondence network's output for one crop."""

    window: Window
    cell_rad: float
    to_cell: Array
    """The 3 x 3 map from a ray (x/z, y/z, 1) to a cell's (column, row, 1). The lens is taken as linear in a crop."""
    in_frame: Array
    """For every cell, whether it lies in the image."""
    cover: Array
    """For every cell, the probability that it shows the target."""
    cells: Array
    """The indices of the cells that vote. The arrays below have a row for each."""
    rays: Array
    shares: Array
    """Each mode's probability."""
    points_m: Array
    """Each mode's point of the target, with the hinges at their nominal angles."""
    hinge: Array
    """The hinge that each mode's point turns on, or -1."""

    @classmethod
    def of(cls, maps: Array, anchors: Anchors, window: Window, camera: Camera) -> "Correspondences":
        """`maps` holds the cover's logit, each anchor's logit, and then each anchor's offset in x, y and z."""
        count = len(anchors.hinge)
        grid = np.indices(maps.shape[1:])[::-1].reshape(2, -1).T
        maps = maps.reshape(len(maps), -1)
        pixels = window.cells_to_image(grid)
        in_frame = camera.sees(pixels)
        cover = expit(maps[0]) * in_frame
        cells = np.flatnonzero(cover > _LEAST_COVER)
        rays = camera.normalise(pixels[cells])
        mixture = softmax(maps[1 : 1 + count, cells].T, axis=1)
        modes = np.argsort(-mixture, axis=1)[:, :_MODES]
        offsets = maps[1 + count + 3 * modes[..., None] + np.arange(3), cells[:, None, None]]
        return cls(
            window=window,
            cell_rad=window.cell_rad(camera),
            to_cell=np.linalg.lstsq(_homogeneous(rays), _homogeneous(grid[cells]), rcond=None)[0].T,
            in_frame=in_frame,
            cover=cover,
            cells=cells,
            rays=rays,
            shares=np.take_along_axis(mixture, modes, axis=1),
            points_m=np.array(anchors.points_m)[modes] + anchors.spacing_m * offsets,
            hinge=np.array(anchors.hinge)[modes],
        )

    @property
    def is_empty(self) -> bool:
        return len(self.cells) < _LEAST_CELLS

    @property
    def outline_px(self) -> Array:
        rows, columns = np.divmod(self.cells, self.window.size // STRIDE)
        return self.window.cells_to_image(np.column_stack([columns, rows]))


@dataclass(frozen=True, eq=False)
class Hypothesis:
    articulated: ArticulatedPose
    agreement: float
    """The rendered target's overlap with the network's, from 0 to 1. A cell counts by how well its points agree."""
    covariance: Array
    """The covariance of the position, then of a small turn about the camera's axes."""


@dataclass(frozen=True, eq=False)
class _Votes:
    """Every mode of every cell of some crops, a row each."""

    rays: Array
    points_m: Array
    hinge: Array
    weights: Array
    cell_rad: Array

    @classmethod
    def of(cls, crops: Sequence[Correspondences]) -> "_Votes":
        return cls(
            rays=np.concatenate([np.repeat(crop.rays, _MODES, axis=0) for crop in crops]),
            points_m=np.concatenate([crop.points_m.reshape(-1, 3) for crop in crops]),
            hinge=np.concatenate([crop.hinge.ravel() for crop in crops]),
            weights=np.concatenate([(crop.shares * crop.cover[crop.cells, None]).ravel() for crop in crops]),
            cell_rad=np.concatenate([np.full(crop.shares.size, crop.cell_rad) for crop in crops]),
        )


def _homogeneous(points: Array) -> Array:
    return np.column_stack([points, np.ones(len(points))])


def _resampled(weights: Array, count: int) -> Array:
    """Choose rows in proportion to their weights by systematic resampling, which has no chance in it."""
    sums = np.cumsum(weights)
    return np.asarray(np.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1]).clip(max=len(sums) - 1))


def _is_distinct(one: ArticulatedPose, others: Sequence[ArticulatedPose], least_rad: float) -> bool:
    return all(apart_rad(one.pose, other.pose) > least_rad for other in others)


def _sequential_ransac(votes: _Votes, angles_rad: Array) -> list[ArticulatedPose]:
    """Return the pose with the most votes from the rigid parts, and then that of the votes that it leaves."""
    weights = np.where(votes.hinge < 0, votes.weights, 0.0)
    least_weight = _LEAST_LEFT * weights.sum()
    tolerance = _INLIER_CELLS * float(np.median(votes.cell_rad))
    poses: list[ArticulatedPose] = []
    while len(poses) < 2 and weights.sum() > least_weight:
        rows = _resampled(weights, _RANSAC_VOTES)
        found = consensus(votes.points_m[rows], votes.rays[rows], tolerance, draws=30)
        if found is None:
            break
        poses.append(ArticulatedPose(found[0], angles_rad))
        placed = found[0].place(votes.points_m)
        residuals = np.linalg.norm(placed[:, :2] / placed[:, 2:] - votes.rays, axis=1)
        weights = np.where(residuals > 2 * tolerance, weights, 0.0)
    return poses


class SurfaceFit:
    def __init__(self, target: Target, anchors: Anchors) -> None:
        self._target = target
        self._mesh = target.require_mesh()
        self._spacing_m = anchors.spacing_m

    def hypotheses(
        self, crops: Sequence[Correspondences], angles_rad: Array, known: Sequence[ArticulatedPose]
    ) -> list[Hypothesis]:
        """Fit and score the `known` poses and those that RANSAC finds. Return the distinct ones, the best first."""
        votes = _Votes.of(crops)
        starts: list[ArticulatedPose] = []
        for start in reversed([*known, *_sequential_ransac(votes, angles_rad)]):
            if _is_distinct(start, starts, _DISTINCT_RAD / 3):
                starts.append(start)
        fits = filter(None, (self._fit(start, votes) for start in starts))
        scored = [Hypothesis(fitted, self.agreement(crops, fitted), covariance) for fitted, covariance in fits]
        best: list[Hypothesis] = []
        for hypothesis in sorted(scored, key=lambda each: -each.agreement):
            if _is_distinct(hypothesis.articulated, [other.articulated for other in best], _DISTINCT_RAD):
                best.append(hypothesis)
        return best

    def agreement(self, crops: Sequence[Correspondences], articulated: ArticulatedPose) -> float:
        """Render the target into each crop, and return the mean soft intersection over union with the network's."""
        pose = articulated.pose
        vertices = pose.place(turned_mesh(self._target.hinges, self._mesh, articulated.angles_rad).vertices)
        sigma_m = _AGREEING_SPACINGS * self._spacing_m
        shares = []
        for crop in crops:
            placed = vertices @ crop.to_cell.T
            side = crop.window.size // STRIDE
            nearness = rasterise(placed[:, :2] / placed[:, 2:], 1 / vertices[:, 2], self._mesh.faces, side)[1].ravel()
            rendered_m = _homogeneous(crop.rays) / np.maximum(nearness[crop.cells, None], 1e-9)
            voted_m = pose.place(self._turned(crop.points_m, crop.hinge, articulated.angles_rad))
            squared_sigmas = np.square(voted_m - rendered_m[:, None]).sum(axis=2) / sigma_m**2
            intersection = crop.cover[crop.cells] @ (crop.shares * np.exp(-squared_sigmas / 2)).sum(axis=1)
            union = np.maximum(crop.cover, (nearness > 0) & crop.in_frame).sum()
            shares.append(intersection / union)
        return float(np.mean(shares))

    def _turned(self, points_m: Array, hinge: Array, angles_rad: Array) -> Array:
        points_m = points_m.copy()
        for k, joint in enumerate(self._target.hinges):
            points_m[hinge == k] = joint.turned(points_m[hinge == k], angles_rad[k])
        return points_m

    def _fit(self, start: ArticulatedPose, votes: _Votes) -> tuple[ArticulatedPose, Array] | None:
        """Fit the pose and the hinges to the votes, each good to 0.4 of a cell. Return it with its covariance."""
        rows = _resampled(votes.weights, _FITTED_VOTES)
        hinges = [replace(h, markers=np.flatnonzero(votes.hinge[rows] == k)) for k, h in enumerate(self._target.hinges)]
        covariances = (0.4 * votes.cell_rad[rows, None, None]) ** 2 * np.eye(2)
        seen = (np.arange(len(rows)), votes.rays[rows], covariances)
        fit, angles_rad = refine_hinged(hinges, votes.points_m[rows], start.pose, start.angles_rad, seen)
        if fit is None or fit.pose.place(self._mesh.centroid_m)[2] <= 0:
            return None
        return ArticulatedPose(fit.pose, angles_rad), fit.covariance * _FITTED_VOTES / _INDEPENDENT_VOTES
