"""Whole flights on `target: unknown`: the pose, the mass properties, the mesh, and a second run on that mesh."""

from itertools import groupby, islice
from pathlib import Path

import numpy as np
import trimesh
from common import report
from following import KEPLER, POSE
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from relnav import Navigator, load_scenario, simulate
from relnav_analysis.mapped_target import TARGET_FILE, write_target
from relnav_analysis.metrics import state_errors
from relnav_analysis.own_frame import frame_offset, in_own_frame
from relnav_filter.states import centre_of_mass, inertia
from relnav_geometry.pose import Pose
from relnav_geometry.target import load_target, unknown_target
from relnav_sim_bridge.flight import Flight
from relnav_sim_bridge.lidar import scan
from relnav_sim_bridge.mass import true_mass
from relnav_sim_bridge.simulator import Simulator

TARGETS = Path(__file__).parents[1] / "config/targets"
CRAFTS = {"envisat": ("envisat", 31), "fragment": (str(TARGETS / "fragment.yaml"), 15)}
CRAFTS |= {"kepler": (str(KEPLER), 15)} if KEPLER.is_file() else {}
"""Each true target, and its range in metres."""
FROM_S, AHEAD_S, NEAR_M = 60, 120, 0.08
EXPECTED = ("", "chaser/odometry is silent")
EXACT = ("lidar_shift_sigma_m", "lidar_turn_sigma_deg", "shadow_turn_sigma_deg", "lidar_clock_sigma_s")
LIDAR_ALONE = {"camera.enabled": False, "truth.rig": dict.fromkeys(EXACT, 0.0)}
"""The LiDAR is then the datum, whose mount and clock are as stated."""


def scenario_of(craft, seed, duration_s, changes=None):
    """It lasts longer than the flight, so that the last prediction has a truth."""
    target, range_m = CRAFTS[craft]
    own = {"truth.target": target, "seed": seed, "duration_s": duration_s + AHEAD_S, "truth.dark_spans_s": [[400, 700]]}
    if craft != "envisat":
        own |= {"truth.position_m": [0, -range_m, 0]}
    return load_scenario("unknown", own | (changes or {}))


def step(navigator, reading):
    if reading.odometry is not None:
        navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
    navigator.add_thrust(reading.t, reading.thrust_m_s2)
    navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    if reading.image is not None:
        navigator.add_image(reading.t, reading.image)
    return navigator.estimate(reading.t)


