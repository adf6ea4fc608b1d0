"""The target: its markers, its mass and its shape."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator

from relnav_geometry.hinges import Hinge, HingeFile, resolved, turned_markers, turned_mesh
from relnav_geometry.mesh import Box, Cylinder, Mesh, assemble, read_mesh
from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit, suggestion
from relnav_io.files import check_file, check_version, read_yaml
from relnav_io.meshes import LARGEST_CRAFT_M, check_format, check_length, is_mesh_file
from relnav_io.settings import Inertia, Settings, Vector, validate

FORMAT_VERSION = 1
UNKNOWN = "unknown"
"""As a scenario's `target`, it says that no shape is known."""
_BUNDLED = Path(__file__).parent / "targets"
_STATED_CENTRE_SIGMA = 0.02
_CENTROID_SIGMA = 0.25
"""Of the centre of mass, as shares of the target's length."""
_FIRST_GUESS_M = 10.0
"""The size of an unknown target until it has been seen. It sizes displays, and no track starts from it."""
_COUNTED = {"markers_m": "markers", "frames": "frames on a target", "hinges": "hinges"}
"""The keys that have a limit, and its name."""
_FACES_A_BOX, _FACES_A_SIDE = 12, 4


class BodyFrame(Settings):
    position_m: Vector
    """Its origin, in `target`."""
    rpy_deg: Vector = (0.0, 0.0, 0.0)
    """Turns its axes into those of `target`."""


class TargetFile(Settings):
    format_version: int = FORMAT_VERSION
    """Version of this file's format."""
    name: str = "target"
    """Shown in reports, and stored in a model trained for this target."""
    markers_m: dict[str, Vector] = {}
    """Each corner's name and its position in `target`: at least four. A LiDAR alone needs a shape and no markers."""
    mass_kg: PositiveFloat | None = None
    """For the record. Navigation needs only the inertia's ratios."""
    inertia_kg_m2: Inertia | None = None
    """About the centre of mass, in `target` axes. Left out, the filter learns it from nothing."""
    centre_of_mass_m: Vector | None = None
    """In `target`. By default the origin; for a bare mesh, the centroid of its surface."""
    centre_of_mass_sigma_m: NonNegativeFloat | None = None
    """On each axis. By default 2 % of the target's length, or 25 % for a bare mesh."""
    scale_sigma: float = Field(default=0.0, ge=0, le=0.1)
    """How wrong the size of the whole may be, as a share of it. With a camera alone the range is as uncertain. A LiDAR
    measures the size, and can overrule a zero here."""
    mesh: str | None = None
    """An OBJ, STL, PLY or glTF file, in metres and in `target`."""
    mesh_sigma_m: NonNegativeFloat = 0.0
    """For a mesh that was built from scans: how far a whole side of it may be from the craft's. It widens a LiDAR's
    covariance. The errors of a drawn mesh are learnt in flight."""
    unseen_sides: tuple[Literal["+x", "-x", "+y", "-y", "+z", "-z"], ...] = ()
    """For the record, in a file from a run on `target: unknown`: the directions of `target` from which the body was
    never seen. Its mesh is open there."""
    boxes: tuple[Box, ...] = ()
    """With `cylinders`, a shape for a target that has no mesh file."""
    cylinders: tuple[Cylinder, ...] = ()
    """See `boxes`."""
    frames: dict[str, BodyFrame] = {}
    """Places on the body whose motion is predicted, such as a grasp point. Each has a name between `frames.` and the
    key."""
    hinges: dict[str, HingeFile] = {}
    """Parts that turn about an axis, whose angles are estimated. Each has a name between `hinges.` and the key."""

    @field_validator("hinges")
    @classmethod
    def _fit_for_a_column(cls, hinges: dict[str, HingeFile]) -> dict[str, HingeFile]:
        for name in hinges:
            if not re.fullmatch(r"\w{1,60}", name, re.ASCII):
                raise ValueError(f"{name[:80]!r} cannot be part of a column's name; write it like solar_array")
        return hinges

    @field_validator("frames")
    @classmethod
    def _fit_for_ros(cls, frames: dict[str, BodyFrame]) -> dict[str, BodyFrame]:
        for name in frames:
            if not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9]){0,60}", name):
                raise ValueError(f"{name[:80]!r} cannot be part of a topic's name; write it like launch_adapter")
            if name in ("target", "lvlh", "chaser", "inertial", "lidar", "camera_optical"):
                raise ValueError(f"'{name}' is one of relnav's own frames; choose another name")
        return frames

    @field_validator("markers_m")
    @classmethod
    def _plausible(cls, markers: dict[str, Vector]) -> dict[str, Vector]:
        if not markers:
            return markers
        if len(markers) < 4:
            raise ValueError(f"a pose needs at least 4 markers, not {len(markers)}")
        points = np.array(list(markers.values()))
        if (span := np.ptp(points, axis=0).max()) > LARGEST_CRAFT_M:
            raise ValueError(f"the markers span {span:.0f} m; if they are in millimetres, divide by 1000")
        if np.linalg.matrix_rank(points - points.mean(axis=0), tol=1e-6) < 2:
            raise ValueError("the markers lie on one line, which leaves the attitude free")
        return markers


