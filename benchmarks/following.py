"""The camera following a bare mesh, with no model. Kepler's mesh is used if RELNAV_CASES holds it."""

import os
import time
from pathlib import Path

import numpy as np
import trimesh
from common import report
from scipy.spatial.transform import Rotation

from relnav import Navigator, load_scenario, simulate
from relnav_analysis.metrics import nearest_equal, state_errors
from relnav_geometry.mesh import Box, Cylinder, assemble
from relnav_geometry.target import load_target, target_path
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.tracker.tracker import Tracker

KEPLER = Path(os.environ.get("RELNAV_CASES", Path(__file__).parents[2] / "shared/cases")) / "meshes/Kepler.obj"
POSE = [0, 1, 2, 6, 7, 8]
PROBE = (
    Cylinder(from_m=(0, 0, -1.5), to_m=(0, 0, 1.2), radii_m=(1, 1), sides=48),
    Box(size_m=(1.6, 1.4, 1), centre_m=(0.1, 0, 1.7)),
    Box(size_m=(3.6, 1.5, 0.04), centre_m=(3.3, 0, 0.4), rpy_deg=(35, 0, 0)),
    Cylinder(from_m=(0.9, 0, 0.4), to_m=(1.6, 0, 0.4), radii_m=(0.06, 0.06), sides=8),
    Cylinder(from_m=(-0.9, 0.2, -0.6), to_m=(-1.6, 0.5, -0.8), radii_m=(0.1, 0.7), sides=32),
    Cylinder(from_m=(0, 0, -1.5), to_m=(0, 0, -2.2), radii_m=(0.2, 0.55), sides=32),
)
SPECK = (Box(size_m=(0.01, 0.02, 0.03), centre_m=(0, 0, 0)),)
BOX = (Box(size_m=(7, 6.5, 7.5), centre_m=(0, 0, 0)),)
PRIOR = {"position_sigma_m": 0.1, "velocity_sigma_m_s": 0.01, "attitude_sigma_rad": 0.02, "rate_sigma_rad_s": 0.01}
SMALL = {"width": 640, "height": 480, "fx": 640, "fy": 640, "cx": 320, "cy": 240}


def mesh_file(scratch, name, shapes):
    mesh = assemble(shapes)
    trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).export(path := scratch / f"{name}.ply")
    return path


def crafts(scratch):
    """Each mesh, with its range."""
    return [(mesh_file(scratch, "probe", PROBE), 18), *([(KEPLER, 15)] if KEPLER.is_file() else [])]


def bare(mesh, range_m, seed, duration_s, *, has_earth=False):
    """The changes to `field`."""
    changes = {"target": str(mesh), "seed": seed, "duration_s": duration_s, "filter.inertia_kg_m2": None}
    if has_earth:
        return changes | {"truth.position_m": [-range_m, 0, 0], "truth.pointing": "target"}
    return changes | {"truth.position_m": [0, -range_m, 0]}


class Flown:
    def __init__(self, scenario, readings):
        navigator, self.estimates, truths, self.is_fused = Navigator(scenario), [], [], []
        for reading in readings:
            if reading.odometry is not None:
                navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
            navigator.add_thrust(reading.t, reading.thrust_m_s2)
            if reading.cloud is not None:
                navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
            navigator.add_image(reading.t, reading.image)
            self.estimates.append(navigator.estimate(reading.t))
            truths.append(reading.truth)
            track = navigator._pipeline.filter.track
            self.is_fused.append(bool(track) and track.fused_t.get("camera") == reading.t)
        self.states = np.array([np.full(13, np.nan) if each.state is None else each.state for each in self.estimates])
        self.truths = nearest_equal(np.array(truths), self.states, navigator._pipeline.filter.design.symmetry)
        self.errors = state_errors(self.truths, self.states)[:, POSE]
        self.z = self.errors / np.array([each.sigmas for each in self.estimates])[:, POSE]
        self.is_tracking = np.array([each.mode == "tracking" for each in self.estimates])

    def figures(self, first):
        """The share of `tracking`, the RMS errors in percent of the range and in degrees, and z²."""
        shares = self.errors[first:, :3] / np.linalg.norm(self.truths[first:, :3], axis=1, keepdims=True)
        share, radians = (np.sqrt(3 * np.mean(each**2)) for each in (shares, self.errors[first:, 3:]))
        return self.is_tracking[first:].mean(), 100 * share, np.degrees(radians), np.mean(self.z[first:] ** 2)


def _after_the_lidar(scratch, seeds, duration_s, margin, changes, *, has_earth):
    for mesh, range_m in crafts(scratch):
        rows = []
        for seed in seeds:
            own = bare(mesh, range_m, seed, duration_s, has_earth=has_earth) | changes
            scenario = load_scenario("field", own | {"truth.sensor_silent_spans_s": {"lidar": [[60, 1e5]]}})
            rows.append(Flown(scenario, simulate(scenario)).figures(60))
        (tracking, _, _, least_z), (_, percent, degrees, most_z) = np.min(rows, axis=0), np.max(rows, axis=0)
        text = f"tracking {tracking:.1%}; {percent:.3f} %, {degrees:.3f} deg; z² {least_z:.2f} to {most_z:.2f}"
        met = (
            tracking >= 0.9 and percent <= 0.3 * margin and degrees <= 0.5 * margin and 0.2 <= least_z <= most_z <= 2.5
        )
        target = f"90 %; {0.3 * margin:g} %, {0.5 * margin:g} deg; z² 0.2 to 2.5"
        report(f"{mesh.stem} after the LiDAR stops, the worst of {len(rows)} seeds", text, target, met)


def camera_carries_on(scratch, seeds=range(1, 11)):
    _after_the_lidar(scratch, seeds, 660, 1, {}, has_earth=False)


