import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import InputError, load_scenario
from relnav_geometry.mesh import Box, assemble
from relnav_geometry.pose import Pose
from relnav_sim_bridge.flight import Flight
from relnav_sim_bridge.lidar import scan
from relnav_sim_bridge.settings import LidarTruth
from relnav_sim_bridge.simulator import Simulator

CLEAN = {"noise_m": 0, "missing": 0, "false_returns": 0, "late_returns": 0, "angle_noise_deg": 0, "bias_m": 0}
WALL = Box(size_m=(2, 40, 40), centre_m=(0, 0, 0), finish="paint")


def first_hits(mesh, origins, directions):
    """Each ray against every triangle, by solving origin + r direction = a + u (b - a) + v (c - a)."""
    a, b, c = mesh.vertices[mesh.faces].transpose(1, 0, 2)
    ranges = []
    for origin, direction in zip(origins, directions, strict=True):
        system = np.stack([np.broadcast_to(-direction, a.shape), b - a, c - a], axis=2)
        r, u, v = np.linalg.solve(system, (origin - a)[..., None])[..., 0].T
        ranges.append(r[(r > 0) & (u >= 0) & (v >= 0) & (u + v <= 1)].min(initial=np.inf))
    return np.array(ranges)


def seen(shapes, ahead_m=21.0, **settings):
    pose = Pose(np.eye(3), np.array([ahead_m, 0, 0]))
    return scan(assemble(shapes), pose, LidarTruth(**{**CLEAN, **settings}), 0.0, np.random.default_rng(0))


@pytest.mark.parametrize("position_m", [[0, -31, 0], [1, -6, 0.5]])
def test_each_beam_meets_the_target_where_it_is_at_that_beams_true_time(envisat, position_m):
    turn_deg, shift_m, clock_s = [0.5, -1, 0.7], [0.03, 0.01, -0.02], -0.2
    truth = {
        "position_m": position_m,
        "rate_rad_s": [0.1, -0.05, 0.2],
        "slews": [{"at_s": 0, "duration_s": 6, "turn_deg": [3, 0, 8]}],
        "lidar": {**CLEAN, "bias_walk_m": 0, "beam_deg": 0, "specular_finishes": [], "step_deg": 2},
        "rig": {"lidar_turn_deg": turn_deg, "lidar_shift_m": shift_m, "lidar_clock_s": clock_s},
    }
    world = load_scenario("field", {"duration_s": 3, "truth": truth})
    simulator = Simulator(world, envisat)
    cloud = simulator.cloud(list(simulator.instants())[2])

    azimuth, elevation = np.radians(2.0 * (np.indices((31, 31)).reshape(2, -1) - 15))
    times_s = np.repeat(np.arange(31) / 31 * 0.5, 31)
    beams = np.column_stack(
        [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    )
    then = Flight(world, envisat).sample(2 + clock_s + times_s)
    into_target, body = Rotation.from_quat(then.relative[:, 6:10]).inv(), Rotation.from_matrix(then.R_lvlh_body)
    mount = Rotation.from_rotvec(turn_deg, degrees=True) * Rotation.from_euler("xyz", world.lidar.rpy_rad)
    origins = into_target.apply(body.apply(np.add(world.lidar.position_m, shift_m)) - then.relative[:, :3])
    ranges = first_hits(envisat.mesh, origins, (into_target * body * mount).apply(beams))
    hit = np.isfinite(ranges)
    assert hit.sum() > 20
    assert cloud.points_m == pytest.approx(beams[hit] * ranges[hit, None], abs=1e-5)
    assert cloud.times_s == pytest.approx(times_s[hit], abs=1e-9)


def test_a_wide_beam_grows_an_edge_by_its_radius():
    plate = [Box(size_m=(0.002, 0.2, 0.2), centre_m=(0, 0, 0))]
    thin, wide = (seen(plate, 20, step_deg=0.03, field_deg=2, beam_deg=beam) for beam in (0, 0.24))
    assert wide[:, 2].max() - thin[:, 2].max() == pytest.approx(20 * np.radians(0.12), abs=0.005)
    assert wide[:, 1].max() - thin[:, 1].max() == pytest.approx(20 * np.radians(0.12), abs=0.012)


def test_the_nearest_surface_in_a_beam_answers():
    cloud = seen([WALL], beam_deg=1, step_deg=10)
    highest = cloud[np.abs(cloud[:, 1]) < 1e-6][-1]
    assert np.linalg.norm(highest) == pytest.approx(20 / np.cos(np.radians(29.5)), abs=1e-5)


def test_a_specular_surface_answers_near_its_normal_and_hides_what_is_behind_it():
    cells = Box(size_m=(0.01, 40, 40), centre_m=(-5, 0, 0), finish="cells")
    cloud = seen([WALL, cells], specular_finishes=["cells"], late_returns=0.5)
    off_normal_deg = np.degrees(np.arccos(cloud[:, 0] / np.linalg.norm(cloud, axis=1)))
    assert off_normal_deg.max() == pytest.approx(25, abs=0.01)
    assert cloud[:, 0] == pytest.approx(15.995, abs=1e-4)


def test_late_returns_are_exponential():
    cloud = seen([WALL], late_returns=0.08)
    excess_m = np.linalg.norm(cloud, axis=1) * (1 - 20 / cloud[:, 0])
    late = excess_m[excess_m > 1e-4]
    assert (len(late) / len(cloud), late.mean(), late.std()) == pytest.approx((0.08, 0.3, 0.3), rel=0.05)


def test_angle_noise_has_its_sigma():
    exact, noisy = (seen([WALL], angle_noise_deg=sigma, field_deg=20) for sigma in (0, 0.03))
    assert np.degrees((noisy - exact)[:, 1:].std(axis=0) / 20) == pytest.approx(0.03, rel=0.05)


def test_a_target_out_of_the_field_gives_an_empty_cloud():
    assert seen([WALL], ahead_m=-30).shape == (0, 3)
    assert seen([Box(size_m=(1, 1, 1), centre_m=(0, 90, 0))], beam_deg=0.1, scan_s=0.5).shape == (0, 3)


def test_scans_may_not_overlap():
    with pytest.raises(InputError, match=r"truth\.lidar\.scan_s: is longer than a period"):
        load_scenario("field", {"lidar.rate_hz": 5})
