"""Checking a pose against what the sensor should and should not have seen.

A return counts for a pose if it lies on the mesh, and against it if it passed through the mesh. Surface in view that
gave no return counts against it, unless its whole facet is silent from some angle of incidence on, as a solar array
is, or it may lie outside the sensor's field.

Returns beside or in front of a target that is alone count against it, since nothing else could have given them. In
clutter they do so only if they are of the surface that the pose claims, which then is larger than the mesh.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, QhullError, cKDTree

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.nearest import facing, in_view
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS, Placement
from relnav_perception.lidar.icp.rays import Rays, lengths
from relnav_perception.lidar.search.atlas import Atlas
from relnav_perception.lidar.search.regions import Clutter
from relnav_perception.lidar.search.segmentation import CREASE_COSINE
from relnav_perception.lidar.surface import Surface

_BESIDE = 0.15
"""Returns this near the mesh, as a share of the root of its mean silhouette, ought to be on it."""
_SILENT_FACET = 3.0
"""What a facet that falls silent costs, in returns."""
_FIELD_RAD = np.radians(10)
"""Returns that end this far from the sensor's axis may end there because its field does."""
_MOST_CONTRADICTED = 0.12
_LEAST_ANSWERING = 0.1
_LEAST_VISIBLE = 0.4
"""In clutter, this share of the surface in view must be seen. A smaller piece of it fits too many other things."""
_UNSEEN = 1 / 3
"""What a return that is hidden or missing counts for, where something other than a wrong pose may be the cause."""
_SYSTEMATIC_SIGMAS = 1.5
"""Of a comparison, this much may come from the model's errors, which the next scan would repeat."""


@dataclass(frozen=True, eq=False)
class Verification:
    votes: Array
    """For each return, from 1 if it is on the mesh to -1 if it passed through."""
    silent: float
    """The returns that ought to have come and did not."""
    fitting: int
    contradicted: float
    """Patches of returns, and of silence, that the pose does not explain, as a share of `fitting`."""
    is_in_view: bool
    """Whether enough of the surface answered to tell."""

    @property
    def score(self) -> float:
        return float(self.votes.sum() - self.silent)

    @property
    def plausible(self) -> bool:
        return self.fitting >= LEAST_RETURNS and self.contradicted < _MOST_CONTRADICTED and self.is_in_view

    def log_odds(self, rival: "Verification") -> float:
        """From a paired test (McNemar's) on the returns that the two disagree about."""
        variance = np.square(self.votes - rival.votes).sum() + abs(self.silent - rival.silent) + _SILENT_FACET
        z = (self.score - rival.score) / np.sqrt(variance)
        return float(np.sign(z) * max(abs(z) - _SYSTEMATIC_SIGMAS, 0) ** 2 / 2)


def _gap_rad(bearings: Array) -> float:
    """The radius of the wider holes between the rays, whatever the scan's pattern."""
    middle = bearings[np.argsort(lengths(bearings - np.median(bearings, axis=0)), kind="stable")[:600]]
    try:
        a, b, c = middle[Delaunay(middle).simplices].transpose(1, 0, 2)
    except QhullError:  # the rays lie in one plane
        return float(np.ptp(middle, axis=0).max() / len(middle)) + 1e-9
    u, v = b - a, c - a
    radii = lengths(u) * lengths(v) * lengths(u - v) / (2 * abs(u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]) + 1e-300)
    return float(np.quantile(radii, 0.7)) + 1e-9


def _claimed(clutter: Clutter, points: Array, normals: Array, fitting: Array, beside: Array, gate_m: float) -> Array:
    """For each return beside the mesh, how surely it is of the same object as those on the mesh, from 0 to 1.

    It is if it carries the mesh's surface on past an edge, or if most of its patch around there lies on the mesh.
    """
    if not (fitting.any() and beside.any()):
        return np.zeros(np.count_nonzero(beside))
    nearest = np.flatnonzero(fitting)[cKDTree(points[fitting]).query(points[beside])[1]]
    heights_m = np.einsum("ni,ni->n", points[beside] - points[nearest], normals[nearest])
    cosines = np.einsum("ni,ni->n", clutter.normals[beside], normals[nearest])
    continues = (abs(heights_m) < gate_m) & (abs(cosines) > CREASE_COSINE)
    on, off = (np.bincount(clutter.patch, rows)[clutter.patch[beside]] for rows in (fitting, beside))
    return np.asarray(np.maximum(continues, on / (on + off)))


