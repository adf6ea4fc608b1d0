"""Separating a scene into its background and candidates of about the target's size.

The cloud is averaged over voxels, which are joined to their nearest neighbours. A connected plane that is longer than
the target is background: a table, a wall or a floor. No face of the target can be so long. What is left falls into
clusters (Euclidean cluster extraction), and those into patches at concave creases, where one object touches another.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from relnav_io.arrays import Array
from relnav_perception.lidar.icp.ranges import GATE_SIGMAS, GRAZING_COSINE, LEAST_RETURNS
from relnav_perception.lidar.icp.rays import Rays, evenly, lengths
from relnav_perception.lidar.search.scene import Scene, planes, voxels
from relnav_perception.lidar.surface import Surface

_NEIGHBOURS = 9
"""A voxel and the ring around it."""
_MOST_VOXELS = 8000
"""This bounds the cost of a cloud. It is the area of some fifty targets."""
_MOST_PLANES = 8
"""A table, and the walls and furniture behind it."""
_PLANE_TRIALS = 48
"""With these, RANSAC finds a plane that holds a tenth of the voxels with a probability of 99 %."""
CREASE_COSINE = np.cos(np.radians(30))
"""Normals that differ by more than this belong to different surfaces. Noise alone turns them by a third as much."""
_FALSE_SHARE = 0.05
"""So many false returns may line up as a plane, or join one, by chance. Four times as many may lie scattered."""


@dataclass(frozen=True, eq=False)
class Segments:
    """The arrays but the first have a row for each voxel."""

    voxel: Array
    """For each ray, its voxel, or -1 if that was left out."""
    scene: Scene
    is_plane: Array
    is_background: Array
    """Whether the voxel is of a plane or a cluster that is longer than the target."""
    patch: Array
    """A label shared by one plane, or by the part of a cluster that no concave crease divides."""
    places: list[Array]
    """The voxels of each place where the target may be."""
    weights: Array
    """For each place, how likely that is, up to a common factor."""

    def of_rays(self, values: Array, missing: float) -> Array:
        """Each ray's value, from its voxel's."""
        return np.asarray(np.append(values, np.array(missing, values.dtype))[self.voxel])


def segment(rays: Rays, surface: Surface, step_m: float) -> Segments | None:
    """None if the cloud holds no more than the target could fill, as in orbit."""
    returns_m, voxel_m = rays.points_m(), 2 * step_m
    distances_m = lengths(returns_m - np.median(returns_m[evenly(len(rays), 1000)], axis=0))
    is_compact = np.mean(distances_m > 2 * surface.radius_m) < 4 * _FALSE_SHARE
    points, counts, voxel = voxels(returns_m, voxel_m)
    if len(points) < LEAST_RETURNS:
        return None
    kept = _fullest(counts)
    renumbered = np.full(len(points), -1)
    renumbered[kept] = np.arange(len(kept))
    points = points[kept]

    gaps_m, neighbours = cKDTree(points, balanced_tree=False).query(points, _NEIGHBOURS)
    scene = Scene(points, *planes(points[neighbours], passes=1)[1:])
    edges = _edges(gaps_m, neighbours, voxel_m)
    plane = _background_planes(scene, edges, step_m, _longest_m(surface, voxel_m))
    is_plane = plane >= 0
    if is_compact and counts[kept][is_plane].sum() < _FALSE_SHARE * len(rays):
        return None

    # Mixed pixels hang between an edge and what is behind it, along the line of sight, and would join the two.
    is_facing = -np.einsum("ni,ni->n", scene.normals, points) > GRAZING_COSINE * lengths(points)
    inner = edges[:, (is_facing & ~is_plane)[edges].all(axis=0)]
    cluster = _components(inner, len(points))
    is_background = is_plane | _is_wider(points, cluster, _longest_m(surface, voxel_m))[cluster]
    patch = np.where(is_plane, len(points) + plane, _components(inner[:, ~_is_concave(scene, inner)], len(points)))
    returns = np.where(is_plane, 0, counts[kept])
    places, weights = _places(points, returns, patch, edges, surface, voxel_m)
    return Segments(renumbered[voxel], scene, is_plane, is_background, patch, places, weights)


def _places(
    points: Array, returns: Array, patch: Array, edges: Array, surface: Surface, voxel_m: float
) -> tuple[list[Array], Array]:
    """Each patch is a place. One that is longer than the target is cut into several by a grid.

    A place weighs more as it covers more of the target's silhouette, is better resolved, and stands freer. The last
    tells an object from a rough piece of a wall, which touches other patches all around.
    """
    sizes, length_m = np.bincount(patch), _lengths_m(points, patch)
    touching = np.unique(edges[0, patch[edges[0]] != patch[edges[1]]])
    contact = np.bincount(patch[touching], minlength=len(sizes)) / (4 * np.sqrt(sizes + 1))
    fitting = np.minimum(_longest_m(surface, voxel_m) / (length_m + 1e-300), 1)
    cell = np.where(fitting[patch] < 1, voxels(points, 2 * surface.radius_m)[2] + 1, 0)
    label = np.unique(patch * (len(points) + 1) + cell, return_inverse=True)[1]
    rows = np.flatnonzero(np.bincount(label, returns)[label] >= LEAST_RETURNS)
    places = _groups(rows, label[rows]) if len(rows) else []
    silhouette = (surface.breadth_m / voxel_m) ** 2
    weights = [
        min(len(place) / silhouette, 1)
        * np.sqrt(returns[place].mean())
        * fitting[patch[place[0]]]
        * np.exp(-2 * contact[patch[place[0]]])
        for place in places
    ]
    return places, np.array(weights)


def _longest_m(surface: Surface, voxel_m: float) -> float:
    """The longest that the target can look, with a voxel at each end for noise and the beam's width."""
    return 2 * (surface.radius_m + voxel_m)


