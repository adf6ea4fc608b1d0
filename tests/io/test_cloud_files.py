import io
import struct
from contextlib import suppress

import lzf
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relnav_io.cloud_files import read_cloud
from relnav_io.errors import LIMITS, InputError

from drivers import mutations

POINTS = np.tile([[1.5, -2.0, 30.0], [0.25, 4.0, 31.0]], (10, 1))
ROWS = np.zeros(20, [("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("pad", "u1", 4), ("t", "<u4")])
ROWS["x"], ROWS["y"], ROWS["z"] = POINTS.T
ROWS["t"] = np.arange(20) * 1000
TIMED = np.array(ROWS[["x", "y", "z", "t"]].tolist(), [("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("t", "<u4")])


def pcd(storage, data):
    fields = "FIELDS x y z _ t\nSIZE 4 4 4 1 4\nTYPE F F F U U\nCOUNT 1 1 1 4 1"
    return f"# .PCD v0.7\nVERSION 0.7\n{fields}\nWIDTH 10\nHEIGHT 2\nPOINTS 20\nDATA {storage}\n".encode() + data


def packed():
    plain = b"".join(ROWS[name].tobytes() for name in ROWS.dtype.names)
    return struct.pack("<II", len(lzf.compress(plain)), len(plain)) + lzf.compress(plain)


def ply(storage, data):
    properties = "property float x\nproperty float y\nproperty float z\nproperty uint scalar_t"
    return f"ply\nformat {storage} 1.0\nelement vertex 20\n{properties}\nend_header\n".encode() + data


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


ASCII = pcd("ascii", "".join(f"{x} {y}\t{z} 0 0 0 0 {t} \n" for x, y, z, t in TIMED.tolist()).encode())
FILES = {
    "ascii.pcd": ASCII,
    "windows.PCD": ASCII.replace(b"\n", b"\r\n"),
    "binary.pcd": pcd("binary", ROWS.tobytes() + bytes(100)),  # PCL pads a file to a whole page
    "compressed.pcd": pcd("binary_compressed", packed()),
    "ascii.ply": ply("ascii", "".join(f"{x} {y} {z} {t}\n" for x, y, z, t in TIMED.tolist()).encode()),
    "little.ply": ply("binary_little_endian", TIMED.tobytes()),
    "big.ply": ply("binary_big_endian", TIMED.byteswap().tobytes()),
    "named.npy": npy(TIMED),
    "bare.npy": npy(POINTS),
    "bare_with_intensity.npy": npy(np.column_stack([POINTS, np.ones(20)]).astype("f4")),
    "bare_organised.npy": npy(POINTS.reshape(4, 5, 3)),
    "bare_transposed.npy": npy(POINTS.T),
}


def read(folder, name, data=None):
    (folder / name).write_bytes(FILES[name] if data is None else data)
    return read_cloud(folder / name)


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_points_and_their_times(tmp_path, name):
    fields = read(tmp_path, name)
    assert np.array_equal(np.column_stack([fields[axis] for axis in "xyz"]), POINTS)
    assert list(fields.get("t", [])) == ([] if name.startswith("bare") else list(range(0, 20000, 1000)))


@pytest.mark.parametrize("name", FILES)
def test_each_format_has_the_limit_and_is_refused_when_cut_short(tmp_path, monkeypatch, name):
    with pytest.raises(InputError, match="unreadable cloud"):
        read(tmp_path, name, FILES[name][:-110])
    monkeypatch.setitem(LIMITS, "points in a cloud", 19)
    with pytest.raises(InputError, match="past the limit of 19 points in a cloud"):
        read(tmp_path, name)


@pytest.mark.parametrize(
    ("array", "cause"), [(np.array([{}], object), "objects"), (np.ones((48, 64), "u2"), "depth image as PNG")]
)
def test_a_pickle_and_an_image_are_not_taken_for_points(tmp_path, array, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, "other.npy", npy(array))


@pytest.mark.parametrize("name", ["ascii.pcd", "binary.pcd", "compressed.pcd", "ascii.ply", "little.ply", "named.npy"])
def test_any_bytes_give_points_or_our_own_error(tmp_path, name):
    whole = FILES[name]

    @given(mutations(whole) | st.integers(0, len(whole)).map(lambda size: whole[:size]))
    def check(data):
        with suppress(InputError):
            fields = read(tmp_path, name, data)
            assert {values.shape for values in fields.values()} == {(len(fields["x"]),)}

    check()
