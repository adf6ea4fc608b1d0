"""A camera that follows the mesh of the LiDAR's map, with the tracker that needs no training."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from relnav_filter.sensors.camera.following import FollowingCamera
from relnav_filter.sensors.mapping.lidar import MappingLidar
from relnav_filter.sensors.pose_sensor import Context
from relnav_filter.tracking.track import Track
from relnav_geometry.sensors import Camera
from relnav_geometry.symmetry import Symmetry
from relnav_geometry.target import unknown_target
from relnav_perception.camera.tracker.tracker import Tracker
from relnav_perception.mapping.meshing import mesh_of
from relnav_perception.mapping.surfels import Surfels


@lru_cache(maxsize=1)
def _tracker_of(surfels: Surfels) -> Tracker:
    return Tracker(replace(unknown_target(), mesh=mesh_of(surfels)))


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
        return _tracker_of(self._mapper.survey.body.surfels)

    def observe(self, t: float, reading: Any, track: Track) -> Any:
        return super().observe(t, reading, track) if self._mapper.survey else None
