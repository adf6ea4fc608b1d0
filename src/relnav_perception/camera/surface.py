"""A pose from dense correspondences: the namer says, for each cell of a crop, which point of the surface it shows.

Its answer is a mixture, so a face that looks like another votes for both. Each pose that RANSAC finds among the votes
is drawn, and scored by how far the drawing agrees with the whole mixture.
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
from relnav_perception.camera.trail import Posture
from relnav_perception.camera.windows import STRIDE, Window

_MODES = 4
"""Of each cell's mixture, the likeliest that are kept."""
_LEAST_COVER, _LEAST_CELLS = 0.3, 12
_VOTES, _FITTED_VOTES = 120, 300
_LEAST_LEFT = 0.2
"""Of the votes. With fewer left by the first pose, no second is sought."""
_INDEPENDENT_VOTES = 10
"""Neighbouring cells share their errors, so all the votes count as this many."""
_AGREEING_CELLS = 1.3
_AGREEING_SPACINGS = 0.6
_DISTINCT_RAD = np.radians(25)


@dataclass(frozen=True, eq=False)
class Reading:
    """What the namer made of one crop. The last four have a row for each cell that may show the target."""

    window: Window
    cell_rad: float
    to_cell: Array
    """3 x 3, from a ray (x/z, y/z, 1) to a cell's (column, row, 1). The lens is taken as linear over the crop."""
    in_frame: Array
    cover: Array
    """For every cell."""
    cells: Array
    rays: Array
    shares: Array
    points_m: Array
    hinge: Array
    """For each of a cell's modes: its probability, its point as drawn, and the hinge that this turns on."""

    @classmethod
    def of(cls, maps: Array, anchors: Anchors, window: Window, camera: Camera) -> "Reading":
        side, count = maps.shape[1], len(anchors.hinge)
        grid = np.indices((side, side))[::-1].reshape(2, -1).T
        pixels = window.to_image((grid + 0.5) * STRIDE - 0.5)
        in_frame, maps = camera.sees(pixels), maps.reshape(len(maps), -1)
        cover = expit(maps[0]) * in_frame
        cells = np.flatnonzero(cover > _LEAST_COVER)
        rays, every = camera.normalise(pixels[cells]), softmax(maps[1 : 1 + count, cells].T, axis=1)
        modes = np.argsort(-every, axis=1)[:, :_MODES]
        offsets = maps[1 + count + 3 * modes[..., None] + np.arange(3), cells[:, None, None]]
        points_m = np.array(anchors.points_m)[modes] + anchors.spacing_m * offsets
        seen, at = (np.column_stack([values, np.ones(len(cells))]) for values in (rays, grid[cells]))
        to_cell = np.linalg.lstsq(seen, at, rcond=None)[0].T
        cell_rad = STRIDE * window.step_px / np.sqrt(camera.fx * camera.fy)
        shares, hinge = np.take_along_axis(every, modes, axis=1), np.array(anchors.hinge)[modes]
        return cls(window, float(cell_rad), to_cell, in_frame, cover, cells, rays, shares, points_m, hinge)

    @property
    def is_empty(self) -> bool:
        return len(self.cells) < _LEAST_CELLS

    @property
    def outline_px(self) -> Array:
        rows, columns = np.divmod(self.cells, self.window.size // STRIDE)
        return self.window.to_image((np.column_stack([columns, rows]) + 0.5) * STRIDE - 0.5)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    posture: Posture
    agreement: float
    """From 0 to 1: the drawn target's overlap with the read one, each cell weighed by how well its points agree."""
    covariance: Array
    """Of position, then of a small turn about the camera's axes."""


@dataclass(frozen=True, eq=False)
class _Votes:
    rays: Array
    points_m: Array
    hinge: Array
    weights: Array
    cell_rad: Array

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> "_Votes":
        columns = [
            (
                np.repeat(r.rays, _MODES, axis=0),
                r.points_m.reshape(-1, 3),
                r.hinge.ravel(),
                (r.shares * r.cover[r.cells, None]).ravel(),
                np.full(r.shares.size, r.cell_rad),
            )
            for r in readings
        ]
        return cls(*map(np.concatenate, zip(*columns, strict=True)))


def _drawn(weights: Array, count: int) -> Array:
    """Systematic resampling: rows in proportion to their weights, with no chance in it."""
    sums = np.cumsum(weights)
    return np.asarray(np.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1]).clip(max=len(sums) - 1))


