"""Rival attitudes of a nearly symmetric target, carried from frame to frame until its tumble has shown which is true.

Corners and most edges fit a flipped pose as well as the true one. Only the parts that the flip does not keep tell them
apart, and only while they are in view and lit. Their edges feed a sequential likelihood-ratio test.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_geometry.mesh import MAIN_BODY, Mesh
from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.sensors import Camera
from relnav_geometry.symmetry import SIMILAR, SelfOverlap, principal_axes
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.edges import Edges
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import SURFACE_PX, Pyramid
from relnav_perception.handedness import handedness_of

_ORDERS = (8, 6, 5, 4, 3, 2)
_LEAST_KEPT = 0.8
"""The share of the surface that a rival's turn must keep in place. With less, one frame's outline refutes it."""
_LEAST_TELLING = 0.005
"""The share of the surface that a turn must change. With less, no image could tell, and the attitudes count as
equal."""
_MOST_RIVALS = 7
"""Each costs an alignment in every frame that is weighed. An octagonal bus has this many."""
_SAME_RAD = math.radians(20)
"""Under half of the smallest turn, and over what a tumble makes in a frame or two."""
_LONGEST_GAP_S = 10.0
"""After longer without a pose, the target may have turned into a rival's attitude."""
_SETTLED = math.log(1000)
"""The log odds against every rival. None falls more than twice as far behind, so that a mistake can be undone."""
_MOST_FROM_A_VIEW = 0.6 * _SETTLED
"""A shadow or a cloud can pass for a part, so it takes two views."""
_ALIKE_RAD, _ALIKE_S = 0.15, 10.0
"""Frames count as one view until the target has turned by that much, or for that long."""
_PERIOD_S = 0.9
"""The least time between two frames that are weighed. Once it is settled, that is `_ALIKE_S`."""
_SHOWN, _BY_CHANCE, _SHARED = 0.7, 0.2, 3.0
"""The probability of an image's edge on a lit part's own, and on foil or clouds. So many points share their luck."""


@dataclass(eq=False)
class RivalEvidence:
    poses: list[Pose] = field(default_factory=list)
    log_odds: list[float] = field(default_factory=list)
    """Of each of those against the leader."""
    t: float = -math.inf
    weighed_t: float = -math.inf
    turned_rad: float = 0.0
    """Since then."""


class Verdict(NamedTuple):
    instead: ArticulatedPose | None
    """The leader, if the pose that was given is refuted."""
    is_settled: bool


class RivalTest:
    def __init__(self, target: Target) -> None:
        self._turns: list[Pose] = []
        if target.mesh is None:
            return
        self._length_m = target.mesh.length_m
        body = handedness_of(target.mesh, target.hinges).body
        self._overlap, self._turns = _near_symmetries(target.mesh, body)
        self._edges = Edges(replace(target, mesh=body, hinges=()))

    def add(self, t: float, pyramid: Pyramid, camera: Camera, found: ArticulatedPose, seen: RivalEvidence) -> Verdict:
        """Continue the evidence with a pose that the detector has found, which may be any of the rivals."""
        if not self._turns:
            return Verdict(None, is_settled=True)
        pose = found.pose
        turned = (Pose(pose.R_frame_target @ turn.R_frame_target, pose.place(turn.position_m)) for turn in self._turns)
        poses = [pose, *turned]
        log_odds = _inherited(t, poses, seen)
        since_s = t - seen.weighed_t
        if not 0 <= since_s < (_ALIKE_S if _is_settled(log_odds) else _PERIOD_S):
            novelty = min(max(seen.turned_rad / _ALIKE_RAD, abs(since_s) / _ALIKE_S), 1.0)
            log_odds += novelty * self._weighed(pyramid, camera, poses)
            seen.weighed_t = t
            seen.turned_rad = 0.0
        log_odds = np.maximum(log_odds - log_odds.max(), -2 * _SETTLED)
        seen.poses = poses
        seen.log_odds = log_odds.tolist()
        seen.t = t
        leader = replace(found, pose=poses[log_odds.argmax()])
        return Verdict(leader if log_odds[0] < -_SETTLED else None, _is_settled(log_odds))

    def _weighed(self, pyramid: Pyramid, camera: Camera, poses: list[Pose]) -> Array:
        """Give each pose's log-likelihood against the first's, from the edges that only one of the two has."""
        (own_m, own_shown), *rivals = (self._shown(pyramid, camera, pose) for pose in poses)
        ratios = [0.0]
        for turn, (points_m, is_shown) in zip(self._turns, rivals, strict=True):
            is_only_rivals = ~self._overlap.are_on(turn.place(points_m), SIMILAR.tolerance)
            is_only_own = ~self._overlap.are_on((own_m - turn.position_m) @ turn.R_frame_target, SIMILAR.tolerance)
            ratios.append(_log_ratio(is_shown[is_only_rivals]) - _log_ratio(own_shown[is_only_own]))
        return np.clip(ratios, -_MOST_FROM_A_VIEW, _MOST_FROM_A_VIEW)

    def _shown(self, pyramid: Pyramid, camera: Camera, pose: Pose) -> tuple[Array, Array]:
        """A turn keeps the surface only nearly, so each pose is first aligned."""
        start = ArticulatedPose(pose, np.zeros(0))
        size_px = camera.fx * self._length_m / max(float(np.linalg.norm(pose.position_m)), self._length_m)
        aligned = self._edges.align(pyramid, camera, start, size_px / SURFACE_PX)
        return self._edges.shown(pyramid, camera, aligned.articulated if aligned and aligned.is_sharp else start)


