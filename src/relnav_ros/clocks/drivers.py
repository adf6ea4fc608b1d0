"""Subscribing to real sensors, whose drivers choose their own transport and quality of service."""

from functools import partial
from typing import Any

from rclpy.qos import ReliabilityPolicy

from relnav_dynamics.setup import Setup
from relnav_ros import topics
from relnav_ros.node import Callback, Node, message_type
from relnav_ros.topics import Topic

_LOOK_EVERY_S = 1.0
_HIDDEN = {topics.CORNERS: topics.OWN_CORNERS, topics.CORNERS_3D: topics.OWN_CORNERS_3D}


class Drivers:
    def __init__(self, node: Node, setup: Setup) -> None:
        self._node = node
        depth_names = topics.stated_depth_names(setup)
        node.names |= depth_names
        self._of_unknown_type = {topic.sensor for topic in depth_names}
        """The further LiDARs whose `topic` may carry clouds or depth images. Only its publisher tells which."""
        for sensor, stated in (*setup.cameras.items(), *setup.lidars.items()):
            if stated.topic and stated.topic != topics.raw_name(stated.topic):
                raw = topics.of_sensor(topics.IMAGE if sensor in setup.cameras else topics.DEPTH, sensor)
                node.names[raw] = topics.switched_off(raw)

    def image_names(self, setup: Setup) -> dict[str, str]:
        """Return the drivers' own names for each sensor's images or depth images, raw and compressed in one text."""
        names: dict[str, str] = {}
        for topic in topics.for_all(setup, *topics.IMAGES, topics.DEPTH, topics.COMPRESSED_DEPTH):
            names[topic.sensor] = names.get(topic.sensor, "") + self._node.resolved(topic)
        return names

    def subscribe(self, topic: Topic, callback: Callback, depth: int) -> None:
        """Take the driver's reliability: a reliable subscriber hears no best-effort driver, and a best-effort one
        loses large images."""
        subscription: Any = None
        reliable = True

        def follow() -> None:
            nonlocal subscription, reliable
            offers = self._offers(topic)
            wanted = self._is_wanted(topic, is_offered=bool(offers))
            was_reliable = reliable
            if offers:
                reliable = all(offer.qos_profile.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
            if subscription and (reliable != was_reliable or not wanted):
                self._node.ros.destroy_subscription(subscription)
                subscription = None
            if wanted and not subscription:
                subscription = self._node.subscribe(topic, callback, depth=depth, reliable=reliable)

        follow()
        self._node.every(_LOOK_EVERY_S, follow)

    def corners_publisher(self, topic: Topic) -> Callback:
        """The next node gets a copy on a hidden topic, which `ros2 bag record` leaves out."""
        publishers = [self._node.publisher(each) for each in (topic, _hidden(topic))]

        def publish(message: Any) -> None:
            for publisher in publishers:
                publisher.publish(message)

        return publish

    def subscribe_to_corners(self, topic: Topic, callback: Callback) -> None:
        """While there are images and our own node to read them, any other corners are a played bag's old ones."""

        def receive(message: Any, *, is_hidden: bool) -> None:
            has_images = any(self._offers(topics.of_sensor(role, topic.sensor)) for role in topics.IMAGES)
            if is_hidden == bool(has_images and self._offers(_hidden(topic))):
                callback(message)

        self._node.subscribe(topic, partial(receive, is_hidden=False))
        self._node.subscribe(_hidden(topic), partial(receive, is_hidden=True))

    def has_unheard_transforms(self) -> bool:
        """Whether others publish transforms, and this node lacks their message type."""
        names = map(self._node.resolved, (topics.TF, topics.TF_STATIC))
        return not message_type(topics.TF) and any(map(self._node.ros.count_publishers, names))

    def _is_wanted(self, topic: Topic, *, is_offered: bool) -> bool:
        """If a driver offers both raw and compressed images, only the raw are taken."""
        if raw := topics.RAW_OF.get(topic.role):
            return is_offered and not self._offers(topics.of_sensor(raw, topic.sensor))
        return is_offered or not (topic.role in topics.SCANS and topic.sensor in self._of_unknown_type)

    def _offers(self, topic: Topic) -> list[Any]:
        offers = self._node.ros.get_publishers_info_by_topic(self._node.resolved(topic))
        return [offer for offer in offers if offer.topic_type == topic.type]


def _hidden(corners: Topic) -> Topic:
    return topics.of_sensor(_HIDDEN[corners.role], corners.sensor)
