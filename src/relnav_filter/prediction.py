"""Where the frames on the target's body will be."""

import math
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from relnav_filter.filter import Filter
from relnav_filter.frames import FramePoses, frame_poses, predicted_frames
from relnav_filter.states import scale
from relnav_geometry.target import Target

_MOST_POSES, _KEPT_ONE_IN = 60, 5
"""On a path, which is then smooth to the eye; and of those, in the run folder."""
_EARLY_S, _RECORDED_EARLY_EVERY_S, _RECORDED_EVERY_S = 240, 20, 120
"""A short run needs several forecasts to score, and a long one cannot afford as many."""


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
    path = list(filter(None, takewhile(bool, navigation.path([state.t + s for s in ahead_s]))))
    if not path:
        return None
    beliefs, states, covariances = zip(*path, strict=True)
    size = scale.published(beliefs[0].figures())
    motions = np.array(states), np.array(covariances)
    frames = {name: frame_poses(frame, *motions, size) for name, frame in predicted_frames(target).items()}
    return Forecast(ahead_s[: len(path)], frames)


def is_recorded(navigation: Filter) -> bool:
    """Whether this second's forecast and residuals go into the run folder. A forecast costs a coast to its horizon."""
    if navigation.state is None:
        return False
    second = round(navigation.state.t)
    if not -0.5 <= (navigation.state.t - second) * max(navigation.design.settings.output_rate_hz, 1) < 0.5:
        return False
    return second % (_RECORDED_EVERY_S if second > _EARLY_S else _RECORDED_EARLY_EVERY_S) == 0
