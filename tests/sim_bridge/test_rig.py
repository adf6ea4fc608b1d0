import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from relnav import load_scenario
from relnav_geometry.mesh import Box, Mesh, assemble
from relnav_geometry.target import load_target
from relnav_sim_bridge.mass import uniform_body
from relnav_sim_bridge.rig import TrueRig
from relnav_sim_bridge.simulator import Simulator


def flown(target, scenario="field", **changes):
    simulator = Simulator(load_scenario(scenario, changes), target)
    return simulator, list(simulator.instants())


def test_field_draws_its_errors_at_the_stated_levels():
    field = load_scenario("field")
    worlds = [field.model_copy(update={"seed": seed}) for seed in range(400)]
    drawn = np.array([list(TrueRig(world).figures(0).values()) for world in worlds])
    sigmas = [0.005] * 3 + [np.radians(0.15)] * 3 + [20e-6 * 9.80665] * 3 + [0.03, 0.003]
    assert drawn.std(axis=0) == pytest.approx(sigmas, rel=0.12)
    spins_deg_s = [np.degrees(np.linalg.norm(world.tumble()[1])) for world in worlds]
    assert (min(spins_deg_s), max(spins_deg_s)) == pytest.approx((1, 6), abs=0.1)


def test_an_error_that_is_set_leaves_the_others_as_drawn():
    drawn, one_set = (TrueRig(load_scenario("field", c)).figures(0) for c in ({}, {"truth.rig.lidar_clock_s": 0.1}))
    assert one_set == {**drawn, "lidar_clock_s": 0.1}


def test_the_mount_turns_in_shadow_and_comes_back(envisat):
    rig = {"lidar_turn_deg": [0, 0, 0], "shadow_turn_deg": [0, 0.02, 0]}
    simulator, instants = flown(envisat, duration_s=700, truth={"rig": rig, "dark_spans_s": [[100, 400]]})
    turns = [np.degrees(simulator.true_figures(instants[t])["lidar_ry_rad"]) for t in (100, 400, 700)]
    assert turns == pytest.approx([0, 0.02 * (1 - 1 / np.e), 0.02 * (1 - 1 / np.e) / np.e])


def test_images_are_taken_through_the_true_lens_and_the_scenario_keeps_the_stated_one(envisat):
    simulator, instants = flown(envisat, duration_s=1, truth={"rig": {"focal_scale": 1.01}})
    lens = simulator.scene(instants[0]).camera
    assert (lens.fx, lens.fy, simulator.world.camera.fx) == pytest.approx((1939.2, 1292.8, 1920))


def test_the_odometry_falls_silent_and_the_accelerometer_has_its_bias(envisat):
    simulator, instants = flown(envisat, duration_s=1010, truth={"rig": {"accelerometer_m_s2": [1e-4, 0, -2e-4]}})
    assert [now.t for now in instants if not now.has_fix] == list(range(900, 1000))
    assert simulator.thrust(instants[5]).acceleration_m_s2 == (1e-4, 0, -2e-4)
    assert simulator.fix(instants[5]).attitude_covariance == pytest.approx(np.radians(0.003) ** 2 * np.eye(3))


def test_a_closed_mesh_is_a_solid_and_an_open_one_a_shell():
    box = assemble([Box(size_m=(1, 2, 3), centre_m=(4, 5, 6))])
    centre, inertia = uniform_body(box)
    assert centre == pytest.approx([4, 5, 6])
    assert inertia / inertia[2, 2] == pytest.approx(np.diag([13, 10, 5]) / 5)
    centre, inertia = uniform_body(Mesh(box.vertices, box.faces[:2], box.part[:2], box.finish))
    assert centre == pytest.approx([3.5, 5, 6])
    assert inertia / inertia[2, 2] == pytest.approx(np.diag([13, 9, 4]) / 4)


def test_a_bare_mesh_tumbles_about_its_centre_of_mass_and_the_truth_is_of_its_origin(tmp_path):
    trimesh.creation.box((1, 2, 3)).apply_translation((4, 0, 1)).export(tmp_path / "box.obj")
    truth = {"position_m": [0, -30, 0], "velocity_m_s": [0, 0, 0]}
    target = load_target(tmp_path / "box.obj")
    simulator, instants = flown(target, duration_s=60, orbit=None, camera={"enabled": False}, truth=truth)
    states = np.array([now.relative for now in instants])
    assert states[:, :3] + Rotation.from_quat(states[:, 6:10]).apply([4, 0, 1]) == pytest.approx(
        np.tile([0, -30, 0], (61, 1)), abs=1e-9
    )
    assert np.gradient(states[:, :3], axis=0)[1:-1] == pytest.approx(states[1:-1, 3:6], abs=2e-3)
    assert not any(now.has_image for now in instants)
    assert len(simulator.cloud(instants[30])) > 100
