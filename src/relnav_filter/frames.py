"""The poses of the frames on the target's body, such as a grasp point."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_filter.states.motion import POSE
from relnav_geometry.target import BodyFrame, Target
from relnav_io.arrays import Array

_OWN = {"target": BodyFrame(position_m=(0.0, 0.0, 0.0))}


class FramePoses(NamedTuple):
    """A frame in `lvlh`, with a row for each time."""

    position_m: Array
    quaternion: Array
    covariance: Array
    """(n, 6, 6): position, then attitude about the axes of `lvlh`."""


def predicted_frames(target: Target) -> Mapping[str, BodyFrame]:
    """Give the frames that have topics. A target that names none has its own."""
    return target.frames or _OWN


def body_frames(target: Target) -> Mapping[str, BodyFrame]:
    """Give the frames that the target names, and its own."""
    return {**target.frames, **_OWN}


def frame_poses(frame: BodyFrame, states: Array, covariances: Array) -> FramePoses:
    """Give a frame's poses from (n, 13) states and their 12 x 12 covariances.

    The frame is at p + R a. A turn e of the target moves it by e x R a, which gives the Jacobian.
    """
    attitude = Rotation.from_quat(states[:, 6:10])
    arm_m = attitude.apply(frame.position_m)
    jacobian = np.tile(np.eye(6), (len(states), 1, 1))
    jacobian[:, :3, 3:] = np.cross(np.eye(3), arm_m[:, None]).transpose(0, 2, 1)
    covariance = jacobian @ covariances[:, POSE][:, :, POSE] @ jacobian.transpose(0, 2, 1)
    quaternion = (attitude * Rotation.from_euler("xyz", frame.rpy_deg, degrees=True)).as_quat()
    return FramePoses(states[:, :3] + arm_m, quaternion, covariance)
