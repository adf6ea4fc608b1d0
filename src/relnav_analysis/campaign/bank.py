"""The errors of the detector, the associator and the registration on rendered sequences, for the fast source."""

import io
import math
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from relnav_analysis.experiment import Experiment
from relnav_geometry.linear import factor
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit, first_line
from relnav_io.files import check_file, check_version, replacing
from relnav_perception.association import add_depths
from relnav_perception.camera.detector import Detector
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.result import Beam, Guess
from relnav_perception.lidar.surface import Surface, prepare
from relnav_perception.settings import AssociatorSettings
from relnav_sim_bridge.simulator import Instant, Simulator

FORMAT_VERSION = 2
BUNDLED = Path(__file__).with_name("envisat_errors.npz")
Bank = dict[str, Array]
_KEYS = ("format_version", "markers_m", "view", "corners", "cloud_root", "cloud_error", "cloud_lasting")
_GUESS_SHARE, _KNOWN_BEAM_RAD = 0.003, 1e-5
"""What a settled track knows: the pose to that share of the target's size, and the beam's width."""


def view_of(pose: Pose, sun_camera: Array) -> Array:
    """In `target` axes: the line of sight, the Sun, and the image's u axis; then the range."""
    range_m = math.hypot(*pose.position_m.tolist())
    directions = np.array([pose.position_m / range_m, sun_camera, (1.0, 0.0, 0.0)]) @ pose.R_frame_target
    return np.array([*directions.ravel().tolist(), range_m])


def _cloud_errors(simulator: Simulator, instant: Instant, scan: Scan, surface: Surface) -> tuple[Array, ...]:
    """A registration from the true pose, in `target` axes: information's root, error and lasting covariance."""
    truth = simulator.world.truth.lidar
    pose, bias_m = simulator.lidar_sight(instant), simulator.bias_m(instant)
    sigmas = _GUESS_SHARE * np.repeat([surface.size_m, 1, surface.size_m], [3, 3, 1])
    beam = Beam(math.radians(truth.beam_deg / 2), _KNOWN_BEAM_RAD)
    fit = register(surface, scan, Guess(0.0, pose, simulator.lidar_twist(instant), bias_m, np.diag(sigmas**2), beam))
    if fit is None:
        return np.full((7, 7), np.nan), np.full(7, np.nan), np.full((7, 7), np.nan)
    pose = simulator.lidar_sight(instant, fit.t_s)
    R = pose.R_frame_target
    turn = Rotation.from_matrix(fit.pose.R_frame_target @ R.T).as_rotvec()
    error = np.r_[fit.pose.position_m - pose.position_m, turn, fit.bias_m - bias_m]
    axes = block_diag(R, R, 1.0)
    return factor(axes.T @ fit.information @ axes)[0], error @ axes, axes.T @ fit.correlated_covariance @ axes


def _frame(
    simulator: Simulator, instant: Instant, target: Target, detector: Detector, surface: Surface
) -> tuple[Array, ...]:
    """A marker's row is its error in u and v, the stated sigmas and their correlation, its score, then the errors of
    its fitted and its nearest depth and the first's sigma. Lengths across the image are in milliradians."""
    world, (pose, R_camera_lvlh) = simulator.world, simulator.camera_sight(instant)
    camera = world.camera
    found = detector.detect(simulator.image(instant), world.camera, instant.t)
    scan = simulator.cloud(instant)
    fitted, nearest = (
        add_depths(found, scan.points_m, camera, world.lidar, AssociatorSettings(method=m)) for m in ("fit", "nearest")
    )
    points = simulator.markers_seen(instant)[found.marker]
    per_px = 1e3 / np.array([camera.fx, camera.fy])
    sigmas = np.sqrt(found.covariance_px.diagonal(axis1=1, axis2=2))
    depths = points[:, 2] + simulator.bias_m(instant)
    corners = np.full((len(target.markers_m), 9), np.nan, np.float16)
    corners[found.marker] = np.column_stack(
        [
            (found.pixels - simulator.rig.camera.project(points)) * per_px,
            sigmas * per_px,
            found.covariance_px[:, 0, 1] / sigmas.prod(axis=1),
            found.score,
            fitted.depth_m - depths,
            nearest.depth_m - depths,
            fitted.depth_sigma_m,
        ]
    )

    view = view_of(pose, R_camera_lvlh @ instant.samples.sun_lvlh[instant.row])
    cloud = (part.astype(np.float32) for part in _cloud_errors(simulator, instant, scan, surface))
    return view.astype(np.float16), corners, *cloud


def frames(scenario: Experiment, target: Target) -> Iterator[tuple[Array, ...]]:
    simulator = Simulator(scenario, target)
    detector = Detector(target, scenario.detector)
    surface = prepare(target.require_mesh())
    for instant in simulator.instants():
        if instant.has_image and instant.has_cloud and instant.sunlight == 1:
            yield _frame(simulator, instant, target, detector, surface)


def write_bank(path: Path, target: Target, recorded: Iterable[tuple[Array, ...]]) -> int:
    columns = [np.array(column) for column in zip(*recorded, strict=True)]
    if not columns:
        raise InputError("the scenario has no sunlit frame with both an image and a cloud")
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **dict(zip(_KEYS, (FORMAT_VERSION, target.markers_m, *columns), strict=True)))  # type: ignore[arg-type]
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getvalue())
    return len(columns[0])


def read_bank(path: Path, target: Target) -> Bank:
    check_file(path, "model bytes")
    try:
        with zipfile.ZipFile(path) as archive:
            check_limit("model bytes", sum(member.file_size for member in archive.infolist()), path)
        with np.load(path, allow_pickle=False) as stored:
            check_version(int(stored["format_version"]), FORMAT_VERSION, path)
            keys = _KEYS[:-1] if stored["format_version"] == 1 else _KEYS
            bank = {key: stored[key].astype(float) for key in keys}
            bank.setdefault("cloud_lasting", np.zeros_like(bank["cloud_root"]))
    except InputError:
        raise
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a file from `relnav record-errors`: {first_line(error)}") from None
    markers_m = bank["markers_m"]
    if markers_m.shape != target.markers_m.shape or not np.allclose(markers_m, target.markers_m, atol=1e-3):
        raise InputError(f"{path}: recorded on other markers than those of '{target.name}'; see `relnav record-errors`")
    return bank
