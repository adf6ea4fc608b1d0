"""The sources of a campaign's measurements. Each gives an instant's corners and its cloud."""

import hashlib
import math
from dataclasses import replace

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
from relnav_geometry.rotations import cross, dot, exp, matrix, triple
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.detector import Detector
from relnav_perception.lidar.icp.result import Registration
from relnav_sim_bridge.simulator import Instant, Simulator

Measured = tuple[Corners | None, Scan | Registration | None]
_FAST_STREAM, _OUTLIER_STREAM, _MARKER_STREAM = 41, 42, 43
_NEIGHBOURS, _MEAN_STRETCH = 24, 30
_VIEW_WEIGHTS = np.array([1.0] * 3 + [0.5] * 3)
_LIT = 0.5


class PixelSource:
    """The full chain: each image is rendered and detected, and each cloud is cast."""

    def __init__(
        self, scenario: Experiment, target: Target, simulator: Simulator, detected: dict[bytes, Corners]
    ) -> None:
        """`detected` is shared by the scenarios of one seed, so a frame that two of them have is rendered once."""
        self._scenario, self._simulator, self._detected = scenario, simulator, detected
        self._detector = Detector(target, scenario.detector)
        self._same = scenario.model_dump_json(
            include={"target": True, "seed": True, "camera": True, "detector": True, "truth": {"image", "rig", "shape"}}
        )

    def measure(self, instant: Instant) -> Measured:
        scenario, simulator = self._scenario, self._simulator
        cloud = simulator.cloud(instant) if instant.has_cloud else None
        if not instant.has_image:
            return None, cloud
        scene = simulator.scene(instant)
        shown = (
            instant.t,
            scene.sunlight,
            scene.R_camera_target,
            scene.position_m,
            scene.sun,
            scene.sky.nadir if scene.sky else (),
        )
        key = hashlib.sha256(self._same.encode() + np.concatenate(shown, axis=None).tobytes()).digest()
        if key not in self._detected:
            self._detected[key] = self._detector.detect(simulator.image(instant), scenario.camera, instant.t)
        return self._detected[key], cloud


class FastSource:
    """The true corners and pose, plus the errors of a recorded frame with a like view and a like Sun.

    It stays with the recorded sequence for as long as that stays alike, so the errors keep their correlation in time.
    Missed corners, wrong ones and whole missed frames come along with them.
    """

    def __init__(
        self, scenario: Experiment, target: Target, simulator: Simulator, bank: Bank, *, registering: bool = True
    ) -> None:
        """Without `registering` it gives no clouds."""
        self._registering = registering
        self._scenario, self._markers_m, self._simulator, self._bank = (
            scenario,
            simulator.target.markers_m,
            simulator,
            bank,
        )
        self._views = bank["view"][:, :6] * _VIEW_WEIGHTS
        self._rng = np.random.default_rng([_FAST_STREAM, scenario.seed])
        self._tree = cKDTree(self._views)
        self._index = len(self._views)
        self._reach = 0.0
        self._focal_px = np.array([scenario.camera.fx, scenario.camera.fy])

    def _choose(self, view: Array) -> int:
        wanted, self._index = view[:6] * _VIEW_WEIGHTS, self._index + 1
        apart = self._views[self._index] - wanted if self._index < len(self._views) else None
        if apart is None or apart @ apart > self._reach**2 or self._rng.random() * _MEAN_STRETCH < 1:
            distances, near = self._tree.query(wanted, min(_NEIGHBOURS, len(self._views)))
            self._index = int(self._rng.choice(np.atleast_1d(near)))
            self._reach = 1.5 * np.max(distances)
        return self._index

    def measure(self, instant: Instant) -> Measured:
        if not (instant.has_cloud or (instant.has_image and instant.sunlight >= _LIT)):
            return Corners.none(0.0) if instant.has_image else None, None
        pose, R_camera_lvlh = self._simulator.camera_sight(instant)
        view = view_of(pose, R_camera_lvlh @ instant.samples.sun_lvlh[instant.row])
        index = self._choose(view)
        corners = Corners.none(0.0) if instant.has_image else None
        if instant.has_image and instant.sunlight >= _LIT:
            corners = self._corners(instant, pose.place(self._markers_m), view, index)
        return corners, self._registration(instant, view, index) if instant.has_cloud and self._registering else None

    def _corners(self, instant: Instant, points: Array, view: Array, index: int) -> Corners:
        camera, recorded = self._simulator.rig.camera, self._bank["corners"][index]
        errors, covariance = _turned(recorded, view, self._bank["view"][index], self._focal_px)
        pixels, nearest = camera.project(points) + errors, self._scenario.associator.method == "nearest"
        depths = (
            points[:, 2] + recorded[:, 6 + nearest] + (self._simulator.bias_m(instant) if instant.has_cloud else np.nan)
        )
        every = Corners(
            np.arange(len(points)),
            pixels,
            covariance,
            recorded[:, 5],
            depths,
            recorded[:, 8] * (np.nan if nearest else 1),
            1.0,
        )
        return every.take((camera.sees(pixels) & (points[:, 2] > 0)).nonzero()[0])

    def _registration(self, instant: Instant, view: Array, index: int) -> Scan | Registration:
        """A recorded one, as of an instant scan at the stamp. The returns thin out with the square of the range."""
        bank, simulator = self._bank, self._simulator
        if np.isnan(bank["cloud_error"][index, 0]):
            return Scan(np.empty((0, 3)))
        pose, farther = simulator.lidar_sight(instant), view[9] / bank["view"][index, 9]
        axes = np.eye(7)
        axes[:3, :3] = axes[3:6, 3:6] = pose.R_camera_target
        error = axes @ bank["cloud_error"][index] * farther
        root = axes @ bank["cloud_root"][index] / farther
        lasting = axes @ bank["cloud_lasting"][index] @ axes.T * farther**2
        fitted = Pose(matrix(exp(triple(error, 3))) @ pose.R_camera_target, pose.position_m + error[:3])
        bias_m = simulator.bias_m(instant) + error[6]
        return Registration(
            0.0, fitted, bias_m, root @ root.T, lasting, simulator.lidar_twist(instant), np.zeros((7, 6))
        )


