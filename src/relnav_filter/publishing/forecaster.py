"""The filter node's predictions, as messages. A forecast is made only while something wants it."""

import json

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from visualization_msgs.msg import Marker

from relnav_filter.filter import Filter
from relnav_filter.frames import predicted_frames
from relnav_filter.prediction import Forecast, forecast, is_recorded
from relnav_filter.sensors.lidar.sensor import residuals
from relnav_filter.sensors.mapping.lidar import kept_map
from relnav_geometry.target import Target
from relnav_perception.mapping.summary import MapSummary
from relnav_perception.mapping.surfels import Surfels
from relnav_ros import topics
from relnav_ros.messages import display, encode
from relnav_ros.node import Node, message_type

_ORANGE = (1.0, 0.55, 0.1, 1.0)
_MAP_EVERY_S = 10
"""A map is half a megabyte, and gains a few keyframes in that time."""


class Forecaster:
    def __init__(self, node: Node, target: Target, frame_prefix: str) -> None:
        self._target, self._lvlh = target, topics.Frames(frame_prefix).lvlh
        self._outputs = {
            name: [node.publisher(topic, depth=2) for topic in topics.prediction(name)]
            for name in predicted_frames(target)
        }
        self._drawing = node.publisher(topics.PREDICTION_MARKERS, depth=2)
        self._rows = node.publisher(topics.FORECAST)
        self._sent: Surfels | None = None
        if target.frames and (static := node.publisher(topics.TF_STATIC, depth=1)):
            static.publish(message_type(topics.TF_STATIC)(transforms=encode.body_frames(0, target, frame_prefix)))

    def publish(self, stamp_ns: int, navigation: Filter) -> None:
        recorded = is_recorded(navigation) and self._rows.get_subscription_count()
        drawn = self._drawing.get_subscription_count()
        heard = [name for name, pair in self._outputs.items() if any(p.get_subscription_count() for p in pair)]
        ahead = forecast(navigation, self._target) if drawn or recorded or heard else None
        if ahead:
            for name in heard:
                self._publish_frame(stamp_ns, ahead, name, navigation.design.settings.prediction_horizon_s)
        if recorded:
            tables = {
                "rows": ahead.rows() if ahead else [],
                "residuals": residuals(navigation.sensors.values()).round(4).tolist(),
            }
            self._rows.publish(encode.diagnostics(stamp_ns, {key: json.dumps(rows) for key, rows in tables.items()}))
        self._publish_map(stamp_ns, navigation)
        if drawn:
            shown = [marker for name in self._outputs for marker in self._markers(ahead, name)]
            shown.append(self._caption(ahead, navigation))
            self._drawing.publish(display.array(stamp_ns, self._lvlh, shown))

    def _publish_map(self, stamp_ns: int, navigation: Filter) -> None:
        """The map of an unknown target goes to the recorder beside the forecasts, whenever it has changed."""
        body, latest = kept_map(navigation.sensors.values()), navigation.published
        if not (body and latest) or round(latest.t) % _MAP_EVERY_S or body.surfels is self._sent:
            return
        if self._rows.get_subscription_count():
            self._sent = body.surfels
            tables = {"rows": "[]", "residuals": "[]", "map": json.dumps(MapSummary.of(body).as_json())}
            self._rows.publish(encode.diagnostics(stamp_ns, tables))

    def _publish_frame(self, stamp_ns: int, ahead: Forecast, name: str, horizon_s: float) -> None:
        """Each pose is stamped with the time that it holds for."""
        (paths, ends), frame = self._outputs[name], ahead.frames[name]
        poses = [
            PoseStamped(
                header=encode.header(stamp_ns + round(ahead_s * 1e9), self._lvlh), pose=encode.pose(position, q)
            )
            for ahead_s, position, q in zip(ahead.ahead_s, frame.position_m, frame.quaternion, strict=True)
        ]
        paths.publish(Path(header=encode.header(stamp_ns, self._lvlh), poses=poses))
        if ahead.ahead_s[-1] == horizon_s:
            end = PoseWithCovarianceStamped(header=poses[-1].header)
            end.pose.pose, end.pose.covariance = poses[-1].pose, frame.covariance[-1].ravel()
            ends.publish(end)

    def _markers(self, ahead: Forecast | None, name: str) -> list[Marker]:
        path, end = f"{name}/path", f"{name}/end"
        if ahead is None or len(ahead.ahead_s) < 2:
            return [display.removed(part) for part in (path, end)]
        frame, size_m = ahead.frames[name], self._target.size_m
        return [
            display.marker(path, Marker.LINE_STRIP, 0.003 * size_m, _ORANGE, frame.position_m),
            display.placed(display.marker(end, Marker.SPHERE, 0.02 * size_m, _ORANGE), frame.position_m[-1]),
        ]

    def _caption(self, ahead: Forecast | None, navigation: Filter) -> Marker:
        """It stands above the target, since the hull would hide it at the path's end."""
        latest = navigation.published
        if ahead is None or len(ahead.ahead_s) < 2 or latest is None or latest.state is None:
            return display.removed("prediction")
        bounds_mm = {name: 3e3 * frame.covariance[-1, :3, :3].trace() ** 0.5 for name, frame in ahead.frames.items()}
        lines = [f"{name} in {ahead.ahead_s[-1]:g} s, within {mm:.0f} mm" for name, mm in bounds_mm.items()]
        return display.caption("prediction", "\n".join(lines), latest.state[:3], self._target.radius_m, _ORANGE)
