"""A corner as a measurement: its ideal pixel, and the LiDAR's depth there."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relnav_filter.adaptation.noise_file import read_noise
from relnav_filter.core.blocks import Belief, States, Step
from relnav_filter.measurements.frame import Frame
from relnav_filter.measurements.sight import PoseMeasurement, chaser_noise, pose_jacobians, sight
from relnav_filter.settings import FilterSettings
from relnav_filter.states import hinges, lasting_error, motion
from relnav_filter.states.extrinsics import CAMERA
from relnav_filter.states.hinges import HINGES
from relnav_filter.states.lasting_error import CAMERA_ERROR, HINGE_TURN, ZOOM
from relnav_filter.states.lens import LENS
from relnav_filter.states.part_shifts import PART_SHIFTS
from relnav_filter.states.range_bias import RANGE_BIAS
from relnav_geometry.kernels import inner, kernel
from relnav_geometry.measurements import NAMELESS
from relnav_geometry.mesh import MAIN_BODY
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import Triple, add, cross, exp, put, quad, rotate, triple
from relnav_geometry.target import Target
from relnav_io.arrays import Array

U, V, DEPTH = range(3)
_ACROSS = np.array([True, True, False])


@dataclass(frozen=True, eq=False)
class NoiseLevels:
    """What has been learnt of the corners' errors."""

    pixel_scale: float
    depth_scale: float
    """Factors on the stated variances."""
    lasting_sigmas: Array
    """Of the camera's lasting error."""
    rolls: bool = False
    """Whether the camera jitters about its axis by too much for a linear model."""


@dataclass(frozen=True, eq=False)
class CornerMeasurement(PoseMeasurement):
    frame: Frame
    corner: Array
    marker: Array
    kind: Array
    """For each row: its corner in the frame, that corner's marker, and U, V or DEPTH."""
    px_per_unit: float
    """Of the rows across the image."""


