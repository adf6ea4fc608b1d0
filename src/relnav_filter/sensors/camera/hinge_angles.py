"""Each hinge's angle from one frame's corners, searched over its whole range."""

import numpy as np

from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.states.hinges import FOUND_SIGMA_RAD
from relnav_geometry.hinges import angle_from_rays
from relnav_geometry.pose import Pose
from relnav_geometry.target import Target
from relnav_io.arrays import Array

_POSE_ERROR_PX = 2.0
"""How far a young track's pose puts a marker off."""


def hinge_angles(target: Target, frame: Frame, marker: Array, pose: Pose, sigma_px: float) -> Array:
    """Give NaN for a hinge that is not seen. `marker` is each corner's, and `pose` is in the camera's frame."""
    found = np.full(len(target.hinges), np.nan)
    covariances = frame.covariances_or(sigma_px) + _POSE_ERROR_PX**2 * np.eye(2)
    covariances /= np.outer(frame.focal_px, frame.focal_px)
    for k, hinge in enumerate(target.hinges):
        if (rows := np.isin(marker, hinge.markers)).any():
            points_m = target.markers_m[marker[rows]]
            angle_rad, sigma_rad, agreeing = angle_from_rays(hinge, pose, points_m, frame.rays[rows], covariances[rows])
            if 2 * agreeing > len(points_m) and sigma_rad < FOUND_SIGMA_RAD:
                found[k] = angle_rad
    return found
