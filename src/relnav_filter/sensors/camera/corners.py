"""A corner as a measurement: its ideal pixel, and a LiDAR's depth there.

z = (s fx x / z, s fy y / z, k z + b), for a marker at (x, y, z) in the camera's true frame, a focal scale s, and a
range scale k and bias b. Under a rolling shutter the marker is where it was at the time of the corner's row.
"""

import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relnav_filter.core.blocks import Belief, States
from relnav_filter.core.ukf import Measurement
from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.sensors.correlated_error import HINGE_TURN, ZOOM
from relnav_filter.sensors.pose_sensor import PoseObservation, PoseSensor
from relnav_filter.states import hinges
from relnav_filter.states.hinges import HINGES
from relnav_filter.states.part_shifts import PART_SHIFTS
from relnav_filter.states.scale import OF_RANGES, OF_TARGET, SCALE
from relnav_geometry.kernels import inner, kernel
from relnav_geometry.measurements import NAMELESS
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import Triple, add, cross, exp, matrix, put, quad, rotate, triple
from relnav_io.arrays import Array

U, V, DEPTH = range(3)


@dataclass(eq=False)
class NoiseLevels:
    """What the measurement model needs of the learnt noise."""

    pixel_scale: float
    depth_scale: float
    """Factors on the stated variances."""
    error_sigmas: Array
    """Of the camera's time-correlated error."""
    rolls: bool = False
    """Whether the camera jitters about its axis by too much for a linear model."""


@dataclass(slots=True, eq=False)
class CornerObservation(PoseObservation):
    frame: Frame
    matched: Array
    """Each corner's marker, or NAMELESS."""
    corner: Array
    kind: Array
    """For each row: its corner in the frame, and U, V or DEPTH."""
    count: int
    """The corners that have rows."""
    residuals: Array | None = None
    """For each row, in its own sigmas, as the gate found them."""


class CornerModel:
    def __init__(self, sensor: PoseSensor, part_of: Array, lens: str, bias: str, sigma_px: float) -> None:
        """`part_of` is each marker's place among the parts' shifts. `lens` and `bias` name those blocks."""
        settings, target = sensor.context.settings, sensor.context.target
        self._sensor = sensor
        self._settings = settings
        self._sigma_px = sigma_px
        self._bias = bias
        self._own_blocks = (HINGES, PART_SHIFTS, lens, bias, SCALE)
        self._blocks = (*sensor.sight_blocks, *self._own_blocks)
        self._markers_m = np.ascontiguousarray(target.markers_m)
        self._part_of = part_of
        self._hinges = target.hinges if settings.learn_hinges else ()
        self._hinge_of = np.full(len(target.markers_m), -1)
        self._axes = np.zeros((len(target.markers_m), 6))
        for k, hinge in enumerate(self._hinges):
            self._hinge_of[hinge.markers] = k
            self._axes[hinge.markers] = (*hinge.axis, *hinge.point_m)

    def expected(self, frame: Frame, mean: States, levels: NoiseLevels) -> tuple[Pose, Array]:
        """Give where the mean puts the target and each marker, in the camera's frame."""
        seen, _ = self._sensor.sight(mean, frame.mount, levels.error_sigmas)
        starts = mean.layout.starts(HINGES, SCALE)
        R_camera_target, position_m, points = _placed(
            mean.values, starts, seen, self._markers_m, self._hinge_of, self._axes
        )
        return Pose(R_camera_target, position_m), points

    def prediction(
        self, frame: Frame, marker: Array, kind: Array, times_s: Array, levels: NoiseLevels
    ) -> Callable[[States], Array]:
        """Give h, for rows of those markers, kinds and times. A corner's rows follow each other, from U on."""
        markers = self._markers_m, self._hinge_of, self._axes, self._part_of
        error_sigmas = levels.error_sigmas

        def predict(states: States) -> Array:
            seen, errors = self._sensor.sight(states, frame.mount, error_sigmas)
            starts = states.layout.starts(*self._own_blocks)
            return _project(states.values, starts, seen, errors, marker, kind, times_s, *markers, frame.focal_px)

        return predict

    def observation(
        self,
        t: float,
        frame: Frame,
        matched: Array,
        expected: tuple[Pose, Array],
        belief: Belief,
        levels: NoiseLevels,
        depth_gate_m: float,
    ) -> CornerObservation | None:
        """`matched` is each corner's marker, or NAMELESS. A negative gate leaves out all depths."""
        settings, (pose, points) = self._settings, expected
        marker = matched
        if self._hinges and not all(is_found := hinges.are_found(belief)):
            marker = np.where(np.array([*is_found, True])[self._hinge_of[matched]], matched, NAMELESS)
        # A roll of degrees is not linear. So it is taken out of the rays, and its linear part is put back.
        roll = _roll(frame.rays, marker, points) if levels.rolls else 0.0
        rays = frame.rays @ [[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]] if roll else frame.rays
        depths = frame.depth_m, belief.scalar(self._bias), depth_gate_m
        corner, kind, value, jacobian, count = _rows(marker, rays, *depths, points, pose.position_m, frame.focal_px)
        if not count:
            return None
        pose_jacobian, jitter_jacobian, noise = frame.mount.linearised(jacobian, pose.position_m)
        if roll:
            value += roll * jitter_jacobian[:, 2]
        stated = frame.covariance_px, frame.depth_sigma_m, frame.is_placed, settings.learn_noise
        sigmas = self._sigma_px, settings.depth_sigma_m, levels.pixel_scale, levels.depth_scale
        _add_own_noise(noise, corner, kind, *stated, *sigmas)
        predict = self.prediction(frame, marker[corner], kind, frame.row_times_s[corner], levels)
        measurement = Measurement(value, noise, predict, self._blocks)
        return CornerObservation(t, measurement, pose_jacobian, jitter_jacobian, frame, matched, corner, kind, count)