def _is_settled(log_odds: Array) -> bool:
    return bool(np.count_nonzero(log_odds >= log_odds.max() - _SETTLED) == 1)


def _inherited(t: float, poses: list[Pose], seen: RivalEvidence) -> Array:
    """Give each pose the odds of the one that it continues. A new one starts level with the leader."""
    if not (seen.poses and 0 <= t - seen.t <= _LONGEST_GAP_S):
        seen.weighed_t = -math.inf
        return np.zeros(len(poses))
    apart = np.array([[apart_rad(pose, earlier) for earlier in seen.poses] for pose in poses])
    seen.turned_rad += float(apart[0].min())
    reach_rad = max(_SAME_RAD, min(apart_rad(poses[0], other) for other in poses[1:]) / 4)
    return np.where(apart.min(axis=1) < reach_rad, np.take(seen.log_odds, apart.argmin(axis=1)), 0.0)


def _log_ratio(is_shown: Array) -> float:
    """Of parts being where those edge points are, against none. It is as likely as not that they are in the dark."""
    each = np.where(is_shown, math.log(_SHOWN / _BY_CHANCE), math.log((1 - _SHOWN) / (1 - _BY_CHANCE)))
    return float(np.logaddexp(0.0, each.sum() / _SHARED) - math.log(2))


@lru_cache(maxsize=4)
def _near_symmetries(mesh: Mesh, body: Mesh) -> tuple[SelfOverlap, list[Pose]]:
    """Give the turns that keep most of the mesh, but not all of its unhinged `body`. The closest come first."""
    overlap = SelfOverlap(mesh)
    samples_m = SelfOverlap(body).points[:2000]
    turns = [Pose(np.eye(3), np.zeros(3))]
    for turn in sorted(_keeping(mesh, overlap), key=lambda turn: -overlap.share(turn, SIMILAR.tolerance)):
        if all(apart_rad(turn, other) > _SAME_RAD for other in turns):
            turns.append(turn)
    told = [
        turn for turn in turns if overlap.are_on(turn.place(samples_m), SIMILAR.tolerance).mean() < 1 - _LEAST_TELLING
    ]
    return overlap, told[:_MOST_RIVALS]


def _keeping(mesh: Mesh, overlap: SelfOverlap) -> Iterator[Pose]:
    """What breaks a symmetry also moves the centroid and tilts the axes, so the main body's are tried too."""
    core = mesh.take(mesh.loose_pieces == MAIN_BODY)
    centres_m = np.unique(np.round([mesh.centroid_m, core.centroid_m], 6), axis=0)
    for axis in np.unique([*principal_axes(core)[1], *principal_axes(mesh)[1], *np.eye(3)], axis=0):
        for centre_m in centres_m:
            for order in _ORDERS:
                turns = Rotation.from_rotvec(np.outer(np.arange(1, order) * math.tau / order, axis)).as_matrix()
                motions = (Pose(R, centre_m - R @ centre_m) for R in turns)
                if overlap.share(first := next(motions), SIMILAR.tolerance, 100) > _LEAST_KEPT - 0.1:
                    yield from (
                        each for each in (first, *motions) if overlap.share(each, SIMILAR.tolerance) > _LEAST_KEPT
                    )
