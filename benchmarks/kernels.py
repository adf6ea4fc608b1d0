"""The work that one core does, alone and beside its peers."""

from dataclasses import replace
from functools import partial

import numpy as np
import peers
import poselib
from common import ms, report, spread, timed
from scipy.spatial.transform import Rotation

from relnav import load_scenario
from relnav_analysis.campaign.bank import BUNDLED, read_bank
from relnav_analysis.campaign.sources import FastSource
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import Measurement
from relnav_filter.design import Design
from relnav_filter.filter import Filter
from relnav_filter.sensors.camera.corners import NoiseLevels
from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.sensors.camera.sensor import CornerReading
from relnav_filter.sensors.camera.single_frame import single_frame
from relnav_filter.sensors.correlated_error import no_error
from relnav_filter.sensors.lidar.sensor import CloudReading
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.sensors import Camera
from relnav_geometry.target import load_target
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.heatmaps import peaks
from relnav_perception.camera.model import Card
from relnav_perception.camera.windows import PAPER_PX, Window
from relnav_perception.settings import DetectorSettings
from relnav_sim_bridge.simulator import Simulator
from relnav_training.data.views import Conditions, random_picture
from relnav_training.evaluation import compare

TARGET = load_target("envisat")


def ukf_step(_):
    scenario = load_scenario("paper", {"orbit.eccentricity": 0, "filter.preset": "paper"})
    camera, markers, rng = scenario.camera, TARGET.markers_m[:10].copy(), np.random.default_rng(0)
    design = Design(scenario.filter, TARGET, scenario, (), smoothing=False)
    start = np.array([0, -31, 0, 0, 0, 0, 0, 0, 0, 1, 0.02, 0.02, 0.04])
    sigmas, R = np.repeat([0.01, 1e-3, 1e-3, 1e-4], 3), np.diag(np.tile([1, 1, 0.0025], 10))
    first = State(0.0, design.layout.prior({"motion": np.diag(sigmas**2)}))
    first.belief["motion"][:] = start
    frame = Frame.of(Corners.none(), camera)
    marker, kind = np.divmod(np.arange(30), 3)
    predict = design.sensors["camera"].model.prediction(
        frame, marker, kind, np.zeros(len(kind)), NoiseLevels(1.0, 1.0, no_error())
    )

    def ours(z):
        belief = design.predictor.predict(first, 1.0).belief
        return design.ukf.update(belief, design.ukf.innovation(belief, Measurement(z, R, predict)))[0]["motion"]

    R_camera_lvlh = frame.mount.R_lvlh_sensor.T
    models = peers.Models(
        scenario.orbit.semi_major_axis_m, TARGET.inertia_kg_m2, markers, R_camera_lvlh, frame.focal_px
    )
    x, P = np.r_[np.delete(start, 9), 0], np.diag(np.r_[sigmas * np.repeat([1, 1, 0.25, 1], 3), 0.2] ** 2)
    measured = models.see(models.move(x)) + rng.normal(size=(150, 30)) * np.sqrt(R.diagonal())
    for name, make, times in (("FilterPy", peers.filterpy_step, 50), ("Stone Soup", peers.stonesoup_step, 0)):
        (a, b), answers = timed(measured, ours, make(models, x, P, np.diag([0] * 12 + [1e-6]), R))
        means, theirs = map(np.array, answers)
        assert np.allclose(means[:, :3], theirs[:, :3], rtol=0, atol=1e-5)
        assert np.allclose(Rotation.from_quat(means[:, 6:10]).as_mrp(), theirs[:, 6:9], rtol=0, atol=1e-6)
        text = f"{spread(b / a, ' times')}: {ms(a)} against {ms(b)}"
        report(f"UKF step beside {name}", text, *((f"{times} times", np.median(b / a) >= times) if times else ()))


def _frames():
    scenario = load_scenario("demo", {"duration_s": 290})
    simulator = Simulator(scenario, TARGET)
    source = FastSource(scenario, TARGET, simulator, read_bank(BUNDLED, TARGET), registering=False)
    return scenario, [
        (now.t, source.measure(now).corners.get("camera"), simulator.camera_sight(now)[0])
        for now in simulator.instants()
    ]


def _steps(scenario, target, frames):
    navigation = Filter(scenario.filter, target, scenario)

    def step(frame):
        navigation.add("camera", frame[0], CornerReading(frame[1], scenario.camera))
        return navigation.estimate(frame[0])

    for frame in frames[:10]:  # a first cloud frees the focal length, so that every state has its sigma points
        step(frame)
    navigation.add("lidar", 9.5, CloudReading(Scan(np.ones((1, 3))), scenario.lidar))
    (seconds,), (estimates,) = timed(frames[10:], step)
    assert estimates[-1].mode == "tracking"
    return seconds[50:]


def filter_step(_):
    (scenario, frames), rng, n = _frames(), np.random.default_rng(0), 110
    usual = _steps(scenario, TARGET, frames)
    report("Default filter's step from corners", spread(usual, " ms", 1e3))
    fewer = {f"filter.{name}": False for name in ("learn_centre_of_mass", "learn_hinges", "learn_process_noise")}
    for work, changes, most_ms in (
        ("The same for a target that is as drawn, with no Q learnt", fewer, 1.5),
        ("The same with an exact rig too", fewer | {"filter.calibrate": False}, 1),
    ):
        seconds = _steps(load_scenario("demo", changes), TARGET, frames)
        report(work, spread(seconds, " ms", 1e3), f"{most_ms} ms", 1e3 * np.median(seconds) <= most_ms)
    many = replace(TARGET, markers_m=rng.uniform(-5, 5, (n, 3)), marker_names=tuple(map(str, range(n))), hinges=())

    def seen(pose):
        pixels = scenario.camera.project(pose.place(many.markers_m)) + rng.normal(size=(n, 2))
        return Corners.seen(np.arange(n), pixels, np.full((n, 2, 2), np.nan), np.ones(n))

    seconds = _steps(scenario, many, [(t, seen(pose)) for t, _, pose in frames[:90]])
    times = np.median(seconds) / np.median(usual)
    report("The default's with 110 corners", f"{times:.1f} times as long: {ms(seconds)}", "10 times", times <= 10)


def one_pose(_):
    scenario, frames = _frames()
    rigid = TARGET.turned(np.zeros(1))
    lens = {"model": "PINHOLE", "width": 2, "height": 2, "params": [1, 1, 0, 0]}
    options = {"max_reproj_error": 8 / 1600, "min_iterations": 60}
    (a, b), (fits, poses) = timed(
        [Frame.of(corners, scenario.camera) for _, corners, _ in frames if len(corners)],
        lambda f: single_frame(f, rigid, 1.0),
        lambda f: poselib.estimate_absolute_pose(f.rays, TARGET.markers_m[f.marker], lens, options, {})[0],
    )
    apart_m = [np.linalg.norm(fit.pose.position_m - pose.t) for fit, pose in zip(fits, poses, strict=True)]
    assert np.median(apart_m) < 0.03
    text = f"{spread(a / b, ' times')}: {ms(a)} against {ms(b)}"
    report("Single-frame pose over PoseLib's time, equal draws", text, "No slower", np.median(a / b) <= 1)


def detector(scratch):
    """The paper's network takes over a day to train. Its speed does not depend on its weights.

    For its accuracy it is given the best that training could give: the very heat maps that it is taught.
    """
    import torch

    from relnav_training.networks.export import export
    from relnav_training.networks.fitting import Trainer
    from relnav_training.networks.tasks import paper_maps, paper_task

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
