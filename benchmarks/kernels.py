"""The work that one core does, alone and beside its peers."""

from dataclasses import replace

import numpy as np
import peers
import poselib
import small_gicp
import trimesh
from common import ms, report, spread, timed
from scipy.spatial.transform import Rotation

from relnav import Navigator, load_scenario, simulate
from relnav._campaign.bank import BUNDLED, read_bank, true_mean
from relnav._campaign.sources import FastSource
from relnav_dynamics.chaser import Chaser
from relnav_filter import ukf
from relnav_filter.acquisition import single_frame
from relnav_filter.corners import Frame
from relnav_filter.motion import Motion, State
from relnav_filter.navigation import Filter
from relnav_filter.observation import Mount, see_markers
from relnav_filter.registration import register
from relnav_filter.state import minus, plus
from relnav_geometry.measurements import Corners
from relnav_geometry.rotations import matrix
from relnav_geometry.target import load_target
from relnav_perception.detector import Detector
from relnav_perception.settings import DetectorSettings
from relnav_sim_bridge.simulator import Simulator

TARGET = load_target("envisat")


def ukf_step():
    scenario = load_scenario("paper", {"orbit.eccentricity": 0, "filter.preset": "paper"})
    camera, markers, rng = scenario.camera, TARGET.markers_m[:10].copy(), np.random.default_rng(0)
    geometry = (markers, camera.R_body_sensor.T.copy(), np.zeros(3), np.array([camera.fx, camera.fy]), np.zeros((6, 3)))
    motion = Motion(scenario.filter, TARGET, Chaser(scenario.orbit, False), False, smoothing=False)
    start = np.array([0, -31, 0, 0, 0, 0, 0, 0, 0, 1, 0.02, 0.02, 0.04])
    sigmas, R = np.repeat([0.01, 1e-3, 1e-3, 1e-4], 3), np.diag(np.tile([1, 1, 0.0025], 10))
    first = State(0.0, motion.first_belief(start, np.diag(sigmas**2)))

    def ours(z):
        belief = motion.predict(first, 1.0).belief
        points, errors = motion.unscented.points(belief)
        forecast = motion.unscented.forecast(errors, see_markers(points, *geometry))
        return ukf.update(belief, forecast, z - forecast.mean, R, np.arange(30))[0].mean

    models = peers.Models(scenario.orbit.semi_major_axis_m, TARGET.inertia_kg_m2, markers, geometry[1], geometry[3])
    x, P = np.r_[np.delete(start, 9), 0], np.diag(np.r_[sigmas * np.repeat([1, 1, 0.25, 1], 3), 0.2] ** 2)
    measured = models.see(models.move(x)) + rng.normal(size=(150, 30)) * np.sqrt(R.diagonal())
    seconds, means = timed(ours, measured)
    for name, make in (("FilterPy", peers.filterpy_step), ("Stone Soup", peers.stonesoup_step)):
        theirs, answers = timed(make(models, x, P, np.diag([0] * 12 + [1e-6]), R), measured)
        assert np.allclose(np.array(means)[:, :3], np.array(answers)[:, :3], rtol=0, atol=1e-5)
        assert np.allclose(
            Rotation.from_quat(np.array(means)[:, 6:10]).as_mrp(), np.array(answers)[:, 6:9], rtol=0, atol=1e-6
        )
        text = f"{spread(theirs / seconds, ' times')}: {ms(seconds)} against {ms(theirs)}"
        report(f"UKF step beside {name}", "20 times", text, np.median(theirs / seconds) >= 20)


def _steps(target, frames):
    scenario = load_scenario("demo")
    navigation = Filter(scenario.filter, target, scenario)

    def step(frame):
        navigation.add_corners(*frame, scenario.camera)
        return navigation.estimate(frame[0])

    for frame in frames[:50]:
        step(frame)
    seconds, estimates = timed(step, frames[50:])
    assert estimates[-1].mode == "tracking"
    return seconds[1:]


def filter_step():
    scenario, rng = load_scenario("demo", {"duration_s": 290}), np.random.default_rng(0)
    simulator = Simulator(scenario, TARGET)
    source, instants = FastSource(scenario, TARGET, simulator, read_bank(BUNDLED, TARGET)), list(simulator.instants())
    frames = [(now.t, source.measure(now)[0]) for now in instants]
    seconds = _steps(TARGET, frames)
    report("Default filter's step from corners", "1 ms", spread(seconds, " ms", 1e3), np.median(seconds) <= 1e-3)

    n = 110
    many = replace(TARGET, markers_m=rng.uniform(-5, 5, (n, 3)), marker_names=tuple(map(str, range(n))))
    exact = (scenario.camera.project(simulator.camera_sight(now)[0].place(many.markers_m)) for now in instants[:90])
    noisy = (
        Corners.seen(np.arange(n), p + rng.normal(size=(n, 2)), np.full((n, 2, 2), np.nan), np.ones(n)) for p in exact
    )
    report("The same with 110 corners for 11", "", spread(_steps(many, list(enumerate(noisy, 0))), " ms", 1e3), True)

    corners = [Frame.of(c, scenario.camera, np.eye(3)) for _, c in frames if len(c)]
    lens = {"model": "PINHOLE", "width": 2, "height": 2, "params": [1, 1, 0, 0]}
    ours, fits = timed(lambda frame: single_frame(frame, TARGET.markers_m, 1.0), corners)
    options = {"max_reproj_error": 8 / 1600, "min_iterations": 60}
    theirs, poses = timed(
        lambda f: poselib.estimate_absolute_pose(f.rays, TARGET.markers_m[f.marker], lens, options, {})[0], corners
    )
    assert (
        np.median([np.linalg.norm(fit.pose.position_m - pose.t) for fit, pose in zip(fits, poses, strict=True)]) < 0.03
    )
    report(
        "Single-frame pose over PoseLib's, equal draws",
        "2 times",
        spread(ours / theirs, " times"),
        np.median(ours / theirs) <= 2,
    )


