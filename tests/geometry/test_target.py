import numpy as np
import pytest
import yaml

from relnav_geometry.mesh import Box, assemble
from relnav_geometry.pose import consensus, refine
from relnav_geometry.raycast import cast, view
from relnav_geometry.target import load_target
from relnav_io.errors import InputError

from support import rotation

MARKERS = {"A": [1, 0, 0], "B": [0, 1, 0], "C": [0, 0, 1], "D": [1, 1, 1]}


def test_envisat_has_18_markers_on_its_mesh_and_its_published_length(envisat):
    assert "".join(envisat.marker_names) == "ABCDEFGHIJKLMNOPQR"
    assert np.linalg.norm(envisat.markers_m[:, None] - envisat.mesh.vertices, axis=2).min(axis=1).max() < 1e-3
    assert np.ptp(envisat.mesh.vertices[:, 0]) == pytest.approx(26, abs=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"markers_m": {k: [1000 * x for x in v] for k, v in MARKERS.items()}}, "markers_m: .*millimetres"),
        ({"inertia_kg_m2": np.diag([1.0, 1, 3]).tolist()}, "inertia_kg_m2: no body has"),
        ({"inertia": 1}, "did you mean 'inertia_kg_m2'"),
        ({"mesh": "gone.obj"}, "gone.obj: no such file"),
        ({"frames": {"grasp point": {"position_m": [0, 0, 0]}}}, "frames: 'grasp point' cannot be part of a topic"),
        ({"frames": {"lvlh": {"position_m": [0, 0, 0]}}}, "frames: 'lvlh' is one of relnav's own"),
        ({"frames": {"ring": {"position_m": [900, 0, 0]}}}, "frames.ring.position_m: .* in metres"),
        ({"format_version": 2}, "upgrade relnav"),
    ],
)
def test_a_bad_target_file_names_the_key_and_the_fix(tmp_path, change, message):
    (path := tmp_path / "target.yaml").write_text(yaml.safe_dump({"markers_m": MARKERS, **change}))
    with pytest.raises(InputError, match=message):
        load_target(path)


@pytest.mark.parametrize("range_m", [12.0, 2.0], ids=["in front", "passing behind the viewer"])
def test_rays_meet_a_box_where_the_slab_formula_says(range_m):
    R, position, half = rotation(3).as_matrix(), np.array([2.2, 0.1, range_m]), np.array([4.0, 1.0, 0.5])
    rays = np.random.default_rng(0).uniform(-1, 1, (20000, 2))
    _, depths = cast(view(assemble([Box(size_m=2 * half, centre_m=(0, 0, 0))]), R, position), rays)
    ends = (np.array([-half, half])[:, None] + position @ R) / (np.column_stack([rays, np.ones(len(rays))]) @ R)
    enter, leave = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
    assert np.isfinite(depths).sum() > 100
    assert np.allclose(depths, np.where((enter < leave) & (enter > 0), enter, np.inf))


def test_one_frames_pose_ignores_outliers_and_states_its_error(envisat):
    rng, squared = np.random.default_rng(1), []
    for seed in range(60):
        points = rotation(seed).apply(envisat.markers_m) + np.array([1, -2, 45])
        rays = points[:, :2] / points[:, 2:] + 3e-4 * rng.normal(size=(18, 2))
        rays[:4] += 0.05 * rng.choice([-1, 1], (4, 2))
        start, agree = consensus(envisat.markers_m, rays, 4e-3)
        fit = refine(start, envisat.markers_m, rays, np.tile(9e-8 * np.eye(2), (18, 1, 1)))
        assert agree.tolist() == [False] * 4 + [True] * 14
        squared.append((fit.pose.position_m - (1, -2, 45)) ** 2 / fit.covariance.diagonal()[:3])
    assert 0.5 < np.mean(squared) < 1.5


def box_file(path, size, centre=(0, 0, 0)):
    box = assemble([Box(size_m=size, centre_m=centre)])
    lines = [f"v {x} {y} {z}" for x, y, z in box.vertices] + [f"f {a} {b} {c}" for a, b, c in box.faces + 1]
    path.write_text("\n".join(lines))
    return path


def test_a_bare_mesh_is_a_target_in_its_own_frame_and_takes_a_models_markers(tmp_path):
    target = load_target(path := box_file(tmp_path / "craft.obj", (4, 2, 1), (1, 0, 0.5)))
    assert (target.markers_m.shape, target.size_m, target.centre_of_mass_sigma_m) == ((0, 3), 4, 1)
    assert target.centre_of_mass_m == pytest.approx([1, 0, 0.5])
    assert load_target(path, MARKERS).marker_names == tuple("ABCD")
    assert load_target("envisat", MARKERS).markers_m.shape == (18, 3)


@pytest.mark.parametrize(
    ("stated", "centre", "sigma"),
    [
        ({}, [0, 0, 0], 0.08),
        ({"centre_of_mass_m": [1, 0, 0]}, [1, 0, 0], 0.08),
        ({"centre_of_mass_sigma_m": 0.3}, [0, 0, 0], 0.3),
    ],
)
def test_a_target_file_needs_no_markers_and_may_state_its_centre_of_mass(tmp_path, stated, centre, sigma):
    box_file(tmp_path / "craft.obj", (4, 2, 1))
    (path := tmp_path / "target.yaml").write_text(yaml.safe_dump({"mesh": "craft.obj", **stated}))
    target = load_target(path)
    assert (target.centre_of_mass_m.tolist(), target.centre_of_mass_sigma_m) == (centre, sigma)


def test_a_mesh_in_millimetres_is_refused_or_warned_of_once(tmp_path, caplog):
    with pytest.raises(InputError, match=r"4000 m long.*millimetres"):
        load_target(box_file(tmp_path / "large.obj", (4000, 2000, 1000)))
    path = box_file(tmp_path / "small.obj", (85, 85, 85))
    load_target(path)
    load_target(path)
    assert caplog.text.count("--units mm") == 1


def test_a_compressed_gltf_names_draco_and_the_fix(tmp_path):
    (path := tmp_path / "craft.gltf").write_text('{"asset": {}, "extensionsRequired": ["KHR_draco_mesh_compression"]}')
    with pytest.raises(InputError, match=r"Draco.*without compression"):
        load_target(path)
