"""The Python interface, for notebooks."""

from collections.abc import Sequence, Sized

import numpy as np
from numpy.typing import ArrayLike

from relnav._pipeline import Pipeline
from relnav._scenario import Scenario, load_scenario, target_of, without_camera
from relnav._simulation import Reading, simulate
from relnav_analysis.experiment import with_drawn_prior
from relnav_analysis.run_folder import Run, read_run
from relnav_dynamics.chaser import Fix, Thrust
from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_filter.sequencer import with_warnings
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.units import unit_warning
from relnav_io.arrays import Array
from relnav_io.errors import InputError, Once, check_limit
from relnav_io.images import eight_bit
from relnav_perception.camera.detections import is_placeholder
from relnav_perception.camera.model import has_model, no_model
from relnav_ros.messages.clouds import scan_of
from relnav_ros.messages.decode import stated_covariance
from relnav_ros.rig import Rig, corrected_ns

__all__ = ["Estimate", "InputError", "Navigator", "Reading", "Run", "load_scenario", "read_run", "simulate"]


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


class Navigator:
    """The detector, the associator and the filter, without ROS. Times are seconds from the scenario's start."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._target = scenario, target_of(scenario)
        if not self._target.marker_names:
            self._scenario = without_camera(scenario)
        self._pipeline = Pipeline(with_drawn_prior(self._scenario).navigation(), self._target, origin_ns=0)
        self._has_model = has_model(self._target, scenario.detector)
        self._lidar_can = scenario.lidar.enabled and self._target.mesh is not None
        self._camera_asked = scenario.camera.enabled
        self._has_camera = self._scenario.camera.enabled
        self._given: set[str] = set()
        self._estimated_t: float | None = None
        self._warn_once = Once()

    def add_image(self, t: float, image: ArrayLike) -> None:
        """A grey image of uint8 or uint16."""
        if not self._camera_asked:
            return
        if self._lidar_can and not self._has_model:
            self._warn_once(f"{no_model(self._target)}. Images are not used")
            return
        pixels = np.asarray(image)
        if pixels.ndim != 2 or pixels.dtype not in (np.uint8, np.uint16):
            raise InputError(
                f"image: give grey levels as a 2D array of uint8 or uint16, not {pixels.dtype} {pixels.shape}"
            )
        check_limit("image pixels", pixels.size, "image")
        camera = Rig(self._scenario).camera("", pixels)
        self._pipeline.add_image(corrected_ns(_ns(t), camera), eight_bit(pixels), camera)

    def add_cloud(self, t: float, points: ArrayLike, times_s: ArrayLike | None = None) -> None:
        """(n, 3) returns in the LiDAR's frame, in metres or `lidar.unit_m`, and each one's seconds after `t`."""
        lidar, points_m = self._scenario.lidar, _table(points, 3, "points", "points in a cloud")
        readings_s = [] if times_s is None else [np.array(times_s, float)]
        if readings_s and readings_s[0].shape != (len(points_m),):
            raise InputError(f"times_s: the shape is {readings_s[0].shape}, not ({len(points_m)},)")
        scan, warning = scan_of(points_m, readings_s, lidar.longest_scan_s, "times_s: it", lidar.unit_m)
        warning = unit_warning(self._target.mesh_length_m, scan, lidar) or warning
        self._pipeline.add_cloud(corrected_ns(_ns(t), lidar), lidar.cropped(scan), lidar)
        self._given.add("clouds")
        if warning:
            self._pipeline.sequencer.note(warning, 0)

    def add_corners(
        self, t: float, markers: Sequence[str | None], pixels: ArrayLike, *, depths: ArrayLike | None = None
    ) -> None:
        """Your own detections: a marker's name (None if unknown), its (u, v), and its depth (NaN if there is none)."""
        uv, n, camera = _table(pixels, 2, "pixels", "corners in a frame"), len(markers), self._scenario.camera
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
        if camera.enabled:
            self._pipeline.sequencer.add_corners(corrected_ns(_ns(t), camera), corners, camera.at_optical_centre())
            self._given.add("corners")

    def add_odometry(self, t: float, state: ArrayLike, attitude_covariance: ArrayLike | None = None) -> None:
        """The chaser's inertial x, y, z, vx, vy, vz, and qx, qy, qz, qw from its body to the inertial frame.

        The covariance is 3 x 3, in square radians about the inertial axes.
        """
        own = _finite(state, (10,), "state")
        if not 0.5 < (norm := np.linalg.norm(own[6:])) < 2:
            raise InputError(f"state: the quaternion's length is {norm:.3g}, not 1")
        x, y, z, w = (own[6:] / norm).tolist()
        given = np.zeros((3, 3)) if attitude_covariance is None else attitude_covariance
        covariance = stated_covariance(_finite(given, (3, 3), "attitude_covariance"))
        self._pipeline.sequencer.add_fix(_ns(t), Fix(own[:6], (x, y, z, w), covariance))

    def add_thrust(self, t: float, acceleration_m_s2: ArrayLike) -> None:
        """The mean acceleration from thrust since the last sample, in the body's axes unless `imu` says others."""
        x, y, z = (self._scenario.imu.R_body_frame @ _finite(acceleration_m_s2, (3,), "acceleration_m_s2")).tolist()
        self._pipeline.sequencer.add_thrust(_ns(t), Thrust((x, y, z)))

    def estimate(self, t: float) -> Estimate:
        """Fuse all that was added with a time up to `t`, and move the filter to `t`. To look ahead, use `predict`."""
        sequencer, stamp_ns = self._pipeline.sequencer, _ns(t)
        if self._estimated_t is not None and t < self._estimated_t:
            error = f"t = {t} is before the last estimate, at {self._estimated_t}; use predict to look ahead"
            if sequencer.filter.state:
                raise InputError(error)
            self._warn_once(error)
        self._choose_sensors()
        dropped, self._estimated_t = sequencer.filter.counts["dropped"], t
        estimate = self._pipeline.estimate(stamp_ns)[0]
        if not (left_out := sequencer.filter.counts["dropped"] - dropped):
            return estimate
        warning = f"{left_out} of the inputs came twice or after newer ones were fused, and were left out"
        self._warn_once(warning)
        return with_warnings(estimate, [warning])

    def predict(self, t: float) -> Estimate:
        """The last estimate, carried on to `t`. The filter does not move, and nothing that follows changes."""
        return self._pipeline.sequencer.filter.predict(_ns(t) / 1e9)

    def _choose_sensors(self) -> None:
        """With no model, there is a camera only if the user's own corners come. If they come late, acquire anew."""
        alone = not self._has_model and self._lidar_can and self._given == {"clouds"}
        started = self._estimated_t is not None
        if (alone and self._has_camera and not started) or ("corners" in self._given and not self._has_camera):
            self._has_camera = not alone
            settings = with_drawn_prior(without_camera(self._scenario) if alone else self._scenario).navigation()
            self._pipeline.sequencer.filter = Filter(settings.filter, self._target, settings)
            if started:
                self._pipeline.sequencer.filter.forget()
