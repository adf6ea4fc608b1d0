"""Checking a pose against what the sensor should and should not have seen.

A return counts for a pose if it lies on the mesh, and against it if it passed through the mesh. Surface in view that
gave no return counts against it, unless its whole facet is silent from some angle of incidence on, as a solar array
is, or it may lie outside the sensor's field.

Returns beside or in front of a target that is alone count against it, since nothing else could have given them. In
clutter they do so only if they are of the surface that the pose claims, which then is larger than the mesh. And
since a scene has many lumps of the right size, the returns must also show the mesh's own relief.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, QhullError, cKDTree

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.nearest import facing, in_view
from relnav_perception.lidar.icp.ranges import GATE_SIGMAS, LEAST_RETURNS, Placement
from relnav_perception.lidar.icp.rays import Rays, lengths
from relnav_perception.lidar.search.atlas import Atlas
from relnav_perception.lidar.search.regions import Clutter
from relnav_perception.lidar.search.segmentation import CREASE_COSINE
from relnav_perception.lidar.surface import Surface

_SILENT_FACET = 3.0
"""What a facet that falls silent costs, in returns. It is small, but makes a pose that needs none the likelier."""
_FIELD_RAD = np.radians(10)
"""Returns that end this far from the sensor's axis may end there because its field does."""
_MOST_CONTRADICTED, _MOST_MISFIT = 0.12, 0.9
"""The half axes of the ellipse that holds plausible poses. A right pose has a few per cent of contradictions along its
outline, and a misfit of 0.7 where a depth camera barely resolves the target."""
_LEAST_RELIEF = 0.012
"""Of the breadth. A view with less, as of a ball or of one face, must fit to within this."""
_LEAST_ANSWERING = 0.1
"""Of the surface in view of a target that is alone. The rest may be an array that does not answer."""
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
    misfit: float = 0.0
    """In clutter, the RMS residual as a share of the mesh's relief. At 1, any smooth lump would fit as well."""

    @property
    def score(self) -> float:
        return float(self.votes.sum() - self.silent)

    @property
    def plausible(self) -> bool:
        doubt = np.hypot(self.contradicted / _MOST_CONTRADICTED, self.misfit / _MOST_MISFIT)
        return bool(self.fitting >= LEAST_RETURNS and self.is_in_view and doubt < 1)

    def log_odds(self, rival: "Verification") -> float:
        """From a paired test (McNemar's) on the returns that the two disagree about."""
        variance = np.square(self.votes - rival.votes).sum() + abs(self.silent - rival.silent) + _SILENT_FACET
        z = (self.score - rival.score) / np.sqrt(variance)
        return float(np.sign(z) * max(abs(z) - _SYSTEMATIC_SIGMAS, 0) ** 2 / 2)


