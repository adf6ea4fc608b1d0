"""What the filter draws for rviz2 and the live view."""

import math
import textwrap
from collections import deque
from dataclasses import replace

import numpy as np
from visualization_msgs.msg import Marker

from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_filter.sensors.mapping.lidar import kept_map
from relnav_filter.states import scale
from relnav_geometry.rotations import matrix, quad, turn_into
from relnav_geometry.target import Target, unknown_target
from relnav_io.arrays import Array
from relnav_perception.mapping.meshing import mesh_for_display
from relnav_perception.mapping.surfels import Surfels
from relnav_ros import topics
from relnav_ros.messages import display
from relnav_ros.node import Node

_VISIBLE_RAD = 0.005
_VISIBLE_SCALE = 0.001
"""The mesh is built again once a hinge or the scale has changed by this much."""
_GOLD = (0.8, 0.7, 0.4, 1.0)
_GREEN, _RED, _AMBER, _BLUE = (0.2, 0.9, 0.4, 1.0), (1.0, 0.25, 0.2, 1.0), (1.0, 0.75, 0.2, 1.0), (0.3, 0.7, 1.0, 1.0)
_VIOLET, _WHITE = (0.8, 0.6, 1.0, 1.0), (1.0, 1.0, 1.0, 1.0)
_MODE_COLOURS = {"tracking": _GREEN, "lidar_only": _BLUE, "lost": _RED}
_RINGS = ("attitude_x", "attitude_y", "attitude_z")
_OF_A_POSE = ("target", "covariance", "covariance_label", *_RINGS, "attitude_label", "protection")
_WITHOUT_A_POSE = ("translation", "line_of_sight")
_WIDEST_RING = 0.3
"""Of the target's radius."""
_PATH_STEP, _MOST_PATH_POINTS = 0.04, 300
"""The path gets a point each time the chaser has moved by this share of the range."""
_AROUND_RAD = np.linspace(0, 2 * np.pi, 25)


def _angles_rad(estimate: Estimate, target: Target) -> Array:
    return np.array([estimate.figures.get(hinge.label, 0.0) for hinge in target.hinges])


def latest_points(navigation: Filter, estimate: Estimate) -> list[Array]:
    """Give the sensors' latest returns in `lvlh`, then their corners that were used, then those that were not."""
    drawn = [sensor.drawn(estimate, navigation.track) for sensor in navigation.sensors.values()]
    layers = ("cloud", "matched", "rejected")
    return [np.vstack([each.get(layer, np.empty((0, 3))) for each in drawn]) for layer in layers]


def _magnification(size: float, most: float) -> int:
    """Give the largest power of ten that keeps a size within that."""
    return int(10 ** max(int(math.log10(most / size)), 0))


def _tilt_ellipse(axis: Array, covariance: Array) -> Array:
    """Give the 3-sigma ellipse of a unit vector's tip, which a turn e of that covariance moves by e x axis."""
    crossing = np.cross(np.eye(3), axis)
    variances, directions = np.linalg.eigh(crossing @ covariance @ crossing.T)
    half_axes = 3 * np.sqrt(np.maximum(variances[1:], 0)) * directions[:, 1:]
    return np.asarray(np.column_stack([np.cos(_AROUND_RAD), np.sin(_AROUND_RAD)]) @ half_axes.T)


def _ellipsoid(name: str, place_m: Array, covariance: Array, times: int = 1) -> Marker:
    """Draw a position's 3 sigma, magnified so many times."""
    variances, axes = np.linalg.eigh(covariance)
    axes[:, 0] *= np.linalg.det(axes)
    diameters_m = 6 * np.sqrt(np.maximum(variances, 1e-18))
    shown = display.marker(name, Marker.SPHERE, times * diameters_m, (0.7, 0.3, 1.0, 0.3))
    return display.placed(shown, place_m, turn_into(axes))


