"""A camera that follows the mesh of the LiDAR's map, with the tracker that needs no training."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from relnav_filter.sensors.camera.following import FollowingCamera
from relnav_filter.sensors.mapping.lidar import MappingLidar
from relnav_filter.sensors.pose_sensor import Context
from relnav_filter.tracking.track import Track
from relnav_geometry.pose import apart_rad
from relnav_geometry.sensors import Camera
from relnav_geometry.symmetry import Symmetry
from relnav_geometry.target import unknown_target
from relnav_perception.camera.tracker.tracker import Fit, Guess, Memory, Tracker
from relnav_perception.camera.windows import Pyramid
from relnav_perception.mapping.meshing import mesh_of
from relnav_perception.mapping.surfels import Surfels

_COARSENESS = 1.4
"""Of the mesh that is followed. It has half the faces, and corners that are still about as sharp as the surfels'."""
_OUTLINE_RADII = 0.2
"""The mesh rounds each edge off, so its outline is wrong by this share of a surfel's radius, along whole edges."""
_FARTHEST = 6.0
"""Times the turn that this error gives. A rounded outline also fits at other rolls of a nearly round body, so a fit
that is farther from the guess is left out."""


class _MapTracker(Tracker):
    def __init__(self, surfels: Surfels) -> None:
        super().__init__(replace(unknown_target(), mesh=mesh_of(surfels, _COARSENESS)))
        self._outline_m = _OUTLINE_RADII * surfels.radius_m
        self._spread_m = surfels.spread_m

    def follow(self, t: float, pyramid: Pyramid, camera: Camera, guess: Guess, memory: Memory) -> Fit | None:
        """Add the outline's error S to the fit's covariance. The information H may be singular: H <- (I + H S)^-1 H."""
        if not (fit := super().follow(t, pyramid, camera, guess, memory)):
            return None
        if apart_rad(fit.placement.pose, guess.placement.pose) > _FARTHEST * self._outline_m / self._spread_m:
            memory.anchors = None
            return None
        sigmas = np.zeros(len(fit.gradient))
        sigmas[:2] = self._outline_m
        sigmas[2] = self._outline_m / self._spread_m * np.linalg.norm(fit.placement.pose.position_m)
        sigmas[3:6] = self._outline_m / self._spread_m
        kept = np.linalg.inv(np.eye(len(sigmas)) + fit.information * sigmas**2)
        return replace(fit, information=kept @ fit.information, gradient=kept @ fit.gradient)


_tracker_of = lru_cache(maxsize=1)(_MapTracker)


class MapCamera(FollowingCamera):
    def __init__(self, name: str, camera: Camera, context: Context, mapper: MappingLidar) -> None:
        self._mapper = mapper
        super().__init__(name, camera, context)

    @property
    def symmetry(self) -> Symmetry | None:
        return self._mapper.symmetry

    @symmetry.setter
    def symmetry(self, _: Symmetry | None) -> None:
        """It is the map's, whatever the mesh's would have been."""

    @property
    def _tracker(self) -> Tracker:
        assert self._mapper.survey
        return _tracker_of(self._mapper.survey.shown)

    def observe(self, t: float, reading: Any, track: Track) -> Any:
        return super().observe(t, reading, track) if self._mapper.survey else None
