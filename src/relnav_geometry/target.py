"""The target: its markers, its mass and its shape."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import Field, PositiveFloat, field_validator

from relnav_geometry.mesh import Box, Cylinder, Mesh, assemble, read_mesh
from relnav_io.arrays import Array
from relnav_io.errors import LIMITS, InputError, suggestion
from relnav_io.files import check_version, read_yaml
from relnav_io.settings import Inertia, Settings, Vector, validate

FORMAT_VERSION = 1
_BUNDLED = Path(__file__).parent / "targets"
_LARGEST_CRAFT_M = 200.0


class TargetFile(Settings):
    format_version: int = FORMAT_VERSION
    """Version of this file's format."""
    name: str = "target"
    """Shown in reports, and stored in a model trained for this target."""
    markers_m: dict[str, Vector] = Field(min_length=4, max_length=LIMITS["markers"])
    """Each corner's name and its position in `target`."""
    mass_kg: PositiveFloat | None = None
    """For the record. Navigation needs only the inertia's ratios."""
    inertia_kg_m2: Inertia | None = None
    """About the centre of mass, in `target` axes. Left out, the filter learns it from nothing."""
    mesh: str | None = None
    """An OBJ, STL, PLY or glTF file, in metres and in `target`."""
    boxes: tuple[Box, ...] = ()
    """With `cylinders`, a shape for a target that has no mesh file."""
    cylinders: tuple[Cylinder, ...] = ()
    """See `boxes`."""

    @field_validator("markers_m")
    @classmethod
    def _plausible(cls, markers: dict[str, Vector]) -> dict[str, Vector]:
        points = np.array(list(markers.values()))
        if (span := np.ptp(points, axis=0).max()) > _LARGEST_CRAFT_M:
            raise ValueError(f"the markers span {span:.0f} m; if they are in millimetres, divide by 1000")
        if np.linalg.matrix_rank(points - points.mean(axis=0), tol=1e-6) < 2:
            raise ValueError("the markers lie on one line, which leaves the attitude free")
        return markers


@dataclass(frozen=True, eq=False)
class Target:
    name: str
    marker_names: tuple[str, ...]
    markers_m: Array
    inertia_kg_m2: Array | None
    mesh: Mesh | None

    @property
    def size_m(self) -> float:
        """The longest side of the box around the markers."""
        return float(np.ptp(self.markers_m, axis=0).max())

    def require_mesh(self) -> Mesh:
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


def bundled_targets() -> list[str]:
    return sorted(path.stem for path in _BUNDLED.glob("*.yaml"))


def target_path(name_or_path: str | Path) -> Path:
    return _BUNDLED / f"{name_or_path}.yaml" if str(name_or_path) in bundled_targets() else Path(name_or_path)


def load_target(name_or_path: str | Path) -> Target:
    path = target_path(name_or_path)
    content = read_yaml(path)
    check_version(content.get("format_version", 1), FORMAT_VERSION, path)
    file = validate(TargetFile, content, path)
    shapes: list[Box | Cylinder] = [*file.boxes, *file.cylinders]
    if file.mesh and shapes:
        raise InputError(f"{path}: mesh: give a mesh file or boxes and cylinders, not both")
    mesh = read_mesh(path.parent / file.mesh) if file.mesh else assemble(shapes) if shapes else None
    markers = np.array(list(file.markers_m.values()))
    if mesh and not 0.02 < np.linalg.norm(markers, axis=1).max() / mesh.radius_m < 2:
        raise InputError(f"{path}: markers_m: far from the mesh's size; both must be in metres")
    inertia = None if file.inertia_kg_m2 is None else np.array(file.inertia_kg_m2)
    return Target(file.name, tuple(file.markers_m), markers, inertia, mesh)