class Verifier:
    """One set of rays, by which rival poses are judged."""

    def __init__(self, atlas: Atlas, rays: Rays, gate_m: float, clutter: Clutter | None) -> None:
        self._atlas = atlas
        self._rays = rays
        self._gate_m = gate_m
        self._clutter = clutter
        self._R_viewer_sensor = facing(rays.directions.mean(axis=0) + 1e-12)
        bearings = self._bearings(rays.directions)
        self._tree, self._gap_rad = cKDTree(bearings), _gap_rad(bearings)
        self._neighbours = self._tree.query(bearings, 7)[1]
        mean = rays.directions.mean(axis=0)
        axis = int(abs(mean).argmax())
        self._R_axis_sensor = facing(np.eye(3)[axis] * np.copysign(1, mean[axis]))
        reach = self._off_axis(rays.directions).max(axis=0)
        # A narrower field shows by returns that end as far out on one side as on the other.
        even = (abs(reach - reach[[1, 0, 3, 2, 5, 4, 0]]) < self._gap_rad) & (reach > _FIELD_RAD / 4)
        self._field_rad = np.where(even | (reach > _FIELD_RAD), reach, np.inf)

    def _off_axis(self, vectors: Array) -> Array:
        """The angles that bound a field: a LiDAR's or a camera's to each side, and a round one's."""
        x, y, z = (vectors @ self._R_axis_sensor.T).T
        across, up, elevation = np.arctan2(x, z), np.arctan2(y, z), np.arctan2(y, np.hypot(x, z))
        return np.column_stack([across, -across, up, -up, elevation, -elevation, np.arctan2(np.hypot(x, y), z)])

    def _bearings(self, vectors: Array) -> Array:
        x, y, z = (vectors @ self._R_viewer_sensor.T).T
        return np.column_stack([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))])

    def judge(self, surface: Surface, at: Placement) -> Verification:
        rays, gate_m = self._rays, self._gate_m
        origins, directions = rays.in_target(at.pose)
        predicted, faces, _ = rays.sound(surface, at.pose)
        cosines = abs(np.einsum("ni,ni->n", directions, surface.normals[faces]))
        behind_m = (rays.ranges_m - at.bias_m - predicted) * np.maximum(cosines, 0.1)
        distances_m = self._atlas.field.distances_m(origins + directions * (rays.ranges_m - at.bias_m)[:, None])
        fitting = abs(behind_m) < gate_m
        # A beam that grazes an edge answers from beside the mesh, or from in front of the face that its axis meets.
        grazing = (behind_m < 0) & (distances_m < gate_m + self._gap_rad * rays.ranges_m / 2)
        through = behind_m > gate_m
        votes = np.select(
            [fitting, grazing, through], [1 - 0.5 * np.minimum(behind_m / gate_m, 1) ** 2, 0.6, -1.0], 0.0
        )
        stray = ~fitting & ~grazing & (through | (distances_m < _BESIDE * surface.spacing_m(1)))
        hidden = ~fitting & ~grazing & ~stray & (faces >= 0)
        in_patch = (stray | hidden)[self._neighbours].mean(axis=1) > 0.5  # late and false returns come singly
        silent, answering, in_field = self._silence(surface, at, faces, cosines, fitting)
        if self._clutter is None:
            against = np.count_nonzero(stray & in_patch) + _UNSEEN * np.count_nonzero(hidden & in_patch) + silent
            count = int(np.count_nonzero(fitting))
            return Verification(votes, silent, count, against / max(count, 1), answering > _LEAST_ANSWERING)

        # The background explains its own returns, so they say nothing for a pose.
        votes[self._clutter.is_plane & (votes > 0)] = 0
        fitting &= ~self._clutter.is_plane
        beside = stray & ~through & in_patch
        normals = surface.normals[faces] @ at.pose.R_camera_target.T
        claimed = _claimed(self._clutter, rays.points_m(), normals, fitting, beside, gate_m)
        votes[beside] -= claimed
        # A plane that hides the mesh from so near would cut through it.
        sunk = (hidden | beside) & self._clutter.is_plane & (faces >= 0) & (distances_m < surface.radius_m)
        against = np.count_nonzero((through | sunk) & in_patch) + claimed.sum() + _UNSEEN * silent
        count = int(np.count_nonzero(fitting))
        is_in_view = in_field * answering * count > _LEAST_VISIBLE * np.count_nonzero(faces >= 0)
        return Verification(votes, _UNSEEN * silent, count, against / max(count, 1), bool(is_in_view))

    def _silence(
        self, surface: Surface, at: Placement, faces: Array, cosines: Array, fitting: Array
    ) -> tuple[float, float, float]:
        """The returns that are missing; the share of the surface in the field that answered; the share in the field."""
        points, viewed = in_view(surface, at.pose, 60)
        seen = at.pose.place(points)
        inside = (self._off_axis(seen) < self._field_rad).all(axis=1)
        seen, viewed = seen[inside], viewed[inside]
        silent = np.isinf(self._tree.query(self._bearings(seen), distance_upper_bound=1.5 * self._gap_rad)[0])
        if silent.all():
            return 0.0, 0.0, 0.0
        seen, viewed = seen[silent], viewed[silent]
        slants = np.einsum("ni,ni->n", seen @ at.pose.R_camera_target, surface.normals[viewed]) / lengths(seen)
        degrees = np.degrees(np.arccos(np.minimum(np.append(cosines[fitting], abs(slants)), 1))).astype(int)
        labels, facets = np.unique(surface.facet[np.append(faces[fitting], viewed)], return_inverse=True)
        counts = np.zeros((2, len(labels), 92))
        np.add.at(counts, (np.repeat([0, 1], [int(np.count_nonzero(fitting)), len(seen)]), facets, degrees + 1), 1)
        answered, unanswered = counts.cumsum(axis=2)
        unanswered *= np.count_nonzero(faces >= 0) / np.count_nonzero(~silent)
        # For each angle from which a facet might be silent: the silence before it, and the answers after it.
        costs = unanswered + answered[:, -1:] - answered + _SILENT_FACET
        missing = float(np.minimum(costs.min(axis=1), unanswered[:, -1]).sum())
        return missing, 1 - float(silent.mean()), float(inside.mean())
