"""Recordings that relnav did not make."""

import sqlite3
import tracemalloc
from contextlib import closing

import cv2
import numpy as np
import pytest
import zstandard
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rclpy.serialization import serialize_message
from rosbags.rosbag2 import Reader, Writer
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CompressedImage

from relnav import InputError, load_scenario, read_run, simulate
from relnav._scenario import resolve
from relnav_analysis.metrics import state_errors
from relnav_analysis.run_folder import STATE, aligned
from relnav_ros.bags.reader import Bag
from relnav_ros.bags.recording import Recording
from relnav_ros.bags.writer import BagWriter
from relnav_ros.messages import cdr, encode
from relnav_ros.topics import IMAGE

from support import refusal, relnav

START_NS = 1_790_000_000 * 10**9
CLEAN = {"duration_s": 40, "seed": 902, "truth.dark_spans_s": []}
FOREIGN = {
    "camera": {
        "width": 1440,
        "height": 1080,
        "fx": 1400,
        "fy": 1400,
        "cx": 700,
        "cy": 555,
        "distortion": [-0.3, 0.1, 0, 0, 0],
        "frame_id": "eye",
    },
    "lidar": {"rate_hz": 1.25, "position_m": [0.3, 0, 0.1], "rpy_rad": [0.3, 0.05, -1.5], "frame_id": "laser"},
}


def write_bag(path, messages):
    """sqlite3, by rosbags' own writer. A message is (topic, type, stamp, bytes)."""
    with Writer(path, version=8) as writer:
        connections = {}
        for topic, kind, stamp_ns, data in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=cdr.types())
            writer.write(connections[topic], stamp_ns, data)
    return path


def entry(topic, message, stamp_ns):
    return topic, f"sensor_msgs/msg/{type(message).__name__}", stamp_ns + 30_000_000, serialize_message(message)


def mounts(world):
    links = [
        encode.transform(0, "base_link", s.frame_id, s.position_m, Rotation.from_matrix(s.R_body_sensor).as_quat())
        for s in (world.camera, world.lidar)
    ]
    parsed = [cdr.parse(serialize_message(link), "geometry_msgs/msg/TransformStamped", "") for link in links]
    return (
        "/tf_static",
        (kind := "tf2_msgs/msg/TFMessage"),
        START_NS,
        bytes(cdr.types().serialize_cdr(cdr.types().types[kind](parsed), kind)),
    )


def recorded(world, truth, foreign):
    if foreign:
        yield mounts(world)
    for reading in simulate(world):
        stamp_ns, truth[reading.t] = START_NS + round(reading.t * 1e9), reading.truth
        if reading.image is not None and foreign:
            jpeg = cv2.imencode(".jpg", reading.image, [cv2.IMWRITE_JPEG_QUALITY, 90])[1].tobytes()
            yield entry("/rig/eye/camera_info", encode.camera_info(stamp_ns, world.camera), stamp_ns)
            yield entry(
                "/rig/eye/image/compressed",
                CompressedImage(header=encode.header(stamp_ns, "eye"), format="jpeg", data=jpeg),
                stamp_ns,
            )
        elif reading.image is not None:
            yield entry("/camera/image_raw", encode.image(stamp_ns, "camera_optical", reading.image), stamp_ns)
        if reading.cloud is not None:
            cloud = encode.cloud(stamp_ns, world.lidar.frame_id, reading.cloud)
            if foreign:
                cloud.data, cloud.point_step, cloud.row_step = (
                    np.pad(reading.cloud, ((0, 0), (0, 9))).tobytes(),
                    48,
                    48 * cloud.width,
                )
            yield entry("/ouster/points" if foreign else "/lidar/points", cloud, stamp_ns)


def test_a_bag_unlike_ours_in_every_way_is_tracked_within_twice_the_clean_error(tmp_path):
    errors = {}
    for name, changes in {"clean": {}, "foreign": FOREIGN}.items():
        truth = {}
        bag = write_bag(tmp_path / name, recorded(load_scenario("demo", {**CLEAN, **changes}), truth, bool(changes)))
        relnav("process", bag, "--scenario", "demo", "--out", tmp_path / f"{name}_run")
        run, t = read_run(tmp_path / f"{name}_run"), np.arange(15, 41.0)
        assert run.truth is None
        assert set(run.estimate["mode"][15:]) <= {"tracking", "lidar_only"}
        squares = state_errors(np.array([truth[second] for second in t]), aligned(run.estimate, STATE, t)) ** 2
        errors[name] = np.sqrt([squares[:, :3].mean(), squares[:, 6:9].mean()])
    assert (errors["foreign"] < 2 * errors["clean"]).all()
    found = relnav("check", bag).stdout
    for words in (
        "/ouster/points is read as lidar/points: 1.25 Hz",
        "plumb_bob",
        "(0.3, 0, 0.1) m",
        "the model finds a pose",
    ):
        assert words in found
    assert "lidar.clock_offset_s=" in refusal("check", bag, "--set", "lidar.clock_offset_s=2")


def tiny(stamp_s, topic="/camera/image_raw", frame=""):
    stamp_ns = START_NS + round(stamp_s * 1e9)
    return entry(topic, encode.image(stamp_ns, frame, np.zeros((16, 16), np.uint8)), stamp_ns)


