"""The mode, and its cause in words."""

import math

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.setup import Setup
from relnav_filter.estimate import Mode
from relnav_filter.supervision.integrity import far_from_stated
from relnav_filter.supervision.watch import Watch
from relnav_filter.track import Track
from relnav_geometry.measurements import Corners

_ANNOUNCE_S = 10.0
_OVERDUE_S = 1.5
_MISFITS = 10
_PASSING_VIEW_S = 12.0
"""A tumble passes through views without corners. While the LiDAR bridges one this short, the mode does not flicker."""


class Status:
    def __init__(self, setup: Setup, dark_level: float, chaser: Chaser, *, uses_cloud: bool) -> None:
        self.camera = Watch(1 / setup.camera.rate_hz)
        self.lidar = Watch(1 / setup.lidar.rate_hz)
        self.seen = Corners.none()
        """In the latest image."""
        self.reacquired_t = -math.inf
        self._dark_level = dark_level
        self._chaser = chaser
        self._has_camera = setup.camera.enabled
        self._uses_cloud = uses_cloud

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

    def warning(self, t: float, mode: Mode, track: Track | None, misfits: int) -> str:
        """What makes the estimate suspect. `misfits` counts the clouds in a row that did not fit."""
        warnings = []
        if track and (conflict := track.conflict_at(t)):
            warnings.append(str(conflict))
        elif mode == "tracking" and misfits >= _MISFITS and not self.lidar.is_silent(t):
            warnings.append("the LiDAR's cloud does not fit the mesh where the camera sees it")
        if self._chaser.silence_s(t) > _OVERDUE_S:
            warnings.append("chaser/odometry is silent")
        return "; ".join(warnings)

    def cause(self, t: float, mode: Mode, track: Track | None, warning: str, *, confirming: bool) -> str:
        causes = []
        if t - self.reacquired_t < _ANNOUNCE_S:
            causes.append("reacquired")
        elif track and t - track.monitor.widened_t < _ANNOUNCE_S:
            causes.append("widened to follow the data")
        if mode != "tracking" and self._has_camera:
            causes.append(self._camera_cause(t, mode, confirming))
        is_expected = self._uses_cloud and (self.lidar.last_t > -math.inf or not self._has_camera)
        if mode not in ("tracking", "lidar_only") and is_expected:
            causes.append(self._lidar_cause(t, mode, confirming))
        causes.append(warning)
        if track and not track.lost:
            causes += far_from_stated(track.state.belief)
        return "; ".join(filter(None, dict.fromkeys(causes)))

    def _lidar_cause(self, t: float, mode: Mode, confirming: bool) -> str:
        if self.lidar.is_silent(t):
            return "lidar/points is silent"
        if confirming:
            return "confirming a new track"
        return "the cloud does not fit the mesh" if mode == "coasting" else "no pose from the cloud yet"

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
