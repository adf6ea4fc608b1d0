"""The test for a sensor that has frozen: it still sees the pose that it last saw, while the track says it has moved on.

A free body does not stop dead, so this is a fault of the sensor even when no other can confirm that. The test is on
poses, so it holds for any sensor, and also when the repeated readings carry fresh noise.
"""

import math

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.likelihood import Score
from relnav_filter.states import motion
from relnav_geometry.pose import Pose, apart_rad, moved
from relnav_geometry.symmetry import Symmetry
from relnav_io.arrays import Array

_SAME_RAD = 0.05
"""One reading's pose is good to a fraction of this. A pose that is this near by chance, after an outage, is rare."""
_SAME_SHARE = 0.25
"""A frozen sensor's pose has moved by less than this share of the predicted motion."""


def pose_of(value: Array) -> Pose:
    return Pose(motion.attitude_matrix(value), motion.position(value).copy())


def pose_seen(predicted: Array, score: Score) -> Pose:
    """Give the pose that one measurement alone would lead to, from the motion that was predicted for it."""
    pose = pose_of(predicted)
    return moved(pose, score.offset(), pose.position_m)


def in_body(pose: Pose, chaser: Chaser, t: float) -> Pose:
    """A frozen reading stays put in the chaser's body, which may be turning."""
    R_lvlh_body = chaser.R_lvlh_body(t)
    return Pose(R_lvlh_body.T @ pose.R_frame_target, pose.position_m @ R_lvlh_body)


def _apart(pose: Pose, other: Pose, symmetry: Symmetry | None) -> float:
    """Give the turn between two poses, with their shift as the angle that it subtends."""
    nearest = symmetry.nearest(pose, other) if symmetry else pose
    shift = math.dist(nearest.position_m, other.position_m) / math.hypot(*other.position_m)
    return math.hypot(apart_rad(nearest, other), shift)


def is_frozen(seen: Pose, last: Pose, predicted: Pose | None, symmetry: Symmetry | None) -> bool:
    """All are in the chaser's body. With no prediction, this tells whether a sensor that had frozen still is."""
    reach = _SAME_RAD if predicted is None else min(_SAME_SHARE * _apart(predicted, last, symmetry), _SAME_RAD)
    return _apart(seen, last, symmetry) < reach
