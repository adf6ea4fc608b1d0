"""The target file that a run on `target: unknown` leaves."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from relnav_filter.states import centre_of_mass, inertia
from relnav_geometry.target import FORMAT_VERSION
from relnav_io.files import replacing, write_text, yaml_text
from relnav_perception.mapping.meshing import mesh_of
from relnav_perception.mapping.summary import MapSummary
from relnav_perception.mapping.unseen import unseen_sides

TARGET_FILE, MESH_FILE = "target/target.yaml", "target/target.ply"
HEADING = "# The target as a run of relnav mapped it. Use it as `target:`, or with `relnav train`.\n"
_LEAST_CENTRE_SHARE, _UNKNOWN_CENTRE_SHARE = 0.01, 0.25
"""The sigma of the centre of mass, in the mesh's length: the least that is stated, and that of a centroid."""
_WIDEST_INERTIA_SIGMA = 0.02
"""Of any term, in the trace. A tensor that is known less well would mislead the next run, and is left out."""
_SCALE_SIGMA = 0.01
"""A range bias b widens the map by up to b / range, and the beam leaves its edges a few millimetres off."""
_MESH_RADII = 0.06
"""The sigma of a side of the mesh, in surfels' radii. It makes a second run consistent on tuning seeds."""


def is_mapped_target(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(1000) == HEADING.encode()


def write_target(folder: Path, summary: MapSummary, figures: Mapping[str, float]) -> None:
    """`figures` are those of the last estimate with a pose. The inertia has a trace of one, since only ratios show."""
    import trimesh  # slow to import, and few runs make a map

    mesh = mesh_of(summary.surfels)
    content: dict[str, Any] = {"format_version": FORMAT_VERSION, "name": "mapped", "mesh": Path(MESH_FILE).name}
    content |= {"scale_sigma": _SCALE_SIGMA, "mesh_sigma_m": round(_MESH_RADII * summary.surfels.radius_m, 6)}
    centre_m, sigma_m = mesh.centroid_m.tolist(), _UNKNOWN_CENTRE_SHARE * mesh.length_m
    if (learnt_m := max(figures.get(f"sd_{label}", 0.0) for label in centre_of_mass.LABELS)) and learnt_m < sigma_m:
        centre_m = [figures.get(label, 0.0) for label in centre_of_mass.LABELS]
        sigma_m = max(learnt_m, _LEAST_CENTRE_SHARE * mesh.length_m)
    content |= {"centre_of_mass_m": np.round(centre_m, 5).tolist(), "centre_of_mass_sigma_m": round(sigma_m, 5)}
    if max(figures.get(f"sd_{label}", np.inf) for label in inertia.LABELS) < _WIDEST_INERTIA_SIGMA:
        xx, yy, zz, xy, xz, yz = (round(figures[label], 7) for label in inertia.LABELS)
        content["inertia_kg_m2"] = [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]
    content["unseen_sides"] = unseen_sides(summary.viewpoints_m, summary.surfels.middle_m)
    (folder / MESH_FILE).parent.mkdir(exist_ok=True)
    with replacing(folder / MESH_FILE) as scratch:
        scratch.write_bytes(trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).export(file_type="ply"))
    write_text(folder / TARGET_FILE, HEADING + yaml_text(content))
