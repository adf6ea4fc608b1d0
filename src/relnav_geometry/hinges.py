"""Parts that turn about an axis, such as a solar array. The mesh and the markers are drawn at an angle of zero."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import field_validator

from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Fit, Pose, refine
from relnav_io.arrays import Array
from relnav_io.errors import InputError, suggestion
from relnav_io.settings import Settings, Vector

_SWEEP_STEP_RAD = math.radians(2)
_CAUCHY_SIGMAS = 3.0
_AGREEING_SIGMAS = 4.0


class HingeFile(Settings):
    axis: Vector
    """Its direction, in `target`. A positive angle is a right-handed turn about it."""
    point_m: Vector = (0.0, 0.0, 0.0)
    """Any point on the axis."""
    range_deg: tuple[float, float] = (-180.0, 180.0)
    """The least and the greatest angle, from where the part is drawn."""
    parts: tuple[str, ...] = ()
    """What turns: the `name` of boxes and cylinders, or of a mesh file's objects, groups or nodes."""
    markers: tuple[str, ...] = ()
    """The markers that turn with them."""

    @field_validator("axis")
    @classmethod
    def _has_a_direction(cls, axis: Vector) -> Vector:
        if not any(axis):
            raise ValueError("is zero; give a direction, such as [1, 0, 0]")
        return axis

    @field_validator("range_deg")
    @classmethod
    def _in_order(cls, span: tuple[float, float]) -> tuple[float, float]:
        if not (-360 <= span[0] < span[1] <= min(span[0] + 360, 360)):
            raise ValueError("give [least, greatest], at most a whole turn apart")
        return span


@dataclass(frozen=True, eq=False)
class Hinge:
    name: str
    axis: Array
    point_m: Array
    range_rad: tuple[float, float]
    parts: Array
    markers: Array
    """Indices among the mesh's parts, and among the target's markers."""

    @property
    def label(self) -> str:
        """Of its angle, in the status."""
        return f"hinge_{self.name}_rad"

    @property
    def rate_label(self) -> str:
        return f"hinge_{self.name}_rad_s"

    @property
    def has_stops(self) -> bool:
        """One whose range is a whole turn can go round and round."""
        return not math.isclose(self.range_rad[1] - self.range_rad[0], math.tau)

    def turned(self, points_m: Array, angles_rad: Array | float) -> Array:
        """(n, 3) points after each turn, as (..., n, 3). This is Rodrigues' formula."""
        angles = np.asarray(angles_rad)[..., None, None]
        across = self.velocities(points_m)
        return np.asarray(points_m + np.sin(angles) * across + (1 - np.cos(angles)) * self._crossed(across))

    def velocities(self, points_m: Array) -> Array:
        """Each point's derivative by the angle."""
        return self._crossed(points_m - self.point_m)

    def sweep(self, step_rad: float) -> Array:
        """Angles across the range, at most that far apart."""
        low, high = self.range_rad
        return np.linspace(low, high, math.ceil((high - low) / step_rad) + 1)

    def _crossed(self, vectors: Array) -> Array:
        x, y, z = self.axis.tolist()
        return np.asarray(vectors @ np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]]))


def resolved(files: dict[str, HingeFile], marker_names: Sequence[str], mesh: Mesh | None) -> tuple[Hinge, ...]:
    """With each name looked up. An error names its key."""
    taken: set[tuple[str, str]] = set()

    def indices(key: str, kind: str, wanted: Sequence[str], known: Sequence[str]) -> Array:
        for name in wanted:
            if not name or name not in known:
                hint = suggestion(name, sorted(set(known) - {""})) if any(known) else "none has a name"
                raise InputError(f"{key}.{kind}s: there is no {kind} {name!r}; {hint}")
            if (kind, name) in taken:
                raise InputError(f"{key}.{kind}s: {name!r} is named twice; it can turn on one hinge only")
            taken.add((kind, name))
        return np.flatnonzero([name in wanted for name in known])

    hinges = []
    for name, file in files.items():
        key, axis = f"hinges.{name}", np.array(file.axis) / np.abs(file.axis).max()
        parts = indices(key, "part", file.parts, mesh.part_names if mesh else ())
        markers = indices(key, "marker", file.markers, marker_names)
        if not (len(parts) or (len(markers) and not mesh)):
            raise InputError(f"{key}.{'parts' if mesh else 'markers'}: is missing; name what turns")
        low, high = map(math.radians, file.range_deg)
        hinges.append(Hinge(name, axis / np.linalg.norm(axis), np.array(file.point_m), (low, high), parts, markers))
    if mesh and sum(len(hinge.parts) for hinge in hinges) == len(mesh.finish):
        raise InputError("hinges: every part turns; one must stay, to define the frame")
    if 0 < sum(len(hinge.markers) for hinge in hinges) > len(marker_names) - 4:
        raise InputError("hinges: at least 4 markers must not turn, to give the pose")
    return tuple(hinges)