@dataclass(frozen=True, eq=False)
class Target:
    name: str
    marker_names: tuple[str, ...]
    markers_m: Array
    """(n, 3); there may be none if there is a mesh."""
    inertia_kg_m2: Array | None
    mesh: Mesh | None
    centre_of_mass_m: Array = field(default_factory=lambda: np.zeros(3))
    centre_of_mass_sigma_m: float = 0.0
    frames: Mapping[str, BodyFrame] = field(default_factory=dict)
    hinges: tuple[Hinge, ...] = ()
    scale_sigma: float = 0.0
    mesh_sigma_m: float = 0.0
    seen_size_m: float | None = None
    """Only for a target that is mapped in flight: its size as far as it has been seen."""

    @property
    def is_unknown(self) -> bool:
        return self.seen_size_m is not None

    @property
    def has_surface(self) -> bool:
        """Whether it has a mesh, or will get one in flight."""
        return self.mesh is not None or self.is_unknown

    @property
    def points_m(self) -> Array:
        """Points that span it: the mesh's vertices, or else the markers, or else the ends of its axes."""
        if self.mesh:
            return self.mesh.vertices
        return self.markers_m if self.seen_size_m is None else self.seen_size_m / 2 * np.vstack([np.eye(3), -np.eye(3)])

    @cached_property
    def size_m(self) -> float:
        """The longest side of the box around the markers, or around the mesh if there are none."""
        if self.seen_size_m is not None:
            return self.seen_size_m
        markers_m = self.markers_m[np.isfinite(self.markers_m[:, 0])]  # the simulator's target may lack some
        return float(np.ptp(markers_m, axis=0).max()) if len(markers_m) else self.require_mesh().length_m

    @property
    def radius_m(self) -> float:
        """How far it reaches from the origin of `target`."""
        return self.mesh.radius_m if self.mesh else float(np.linalg.norm(self.points_m, axis=1).max())

    @property
    def mesh_length_m(self) -> float | None:
        return self.mesh.length_m if self.mesh else None

    def turned(self, angles_rad: Array) -> "Target":
        """The rigid target that it is with its hinges at those angles."""
        mesh = turned_mesh(self.hinges, self.mesh, angles_rad) if self.mesh else None
        return replace(self, markers_m=turned_markers(self.hinges, self.markers_m, angles_rad), mesh=mesh, hinges=())

    def scaled(self, scale: float) -> "Target":
        """The same craft, with the same mass, at that multiple of its size about the origin of `target`."""
        if scale == 1:
            return self
        frames = {
            name: frame.model_copy(update={"position_m": tuple(scale * x for x in frame.position_m)})
            for name, frame in self.frames.items()
        }
        return replace(
            self,
            markers_m=scale * self.markers_m,
            inertia_kg_m2=None if self.inertia_kg_m2 is None else scale**2 * self.inertia_kg_m2,
            mesh=replace(self.mesh, vertices=scale * self.mesh.vertices) if self.mesh else None,
            centre_of_mass_m=scale * self.centre_of_mass_m,
            centre_of_mass_sigma_m=scale * self.centre_of_mass_sigma_m,
            frames=frames,
            hinges=tuple(replace(hinge, point_m=scale * hinge.point_m) for hinge in self.hinges),
        )

    def require_mesh(self) -> Mesh:
        if self.mesh is None and self.is_unknown:
            raise InputError("target: is unknown, and this needs a mesh; give the target/target.yaml of a run on it")
        if self.mesh is None:
            raise InputError(f"target '{self.name}': mesh: is missing, and rendering needs one")
        return self.mesh

    def marker_index(self, name: str, source: object) -> int:
        """The marker of that name, in any letter case unless case tells two markers apart."""
        if name in self.marker_names:
            return self.marker_names.index(name)
        alike = [i for i, known in enumerate(self.marker_names) if known.lower() == name.lower().removeprefix("'")]
        if len(alike) != 1:
            raise InputError(f"{source}: '{self.name}' has no marker {name!r}; {suggestion(name, self.marker_names)}")
        return alike[0]


def unknown_target(size_m: float = _FIRST_GUESS_M) -> Target:
    """Its origin is on the side that was seen first, which may be an end, so the centre of mass may be far off."""
    sigma_m = 2 * _CENTROID_SIGMA * size_m
    return Target(UNKNOWN, (), np.empty((0, 3)), None, None, centre_of_mass_sigma_m=sigma_m, seen_size_m=size_m)


