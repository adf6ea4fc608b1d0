"""The Python interface, for notebooks."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from relnav._scenario import Navigation, Scenario, can_start, load_scenario, no_start, target_of, without_camera
from relnav._simulation import Reading, Simulation, simulate
from relnav_analysis.experiment import with_drawn_prior
from relnav_analysis.run_folder import Run, read_run
from relnav_dynamics.chaser import Fix, Thrust
from relnav_filter.estimate import Estimate
from relnav_filter.pipeline import Pipeline
from relnav_filter.sequencer import with_warnings
from relnav_filter.settings import follows_mesh
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.rotations import Triple
from relnav_geometry.units import unit_warning
from relnav_io.arrays import Array
from relnav_io.errors import InputError, Once, check_limit, suggestion
from relnav_io.images import eight_bit
from relnav_perception.camera.detections import is_placeholder
from relnav_perception.camera.model import has_model, no_model
from relnav_ros.messages.clouds import scan_of
from relnav_ros.messages.decode import stated_covariance
from relnav_ros.rig import corrected_ns

__all__ = [
    "Estimate",
    "InputError",
    "Navigator",
    "Reading",
    "Run",
    "Simulation",
    "load_scenario",
    "read_run",
    "simulate",
]
_S = TypeVar("_S")


def _finite(values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    array = np.array(values, float)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"{name}: give finite numbers in the shape {shape}")
    return array


def _ns(t: float) -> int:
    if not np.isfinite(t):
        raise InputError(f"t is {t}; give seconds from the scenario's start")
    return round(t * 1e9)


def _table(values: ArrayLike, columns: int, name: str, limit: str) -> Array:
    if isinstance(values, Sized) and getattr(values, "ndim", 1) > 0:  # before it is copied
        check_limit(limit, len(values), name)
    table = np.array(values, float)
    if table.size and (table.ndim != 2 or table.shape[1] != columns):
        raise InputError(f"{name}: the shape is {table.shape}, not (n, {columns})")
    return table.reshape(-1, columns)


def _burn(planned: tuple[float, float, ArrayLike]) -> tuple[float, float, Array]:
    try:
        start_t, end_t, acceleration_m_s2 = planned
        is_in_order = bool(np.isfinite(end_t - start_t) and start_t < end_t)
    except (TypeError, ValueError):
        is_in_order = False
    if not is_in_order:
        raise InputError("thrust: give a list of (start_t, end_t, acceleration_m_s2), each with its start first")
    return start_t, end_t, _finite(acceleration_m_s2, (3,), "thrust: acceleration_m_s2")


def _named(sensors: Mapping[str, _S], name: str, kind: str) -> _S:
    if name not in sensors:
        raise InputError(f"sensor: the scenario has no {kind} '{name}'; {suggestion(str(name), sensors)}")
    return sensors[name]


class Navigator:
    """The whole navigation pipeline without ROS: the detector, the associator and the filter.

    Add each sensor's readings as they come, and call `estimate` whenever you need an answer. The readings wait until
    then, and are fused in order of time. Without `add_odometry` and `add_thrust`, the chaser is taken to fly the
    scenario's orbit. Input that cannot be used raises `InputError`.
    """

    def __init__(self, scenario: Scenario, resume: str | Path | None = None) -> None:
        """Start navigating with the scenario's target, rig and filter settings.

        `resume` is a checkpoint that `save` wrote. One that is damaged, or is for another target or rig, is refused.
        """
        self._scenario = with_drawn_prior(scenario)
        self._target = target_of(scenario)
        self._cameras = {"camera": scenario.camera, **scenario.cameras}
        self._lidars = {"lidar": scenario.lidar, **scenario.lidars}
        self._has_model = has_model(self._target, scenario.detector)
        self._lidar_can = bool(scenario.all_lidars) and self._target.has_surface
        self._follows = follows_mesh(scenario.filter, self._target)
        self._uses_cameras = bool(scenario.all_cameras and (self._target.marker_names or self._follows))
        self._pipeline = Pipeline(self._settings(), self._target, origin_ns=0)
        self._given: set[str] = set()
        self._estimated_t: float | None = None
        self._warn_once = Once()
        if resume is not None:
            self._resume(Path(resume))

    def add_image(self, t: float, image: ArrayLike, *, sensor: str = "camera") -> None:
        """Add a grey image that was exposed at `t`, as a 2D array of uint8 or uint16.

        It must have the size that the scenario states for the camera. `sensor` is `camera`, or a name under `cameras`.
        """
        stated = _named(self._cameras, sensor, "camera")
        if not stated.enabled:
            return
        if not self._has_model and not self._can_follow():
            self._warn_once(f"{no_model(self._target)}. Images are not used")
            return
        pixels = np.asarray(image)
        if pixels.ndim != 2 or pixels.dtype not in (np.uint8, np.uint16):
            raise InputError(
                f"image: give grey levels as a 2D array of uint8 or uint16, not {pixels.dtype} {pixels.shape}"
            )
        check_limit("image pixels", pixels.size, "image")
        if pixels.shape != (stated.height, stated.width):
            key = "camera" if sensor == "camera" else f"cameras.{sensor}"
            raise InputError(
                f"image: it is {pixels.shape[1]} x {pixels.shape[0]}, but the camera is {stated.width} x "
                f"{stated.height}; set {key}.calibration, or {key}.width and its other intrinsics"
            )
        self._given.add("images")
        self._use_cameras(True)
        self._pipeline.add_image(corrected_ns(_ns(t), stated), eight_bit(pixels), stated.at_optical_centre(), sensor)

    def add_cloud(
        self, t: float, points: ArrayLike, times_s: ArrayLike | None = None, *, sensor: str = "lidar"
    ) -> None:
        """Add a point cloud of shape (n, 3) in the LiDAR's frame, in metres or in the LiDAR's `unit_m`.

        For a scanning LiDAR, `times_s` gives each point's time in seconds after `t`, so that the target's motion during
        the scan can be taken out. `sensor` is `lidar`, or a name under `lidars`.
        """
        lidar, points_m = _named(self._lidars, sensor, "LiDAR"), _table(points, 3, "points", "points in a cloud")
        readings_s = [] if times_s is None else [np.array(times_s, float)]
        if readings_s and readings_s[0].shape != (len(points_m),):
            raise InputError(f"times_s: the shape is {readings_s[0].shape}, not ({len(points_m)},)")
        scan, warning = scan_of(points_m, readings_s, lidar.longest_scan_s, "times_s: it", lidar.unit_m)
        warning = unit_warning(self._target.mesh_length_m, scan, lidar) or warning
        self._pipeline.add_cloud(corrected_ns(_ns(t), lidar), lidar.cropped(scan), lidar, sensor)
        self._given.add("clouds")
        if warning:
            self._pipeline.note(warning, 0)

    def add_corners(
        self,
        t: float,
        markers: Sequence[str | None],
        pixels: ArrayLike,
        *,
        depths: ArrayLike | None = None,
        sensor: str = "camera",
    ) -> None:
        """Add the corners that your own detector found in the image of time `t`.

        `markers` has each corner's name in the target file, or None if that is unknown. Nameless corners can keep a
        track but cannot start one. `pixels` is (n, 2), with u and v as measured, before any undistortion. `depths` is
        in metres along the optical axis, with NaN for a corner that has none.
        """
        camera = _named(self._cameras, sensor, "camera")
        uv, n = _table(pixels, 2, "pixels", "corners in a frame"), len(markers)
        depth_m = np.full(n, np.nan) if depths is None else np.array(depths, float)
        if len(uv) != n or depth_m.shape != (n,):
            raise InputError(f"corners: {n} markers need as many pixels, and as many depths if any")
        marker = np.array(
            [self._target.marker_index(name, "markers") if name else NAMELESS for name in markers], np.int64
        )
        corners = Corners(marker, uv, np.full((n, 2, 2), np.nan), np.ones(n), depth_m, np.full(n, np.nan))
        if (unseen := is_placeholder(uv, camera)).any():
            self._warn_once("corners: pixels such as NaN or (0, 0) are taken as corners that were not seen")
            corners = corners.take(~unseen)
        if camera.enabled and self._target.marker_names:
            self._given.add("corners")
            self._use_cameras(True)
            self._pipeline.add_corners(corrected_ns(_ns(t), camera), corners, camera.at_optical_centre(), sensor)

    def add_odometry(self, t: float, state: ArrayLike, attitude_covariance: ArrayLike | None = None) -> None:
        """Add the chaser's own navigation solution, which places the frames `lvlh` and `chaser`.

        `state` is x, y, z, vx, vy, vz in the inertial frame, followed by the quaternion qx, qy, qz, qw from the body to
        that frame. `attitude_covariance` is 3 x 3, in square radians about the inertial axes.
        """
        own = _finite(state, (10,), "state")
        if not 0.5 < (norm := np.linalg.norm(own[6:])) < 2:
            raise InputError(f"state: the quaternion's length is {norm:.3g}, not 1")
        x, y, z, w = (own[6:] / norm).tolist()
        given = np.zeros((3, 3)) if attitude_covariance is None else attitude_covariance
        covariance = stated_covariance(_finite(given, (3, 3), "attitude_covariance"))
        self._pipeline.add_fix(_ns(t), Fix(own[:6], (x, y, z, w), covariance))

    def add_thrust(self, t: float, acceleration_m_s2: ArrayLike) -> None:
        """Add the chaser's mean acceleration from thrust since the last sample, without gravity.

        It is in the Imu's axes, which are the body's unless `imu.rpy_rad` turns them.
        """
        self._pipeline.add_thrust(_ns(t), Thrust(self._in_body(acceleration_m_s2, "acceleration_m_s2")))

    def add_rate(self, t: float, rate_rad_s: ArrayLike) -> None:
        """Add a gyro's mean inertial rate since its last sample, in the Imu's axes. It is used only with `imu.gyro`."""
        if not self._scenario.imu.gyro:
            self._warn_once("add_rate: the rate is not used; set imu.gyro to true")
        self._pipeline.add_rate(_ns(t), self._in_body(rate_rad_s, "rate_rad_s"))

    def estimate(self, t: float) -> Estimate:
        """Fuse every reading that was added with a time up to `t`, and return the estimate for `t`.

        This moves the filter, so `t` may not go back. A reading that is older than one already fused is left out, with
        a warning. To look ahead, use `predict`.
        """
        pipeline, stamp_ns = self._pipeline, _ns(t)
        if self._estimated_t is not None and t < self._estimated_t:
            error = f"t = {t} is before the last estimate, at {self._estimated_t}; use predict to look ahead"
            if pipeline.filter.state:
                raise InputError(error)
            self._warn_once(error)
        if self._estimated_t is None and self._lidar_can and not self._has_model and self._given == {"clouds"}:
            self._use_cameras(False)
        dropped, self._estimated_t = pipeline.filter.counts["dropped"], t
        estimate = pipeline.estimate(stamp_ns)
        if not (left_out := pipeline.filter.counts["dropped"] - dropped):
            return estimate
        warning = f"{left_out} of the inputs came twice or after newer ones were fused, and were left out"
        self._warn_once(warning)
        return with_warnings(estimate, [warning])

    def predict(self, t: float, thrust: Iterable[tuple[float, float, ArrayLike]] = ()) -> Estimate:
        """Return the last estimate carried forward to `t`. The filter does not move, so no later estimate changes.

        `thrust` lists the burns that the chaser plans, each as its start, its end and its acceleration in `lvlh`. The
        mode of the result is `lost` if its covariance is too wide to use.
        """
        navigation = self._pipeline.filter
        with navigation.chaser.planning([_burn(each) for each in thrust]):
            return navigation.predict(_ns(t) / 1e9)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint, from which `Navigator(scenario, resume=path)` carries on as this one would."""
        self._pipeline.save(Path(path))

    def _can_follow(self) -> bool:
        """For a target with no model. If its images could never lead to a pose, that is an error."""
        if not (self._follows or self._lidar_can):
            raise InputError(no_model(self._target))
        if self._follows and not (can_start(self._scenario) or "corners" in self._given):
            raise InputError(no_start(self._target))
        return self._follows

    def _in_body(self, vector: ArrayLike, name: str) -> Triple:
        x, y, z = (self._scenario.imu.R_body_frame @ _finite(vector, (3,), name)).tolist()
        return x, y, z

    def _settings(self) -> Navigation:
        return (self._scenario if self._uses_cameras else without_camera(self._scenario)).navigation()

    def _use_cameras(self, wanted: bool) -> None:
        """With no model, there are cameras only if images or corners come. If they come late, acquire anew."""
        if wanted != self._uses_cameras:
            self._uses_cameras = wanted
            self._pipeline.start_over(self._settings())
            if self._estimated_t is not None:
                self._pipeline.filter.forget()

    def _resume(self, path: Path) -> None:
        try:
            self._pipeline.resume(path)
        except InputError:
            if self._has_model or not (self._lidar_can and self._uses_cameras):
                raise
            self._use_cameras(False)  # as the run that saved it may have chosen
            self._pipeline.resume(path)
        if published := self._pipeline.filter.published:
            self._estimated_t = published.t
