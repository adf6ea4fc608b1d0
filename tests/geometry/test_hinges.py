import numpy as np
import pytest
import trimesh
import yaml
from scipy.spatial.transform import Rotation

from relnav_geometry.target import load_target
from relnav_io.errors import InputError

MARKERS = {"A": [1, 0, 0], "B": [0, 1, 0], "C": [0, 0, 1], "D": [1, 1, 1], "E": [3, 0.5, 0]}
BOXES = [{"size_m": [2, 2, 2], "centre_m": [0, 0, 0]}, {"size_m": [2, 1, 0.1], "centre_m": [2, 0, 0], "name": "wing"}]
WING = {"axis": [1, 0, 0], "parts": ["wing"], "markers": ["E"]}


def target_with(folder, hinge, **shape):
    content = {"markers_m": MARKERS, "hinges": {"wing": hinge}, **(shape or {"boxes": BOXES})}
    (folder / "target.yaml").write_text(yaml.safe_dump(content))
    return load_target(folder / "target.yaml")


@pytest.mark.parametrize(
    ("hinge", "message"),
    [
        ({"parts": ["wing"]}, r"hinges\.wing\.axis"),
        (WING | {"axis": [0, 0, 0]}, r"hinges\.wing\.axis: is zero"),
        (WING | {"parts": ["wnig"]}, r"hinges\.wing\.parts: there is no part 'wnig'.*'wing'"),
        (WING | {"markers": ["Z"]}, r"hinges\.wing\.markers: there is no marker 'Z'"),
        (WING | {"markers": ["D", "E"]}, "at least 4 markers must not turn"),
        (WING | {"range_deg": [30, -30]}, r"hinges\.wing\.range_deg"),
    ],
)
def test_a_bad_hinge_gets_one_line_that_names_its_key(tmp_path, hinge, message):
    with pytest.raises(InputError, match=message) as caught:
        target_with(tmp_path, hinge)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("kind", ["obj", "glb"])
def test_a_named_object_of_a_mesh_file_turns_with_its_markers(tmp_path, kind):
    parts = {"bus": trimesh.creation.box((2, 2, 2)), "wing": trimesh.creation.box((2, 1, 0.1))}
    parts["wing"].apply_translation((2, 0, 0))
    trimesh.Scene(parts).export(tmp_path / f"craft.{kind}")
    drawn = target_with(tmp_path, WING, mesh=f"craft.{kind}")
    turned, turn = drawn.turned(np.array([0.7])), Rotation.from_rotvec([0.7, 0, 0])
    on_wing = drawn.mesh.vertices_of(drawn.hinges[0].parts)
    assert np.ptp(drawn.mesh.vertices[on_wing], axis=0) == pytest.approx([2, 1, 0.1])
    assert np.allclose(turned.mesh.vertices[on_wing], turn.apply(drawn.mesh.vertices[on_wing]))
    assert np.array_equal(turned.mesh.vertices[~on_wing], drawn.mesh.vertices[~on_wing])
    assert np.allclose(turned.markers_m, [*drawn.markers_m[:4], turn.apply(MARKERS["E"])])
