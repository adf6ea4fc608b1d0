"""Markers for rviz2. All are in `lvlh`, so the view needs no transforms."""

from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_ros.messages import encode
from relnav_ros.topics import LVLH

Colour = tuple[float, float, float, float]
_MOST_FACES = 3000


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
    return marker(name, Marker.TRIANGLE_LIST, 1.0, colour, target.mesh.largest_triangles(_MOST_FACES).reshape(-1, 3))


def placed(shown: Marker, stamp_ns: int, position: Any = (0, 0, 0), q: Any = (0, 0, 0, 1)) -> Marker:
    shown.header, shown.pose = encode.header(stamp_ns, LVLH), encode.pose(position, q)
    return shown


def points(name: str, stamp_ns: int, places: Array, size_m: float, colour: Colour) -> Marker:
    return (
        placed(marker(name, Marker.SPHERE_LIST, size_m, colour, places), stamp_ns)
        if len(places)
        else removed(name, stamp_ns)
    )


def text(name: str, stamp_ns: int, words: str, position: Any, height_m: float, colour: Colour) -> Marker:
    shown = placed(marker(name, Marker.TEXT_VIEW_FACING, (0, 0, height_m), colour), stamp_ns, position)
    shown.text = words
    return shown


def removed(name: str, stamp_ns: int) -> Marker:
    return placed(Marker(ns=name, action=Marker.DELETE), stamp_ns)