class PixelModel:
    """z = (s fx x / z, s fy y / z, z + b), for a marker at (x, y, z) in the camera's true frame."""

    lifts_to_points = False

    def __init__(self, settings: FilterSettings, target: Target, part_of: Array) -> None:
        """`part_of` is each marker's place among the parts' shifts."""
        self._settings = settings
        self.markers_m = target.markers_m
        self._hinges = target.hinges if settings.learn_hinges else ()
        self._hinge_of = np.full(len(target.markers_m) + 1, -1)  # the last entry is what NAMELESS indexes
        self._axes = np.zeros((len(self._hinge_of), 6))
        for k, hinge in enumerate(self._hinges):
            self._hinge_of[hinge.markers] = k
            self._axes[hinge.markers] = (*hinge.axis, *hinge.point_m)
        self._part_of = np.append(part_of, MAIN_BODY)
        self._calibrated = None
        if settings.noise_file and not settings.learn_noise:
            path, points = Path(settings.noise_file), self.lifts_to_points
            self._calibrated = read_noise(path, target, points=points, per_marker=settings.noise_per_marker)

    def expected(self, frame: Frame, belief: Belief, levels: NoiseLevels, span: Step) -> tuple[Pose, Array]:
        """Where the mean puts the target and each marker, in the camera's frame."""
        errors = lasting_error.scaled(belief.centre, CAMERA_ERROR, levels.lasting_sigmas)
        seen = sight(belief.centre, CAMERA, frame.mount, errors, span)[0]
        pose = Pose(motion.attitude_matrix(seen), motion.position(seen))
        return pose, pose.place(_turned(self.markers_m, self._hinge_of, self._axes, belief[HINGES]))

    def prediction(self, frame: Frame, marker: Array, levels: NoiseLevels, span: Step) -> Callable[[States], Array]:
        """h, with three rows a marker."""
        markers = self.markers_m[marker], self._hinge_of[marker], self._axes[marker], self._part_of[marker]

        def predict(states: States) -> Array:
            errors = lasting_error.scaled(states, CAMERA_ERROR, levels.lasting_sigmas)
            seen = sight(states, CAMERA, frame.mount, errors, span)
            shifts_m, angles, scales, biases_m = states.copies(PART_SHIFTS, HINGES, LENS, RANGE_BIAS)
            placed = _project(seen, *markers, shifts_m, angles, scales, biases_m, errors, frame.focal_px)
            return self._observed(placed, frame).reshape(len(placed), -1)

        return predict

    def measurement(
        self,
        frame: Frame,
        marker: Array,
        expected: tuple[Pose, Array],
        belief: Belief,
        levels: NoiseLevels,
        span: Step,
        *,
        with_depth: bool,
    ) -> CornerMeasurement | None:
        """`marker` is each corner's, or NAMELESS for one to leave out. None if that leaves none."""
        settings, origin_m, points = self._settings, expected[0].position_m, expected[1][marker]
        has_depth = np.zeros(len(marker), bool)
        if settings.use_depth and (with_depth or self.lifts_to_points):
            has_depth = np.abs(frame.depth_m - points[:, 2] - belief[RANGE_BIAS]) <= settings.depth_gate_m
        usable = (marker != NAMELESS) & (points[:, 2] > 0)
        if self._hinges and not all(found := hinges.are_found(belief)):
            usable &= np.append(found, True)[self._hinge_of[marker]]
        rows = (self._rows_with(has_depth) & usable[:, None]).ravel().nonzero()[0]
        if not len(rows):
            return None
        corner, kind = np.divmod(rows, 3)
        every_row = self.prediction(frame, marker, levels, span)
        by_pose = _by_pose(self._by_point(points, frame), points, origin_m, corner, kind)
        pose_jacobian, jitter_jacobian = pose_jacobians(by_pose, origin_m, frame.mount)
        # A roll of degrees is not linear. So take it out of the rays, and put its linear part back.
        roll = _roll(frame.rays[usable], points[usable]) if levels.rolls and not self.lifts_to_points else 0.0
        rays = frame.rays @ [[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]] if roll else frame.rays
        value = self._observed(np.concatenate([rays * frame.focal_px, frame.depth_m[:, None]], axis=1), frame).take(
            rows
        )
        noise = chaser_noise(jitter_jacobian, frame.mount)
        _add_own_noise(noise, self._covariances(frame, marker, points, levels), corner, kind)
        px_per_unit = frame.focal_px[0] / points[corner[0], 2] if self.lifts_to_points else 1.0
        return CornerMeasurement(
            value + roll * jitter_jacobian[:, 2] if roll else value,
            noise,
            lambda states: every_row(states).take(rows, axis=1),
            pose_jacobian,
            jitter_jacobian,
            frame,
            corner,
            marker[corner],
            kind,
            px_per_unit,
        )

    def _rows_with(self, has_depth: Array) -> Array:
        return np.asarray(has_depth[:, None] | _ACROSS)

    def _observed(self, pixels_and_depths: Array, frame: Frame) -> Array:
        return pixels_and_depths

    def _by_point(self, points: Array, frame: Frame) -> Array:
        """Each corner's Jacobian by its place in the camera's frame."""
        return _pinhole_jacobians(points, frame.focal_px)

    def _carried(self, covariances: Array, points: Array, frame: Frame) -> Array:
        """A covariance of pixel and depth, as one of the measurement."""
        return covariances

    def _covariances(self, frame: Frame, marker: Array, points: Array, levels: NoiseLevels) -> Array:
        settings = self._settings
        pixel_scale = levels.pixel_scale if self._calibrated is None else 0.0
        own = (frame.covariance_px, frame.depth_sigma_m, frame.is_placed, settings.learn_noise)
        covariances = _scaled(*own, settings.pixel_sigma_px, settings.depth_sigma_m, pixel_scale, levels.depth_scale)
        carried = self._carried(covariances, points, frame)
        return carried if self._calibrated is None else np.asarray(carried + self._calibrated[marker])


@kernel
def _scaled(
    stated_px: Array,
    stated_depth_m: Array,
    is_placed: Array,
    uses_stated: bool,
    sigma_px: float,
    sigma_m: float,
    pixel_scale: float,
    depth_scale: float,
) -> Array:
    """Each corner's covariance of pixel and depth: as it states it, or else from those sigmas; times the scales.

    The scale is learnt from the corners that were measured, and says nothing of one that a pose placed.
    """
    covariances = np.zeros((len(stated_px), 3, 3))
    for m in range(len(covariances)):
        is_stated = uses_stated and stated_px[m, U, U] > 0
        scale = 1.0 if is_stated and is_placed[m] else pixel_scale
        for i in range(DEPTH):
            for j in range(DEPTH):
                covariances[m, i, j] = scale * (stated_px[m, i, j] if is_stated else sigma_px**2 if i == j else 0.0)
        depth_m = stated_depth_m[m] if uses_stated and stated_depth_m[m] > 0 else sigma_m
        covariances[m, DEPTH, DEPTH] = depth_scale * depth_m**2
    return covariances