def seconds_of(path):
    defaults = resolve({}, "defaults")
    recording = Recording(Bag(path), defaults.topics, defaults)
    return [((second - START_NS) // 10**9, len(entries)) for second, entries in recording.seconds()], recording.dropped


def test_stamps_out_of_order_are_sorted_and_repeats_are_dropped(tmp_path):
    stamps_s, logged_s = [1, 3, 2, 3, 4, 5, 20, 21, 2.5], [1, 3, 3.1, 3.2, 4, 5, 20, 21, 21.1]
    messages = [(*tiny(s)[:2], tiny(at)[2], tiny(s)[3]) for s, at in zip(stamps_s, logged_s, strict=True)]
    seconds, dropped = seconds_of(write_bag(tmp_path / "bag", messages))
    assert [second for second, count in seconds if count] == [1, 2, 3, 4, 5, 20, 21]
    assert dropped == 2
    assert [second for second, _ in seconds] == list(range(1, 22))


def test_a_split_and_compressed_bag_without_metadata_is_read_in_order(tmp_path):
    (folder := tmp_path / "bag").mkdir()
    for n in (2, 10):
        packed = [(*message[:3], zstandard.compress(message[3])) for message in (tiny(n), tiny(n + 1))]
        part = write_bag(tmp_path / f"part{n}", packed)
        (folder / f"bag_{n}.db3.zstd").write_bytes(zstandard.compress(next(part.glob("*.db3")).read_bytes()))
    assert [second for second, count in seconds_of(folder)[0] if count] == [2, 3, 10, 11]


def write_as_humble(path, messages):
    """Humble's tables have neither type hashes nor message definitions."""
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE topics(id INTEGER PRIMARY KEY, name, type, serialization_format)")
        database.execute("CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER, data)")
        database.execute("CREATE INDEX timestamp_idx ON messages(timestamp)")
        database.execute("INSERT INTO topics VALUES (1, '/camera/image_raw', 'sensor_msgs/msg/Image', 'cdr')")
        database.executemany("INSERT INTO messages VALUES (NULL, 1, ?, ?)", (message[2:] for message in messages))


def write_mcap(path, messages, **options):
    with path.open("wb") as file:
        writer = McapWriter(file, **options)
        writer.start("ros2")
        schema = writer.register_schema("sensor_msgs/msg/Image", "ros2msg", b"")
        channel = writer.register_channel("/camera/image_raw", "cdr", schema)
        for _, _, stamp_ns, data in messages:
            writer.add_message(channel, stamp_ns, data, stamp_ns)
        writer.finish()


def test_mcap_files_of_any_compression_are_read_as_one_bag(tmp_path):
    for n, kind in ((1, CompressionType.NONE), (2, CompressionType.LZ4), (10, CompressionType.ZSTD)):
        write_mcap(tmp_path / f"bag_{n}.mcap", [tiny(10 * n)], compression=kind)
    write_mcap(tmp_path / "bag_11.mcap", [tiny(110)], use_chunking=False, use_statistics=False)
    assert [second for second, count in seconds_of(tmp_path)[0] if count] == [10, 20, 100, 110]


@pytest.mark.parametrize(("write", "name"), [(write_as_humble, "bag_0.db3"), (write_mcap, "bag_0.mcap")])
def test_a_bag_is_streamed_and_never_held_whole(tmp_path, write, name):
    picture, stamps = np.zeros((1000, 1000), np.uint8), range(START_NS, START_NS + 100 * 10**9, 10**9)
    write(tmp_path / name, (entry("", encode.image(ns, "", picture), ns) for ns in stamps))
    tracemalloc.start()
    try:
        assert seconds_of(tmp_path) == ([(second, 1) for second in range(100)], 0)
        assert tracemalloc.get_traced_memory()[1] < 20 * picture.nbytes
    finally:
        tracemalloc.stop()


def test_a_long_recording_is_split_into_files_that_rosbags_reads_as_one(tmp_path, monkeypatch):
    monkeypatch.setattr("relnav_ros.bags.writer._FILE_FLUSHES", 2)
    writer = BagWriter(tmp_path, [IMAGE], "{}")
    for n in range(1, 6):
        writer.write(IMAGE, *tiny(n)[2:])
        writer.flush()
    writer.close()
    assert len(list(tmp_path.glob("*.mcap"))) == 3
    assert seconds_of(tmp_path)[0] == [(n, 1) for n in range(1, 6)]
    with Reader(tmp_path) as reader:
        assert [data for _, _, data in reader.messages()] == [tiny(n)[3] for n in range(1, 6)]


def test_an_mcap_file_cut_anywhere_gives_what_came_before(tmp_path):
    writer = BagWriter(tmp_path / "bag", [IMAGE], "{}")
    for n in range(1, 6):
        writer.write(IMAGE, *tiny(n)[2:])
        writer.flush()
    data, counts = (tmp_path / "bag/bag_0.mcap").read_bytes(), set()
    writer.close()
    for size in range(len(data), 10, -37):
        (tmp_path / "cut.mcap").write_bytes(data[:size])
        counts.add(len(list(Bag(tmp_path / "cut.mcap").messages({"/camera/image_raw"}))))
    assert counts == set(range(6))


@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([tiny(1, "/left/image"), tiny(1, "/right/image")], "choose one of /left/image, /right/image"),
        ([tiny(1, frame="usb_cam")], "no mount is known for the frame 'usb_cam'"),
        ([tiny(1), tiny(10**6)], "limit of 100,000 seconds"),
    ],
    ids=["two cameras", "no mount", "a leap in time"],
)
def test_a_bag_that_cannot_be_used_says_why(tmp_path, messages, words):
    assert words in refusal("process", write_bag(tmp_path / "bag", messages), "--out", tmp_path / "run")


def test_a_file_that_is_no_bag_is_refused(tmp_path):
    for name in ("junk.mcap", "junk.db3"):
        (tmp_path / name).write_text("not a bag, though long enough for a header" * 9)
        with pytest.raises(InputError, match=name):
            Bag(tmp_path / name)
