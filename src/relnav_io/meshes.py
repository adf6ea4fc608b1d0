"""Reading mesh files, and telling a mesh that is not in metres."""

import json
import logging
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit, first_line, raise_if_ours
from relnav_io.files import check_file

FORMATS = (".obj", ".stl", ".ply", ".glb", ".gltf")
SMALLEST_CRAFT_M = 0.02
LARGEST_CRAFT_M = 200.0
_UNUSUAL_CRAFT_M = 50.0
"""Only space stations are longer, while most meshes in millimetres are."""
_FIX = "scale it to metres, as `relnav target MESH --units mm` does"
_COMPRESSIONS = {b"KHR_draco_mesh_compression": "Draco", b"EXT_meshopt_compression": "meshopt"}
_OTHER_FORMATS = re.compile(
    r"\.(dae|fbx|3ds|3mf|3dm|blend|max|off|wrl|x3d|usd[acz]?|ste?p|ige?s|x_t|sld(prt|asm)|ipt|f3d|urdf|xacro|sdf|pcd|vt[kp])"
)
_STL_HEAD_BYTES, _STL_FACE_BYTES = 84, 50
_GLB_JSON_AT = 20
_CHUNK_BYTES = 2**24


def is_mesh_file(path: Path) -> bool:
    return path.suffix.lower() in FORMATS


def _other_format(path: Path) -> InputError:
    return InputError(f"{path}: not a mesh format that relnav reads; export it as one of {', '.join(FORMATS)}")


def check_format(path: Path) -> None:
    """Refuse a 3D model of another format, which would otherwise be taken for a target's YAML file."""
    if _OTHER_FORMATS.fullmatch(path.suffix.lower()):
        raise _other_format(path)


def _occurrences(path: Path, words: bytes) -> int:
    """In any letter case. The few that straddle two chunks are missed."""
    with path.open("rb") as file:
        return sum(chunk.lower().count(words) for chunk in iter(lambda: file.read(_CHUNK_BYTES), b""))


def _gltf_faces(path: Path) -> int:
    """A mesh counts once for each node that places it."""
    with path.open("rb") as file:
        head = file.read(_GLB_JSON_AT)
        text = file.read(struct.unpack_from("<I", head, 12)[0]) if head.startswith(b"glTF") else head + file.read()
    tree = json.loads(text)
    meshes = [tree["meshes"][node["mesh"]] for node in tree.get("nodes", ()) if "mesh" in node]
    triangles = [part for mesh in meshes for part in mesh["primitives"] if part.get("mode", 4) == 4]
    corners = [part.get("indices", part["attributes"].get("POSITION")) for part in triangles]
    return sum(tree["accessors"][index]["count"] for index in corners if index is not None) // 3


def _stated_faces(path: Path) -> int:
    """At least this many faces are in the file. Counting them takes little time and memory, as loading does not."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(2**16)
    if suffix == ".obj":
        return _occurrences(path, b"\nf ")
    if suffix == ".ply":
        stated = re.search(rb"element +face +(\d+)", head)
        return int(stated[1]) if stated else 0
    if suffix == ".stl":
        stated_faces = int.from_bytes(head[_STL_HEAD_BYTES - 4 : _STL_HEAD_BYTES], "little")
        is_binary = path.stat().st_size == _STL_HEAD_BYTES + stated_faces * _STL_FACE_BYTES
        return stated_faces if is_binary else _occurrences(path, b"endfacet")
    return _gltf_faces(path)


def _check_uncompressed(path: Path) -> None:
    if path.suffix.lower() in (".glb", ".gltf"):
        content = path.read_bytes()
        for extension, name in _COMPRESSIONS.items():
            if extension in content:
                raise InputError(
                    f"{path}: its triangles are compressed with {name}, which relnav does not read; "
                    "export it again without compression, or as OBJ, STL or PLY"
                )


def _read(path: Path, load: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    """The file's objects by their names, without faces that have no area. `load` is given the trimesh module."""
    import trimesh  # slow to import, and the bundled target does not need it

    check_file(path, "mesh bytes")
    if not is_mesh_file(path):
        raise _other_format(path)
    _check_uncompressed(path)
    shapes = {}
    try:
        check_limit("mesh faces", _stated_faces(path), path)
        loaded = load(trimesh)
        check_limit("mesh faces", sum(len(each.faces) for each in loaded.values()), path)
        for name, each in loaded.items():
            shape = trimesh.Trimesh(each.vertices, each.faces)
            shape.update_faces(shape.area_faces > 1e-14 * shape.area)
            shape.remove_unreferenced_vertices()
            if len(shape.faces):
                shapes[name] = shape
    except Exception as error:  # trimesh passes on whatever its parsers raise
        raise_if_ours(error)
        raise InputError(f"{path}: broken mesh: {first_line(error)}") from None
    if not shapes:
        raise InputError(f"{path}: the mesh has no triangles")
    return shapes


def read_triangles(path: Path) -> tuple[Array, Array, Array]:
    """The vertices, the faces, and for each face the connected piece that it belongs to."""
    from trimesh.graph import connected_component_labels

    shape = _read(path, lambda trimesh: {"": trimesh.load_mesh(path, skip_materials=True)})[""]
    piece = connected_component_labels(shape.face_adjacency, node_count=len(shape.faces))
    return np.array(shape.vertices, float), np.array(shape.faces, np.int64), piece.astype(np.int64)


def read_named_triangles(path: Path) -> tuple[Array, Array, Array, tuple[str, ...]]:
    """The vertices, the faces, for each face its object (or group, solid or node), and those objects' names."""

    def objects(trimesh: Any) -> dict[str, Any]:
        options = {"skip_materials": True}
        if path.suffix.lower() == ".obj":
            with path.open("rb") as file:
                has_objects = any(line.startswith(b"o ") for line in file)
            options |= {"group_material": False, "split_objects": has_objects, "split_groups": not has_objects}
        scene = trimesh.load_scene(path, **options)
        placed = {node: scene.graph[node] for node in scene.graph.nodes_geometry}
        return {
            str(node): scene.geometry[key].copy().apply_transform(T)
            for node, (T, key) in placed.items()
            if isinstance(scene.geometry[key], trimesh.Trimesh)
        }

    shapes = _read(path, objects)
    starts = np.cumsum([0, *(len(shape.vertices) for shape in shapes.values())])
    vertices = np.vstack([np.array(shape.vertices, float) for shape in shapes.values()])
    faces = np.vstack([shape.faces + start for shape, start in zip(shapes.values(), starts, strict=False)])
    part = np.repeat(np.arange(len(shapes)), [len(shape.faces) for shape in shapes.values()])
    return vertices, np.array(faces, np.int64), part, tuple(shapes)


def check_length(length_m: float, source: object) -> None:
    """Refuse a length that no craft has, and warn of one that few have."""
    if length_m <= SMALLEST_CRAFT_M:
        raise InputError(f"{source}: the mesh is {length_m:.4g} m long, so it is probably not in metres; {_FIX}")
    if length_m > _UNUSUAL_CRAFT_M:
        line = f"{source}: the mesh is {length_m:.4g} m long, so it is probably in millimetres; {_FIX}"
        if length_m >= LARGEST_CRAFT_M:
            raise InputError(line)
        logging.getLogger("relnav").warning("%s", line)
