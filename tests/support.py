"""What several tests share."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from scipy.spatial.transform import Rotation

from relnav import load_scenario, read_run
from relnav.cli.main import main
from relnav_analysis.experiment import with_drawn_prior
from relnav_analysis.metrics import nearest_equal, scaled_nees, state_errors
from relnav_filter.pipeline import Pipeline
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.target import load_target
from relnav_sim_bridge.simulator import Simulator

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
RELNAV = [sys.executable, "-m", "relnav"]
DEMO = ["demo", "--duration", "30", "--seed", "900", "--set", "truth.dark_spans_s=[[16, 23]]"]
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["relnav._api", "relnav.cli.check", "relnav.cli.main", "relnav.cli.offline", "relnav_analysis.report.run"]
)


def _main(arguments, variables, folder):
    os.environ.clear()
    os.environ.update(variables)
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["relnav", *arguments]
    main()


def relnav(*arguments, status=0):
    """Run a command in a process of its own. That is forked from one which has done the slow imports already."""
    with tempfile.TemporaryDirectory() as name:
        words, folder = list(map(str, arguments)), Path(name)
        process = _FORKS.Process(target=_main, args=(words, dict(os.environ), folder))
        process.start()
        process.join(400)
        process.kill()
        printed = [(folder / stream).read_text() for stream in ("stdout", "stderr")]
    done = subprocess.CompletedProcess(words, process.exitcode, *printed)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def refusal(*arguments):
    """The one line of a command that ends with status 2."""
    (line,) = [line for line in relnav(*arguments, status=2).stderr.splitlines() if "━" not in line and line]
    return line


def assert_same_estimates(first, second):
    one, other = read_run(first).estimate, read_run(second).estimate
    assert list(one) == list(other)
    for name, column in one.items():
        assert (
            (column == other[name]).all()
            if column.dtype.kind == "U"
            else np.allclose(column, other[name], 0, 1e-9, True)
        ), name


def rows(folder):
    return (folder / "estimate.csv").read_text().count("\n") - 1 if (folder / "estimate.csv").exists() else 0


def wait_for(condition, seconds=180, pause=lambda: time.sleep(0.05)):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        pause()


@contextmanager
def started(command, **options):
    process = subprocess.Popen(list(map(str, command)), **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
            process.kill()
        process.wait()


@contextmanager
def user_node(domain):
    """A node as a user would write it, and the function that spins it once."""
    import rclpy
    from rclpy.executors import SingleThreadedExecutor

    context = rclpy.Context()
    rclpy.init(context=context, domain_id=domain, args=[], signal_handler_options=rclpy.SignalHandlerOptions.NO)
    node, executor = rclpy.create_node("user", context=context), SingleThreadedExecutor(context=context)
    executor.add_node(node)
    try:
        yield node, lambda: executor.spin_once(0.02)
    finally:
        node.destroy_node()
        rclpy.shutdown(context=context)


def rotation(seed):
    return Rotation.from_quat(np.random.default_rng(seed).normal(size=4))


class Trial:
    """A filter run on the true corners plus white noise.

    `spoil(t, corners)` may change or drop a frame, and `bend(t, points)` may change a cloud. `plug_ins` gives
    each further sensor with the function that makes its reading from an instant.
    """

    def __init__(
        self,
        changes,
        *,
        scenario="demo",
        sigma_px=0.5,
        clouds=False,
        depths=False,
        mesh=None,
        smoothing=False,
        fixes_each_second=False,
        spoil=lambda t, c: c,
        bend=lambda t, p: p,
        plug_ins=None,
        rates_until_s=np.inf,
    ):
        world = with_drawn_prior(load_scenario(scenario, {"seed": 901, "truth.dark_spans_s": [], **changes}))
        target, rng = load_target(world.target), np.random.default_rng(0)
        simulator = Simulator(world, target)
        inputs = Pipeline(
            world,
            replace(target, mesh=mesh or target.mesh),
            origin_ns=0,
            smoothing=smoothing,
            sensors=list(plug_ins or ()),
        )
        self.pipeline, self.filter, self.world = inputs, inputs.filter, world
        self.states = []
        self.estimates, self.true_figures, truth, n = [], [], [], len(target.markers_m)
        for now in simulator.instants():
            stamp_ns = round(now.t * 1e9)
            if now.has_fix and (now.t.is_integer() or not fixes_each_second):
                inputs.add_fix(stamp_ns, simulator.fix(now))
            inputs.add_thrust(stamp_ns, simulator.thrust(now))
            if world.imu.gyro and now.t < rates_until_s:
                inputs.add_rate(stamp_ns, tuple(simulator.rate(now).tolist()))
            for name in now.lidars if clouds else ():
                scan = simulator.cloud(now, name)
                bent = Scan(bend(now.t, scan.points_m.astype(float)), scan.times_s)
                inputs.add_cloud(stamp_ns, bent, world.all_lidars[name], name)
            for name, camera in world.all_cameras.items():
                points = simulator.markers_seen(now, name)
                pixels = simulator.rig.cameras[name].lens.project(points) + sigma_px * rng.normal(size=(n, 2))
                unknown = np.full(n, np.nan)
                depth = points[:, 2] + simulator.bias_m(now) + 0.03 * rng.normal(size=n) if depths else unknown
                corners = Corners(np.arange(n), pixels, np.full((n, 2, 2), np.nan), np.ones(n), depth, unknown, 1.0)
                corners = spoil(now.t, corners.take(camera.sees(pixels))) if now.sunlight else Corners.none(0.0)
                if name in now.cameras and corners is not None:
                    inputs.add_corners(stamp_ns, corners, camera, name)
            for sensor, measure in (plug_ins or {}).items():
                if (reading := measure(now)) is not None:
                    inputs.sequencer.add(sensor.name, stamp_ns, reading)
            if now.t.is_integer():
                self.estimates.append(inputs.estimate(stamp_ns))
                self.states.append(self.filter.state)
                self.true_figures.append(simulator.true_figures(now))
                truth.append(now.relative)
        states = np.array([np.full(13, np.nan) if e.state is None else e.state for e in self.estimates])
        truth = nearest_equal(np.array(truth), states, self.filter.design.symmetry)
        errors, self.modes = state_errors(truth, states), [e.mode for e in self.estimates]
        self.metres = np.linalg.norm(errors[:, :3], axis=1)
        self.degrees = np.degrees(np.linalg.norm(errors[:, 6:9], axis=1))
        self.z = (errors / [e.sigmas for e in self.estimates])[:, [0, 1, 2, 6, 7, 8]]
        covariances = [np.full((12, 12), np.nan) if e.state is None else e.covariance for e in self.estimates]
        self.nees = scaled_nees(errors, np.array(covariances))
        self.figures = self.estimates[-1].figures
