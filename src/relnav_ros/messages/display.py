"""Markers for rviz2. All are in `lvlh`."""

from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_ros.messages import encode

Colour = tuple[float, float, float, float]
MOST_FACES = 3000
_CAPTIONS = {
    "flight": -1.53,
    "status": -1.38,
    "prediction": -1.21,
    "protection": 1.21,
    "error": 1.29,
    "covariance_label": 1.37,
    "attitude_label": 1.45,
    "clearance": 1.53,
}
"""Where each stands along z, which points down the screen, in radii of the target. All are clear of any attitude."""
_CAPTION_HEIGHT = 0.065


def marker(name: str, kind: int, scale: Any, colour: Colour, points: Any = ()) -> Marker:
    return Marker(
        ns=name,
        type=kind,
        scale=encode.xyz(Vector3, np.broadcast_to(scale, 3)),
        color=ColorRGBA(**dict(zip("rgba", colour, strict=True))),
        points=[encode.xyz(Point, point) for point in points],
    )


def shape(name: str, target: Target, colour: Colour) -> Marker:
    """The target's mesh, or its markers if it has none."""
    if target.mesh is None:
        return marker(name, Marker.SPHERE_LIST, 0.02 * target.size_m, colour, target.markers_m)
    return marker(name, Marker.TRIANGLE_LIST, 1.0, colour, target.mesh.largest_triangles(MOST_FACES).reshape(-1, 3))


def placed(shown: Marker, position: Any = (0, 0, 0), q: Any = (0, 0, 0, 1)) -> Marker:
    shown.pose = encode.pose(position, q)
    return shown


def points(name: str, places: Array, size_m: float, colour: Colour, kind: int = Marker.SPHERE_LIST) -> Marker:
    return marker(name, kind, size_m, colour, places) if len(places) else removed(name)


def text(name: str, words: str, position: Any, height_m: float, colour: Colour) -> Marker:
    """rviz2 takes `scale.x` for the width of a space, and left at zero makes it that of a much larger font."""
    shown = placed(marker(name, Marker.TEXT_VIEW_FACING, (0.4 * height_m, 0, height_m), colour), position)
    shown.text = words
    return shown


def caption(name: str, words: str, place_m: Array, radius_m: float, colour: Colour) -> Marker:
    """Give a text a line of its own above or below a target of that place and radius."""
    position_m = place_m + np.array([0, 0, _CAPTIONS[name] * radius_m])
    return text(name, words, position_m, _CAPTION_HEIGHT * radius_m, colour)


def removed(name: str) -> Marker:
    return Marker(ns=name, action=Marker.DELETE)


def array(stamp_ns: int, frame: str, shown: list[Marker]) -> MarkerArray:
    for one in shown:
        one.header = encode.header(stamp_ns, frame)
    return MarkerArray(markers=shown)
