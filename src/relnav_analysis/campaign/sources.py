"""The sources of a campaign's measurements. Each gives every sensor's corners or cloud at an instant."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from relnav_analysis.campaign.bank import Bank, view_of
from relnav_analysis.campaign.plan import MarkerNoise
from relnav_analysis.experiment import Experiment
from relnav_geometry.kernels import kernel
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.pose import Pose
from relnav_geometry.raycast import unhidden
from relnav_geometry.raycast import view as mesh_view
from relnav_geometry.rotations import cross, dot, exp, matrix, quad, triple
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.detector import detector_for
from relnav_perception.camera.refining import occlusion_tolerance_m
from relnav_perception.lidar.icp.result import Registration
from relnav_sim_bridge.simulator import Instant, Simulator
from relnav_sim_bridge.streams import Stream, generator, sensor_key

_NEIGHBOURS = 24  # Enough recorded frames to choose among that two seeds, or two sensors, seldom share their errors.
_MEAN_STRETCH = 30  # A recorded sequence is followed for this many frames on average, which outlasts the correlation.
_VIEW_WEIGHTS = np.array([1.0] * 3 + [0.5] * 3)  # The line of sight matters more to the errors than the Sun does.
_LIT = 0.5  # Errors are recorded in full sunlight only, so the penumbra is split between light and dark.


class Measured(NamedTuple):
    """What the sensors give at one instant, by name. A sensor that sends nothing then is left out."""

    corners: dict[str, Corners]
    clouds: dict[str, Scan | Registration]
    images: Mapping[str, Array] = MappingProxyType({})
    """Those that have no corners, in which the filter follows the mesh."""


def _cast_clouds(simulator: Simulator, instant: Instant) -> dict[str, Scan | Registration]:
    return {name: simulator.cloud(instant, name) for name in instant.lidars}


def _depth_lidar(scenario: Experiment) -> str:
    """Return the name of the LiDAR that gives the corners their depths."""
    return next(iter(scenario.all_lidars), "lidar")


class PixelSource:
    """The full chain: each image is rendered and detected, and each cloud is cast."""

    def __init__(
        self, scenario: Experiment, target: Target, simulator: Simulator, detected: dict[bytes, Corners]
    ) -> None:
        """`detected` is shared by the scenarios of one seed, so a frame that two of them have is rendered once."""
        self._cameras = scenario.all_cameras
        self._simulator = simulator
        self._detected = detected
        self._detectors = {name: detector_for(target, scenario.detector) for name in self._cameras}
        self._same = scenario.model_dump_json(
            include={"target": True, "seed": True, "detector": True, "truth": {"target", "image", "rig", "shape"}}
        )

    def measure(self, instant: Instant) -> Measured:
        image = cache(lambda name: self._simulator.image(instant, name))
        corners = {name: self._corners(instant, name, image) for name in instant.cameras}
        images = {name: image(name) for name, found in corners.items() if instant.sunlight and not len(found)}
        return Measured(corners, _cast_clouds(self._simulator, instant), images)

    def _corners(self, instant: Instant, name: str, image: Callable[[str], Array]) -> Corners:
        camera = self._cameras[name]
        scene = self._simulator.scene(instant, name)
        nadir = scene.sky.nadir if scene.sky else ()
        twist = () if scene.twist is None else scene.twist
        shown = (instant.t, scene.sunlight, scene.R_camera_target, scene.position_m, scene.sun, nadir, twist)
        settings = self._same + name + camera.model_dump_json()
        key = hashlib.sha256(settings.encode() + np.concatenate(shown, axis=None).tobytes()).digest()
        if key not in self._detected:
            self._detected[key] = self._detectors[name].detect(image(name), camera, instant.t)
        return self._detected[key]


class _Playback:
    """One sensor's path through the recorded frames. It follows a sequence for as long as the views stay alike."""

    def __init__(self, tree: cKDTree, rng: np.random.Generator) -> None:
        self._tree = tree
        self._rng = rng
        self._index = len(tree.data)
        self._reach = 0.0

    def next_frame(self, view: Array) -> int:
        views = self._tree.data
        wanted = view[:6] * _VIEW_WEIGHTS
        self._index += 1
        apart = views[self._index] - wanted if self._index < len(views) else None
        if apart is None or apart @ apart > self._reach**2 or self._rng.random() * _MEAN_STRETCH < 1:
            distances, near = self._tree.query(wanted, min(_NEIGHBOURS, len(views)))
            self._index = int(self._rng.choice(np.atleast_1d(near)))
            self._reach = 1.5 * np.max(distances)
        return self._index


