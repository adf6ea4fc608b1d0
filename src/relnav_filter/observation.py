"""A frame of corners or a registered cloud, in the one form that the update takes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relnav_filter.state import AT_BIAS, AT_OFFSET, AT_QUATERNION
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import Triple, add, cross, dot, from_mrp, multiply, put, quad, rotate, triple
from relnav_geometry.sensors import Sensor
from relnav_io.arrays import Array


@dataclass(frozen=True, eq=False)
class Mount:
    """A sensor in `lvlh`, at one instant."""

    R_sensor_lvlh: Array
    origin_m: Array

    @classmethod
    def of(cls, sensor: Sensor, R_lvlh_body: Array) -> "Mount":
        return cls(sensor.R_body_sensor.T @ R_lvlh_body.T, R_lvlh_body @ sensor.position_m)


@dataclass(frozen=True, eq=False)
class Observation:
    measured: Array
    noise: Array
    """R, without the sensor's shake."""
    predict: Callable[[Array], Array]
    """From states, a row each, to what they would measure."""
    pose_slope: Array
    """The measurement's derivative by position and attitude."""
    shake_slope: Array
    """Its derivative by a small turn of the whole scene about the sensor's axes."""


@kernel
def shake_slope(pose_slope: Array, position_m: Array, R_sensor_lvlh: Array, origin_m: Array) -> Array:
    arm, turns = add(triple(position_m, 0), triple(origin_m, 0), -1.0), np.empty((3, 6))
    for k in range(3):
        put(turns[k], 0, (*cross(triple(R_sensor_lvlh[k], 0), arm), *triple(R_sensor_lvlh[k], 0)))
    return np.asarray(pose_slope @ turns.T)


@kernel
def _into(R: Array, v: Triple) -> Triple:
    return dot(triple(R[0], 0), v), dot(triple(R[1], 0), v), dot(triple(R[2], 0), v)


@kernel
def see_markers(
    states: Array, markers_m: Array, R_camera_lvlh: Array, origin_m: Array, focal_px: Array, offset_scale: Array
) -> Array:
    """Three numbers for each state and marker: ideal pixels and depth + b, or with no `focal_px` its 3D point.

    The last six states are the camera's lasting error in the pose, in units of `offset_scale`: a shift along the
    camera's axes and a turn about the target's.
    """
    seen = np.empty((len(states), 3 * len(markers_m)))
    for n in range(len(states)):
        state = states[n]
        shift = _into(offset_scale[:3], triple(state, AT_OFFSET))
        q = multiply(quad(state, AT_QUATERNION), from_mrp(_into(offset_scale[3:], triple(state, AT_OFFSET + 3))))
        centre = add(triple(state, 0), triple(origin_m, 0), -1.0)
        for m in range(len(markers_m)):
            x, y, z = add(_into(R_camera_lvlh, add(centre, rotate(q, triple(markers_m[m], 0)), 1.0)), shift, 1.0)
            ahead, depth = max(z, 1e-3), z + state[AT_BIAS]
            scale_x, scale_y = (focal_px[0], focal_px[1]) if len(focal_px) else (depth, depth)
            put(seen[n], 3 * m, (scale_x * x / ahead, scale_y * y / ahead, depth))
    return seen


@kernel
def marker_slopes(mean: Array, markers_m: Array, R_camera_lvlh: Array, origin_m: Array, focal_px: Array) -> Array:
    """The derivative of `see_markers` by position and attitude."""
    slopes, R = np.empty((3 * len(markers_m), 6)), R_camera_lvlh
    for m in range(len(markers_m)):
        arm = rotate(quad(mean, AT_QUATERNION), triple(markers_m[m], 0))
        x, y, z = _into(R, add(add(triple(mean, 0), triple(origin_m, 0), -1.0), arm, 1.0))
        for k in range(3):
            along = triple(R[k], 0)
            if len(focal_px) and k < 2:
                along = add(
                    (0.0, 0.0, 0.0), add(along, triple(R[2], 0), -(x, y)[k] / max(z, 1e-3)), focal_px[k] / max(z, 1e-3)
                )
            put(slopes[3 * m + k], 0, (*along, *cross(arm, along)))
    return slopes
