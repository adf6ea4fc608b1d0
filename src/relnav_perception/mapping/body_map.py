"""The map of one body: it registers a cloud, and takes it as a keyframe if its view is new."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.spatial.transform import Rotation

from relnav_geometry.pose import Pose
from relnav_geometry.symmetry import Symmetry
from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import Rays, lengths
from relnav_perception.mapping import revolution, search
from relnav_perception.mapping.adjustment import adjust
from relnav_perception.mapping.alignment import Alignment, align, shifted
from relnav_perception.mapping.keyframe import Keyframe, keyframe_of
from relnav_perception.mapping.surfels import CENTRE, NORMAL, Surfels, fuse

MOST_KEYFRAMES = 60
"""Spread over all directions they lie 25 degrees apart, so some twenty see each face."""
_NEW_VIEW_RAD = 0.16
"""A view is new from this angle on. Neighbouring keyframes then share nine tenths of their surface."""
_LITTLE_EXPLAINED, _EAGERNESS = 0.75, 4.0
"""A cloud with less than that share on the map shows a new part, such as an array that has begun to answer. Its view
counts as that many times as new."""
_MOST_RAYS = 1000
"""That are fitted. With so many, their noise is about the map's own error."""
_LEAST_AGREEING, _LEAST_EXPLAINED = 0.8, 0.2
"""At a wrong pose, about half of the returns near a surfel lie on it by chance. A new part may be most of a cloud."""
LEAST_RECOGNISED = 0.6
"""The share that must lie on the map for a pose that no good guess vouches for."""
_Z = np.array([0.0, 0.0, 1.0])


