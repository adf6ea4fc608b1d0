import numpy as np
import pytest

from relnav import load_scenario
from relnav_geometry.mesh import Box, assemble
from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_sim_bridge.flight import Flight
from relnav_sim_bridge.lidar import scan
from relnav_sim_bridge.rendering.imaging import ImageSettings, digitise, photograph, renderer
from relnav_sim_bridge.rendering.scene import Scene, nominal_materials
from relnav_sim_bridge.settings import LidarTruth

from support import rotation

CAMERA = Camera(width=320, height=200, fx=400, fy=300, cx=150, cy=110)
RENDERERS = ["raycast", pytest.param("cycles", marks=pytest.mark.blender)]
WALL = Box(size_m=(6, 6, 0.1), centre_m=(0, 0, 0.05), finish="paint")


def scene(mesh, position, sun=(0, 0, -1.0), sunlight=1.0, R=None, camera=CAMERA):
    return Scene(
        camera,
        np.eye(3) if R is None else R,
        np.array(position, float),
        np.array(sun),
        sunlight,
        nominal_materials(mesh),
    )


def whole(layer, values):
    image = np.zeros((CAMERA.height, CAMERA.width))
    image[layer.window] = values
    return image


@pytest.mark.parametrize("name", RENDERERS)
def test_a_renderer_puts_a_marker_on_its_pixel(name):
    marker, R = np.array([1.0, -0.7, 0.4]), rotation(5).as_matrix()
    mesh = assemble([Box(size_m=(0.6, 0.6, 0.6), centre_m=marker)])
    layer, (x, y, z) = renderer(name)(mesh, scene(mesh, (1, 0.5, 12), R=R)), R @ marker + (1, 0.5, 12)
    covered, (rows, columns) = whole(layer, layer.coverage), np.indices((200, 320))
    centroid = [np.average(along, weights=covered) for along in (columns, rows)]
    assert centroid == pytest.approx([150 + 400 * x / z, 110 + 300 * y / z], abs=0.15)


@pytest.mark.parametrize("name", RENDERERS)
def test_a_shadow_falls_where_the_sun_puts_it(name):
    mesh = assemble([WALL, Box(size_m=(0.6, 0.6, 0.02), centre_m=(0, 0, -2), finish="black")])
    layer = renderer(name)(mesh, scene(mesh, (0, 0, 20), sun=(-0.6, 0, -0.8)))
    row = whole(layer, layer.radiance)[108:113].mean(axis=0)
    assert row[150 + 30] < 0.02  # 2 m x 0.6 / 0.8 along, at 20 px a metre
    assert row[150 - 30] == pytest.approx(0.75 * 0.8, rel=0.2)


def test_a_distorted_lens_moves_the_picture_as_it_moves_a_point():
    camera = CAMERA.model_copy(update={"distortion": (-0.4, 0, 0, 0, 0)})
    mesh = assemble([Box(size_m=(0.3, 0.3, 0.01), centre_m=(0, 0, 0))])
    covered = renderer("raycast")(mesh, scene(mesh, (3.6, 0, 10), camera=camera)).coverage
    assert np.average(np.indices(covered.shape)[1], weights=covered) == pytest.approx(
        150 + 144 * (1 - 0.4 * 0.36**2), abs=0.3
    )


def test_the_camera_sends_noise_alone_in_the_dark():
    mesh = assemble([WALL])
    image = photograph(mesh, scene(mesh, (0, 0, 20), sunlight=0.0), ImageSettings(), np.random.default_rng(0))
    assert image.shape == (200, 320)
    assert 0 < image.max() <= 2


def test_shot_and_read_noise_add_in_quadrature():
    image = digitise(
        np.full((300, 400), 0.5, np.float32),
        ImageSettings(read_noise=0.01, well_electrons=1000),
        np.random.default_rng(0),
    )
    assert (image.mean(), image.std()) == pytest.approx((127.5, 255 * np.sqrt(0.01**2 + 0.5 / 1000)), rel=0.01)


def test_the_lidar_has_its_step_noise_bias_and_faults():
    mesh, pose = assemble([Box(size_m=(2, 40, 40), centre_m=(0, 0, 0))]), Pose(np.eye(3), np.array([21.0, 0, 0]))
    cloud = scan(
        mesh, pose, LidarTruth(missing=0.05, false_returns=0.01, field_deg=40), 0.1, np.random.default_rng(0)
    ).astype(float)
    ranges = np.linalg.norm(cloud, axis=1)
    errors = ranges - 20 * ranges / cloud[:, 0]
    real = np.abs(errors - 0.1) < 0.1
    assert len(cloud) == pytest.approx(0.95 * 201**2, rel=0.01)
    assert (errors[real].mean(), errors[real].std(), 1 - real.mean()) == pytest.approx((0.1, 0.02, 0.01), rel=0.15)


def test_the_bundled_scenarios_keep_their_stated_geometry(envisat):
    orbit = Flight(load_scenario("eclipse"), envisat).sample(np.arange(6011.0))
    assert np.argmax(orbit.sunlight == 0) / 60 == pytest.approx(35, abs=0.5)
    assert 20 < abs(np.degrees(np.arcsin(orbit.sun_lvlh[0, 2]))) < 25
    stated = np.linalg.eigvalsh(load_scenario("eclipse").filter.inertia_kg_m2) / np.linalg.eigvalsh(
        envisat.inertia_kg_m2
    )
    assert np.abs(stated - 1).max() == pytest.approx(0.05, abs=0.005)
    approach = Flight(load_scenario("approach"), envisat).sample(np.array([0, 1300, 3000.0]))
    assert np.linalg.norm(approach.relative[[0, 2], :3], axis=1) == pytest.approx([100, 25], abs=0.5)
    assert -approach.relative[1, 0] / np.linalg.norm(approach.relative[1, :3]) > np.cos(
        np.radians(63)
    )  # the Earth is behind it
