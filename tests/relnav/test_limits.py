"""Each limit holds on every way in, before the input is loaded."""

import numpy as np
import pytest
import trimesh
import yaml

import relnav
from relnav_geometry.target import load_target
from relnav_io.errors import LIMITS, InputError

CYLINDER = {"from_m": [0, 0, 0], "to_m": [0, 0, 1], "radii_m": [1, 1], "sides": 256}
MARKERS = {f"m{n}": [n % 7, n % 5, n % 11] for n in range(300)}


def test_the_python_interface_has_the_limits_of_a_message():
    navigator = relnav.Navigator(relnav.load_scenario("demo"))
    with pytest.raises(InputError, match=r"^points: past the limit of 5,000,000 points in a cloud$"):
        navigator.add_cloud(0, np.broadcast_to(1.0, (5_500_000, 3)))
    with pytest.raises(InputError, match=r"^pixels: past the limit of 1,024 corners in a frame$"):
        navigator.add_corners(0, [None] * 20_000, np.ones((20_000, 2)))
    with pytest.raises(InputError, match=r"^image: past the limit of 64,000,000 image pixels$"):
        navigator.add_image(0, np.broadcast_to(np.uint8(0), (9000, 9000)))


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ({"markers_m": MARKERS}, "markers_m: past the limit of 256 markers"),
        ({"frames": dict.fromkeys(MARKERS)}, "frames: past the limit of 16 frames on a target"),
        ({"hinges": dict.fromkeys(MARKERS)}, "hinges: past the limit of 8 hinges"),
        ({"cylinders": [CYLINDER] * 2}, "boxes and cylinders: past the limit of 2,047 mesh faces"),
    ],
)
def test_a_target_file_past_a_limit_is_refused_in_one_line(tmp_path, monkeypatch, content, line):
    monkeypatch.setitem(LIMITS, "mesh faces", 2047)
    (path := tmp_path / "target.yaml").write_text(yaml.safe_dump(content))
    with pytest.raises(InputError) as refusal:
        load_target(path)
    assert str(refusal.value) == f"{path}: {line}"


@pytest.mark.parametrize(
    ("name", "kind"), [("a.stl", "stl"), ("b.stl", "stl_ascii"), ("a.obj", "obj"), ("a.ply", "ply"), ("a.glb", "glb")]
)
def test_a_mesh_past_the_limit_is_refused_before_it_is_loaded(tmp_path, monkeypatch, name, kind):
    trimesh.creation.box().export(tmp_path / name, kind)
    with monkeypatch.context() as patch:
        patch.setitem(LIMITS, "mesh faces", 11)
        patch.delattr(trimesh, "load_mesh")
        with pytest.raises(InputError, match="past the limit of 11 mesh faces"):
            load_target(tmp_path / name)
    monkeypatch.setitem(LIMITS, "mesh faces", 12)
    assert len(load_target(tmp_path / name).mesh.faces) == 12
    with pytest.raises(InputError, match="past the limit of 256 markers"):
        load_target(tmp_path / name, MARKERS)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("craft.dae", r"export it as one of \.obj, \.stl, \.ply, \.glb, \.gltf"),
        ("craft.STEP", "not a mesh format that relnav reads"),
        ("ENVISAT", "did you mean 'envisat'"),
    ],
)
def test_a_target_that_cannot_be_read_says_what_can(tmp_path, name, line):
    (tmp_path / "craft.dae").write_text("<COLLADA/>")
    (path := tmp_path / "scenario.yaml").write_text(f"target: {name}")
    with pytest.raises(InputError, match=line):
        relnav.Navigator(relnav.load_scenario(path))
