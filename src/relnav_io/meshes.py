"""Reading mesh files, and telling a mesh that is not in metres."""

import logging
from pathlib import Path

import numpy as np

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit, first_line
from relnav_io.files import check_file

FORMATS = (".obj", ".stl", ".ply", ".glb", ".gltf")
SMALLEST_CRAFT_M = 0.02
LARGEST_CRAFT_M = 200.0
_UNUSUAL_CRAFT_M = 50.0
"""Only space stations are longer, while most meshes in millimetres are."""
_FIX = "scale it to metres, as `relnav target MESH --units mm` does"
_COMPRESSIONS = {b"KHR_draco_mesh_compression": "Draco", b"EXT_meshopt_compression": "meshopt"}


def is_mesh_file(path: Path) -> bool:
    return path.suffix.lower() in FORMATS


def _check_uncompressed(path: Path) -> None:
    if path.suffix.lower() in (".glb", ".gltf"):
        content = path.read_bytes()
        for extension, name in _COMPRESSIONS.items():
            if extension in content:
                raise InputError(
                    f"{path}: its triangles are compressed with {name}, which relnav does not read; "
                    "export it again without compression, or as OBJ, STL or PLY"
                )


def read_triangles(path: Path) -> tuple[Array, Array, Array]:
    """The vertices, the faces, and for each face the connected piece that it belongs to."""
    import trimesh  # slow to import, and the bundled target does not need it

    check_file(path, "mesh bytes")
    if not is_mesh_file(path):
        raise InputError(f"{path}: not a mesh format that relnav reads ({', '.join(FORMATS)})")
    _check_uncompressed(path)
    try:
        loaded = trimesh.load_mesh(path, skip_materials=True)
        check_limit("mesh faces", len(loaded.faces), path)
        shape = trimesh.Trimesh(loaded.vertices, loaded.faces)
        shape.update_faces(shape.area_faces > 1e-14 * shape.area)
        shape.remove_unreferenced_vertices()
    except InputError:
        raise
    except Exception as error:  # trimesh passes on whatever its parsers raise
        raise InputError(f"{path}: broken mesh: {first_line(error)}") from None
    if not len(shape.faces):
        raise InputError(f"{path}: the mesh has no triangles")
    piece = trimesh.graph.connected_component_labels(shape.face_adjacency, node_count=len(shape.faces))
    return np.array(shape.vertices, float), np.array(shape.faces, np.int64), piece.astype(np.int64)


def check_length(length_m: float, source: object) -> None:
    """Refuse a length that no craft has, and warn of one that few have."""
    if length_m <= SMALLEST_CRAFT_M:
        raise InputError(f"{source}: the mesh is {length_m:.4g} m long, so it is probably not in metres; {_FIX}")
    if length_m > _UNUSUAL_CRAFT_M:
        line = f"{source}: the mesh is {length_m:.4g} m long, so it is probably in millimetres; {_FIX}"
        if length_m >= LARGEST_CRAFT_M:
            raise InputError(line)
        logging.getLogger("relnav").warning("%s", line)
