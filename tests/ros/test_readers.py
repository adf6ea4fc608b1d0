"""ROS 1 bags, folders of images and videos: each streams, has its limits, and survives any bytes."""

import tracemalloc
from contextlib import suppress

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relnav_dynamics.setup import Setup
from relnav_io.errors import LIMITS, InputError
from relnav_ros import topics
from relnav_ros.bags.footage import open_messages
from relnav_ros.bags.recording import Recording
from relnav_ros.messages import cdr, images

from drivers import IMAGE, Logged, S, mutations, write_ros1_bag, write_ros1_mcap
from support import DATA

SETUP = Setup()


def as_log(pictures):
    for n, picture in enumerate(pictures, 1):
        fields = (cdr.header(n * S), *picture.shape, "mono8", 0, picture.shape[1], picture.ravel())
        yield Logged(IMAGE, n, n * S, cdr.made(topics.IMAGE.type, *fields))


def write_folder(path, pictures):
    path.mkdir()
    for n, picture in enumerate(pictures):
        cv2.imwrite(str(path / f"frame{n}.png"), picture)


def write_video(path, pictures):
    video = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"FFV1"), 1, pictures[0].shape[::-1], False)
    for picture in pictures:
        video.write(picture)
    video.release()


WRITERS = {
    "old.bag": lambda path, pictures: write_ros1_bag(path, as_log(pictures)),
    "plain.bag": lambda path, pictures: write_ros1_bag(path, as_log(pictures), None),
    "old.mcap": lambda path, pictures: write_ros1_mcap(path, as_log(pictures)),
    "frames": write_folder,
    "film.avi": write_video,
    "film.mkv": write_video,
}


def written(folder, name, count=3, size=16):
    """Picture n is all of grey level n."""
    WRITERS[name](folder / name, [np.broadcast_to(np.uint8(n), (size, size)).copy() for n in range(count)])
    return folder / name


def levels(path):
    recording = Recording(open_messages(path), topics.TopicNames(), SETUP)
    return [
        images.grey(cdr.parse(entry.data, entry.topic.type, ""))[0, 0]
        for _, entries in recording.seconds()
        for entry in entries
    ]


@pytest.mark.parametrize("name", WRITERS)
def test_the_frames_come_in_order_and_are_never_held_whole(tmp_path, name):
    levels(written(tmp_path, "old.mcap" if name == "frames" else "frames"))  # all that is loaded only once
    path = written(tmp_path, name, 250, 400)
    tracemalloc.start()
    try:
        assert levels(path) == list(range(250))
        assert tracemalloc.get_traced_memory()[1] < 100 * 400**2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "limit", "most"),
    [("frames", "images in a folder", 2), ("frames", "bytes in a bag's message or chunk", 100)]
    + [(name, "image pixels", 2_500_000) for name in WRITERS],
)
def test_each_has_its_limits(tmp_path, monkeypatch, name, limit, most):
    path = written(tmp_path, name, size=1600)
    monkeypatch.setitem(LIMITS, limit, most)
    with pytest.raises(InputError, match=f"past the limit of {most:,} {limit}"):
        levels(path)


@pytest.mark.parametrize("name", WRITERS)
def test_any_bytes_give_frames_or_our_own_error(tmp_path, name):
    path = written(tmp_path, name)
    file = path / "frame1.png" if path.is_dir() else path
    whole = file.read_bytes()

    @given(mutations(whole) | st.integers(0, len(whole)).map(lambda size: whole[:size]))
    def read(data):
        file.write_bytes(data)
        with suppress(InputError):
            assert len(levels(path)) <= 3

    read()


def test_a_playlist_under_a_videos_name_is_not_followed(tmp_path):
    (path := tmp_path / "list.mp4").write_text(f"ffconcat version 1.0\nfile {written(tmp_path, 'film.avi').name}\n")
    with pytest.raises(InputError, match="not an MP4"):
        levels(path)


def test_an_mcap_file_of_ros_1_by_another_writer_is_read():
    assert len(levels(DATA / "field/ros1.mcap")) == 1
