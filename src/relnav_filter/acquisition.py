"""Starting from nothing: a pose from one frame, and rates from two."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from relnav_filter.corners import Frame
from relnav_filter.state import AT_BIAS, AT_OFFSET, BIAS, OFFSET, POSE, POSITION, RATE, VELOCITY, Belief
from relnav_geometry.kernels import kernel
from relnav_geometry.measurements import NAMELESS
from relnav_geometry.pose import Fit, consensus, refine
from relnav_io.arrays import Array

_AGREEING_PX = 8.0
_LEAST_SHAKE_RAD = 0.02


@dataclass(frozen=True, eq=False)
class Sighting:
    """One frame's pose, in `lvlh`."""

    t: float
    position_m: Array
    attitude: Rotation
    covariance: Array
    pixel_scale: float
    """How far the corners missed that pose, as a factor on their stated variances."""


def single_frame(frame: Frame, markers_m: Array, sigma_px: float, *, draws: int = 60) -> Fit | None:
    """The pose in `camera_optical` that most of the named corners agree on."""
    named, (fx, fy) = (frame.marker != NAMELESS).nonzero()[0], frame.focal_px.tolist()
    points = markers_m.take(frame.marker[named], axis=0)
    rays = frame.rays.take(named, axis=0)
    found = consensus(points, rays, 2 * max(_AGREEING_PX, 4 * sigma_px) / (fx + fy), draws=draws)
    return found and refine(found[0], points, rays, _ray_covariances(frame.covariance_px, named, sigma_px, (fx, fy)))


@kernel
def _ray_covariances(stated_px: Array, chosen: Array, sigma_px: float, focal_px: tuple[float, float]) -> Array:
    covariances = np.empty((len(chosen), 2, 2))
    for n in range(len(chosen)):
        for i in range(2):
            for j in range(2):
                stated = stated_px[chosen[n], i, j]
                in_px = sigma_px**2 * (i == j) if np.isnan(stated) else stated
                covariances[n, i, j] = in_px / focal_px[i] / focal_px[j]
    return covariances


def sight(t: float, frame: Frame, markers_m: Array, sigma_px: float) -> Sighting | None:
    fit = single_frame(frame, markers_m, sigma_px)
    if fit is None or np.count_nonzero(fit.misses < _AGREEING_PX**2) < max(5, 0.6 * len(fit.misses)):
        return None
    R_lvlh_camera, pose = frame.mount.R_sensor_lvlh.T, fit.pose
    pixel_scale = max(float(np.median(fit.misses)), 1.0)
    # The shake is not known yet, and a frame can be wrong by more than its corners admit.
    allowance = np.diag([pose.position_m @ pose.position_m / 16] * 3 + [1] * 3) * _LEAST_SHAKE_RAD**2
    turn = block_diag(R_lvlh_camera, R_lvlh_camera)
    covariance = turn @ (4 * pixel_scale * fit.covariance + allowance) @ turn.T
    position_m = R_lvlh_camera @ pose.position_m + frame.mount.origin_m
    return Sighting(t, position_m, Rotation.from_matrix(R_lvlh_camera @ pose.R_camera_target), covariance, pixel_scale)


def kinematics(first: Sighting, second: Sighting) -> tuple[Array, Array]:
    """The 13 kinematic terms at the second sighting, and their covariance."""
    span_s = second.t - first.t
    rate = (first.attitude.inv() * second.attitude).as_rotvec() / span_s
    mean = np.concatenate(
        [second.position_m, (second.position_m - first.position_m) / span_s, second.attitude.as_quat(), rate]
    )
    changes = (first.covariance + second.covariance) / span_s**2
    R = second.attitude.as_matrix()
    covariance = np.zeros((12, 12))
    covariance[np.ix_(POSE, POSE)] = second.covariance
    covariance[VELOCITY, VELOCITY] = changes[POSITION, POSITION]
    # The mean rate over the span is not the rate at its end: a tumble changes it by up to the rate squared.
    covariance[RATE, RATE] = R.T @ changes[3:, 3:] @ R + (0.25 * rate @ rate * span_s) ** 2 * np.eye(3)
    return mean, covariance


def inherit(fresh: Belief, earlier: Belief) -> Belief:
    """The bias and the inertia outlive a lost pose. Their covariance is opened, in case one of them was the cause."""
    mean = fresh.mean.copy()
    covariance = fresh.covariance.copy()
    lasting = slice(BIAS, OFFSET.start)
    mean[AT_BIAS:AT_OFFSET] = earlier.mean[AT_BIAS:AT_OFFSET]
    covariance[lasting, lasting] = earlier.covariance[lasting, lasting] + 0.1 * fresh.covariance[lasting, lasting]
    return Belief(mean, covariance)