def _fullest(counts: Array) -> Array:
    """Of too many voxels, those with the fewest returns go. They are the farthest, where a target is least resolved."""
    if len(counts) <= _MOST_VOXELS:
        return np.arange(len(counts))
    return np.sort(np.argsort(-counts, kind="stable")[:_MOST_VOXELS])


def _groups(rows: Array, labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)


def _edges(gaps_m: Array, neighbours: Array, voxel_m: float) -> Array:
    """(2, n) pairs of neighbours that lie no further apart than the returns around either of them do."""
    reach_m = 2 * np.maximum(gaps_m[:, _NEIGHBOURS // 2], voxel_m)
    first, column = np.nonzero(gaps_m[:, 1:] < np.minimum(reach_m[:, None], reach_m[neighbours[:, 1:]]))
    return np.array([first, neighbours[first, column + 1]])


def _components(edges: Array, count: int) -> Array:
    """The edges are in order of their first voxel, as a compressed sparse row has them."""
    starts = np.append(0, np.bincount(edges[0], minlength=count).cumsum())
    graph = csr_array((np.ones(edges.shape[1]), edges[1].copy(), starts), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def _from_centroids_m(points: Array, labels: Array) -> Array:
    sums = np.column_stack([np.bincount(labels, column) for column in points.T])
    return lengths(points - sums[labels] / np.bincount(labels)[labels, None])


def _is_wider(points: Array, labels: Array, length_m: float) -> Array:
    """Whether each group is longer than that, and not just by a few false returns that happen to join it."""
    outside = np.bincount(labels, _from_centroids_m(points, labels) > length_m / 2)
    return np.asarray((_lengths_m(points, labels) > length_m) & (outside > _FALSE_SHARE * np.bincount(labels)))


def _lengths_m(points: Array, labels: Array) -> Array:
    """Each group's greatest distance from its outermost point, which is never more than its diameter."""
    order = np.argsort(_from_centroids_m(points, labels))
    outermost = np.zeros(labels.max() + 1, np.int64)
    outermost[labels[order]] = order
    length_m = np.zeros(len(outermost))
    np.maximum.at(length_m, labels, lengths(points - points[outermost[labels]]))
    return length_m


def _is_concave(scene: Scene, edges: Array) -> Array:
    """Objects that touch meet in a concave crease, where the normals lean toward each other (Stein et al.)."""
    first, second = scene.normals[edges]
    apart = scene.points_m[edges[1]] - scene.points_m[edges[0]]
    is_crease = np.einsum("ni,ni->n", first, second) < np.sqrt((1 + CREASE_COSINE) / 2)
    return np.asarray(is_crease & (np.einsum("ni,ni->n", second - first, apart) < 0))


def _background_planes(scene: Scene, edges: Array, step_m: float, longest_m: float) -> Array:
    """For each voxel, the number of its plane, or -1. The planes are found one after another by RANSAC."""
    points, normals = scene.points_m, scene.normals
    tolerance_m = np.clip(GATE_SIGMAS * scene.roughness_m, step_m, 2 * step_m)
    plane, is_untried = np.full(len(points), -1), np.ones(len(points), bool)
    for number in range(_MOST_PLANES):
        left = np.flatnonzero(is_untried)
        if len(left) < LEAST_RETURNS or np.linalg.norm(np.ptp(points[left], axis=0)) < longest_m:
            break
        trials, voters = left[evenly(len(left), _PLANE_TRIALS)], left[evenly(len(left), 1000)]
        heights = points[voters] @ normals[trials].T - np.einsum("ni,ni->n", points[trials], normals[trials])
        agrees = (abs(heights) < tolerance_m[voters, None]) & (normals[voters] @ normals[trials].T > CREASE_COSINE)
        best = agrees.sum(axis=0).argmax()
        inliers = np.append(voters[agrees[:, best]], trials[best])
        for _ in range(3):
            if len(inliers) < _NEIGHBOURS:
                return plane
            (middle,), (normal,), _ = planes(points[None, inliers[evenly(len(inliers), 500)]], passes=1)
            is_level = (abs(points @ normal - middle @ normal) < tolerance_m) & (plane < 0)
            is_on = is_level & (normals @ normal > CREASE_COSINE)
            inliers = np.flatnonzero(is_on)
        is_untried[inliers] = False
        is_untried[trials[best]] = False
        if not len(inliers):
            continue
        piece = _components(edges[:, is_on[edges[0]] & is_on[edges[1]]], len(points))[inliers]
        is_wide = np.zeros(len(points), bool)
        is_wide[inliers] = _is_wider(points[inliers], piece, longest_m)[piece]
        # Beside a crease the normals are wrong, so the plane takes in its level neighbours whatever their normals.
        is_wide[edges[0, is_wide[edges[1]] & is_level[edges[0]]]] = True
        plane[is_wide] = number
        is_untried &= ~is_wide
    return plane