@dataclass(eq=False)
class BodyMap:
    keyframes: list[Keyframe]
    surfels: Surfels
    is_round: bool
    """Whether it is of a body of revolution. Its axis is then the z axis of `target`."""
    covariances: Array = field(default_factory=lambda: np.zeros((1, 6, 6)))
    """Of each keyframe's placement, in an alignment's terms."""
    adjustments: int = 0

    @classmethod
    def begun(cls, rays: Rays, *, may_be_round: bool) -> "BodyMap | None":
        """Choose `target` on the first cloud. None unless that shows a surface."""
        if not (keyframe := keyframe_of(rays.points_m())):
            return None
        surfels = fuse([keyframe], 0.0)[0]
        if len(surfels) < LEAST_RETURNS / 2:
            return None
        body = cls([keyframe], surfels, may_be_round and revolution.axis_of(surfels) is not None)
        if body.is_round:
            body._centre_on_axis()
        return body

    @cached_property
    def symmetry(self) -> Symmetry | None:
        if not self.is_round:
            return None
        return Symmetry(np.zeros(3), np.eye(3)[None], _Z, revolution.axial_share(self.surfels))

    def register(self, rays: Rays, guess: Pose, sigma_m: float, sigma_rad: float) -> Alignment | None:
        """Fit deskewed rays from a guess with those sigmas. A search draws it in if it is too far for the surfels."""
        surfels = self.surfels
        slack_m = float(np.hypot(sigma_m, sigma_rad * surfels.spread_m))
        is_near = slack_m < surfels.radius_m
        if is_near and (fit := self._fitted(rays, guess, slack_m, _LEAST_EXPLAINED)):
            return fit
        if not (cloud := keyframe_of(rays.thinned(_MOST_RAYS).points_m())):
            return None
        start = search.near(surfels, cloud, guess, sigma_rad)
        return self._fitted(rays, start, surfels.radius_m / 4, LEAST_RECOGNISED if is_near else 2 * _LEAST_EXPLAINED)

    def locate(self, rays: Rays, draw: int) -> list[Alignment]:
        """Give the poses that a cloud allows, with no guess. Each `draw` starts from other ones."""
        if not (cloud := keyframe_of(rays.thinned(_MOST_RAYS).points_m())):
            return []
        starts = search.anywhere(self.surfels, cloud, self.keyframes, draw)
        fits = (self._fitted(rays, start, self.surfels.radius_m / 4, LEAST_RECOGNISED) for start in starts)
        return [fit for fit in fits if fit]

    def covariance_at(self, pose: Pose) -> Array:
        """Give how wrong the map may be on the side that a pose shows."""
        return np.asarray(self.covariances[lengths(self._views - _view(pose)).argmin()])

    def extend(self, rays: Rays, fit: Alignment) -> bool:
        """Take a registered cloud as a keyframe if its view is new, and adjust them all. Give whether it was taken.

        A full map takes only a view that is farther from all others than the closest two are, and drops one of those.
        """
        views = self._views
        novelty = lengths(views - _view(fit.pose)).min() * (_EAGERNESS if fit.explained < _LITTLE_EXPLAINED else 1)
        if novelty < _NEW_VIEW_RAD:
            return False
        redundant = None
        if len(views) == MOST_KEYFRAMES:
            gaps = squareform(pdist(views)) + np.diag(np.full(len(views), np.inf))
            if novelty < _NEW_VIEW_RAD / 2 + gaps.min():
                return False
            redundant = max(np.unravel_index(gaps.argmin(), gaps.shape), key=lambda k: self.keyframes[k].spacing_m)
        if not (keyframe := keyframe_of(rays.points_m(), fit.pose)):
            return False
        if redundant is not None:
            del self.keyframes[redundant]
        self.keyframes.append(keyframe)
        self._adjust()
        del self._views
        return True

    def deskew_first(self, rays: Rays) -> None:
        """Take the first cloud anew, once its deskewing is known. The frame stays."""
        if keyframe := keyframe_of(rays.points_m(), self.keyframes[0].pose):
            self.keyframes[0] = keyframe
            self.surfels = fuse(self.keyframes, self.surfels.half_width_rad)[0]
            self.adjustments += 1

    def _fitted(self, rays: Rays, start: Pose, slack_m: float, least_explained: float) -> Alignment | None:
        fit = align(self.surfels, rays.thinned(_MOST_RAYS), start, slack_m)
        return fit if fit and fit.agreeing >= _LEAST_AGREEING and fit.explained >= least_explained else None

    def _adjust(self) -> None:
        surfels, sightings = fuse(self.keyframes, self.surfels.half_width_rad)
        adjustment = adjust(surfels, sightings)
        for keyframe, step in zip(self.keyframes, adjustment.steps, strict=True):
            keyframe.pose = shifted(keyframe.pose, step)
        table = surfels.table
        table[:, CENTRE] += table[:, NORMAL] * adjustment.lifts_m[:, None]
        self.surfels = Surfels(table, surfels.radius_m, surfels.noise_m, adjustment.half_width_rad)
        self.covariances = adjustment.covariances
        self.adjustments += 1
        if self.is_round:
            self._centre_on_axis()

    def _centre_on_axis(self) -> None:
        """Move `target` as little as puts its z axis on the body's."""
        surfels, axis = self.surfels, revolution.likeliest_axis(self.surfels)
        direction = axis.direction * np.copysign(1, axis.direction[2])
        R_old_new = Rotation.align_vectors(direction[None], _Z[None])[0].as_matrix()
        for keyframe in self.keyframes:
            keyframe.pose = Pose(keyframe.pose.R_frame_target @ R_old_new, keyframe.pose.place(axis.point_m))
        table = surfels.table.copy()
        table[:, CENTRE] = (table[:, CENTRE] - axis.point_m) @ R_old_new
        table[:, NORMAL] = table[:, NORMAL] @ R_old_new
        self.surfels = Surfels(table, surfels.radius_m, surfels.noise_m, surfels.half_width_rad)

    @cached_property
    def _views(self) -> Array:
        return np.array([_view(keyframe.pose) for keyframe in self.keyframes])


def _view(pose: Pose) -> Array:
    """Give the sensor's direction from the body, and a term for its range, since a nearer view resolves more."""
    viewpoint_m = -pose.position_m @ pose.R_frame_target
    range_m = np.linalg.norm(viewpoint_m)
    return np.append(viewpoint_m / range_m, np.log(range_m) / 2)
