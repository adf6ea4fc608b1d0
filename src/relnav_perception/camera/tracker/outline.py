"""What a placement shows of the mesh: points of its contour and creases, and points of its surface."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from relnav_geometry.hinges import turned_mesh
from relnav_geometry.kernels import inner, kernel
from relnav_geometry.mesh import MAIN_BODY
from relnav_geometry.raycast import cast, view
from relnav_geometry.rotations import add, cross, dot, put, triple
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.edges import CREASE_COSINE, edges_of
from relnav_perception.camera.tracker.lit import LitRegion
from relnav_perception.camera.tracker.placement import Placement, Projector

SILHOUETTE, STEP, CREASE = range(3)
"""The kinds of edge: against the background, against a farther part of the target, and between two faces."""
_STATIONS = 600
"""The points that are tested. About half are hidden."""
_LIT_STATIONS = 4 * _STATIONS
"""Those from which the lit ones are chosen. They are then about as far apart as a search line is wide."""
_MOST_POINTS = 220
"""More would add cost and, as neighbours share their errors, little information."""
_THINNING = 20
"""This leaves enough points to tell how far a covariance moves the image."""
_MOST_EDGES = 60_000
"""Only a mesh's longest edges are used, which bounds the cost of a fine mesh."""
_STEP_ASIDES = 6.0
"""A surface is another one if it lies this many times farther behind than the probe is aside."""


@dataclass(frozen=True, eq=False)
class EdgePoints:
    points_m: Array
    """On the mesh as it is drawn."""
    edge: Array
    hinge: Array
    across: Array
    """The direction across each edge and the line of sight, in the camera's axes. It points off the nearer side."""
    along: Array
    kind: Array

    def __len__(self) -> int:
        return len(self.kind)