def turned_markers(hinges: Sequence[Hinge], markers_m: Array, angles_rad: Array) -> Array:
    """(..., markers, 3), for (..., hinges) angles."""
    turned = np.empty((*angles_rad.shape[:-1], *markers_m.shape))
    turned[:] = markers_m
    for k, hinge in enumerate(hinges):
        turned[..., hinge.markers, :] = hinge.turned(markers_m[hinge.markers], angles_rad[..., k])
    return turned


def turned_mesh(hinges: Sequence[Hinge], mesh: Mesh, angles_rad: Array) -> Mesh:
    if not angles_rad.any():
        return mesh
    vertices = mesh.vertices.copy()
    for hinge, angle_rad in zip(hinges, angles_rad.tolist(), strict=True):
        moving = mesh.vertices_of(hinge.parts)
        vertices[moving] = hinge.turned(vertices[moving], angle_rad)
    return replace(mesh, vertices=vertices)


def angle_from_rays(
    hinge: Hinge, pose: Pose, points_m: Array, rays: Array, covariances: Array
) -> tuple[float, float, int]:
    """Give the angle that best puts the part's nominal points on their rays, its sigma, and how many of them agree.

    It is searched over the whole range, under heavy-tailed errors.
    """
    precisions = np.linalg.inv(covariances)

    def projected(angles_rad: Array) -> Array:
        placed = pose.place(hinge.turned(points_m, angles_rad))
        return np.asarray(placed[..., :2] / np.maximum(placed[..., 2:], 1e-9))

    def squares(offsets: Array) -> Array:
        return np.asarray(np.einsum("ani,nij,anj->an", offsets, precisions, offsets))

    angles, step_rad = hinge.sweep(_SWEEP_STEP_RAD), _SWEEP_STEP_RAD
    for _ in range(2):
        seen = projected(angles)
        residuals = squares(rays - seen)
        best = int(np.log1p(residuals / _CAUCHY_SIGMAS**2).sum(axis=1).argmin())
        angle_rad, step_rad = float(angles[best]), step_rad / 20
        angles = angle_rad + step_rad * np.arange(-20, 21)
    agree = residuals[best] < _AGREEING_SIGMAS**2
    information = squares(np.diff(seen[:2], axis=0) / (20 * step_rad))[0] @ agree
    return angle_rad, 1 / math.sqrt(information + 1e-12), int(np.count_nonzero(agree))


def refine_hinged(
    hinges: Sequence[Hinge],
    markers_m: Array,
    start: Pose,
    angles_rad: Array,
    seen: tuple[Array, Array, Array],
) -> tuple[Fit | None, Array]:
    """PnP with the angles free, by turns. `seen` is each corner's marker, ray and covariance.

    The pose is first taken from the fixed markers alone, if they are enough. An angle that nothing shows is kept.
    """
    marker, rays, covariances = seen
    angles_rad = angles_rad.copy()
    on_hinge = [(marker[:, None] == hinge.markers).any(axis=1) for hinge in hinges]
    if on_hinge and (moving := np.any(on_hinge, axis=0)).any():
        fixed = refine(start, markers_m[marker[~moving]], rays[~moving], covariances[~moving])
        if fixed and np.count_nonzero(~moving) >= 4:
            start, covariances_from_body = fixed.pose, covariances + _spread(fixed, markers_m[marker])
        else:
            covariances_from_body = covariances
        for k, (hinge, rows) in enumerate(zip(hinges, on_hinge, strict=True)):
            if rows.any():
                points_m = markers_m[marker[rows]]
                angle_rad, _, agreeing = angle_from_rays(
                    hinge, start, points_m, rays[rows], covariances_from_body[rows]
                )
                angles_rad[k] = angle_rad if agreeing else angles_rad[k]
    return refine(start, turned_markers(hinges, markers_m, angles_rad)[marker], rays, covariances), angles_rad


def _spread(fit: Fit, points_m: Array) -> Array:
    """What the pose's covariance adds to that of each point's ray."""
    placed = fit.pose.place(points_m)
    by_point = np.zeros((len(placed), 2, 3))
    by_point[:, (0, 1), (0, 1)] = 1
    by_point[:, :, 2] = -placed[:, :2] / placed[:, 2:]
    by_point /= placed[:, 2:, None]
    jacobian = np.concatenate([by_point, np.cross((placed - fit.pose.position_m)[:, None], by_point)], axis=2)
    return np.asarray(jacobian @ fit.covariance @ jacobian.swapaxes(1, 2))
