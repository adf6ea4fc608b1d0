"""Several cameras and LiDARs, and the gyro, as the simulator and the campaigns' sources give them."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import load_scenario, simulate
from relnav_analysis.campaign.bank import BUNDLED, read_bank
from relnav_analysis.campaign.plan import MarkerNoise
from relnav_analysis.campaign.sources import FastSource, MarkerSource
from relnav_sim_bridge.rig import TrueRig
from relnav_sim_bridge.simulator import Simulator

SMALL = {"width": 160, "height": 120, "fx": 100, "fy": 100, "cx": 80, "cy": 60}
BASE = {"duration_s": 2, "camera": SMALL, "truth.lidar.step_deg": 1, "truth.shake.shift_px": 0.5}
FURTHER = {
    "cameras.wide": SMALL | {"width": 200, "rate_hz": 2},
    "lidars.side": {"position_m": [2, 0, 0], "rate_hz": 0.8},
}
NO_SENSORS = {"truth.silent_spans_s": [[0, 1e4]]}


def flown(name, changes, target):
    simulator = Simulator(load_scenario(name, changes), target)
    return simulator, list(simulator.instants())


def test_each_sensor_reports_at_its_own_rate_unless_it_is_silenced():
    silenced = {"truth.sensor_silent_spans_s": {"wide": [[0.9, 1.6]], "lidar": [[0, 1]]}}
    readings = list(simulate(load_scenario("field", BASE | FURTHER | silenced)))
    sent = {r.t: [*r.images, *r.clouds] for r in readings}
    everything = ["camera", "wide", "lidar"]
    assert sent == {
        0: ["camera", "wide", "side"],
        0.5: ["wide"],
        1: ["camera", "lidar"],
        1.25: ["side"],
        1.5: [],
        2: everything,
    }
    first = dataclasses.replace(readings[0], t=5.0)
    assert first.image is first.images["camera"]
    assert first.cloud is None
    assert first.images["wide"].shape == (120, 200)
    assert first.clouds_times_s["side"].shape == (len(first.clouds["side"]),)


def test_further_sensors_leave_the_readings_of_the_first_two_as_they_were():
    alone = list(simulate(load_scenario("field", BASE)))
    together = [r for r in simulate(load_scenario("field", BASE | FURTHER)) if r.t.is_integer()]
    for one, other in zip(alone, together, strict=True):
        for key in ("image", "cloud", "odometry", "truth"):
            assert np.array_equal(getattr(one, key), getattr(other, key))


def test_twin_sensors_see_the_same_scene_with_noise_of_their_own():
    twins = {"cameras.twin": SMALL, "lidars.twin2": {}, "lidar.position_m": [0, 0, 0], "truth.shake.shift_px": 0}
    clean = {"truth.lidar.missing": 0, "truth.lidar.false_returns": 0, "truth.image.read_noise": 0.02}
    reading = next(simulate(load_scenario("demo", BASE | twins | clean)))
    lit = reading.image > 30
    assert np.std(reading.images["twin"][lit] - reading.image[lit].astype(float)) == pytest.approx(
        2**0.5 * 5.1, rel=0.25
    )
    apart_m = np.linalg.norm(reading.clouds["twin2"], axis=1) - np.linalg.norm(reading.cloud, axis=1)
    assert apart_m.std() == pytest.approx(2**0.5 * 0.02, rel=0.25)


def test_each_further_sensor_draws_its_own_errors_and_the_datum_has_only_a_focal_scale():
    field = load_scenario(
        "field", {"duration_s": 1, "camera.enabled": False, "cameras": {"a": {}, "b": {}}, "lidars.c": {}}
    )
    rigs = [TrueRig(field.model_copy(update={"seed": seed})) for seed in range(300)]
    drawn = [rig.figures(0) | {"c_bias_m": rig.lidars["c"].bias_m[0]} for rig in rigs]
    assert [name for name in drawn[0] if name.startswith("a_")] == ["a_focal_scale"]
    sigmas = {"a_focal_scale": 0.003, "b_focal_scale": 0.003, "c_bias_m": 0.03}
    for name in ("lidar", "b", "c"):
        sigmas |= {f"{name}_x_m": 0.005, f"{name}_rz_rad": np.radians(0.15), f"{name}_clock_s": 0.03}
    table = np.array([[row[name] for name in sigmas] for row in drawn])
    assert table.std(axis=0) == pytest.approx(list(sigmas.values()), rel=0.15)
    assert np.abs(np.corrcoef(table.T) - np.eye(len(sigmas))).max() < 0.25


def test_a_further_sensor_sees_the_target_from_the_mount_and_at_the_time_that_its_figures_state(envisat):
    sigmas = {"camera_clock_sigma_s": 0.3, "camera_shift_sigma_m": 0.1, "camera_turn_sigma_deg": 2}
    sigmas |= {key.replace("camera", "lidar"): value for key, value in sigmas.items()}
    steady = {"truth.rig": sigmas, "truth.rate_rad_s": [0, 0, 0.01], "truth.velocity_m_s": [0.5, 0, 0], "orbit": None}
    simulator, instants = flown(
        "demo", BASE | FURTHER | steady | {"truth.shake": {"shift_px": 0, "roll_deg": 0}}, envisat
    )
    now, world = instants[0], simulator.world
    figures = simulator.true_figures(now)
    seen = {"wide": simulator.camera_sight(now, "wide")[0], "side": simulator.lidar_sight(now, sensor="side")}
    for name, pose in seen.items():
        stated = (world.cameras | world.lidars)[name]
        turn = Rotation.from_rotvec([figures[f"{name}_r{axis}_rad"] for axis in "xyz"]).as_matrix()
        mount_m = np.add(stated.position_m, [figures[f"{name}_{axis}_m"] for axis in "xyz"])
        target_m = now.relative[:3] + now.relative[3:6] * figures[f"{name}_clock_s"]
        assert abs(figures[f"{name}_clock_s"]) > 0.01
        assert turn @ stated.R_body_sensor @ pose.position_m + mount_m == pytest.approx(target_m, abs=1e-4)


def test_the_gyro_carries_the_attitude_through_a_slew_while_the_odometry_is_silent():
    slew = {"at_s": 2, "duration_s": 15, "turn_deg": [20, -10, 30]}
    changes = {"duration_s": 20, "truth.slews": [slew], "imu.rpy_rad": [0.3, 0.2, 1.0], "truth.pointing": "target"}
    scenario = load_scenario(
        "paper", NO_SENSORS | changes | {"truth.chaser": {"published": True, "silent_spans_s": [[1, 20]]}}
    )
    first, *later = simulate(scenario)
    attitude = Rotation.from_quat(first.odometry[6:])
    for reading in later:
        attitude *= Rotation.from_rotvec(Rotation.from_euler("xyz", [0.3, 0.2, 1.0]).apply(reading.rate_rad_s))
    assert later[-2].odometry is None
    assert (attitude.inv() * Rotation.from_quat(later[-1].odometry[6:])).magnitude() < 1e-9


def test_the_gyro_reads_the_orbits_rate_with_its_bias_and_its_random_walk(envisat):
    gyro = {"gyro_bias_deg_h": [36, 0, 0], "gyro_walk_deg_root_h": 0.06}
    changes = {"duration_s": 250, "camera.rate_hz": 4, "imu.gyro": True, "truth.rig": gyro, "truth.pointing": "lvlh"}
    simulator, instants = flown("paper", changes, envisat)
    rates_deg_s = np.degrees([simulator.rate(now) for now in instants[1:]])
    orbit_deg_s = np.degrees(np.sqrt(3.986e14 / simulator.world.orbit.semi_major_axis_m**3))
    assert rates_deg_s.mean(axis=0) == pytest.approx([0.01, 0, orbit_deg_s], abs=3e-4)
    assert rates_deg_s.std(axis=0) == pytest.approx([0.001 / 0.25**0.5] * 3, rel=0.1)
    assert simulator.true_figures(instants[0])["gyro_x_rad_s"] == pytest.approx(np.radians(0.01))


def test_the_campaigns_sources_measure_with_every_sensor(envisat):
    rig = {
        "duration_s": 20,
        "cameras.zoom.fx": 2500,
        "lidars.side.position_m": [2, 0, 0],
        "lidars.aft.rpy_rad": [0, 0, 1.6],
    }
    simulator, instants = flown("paper", rig, envisat)
    world = simulator.world
    fast = FastSource(world, envisat, simulator, read_bank(BUNDLED, envisat))
    for source in (MarkerSource(world, simulator, MarkerNoise(sigma_px=1)), fast):
        errors = {name: [] for name in world.all_cameras}
        for now in instants:
            measured = source.measure(now)
            for name, corners in measured.corners.items():
                points = simulator.camera_sight(now, name)[0].place(envisat.markers_m[corners.marker])
                errors[name].extend(corners.pixels - world.all_cameras[name].project(points))
        assert all(0.01 < np.median(np.abs(errors_px)) < 2 for errors_px in errors.values())
    offset_m = measured.clouds["side"].pose.position_m - measured.clouds["lidar"].pose.position_m
    assert world.lidar.R_body_sensor @ offset_m == pytest.approx(
        np.subtract(world.lidar.position_m, [2, 0, 0]), abs=0.1
    )
    assert len(measured.clouds["aft"]) == 0
