"""A mesh with hinges, as a rigid surface at the angles in use; and the search for a hinge's angle in a scan."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from relnav_geometry.hinges import Hinge, turned_mesh
from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_geometry.symmetry import Symmetry, symmetry_of
from relnav_io.arrays import Array
from relnav_perception.lidar.icp import bvh, tracing
from relnav_perception.lidar.icp.ranges import LEAST_RETURNS
from relnav_perception.lidar.icp.rays import Rays, evenly, lengths
from relnav_perception.lidar.surface import Surface, made_ready, prepare

_GATE = 0.005
"""Of the target's size: how far from the part a return may lie, with a pose that the rest of the mesh gave."""
_MOST_RAYS = 400
"""Each is traced at every angle of the sweep, of which there are hundreds."""
_LEAST_SHARE = 0.6
"""An angle is shown if it explains a clear majority of the returns in the part's sweep that the body does not."""


@dataclass(frozen=True, eq=False)
class _Part:
    tree: bvh.Tree
    reach_m: float
    """Its greatest distance from the axis."""
    span_m: tuple[float, float]
    """Along the axis."""


class Articulated:
    def __init__(self, mesh: Mesh, hinges: tuple[Hinge, ...]) -> None:
        self._mesh = mesh
        self.hinges = hinges
        self.nominal = self._with_hinges(prepare(mesh), np.zeros(len(hinges)))
        """The nominal surface, with every hinge at zero."""

    @cached_property
    def symmetry(self) -> Symmetry:
        """A target with hinges is taken to have none."""
        return Symmetry(self._mesh.centroid_m, np.eye(3)[None]) if self.hinges else symmetry_of(self._mesh)

    @cached_property
    def body(self) -> Surface:
        """Without any hinged part."""
        return self._turned(np.full(len(self.hinges), np.nan))

    def at(self, angles_rad: Array) -> Surface:
        """A part whose angle is NaN is left out."""
        if not angles_rad.any():
            return self.nominal
        return self.body if np.isnan(angles_rad).all() else self._turned(angles_rad)

    def search(self, rays: Rays, pose: Pose, bias_m: float) -> tuple[Array, Array]:
        """Each hinge's likeliest angle, and whether the part's own returns show it. If they do not, it is only the
        angle nearest to zero at which the fewest returns pass through the part."""
        origins, directions = np.broadcast_arrays(*rays.in_target(pose))
        ranges_m, gate_m = rays.ranges_m - bias_m, _GATE * self.nominal.size_m
        body_m = tracing.sound(self.body.tree, origins, directions)[0]
        points = origins + directions * ranges_m[:, None]
        angles_rad, shown = np.zeros(len(self.hinges)), np.zeros(len(self.hinges), bool)
        for k, (hinge, part) in enumerate(zip(self.hinges, self._parts, strict=True)):
            along_m = (points - hinge.point_m) @ hinge.axis
            unexplained = (ranges_m < body_m - gate_m) & (lengths(hinge.velocities(points)) < part.reach_m + gate_m)
            unexplained &= (part.span_m[0] - gate_m < along_m) & (along_m < part.span_m[1] + gate_m)
            rows = evenly(len(points), _MOST_RAYS)
            beams = origins[rows], directions[rows], ranges_m[rows], body_m[rows]
            angles, step_rad = hinge.sweep(gate_m / part.reach_m), gate_m / part.reach_m
            for _ in range(2):
                behind = _behind(hinge, part, angles, *beams) / gate_m
                scores = np.sum(1 / (1 + behind**2) - (behind > 2), axis=1) - 1e-3 * abs(angles)
                best = int(scores.argmax())
                angles_rad[k] = angles[best]
                angles = angles[best] + step_rad * np.linspace(-1, 1, 17)
            fitting = np.count_nonzero((abs(behind[best]) < 1) & unexplained[rows])
            shown[k] = fitting >= max(LEAST_RETURNS / 2, _LEAST_SHARE * np.count_nonzero(unexplained[rows]))
        return angles_rad, shown

    @cached_property
    def _parts(self) -> list[_Part]:
        parts = []
        for hinge in self.hinges:
            mesh = self._mesh.take(np.isin(self._mesh.part, hinge.parts))
            along_m = (mesh.vertices - hinge.point_m) @ hinge.axis
            reach_m = max(float(lengths(hinge.velocities(mesh.vertices)).max()), 1e-9)
            parts.append(_Part(bvh.build(mesh)[0], reach_m, (along_m.min(), along_m.max())))
        return parts

    def _turned(self, angles_rad: Array) -> Surface:
        mesh = turned_mesh(self.hinges, self._mesh, np.nan_to_num(angles_rad))
        left_out = [hinge.parts for hinge, angle in zip(self.hinges, angles_rad, strict=True) if np.isnan(angle)]
        kept = ~np.isin(mesh.part, np.concatenate([[], *left_out]))
        surface = made_ready(mesh.take(kept) if left_out else mesh, self._mesh.loose_pieces[kept])
        return self._with_hinges(surface, np.nan_to_num(angles_rad))

    def _with_hinges(self, surface: Surface, angles_rad: Array) -> Surface:
        return replace(surface, hinges=self.hinges, angles_rad=angles_rad) if self.hinges else surface


def _behind(
    hinge: Hinge, part: _Part, angles_rad: Array, origins: Array, directions: Array, ranges_m: Array, body_m: Array
) -> Array:
    """For each angle and ray, how far behind the part the return lies. -Inf where the part is missed, or hidden."""
    starts = hinge.turned(origins, -angles_rad)
    ends = hinge.turned(origins + directions, -angles_rad)
    met_m = tracing.sound(part.tree, starts.reshape(-1, 3), (ends - starts).reshape(-1, 3))[0]
    met_m = met_m.reshape(len(angles_rad), -1)
    return np.where(met_m < body_m, ranges_m - met_m, -np.inf)


@lru_cache(maxsize=4)
def articulated(mesh: Mesh, hinges: tuple[Hinge, ...]) -> Articulated:
    return Articulated(mesh, hinges)
