import numpy as np
import pytest
import trimesh

from relnav_perception.keep_out import keep_out

POINTS_M = np.random.default_rng(900).normal(size=(60, 3)) * 6 + [5, 0, 0]


def nearest(target, angle_rad):
    mesh = target.turned(np.array([angle_rad])).mesh
    return trimesh.proximity.closest_point_naive(trimesh.Trimesh(mesh.vertices, mesh.faces, process=False), POINTS_M)[
        :2
    ]


def test_distances_are_those_of_the_mesh_at_its_angle_and_its_scale(envisat):
    on_surface_m, expected_m = nearest(envisat.scaled(1.1), 0.7)
    distances_m, away = keep_out(envisat).distances(POINTS_M, {"hinge_solar_array_rad": 0.7, "target_scale": 1.1})
    assert distances_m == pytest.approx(expected_m, abs=1e-6)
    assert POINTS_M - distances_m[:, None] * away == pytest.approx(on_surface_m, abs=1e-3)


def test_a_hinge_that_is_not_known_may_be_anywhere_within_its_sigmas(envisat):
    figures = {"hinge_solar_array_rad": 0.0, "sd_hinge_solar_array_rad": 0.3}
    least_m = np.min([nearest(envisat, angle_rad)[1] for angle_rad in np.linspace(-1.05, 1.05, 15)], axis=0)
    slack_m = least_m - keep_out(envisat).distances(POINTS_M, figures)[0]
    assert 0 <= slack_m.min() <= slack_m.max() < 0.3


def test_the_sweep_holds_the_target_at_any_angle(envisat):
    centre_m = np.array([0.2, -0.3, 0.1])
    turned = (envisat.turned(np.array([angle_rad])).mesh.vertices for angle_rad in np.linspace(-np.pi, np.pi, 90))
    farthest_m = max(np.linalg.norm(vertices - centre_m, axis=1).max() for vertices in turned)
    assert keep_out(envisat).sweep_m(centre_m, {}) == pytest.approx(farthest_m, abs=0.01)