class SurfaceFit:
    def __init__(self, target: Target, anchors: Anchors) -> None:
        self._target = target
        self._mesh = target.require_mesh()
        self._spacing_m = anchors.spacing_m

    def hypotheses(self, readings: Sequence[Reading], angles_rad: Array, known: Sequence[Posture]) -> list[Hypothesis]:
        """Distinct poses, the best first: those `known`, the one with the most votes, and that of the votes left."""
        votes = _Votes.of(readings)
        weights, postures = votes.weights * (votes.hinge < 0), list(known)
        tolerance = _AGREEING_CELLS * float(np.median(votes.cell_rad))
        least = _LEAST_LEFT * weights.sum()
        for _ in range(2):
            rows = _drawn(weights, _VOTES)
            if weights.sum() <= least or not (
                found := consensus(votes.points_m[rows], votes.rays[rows], tolerance, draws=30)
            ):
                break
            postures.append(Posture(found[0], angles_rad))
            placed = found[0].place(votes.points_m)
            weights = weights * (np.linalg.norm(placed[:, :2] / placed[:, 2:] - votes.rays, axis=1) > 2 * tolerance)
        distinct: list[Posture] = []
        for posture in reversed(postures):
            if all(apart_rad(posture.pose, other.pose) > _DISTINCT_RAD / 3 for other in distinct):
                distinct.append(posture)
        fitted = filter(None, (self._fitted(posture, votes) for posture in distinct))
        scored = [Hypothesis(posture, self.agreement(readings, posture), covariance) for posture, covariance in fitted]
        best: list[Hypothesis] = []
        for hypothesis in sorted(scored, key=lambda each: -each.agreement):
            if all(apart_rad(hypothesis.posture.pose, other.posture.pose) > _DISTINCT_RAD for other in best):
                best.append(hypothesis)
        return best

    def agreement(self, readings: Sequence[Reading], posture: Posture) -> float:
        pose = posture.pose
        vertices = pose.place(turned_mesh(self._target.hinges, self._mesh, posture.angles_rad).vertices)
        shares = []
        for reading in readings:
            placed, side = vertices @ reading.to_cell.T, reading.window.size // STRIDE
            nearness = rasterise(placed[:, :2] / placed[:, 2:], 1 / vertices[:, 2], self._mesh.faces, side)[1].ravel()
            own = np.maximum(nearness[reading.cells, None], 1e-9)
            drawn_m = np.column_stack([reading.rays, np.ones(len(own))]) / own
            read_m = pose.place(self._turned(reading.points_m, reading.hinge, posture.angles_rad))
            apart = np.square(read_m - drawn_m[:, None]).sum(axis=2) / (_AGREEING_SPACINGS * self._spacing_m) ** 2
            agreeing = reading.cover[reading.cells] @ (reading.shares * np.exp(-apart / 2)).sum(axis=1)
            shares.append(agreeing / np.maximum(reading.cover, (nearness > 0) & reading.in_frame).sum())
        return float(np.mean(shares))

    def _turned(self, points_m: Array, hinge: Array, angles_rad: Array) -> Array:
        points_m = points_m.copy()
        for k, joint in enumerate(self._target.hinges):
            points_m[hinge == k] = joint.turned(points_m[hinge == k], angles_rad[k])
        return points_m

    def _fitted(self, start: Posture, votes: _Votes) -> tuple[Posture, Array] | None:
        rows = _drawn(votes.weights, _FITTED_VOTES)
        hinges = [replace(h, markers=np.flatnonzero(votes.hinge[rows] == k)) for k, h in enumerate(self._target.hinges)]
        seen = np.arange(len(rows)), votes.rays[rows], (0.4 * votes.cell_rad[rows, None, None]) ** 2 * np.eye(2)
        fit, angles_rad = refine_hinged(hinges, votes.points_m[rows], start.pose, start.angles_rad, seen)
        if fit is None or fit.pose.place(self._mesh.centroid_m)[2] <= 0:
            return None
        return Posture(fit.pose, angles_rad), fit.covariance * _FITTED_VOTES / _INDEPENDENT_VOTES
