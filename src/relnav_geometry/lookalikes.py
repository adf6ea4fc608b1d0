"""Partial symmetries: turns that put many of a target's markers where others were, and much of its surface too.

A hexagonal bus has five, whatever is mounted on it. Corners cannot tell such a pose from the true one.
"""

from itertools import permutations

import numpy as np
from scipy.spatial import cKDTree

from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.symmetry import EQUAL, SelfOverlap
from relnav_geometry.target import Target
from relnav_io.arrays import Array

_MOST_MARKERS = 24
"""The number of their triangles grows with its cube."""
_MOST = 7
"""Each costs the detector an alignment. An octagonal bus has this many."""
_LEAST_OVERLAP = 0.3
"""With less of the surface in place, the edges tell the two poses apart at once."""
_DISTINCT_RAD = np.radians(20)
"""Under the 30 degrees of a twelve-sided bus, and over what the markers' tolerance allows."""


def _frames(triangles: Array) -> Array:
    """(n, 3, 3), whose columns are along each triangle's first side, across it, and along its normal."""
    along, other = (triangles[:, k] - triangles[:, 0] for k in (1, 2))
    normal = np.cross(along, other)
    axes = np.stack([along, np.cross(normal, along), normal], axis=2)
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _congruences(points_m: Array, tolerance_m: float) -> tuple[Array, Array]:
    """The rotation and the shift that take each broad triangle of those points onto each other one with its sides."""
    rows = np.array(list(permutations(range(len(points_m)), 3)), int).reshape(-1, 3)
    triangles = points_m[rows]
    sides = triangles - np.roll(triangles, 1, axis=1)
    lengths_m = np.linalg.norm(sides, axis=2)
    is_broad = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) > 20 * tolerance_m * lengths_m.max(axis=1)
    rows, triangles = rows[is_broad], triangles[is_broad]
    pairs = cKDTree(lengths_m[is_broad]).query_pairs(tolerance_m, output_type="ndarray")
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    one, other = pairs[(np.diff(rows[pairs[:, 0]], axis=1) > 0).all(axis=1)].T
    frames, centres_m = _frames(triangles), triangles.mean(axis=1)
    R = frames[other] @ frames[one].swapaxes(1, 2)
    return R, centres_m[other] - np.einsum("nij,nj->ni", R, centres_m[one])


def lookalikes(target: Target) -> list[Pose]:
    """Each is a motion of the target in its own frame. Those that keep the most of its surface come first."""
    markers_m, tolerance_m = target.markers_m[:_MOST_MARKERS], EQUAL.tolerance * target.size_m
    R, shifts_m = _congruences(markers_m, tolerance_m)
    moved_m = markers_m @ R.swapaxes(1, 2) + shifts_m[:, None]
    kept = (cKDTree(markers_m).query(moved_m)[0] < 2 * tolerance_m).sum(axis=1)
    found = [Pose(np.eye(3), np.zeros(3))]
    # Three markers are kept by construction, so it takes a fourth to mean anything.
    for k in np.argsort(-kept, kind="stable")[: np.count_nonzero(kept > 3)]:
        if all(apart_rad(motion := Pose(R[k], shifts_m[k]), other) > _DISTINCT_RAD for other in found):
            found.append(motion)
    if len(found) == 1:
        return []
    overlap = SelfOverlap(target.require_mesh())
    ranked = sorted(((overlap.share(motion), motion) for motion in found[1:]), key=lambda pair: -pair[0])
    return [motion for share, motion in ranked[:_MOST] if share > _LEAST_OVERLAP]
