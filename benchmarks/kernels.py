"""The work that one core does, alone and beside its peers."""

from dataclasses import replace
from functools import partial

import numpy as np
import peers
import poselib
import small_gicp
import trimesh
from common import ms, report, spread, timed
from scipy.spatial.transform import Rotation

from relnav import Navigator, load_scenario, simulate
from relnav_analysis.campaign.bank import BUNDLED, read_bank, true_mean
from relnav_analysis.campaign.sources import FastSource
from relnav_dynamics.chaser import Chaser
from relnav_filter import ukf
from relnav_filter.supervision.acquisition import single_frame
from relnav_filter.measurements.frame import Frame
from relnav_filter.motion import Motion, State
from relnav_filter.filter import Filter
from relnav_filter.observation import Mount, see_markers
from relnav_filter.registration import register
from relnav_filter.state import AT_BIAS, POSE, minus, plus
from relnav_geometry.linear import solved
from relnav_geometry.measurements import Corners
from relnav_geometry.rotations import matrix
from relnav_geometry.sensors import Camera
from relnav_geometry.target import load_target
from relnav_perception.detector import Detector
from relnav_perception.heatmaps import peaks
from relnav_perception.model import Card
from relnav_perception.settings import DetectorSettings
from relnav_perception.windows import PAPER_PX, Window
from relnav_sim_bridge.simulator import Simulator
from relnav_training.evaluation import compare
from relnav_training.views import Conditions, random_picture

TARGET = load_target("envisat")


def ukf_step(_):
    scenario = load_scenario("paper", {"orbit.eccentricity": 0, "filter.preset": "paper"})
    camera, markers, rng = scenario.camera, TARGET.markers_m[:10].copy(), np.random.default_rng(0)
    geometry = (markers, camera.R_body_sensor.T.copy(), np.zeros(3), np.array([camera.fx, camera.fy]), np.zeros((6, 3)))
    motion = Motion(scenario.filter, TARGET, Chaser(scenario.orbit, False), False, smoothing=False)
    start = np.array([0, -31, 0, 0, 0, 0, 0, 0, 0, 1, 0.02, 0.02, 0.04])
    sigmas, R = np.repeat([0.01, 1e-3, 1e-3, 1e-4], 3), np.diag(np.tile([1, 1, 0.0025], 10))
    first = State(0.0, motion.first_belief(start, np.diag(sigmas**2)))

    rows = np.arange(len(R))

    def ours(z):
        belief = motion.predict(first, 1.0).belief
        points, errors = motion.unscented.points(belief)
        forecast = motion.unscented.forecast(errors, see_markers(points, *geometry))
        return ukf.update(belief, forecast, z - forecast.mean, R, rows)[0].mean

    models = peers.Models(scenario.orbit.semi_major_axis_m, TARGET.inertia_kg_m2, markers, geometry[1], geometry[3])
    x, P = np.r_[np.delete(start, 9), 0], np.diag(np.r_[sigmas * np.repeat([1, 1, 0.25, 1], 3), 0.2] ** 2)
    measured = models.see(models.move(x)) + rng.normal(size=(150, 30)) * np.sqrt(R.diagonal())
    for name, make in (("FilterPy", peers.filterpy_step), ("Stone Soup", peers.stonesoup_step)):
        (a, b), answers = timed(measured, ours, make(models, x, P, np.diag([0] * 12 + [1e-6]), R))
        means, theirs = map(np.array, answers)
        assert np.allclose(means[:, :3], theirs[:, :3], rtol=0, atol=1e-5)
        assert np.allclose(Rotation.from_quat(means[:, 6:10]).as_mrp(), theirs[:, 6:9], rtol=0, atol=1e-6)
        text = f"{spread(b / a, ' times')}: {ms(a)} against {ms(b)}"
        report(f"UKF step beside {name}", text, "20 times", np.median(b / a) >= 20)


def _frames():
    scenario = load_scenario("demo", {"duration_s": 290})
    simulator = Simulator(scenario, TARGET)
    source = FastSource(scenario, TARGET, simulator, read_bank(BUNDLED, TARGET))
    return scenario, [(now.t, source.measure(now)[0], simulator.camera_sight(now)[0]) for now in simulator.instants()]


