"""A few seconds of a live graph's sensor topics, to be read like a bag."""

import logging
import time
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path

import rclpy
from rclpy.qos import ReliabilityPolicy

from relnav_ros import topics
from relnav_ros.node import NO_LOG_FILE, message_type, qos
from relnav_ros.topics import Topic

_MOST_BYTES = 2**30
_TYPES = {topic.type for topic in (*topics.INPUTS.values(), topics.COMPRESSED, topics.TF_STATIC)} | set(
    topics.POSE_TYPES
)


class Capture:
    def __init__(self, seconds: float) -> None:
        self.path, self.topics = Path("live"), dict[str, str]()
        self._heard: list[tuple[str, int, bytes]] = []
        self._bytes = 0
        rclpy.init(args=NO_LOG_FILE)
        ros = rclpy.create_node("relnav_check")
        subscribed = set()
        deadline = time.monotonic() + seconds
        try:
            while time.monotonic() < deadline and self._bytes < _MOST_BYTES:
                for name, (kind, *_) in ros.get_topic_names_and_types():
                    if "/relnav/" not in name and kind not in _TYPES:
                        self.topics[name] = kind.replace("CustomMsg", "CustomMsg (live)")  # so that it is named
                    topic = Topic(name, kind, latched=name.endswith(topics.TF_STATIC.name))
                    offers = ros.get_publishers_info_by_topic(name) if kind in _TYPES and name not in subscribed else ()
                    if offers and kind == topics.TF.type and not message_type(topic):
                        logging.getLogger("relnav").warning(topics.NO_TF2_MSGS)
                        subscribed.add(name)
                    elif offers and "/relnav/" not in name and message_type(topic):
                        reliable = all(offer.qos_profile.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
                        ros.create_subscription(
                            message_type(topic),
                            name,
                            partial(self._keep, topic),
                            qos(topic, 50, reliable=reliable),
                            raw=True,
                        )
                        subscribed.add(name)
                rclpy.spin_once(ros, timeout_sec=0.05)
        finally:
            ros.destroy_node()
            rclpy.try_shutdown()

    def _keep(self, topic: Topic, data: bytes) -> None:
        self.topics[topic.name] = topic.type
        self._heard.append((topic.name, time.time_ns(), data))
        self._bytes += len(data)

    def scenario_yaml(self) -> None:
        return None

    def messages(self, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
        return (message for message in self._heard if message[0] in wanted)
