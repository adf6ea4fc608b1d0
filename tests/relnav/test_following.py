"""A bare mesh and a camera, with no model: through `Navigator`, the commands and the graph."""

import numpy as np
import pytest
import trimesh
import yaml

from relnav import InputError, Navigator, load_scenario, read_run, simulate
from relnav_analysis.metrics import state_errors
from relnav_geometry.mesh import Box, Cylinder, assemble

from support import assert_same_estimates, refusal, relnav

LENS = {"width": 640, "height": 480, "fx": 600, "fy": 600, "cx": 320, "cy": 240}
POSE = [0, 1, 2, 6, 7, 8]
BUS = Box(size_m=(2, 1.6, 3), centre_m=(0, 0, 0))
CRAFTS = {
    "craft": [
        BUS,
        Box(size_m=(3, 1.5, 0.04), centre_m=(2.6, 0, 0.4), rpy_deg=(35, 0, 0)),
        Cylinder(from_m=(-1, 0.2, -0.6), to_m=(-1.7, 0.5, -0.8), radii_m=(0.1, 0.7), sides=24),
    ],
    "other": [
        Cylinder(from_m=(0, 0, -1.5), to_m=(0, 0, 1.5), radii_m=(1, 1), sides=32),
        Box(size_m=(1.5, 3, 0.04), centre_m=(0, 2.6, 0)),
    ],
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("following")
    for name, shapes in CRAFTS.items():
        mesh = assemble(shapes)
        trimesh.Trimesh(mesh.vertices, mesh.faces).export(folder / f"{name}.ply")
    truth = {"position_m": [0, -14, 0], "draw_prior": True, "image": {"blur_px": 0.7, "read_noise": 0.002}}
    prior = {"position_sigma_m": 0.1, "velocity_sigma_m_s": 0.01, "attitude_sigma_rad": 0.02, "rate_sigma_rad_s": 0.01}
    content = {"target": "craft.ply", "seed": 900, "duration_s": 30, "camera": LENS, "lidar": {"enabled": False}}
    (path := folder / "scenario.yaml").write_text(
        yaml.safe_dump(content | {"truth": truth, "filter": {"prior": prior}})
    )
    return path


@pytest.fixture(scope="module")
def readings(file):
    return list(simulate(load_scenario(file)))


def fed(navigator, readings):
    estimates = []
    for reading in readings:
        if reading.cloud is not None:
            navigator.add_cloud(reading.t, reading.cloud)
        navigator.add_image(reading.t, reading.image)
        estimates.append(navigator.estimate(reading.t))
    return estimates


def z_of(estimates, readings):
    errors = state_errors(np.array([each.truth for each in readings]), np.array([each.state for each in estimates]))
    return errors[:, POSE], (errors / [each.sigmas for each in estimates])[:, POSE]


def test_a_prior_is_followed_with_an_honest_covariance(file):
    z_squared = []
    for seed in (900, 901, 902):
        scenario = load_scenario(file, {"seed": seed, "truth.rpy_rad": None, "truth.rate_rad_s": None})
        readings = list(simulate(scenario))
        estimates = fed(Navigator(scenario), readings)
        errors, z = z_of(estimates, readings)
        assert np.mean([each.mode == "tracking" for each in estimates]) > 0.9
        assert np.sqrt(np.mean(errors[5:, :3] ** 2) * 3) < 0.005 * 14
        assert np.sqrt(np.mean(errors[5:, 3:] ** 2) * 3) < np.radians(0.5)
        z_squared.append(np.mean(z**2))
    assert 0.2 < np.mean(z_squared) < 2.5


def test_a_lidar_starts_the_track_and_is_calibrated_and_the_camera_carries_on(file):
    changes = {"lidar.enabled": True, "truth.draw_prior": False, "truth.rig.lidar_turn_deg": [0, 0, 0.5]}
    scenario = load_scenario(file, changes | {"truth.sensor_silent_spans_s": {"lidar": [[18, 99]]}})
    readings = list(simulate(scenario))
    estimates = fed(Navigator(scenario), readings)
    assert {each.mode for each in estimates[12:]} == {"tracking"}
    assert np.degrees(estimates[-1].figures["lidar_rz_rad"]) == pytest.approx(0.5, abs=0.15)
    assert np.abs(z_of(estimates[12:], readings[12:])[1]).max() < 4

    alone = fed(Navigator(load_scenario(file, changes | {"filter.use_image": False})), readings[:12])
    assert (alone[-1].mode, alone[-1].datum) == ("lidar_only", "lidar")


@pytest.mark.parametrize("event", ["hidden", "swapped"])
def test_tracking_ends_within_three_frames_of_losing_the_target(file, readings, event):
    navigator = Navigator(load_scenario(file))
    assert fed(navigator, readings[:20])[-1].mode == "tracking"
    other = list(simulate(load_scenario(file, {"truth.target": str(file.with_name("other.ply"))})))
    clutter = np.random.default_rng(900).integers(256, size=(40, 40), dtype=np.uint8).repeat(12, 0).repeat(16, 1)
    estimates = []
    for reading in other[20:]:
        navigator.add_image(reading.t, clutter if event == "hidden" else reading.image)
        estimates.append(navigator.estimate(reading.t))
    assert {each.mode for each in estimates[2:]} == {"coasting"}
    assert "the image does not fit the mesh" in estimates[-1].cause
    assert np.abs(z_of(estimates, readings[20:])[1]).max() < 5


def test_a_resumed_navigator_follows_on_with_the_same_features(file, readings, tmp_path):
    first = Navigator(scenario := load_scenario(file))
    fed(first, readings[:8])
    first.add_image(readings[8].t, readings[8].image)
    first.save(tmp_path / "checkpoint")
    second = Navigator(scenario, resume=tmp_path / "checkpoint")
    assert fed(second, readings[9:12])[-1].state == pytest.approx(fed(first, readings[9:12])[-1].state, abs=1e-9)


def test_one_line_says_what_would_start_a_track(file, readings, tmp_path):
    with pytest.raises(InputError, match=r"filter\.prior, add a LiDAR, or set detector\.model"):
        Navigator(load_scenario(file, {"truth.draw_prior": False})).add_image(0.0, readings[0].image)
    (tmp_path / "images").mkdir()
    for n in range(2):
        (tmp_path / f"images/{n}.pgm").write_bytes(b"P5 640 480 255\n" + readings[n].image.tobytes())
    options = ["--scenario", file, "--set", "lidar.enabled=true", "--out", tmp_path / "run"]
    assert "nothing can start a track on 'craft'" in refusal("process", tmp_path / "images", *options)


@pytest.mark.xdist_group("live")
def test_the_graph_follows_the_mesh_and_agrees_with_process(file, tmp_path, domain):
    relnav("run", file, "--duration", 5, "--set", "camera.rate_hz=4", "--speed", "max", "--out", tmp_path / "live")
    assert set(read_run(tmp_path / "live").estimate["mode"]) == {"tracking"}
    relnav("process", tmp_path / "live/bag", "--out", tmp_path / "offline")
    assert_same_estimates(tmp_path / "live", tmp_path / "offline")
