"""A short recording of ours, and the same as other drivers and recorders would have made it."""

from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from hypothesis import strategies as st
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from relnav_ros.bags.reader import Bag
from relnav_ros.messages import cdr, clouds, decode

from support import DATA

IMAGE, INFO, CLOUD = "/camera/image_raw", "/camera/camera_info", "/lidar/points"
ODOMETRY, IMU, TRUTH = "/chaser/odometry", "/chaser/imu", "/truth/odometry"
S = 10**9


@dataclass
class Logged:
    topic: str
    second: int
    logged_ns: int
    message: Any


@cache
def _recorded():
    bag = Bag(DATA / "release_0_1/run")
    stored = list(bag.messages({IMAGE, INFO, CLOUD, ODOMETRY, IMU, TRUTH}))
    stored.sort(key=lambda row: (row[1], row[0]))
    return [
        Logged(name, (ns - stored[0][1]) // S, ns, cdr.parse(data, bag.topics[name], name)) for name, ns, data in stored
    ]


def recorded():
    """13 s of `demo` through a camera of 960 x 640, to be altered at will."""
    return deepcopy(_recorded())


def on(topic, log):
    return [row for row in log if row.topic == topic]


def true_states():
    return np.array([decode.odometry(row.message) for row in on(TRUTH, _recorded())])


def pictures():
    return [row.message.data.reshape(640, 960) for row in on(IMAGE, _recorded())]


def write(path, log):
    """sqlite3, by rosbags' own writer."""
    with Writer(path, version=8) as writer:
        links = {}
        for row in log:
            if row.topic not in links:
                links[row.topic] = writer.add_connection(row.topic, row.message.__msgtype__, typestore=cdr.types())
            writer.write(links[row.topic], row.logged_ns, cdr.written(row.message))
    return path


def shift(message, by_s):
    message.header.stamp = cdr.header(decode.stamp_ns(message) + round(by_s * S)).stamp


def points_of(cloud):
    return clouds.columns(cloud, ("x", "y", "z"), "")


def put_points(cloud, points, time=None):
    """`time` is a further field: its name, its NumPy type and its value."""
    rows = np.zeros(len(points), [(axis, "<f4") for axis in "xyz"] + ([time[:2]] if time else []))
    rows["x"], rows["y"], rows["z"] = points.T
    if time:
        rows[time[0]] = time[2]
    codes = {"<u4": 6, "<f4": 7, "<f8": 8}
    cloud.fields = [
        cdr.made("sensor_msgs/msg/PointField", name, offset, codes[kind.str], 1)
        for name, (kind, offset) in rows.dtype.fields.items()
    ]
    cloud.height, cloud.width, cloud.point_step, cloud.row_step = 1, len(rows), rows.itemsize, rows.nbytes
    cloud.data = np.frombuffer(rows.tobytes(), np.uint8)


def static_transforms(logged_ns, *links):
    """A link is a parent, a child, a position and a Rotation."""

    def made(kind, *fields):
        return cdr.made(f"geometry_msgs/msg/{kind}", *fields)

    stamped = [
        made(
            "TransformStamped",
            cdr.header(logged_ns, parent),
            child,
            made("Transform", made("Vector3", *position), made("Quaternion", *turn.as_quat())),
        )
        for parent, child, position, turn in links
    ]
    return Logged("/tf_static", 0, logged_ns, cdr.made("tf2_msgs/msg/TFMessage", stamped))


def mutations(sample):
    """For Hypothesis: a file with a few bytes changed, or any few bytes."""
    edits = st.tuples(st.integers(0, len(sample)), st.integers(0, 4), st.binary(max_size=4))
    return st.binary(max_size=60) | edits.map(lambda e: sample[: e[0]] + e[2] + sample[e[0] + e[1] :])


def as_ros1(log):
    """Topic, type, log time and bytes."""
    for row in log:
        kind = row.message.__msgtype__
        yield row.topic, kind, row.logged_ns, bytes(cdr.types().cdr_to_ros1(cdr.written(row.message), kind))


def write_ros1_bag(path, log, compression=rosbag1.Writer.CompressionFormat.LZ4):
    writer, links, store = rosbag1.Writer(path), {}, get_typestore(Stores.ROS1_NOETIC)
    if compression:
        writer.set_compression(compression)
    with writer:
        for topic, kind, logged_ns, data in as_ros1(log):
            if topic not in links:
                links[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(links[topic], logged_ns, data)


def write_ros1_mcap(path, log):
    with path.open("wb") as file:
        writer, links = McapWriter(file), {}
        writer.start("ros1")
        for topic, kind, logged_ns, data in as_ros1(log):
            if topic not in links:
                schema = writer.register_schema(kind.replace("/msg", ""), "ros1msg", b"")
                links[topic] = writer.register_channel(topic, "ros1", schema)
            writer.add_message(links[topic], logged_ns, data, logged_ns)
        writer.finish()