@kernel
def _rows(
    marker: Array,
    rays: Array,
    depths_m: Array,
    bias_m: float,
    gate_m: float,
    points: Array,
    origin_m: Array,
    focal_px: Array,
) -> tuple[Array, Array, Array, Array, int]:
    """Give each row's corner, kind, value and Jacobian by the pose in the camera's frame; and the number of corners.

    A point moves by dp + turn x arm, so a row g of its own Jacobian becomes (g, arm x g).
    """
    most = 3 * len(marker)
    corner, kind = np.empty(most, np.int64), np.empty(most, np.int64)
    value, jacobian = np.empty(most), np.empty((most, 6))
    row = count = 0
    for n in range(len(marker)):
        if marker[n] == NAMELESS or not points[marker[n], 2] > 0:
            continue
        count += 1
        x, y, z = point = triple(points[marker[n]], 0)
        near = 1 / max(z, 1e-3)
        values = (focal_px[U] * rays[n, U], focal_px[V] * rays[n, V], depths_m[n])
        slopes = (
            (focal_px[U] * near, 0.0, -focal_px[U] * x * near**2),
            (0.0, focal_px[V] * near, -focal_px[V] * y * near**2),
            (0.0, 0.0, 1.0),
        )
        for k in range(3 if abs(depths_m[n] - z - bias_m) <= gate_m else 2):
            corner[row], kind[row], value[row] = n, k, values[k]
            put(jacobian[row], 0, slopes[k])
            put(jacobian[row], 3, cross(add(point, triple(origin_m, 0), -1.0), slopes[k]))
            row += 1
    return corner[:row], kind[:row], value[:row], jacobian[:row], count


@kernel
def _add_own_noise(
    noise: Array,
    corner: Array,
    kind: Array,
    stated_px: Array,
    stated_depth_m: Array,
    is_placed: Array,
    uses_stated: bool,
    sigma_px: float,
    sigma_m: float,
    pixel_scale: float,
    depth_scale: float,
) -> None:
    """Add each corner's covariance to R: as it states it, or else from those sigmas; times the scales.

    The scale is learnt from the corners that were measured, and says nothing of one that a pose placed.
    """
    for row in range(len(corner)):
        n = corner[row]
        if kind[row] == DEPTH:
            depth_m = stated_depth_m[n] if uses_stated and stated_depth_m[n] > 0 else sigma_m
            noise[row, row] += depth_scale * depth_m**2
        elif not (uses_stated and stated_px[n, U, U] > 0):
            noise[row, row] += pixel_scale * sigma_px**2
        else:
            for other in (U, V):
                scale = 1.0 if is_placed[n] else pixel_scale
                noise[row, row - kind[row] + other] += scale * stated_px[n, kind[row], other]


