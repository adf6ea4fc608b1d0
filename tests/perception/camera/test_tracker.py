"""The model-based tracker on single renders, and on pairs of them."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh

from relnav_geometry.hinges import Hinge
from relnav_geometry.mesh import Box, Cylinder, Mesh, assemble
from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_perception.camera.tracker.placement import Placement
from relnav_perception.camera.tracker.tracker import Guess, Memory, Tracker
from relnav_perception.camera.windows import Pyramid
from relnav_sim_bridge.rendering.imaging import ImageSettings, photograph
from relnav_sim_bridge.rendering.scene import Scene, nominal_materials

from support import rotation

CAMERA = Camera(width=640, height=480, fx=600, fy=600, cx=320, cy=240)
IMAGE = ImageSettings(blur_px=0.7, read_noise=0.002, well_electrons=10_000)
SHAPES = [
    Cylinder(from_m=(0, 0, -1.5), to_m=(0, 0, 1.2), radii_m=(1, 1), sides=48, finish="foil"),
    Box(size_m=(1.6, 1.4, 1), centre_m=(0.1, 0, 1.7), finish="paint"),
    Box(size_m=(3, 1.5, 0.04), centre_m=(2.6, 0, 0.4), rpy_deg=(35, 0, 0), finish="tiles"),
]
CRAFT = Target("craft", (), np.empty((0, 3)), None, assemble(SHAPES))
WING = Hinge("wing", np.array([0.0, 1.0, 0.0]), np.array([1.1, 0.0, 0.4]), (-1.2, 1.2), np.array([2]), np.empty(0, int))
HINGED = replace(CRAFT, hinges=(WING,))


def placed(seed, position_m=(0, 0, 14), angles_rad=()):
    return Placement(Pose(rotation(seed).as_matrix(), np.array(position_m, float)), np.array(angles_rad, float))


def picture(target, placement, camera=CAMERA, phase_deg=35):
    mesh, pose, phase = target.turned(placement.angles_rad).mesh, placement.pose, np.radians(phase_deg)
    sun = np.array([0.8 * np.sin(phase), 0.6 * np.sin(phase), -np.cos(phase)])
    scene = Scene(camera, pose.R_frame_target, pose.position_m, sun, 1.0, nominal_materials(mesh))
    return Pyramid(photograph(mesh, scene, IMAGE, np.random.default_rng(900)))


def guess_near(placement, seed, sigma_rad=0.01, is_known=True):
    hinges = len(placement.angles_rad)
    sigmas = sigma_rad * np.array([*[placement.pose.position_m[2] / 2] * 3, 1, 1, 1, 0, 0, *[1] * hinges])
    start = placement.moved(sigmas * np.random.default_rng(seed).normal(size=len(sigmas)))
    return Guess(start, np.diag(sigmas**2), np.zeros(6), np.full(hinges, is_known))


def nees(fit, true):
    error = fit.placement.step_to(true)
    return error @ fit.information @ error / 6


@pytest.mark.parametrize(
    ("camera", "position_m"),
    [
        (CAMERA, (0, 0, 14)),
        (CAMERA, (-2, -1.5, 7)),  # part of it is out of the frame
        (CAMERA.model_copy(update={"distortion": (-0.3, 0.1, 0.002, -0.001, 0.0)}), (3, 2, 12)),
    ],
)
def test_a_rough_guess_is_sharpened_and_the_stated_information_holds(camera, position_m):
    truths = [placed(seed, position_m) for seed in range(900, 908)]
    fits = [
        Tracker(CRAFT).follow(0.0, picture(CRAFT, true, camera), camera, guess_near(true, n), Memory())
        for n, true in enumerate(truths)
    ]
    found = [(fit, true) for fit, true in zip(fits, truths, strict=True) if fit]
    assert len(found) >= 7
    assert np.median([np.linalg.norm(fit.placement.step_to(true)[3:6]) for fit, true in found]) < 0.005
    assert 0.1 < np.mean([nees(*each) for each in found]) < 2.5


@pytest.mark.parametrize("sigma_rad", [0.003, 0.05])
def test_a_wrong_pose_cannot_confirm_itself_however_wide_the_search(sigma_rad):
    for seed in range(900, 906):
        image = picture(CRAFT, placed(seed))
        assert not Tracker(CRAFT).follow(0.0, image, CAMERA, guess_near(placed(seed + 50), seed, sigma_rad), Memory())


def test_the_terminator_of_a_round_body_is_not_taken_for_its_limb():
    ball = trimesh.creation.icosphere(4)
    mesh = Mesh(ball.vertices * (1.5, 1, 0.8), np.array(ball.faces), np.zeros(len(ball.faces), int), np.ones(1, int))
    egg, errors_px = replace(CRAFT, mesh=mesh), []
    for seed in range(900, 905):
        true = placed(seed, (0, 0, 7.5))
        fit = Tracker(egg).follow(0.0, picture(egg, true, phase_deg=30), CAMERA, guess_near(true, seed), Memory())
        errors_px.append(np.hypot(*fit.placement.step_to(true)[:2]) * CAMERA.fx / 7.5)
    assert np.median(errors_px) < 1  # the terminator lies 1 - cos(30 deg) of the radius inside, which is over 8 px


def test_the_roll_of_a_tube_is_left_free():
    tube = replace(CRAFT, mesh=assemble([Cylinder(from_m=(0, 0, -2), to_m=(0, 0, 2), radii_m=(1, 1), sides=128)]))
    true = placed(900)
    fit = Tracker(tube).follow(0.0, picture(tube, true), CAMERA, guess_near(true, 0), Memory())
    R = true.pose.R_frame_target
    *across, roll = (R.T @ fit.information[3:6, 3:6] @ R).diagonal()
    assert roll < 1e-3 * min(across)


def test_the_features_carry_a_turn_that_the_guess_knows_nothing_of():
    first, memory, tracker = placed(901), Memory(), Tracker(CRAFT)
    second = first.moved(np.array([0.3, -0.2, 0.2, 0.05, -0.1, 0.06, 0, 0]))
    assert tracker.follow(0.0, picture(CRAFT, first), CAMERA, guess_near(first, 0), memory)
    wide = replace(guess_near(first, 0, 0.06), placement=first)
    fit = tracker.follow(1.0, picture(CRAFT, second), CAMERA, wide, memory)
    assert fit.frames > 1
    assert np.linalg.norm(fit.placement.step_to(second)[3:6]) < 0.01


def test_a_hinges_angle_is_fitted_with_the_pose():
    errors_rad = []
    for seed in range(900, 905):
        true = placed(seed, (0, 0, 12), [0.5])
        guess = replace(guess_near(true, 0, 0.02), placement=replace(true, angles_rad=np.array([0.54])))
        fit = Tracker(HINGED).follow(0.0, picture(HINGED, true), CAMERA, guess, Memory())
        errors_rad.append(abs(fit.placement.angles_rad[0] - 0.5))
    assert np.median(errors_rad) < 0.01


def test_a_hinge_at_an_unknown_angle_is_left_out_and_then_found_anywhere_in_its_range():
    found_rad = []
    for seed in range(910, 916):
        true, tracker = placed(seed, (0, 0, 12), [-0.9]), Tracker(HINGED)
        image = picture(HINGED, true)
        guess = guess_near(replace(true, angles_rad=np.zeros(1)), 0, 0.003, is_known=False)
        fit = tracker.follow(0.0, image, CAMERA, guess, Memory())
        assert not fit.information[-1].any()
        found_rad += tracker.hinge_angles(image, CAMERA, fit, guess.twist).tolist()
    assert np.isfinite(found_rad).sum() >= 3  # the part is unlit in the others
    assert np.nanmax(np.abs(np.add(found_rad, 0.9))) < 0.03


def test_from_close_by_the_stated_information_allows_for_displaced_parts():
    drawn = replace(CRAFT, mesh=assemble([each.model_copy(update={"name": f"p{k}"}) for k, each in enumerate(SHAPES)]))
    mesh, sigma_m, scores = drawn.mesh, 0.02, {0.0: [], 0.02: []}
    for seed in range(900, 908):
        vertices, true = mesh.vertices.copy(), placed(seed, (0, 0, 6))
        for part, shift_m in enumerate(sigma_m * np.random.default_rng(seed).normal(size=(2, 3)), start=1):
            vertices[mesh.vertices_of([part])] += shift_m
        image = picture(replace(drawn, mesh=replace(mesh, vertices=vertices)), true)
        for told_m, found in scores.items():
            guess = replace(guess_near(true, seed, 0.004), part_sigma_m=told_m)
            if fit := Tracker(drawn).follow(0.0, image, CAMERA, guess, Memory()):
                found.append(nees(fit, true))
    assert len(scores[sigma_m]) >= 6
    assert 0.1 < np.mean(scores[sigma_m]) < 2.5 < np.mean(scores[0.0])