class MarkerSource:
    """The conditions of the paper's table: each marker in view, with independent Gaussian noise of a varying level."""

    def __init__(self, scenario: Experiment, simulator: Simulator, noise: MarkerNoise) -> None:
        self._simulator = simulator
        self._noise = noise
        self._rng = np.random.default_rng([_MARKER_STREAM, scenario.seed])
        self._levels = self._rng.normal(size=len(simulator.target.markers_m))
        self._t = 0.0

    def measure(self, instant: Instant) -> Measured:
        if not (instant.has_image and instant.sunlight >= _LIT):
            return Corners.none(0.0) if instant.has_image else None, None
        simulator, noise, count = self._simulator, self._noise, len(self._levels)
        kept = math.exp((self._t - instant.t) / noise.level_memory_s)
        self._t, self._levels = instant.t, kept * self._levels + math.sqrt(1 - kept**2) * self._rng.normal(size=count)
        factors = np.exp(noise.level_spread * self._levels - noise.level_spread**2)  # their mean square is one
        errors = factors[:, None] * self._rng.normal(size=(count, 3))
        target, camera, pose = simulator.target, simulator.rig.camera, simulator.camera_sight(instant)[0]
        points, unstated = pose.place(target.markers_m), np.full(count, np.nan)
        pixels = camera.project(points) + noise.sigma_px * errors[:, :2]
        depths_m = points[:, 2] + simulator.bias_m(instant) + noise.depth_sigma_m * errors[:, 2]
        every = Corners(
            np.arange(count), pixels, np.full((count, 2, 2), np.nan), np.ones(count), depths_m, unstated, 1.0
        )
        seen = mesh_view(target.require_mesh(), pose.R_camera_target, pose.position_m, cells=2)
        return every.take(np.flatnonzero(unhidden(seen, points, 0.006 * target.size_m) & camera.sees(pixels))), None


class CloudSource:
    """Clouds that are really cast, and the fast source's corners. Their depths are left to the associator."""

    def __init__(self, scenario: Experiment, target: Target, simulator: Simulator, bank: Bank | None) -> None:
        """With no camera it needs no recorded errors."""
        self._simulator = simulator
        self._recorded = FastSource(scenario, target, simulator, bank, registering=False) if bank else None

    def measure(self, instant: Instant) -> Measured:
        corners = self._recorded.measure(instant)[0] if self._recorded else None
        if corners is not None:
            unknown = np.full(len(corners), np.nan)
            corners = replace(corners, depth_m=unknown, depth_sigma_m=unknown)
        return corners, self._simulator.cloud(instant) if instant.has_cloud else None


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


def with_outliers(corners: Corners, scenario: Experiment, t: float) -> Corners:
    """Move a share of the corners by 5 to 200 px, and their depths by about a metre. They keep their stated sigma."""
    if not (scenario.truth.outliers and len(corners)):
        return corners
    rng = np.random.default_rng([_OUTLIER_STREAM, scenario.seed, round(t * 1e6)])
    n = len(corners)
    wrong, angle = rng.random(n) < scenario.truth.outliers, rng.uniform(0, 2 * np.pi, n)
    moves = np.column_stack([np.cos(angle), np.sin(angle)]) * (wrong * 5 * 40 ** rng.random(n))[:, None]
    return replace(corners, pixels=corners.pixels + moves, depth_m=corners.depth_m + wrong * rng.normal(size=n))