@inner
def _about(place: Triple, axis: Array, angle_rad: float) -> Triple:
    """Turn a place about an axis, which is a direction and a point."""
    turn, pivot = exp(add((0.0, 0.0, 0.0), triple(axis, 0), angle_rad)), triple(axis, 3)
    return add(pivot, rotate(turn, add(place, pivot, -1.0)), 1.0)


@kernel
def _placed(
    values: Array, starts: Array, seen: Array, markers_m: Array, hinge: Array, axes: Array
) -> tuple[Array, Array, Array]:
    """Give R, p and each marker's p + R m for the first state. A marker is turned on its hinge, and scaled."""
    angles, scale = starts[0], values[0, starts[1] + OF_TARGET]
    q, points = quad(seen[0], 6), np.empty(markers_m.shape)
    for m in range(len(points)):
        place = triple(markers_m[m], 0)
        if hinge[m] >= 0:
            place = _about(place, axes[m], values[0, angles + hinge[m]])
        put(points[m], 0, add(triple(seen[0], 0), rotate(q, place), scale))
    return matrix(q), seen[0, :3], points


@kernel
def _project(
    values: Array,
    starts: Array,
    seen: Array,
    errors: Array,
    marker: Array,
    kind: Array,
    times_s: Array,
    markers_m: Array,
    hinge: Array,
    axes: Array,
    part: Array,
    focal_px: Array,
) -> Array:
    """Give each row's value for each state, with (x, y, z) = p + R m.

    A hinged marker is turned, shifted with its part, and scaled with the target. The zoom scales both s and the depth
    of p. At a time t after the stamp, the marker is at p + v t + Exp(w t) R m.
    """
    angles, shifts, lens, bias, scale = starts[0], starts[1], starts[2], starts[3], starts[4]
    projected = np.empty((len(seen), len(marker)))
    for n in range(len(seen)):
        state, zoom = values[n], 1 + errors[n, ZOOM]
        origin_m = (seen[n, 0], seen[n, 1], zoom * seen[n, 2])
        z = 0.0
        for row in range(len(marker)):
            m = marker[row]
            if kind[row] == U:
                place = triple(markers_m[m], 0)
                if hinge[m] >= 0:
                    place = _about(place, axes[m], state[angles + hinge[m]] + errors[n, HINGE_TURN])
                if part[m] >= 0:
                    place = add(place, triple(state, shifts + 3 * part[m]), 1.0)
                arm = rotate(quad(seen[n], 6), add((0.0, 0.0, 0.0), place, state[scale + OF_TARGET]))
                if times_s[row]:
                    turn = exp(add((0.0, 0.0, 0.0), triple(seen[n], 10), times_s[row]))
                    arm = add(rotate(turn, arm), triple(seen[n], 3), times_s[row])
                x, y, z = add(origin_m, arm, 1.0)
                near = zoom * state[lens] / max(z, 1e-3)
                projected[n, row] = focal_px[U] * near * x
                projected[n, row + 1] = focal_px[V] * near * y
            elif kind[row] == DEPTH:
                projected[n, row] = state[scale + OF_RANGES] * z + state[bias]
    return projected


def _roll(rays: Array, marker: Array, points: Array) -> float:
    """Give roughly how far the rays are turned from their markers: the median turn of the lines between them."""
    usable = (marker != NAMELESS) & (points[marker, 2] > 0)
    rays, points = rays[usable], points[marker[usable]]
    if len(rays) < 4:
        return 0.0
    partner = np.arange(len(rays)) - len(rays) // 2
    seen, expected = rays @ (1, 1j), points[:, :2] @ (1, 1j) / points[:, 2]
    return float(statistics.median(np.angle((seen - seen[partner]) * (expected - expected[partner]).conj()).tolist()))
