"""All that decides where the mesh appears in an image, and how its pixels depend on that.

A step or a covariance has these terms: a shift, a turn about the target's origin, both in the camera's axes; the focal
scale; the dilation; and each hinge's angle.
"""

from dataclasses import dataclass

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.pose import Pose, turned
from relnav_geometry.rotations import add, cross, dot, exp, log, put, rotate, triple, turn_into
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array

FOCAL, DILATION, FIRST_HINGE = 6, 7, 8
_RAY_STEP = 1e-6
"""Of the differences that give a lens's Jacobian. It is a thousandth of a pixel."""


@dataclass(frozen=True, eq=False)
class Placement:
    pose: Pose
    angles_rad: Array
    focal_scale: float = 1.0
    dilation_px: float = 0.0
    """How far the outline in the image lies outside the mesh's. Blooming and a mesh that is too full both give one."""

    def moved(self, step: Array) -> "Placement":
        pose = Pose(turned(step[3:6]).dot(self.pose.R_frame_target), self.pose.position_m + step[:3])
        focal_scale, dilation_px = self.focal_scale + step.item(FOCAL), self.dilation_px + step.item(DILATION)
        return Placement(pose, self.angles_rad + step[FIRST_HINGE:], focal_scale, dilation_px)

    def step_to(self, other: "Placement") -> Array:
        turn = log(turn_into(other.pose.R_frame_target.dot(self.pose.R_frame_target.T)))
        lens = other.focal_scale - self.focal_scale, other.dilation_px - self.dilation_px
        shift_m = other.pose.position_m - self.pose.position_m
        return np.concatenate([shift_m, turn, lens, other.angles_rad - self.angles_rad])


class Projector:
    """One frame's lens and shutter."""

    def __init__(self, target: Target, camera: Camera, twist: Array) -> None:
        """`twist` is the velocity of the target's origin and its rate, which matter under a rolling shutter."""
        self.camera = camera
        self.focal_px = float(np.sqrt(camera.fx * camera.fy))
        self._twist = twist
        self._axes = np.array([(*hinge.axis, *hinge.point_m) for hinge in target.hinges]).reshape(-1, 6)
        border = np.array([(u, v) for u in (0, 0.5, 1) for v in (0, 0.5, 1)]) * (camera.width - 1, camera.height - 1)
        rays = camera.normalise(border)
        self.field = np.concatenate([rays.min(axis=0), rays.max(axis=0)])
        """The least x / z and y / z in the frame, and then the greatest."""

    def project(self, placement: Placement, points_m: Array, hinge: Array) -> tuple[Array, Array]:
        """Give the pixels of points of the mesh as it is drawn, and their (n, 2, terms) Jacobians.

        `hinge` is the one that each turns on, or -1.
        """
        pixels, jacobians = self._at(placement, points_m, hinge, np.zeros(len(points_m)))
        if self.camera.readout_s:
            return self._at(placement, points_m, hinge, self.camera.row_times_s(pixels))
        return pixels, jacobians

    def _at(self, placement: Placement, points_m: Array, hinge: Array, times_s: Array) -> tuple[Array, Array]:
        camera, pose = self.camera, placement.pose
        shape = points_m, hinge, self._axes, placement.angles_rad
        motion = turn_into(pose.R_frame_target), triple(pose.position_m, 0), self._twist, times_s
        if camera.is_pinhole:
            return _project(*shape, *motion, placement.focal_scale, (camera.fx, camera.fy, camera.cx, camera.cy))
        rays, jacobians = _project(*shape, *motion, placement.focal_scale, (1.0, 1.0, 0.0, 0.0))
        # Far outside its field, a lens's polynomial folds points back into the frame.
        points = np.column_stack([rays.clip(1.05 * self.field[:2], 1.05 * self.field[2:]), np.ones(len(rays))])
        stepped = np.concatenate([points, points + (_RAY_STEP, 0, 0), points + (0, _RAY_STEP, 0)])  # noqa: RUF005
        pixels, *beside = np.split(camera.project(stepped), 3)
        return pixels, (np.stack(beside, axis=2) - pixels[:, :, None]) / _RAY_STEP @ jacobians


@kernel
def _project(
    points_m: Array,
    hinge: Array,
    axes: Array,
    angles_rad: Array,
    q: tuple[float, float, float, float],
    origin_m: tuple[float, float, float],
    twist: Array,
    times_s: Array,
    focal_scale: float,
    pinhole: tuple[float, float, float, float],
) -> tuple[Array, Array]:
    """With g the gradient of a pixel by its point, a turn's is arm x g, and a hinge's is g . (the point's velocity)."""
    pixels, jacobians = np.empty((len(points_m), 2)), np.zeros((len(points_m), 2, FIRST_HINGE + len(axes)))
    zero = (0.0, 0.0, 0.0)
    for n in range(len(points_m)):
        place, velocity, k = triple(points_m[n], 0), zero, hinge[n]
        if k >= 0:
            axis, pivot = triple(axes[k], 0), triple(axes[k], 3)
            lever = rotate(exp(add(zero, axis, angles_rad[k])), add(place, pivot, -1.0))
            place, velocity = add(pivot, lever, 1.0), rotate(q, cross(axis, lever))
        arm = rotate(q, place)
        point = add(add(origin_m, arm, 1.0), add(triple(twist, 0), cross(triple(twist, 3), arm), 1.0), times_s[n])
        near = 1 / max(point[2], 1e-9)
        for i in range(2):
            ray, gain = point[i] * near, pinhole[i] * focal_scale * near
            g = (gain * (1 - i), gain * i, -gain * ray)
            pixels[n, i] = pinhole[i] * focal_scale * ray + pinhole[2 + i]
            put(jacobians[n, i], 0, g)
            put(jacobians[n, i], 3, cross(arm, g))
            jacobians[n, i, FOCAL] = pinhole[i] * ray
            if k >= 0:
                jacobians[n, i, FIRST_HINGE + k] = dot(g, velocity)
    return pixels, jacobians