class Shape:
    """A mesh, with its edges."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.mesh = mesh = target.require_mesh()
        self.edges, self.is_sharp = edges_of(mesh, _MOST_EDGES)
        self.vertex_hinge = np.full(len(mesh.vertices), -1)
        for k, hinge in enumerate(target.hinges):
            self.vertex_hinge[mesh.vertices_of(hinge.parts)] = k
        self.face_hinge = self.vertex_hinge[mesh.faces[:, 0]]
        self.edge_hinge = self.vertex_hinge[self.edges[:, 0]]
        vertex_piece = np.full(len(mesh.vertices), MAIN_BODY)
        vertex_piece[mesh.faces] = mesh.loose_pieces[:, None]
        self.edge_piece = vertex_piece[self.edges[:, 0]]


shape_of = lru_cache(maxsize=2)(Shape)


class MeshView:
    """The mesh from one placement. It serves for others nearby too, since what is hidden changes slowly."""

    def __init__(
        self, shape: Shape, projector: Projector, placement: Placement, is_used: Array, lit: LitRegion | None = None
    ) -> None:
        """`is_used` says for each hinge, and last for the body, whether its edges are wanted. Given a `lit` region,
        the points are spent on that alone."""
        mesh, pose = turned_mesh(shape.target.hinges, shape.mesh, placement.angles_rad), placement.pose
        self.placement = placement
        self._shape = shape
        self._focal_px = projector.focal_px
        reach = 1.1 * float(np.abs(projector.field).max())
        self._seen = view(mesh, pose.R_frame_target, pose.position_m, cells=24, reach=reach)
        placed = pose.place(mesh.vertices)
        edges = shape.edges, shape.is_sharp, is_used[shape.edge_hinge]
        stations = _stations(placed, shape.mesh.vertices, *edges, projector.field, _LIT_STATIONS if lit else _STATIONS)
        if lit:
            rows = np.flatnonzero(lit.holds(stations[2]))
            rows = rows[:: len(rows) // _STATIONS + 1]
            stations = stations[0][rows], stations[1][rows], stations[2][rows], stations[3][rows]
        self._edge, self._drawn_m, self._points, self._along = stations
        self._rays = self._points[:, :2] / self._points[:, 2:]
        self._depths_m = cast(self._seen, self._rays)[1]
        left, top, per_x, per_y, cells = self._seen.grid
        self._low = np.maximum((left, top), projector.field[:2])
        self._high = np.minimum((left + cells / per_x, top + cells / per_y), projector.field[2:])
        self.size_px = max(float((self._high - self._low).max()) * projector.focal_px, 1.0)
        """The longer side of the box around what is in the frame."""

    def share_in(self, lit: LitRegion) -> float:
        """Give the share of the edges that lie in that region."""
        return np.count_nonzero(lit.holds(self._points)) / max(len(self._points), 1)

    def some_points(self) -> tuple[Array, Array]:
        """Give a few points of the edges, hidden or not, and the hinge of each."""
        return self._drawn_m[::_THINNING].copy(), self._shape.edge_hinge[self._edge[::_THINNING]]

    def edge_points(self, aside_px: float) -> EdgePoints:
        """Give the points that nothing hides, and whose surfaces differ that far to the two sides."""
        aside = aside_px / self._focal_px
        sides, probes = _probes(self._points, self._along, aside)
        faces = cast(self._seen, probes)[0]
        kept, kind, across = _classified(self._points, self._depths_m, sides, probes, faces, self._seen.planes, aside)
        edge = self._edge[kept]
        return EdgePoints(self._drawn_m[kept], edge, self._shape.edge_hinge[edge], across, self._along[kept], kind)

    def surface_points(self, count: int, clear_px: float) -> tuple[Array, Array, Array]:
        """Cast about that many rays, and give the points of the body that they hit, in `target`; the normals there;
        and whether the surface goes on unbroken for `clear_px` around each."""
        sides = np.maximum(self._high - self._low, 1e-9)
        spacing = np.sqrt(sides.prod() / count)
        columns, rows = (np.arange(low + spacing / 2, high, spacing) for low, high in zip(self._low, self._high))  # noqa: B905
        rays = np.column_stack([np.tile(columns, len(rows)), np.repeat(rows, len(columns))])
        faces, depths_m = cast(self._seen, rays)
        on_body = ((faces >= 0) & (self._shape.face_hinge[faces] < 0)).nonzero()[0]
        rays, faces, depths_m = rays[on_body], faces[on_body], depths_m[on_body, None]
        clear = clear_px / self._focal_px
        around = rays[:, None] + clear * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
        around_m = cast(self._seen, around.reshape(-1, 2))[1].reshape(-1, 4)
        is_unbroken = (np.abs(around_m - depths_m) < _STEP_ASIDES * clear * depths_m).all(axis=1)
        pose = self.placement.pose
        points_m = (np.column_stack([rays * depths_m, depths_m]) - pose.position_m) @ pose.R_frame_target
        return points_m, self._shape.mesh.normals[faces], is_unbroken


@inner
def _clipped(a: tuple[float, float, float], b: tuple[float, float, float], field: Array) -> tuple[float, float]:
    """Give the shares of the way from a to b between which an edge is in the frame (Liang and Barsky)."""
    first, last = 0.0, 1.0
    for side in range(4):
        sign = 1.0 if side < 2 else -1.0
        at_a, at_b = sign * (a[side % 2] - field[side] * a[2]), sign * (b[side % 2] - field[side] * b[2])
        if at_a <= 0 and at_b <= 0:
            return 0.0, 0.0
        if at_a < 0:
            first = max(first, at_a / (at_a - at_b))
        elif at_b < 0:
            last = min(last, at_a / (at_a - at_b))
    return first, last


@kernel
def _stations(
    placed: Array, drawn_m: Array, edges: Array, is_sharp: Array, is_used: Array, field: Array, most: int
) -> tuple[Array, Array, Array, Array]:
    """Space points evenly in the image along the creases and the contour, which is where both faces of an edge lie on
    one side of it. Give each one's edge, its place as drawn and in the camera's frame, and the edge's direction."""
    spans = np.empty((len(edges), 4))
    count, total = 0, 0.0
    for e in range(len(edges)):
        a, b = triple(placed[edges[e, 0]], 0), triple(placed[edges[e, 1]], 0)
        plane = cross(a, b)
        is_contour = dot(plane, triple(placed[edges[e, 2]], 0)) * dot(plane, triple(placed[edges[e, 3]], 0)) > 0
        if is_used[e] and (is_sharp[e] or is_contour):
            first, last = _clipped(a, b, field)
            p, q = add(a, add(b, a, -1.0), first), add(a, add(b, a, -1.0), last)
            if last > first and min(p[2], q[2]) > 0:
                length = np.hypot(p[0] / p[2] - q[0] / q[2], p[1] / p[2] - q[1] / q[2])
                put(spans[count], 0, (float(e), first, last, length))
                count += 1
                total += length
    stations = most if total > 0 else 0
    edge = np.empty(stations, np.int64)
    on_mesh, points, along = np.empty((stations, 3)), np.empty((stations, 3)), np.empty((stations, 3))
    span, passed = 0, 0.0
    for n in range(stations):
        wanted = (n + 0.5) / stations * total
        while span < count - 1 and passed + spans[span, 3] < wanted:
            passed += spans[span, 3]
            span += 1
        edge[n] = e = int(spans[span, 0])
        a, first, last = triple(placed[edges[e, 0]], 0), spans[span, 1], spans[span, 2]
        way = add(triple(placed[edges[e, 1]], 0), a, -1.0)
        seen = (wanted - passed) / spans[span, 3]
        near, far = a[2] + first * way[2], a[2] + last * way[2]
        share = first + (last - first) * seen * near / (seen * near + (1 - seen) * far)
        put(points[n], 0, add(a, way, share))
        put(along[n], 0, way)
        start = triple(drawn_m[edges[e, 0]], 0)
        put(on_mesh[n], 0, add(start, add(triple(drawn_m[edges[e, 1]], 0), start, -1.0), share))
    return edge, on_mesh, points, along