class Flown:
    def __init__(self, scenario, readings=None):
        self.scenario, self.navigator, self.estimates, truths = scenario, Navigator(scenario), [], []
        for reading in readings or islice(simulate(scenario), int(scenario.duration_s) - AHEAD_S + 1):
            self.estimates.append(step(self.navigator, reading))
            truths.append(reading.truth)
        self.truths, self.last = np.array(truths), self.estimates[-1]
        self.states = np.array([np.full(13, np.nan) if each.state is None else each.state for each in self.estimates])
        self.sigmas = np.array([each.sigmas[POSE] for each in self.estimates])
        self.is_round = self.last.symmetry.startswith("revolution")
        self.turn, self.shift_m = frame_offset(self.truths[FROM_S:], self.states[FROM_S:], is_round=self.is_round)

    def errors(self, span):
        truths, states = self.truths[span], self.states[span]
        return state_errors(in_own_frame(truths, states, is_round=self.is_round), states)[:, POSE]

    def pose(self, span=slice(FROM_S, None)):
        errors = self.errors(span)
        z = errors / self.sigmas[span]
        spans_s = [len(list(run)) for is_wrong, run in groupby((abs(z) > 5).any(axis=1)) if is_wrong]
        metres, radians = np.sqrt(3 * np.nanmean(errors.reshape(-1, 2, 3) ** 2, axis=(0, 2)))
        figures = {"posed": np.isfinite(z[:, 0]).mean(), "mm": 1e3 * metres, "deg": np.degrees(radians)}
        figures |= {"z²": np.nanmean(z**2), "misleading s": max(spans_s, default=0)}
        return figures | {"false warnings s": sum(each.warning not in EXPECTED for each in self.estimates[span])}

    def mass(self, placed):
        """The centre's error and sigma, and the worst principal moment's error as a share of the trace's part."""
        true_centre_m, true_inertia = true_mass(self.scenario.truth, unknown_target())
        figures, length_m = self.last.figures, load_target(self.scenario.truth.target).mesh.length_m
        centre_m, sigmas_m = ([figures[kind + label] for label in centre_of_mass.LABELS] for kind in ("", "sd_"))
        xx, yy, zz, xy, xz, yz = (figures[label] for label in inertia.LABELS)
        moments = np.linalg.eigvalsh([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
        return {
            "centre %": 100 * np.linalg.norm(placed.place(np.array(centre_m)) - true_centre_m) / length_m,
            "its sigma %": 100 * np.linalg.norm(sigmas_m) / length_m,
            "inertia %": 100 * abs(moments * np.trace(true_inertia) / np.linalg.eigvalsh(true_inertia) - 1).max(),
        }

    def ahead(self):
        """The error of the true body's corner that is farthest from the origin."""
        t, vertices_m = self.last.t + AHEAD_S, load_target(self.scenario.truth.target).mesh.vertices
        corner_m = vertices_m[np.linalg.norm(vertices_m - self.shift_m, axis=1).argmax()]
        (true,) = Flight(self.scenario, unknown_target()).sample(np.array([t])).relative
        state = (predicted := self.navigator.predict(t)).state
        if state is None:  # it is too wide to use
            return {"ahead m": np.inf}
        predicted_m = state[:3] + (Rotation.from_quat(state[6:10]) * self.turn.inv()).apply(corner_m - self.shift_m)
        error_m = np.linalg.norm(true[:3] + Rotation.from_quat(true[6:10]).apply(corner_m) - predicted_m)
        return {"ahead m": error_m, "the origin's sigma m": np.linalg.norm(predicted.sigmas[:3])}

    def target_file(self, folder):
        write_target(folder, self.navigator._pipeline.body_map(), self.last.figures)
        return folder / TARGET_FILE

    def mesh(self, folder):
        """Give the figures, and the rigid fit that puts the map on the true body.

        Distances are between samples of the two surfaces, which makes them slightly too large.
        """
        own = _samples(load_target(self.target_file(folder)).mesh)
        true = cKDTree(_samples(load_target(self.scenario.truth.target).mesh), balanced_tree=False)
        placed = Pose(self.turn.as_matrix(), self.shift_m)
        for _ in range(30):  # ICP, on the nearer nine tenths
            gaps_m, nearest = true.query(placed.place(some := own[::200]))
            is_near = gaps_m < np.quantile(gaps_m, 0.9)
            fit = trimesh.registration.procrustes(some[is_near], true.data[nearest[is_near]], scale=False)[0]
            placed = Pose(fit[:3, :3], fit[:3, 3])
        own = placed.place(own)
        to_own_m = cKDTree(own, balanced_tree=False).query(self._answered_m(), distance_upper_bound=NEAR_M)[0]
        to_true_m = true.query(own[::10], distance_upper_bound=NEAR_M)[0]
        return {"covered %": 100 * np.isfinite(to_own_m).mean(), "true %": 100 * np.isfinite(to_true_m).mean()}, placed

    def _answered_m(self):
        """One point in each 10 cm cell of the surface that answers a LiDAR with no noise, scanning every 10 s."""
        simulator, lidar, points_m = Simulator(self.scenario, unknown_target()), self.scenario.truth.lidar, []
        exact = lidar.model_copy(update=dict.fromkeys(("noise_m", "beam_deg", "angle_noise_deg", "scan_s"), 0.0))
        exact = exact.model_copy(update={"late_returns": 0.0, "false_returns": 0.0})
        for now in islice(simulator.instants(), 0, len(self.truths), 10):
            pose = simulator.lidar_sight(now)
            returns_m = scan(simulator.target.mesh, pose, exact, 0.0, np.random.default_rng(0))
            points_m.append((returns_m - pose.position_m) @ pose.R_frame_target)
        points_m = np.vstack(points_m)
        return points_m[np.unique(np.floor(points_m / 0.1) @ (1, 1e3, 1e6), return_index=True)[1]]

    def figures(self, folder):
        of_mesh, placed = self.mesh(folder)
        return self.pose() | self.mass(placed) | self.ahead() | of_mesh


def _samples(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).sample(300_000, seed=0)


def in_words(figures):
    return ", ".join(f"{name} {value:.3g}" for name, value in figures.items())


def unknown_flights(scratch, seeds=range(1, 11)):
    for seed in seeds:
        for craft in CRAFTS:
            figures = Flown(scenario_of(craft, seed, 1200)).figures(scratch)
            is_met = figures["posed"] == 1 and figures["mm"] <= 130 and figures["deg"] <= 0.5
            is_met = is_met and 0.2 <= figures["z²"] <= 2.5 and figures["misleading s"] <= 10
            report(f"{craft} unknown, seed {seed}", in_words(figures), "130 mm, 0.5 deg; z² 0.2 to 2.5", is_met)


def second_run(scratch, seeds=(1,)):
    """Both runs are on the LiDAR alone. The second has another tumble than the one that made the mesh."""
    for seed in seeds:
        for craft in CRAFTS:
            mapped = Flown(scenario_of(craft, seed, 300, LIDAR_ALONE)).target_file(scratch)
            first, second = (
                Flown(scenario_of(craft, seed + 1, 200, LIDAR_ALONE | {"target": str(target)})).pose()
                for target in ("unknown", mapped)
            )
            is_met = second["mm"] <= first["mm"] and second["deg"] <= first["deg"]
            report(f"{craft} on its own mesh, seed {seed}", in_words(second), in_words(first), is_met)


def unknown_stage(_, seeds=range(1, 6)):
    for seed in seeds:
        changes = LIDAR_ALONE | {"truth.target": str(TARGETS / "rocket_stage.obj")}
        flown = Flown(scenario_of("envisat", seed, 200, changes))
        axes, true_axes = (
            Rotation.from_quat(each[FROM_S:, 6:10]).apply([0, 0, 1]) for each in (flown.states, flown.truths)
        )
        worst_deg = np.degrees(np.arcsin(np.linalg.norm(np.cross(axes, true_axes), axis=1).max()))
        roll_deg = np.degrees(np.sqrt(axes[-1] @ flown.last.covariance[6:9, 6:9] @ axes[-1]))
        text = (
            f"its axis at worst {worst_deg:.2f} deg; the roll's sigma {roll_deg:.0f} deg; {flown.pose()['mm']:.0f} mm"
        )
        report(f"An unknown rocket stage, seed {seed}", text, "1 deg", worst_deg <= 1 and roll_deg > 45)
