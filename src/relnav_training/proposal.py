"""From a mesh to a target file: corners worth tracking, an inertia, and a warning of symmetries."""

import re
from dataclasses import replace
from pathlib import Path
from string import ascii_uppercase

import numpy as np
import trimesh
from scipy.spatial.transform import Rotation

from relnav_geometry.measurements import Corners
from relnav_geometry.mesh import Mesh, read_mesh
from relnav_geometry.raycast import unhidden, view
from relnav_geometry.sensors import Camera
from relnav_geometry.symmetry import SIMILAR, SelfOverlap
from relnav_geometry.target import FORMAT_VERSION, Target, load_target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import write_text, write_yaml
from relnav_io.images import write_image
from relnav_perception.camera.overlay import draw_corners
from relnav_sim_bridge.rendering.imaging import ImageSettings, photograph
from relnav_sim_bridge.rendering.scene import Scene, nominal_materials
from relnav_training.data.views import label

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
_NAMES = [*ascii_uppercase, *(f"A{letter}" for letter in ascii_uppercase)]
_MOST_CANDIDATES, _MARKERS = 3000, 18
"""Under this share of the surface out of place, a turned copy looks the same."""


def mass_properties(mesh: Mesh) -> tuple[Array, Array, str]:
    """The centre of mass, the inertia of one kilogram, and what was assumed."""
    body = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    if body.is_volume:
        return np.array(body.center_mass), np.array(body.moment_inertia) / body.volume, "a solid of even density"
    triangles, weights = mesh.vertices[mesh.faces], body.area_faces / body.area
    centre = weights @ triangles.mean(axis=1)
    # The second moment of a triangle is that of its three corners and of their sum, over twelve.
    points = np.concatenate([triangles - centre, (triangles - centre).sum(axis=1, keepdims=True)], axis=1)
    second = np.einsum("f,fki,fkj->ij", weights, points, points) / 12
    return centre, np.trace(second) * np.eye(3) - second, "a thin shell, because the mesh is not watertight"


def corners(mesh: Mesh, count: int) -> Array:
    """Vertices that are sharp and seen from many sides, each as far as it can be from those already chosen."""
    body = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    sharpness = np.clip(body.vertex_defects, 0, np.pi / 2) / (np.pi / 2)
    best = np.argsort(-sharpness, kind="stable")[:_MOST_CANDIDATES]
    points = mesh.vertices[best]
    seen = np.zeros(len(best))
    views = Rotation.random(60, 0).as_matrix()
    for R in views:
        position = np.array([0, 0, 4 * mesh.radius_m])
        seen += unhidden(view(mesh, R, position), points @ R.T + position, 0.004 * mesh.radius_m)
    merit = (0.1 + sharpness[best]) ** 0.5 * (seen / len(views)) ** 2
    chosen, apart = [], np.linalg.norm(points, axis=1)
    for _ in range(count):
        chosen.append(int(np.argmax(merit * apart)))
        distances = np.linalg.norm(points - points[chosen[-1]], axis=1)
        apart = distances if len(chosen) == 1 else np.minimum(apart, distances)
        if (merit * apart).max() < 0.002 * mesh.radius_m:
            break
    return np.asarray(points[chosen])


def with_markers(target: Target) -> Target:
    """A bare mesh gets corners in its own frame. Its model then carries them."""
    if target.marker_names:
        return target
    mesh = target.require_mesh()
    markers_m = corners(replace(mesh, vertices=mesh.vertices - mesh.centroid_m), _MARKERS) + mesh.centroid_m
    if len(markers_m) < 6:
        raise InputError(f"{target.name}: the mesh has only {len(markers_m)} usable corners, and six are needed")
    return replace(target, marker_names=tuple(_NAMES[: len(markers_m)]), markers_m=markers_m.round(6))


def symmetries(mesh: Mesh) -> list[str]:
    """In words."""
    return [
        f"{360 // order} degrees about ({', '.join(f'{round(v, 2) + 0:g}' for v in axis)})"
        for axis, order in SelfOverlap(mesh).axes(SIMILAR)
    ]