def camera_carries_on_in_cycles(scratch, seeds=(1,)):
    """This needs the `blender` extra."""
    _after_the_lidar(scratch, seeds, 120, 2, {"truth.image.renderer": "cycles"}, has_earth=True)


def to_the_adapter(scratch, seeds=range(1, 6)):
    """From 24 m to 2 m along the adapter's axis in 150 s. The burn holds the chaser on that line."""
    (plain := scratch / "plain.yaml").write_text(target_path("envisat").read_text().replace("name: envisat", "name: e"))
    adapter_m, rows = load_target("envisat").frames["launch_adapter"].position_m, []

    def adapters(states):
        return states[:, :3] + Rotation.from_quat(states[:, 6:10]).apply(np.tile(adapter_m, (len(states), 1)))

    for seed in seeds:
        truth = {"position_m": [0, -28.35, 0], "velocity_m_s": [0, 22 / 150, 0], "rate_rad_s": [0.005, 0, 0]}
        truth["rpy_rad"] = [np.random.default_rng(seed).uniform(0, 2 * np.pi), 0, np.pi / 2]
        truth["burns"] = [{"at_s": 0, "duration_s": 150, "delta_v_m_s": [0.046, 0, 0]}]
        truth |= {"sun_phase_deg": 30, "sensor_silent_spans_s": {"lidar": [[95, 1e5]]}}
        scenario = load_scenario("field", {"target": str(plain), "seed": seed, "duration_s": 150, "truth": truth})
        flown = Flown(scenario, simulate(scenario))
        errors_m = np.linalg.norm(adapters(flown.states[95:]) - adapters(flown.truths[95:]), axis=1)
        rows.append((np.mean(flown.is_fused), 1e3 * errors_m.max(), np.abs(flown.z[95:]).max()))
    fused, (_, mm, sigmas) = np.min(rows, axis=0)[0], np.max(rows, axis=0)
    text = f"fused in {fused:.0%}; at most {mm:.1f} mm and {sigmas:.1f} sigma"
    report(f"To 2 m from the adapter, the worst of {len(rows)} seeds", text, "90 %; 20 mm", fused >= 0.9 and mm <= 20)


def _until_and_after(scenario, other, last_s):
    for reading in simulate(scenario):
        if reading.t > last_s:
            break
        yield reading
    yield from (reading for reading in simulate(other) if reading.t > last_s)


def lost_target(scratch, seeds=range(1, 51)):
    """After 15 s the target is removed, hidden in a box, or swapped for another craft, for 15 s."""
    known, counts = crafts(scratch), np.zeros(4, int)
    for seed in seeds:
        (mesh, range_m), other = known[seed % len(known)], known[(seed + 1) % len(known)][0]
        stand_ins = mesh_file(scratch, "speck", SPECK), mesh_file(scratch, "box", BOX)
        stand_in = (*stand_ins, other if other != mesh else "envisat")[seed % 3]
        changes = bare(mesh, range_m, seed, 30, has_earth=seed % 4 > 1)
        changes |= {"lidar.enabled": False, "truth.draw_prior": True, "filter.prior": PRIOR}
        shape = load_target(mesh).mesh
        # The stand-in has the target's mass and so its very motion, which is the hardest to tell from it.
        solid = trimesh.Trimesh(shape.vertices, shape.faces).convex_hull
        changes |= {"truth.inertia_kg_m2": solid.moment_inertia.tolist(), "truth.centre_of_mass_m": [0, 0, 0]}
        scenario, after = (load_scenario("field", changes | more) for more in ({}, {"truth.target": str(stand_in)}))
        flown = Flown(scenario, _until_and_after(scenario, after, 15))
        misleads = (np.abs(np.nan_to_num(flown.z[16:])) > 5).any()
        was_tracking = flown.is_tracking[15]
        counts += was_tracking, was_tracking and not flown.is_tracking[18], flown.is_tracking[18:].any(), misleads
    text = "{} were tracking, and {} of them ended within 3 frames; {} tracked the stand-in; {} misled".format(*counts)
    report(f"The target is lost, in {len(seeds)} trials", text, "all; none", counts[0] == counts[1] and not counts[3])


def _cpu_ms(scenario, readings, kind, method):
    """The median time of that method's calls, after the first ten."""
    seconds, original = [], getattr(kind, method)

    def timed(*arguments):
        start = time.process_time()
        result = original(*arguments)
        seconds.append(time.process_time() - start)
        return result

    setattr(kind, method, timed)
    Flown(scenario, readings)
    setattr(kind, method, original)
    return 1e3 * np.median(seconds[10:])


def followed_frame(scratch):
    (plain := scratch / "plain.yaml").write_text(target_path("envisat").read_text().replace("name: envisat", "name: e"))
    changes = {"seed": 1, "duration_s": 70, "lidar.enabled": False, "truth.draw_prior": True, "filter.prior": PRIOR}
    small = load_scenario("field", changes | bare(*crafts(scratch)[0], 1, 70) | {"camera": SMALL})
    small_ms = _cpu_ms(small, simulate(small), Tracker, "follow")
    report("A followed frame of 640 x 480", f"{small_ms:.1f} ms", "4 ms", small_ms <= 4)
    readings = list(simulate(demo := load_scenario("demo", changes)))
    own_ms = _cpu_ms(load_scenario("demo", changes | {"target": str(plain)}), readings, Tracker, "follow")
    theirs_ms = _cpu_ms(demo, readings, Detector, "detect")
    text = f"{own_ms:.1f} ms against {theirs_ms:.1f} ms"
    report("ENVISAT at full size, beside the detector's following", text, "No slower", own_ms <= theirs_ms)