@inner
def _about(place: Triple, axis: Array, angle_rad: float) -> Triple:
    """Turned about an axis, which is a direction and a point."""
    turn, pivot = exp(add((0.0, 0.0, 0.0), triple(axis, 0), angle_rad)), triple(axis, 3)
    return add(pivot, rotate(turn, add(place, pivot, -1.0)), 1.0)


@kernel
def _turned(markers_m: Array, hinge: Array, axes: Array, angles_rad: Array) -> Array:
    turned = markers_m.copy()
    for m in range(len(turned)):
        if hinge[m] >= 0:
            put(turned[m], 0, _about(triple(turned[m], 0), axes[m], angles_rad[hinge[m]]))
    return turned


@kernel
def _project(
    seen: Array,
    markers_m: Array,
    hinge: Array,
    axes: Array,
    part: Array,
    shifts_m: Array,
    angles: Array,
    scales: Array,
    biases_m: Array,
    errors: Array,
    focal_px: Array,
) -> Array:
    """(s fx x / z, s fy y / z, z + b) of (x, y, z) = p + R m, for each state and marker.

    A hinged marker is first turned, and then shifted with its part. The zoom scales both s and the depth of p.
    """
    projected = np.empty((len(seen), len(markers_m), 3))
    for n in range(len(seen)):
        zoom = 1 + errors[n, ZOOM[0]]
        origin_m = (seen[n, 0], seen[n, 1], zoom * seen[n, 2])
        for m in range(len(markers_m)):
            place = triple(markers_m[m], 0)
            if hinge[m] >= 0:
                place = _about(place, axes[m], angles[n, hinge[m]] + errors[n, HINGE_TURN[0]])
            if part[m] >= 0:
                place = add(place, triple(shifts_m[n], 3 * part[m]), 1.0)
            x, y, z = add(origin_m, rotate(quad(seen[n], 6), place), 1.0)
            near = zoom * scales[n, 0] / max(z, 1e-3)
            put(projected[n, m], 0, (focal_px[0] * near * x, focal_px[1] * near * y, z + biases_m[n, 0]))
    return projected


@kernel
def _pinhole_jacobians(points: Array, focal_px: Array) -> Array:
    """Of (fx x / z, fy y / z, z)."""
    jacobians = np.zeros((len(points), 3, 3))
    for m in range(len(points)):
        z, jacobians[m, DEPTH, 2] = max(points[m, 2], 1e-3), 1.0
        for k in (U, V):
            jacobians[m, k, k], jacobians[m, k, 2] = focal_px[k] / z, -focal_px[k] * points[m, k] / z**2
    return jacobians


@kernel
def _by_pose(by_point: Array, points: Array, origin_m: Array, corner: Array, kind: Array) -> Array:
    """A point moves by dp + turn x arm, so a row g of its Jacobian becomes (g, arm x g)."""
    jacobian = np.empty((len(corner), 6))
    for row in range(len(corner)):
        g, arm_m = (
            triple(by_point[corner[row], kind[row]], 0),
            add(triple(points[corner[row]], 0), triple(origin_m, 0), -1.0),
        )
        put(jacobian[row], 0, g)
        put(jacobian[row], 3, cross(arm_m, g))
    return jacobian


@kernel
def _add_own_noise(noise: Array, covariances: Array, corner: Array, kind: Array) -> None:
    """Each corner's 3 x 3 goes onto the diagonal, for the rows that it has."""
    for i in range(len(corner)):
        for j in range(max(i - 2, 0), min(i + 3, len(corner))):
            if corner[i] == corner[j]:
                noise[i, j] += covariances[corner[i], kind[i], kind[j]]


def _roll(rays: Array, points: Array) -> float:
    """Roughly how far rays are turned from those to the points: the median turn of the lines between them."""
    if len(rays) < 4:
        return 0.0
    partner = np.arange(len(rays)) - len(rays) // 2
    seen, expected = rays @ (1, 1j), points[:, :2] @ (1, 1j) / points[:, 2]
    return float(statistics.median(np.angle((seen - seen[partner]) * (expected - expected[partner]).conj()).tolist()))