def bundled_targets() -> list[str]:
    """The names that are no path."""
    return [*sorted(path.stem for path in _BUNDLED.glob("*.yaml")), UNKNOWN]


def target_path(name_or_path: str | Path) -> Path:
    return _BUNDLED / f"{name_or_path}.yaml" if str(name_or_path) in bundled_targets() else Path(name_or_path)


@lru_cache(maxsize=4)
def _mesh_in_metres(path: Path, named: bool, _version: tuple[Path, int, int]) -> Mesh:
    mesh = read_mesh(path, named=named)
    check_length(mesh.length_m, path)
    return mesh


def _mesh_at(path: Path, *, named: bool = False) -> Mesh:
    """Read, and warned of, once for as long as the file is unchanged."""
    check_file(path, "mesh bytes")
    status = path.stat()
    return _mesh_in_metres(path, named, (path.resolve(), status.st_mtime_ns, status.st_size))


def _from_mesh(path: Path) -> Target:
    mesh = _mesh_at(path)
    return Target(path.stem, (), np.empty((0, 3)), None, mesh, mesh.centroid_m, _CENTROID_SIGMA * mesh.length_m)


def _from_file(path: Path) -> Target:
    content = read_yaml(path)
    check_version(content.get("format_version", 1), FORMAT_VERSION, path)
    for key, limit in _COUNTED.items():
        if isinstance(content.get(key), dict):
            check_limit(limit, len(content[key]), f"{path}: {key}")
    file = validate(TargetFile, content, path)
    shapes: list[Box | Cylinder] = [*file.boxes, *file.cylinders]
    if file.mesh and shapes:
        raise InputError(f"{path}: mesh: give a mesh file or boxes and cylinders, not both")
    faces = _FACES_A_BOX * len(file.boxes) + _FACES_A_SIDE * sum(cylinder.sides for cylinder in file.cylinders)
    check_limit("mesh faces", faces, f"{path}: boxes and cylinders")
    mesh = assemble(shapes) if shapes else None
    if file.mesh:
        mesh = _mesh_at(path.parent / file.mesh, named=bool(file.hinges))
    if not (mesh or file.markers_m):
        raise InputError(f"{path}: markers_m: is missing; give markers for a camera, or a mesh for a LiDAR")
    inertia = None if file.inertia_kg_m2 is None else np.array(file.inertia_kg_m2)
    bare = Target(file.name, (), np.empty((0, 3)), inertia, mesh, scale_sigma=file.scale_sigma)
    bare = replace(bare, mesh_sigma_m=file.mesh_sigma_m)
    target = _with_markers(bare, file.markers_m, path)
    centre_m = np.array(file.centre_of_mass_m or (0.0, 0.0, 0.0))
    reach_m = target.radius_m
    if np.linalg.norm(centre_m) > 2 * reach_m:
        raise InputError(f"{path}: centre_of_mass_m: far outside the target; it must be in metres")
    for name, frame in file.frames.items():
        if np.linalg.norm(frame.position_m) > 10 * reach_m:
            raise InputError(f"{path}: frames.{name}.position_m: far outside the target; it must be in metres")
    sigma_m = file.centre_of_mass_sigma_m
    if sigma_m is None:
        sigma_m = _STATED_CENTRE_SIGMA * target.size_m
    try:
        hinges = resolved(file.hinges, target.marker_names, mesh)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(target, centre_of_mass_m=centre_m, centre_of_mass_sigma_m=sigma_m, frames=file.frames, hinges=hinges)


def _with_markers(target: Target, markers_m: Mapping[str, Vector], source: object) -> Target:
    if not markers_m:
        return target
    check_limit("markers", len(markers_m), source)
    points = np.array(list(markers_m.values()))
    if target.mesh and not 0.02 < np.linalg.norm(points, axis=1).max() / target.mesh.radius_m < 2:
        raise InputError(f"{source}: markers_m: far from the mesh's size; both must be in metres")
    return replace(target, marker_names=tuple(markers_m), markers_m=points)


def load_target(name_or_path: str | Path, model_markers_m: Mapping[str, Vector] | None = None) -> Target:
    """A bundled target, a target file or a mesh file. One that has no markers takes those of the detector's model."""
    if str(name_or_path) == UNKNOWN:
        return unknown_target()
    path = target_path(name_or_path)
    if not (path.suffix or path.exists()):
        raise InputError(f"{path}: no such file or bundled target; {suggestion(path.name, bundled_targets())}")
    check_format(path)
    target = _from_mesh(path) if is_mesh_file(path) else _from_file(path)
    if model_markers_m and not target.marker_names:
        return _with_markers(target, model_markers_m, f"{path}: detector.model")
    return target