def registration():
    def cases(step_deg):
        scenario, rng = (
            load_scenario("demo", {"duration_s": 290, "truth.lidar": {"bias_m": 0, "step_deg": step_deg}}),
            np.random.default_rng(0),
        )
        simulator = Simulator(scenario, TARGET)
        for now in list(simulator.instants())[::6]:
            truth = true_mean(simulator, now)
            yield (
                simulator.cloud(now).astype(float),
                truth,
                plus(truth, rng.normal(size=9) * np.repeat([0.02, 0, 0.002], 3)),
            )

    mount = Mount.of(load_scenario("demo").lidar, np.eye(3))
    surface = trimesh.sample.sample_surface(trimesh.Trimesh(TARGET.mesh.vertices, TARGET.mesh.faces), 200_000, seed=0)[
        0
    ]
    model, tree = small_gicp.preprocess_points(surface, 0.05, num_threads=1)

    def ours(case):
        fit = register(TARGET.mesh, case[0], mount, case[2])
        return fit.mean if fit else case[2]

    def theirs(case):
        cloud, _, start = case
        T = np.eye(4)
        T[:3, :3] = matrix(tuple(start[6:10])).T
        T[:3, 3] = -T[:3, :3] @ start[:3]
        source, _ = small_gicp.preprocess_points(cloud @ mount.R_sensor_lvlh, 0.1, num_threads=1)
        T = np.linalg.inv(
            small_gicp.align(model, source, tree, T, max_correspondence_distance=0.3, num_threads=1).T_target_source
        )
        return np.r_[T[:3, 3], start[3:6], Rotation.from_matrix(T[:3, :3]).as_quat(), start[10:]]

    given, figures = list(cases(0.2)), []
    for method in (ours, theirs):
        seconds, means = timed(method, given)
        errors = np.array([minus(mean[None], case[1], 9)[0] for mean, case in zip(means, given, strict=True)]).reshape(
            -1, 3, 3
        )
        figures.append((seconds, *np.median(np.linalg.norm(errors[:, ::2], axis=2), axis=0) * (1e3, 180 / np.pi)))
    (a, a_mm, a_deg), (b, b_mm, b_deg) = figures
    errors = f"{a_mm:.1f} mm, {a_deg:.3f} deg against {b_mm:.1f} mm, {b_deg:.3f} deg"
    text = f"{spread(b / a, ' times as fast')}: {ms(a)}; median error {errors}"
    report(
        "Registration beside small_gicp",
        "no slower, no worse",
        text,
        np.median(b / a) >= 1 and a_mm <= b_mm and a_deg <= b_deg,
    )
    report(
        "The same with ten times the points",
        "",
        spread(timed(ours, list(cases(0.2 / 10**0.5))[:15])[0], " ms", 1e3),
        True,
    )


def frame_to_pose(scratch):
    from relnav_perception.model import Card
    from relnav_training.export import export
    from relnav_training.fitting import Student
    from relnav_training.lessons import PAPER

    scenario = load_scenario("eclipse", {"duration_s": 210})
    readings, navigator = list(simulate(scenario)), Navigator(scenario)

    def step(reading):
        navigator.add_image(reading.t, reading.image)
        navigator.add_cloud(reading.t, reading.cloud)
        return navigator.estimate(reading.t)

    for reading in readings[:10]:
        step(reading)
    seconds, estimates = timed(step, readings[10:])
    assert np.linalg.norm(estimates[-1].state[:3] - readings[-1].truth[:3]) < 0.01
    median, worst = np.quantile(seconds, [0.5, 0.99])
    report(
        "Frame and cloud to a pose",
        "50 ms; 100 ms at 99 %",
        f"{spread(seconds, ' ms', 1e3)}; {1e3 * worst:.0f} ms",
        median <= 0.05 and worst <= 0.1,
    )

    # A network's speed does not depend on its weights. Its accuracy is compared in docs/detector.md.
    card = Card(
        target="envisat",
        markers_m=dict(zip(TARGET.marker_names, TARGET.markers_m.tolist(), strict=True)),
        recipe="paper",
    )
    export([Student(PAPER, 18, scratch / "untrained.pt", 0)], card, scratch / "paper.onnx")
    detectors = (Detector(TARGET, DetectorSettings(model=model)) for model in (None, str(scratch / "paper.onnx")))
    a, b = (timed(lambda reading, d=d: d.detect(reading.image, scenario.camera), readings[::8])[0] for d in detectors)
    report(
        "Detector beside the paper's network",
        "5 times",
        f"{spread(b / a, ' times')}: {1e3 * np.median(a):.0f} ms against {1e3 * np.median(b):.0f}",
        np.median(b / a) >= 5,
    )
