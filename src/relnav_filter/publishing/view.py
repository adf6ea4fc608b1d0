"""What the filter draws in rviz2."""

import textwrap

import numpy as np
from visualization_msgs.msg import Marker

from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_geometry.rotations import turn_into
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_ros import topics
from relnav_ros.messages import display
from relnav_ros.node import Node

_VISIBLE_RAD = 0.005
_GOLD = (0.8, 0.7, 0.4, 1.0)
_GREEN, _RED, _AMBER, _BLUE = (0.2, 0.9, 0.4, 1.0), (1.0, 0.25, 0.2, 1.0), (1.0, 0.75, 0.2, 1.0), (0.3, 0.7, 1.0, 1.0)
_MODE_COLOURS = {"tracking": _GREEN, "lidar_only": _BLUE, "lost": _RED}


def _angles_rad(estimate: Estimate, target: Target) -> Array:
    return np.array([estimate.figures.get(hinge.label, 0.0) for hinge in target.hinges])


def latest_points(navigation: Filter, estimate: Estimate) -> list[Array]:
    """Give the sensors' latest returns in `lvlh`, then their corners that were used, then those that were not."""
    drawn = [sensor.drawn(estimate, navigation.track) for sensor in navigation.sensors.values()]
    layers = ("cloud", "matched", "rejected")
    return [np.vstack([each.get(layer, np.empty((0, 3))) for each in drawn]) for layer in layers]


class View:
    def __init__(self, node: Node, target: Target, frame: str) -> None:
        self._frame = frame
        self._place_m = np.zeros(3)
        """Where the target last was, and so where the view looks."""
        self._publisher, self._size_m = node.publisher(topics.MARKERS, depth=10), target.size_m
        self._target, self._angles_rad = target, np.zeros(len(target.hinges))
        self._shape = display.shape("target", target, _GOLD)

    def show(self, stamp_ns: int, estimate: Estimate, navigation: Filter) -> None:
        if not self._publisher.get_subscription_count():
            return
        if estimate.state is not None:
            self._place_m = estimate.state[:3]
        words = "\n".join(
            [estimate.mode + (" | eclipse" if estimate.eclipse else ""), *textwrap.wrap(estimate.cause, 60)]
        )
        above_m = self._place_m + np.array([0, 0, 0.72 * self._size_m])
        shown = [display.text("status", words, above_m, 0.05 * self._size_m, _MODE_COLOURS.get(estimate.mode, _AMBER))]
        if estimate.state is None or estimate.covariance is None:
            shown += [display.removed(name) for name in ("target", "covariance", "covariance_label")]
        else:
            shown.append(display.placed(self._turned(estimate), estimate.state[:3], estimate.state[6:10]))
            shown += self._covariance(estimate.state[:3], estimate.covariance)
        cloud, matched, rejected = latest_points(navigation, estimate)
        shown.append(display.points("cloud", cloud, 0.006 * self._size_m, _BLUE))
        shown.append(display.points("matched", matched, 0.015 * self._size_m, _GREEN))
        shown.append(display.points("rejected", rejected, 0.015 * self._size_m, _RED))
        self._publisher.publish(display.array(stamp_ns, self._frame, shown))

    def _turned(self, estimate: Estimate) -> Marker:
        """The mesh, with its hinges as they are estimated."""
        angles_rad = _angles_rad(estimate, self._target)
        if np.abs(angles_rad - self._angles_rad).max(initial=0) > _VISIBLE_RAD:
            self._angles_rad, self._shape = angles_rad, display.shape("target", self._target.turned(angles_rad), _GOLD)
        return self._shape

    def _covariance(self, position: Array, covariance: Array) -> list[Marker]:
        """The 3-sigma ellipsoid of position, magnified by the power of ten that lets it show outside the hull."""
        variances, axes = np.linalg.eigh(covariance[:3, :3])
        axes[:, 0] *= np.linalg.det(axes)
        diameters = 6 * np.sqrt(np.maximum(variances, 1e-18))
        times = 10 ** max(int(np.log10(self._size_m / diameters[-1])), 0)
        ellipsoid = display.marker("covariance", Marker.SPHERE, times * diameters, (0.7, 0.3, 1.0, 0.3))
        label = f"3 sigma, magnified {times:,} times: {500 * diameters[-1]:,.1f} mm"
        return [
            display.placed(ellipsoid, position, turn_into(axes)),
            display.text(
                "covariance_label",
                label,
                position - (0, 0, 0.95 * self._size_m),
                0.03 * self._size_m,
                (0.8, 0.6, 1.0, 1.0),
            ),
        ]
