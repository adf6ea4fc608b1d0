"""Where the frames on the target's body will be."""

import math
from collections.abc import Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_filter.filter import Filter
from relnav_geometry.target import BodyFrame, Target
from relnav_io.arrays import Array

_MOST_POSES = 60
_KEPT_ONE_IN = 5
_EARLY_S, _RECORDED_EARLY_EVERY_S, _RECORDED_EVERY_S = 240, 20, 120
_POSE = [0, 1, 2, 6, 7, 8]


class FramePoses(NamedTuple):
    """A frame in `lvlh`, a row for each time."""

    position_m: Array
    quaternion: Array
    covariance: Array
    """(n, 6, 6): position, then attitude about the axes of `lvlh`."""


def predicted_frames(target: Target) -> Mapping[str, BodyFrame]:
    """A target that names none has its own."""
    return target.frames or {"target": BodyFrame(position_m=(0.0, 0.0, 0.0))}


def frame_poses(frame: BodyFrame, states: Array, covariances: Array) -> FramePoses:
    """From (n, 13) states and their 12 x 12 covariances.

    The frame is at p + R a. A turn e of the target moves it by e x R a, which gives the Jacobian.
    """
    attitude = Rotation.from_quat(states[:, 6:10])
    arm_m = attitude.apply(frame.position_m)
    jacobian = np.tile(np.eye(6), (len(states), 1, 1))
    jacobian[:, :3, 3:] = np.cross(np.eye(3), arm_m[:, None]).transpose(0, 2, 1)
    covariance = jacobian @ covariances[:, _POSE][:, :, _POSE] @ jacobian.transpose(0, 2, 1)
    quaternion = (attitude * Rotation.from_euler("xyz", frame.rpy_deg, degrees=True)).as_quat()
    return FramePoses(states[:, :3] + arm_m, quaternion, covariance)


class Forecast(NamedTuple):
    ahead_s: list[float]
    """Seconds after the latest estimate, from zero. They stop short of the horizon where it is too wide to use."""
    frames: dict[str, FramePoses]

    def rows(self) -> list[list[Any]]:
        """A dozen poses of each frame, for the run folder: its name, the seconds ahead, the pose and its sigmas."""
        kept = [n for n in range(len(self.ahead_s)) if n % _KEPT_ONE_IN == 0 or n == len(self.ahead_s) - 1]
        return [
            [name, self.ahead_s[n], *position_m[n], *quaternion[n], *np.sqrt(covariance[n].diagonal())]
            for name, (position_m, quaternion, covariance) in self.frames.items()
            for n in kept
        ]


def forecast(navigation: Filter, target: Target) -> Forecast | None:
    """From the filter's latest estimate to its horizon. None without a pose."""
    horizon_s, state = navigation.design.settings.prediction_horizon_s, navigation.state
    if state is None or not horizon_s:
        return None
    ahead_s = [*range(0, math.ceil(horizon_s), math.ceil(horizon_s / _MOST_POSES)), horizon_s]
    path = list(takewhile(lambda ahead: ahead.state is not None, navigation.forecast([state.t + s for s in ahead_s])))
    if not path:
        return None
    states = np.array([ahead.state for ahead in path])
    covariances = np.array([ahead.covariance for ahead in path])
    frames = {name: frame_poses(frame, states, covariances) for name, frame in predicted_frames(target).items()}
    return Forecast(ahead_s[: len(path)], frames)


def is_recorded(navigation: Filter) -> bool:
    """Whether this second's forecast and residuals go into the run folder. A forecast costs a coast to its horizon."""
    if navigation.state is None:
        return False
    second = round(navigation.state.t)
    return second % (_RECORDED_EVERY_S if second > _EARLY_S else _RECORDED_EARLY_EVERY_S) == 0