class Drawing:
    """An estimate as markers."""

    def __init__(self, target: Target) -> None:
        self._stated = target
        self._surfels: Surfels | None = None
        self._radius_m = target.radius_m
        self._place_m = np.zeros(3)
        """Where the target last was with a pose, and so where the view looks."""
        self._flown_m: deque[Array] = deque(maxlen=_MOST_PATH_POINTS)
        """Where the chaser has been, from the target."""
        self._rebuild(np.zeros(len(target.hinges)), 1.0)

    def markers(self, estimate: Estimate) -> list[Marker]:
        if estimate.state is None or estimate.covariance is None:
            return [self._status(estimate), *self._of_any_phase(estimate), *map(display.removed, _OF_A_POSE)]
        self._place_m = estimate.state[:3]
        self._follow_shape(estimate)
        return [
            self._status(estimate),
            display.placed(self._shape, self._place_m, estimate.state[6:10]),
            *self._of_any_phase(estimate),
            self._protection(estimate),
            *self._position_spread(estimate.covariance[:3, :3]),
            *self._attitude_spread(matrix(quad(estimate.state, 6)), estimate.covariance[6:9, 6:9]),
        ]

    def follow_map(self, surfels: Surfels) -> None:
        """Draw an unknown target as far as it has been mapped."""
        if surfels is not self._surfels:
            self._surfels = surfels
            self._stated = replace(unknown_target(surfels.size_m), mesh=mesh_for_display(surfels, display.MOST_FACES))
            self._radius_m = self._stated.radius_m
            self._rebuild(self._angles_rad, self._scale)

    def _follow_shape(self, estimate: Estimate) -> None:
        angles_rad = _angles_rad(estimate, self._stated)
        size, _ = scale.published(estimate.figures)
        has_turned = np.abs(angles_rad - self._angles_rad).max(initial=0) > _VISIBLE_RAD
        if has_turned or abs(size - self._scale) > _VISIBLE_SCALE:
            self._rebuild(angles_rad, size)

    def _rebuild(self, angles_rad: Array, size: float) -> None:
        self._angles_rad = angles_rad
        self._scale = size
        target = self._stated.turned(angles_rad).scaled(size)
        self._shape = display.shape("target", target, _GOLD)
        self._reach_m = target.points_m.max(axis=0)
        """How far the hull goes along each of its axes."""

    def _caption(self, name: str, words: str, colour: display.Colour) -> Marker:
        return display.caption(name, words, self._place_m, self._radius_m, colour)

    def _status(self, estimate: Estimate) -> Marker:
        heading: list[str] = [estimate.mode]
        if estimate.phase in ("bearing", "position"):
            heading.append(estimate.phase)
        if estimate.eclipse:
            heading.append("eclipse")
        if estimate.excluded:
            heading.append(f"excluded: {', '.join(estimate.excluded)}")
        colour = _MODE_COLOURS.get(estimate.mode, _AMBER)
        if estimate.state is not None and (estimate.warning or estimate.excluded):
            colour = _AMBER
        lines = [" | ".join(heading), *textwrap.wrap(estimate.cause, 90, max_lines=2)]
        return self._caption("status", "\n".join(lines), colour)

    def _of_any_phase(self, estimate: Estimate) -> list[Marker]:
        """Draw the chaser's path and its clearance.

        Without a pose, the line of sight leads to an ellipsoid of its true size that holds the target.
        """
        if estimate.translation is None or estimate.translation_covariance is None:
            self._flown_m.clear()
            return [display.removed(name) for name in (*_WITHOUT_A_POSE, "path", "clearance")]
        place_m = estimate.translation[:3]
        covariance = estimate.translation_covariance[:3, :3]
        shown = [self._path(place_m, covariance, estimate.phase), self._clearance(place_m, estimate.figures)]
        if estimate.state is not None:
            return [*shown, *map(display.removed, _WITHOUT_A_POSE)]
        sight = display.marker("line_of_sight", Marker.LINE_STRIP, 0.006 * self._radius_m, _AMBER, [(0, 0, 0), place_m])
        return [*shown, sight, _ellipsoid("translation", place_m, covariance)]

    def _path(self, place_m: Array, covariance: Array, phase: str) -> Marker:
        """It has only places that are known to within a step. Any other estimate moves by more than the chaser does."""
        flown_m = self._flown_m
        step_m = _PATH_STEP * np.linalg.norm(place_m)
        is_known = covariance.trace() < step_m**2
        if phase == "bearing":
            flown_m.clear()
        elif is_known and (not flown_m or math.dist(flown_m[-1], -place_m) > step_m):
            flown_m.append(-place_m)
        if len(flown_m) < 2:
            return display.removed("path")
        line_m = [*(place_m + np.array(flown_m)), np.zeros(3)]
        return display.marker("path", Marker.LINE_STRIP, 0.006 * self._radius_m, _WHITE, line_m)

    def _clearance(self, place_m: Array, figures: dict[str, float]) -> Marker:
        if "clearance_m" not in figures:
            return display.removed("clearance")
        words = f"range {np.linalg.norm(place_m):,.1f} m, clearance {figures['clearance_m']:,.1f} m"
        colour = _GREEN if figures["closest_approach_m"] > 0 else _AMBER
        if figures["sweep_clearance_m"] < 0:
            words += ", may be inside the sweep"
            colour = _AMBER if figures["clearance_m"] > 0 else _RED
        coasting = f"{figures['closest_approach_m']:,.1f} m in {figures['closest_approach_s']:,.0f} s"
        return self._caption("clearance", f"{words}; closest without thrust, {coasting}", colour)

    def _protection(self, estimate: Estimate) -> Marker:
        figures = estimate.figures
        if "protection_m" not in figures:
            return display.removed("protection")
        levels = f"{figures['protection_m']:.3g} m, {math.degrees(figures['protection_rad']):.3g} deg"
        if figures["fault_tolerant"]:
            return self._caption("protection", f"protection level {levels}, with any one sensor faulty", _GREEN)
        return self._caption("protection", f"protection level {levels}, only if no sensor is faulty", _AMBER)

    def _position_spread(self, covariance: Array) -> list[Marker]:
        """Draw the 3-sigma ellipsoid, magnified so that it shows outside the hull."""
        widest_m = 3 * max(np.linalg.eigvalsh(covariance)[-1], 1e-18) ** 0.5
        times = _magnification(2 * widest_m, self._stated.size_m)
        words = f"position: 3 sigma is {1e3 * widest_m:,.1f} mm, magnified {times:,} times"
        return [
            _ellipsoid("covariance", self._place_m, covariance, times),
            self._caption("covariance_label", words, _VIOLET),
        ]

    def _attitude_spread(self, R_lvlh_target: Array, covariance: Array) -> list[Marker]:
        """Draw each of the target's axes out of the hull, with a ring for its 3-sigma tilt at the target's radius."""
        widest_rad = 3 * max(np.linalg.eigvalsh(covariance)[-1], 1e-18) ** 0.5
        times = _magnification(widest_rad, _WIDEST_RING)
        words = f"attitude: 3 sigma is {math.degrees(widest_rad):.2g} deg, magnified {times:,} times"
        shown = [self._caption("attitude_label", words, _VIOLET)]
        for name, axis, reach_m in zip(_RINGS, R_lvlh_target.T, self._reach_m, strict=True):
            tip_m = self._place_m + (reach_m + 0.1 * self._radius_m) * axis
            ring_m = tip_m + times * self._radius_m * _tilt_ellipse(axis, covariance)
            line_m = [self._place_m, tip_m, *ring_m]
            shown.append(display.marker(name, Marker.LINE_STRIP, 0.006 * self._radius_m, _VIOLET, line_m))
        return shown


class View:
    def __init__(self, node: Node, target: Target, frame: str) -> None:
        self._publisher = node.publisher(topics.MARKERS, depth=10)
        self._drawing = Drawing(target)
        self._size_m = target.size_m
        self._frame = frame

    def show(self, stamp_ns: int, estimate: Estimate, navigation: Filter) -> None:
        if not self._publisher.get_subscription_count():
            return
        if body := kept_map(navigation.sensors.values()):
            self._drawing.follow_map(body.surfels)
            self._size_m = body.surfels.size_m
        shown = self._drawing.markers(estimate)
        cloud, matched, rejected = latest_points(navigation, estimate)
        # rviz2 draws a list of spheres as flat discs, which sink into the surface that they lie on. Cubes stand out.
        shown.append(display.points("cloud", cloud, 0.006 * self._size_m, _BLUE, Marker.CUBE_LIST))
        shown.append(display.points("matched", matched, 0.015 * self._size_m, _GREEN))
        shown.append(display.points("rejected", rejected, 0.015 * self._size_m, _RED))
        self._publisher.publish(display.array(stamp_ns, self._frame, shown))
