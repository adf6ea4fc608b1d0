"""An estimate as messages: the pose, the status, the target's frames and the transforms."""

from typing import Any

import numpy as np
from std_msgs.msg import Bool

from relnav_filter.estimate import Estimate, status_values
from relnav_filter.frames import predicted_frames
from relnav_geometry.rotations import quad, turn_into
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_ros import topics
from relnav_ros.messages import encode
from relnav_ros.mounts import Mounts
from relnav_ros.node import Node, message_type

_LEVELS = {"tracking": 0, "lidar_only": 0, "acquiring": 1, "coasting": 1, "lost": 2}
"""DiagnosticStatus's OK, WARN and ERROR."""
_MOTION = (topics.POSE, topics.ODOMETRY, topics.TRANSLATION)
_TOPICS = (*_MOTION, topics.STATUS, topics.DIAGNOSTICS, topics.OUTAGE, topics.TF, topics.LINKS)


class Publishers:
    def __init__(self, node: Node, target: Target, frames: topics.Frames, mounts: Mounts) -> None:
        self._frames = frames
        self._mounts = mounts
        self._namespace = node.ros.get_namespace()
        self._out = {topic: node.publisher(topic) for topic in _TOPICS}
        self._frame_poses = {name: node.publisher(topics.frame_pose(name)) for name in predicted_frames(target)}

    def publish(self, stamp_ns: int, estimate: Estimate, R_lvlh_body: Array, *, with_diagnostics: bool) -> None:
        """The status goes last, since the recorder takes it to mean that this output is complete."""
        self._publish_poses(stamp_ns, estimate)
        if estimate.translation is not None and estimate.translation_covariance is not None:
            message = encode.translation(stamp_ns, estimate.translation, estimate.translation_covariance, self._frames)
            self._out[topics.TRANSLATION].publish(message)
        self._out[topics.OUTAGE].publish(Bool(data=estimate.outage))
        links = self._links(stamp_ns, estimate, R_lvlh_body)
        if self._out[topics.TF]:
            self._out[topics.TF].publish(message_type(topics.TF)(transforms=links))
        for link in links:  # for the recorder, which needs no tf2_msgs
            self._out[topics.LINKS].publish(link)
        summary = f"{estimate.mode}: {estimate.cause}" if estimate.cause else estimate.mode
        level = max(_LEVELS[estimate.mode], int(bool(estimate.warning)))
        status = encode.diagnostics(stamp_ns, status_values(estimate), summary, level, self._frames.lvlh)
        self._out[topics.STATUS].publish(status)
        if with_diagnostics:
            if self._namespace != "/":  # all graphs share /diagnostics
                status.status[0].name = status.status[0].hardware_id = f"relnav {self._namespace}"
            self._out[topics.DIAGNOSTICS].publish(status)

    def _publish_poses(self, stamp_ns: int, estimate: Estimate) -> None:
        if estimate.state is None:
            return
        lvlh = self._frames.lvlh
        odometry = encode.odometry(stamp_ns, estimate.state, estimate.covariance, (lvlh, self._frames.target))
        self._out[topics.POSE].publish(encode.pose_of(odometry))
        self._out[topics.ODOMETRY].publish(odometry)
        for name, publisher in self._frame_poses.items():
            if publisher.get_subscription_count() and (pose := estimate.frame(name)):
                publisher.publish(encode.pose_with_covariance(stamp_ns, lvlh, *pose))

    def _links(self, stamp_ns: int, estimate: Estimate, R_lvlh_body: Array) -> list[Any]:
        """Our frames hang below the body, which may have a parent in the user's own tree."""
        frames, body = self._frames, self._mounts.body_frame
        q_body_lvlh = turn_into(np.ascontiguousarray(R_lvlh_body.T))
        links = [encode.transform(stamp_ns, body, frames.lvlh, np.zeros(3), q_body_lvlh)]
        if body != frames.body and frames.body not in self._mounts.tree:
            links.append(encode.transform(stamp_ns, body, frames.body, np.zeros(3), (0, 0, 0, 1)))
        if (state := estimate.state) is not None:
            links.append(encode.transform(stamp_ns, frames.lvlh, frames.target, state[:3], quad(state, 6)))
        return links