def _steps(scenario, target, frames):
    navigation = Filter(scenario.filter, target, scenario)

    def step(frame):
        navigation.add_corners(*frame[:2], scenario.camera)
        return navigation.estimate(frame[0])

    (seconds,), (estimates,) = timed(frames, step)
    assert estimates[-1].mode == "tracking"
    return seconds[50:]


def filter_step(_):
    (scenario, frames), rng, n = _frames(), np.random.default_rng(0), 110
    seconds = _steps(scenario, TARGET, frames)
    report("Default filter's step from corners", spread(seconds, " ms", 1e3), "1 ms", np.median(seconds) <= 1e-3)
    many = replace(TARGET, markers_m=rng.uniform(-5, 5, (n, 3)), marker_names=tuple(map(str, range(n))))

    def seen(pose):
        pixels = scenario.camera.project(pose.place(many.markers_m)) + rng.normal(size=(n, 2))
        return Corners.seen(np.arange(n), pixels, np.full((n, 2, 2), np.nan), np.ones(n))

    seconds = _steps(scenario, many, [(t, seen(pose)) for t, _, pose in frames[:90]])
    report("The same with ten times the corners (110)", spread(seconds, " ms", 1e3))


def one_pose(_):
    scenario, frames = _frames()
    lens = {"model": "PINHOLE", "width": 2, "height": 2, "params": [1, 1, 0, 0]}
    options = {"max_reproj_error": 8 / 1600, "min_iterations": 60}
    (a, b), (fits, poses) = timed(
        [Frame.of(corners, scenario.camera) for _, corners, _ in frames if len(corners)],
        lambda f: single_frame(f, TARGET.markers_m, 1.0),
        lambda f: poselib.estimate_absolute_pose(f.rays, TARGET.markers_m[f.marker], lens, options, {})[0],
    )
    apart_m = [np.linalg.norm(fit.pose.position_m - pose.t) for fit, pose in zip(fits, poses, strict=True)]
    assert np.median(apart_m) < 0.03
    text = f"{spread(a / b, ' times')}: {ms(a)} against {ms(b)}"
    report("Single-frame pose over PoseLib's time, equal draws", text, "2 times", np.median(a / b) <= 2)


