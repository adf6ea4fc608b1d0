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
