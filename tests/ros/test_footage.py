"""The times, the orientation and the kind of the frames in a folder or a video."""

import struct

import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

from relnav._inputs import open_recording
from relnav._scenario import dumped
from relnav.cli.pose import bag_scans
from relnav_io.errors import InputError
from relnav_io.files import yaml_text
from relnav_ros.messages import cdr, images

NOON_S = 1_774_008_000
SMALL = {"camera.width": 32, "camera.height": 16}
LENS = {"width": 32, "height": 16, "fx": 10, "fy": 20, "cx": 4, "cy": 2}
PICTURE = np.random.default_rng(900).integers(0, 255, (16, 32), np.uint8)


def entries(path, changes, scenario=None):
    return [entry for _, second in open_recording(path, scenario, changes)[1].seconds() for entry in second]


def seconds(path, changes=SMALL, scenario=None):
    stamps_ns = np.array([entry.stamp_ns for entry in entries(path, changes, scenario)])
    return (stamps_ns - stamps_ns[0]) / 1e9


def pictures(path, changes):
    return [images.grey(cdr.parse(entry.data, entry.topic.type, "")) for entry in entries(path, changes)]


def scans(path, changes):
    scenario, recording = open_recording(path, None, changes)
    return [(t, scan) for t, scan, *_ in bag_scans(recording, scenario)]


def film(path, rate_hz, count):
    video = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"mp4v"), rate_hz, (32, 16), False)
    for _ in range(count):
        video.write(PICTURE)
    video.release()
    return path


