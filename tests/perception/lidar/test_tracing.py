import numpy as np
import pytest

from relnav_geometry.mesh import Box, assemble
from relnav_geometry.raycast import cast, view
from relnav_perception.lidar.icp import bvh
from relnav_perception.lidar.icp.tracing import sound

from support import rotation

SLAB = bvh.build(assemble([Box(size_m=(4, 4, 2), centre_m=(0, 0, 11))]))[0]


def toward(*slopes):
    directions = np.array([(slope, 0, 1.0) for slope in slopes])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


@pytest.mark.parametrize("count", [1, 17, 1000])
def test_rays_in_any_order_and_number_meet_what_the_cameras_grid_shows(envisat, count):
    R, position_m = rotation(count).as_matrix(), np.array([0, 0, 31.0])
    slopes = np.random.default_rng(0).uniform(-0.3, 0.3, (count, 2)) * (count > 1)
    rays = np.column_stack([slopes, np.ones(count)])
    lengths = np.linalg.norm(rays, axis=1)
    ranges_m, faces, _ = sound(bvh.build(envisat.mesh)[0], -position_m @ R, rays @ R / lengths[:, None])
    depths_m = cast(view(envisat.mesh, R, position_m), slopes)[1]
    assert np.where(faces >= 0, ranges_m, np.inf) == pytest.approx(depths_m * lengths)


def test_a_wide_beam_on_a_slope_is_answered_by_its_near_rim():
    (range_m,), _, (widening,) = sound(SLAB, np.zeros(3), toward(0.1), 1e-3)
    axis_m = 10 * np.hypot(1, 0.1)
    assert range_m == pytest.approx(axis_m / (1 + 1e-3 * 0.1))
    assert widening == pytest.approx(-0.1 * axis_m, rel=1e-3)


def test_a_wide_beam_meets_an_edge_that_its_axis_passes():
    assert (sound(SLAB, np.zeros(3), toward(0.205, 0.25), 0.01)[1] >= 0).tolist() == [True, False]
    assert sound(SLAB, np.zeros(3), toward(0.205))[1].tolist() == [-1]


def test_a_range_keeps_its_digits_far_from_the_mesh_and_from_its_origin():
    centre_m = np.array([4e5, -3e5, 2e5])
    tree = bvh.build(assemble([Box(size_m=(0.2, 0.2, 0.2), centre_m=tuple(centre_m))]))[0]
    slopes = np.linspace(-0.099, 0.099, 99) / 5000
    ranges_m, _, _ = sound(tree, centre_m - (0, 0, 5000.1), toward(*slopes))
    assert ranges_m == pytest.approx(5000 * np.hypot(1, slopes), abs=1e-7, rel=0)
