"""The mode, and its cause in words."""

import math

from relnav_dynamics.setup import Setup
from relnav_filter.estimate import Mode
from relnav_filter.track import Track
from relnav_filter.watch import Watch
from relnav_geometry.measurements import Corners

_ANNOUNCE_S = 10.0
_PASSING_VIEW_S = 12.0
"""A tumble passes through views without corners. While the LiDAR bridges one this short, the mode does not flicker."""


class Status:
    def __init__(self, setup: Setup, dark_level: float, *, uses_cloud: bool) -> None:
        self.camera = Watch(1 / setup.camera.rate_hz)
        self.lidar = Watch(1 / setup.lidar.rate_hz)
        self.seen = Corners.none()
        """In the latest image."""
        self.reacquired_t = -math.inf
        self._dark_level, self._uses_cloud = dark_level, uses_cloud

    def is_eclipse(self, t: float) -> bool:
        return self.seen.light < self._dark_level and not self.camera.is_silent(t)

    def mode(self, t: float, track: Track | None) -> Mode:
        if track is None or track.lost:
            return "lost" if track else "acquiring"
        carried = track.cloud_t > track.corners_t and self.lidar.is_recent(track.cloud_t, t)
        seeing = self.camera.is_recent(track.corners_t, t) or (carried and t - track.corners_t < _PASSING_VIEW_S)
        if seeing and not self.seen.light < self._dark_level:
            return "tracking"
        return "lidar_only" if carried else "coasting"

    def cause(self, t: float, mode: Mode, track: Track | None, *, confirming: bool) -> str:
        causes = []
        if t - self.reacquired_t < _ANNOUNCE_S:
            causes.append("reacquired")
        elif track and t - track.recovery.widened_t < _ANNOUNCE_S:
            causes.append("widened to follow the data")
        if mode != "tracking":
            causes.append(self._camera_cause(t, mode, confirming))
        if mode == "coasting" and self._uses_cloud and self.lidar.last_t > -math.inf:
            causes.append("lidar/points is silent" if self.lidar.is_silent(t) else "the cloud does not fit the mesh")
        return "; ".join(causes)

    def _camera_cause(self, t: float, mode: Mode, confirming: bool) -> str:
        if self.camera.is_silent(t):
            return "camera/image_raw is silent"
        if self.is_eclipse(t):
            return "the image is dark"
        if not len(self.seen):
            return "no corners in the image"
        if confirming:
            return "confirming a new track"
        if mode in ("acquiring", "lost"):
            return "no pose from the named corners yet"
        return "the corners disagree with the filter"
