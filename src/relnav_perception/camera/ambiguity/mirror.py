"""The test for a mirrored image, on the edges of the parts that only one side of the target has.

A mirrored image shows the mesh's own mirror image. So at the pose that the corners give, one of the two has its
one-sided edges where the image has edges, and the other has not.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_perception.camera.edges import Edges
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import Pyramid
from relnav_perception.handedness import handedness_of

_DECISIVE = 3
"""The number of frames by which the plain or the mirrored reading must lead the other."""
_PERIOD_S = 0.9
"""Frames that are closer in time repeat their mistakes."""
_LEAST_PX = 450
"""In a target that is shorter than this, some edge is always near enough to pass for a one-sided one, and the corners
may give a wrong pose for several frames in a row."""
_LEAST_POINTS, _LEAST_SHARE, _LEAD = 5, 0.5, 3
"""For a frame to count, so many one-sided edge points must show, as that share of those in view and that many times
as many as the other way. By chance a tenth of them show."""


@dataclass(eq=False)
class MirrorEvidence:
    lead: int = 0
    """The frames that showed the target as it is, less those that showed its mirror image."""
    is_mirrored: bool = False
    tested_t: float = -math.inf

    @property
    def is_sound(self) -> bool:
        return self.lead == _DECISIVE


class MirrorTest:
    def __init__(self, target: Target) -> None:
        self._ways: list[tuple[Edges, Pose | None]] = []
        self._size_m = target.size_m
        if target.mesh is None:
            return
        self._handedness = handedness = handedness_of(target.mesh, target.hinges)
        for mirror in (None, *handedness.mirrors) if handedness.is_chiral else ():
            body = handedness.body
            mesh = replace(body, vertices=mirror.place(body.vertices)) if mirror else body
            self._ways.append((Edges(replace(target, mesh=mesh, hinges=())), mirror))

    def add(self, t: float, pyramid: Pyramid, camera: Camera, pose: Pose, evidence: MirrorEvidence) -> None:
        is_small = self._size_m * camera.fx < _LEAST_PX * pose.position_m[2]
        if not self._ways or is_small or 0 <= t - evidence.tested_t < _PERIOD_S:
            return
        evidence.tested_t = t
        as_given = self._shown(*self._ways[0], pyramid, camera, pose)
        if as_given and evidence.is_sound:  # a sound camera still shows the target as it is
            return
        rivals = [self._shown(*way, pyramid, camera, pose) for way in self._ways[1:]]
        vote = int(as_given > _LEAD * max(rivals)) - int(max(rivals) > _LEAD * as_given)
        evidence.lead = min(max(evidence.lead + vote, -_DECISIVE), _DECISIVE)
        evidence.is_mirrored = evidence.lead == -_DECISIVE or (evidence.is_mirrored and evidence.lead <= 0)

    def _shown(self, edges: Edges, mirror: Pose | None, pyramid: Pyramid, camera: Camera, pose: Pose) -> int:
        """Count the one-sided edge points that the image has. Too few count as none."""
        points_m, is_shown = edges.shown(pyramid, camera, ArticulatedPose(pose, np.zeros(0)))
        is_shown = is_shown[self._handedness.are_one_sided(mirror.place(points_m) if mirror else points_m)]
        return int(is_shown.sum()) if is_shown.sum() >= max(_LEAST_POINTS, _LEAST_SHARE * len(is_shown)) else 0
