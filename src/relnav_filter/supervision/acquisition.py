"""Starting from nothing with the camera: a pose from one frame (PnP), and rates from two."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from relnav_filter.measurements.frame import Frame
from relnav_filter.states import motion
from relnav_filter.supervision.cloud_kinematics import Kinematics
from relnav_geometry.hinges import refine_hinged
from relnav_geometry.measurements import NAMELESS
from relnav_geometry.pose import Fit, consensus, refine
from relnav_geometry.target import Target
from relnav_io.arrays import Array

_AGREEING_PX = 8.0
_LEAST_JITTER_RAD = 0.02


@dataclass(frozen=True, eq=False)
class Sighting:
    """One frame's pose, in `lvlh`."""

    t: float
    position_m: Array
    attitude: Rotation
    covariance: Array
    pixel_scale: float
    """The corners' residuals from that pose, as a factor on their stated variances."""


def single_frame(frame: Frame, target: Target, sigma_px: float, *, draws: int = 60) -> Fit | None:
    """The pose in `camera_optical` that most of the named corners agree on."""
    named, (fx, fy) = (frame.marker != NAMELESS).nonzero()[0], frame.focal_px.tolist()
    marker = frame.marker[named]
    points = target.markers_m.take(marker, axis=0)
    rays = frame.rays.take(named, axis=0)
    found = consensus(points, rays, 2 * max(_AGREEING_PX, 4 * sigma_px) / (fx + fy), draws=draws)
    covariances = frame.covariances_or(sigma_px).take(named, axis=0) / ((fx * fx, fx * fy), (fx * fy, fy * fy))
    if not (found and target.hinges):
        return found and refine(found[0], points, rays, covariances)
    drawn_rad = np.zeros(len(target.hinges))
    return refine_hinged(target.hinges, target.markers_m, found[0], drawn_rad, (marker, rays, covariances))[0]


def sighting(t: float, frame: Frame, target: Target, sigma_px: float) -> Sighting | None:
    fit = single_frame(frame, target, sigma_px)
    if fit is None or np.count_nonzero(fit.misses < _AGREEING_PX**2) < max(5, 0.6 * len(fit.misses)):
        return None
    R_lvlh_camera, pose = frame.mount.R_sensor_lvlh.T, fit.pose
    pixel_scale = max(float(np.median(fit.misses)), 1.0)
    # The jitter is not known yet, and a frame can be wrong by more than its corners admit.
    allowance = np.diag([pose.position_m @ pose.position_m / 16] * 3 + [1] * 3) * _LEAST_JITTER_RAD**2
    turn = block_diag(R_lvlh_camera, R_lvlh_camera)
    covariance = turn @ (4 * pixel_scale * fit.covariance + allowance) @ turn.T
    position_m = R_lvlh_camera @ pose.position_m + frame.mount.origin_m
    return Sighting(t, position_m, Rotation.from_matrix(R_lvlh_camera @ pose.R_camera_target), covariance, pixel_scale)


def kinematics(first: Sighting, second: Sighting) -> Kinematics:
    """The motion at the second sighting, by differences."""
    span_s = second.t - first.t
    velocity = (second.position_m - first.position_m) / span_s
    rate = (first.attitude.inv() * second.attitude).as_rotvec() / span_s
    turn = block_diag(np.eye(3), second.attitude.as_matrix())
    rates = turn.T @ (first.covariance + second.covariance) @ turn / span_s**2
    # The mean rate over the span is not the rate at its end: a tumble changes it by up to the rate squared.
    rates += (0.25 * rate @ rate * span_s) ** 2 * np.diag([0, 0, 0, 1, 1, 1])
    state = motion.assembled(second.position_m, velocity, second.attitude.as_quat(), rate)
    return Kinematics(second.t, state, motion.joined(second.covariance, rates))