class FastSource:
    """The true corners and pose, plus the errors of a recorded frame with a like view and a like Sun.

    It stays with the recorded sequence for as long as that stays alike, so the errors keep their correlation in time.
    Missed corners, wrong ones and whole missed frames come along with them. `camera` and `lidar` share one recorded
    frame, as they did when it was recorded. Each further sensor follows a sequence of its own.
    """

    def __init__(
        self, scenario: Experiment, target: Target, simulator: Simulator, bank: Bank, *, registering: bool = True
    ) -> None:
        """Without `registering` it gives no clouds."""
        self._registering = registering
        self._scenario = scenario
        self._simulator = simulator
        self._bank = bank
        self._depth_lidar = _depth_lidar(scenario)
        tree = cKDTree(bank["view"][:, :6] * _VIEW_WEIGHTS)
        self._playbacks = {
            name: _Playback(tree, generator(Stream.RECORDED_ERRORS, scenario.seed, name))
            for name in ("camera", *scenario.cameras, *scenario.lidars)
        }

    def measure(self, instant: Instant) -> Measured:
        lit = instant.cameras if instant.sunlight >= _LIT else ()
        frames: dict[str, tuple[Array, int]] = {}
        for name in (*lit, *instant.lidars):
            viewer = "camera" if name == "lidar" else name
            if viewer not in frames:
                view = self._view(instant, viewer)
                frames[viewer] = view, self._playbacks[viewer].next_frame(view)
            frames[name] = frames[viewer]
        corners = {
            name: self._corners(instant, name, *frames[name]) if lit else Corners.none(0.0) for name in instant.cameras
        }
        lidars = instant.lidars if self._registering else ()
        return Measured(corners, {name: self._registration(instant, name, *frames[name]) for name in lidars})

    def _view(self, instant: Instant, name: str) -> Array:
        sun_lvlh = instant.samples.sun_lvlh[instant.row]
        if name in instant.lidars:
            pose = self._simulator.lidar_sight(instant, sensor=name)
            R_sensor_lvlh = pose.R_frame_target @ matrix(quad(instant.relative, 6)).T
        else:
            pose, R_sensor_lvlh = self._simulator.camera_sight(instant, name)
        return view_of(pose, R_sensor_lvlh @ sun_lvlh)

    def _corners(self, instant: Instant, name: str, view: Array, index: int) -> Corners:
        simulator = self._simulator
        stated = self._scenario.all_cameras[name]
        lens = simulator.rig.cameras[name].lens
        recorded = self._bank["corners"][index]
        points = simulator.markers_seen(instant, name)
        errors, covariance = _turned(recorded, view, self._bank["view"][index], np.array([stated.fx, stated.fy]))
        pixels = lens.project(points) + errors
        depth_errors_m, depth_sigmas_m = recorded[:, 6], recorded[:, 8]
        if self._scenario.associator.method == "nearest":
            depth_errors_m, depth_sigmas_m = recorded[:, 7], np.full(len(points), np.nan)
        bias_m = simulator.bias_m(instant, self._depth_lidar) if self._depth_lidar in instant.lidars else np.nan
        depths_m = points[:, 2] + depth_errors_m + bias_m
        every = Corners(np.arange(len(points)), pixels, covariance, recorded[:, 5], depths_m, depth_sigmas_m, 1.0)
        return every.take((lens.sees(pixels) & (points[:, 2] > 0)).nonzero()[0])

    def _registration(self, instant: Instant, name: str, view: Array, index: int) -> Scan | Registration:
        """A recorded one, as of an instant scan at the stamp. The returns thin out with the square of the range."""
        bank = self._bank
        simulator = self._simulator
        if self._scenario.truth.target or self._scenario.truth.shape.scale != 1:  # nothing was recorded of this craft
            return simulator.cloud(instant, name)
        pose = simulator.lidar_sight(instant, sensor=name)
        if np.isnan(bank["cloud_error"][index, 0]) or not self._is_in_field(pose.position_m):
            return Scan(np.empty((0, 3)))
        farther = view[9] / bank["view"][index, 9]
        axes = np.eye(7)
        axes[:3, :3] = axes[3:6, 3:6] = pose.R_frame_target
        error = axes @ bank["cloud_error"][index] * farther
        root = axes @ bank["cloud_root"][index] / farther
        lasting = axes @ bank["cloud_lasting"][index] @ axes.T * farther**2
        fitted = Pose(matrix(exp(triple(error, 3))) @ pose.R_frame_target, pose.position_m + error[:3])
        bias_m = simulator.bias_m(instant, name) + error[6]
        twist = simulator.lidar_twist(instant, name)
        return Registration(0.0, fitted, bias_m, root @ root.T, lasting, twist, np.zeros((7, 6)))

    def _is_in_field(self, position_m: Array) -> bool:
        """Whether the target's origin is within a LiDAR's scan."""
        x, y, z = position_m.tolist()
        off_axis_rad = max(abs(math.atan2(y, x)), abs(math.atan2(z, math.hypot(x, y))))
        return off_axis_rad <= math.radians(self._scenario.truth.lidar.field_deg / 2)


class _MarkerCamera:
    """One camera's noise. Each marker's level follows a Gauss-Markov process in its logarithm."""

    def __init__(self, noise: MarkerNoise, count: int, rng: np.random.Generator) -> None:
        self._noise = noise
        self._rng = rng
        self._levels = rng.normal(size=count)
        self._t = 0.0

    def errors(self, t: float) -> Array:
        """Return each marker's errors in u, v and depth, with a mean square of one."""
        count = len(self._levels)
        kept = math.exp((self._t - t) / self._noise.level_memory_s)
        self._t = t
        self._levels = kept * self._levels + math.sqrt(1 - kept**2) * self._rng.normal(size=count)
        factors = np.exp(self._noise.level_spread * self._levels - self._noise.level_spread**2)
        return np.asarray(factors[:, None] * self._rng.normal(size=(count, 3)))


