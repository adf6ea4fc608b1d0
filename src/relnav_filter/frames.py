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


def frame_poses(
    frame: BodyFrame, states: Array, covariances: Array, scale: tuple[float, float] = (1.0, 0.0)
) -> FramePoses:
    """Give a frame's poses from (n, 13) states and their 12 x 12 covariances.

    The frame is at p + s R a, where `scale` is the target's s and its sigma. A turn e of the target moves it by
    e x s R a, which gives the Jacobian. The error of s goes with that of the range, since only their ratio is seen.
    """
    attitude = Rotation.from_quat(states[:, 6:10])
    arm_m = scale[0] * attitude.apply(frame.position_m)
    jacobian = np.tile(np.eye(6), (len(states), 1, 1))
    jacobian[:, :3, 3:] = np.cross(np.eye(3), arm_m[:, None]).transpose(0, 2, 1)
    if scale[1]:
        sight = states[:, :3] / np.linalg.norm(states[:, :3], axis=1, keepdims=True)
        range_sigmas_m = np.sqrt(np.einsum("ni,nij,nj->n", sight, covariances[:, :3, :3], sight))
        jacobian[:, :3, :3] += np.einsum("ni,nj,n->nij", arm_m, sight, scale[1] / scale[0] / range_sigmas_m)
    covariance = jacobian @ covariances[:, POSE][:, :, POSE] @ jacobian.transpose(0, 2, 1)
    quaternion = (attitude * Rotation.from_euler("xyz", frame.rpy_deg, degrees=True)).as_quat()
    return FramePoses(states[:, :3] + arm_m, quaternion, covariance)