def _picture(target: Target) -> Array:
    mesh = target.require_mesh()
    camera = Camera(width=800, height=600, fx=1100, fy=1100, cx=400, cy=300)
    tiles = []
    for angles in ((20, 30), (20, 120), (-30, 210), (-30, 300), (75, 20), (-75, 20)):
        R = Rotation.from_euler("XY", angles, degrees=True).as_matrix()
        sun = np.array([0.36, -0.48, -0.8])
        scene = Scene(camera, R, np.array([0, 0, 3.9 * mesh.radius_m]), sun, 1.0, nominal_materials(mesh), bounce=0.1)
        pixels, visible = label(target, scene, 1.0)
        shown = Corners.seen(
            np.flatnonzero(visible), pixels[visible], np.full((visible.sum(), 2, 2), np.nan), np.ones(visible.sum())
        )
        tiles.append(
            draw_corners(photograph(mesh, scene, ImageSettings(), np.random.default_rng(0)), shown, target.marker_names)
        )
    return np.vstack([np.hstack(tiles[:3]), np.hstack(tiles[3:])])


def propose(path: Path, out: Path, *, units: str, mass_kg: float, count: int, overwrite: bool) -> list[str]:
    """Write `target.yaml`, `target.obj`, `target.png` and `scenario.yaml` into `out`. Returns what to tell the user."""
    mesh = read_mesh(path)
    for file in (out / name for name in ("target.yaml", "target.obj", "target.png", "scenario.yaml")):
        if file.resolve() == path.resolve() or (file.exists() and not overwrite):
            raise InputError(f"{file}: already exists; choose another --out, or add --overwrite")
    mesh = replace(mesh, vertices=mesh.vertices * _METRES[units])
    if not 0.02 < (size_m := np.ptp(mesh.vertices, axis=0).max()) < 200:
        raise InputError(f"{path}: the mesh is {size_m:.4g} m long; give its real units with --units")
    centre, inertia, assumed = mass_properties(mesh)
    mesh = replace(mesh, vertices=(mesh.vertices - centre).round(6))
    markers = corners(mesh, count)
    if len(markers) < 6:
        raise InputError(f"{path}: the mesh has only {len(markers)} usable corners, and six are needed")
    lines = [f"v {x!r} {y!r} {z!r}" for x, y, z in mesh.vertices.tolist()] + [
        f"f {a} {b} {c}" for a, b, c in mesh.faces + 1
    ]
    write_text(out / "target.obj", "\n".join(lines) + "\n")
    content = {
        "format_version": FORMAT_VERSION,
        "name": re.sub(r"\W+", "_", path.stem.lower()),
        "mesh": "target.obj",
        "mass_kg": mass_kg,
        "inertia_kg_m2": (mass_kg * (inertia + inertia.T) / 2).tolist(),
        "markers_m": dict(zip(_NAMES, markers.tolist(), strict=False)),
    }
    write_yaml(out / "target.yaml", content)
    target = load_target(out / "target.yaml")
    write_image(out / "target.png", _picture(target))
    truth = {"position_m": [0.0, -round(3.6 * mesh.radius_m, 1), 0.0], "sun_phase_deg": 45}
    write_yaml(
        out / "scenario.yaml",
        {
            "format_version": 1,
            "target": "target.yaml",
            "detector": {"model": "model.onnx"},
            "orbit": {},
            "truth": truth,
        },
    )
    return [
        f"Wrote {out / 'target.yaml'}: {len(markers)} markers on a craft {size_m:.2f} m long. See target.png "
        "beside it.",
        f"The inertia is that of {assumed}. The origin moved to its centre of mass, "
        f"({', '.join(f'{v:.3f}' for v in centre)}) m.",
        *(
            f"Warning: the shape looks the same after a turn of {turn}, so its attitude is ambiguous."
            for turn in symmetries(mesh)
        ),
    ]