class MarkerSource:
    """The conditions of the paper's table: each marker in view, with independent Gaussian noise of a varying level."""

    def __init__(self, scenario: Experiment, simulator: Simulator, noise: MarkerNoise) -> None:
        self._simulator = simulator
        self._noise = noise
        self._depth_lidar = _depth_lidar(scenario)
        count = len(simulator.target.markers_m)
        self._cameras = {
            name: _MarkerCamera(noise, count, generator(Stream.MARKER_NOISE, scenario.seed, name))
            for name in scenario.all_cameras
        }

    def measure(self, instant: Instant) -> Measured:
        is_lit = instant.sunlight >= _LIT
        corners = {name: self._corners(instant, name) if is_lit else Corners.none(0.0) for name in instant.cameras}
        return Measured(corners, {})

    def _corners(self, instant: Instant, name: str) -> Corners:
        simulator = self._simulator
        target = simulator.shape.at(instant.t)
        lens = simulator.rig.cameras[name].lens
        pose = simulator.camera_sight(instant, name)[0]
        points = simulator.markers_seen(instant, name)
        errors = self._cameras[name].errors(instant.t)
        pixels = lens.project(points) + self._noise.sigma_px * errors[:, :2]
        bias_m = simulator.bias_m(instant, self._depth_lidar)
        depths_m = points[:, 2] + bias_m + self._noise.depth_sigma_m * errors[:, 2]
        n = len(points)
        every = Corners(np.arange(n), pixels, np.full((n, 2, 2), np.nan), np.ones(n), depths_m, np.full(n, np.nan), 1.0)
        seen = mesh_view(target.require_mesh(), pose.R_frame_target, pose.position_m, cells=2)
        is_unhidden = unhidden(seen, pose.place(target.markers_m), occlusion_tolerance_m(target))
        return every.take(np.flatnonzero(is_unhidden & lens.sees(pixels)))


class CloudSource:
    """Clouds that are really cast, and the fast source's corners. Their depths are left to the associator."""

    def __init__(self, scenario: Experiment, target: Target, simulator: Simulator, bank: Bank | None) -> None:
        """With no camera it needs no recorded errors."""
        self._simulator = simulator
        self._recorded = FastSource(scenario, target, simulator, bank, registering=False) if bank else None

    def measure(self, instant: Instant) -> Measured:
        corners = self._recorded.measure(instant).corners if self._recorded else {}
        for name, found in corners.items():
            unknown = np.full(len(found), np.nan)
            corners[name] = replace(found, depth_m=unknown, depth_sigma_m=unknown)
        return Measured(corners, _cast_clouds(self._simulator, instant))


@kernel
def _turned(recorded: Array, view: Array, recorded_view: Array, focal_px: Array) -> tuple[Array, Array]:
    """Errors and covariances in pixels, turned about the line of sight as far as the target is turned in the image."""
    then, now = triple(recorded_view, 6), triple(view, 6)
    angle = np.arctan2(dot(cross(now, then), triple(view, 0)), dot(now, then))
    cos = np.cos(angle)
    sin = np.sin(angle)
    errors = np.empty((len(recorded), 2))
    covariance = np.empty((len(recorded), 2, 2))
    rows = ((cos * focal_px[0] / 1e3, -sin * focal_px[0] / 1e3), (sin * focal_px[1] / 1e3, cos * focal_px[1] / 1e3))
    for m in range(len(recorded)):
        su, sv, rho = recorded[m, 2], recorded[m, 3], max(-0.99, min(recorded[m, 4], 0.99))
        for i, (a, b) in enumerate(rows):
            errors[m, i] = a * recorded[m, 0] + b * recorded[m, 1]
            for j, (c, d) in enumerate(rows):
                covariance[m, i, j] = a * c * su * su + (a * d + b * c) * rho * su * sv + b * d * sv * sv
    return errors, covariance


def with_outliers(corners: Corners, scenario: Experiment, t: float, sensor: str = "camera") -> Corners:
    """Move a share of the corners by 5 to 200 px, and their depths by about a metre. They keep their stated sigma."""
    if not (scenario.truth.outliers and len(corners)):
        return corners
    rng = np.random.default_rng([Stream.OUTLIERS, scenario.seed, round(t * 1e6), *sensor_key(sensor)])
    n = len(corners)
    wrong, angle = rng.random(n) < scenario.truth.outliers, rng.uniform(0, 2 * np.pi, n)
    moves = np.column_stack([np.cos(angle), np.sin(angle)]) * (wrong * 5 * 40 ** rng.random(n))[:, None]
    return replace(corners, pixels=corners.pixels + moves, depth_m=corners.depth_m + wrong * rng.normal(size=n))
