import numpy as np
import pytest

from relnav_geometry.raster import rasterise
from relnav_geometry.raycast import cast, view

from support import rotation


@pytest.mark.parametrize("seed", range(3))
def test_the_depth_buffer_sees_what_the_ray_caster_does(envisat, seed):
    R, position_m = rotation(seed).as_matrix(), np.array([1.0, -2.0, 35.0])
    points = envisat.mesh.vertices @ R.T + position_m
    faces, nearness = rasterise(100 * points[:, :2] / points[:, 2:] + 32, 1 / points[:, 2], envisat.mesh.faces, 64)
    rays = (np.indices((64, 64))[::-1].reshape(2, -1).T - 32) / 100
    hit, depths_m = cast(view(envisat.mesh, R, position_m), rays)
    assert np.count_nonzero(hit >= 0) > 100
    assert ((faces.ravel() >= 0) == (hit >= 0)).all()
    assert nearness.ravel() == pytest.approx(1 / depths_m, rel=1e-5)


def test_a_face_that_reaches_behind_the_viewer_is_left_out():
    samples, face = np.array([[0.0, 0], [7, 0], [0, 7]]), np.array([[0, 1, 2]])
    assert np.count_nonzero(rasterise(samples, np.ones(3), face, 8)[0] == 0) == 36
    assert rasterise(samples, np.array([1.0, 1, -1]), face, 8)[0].max() == -1