def with_durations(path, periods):
    """Rewrite an MP4's table of durations. Its index comes last, so no offset moves."""
    data = bytearray(path.read_bytes())
    index = data.rindex(b"moov")
    table = data.index(b"stts", index) - 4
    (size,), (tick,) = struct.unpack_from(">I", data, table), struct.unpack_from(">I", data, table + 20)
    rows = b"".join(struct.pack(">II", 1, tick * each) for each in periods)
    data[table : table + size] = struct.pack(">I4sII", 16 + len(rows), b"stts", 0, len(periods)) + rows
    for box in (b"moov", b"trak", b"mdia", b"minf", b"stbl"):
        at = data.index(box, index) - 4
        struct.pack_into(">I", data, at, struct.unpack_from(">I", data, at)[0] + 16 + len(rows) - size)
    for box, offset in ((b"mvhd", 20), (b"tkhd", 24), (b"elst", 12), (b"mdhd", 20)):
        at = data.index(box, index) + offset
        struct.pack_into(">I", data, at, struct.unpack_from(">I", data, at)[0] * sum(periods) // len(periods))
    path.write_bytes(data)
    return path


def test_images_named_by_their_stamps_have_those_stamps(tmp_path):
    stamps_ns = [(NOON_S + second) * 10**9 + 125 for second in (0, 1, 2, 5, 6, 40)]
    for stamp_ns in stamps_ns:
        cv2.imwrite(str(tmp_path / f"{stamp_ns}.png"), PICTURE)
    assert [entry.stamp_ns for entry in entries(tmp_path, SMALL)] == stamps_ns


def test_each_frame_of_a_video_has_its_own_time_also_for_the_player(tmp_path, caplog):
    path = with_durations(film(tmp_path / "film.mp4", 2, 7), [1, 1, 3, 1, 2, 1, 1])
    times_s = np.array([0, 0.5, 1, 2.5, 3, 4, 4.5])
    assert seconds(path) == pytest.approx(times_s)
    (stored := tmp_path / "stored.yaml").write_text(yaml_text(dumped(open_recording(path, None, SMALL)[0])))
    assert seconds(path, {}, str(stored)) == pytest.approx(times_s)
    assert seconds(path, {**SMALL, "camera.rate_hz": 1}) == pytest.approx(2 * times_s)
    assert not caplog.messages


@pytest.mark.parametrize("name", ["film.mp4", "film.mkv", "film.avi"])
@pytest.mark.parametrize("changes", [{}, {"camera.rate_hz": 120}])
def test_a_video_may_have_120_frames_a_second(tmp_path, name, changes):
    assert seconds(film(tmp_path / name, 120, 30), SMALL | changes) == pytest.approx(np.arange(30) / 120, abs=1e-6)


def photograph(path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(PICTURE).save(path, exif=exif)
    return path


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_photograph_is_turned_as_a_viewer_turns_it_if_that_fits_the_calibration(tmp_path, caplog, orientation):
    shown = np.array(ImageOps.exif_transpose(Image.open(photograph(tmp_path / "1.jpg", orientation))))
    (read,) = pictures(tmp_path, {"camera.width": shown.shape[1], "camera.height": shown.shape[0]})
    assert np.array_equal(read, shown)
    assert f"the EXIF orientation {orientation} is applied" in caplog.text


def test_photographs_stay_as_stored_if_only_that_fits_whichever_way_the_camera_was_held(tmp_path, caplog):
    for number, orientation in enumerate((6, 1, 8)):
        photograph(tmp_path / f"{number}.png", orientation)
    photograph(tmp_path / "3.png", 3)
    assert np.array_equal(pictures(tmp_path, SMALL), [PICTURE] * 4)
    assert "the EXIF orientation 6 is not applied" in caplog.text


@pytest.fixture
def frames(tmp_path):
    (folder := tmp_path / "frames").mkdir()
    depth_mm = np.zeros((16, 32), np.uint16)
    depth_mm[12, 9] = 2000
    for number in (0, 1, 3):
        cv2.imwrite(str(folder / f"{number:06}.png"), depth_mm)
    return folder


@pytest.mark.parametrize(
    "changes",
    [
        {"lidar.lens": LENS},
        {"lidar.lens": LENS, "camera.enabled": False, "topics.depth": "/camera/depth/image_rect_raw"},
        {"camera": {**LENS, "enabled": False}},
    ],
)
def test_a_folder_of_depth_images_gives_scans(frames, changes):
    read = scans(frames, {**changes, "lidar.rate_hz": 5})
    assert [(t, scan.points_m.tolist()) for t, scan in read] == [(t, [[1, 1, 2]]) for t in (0, 0.2, 0.6)]


def test_depth_images_with_no_lens_are_named_as_such(frames, caplog):
    with pytest.raises(InputError, match=r"depth images of 32 x 16 need a lens of that size; set lidar\.lens"):
        scans(frames, {"camera.enabled": False})
    assert len(pictures(frames, SMALL)) == 3
    assert "if they hold depths, set lidar.lens" in caplog.text


def save_cloud(path, name, kind, times):
    np.save(path, np.array([(1000, 2000, 3000, t) for t in times], [*((axis, "f4") for axis in "xyz"), (name, kind)]))


@pytest.mark.parametrize(
    ("name", "kind", "times"),
    [
        ("t", "u4", lambda start_s: [0, 50_000_000]),
        ("offset_time", "i8", lambda start_s: [0, 50_000_000]),
        ("time", "f4", lambda start_s: [0, 0.05]),
        ("timestamp", "f8", lambda start_s: [start_s, start_s + 0.05]),
        ("timestamp", "u8", lambda start_s: [start_s * 10**9, start_s * 10**9 + 50_000_000]),
    ],
)
@pytest.mark.parametrize("first_number", [0, NOON_S])
def test_a_folder_of_clouds_gives_scans_with_their_point_times(tmp_path, name, kind, times, first_number):
    for second in (0, 1, 3):
        save_cloud(tmp_path / f"{first_number + second}.npy", name, kind, times(NOON_S + second))
    read = scans(tmp_path, {"lidar.unit_m": 0.001})
    assert [t for t, _ in read] == pytest.approx([0, 1, 3], abs=1e-6)
    assert read[-1][1].points_m.tolist() == [[1, 2, 3]] * 2
    assert read[-1][1].times_s.tolist() == [0, 0.05]


def test_a_broken_cloud_is_an_empty_scan_and_a_folder_of_them_is_refused(tmp_path, caplog):
    (tmp_path / "0.npy").write_bytes(b"nothing")
    with pytest.raises(InputError, match=r"0\.npy: unreadable cloud"):
        scans(tmp_path, {})
    save_cloud(tmp_path / "1.npy", "timestamp", "f8", [NOON_S])
    assert [(t, len(scan)) for t, scan in scans(tmp_path, {})] == [(0, 0), (1, 1)]
    assert "0.npy: unreadable cloud" in caplog.text


@pytest.mark.parametrize(("changes", "warned"), [({}, True), ({"lidar.scanning": False}, False)])
def test_clouds_that_have_lost_their_point_times_get_a_warning(tmp_path, caplog, changes, warned):
    np.save(tmp_path / "0.npy", np.eye(3))
    assert len(scans(tmp_path, changes)) == 1
    assert ("the clouds have no point times" in caplog.text) == warned