def _clouds(step_deg, count):
    """Each with its true state, and a start that is 2 cm and 0.1 degrees off on each axis."""
    scenario = load_scenario("demo", {"duration_s": 290, "truth.lidar": {"bias_m": 0, "step_deg": step_deg}})
    simulator, rng, cases = Simulator(scenario, TARGET), np.random.default_rng(0), []
    for now in list(simulator.instants())[:: 290 // count]:
        truth, off = true_mean(simulator, now), rng.normal(size=9) * np.repeat([0.02, 0, 0.002], 3)
        cases.append((simulator.cloud(now).points_m, truth, plus(truth, off)))
    return cases


def registration(_):
    mount, shape = Mount(load_scenario("demo").lidar, np.eye(3)), TARGET.mesh
    surface, _ = trimesh.sample.sample_surface(trimesh.Trimesh(shape.vertices, shape.faces), 200_000, seed=0)
    model, tree = small_gicp.preprocess_points(surface, 0.05, num_threads=1)

    def ours(case):
        """Ours also fits the LiDAR's bias. Here it is told, as small_gicp is, that there is none."""
        fit, change = register(shape, case[0], mount, case[2]), np.zeros(9)
        if fit is None:
            return case[2]
        change[POSE] = solved(fit.information[:6, :6].copy(), fit.information[:6, 6] * fit.mean[AT_BIAS])
        return plus(fit.mean, change)

    def theirs(case):
        (cloud, _, first), T = case, np.eye(4)
        T[:3, :3] = matrix(tuple(first[6:10])).T
        T[:3, 3] = -T[:3, :3] @ first[:3]
        source, _ = small_gicp.preprocess_points(cloud @ mount.R_sensor_lvlh, 0.1, num_threads=1)
        found = small_gicp.align(model, source, tree, T, max_correspondence_distance=0.3, num_threads=1)
        T = np.linalg.inv(found.T_target_source)
        return np.r_[T[:3, 3], first[3:6], Rotation.from_matrix(T[:3, :3]).as_quat(), first[10:]]

    def median_errors(means):
        errors = np.array([minus(mean[None], case[1], 9)[0] for mean, case in zip(means, cases, strict=True)])
        return np.median(np.linalg.norm(errors.reshape(-1, 3, 3)[:, ::2], axis=2), axis=0) * (1e3, 180 / np.pi)

    (a, b), answers = timed(cases := _clouds(0.2, 48), ours, theirs)
    own, other = map(median_errors, answers)
    errors = "median error {:.1f} mm, {:.3f} deg against {:.1f} mm, {:.3f} deg".format(*own, *other)
    text, met = f"{spread(b / a, ' times as fast')}: {ms(a)}; {errors}", np.median(b / a) >= 1 and (own <= other).all()
    report("Registration beside small_gicp", text, "no slower, no worse", met)
    free = median_errors([getattr(register(shape, cloud, mount, first), "mean", first) for cloud, _, first in cases])
    report("The same with the bias left free", "median error {:.1f} mm, {:.3f} deg".format(*free))
    denser = timed(_clouds(0.2 / 10**0.5, 16), ours)[0][0]
    report("The same with ten times the points, thinned to 4,000", spread(denser, " ms", 1e3))


def frame_to_pose(_):
    scenario = load_scenario("eclipse", {"duration_s": 510})
    readings, navigator = list(simulate(scenario)), Navigator(scenario)

    def step(reading):
        navigator.add_image(reading.t, reading.image)
        navigator.add_cloud(reading.t, reading.cloud)
        return navigator.estimate(reading.t)

    (seconds,), (estimates,) = timed(readings, step)
    assert np.linalg.norm(estimates[-1].state[:3] - readings[-1].truth[:3]) < 0.01
    median, worst = np.quantile(seconds[10:], [0.5, 0.99])
    text = f"{spread(seconds[10:], ' ms', 1e3)}; {1e3 * worst:.0f} ms"
    report("Frame and cloud to a pose", text, "50 ms; 100 ms at 99 %", median <= 0.05 and worst <= 0.1)


def detector(scratch):
    """The paper's network takes over a day to train. Its speed does not depend on its weights.

    For its accuracy it is given the best that training could give: the very heat maps that it is taught.
    """
    import torch

    from relnav_training.export import export
    from relnav_training.fitting import Trainer
    from relnav_training.tasks import paper_maps, paper_task

    markers_m, camera = dict(zip(TARGET.marker_names, TARGET.markers_m.tolist(), strict=True)), Camera()
    untrained = Trainer(paper_task(), len(markers_m), scratch / "untrained.pt", 0)
    export([untrained], Card(target="envisat", markers_m=markers_m, recipe="paper"), scratch / "paper.onnx")
    ours, theirs = (Detector(TARGET, DetectorSettings(model=model)) for model in (None, str(scratch / "paper.onnx")))
    pictures = [random_picture(TARGET, Conditions(camera, (20, 60)), np.random.default_rng([3, n])) for n in range(100)]
    (a, b), (found, _) = timed([p.image for p in pictures], *(partial(d.detect, camera=camera) for d in (ours, theirs)))
    text = f"{spread(b / a, ' times')}: {ms(a)} against {ms(b)}"
    report("Detector beside the paper's network", text, "5 times", np.median(b / a) >= 5)

    def taught_errors(picture):
        whole, pixels = Window.whole(camera, PAPER_PX), picture.pixels[picture.visible]
        logits = paper_maps(torch.from_numpy(whole.from_image(pixels))).logit(1e-6).numpy()
        return np.linalg.norm(whole.to_image(peaks(logits, each=1, least=0)[1]) - pixels, axis=1)

    own = np.concatenate([compare(c, p.pixels, p.visible).errors_px for c, p in zip(found, pictures, strict=True)])
    other = np.concatenate([taught_errors(picture) for picture in pictures if picture.visible.any()])
    text = f"{spread(own, ' px')} against {spread(other, ' px')}"
    report("Its error beside that network's perfect heat maps", text, "no worse", np.median(own) <= np.median(other))