class _Returns(NamedTuple):
    """What one pose makes of each ray."""

    faces: Array
    normals: Array
    """Of those faces, in the sensor's axes."""
    cosines: Array
    predicted_m: Array
    behind_m: Array
    """How far behind its face the return lies."""
    distances_m: Array
    """From the nearest point of the mesh."""
    votes: Array
    fitting: Array
    through: Array
    beside: Array
    hidden: Array
    """The last three are unexplained returns that come in patches. Late and false returns come singly."""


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

    def verify(self, surface: Surface, at: Placement) -> Verification:
        returns = self._classified(surface, at)
        silent, answering, in_field = self._silence(surface, at, returns)
        if self._clutter:
            return self._in_clutter(self._clutter, surface, returns, silent, answering * in_field)
        against = np.count_nonzero(returns.through | returns.beside) + _UNSEEN * np.count_nonzero(returns.hidden)
        count = int(np.count_nonzero(returns.fitting))
        contradicted = float(against + silent) / max(count, 1)
        return Verification(returns.votes, silent, count, contradicted, answering > _LEAST_ANSWERING)

    def _classified(self, surface: Surface, at: Placement) -> _Returns:
        rays, gate_m = self._rays, self._gate_m
        origins, directions = rays.in_target(at.pose)
        predicted, faces, _ = rays.sound(surface, at.pose)
        normals = surface.normals[faces] @ at.pose.R_frame_target.T
        cosines = abs(np.einsum("ni,ni->n", rays.directions, normals))
        behind_m = (rays.ranges_m - at.bias_m - predicted) * np.maximum(cosines, 0.1)
        distances_m = self._atlas.field.distances_m(origins + directions * (rays.ranges_m - at.bias_m)[:, None])
        fitting = abs(behind_m) < gate_m
        # A beam that grazes an edge answers from beside the mesh, or from in front of the face that its axis meets.
        grazing = (behind_m < 0) & (distances_m < gate_m + self._gap_rad * rays.ranges_m / 2)
        through = behind_m > gate_m
        votes = np.select([fitting, grazing, through], [1 - np.minimum(behind_m / gate_m, 1) ** 2 / 2, 0.6, -1.0], 0.0)
        in_front = ~(fitting | grazing | through)
        beside = in_front & (distances_m < surface.nearby_m)
        hidden = in_front & ~beside & (faces >= 0)
        in_patch = (through | beside | hidden)[self._neighbours].mean(axis=1) > 0.5
        unexplained = through & in_patch, beside & in_patch, hidden & in_patch
        return _Returns(faces, normals, cosines, predicted, behind_m, distances_m, votes, fitting, *unexplained)

    def _in_clutter(
        self, clutter: Clutter, surface: Surface, returns: _Returns, silent: float, answering: float
    ) -> Verification:
        # A plane of the background explains its own returns, so they say nothing for a pose.
        fitting = returns.fitting & ~clutter.is_plane
        votes = np.where(clutter.is_plane, np.minimum(returns.votes, 0), returns.votes)
        count = int(np.count_nonzero(fitting))
        # To a sensor that triangulates, whatever hides the target also casts a shadow, up to twice as wide as itself.
        silent = max(silent - 2 * np.count_nonzero(returns.hidden), 0.0)
        if count < LEAST_RETURNS:
            return Verification(votes, _UNSEEN * silent, count, 1.0, is_in_view=False)
        claimed = _claimed(clutter, self._rays.points_m(), returns.normals, fitting, returns.beside, self._gate_m)
        votes[returns.beside] -= claimed
        # A plane that hides the mesh from so near would cut through it.
        is_met = returns.faces >= 0
        sunk = (returns.hidden | returns.beside) & is_met & clutter.is_plane & (returns.distances_m < surface.radius_m)
        votes[sunk] = -1
        against = np.count_nonzero(returns.through | sunk) + claimed.sum() + _UNSEEN * silent
        is_in_view = bool(answering * count > _LEAST_VISIBLE * np.count_nonzero(is_met))
        least_m = max(_LEAST_RELIEF * surface.breadth_m, GATE_SIGMAS * clutter.roughness_m)
        misfit = float(returns.behind_m[fitting].std()) / max(self._relief_m(returns, fitting), least_m)
        return Verification(votes, _UNSEEN * silent, count, float(against) / count, is_in_view, misfit)

    def _relief_m(self, returns: _Returns, rows: Array) -> float:
        """The RMS height of the mesh, along those rays, above the quadric that fits it best."""
        x, y, z = (self._rays.directions[rows] * returns.predicted_m[rows, None] @ self._R_viewer_sensor.T).T
        x, y = x - x.mean(), y - y.mean()
        terms = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y]) * returns.cosines[rows, None]
        depths_m = z * returns.cosines[rows]
        return float(np.std(depths_m - terms @ np.linalg.lstsq(terms, depths_m, rcond=None)[0]))

    def _silence(self, surface: Surface, at: Placement, returns: _Returns) -> tuple[float, float, float]:
        """The returns that are missing; the share of the surface in the field that answered; the share in the field."""
        faces, cosines, fitting = returns.faces, returns.cosines, returns.fitting
        points, viewed = in_view(surface, at.pose, 60, self._R_viewer_sensor[2])
        seen = at.pose.place(points)
        inside = (self._off_axis(seen) < self._field_rad).all(axis=1)
        seen, viewed = seen[inside], viewed[inside]
        silent = np.isinf(self._tree.query(self._bearings(seen), distance_upper_bound=1.5 * self._gap_rad)[0])
        if silent.all():
            return 0.0, 0.0, 0.0
        seen, viewed = seen[silent], viewed[silent]
        slants = np.einsum("ni,ni->n", seen @ at.pose.R_frame_target, surface.normals[viewed]) / lengths(seen)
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
