"""The markers that the graph draws for rviz2, handed to viser. So the view needs no scenario of its own."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import viser
from scipy.spatial.transform import Rotation

from relnav_io.arrays import Array

_SPHERE, _LINE_STRIP, _CUBE_LIST, _SPHERE_LIST, _POINTS, _TEXT, _TRIANGLE_LIST = 2, 4, 6, 7, 8, 9, 11
_ADD = 0
"""As visualization_msgs/Marker numbers them."""
_SHAPES = ("target", "truth")
_EYE = np.array([0.55, 1.15, -0.45])
"""From the target, in its radii: beside the line from the chaser."""


def _xyz(value: Any) -> Array:
    return np.array([value.x, value.y, value.z])


def _points(marker: Any) -> Array:
    return np.array([(point.x, point.y, point.z) for point in marker.points]).reshape(-1, 3)


def _wxyz(marker: Any) -> Array:
    return np.array([marker.pose.orientation.w, *_xyz(marker.pose.orientation)])


class Scene:
    """It keeps the target in the middle, with `lvlh` moving round it."""

    def __init__(self, server: viser.ViserServer) -> None:
        self._server, self._scene = server, server.scene
        self._scene.set_up_direction("-z")  # as in the image of a camera on the default mount
        self._scene.configure_default_lights(cast_shadow=False)
        self._scene.set_background_image(np.full((2, 2, 3), (11, 14, 20), np.uint8), "png")
        self._lvlh = self._scene.add_frame("/lvlh", show_axes=False)
        self._drawn: dict[tuple[str, int], tuple[Any, bytes]] = {}
        """Each marker's handle, and its points if it is a mesh, which then only has to be moved."""
        self._radius_m = 0.0
        self._has_estimate = False
        self.captions: dict[tuple[str, int], str] = {}
        """The text markers. They are shown beside the scene, where any script can be set."""

    def show(self, markers: Iterable[Any]) -> None:
        with self._server.atomic():
            for marker in markers:
                key = (marker.ns, marker.id)
                if marker.ns == "target":
                    self._has_estimate = marker.action == _ADD
                if marker.action != _ADD:
                    self._remove(key)
                elif marker.type == _TEXT:
                    self.captions[key] = marker.text
                else:
                    self._draw(key, marker)

    def _remove(self, key: tuple[str, int]) -> None:
        self.captions.pop(key, None)
        if key in self._drawn:
            self._drawn[key][0].visible = False

    def _draw(self, key: tuple[str, int], marker: Any) -> None:
        points, position, wxyz = _points(marker), _xyz(marker.pose.position), _wxyz(marker)
        if not (np.isfinite(points).all() and np.isfinite(position).all() and wxyz @ wxyz > 0.5):
            return
        handle, kept = self._drawn.get(key, (None, b""))
        shape = points.tobytes() if marker.type == _TRIANGLE_LIST else b""
        if handle and shape and shape == kept:
            handle.position, handle.wxyz, handle.visible = position, wxyz, True
        else:
            name = handle.name if handle else f"/lvlh/{len(self._drawn)}"
            if handle := self._add(name, marker, points, {"position": position, "wxyz": wxyz}):
                self._drawn[key] = (handle, shape)
        if len(points) and (marker.ns == "target" or (marker.ns in _SHAPES and not self._has_estimate)):
            self._follow(points, position, wxyz)
        elif marker.ns == "translation" and ("truth", 0) not in self._drawn:
            self._follow(np.outer([-1, 1], _xyz(marker.scale)), position, wxyz)

    def _add(self, name: str, marker: Any, points: Array, pose: dict[str, Any]) -> Any:
        scene, scale = self._scene, _xyz(marker.scale)
        colour = (255 * np.clip([marker.color.r, marker.color.g, marker.color.b], 0, 1)).astype(np.uint8)
        surface = {"color": colour, "opacity": marker.color.a if marker.color.a < 1 else None, **pose}
        if marker.type == _TRIANGLE_LIST:
            faces = np.arange(len(points) // 3 * 3).reshape(-1, 3)
            # The truth lies within millimetres of the estimate, where two surfaces would flicker.
            ghost = marker.ns == "truth"
            return scene.add_mesh_simple(
                name, points, faces, wireframe=ghost, flat_shading=not ghost, side="double", **surface
            )
        if marker.type == _SPHERE:
            return scene.add_icosphere(name, 0.5, scale=(scale[0], scale[1], scale[2]), **surface)
        if marker.type in (_CUBE_LIST, _SPHERE_LIST, _POINTS):
            return scene.add_point_cloud(
                name, points, colour, point_size=scale[0], point_shape="circle", precision="float32", **pose
            )
        if marker.type == _LINE_STRIP and len(points) > 1:
            segments = np.stack([points[:-1], points[1:]], axis=1)
            return scene.add_line_segments(name, segments, colour, thickness=2.5, thickness_units="screen", **pose)
        return None

    def _follow(self, points: Array, position: Array, wxyz: Array) -> None:
        """The middle is the target's origin, or the nearest point of its box if the origin lies outside."""
        middle = np.clip(0, points.min(axis=0), points.max(axis=0))
        self._lvlh.position = -position - Rotation.from_quat(np.roll(wxyz, -1)).apply(middle)
        radius_m = float(np.linalg.norm(points - middle, axis=1).max())
        if radius_m and not 0.5 < self._radius_m / radius_m < 2:
            self._radius_m = radius_m
            self._scene.add_frame("/lvlh/chaser", axes_length=0.1 * radius_m, axes_radius=0.003 * radius_m)
            cameras: list[Any] = [client.camera for client in self._server.get_clients().values()]
            cameras.append(self._server.initial_camera)
            for camera in cameras:
                camera.position, camera.look_at, camera.near = radius_m * _EYE, np.zeros(3), 0.01 * radius_m
