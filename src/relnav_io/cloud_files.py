"""Point clouds in PCD, PLY and NPY files."""

import re
import struct
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import lzf
import numpy as np

from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit, first_line, raise_if_ours
from relnav_io.files import check_file

Fields = dict[str, Array]
"""Each point's values, by the names of the file's fields."""

_POINTS, _BYTES = "points in a cloud", "bytes in a cloud's file"
_MOST_HEADER_BYTES = 2**16
_MOST_COLUMNS = 16
"""Of an array of points. One with more on both of its axes is an image."""


def _pcd_header(file: BinaryIO) -> dict[str, list[str]]:
    header: dict[str, list[str]] = {}
    while "DATA" not in header:
        line = file.readline(_MOST_HEADER_BYTES)
        if not line or file.tell() > _MOST_HEADER_BYTES:
            raise ValueError("its header has no DATA line")
        key, *values = line.decode("utf-8-sig", "replace").split() or [""]
        header[key.upper()] = values
    if missing := [key for key in ("FIELDS", "SIZE", "TYPE", "WIDTH") if not header.get(key)]:
        raise ValueError(f"its header has no {missing[0]} line")
    return header


def _pcd_compressed(file: BinaryIO, point: np.dtype[Any], count: int) -> list[Array]:
    """Two sizes, and then in LZF all of the first field's values, all of the second's, and so on."""
    packed_bytes, plain_bytes = struct.unpack("<II", file.read(8))
    if plain_bytes != count * point.itemsize:
        raise ValueError(f"its data is not the size of {count} points")
    plain = lzf.decompress(file.read()[:packed_bytes], plain_bytes)
    return [np.frombuffer(plain, kind, count, count * offset) for kind, offset, *_ in (point.fields or {}).values()]


def _read_pcd(path: Path) -> Fields:
    with path.open("rb") as file:
        header = _pcd_header(file)
        names, storage = header["FIELDS"], " ".join(header["DATA"]).lower()
        count = int(header["WIDTH"][0]) * int(header.get("HEIGHT", ["1"])[0])
        count = int(header["POINTS"][0]) if "POINTS" in header else count
        check_limit(_POINTS, count, path)
        layout = zip(header["TYPE"], header["SIZE"], header.get("COUNT", ["1"] * len(names)), strict=True)
        # The fields go by their places, since each stretch of padding is named "_".
        point = np.dtype([("", f"<{kind.lower()}{int(size)}", (int(length),)) for kind, size, length in layout])
        check_limit(_BYTES, count * point.itemsize, path)
        if count <= 0:
            return {name: np.empty(0) for name in names}
        if storage == "binary_compressed":
            columns = _pcd_compressed(file, point, count)
        elif storage in ("binary", "ascii"):
            if storage == "binary":
                table = np.fromfile(file, point, count)
            else:
                table = np.loadtxt(file, point, max_rows=count, ndmin=1)
            if len(table) < count:
                raise ValueError(f"it ends after {len(table)} of its {count} points")
            columns = [table[place] for place in point.names or ()]
        else:
            raise ValueError(f"its DATA is {storage[:40]!r}, not ascii, binary or binary_compressed")
    return {name: column[:, 0] for name, column in zip(names, columns, strict=True)}


def _read_ply(path: Path) -> Fields:
    from trimesh.exchange.ply import load_ply  # slow to import

    with path.open("rb") as file:
        header = file.read(_MOST_HEADER_BYTES).partition(b"end_header")[0]
        for stated in re.findall(rb"element\s+\S+\s+(\d+)", header):
            check_limit(_POINTS, int(stated), path)
        file.seek(0)
        vertices = load_ply(file, fix_texture=False, skip_materials=True)["metadata"]["_ply_raw"]["vertex"]
    if not vertices["length"]:
        return {name: np.empty(0) for name in vertices["properties"]}
    fields = {name: np.ravel(vertices["data"][name]) for name in vertices["properties"]}
    if any(len(values) != vertices["length"] for values in fields.values()):
        raise ValueError(f"it does not hold the {vertices['length']} points that it states")
    return fields


def _read_npy(path: Path) -> Fields:
    """Named fields, or x, y and z first along a short axis. Nothing says what any further columns are."""
    array = np.lib.format.open_memmap(path, "r")  # which refuses pickles
    if array.dtype.names:
        check_limit(_POINTS, array.size, path)
        return {name: np.array(array[name]).ravel() for name in array.dtype.names}
    rows: Array = array
    if array.ndim > 1 and array.shape[-1] > _MOST_COLUMNS:
        rows = np.moveaxis(array, 0, -1)
    if rows.ndim < 2 or not 3 <= rows.shape[-1] <= _MOST_COLUMNS:
        raise ValueError(f"its shape is {array.shape}, not (n, 3); save a depth image as PNG or TIFF")
    check_limit(_POINTS, rows[..., 0].size, path)
    return {name: np.array(rows[..., axis]).ravel() for axis, name in enumerate("xyz")}


READERS: dict[str, Callable[[Path], Fields]] = {".pcd": _read_pcd, ".ply": _read_ply, ".npy": _read_npy}


def read_cloud(path: Path) -> Fields:
    """The numeric fields, in lower case and less CloudCompare's prefix. They include x, y and z."""
    check_file(path, _BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            read = READERS[path.suffix.lower()](path)
    except Exception as error:  # NumPy, trimesh and LZF pass on whatever the bad bytes lead to
        raise_if_ours(error)
        raise InputError(f"{path}: unreadable cloud: {first_line(error)}") from None
    fields = {name.lower().removeprefix("scalar_"): values for name, values in read.items()}
    fields = {name: values for name, values in fields.items() if values.dtype.kind in "iuf"}
    if not {"x", "y", "z"} <= set(fields) or not len(fields["x"]) == len(fields["y"]) == len(fields["z"]):
        raise InputError(f"{path}: unreadable cloud: no x, y and z among its numbers: {', '.join(fields)[:80]!r}")
    return {name: values for name, values in fields.items() if len(values) == len(fields["x"])}