@kernel
def _probes(points: Array, along: Array, aside: float) -> tuple[Array, Array]:
    """Give each edge's unit normal among the rays, and a ray to each side of it."""
    sides, probes = np.empty((len(points), 2)), np.empty((2 * len(points), 2))
    for n in range(len(points)):
        plane = cross(triple(points[n], 0), triple(along[n], 0))
        for i in range(2):
            sides[n, i] = plane[i] / (np.hypot(plane[0], plane[1]) + 1e-300)
            probes[2 * n, i] = points[n, i] / points[n, 2] + aside * sides[n, i]
            probes[2 * n + 1, i] = points[n, i] / points[n, 2] - aside * sides[n, i]
    return sides, probes


@inner
def _plane(planes: Array, face: int) -> tuple[float, float, float]:
    """Give the vector whose product with a ray is one over the depth at which it meets a face's plane."""
    if face < 0:
        return 0.0, 0.0, 0.0
    return add(add(triple(planes[face], 0), triple(planes[face], 3), 1.0), triple(planes[face], 6), 1.0)


@kernel
def _classified(
    points: Array, depths_m: Array, sides: Array, probes: Array, faces: Array, planes: Array, aside: float
) -> tuple[Array, Array, Array]:
    """Give an even choice of the points that show as edges, with their kinds and the directions across them.

    One side's plane must pass through the point, or the edge is of a part too thin to show.
    """
    kept, kind = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    across = np.zeros((len(points), 3))
    count = 0
    for n in range(len(points)):
        point = triple(points[n], 0)
        if depths_m[n] < point[2] * (1 - aside):
            continue
        one, other = _plane(planes, faces[2 * n]), _plane(planes, faces[2 * n + 1])
        # Each plane's depth along the point's ray, as a share by which it lies behind the point.
        behind_one, behind_other = abs(1 - dot(one, point)), abs(1 - dot(other, point))
        sign = 1.0
        if behind_one < behind_other:
            one, other, behind_one, behind_other, sign = other, one, behind_other, behind_one, -1.0
        if behind_other > _STEP_ASIDES * aside:
            continue
        if min(faces[2 * n], faces[2 * n + 1]) < 0:
            kind[count] = SILHOUETTE
        elif behind_one > 2 * _STEP_ASIDES * aside:
            kind[count] = STEP
        elif dot(one, other) < CREASE_COSINE * np.sqrt(dot(one, one) * dot(other, other)):
            kind[count] = CREASE
        else:
            continue
        kept[count] = n
        put(across[count], 0, (sign * sides[n, 0], sign * sides[n, 1], 0.0))
        count += 1
    chosen = min(count, _MOST_POINTS)
    for n in range(chosen):
        source = n * count // chosen
        kept[n], kind[n] = kept[source], kind[source]
        put(across[n], 0, triple(across[source], 0))
    return kept[:chosen], kind[:chosen], across[:chosen]
