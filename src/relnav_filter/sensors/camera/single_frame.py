"""A pose from one frame's named corners (PnP)."""

import numpy as np

from relnav_filter.sensors.base import Proposal
from relnav_filter.sensors.camera.frame import Frame
from relnav_geometry.hinges import refine_hinged
from relnav_geometry.measurements import NAMELESS
from relnav_geometry.pose import Fit, consensus, refine
from relnav_geometry.target import Target

_AGREEING_PX = 8.0
"""RANSAC's threshold. A keypoint network's good corners lie within it, and its wrong ones mostly outside."""
_UNKNOWN_JITTER_RAD = 0.02
"""The jitter is not known yet, and a frame can be wrong by more than its corners admit."""


def single_frame(frame: Frame, target: Target, sigma_px: float, *, draws: int = 60) -> Fit | None:
    """Give the pose in the camera's frame that most of the named corners agree on."""
    named, (fx, fy) = (frame.marker != NAMELESS).nonzero()[0], frame.focal_px.tolist()
    marker = frame.marker[named]
    points = target.markers_m.take(marker, axis=0)
    rays = frame.rays.take(named, axis=0)
    found = consensus(points, rays, 2 * max(_AGREEING_PX, 4 * sigma_px) / (fx + fy), draws=draws)
    covariances = frame.covariances_or(sigma_px).take(named, axis=0) / (frame.focal_px[:, None] * frame.focal_px)
    if not (found and target.hinges):
        return found and refine(found[0], points, rays, covariances)
    nominal_rad = np.zeros(len(target.hinges))
    return refine_hinged(target.hinges, target.markers_m, found[0], nominal_rad, (marker, rays, covariances))[0]


def proposal(t: float, frame: Frame, target: Target, sigma_px: float, follows: int | None) -> Proposal | None:
    """Give that pose if five corners, and most of all, agree on it. Its detail is the corners' factor of variance."""
    fit = single_frame(frame, target, sigma_px)
    if fit is None or np.count_nonzero(fit.squared_residuals < _AGREEING_PX**2) < max(
        5, 0.6 * len(fit.squared_residuals)
    ):
        return None
    pixel_scale = max(float(np.median(fit.squared_residuals)), 1.0)
    range_m = float(np.linalg.norm(fit.pose.position_m))
    jitter = np.diag(np.repeat([range_m / 4, 1.0], 3) ** 2) * _UNKNOWN_JITTER_RAD**2
    covariance = frame.mount.covariance_in_lvlh(4 * pixel_scale * fit.covariance + jitter)
    pose = frame.mount.in_lvlh(fit.pose)
    return Proposal(t, pose, covariance, follows, detail=pixel_scale, viewpoint_m=frame.mount.origin_m)
