import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav_geometry.raycast import cast, cast_squares, projection, view


@pytest.mark.parametrize("range_m", [4.0, 31.0])
def test_squares_of_rays_meet_what_single_rays_do_even_among_faces_behind_the_viewer(envisat, range_m):
    rng = np.random.default_rng(0)
    R, position_m = Rotation.from_rotvec([0.4, 0.9, 0.2]).as_matrix(), np.array([0, 0, range_m])
    affines = rng.normal(size=(40, 3, 2)) * [[0.003], [0.003], [3 / range_m]]
    rows, columns = np.indices((9, 9)).reshape(2, -1) - 4
    rays = np.column_stack([columns, rows, np.ones(81)]) @ affines
    _, depths_m = cast(view(envisat.mesh, R, position_m), rays.reshape(-1, 2))
    faces, nearness = cast_squares(projection(envisat.mesh, R, position_m), affines, 4)
    assert 0.1 < np.mean(faces >= 0) < 0.9
    assert nearness.ravel() == pytest.approx(1 / depths_m)
