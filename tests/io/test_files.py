import io
import struct
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from PIL import Image
from sensor_msgs.msg import PointCloud2

from relnav._scenario import load_scenario
from relnav_geometry.sensors import Camera
from relnav_geometry.target import load_target
from relnav_io.errors import InputError
from relnav_io.files import parse_yaml, read_csv, replacing
from relnav_io.images import decompress
from relnav_perception.camera.detections import Detections
from relnav_ros.messages import clouds

from drivers import mutations
from support import DATA

CLEAN = "t,marker,u,v\n0,A,10.5,20\n1,B,11,21.25\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "letter case": CLEAN.swapcase().encode(),
    "title and blank rows": b"Run 7,,,\n\n" + CLEAN.replace("\n", "\n,,,\n").encode(),
    "reversed and repeated": b"t,marker,u,v\n1,B,11,21.25\n0,A,10.5,20\n0,A,10.5,20\n",
}


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
def test_detections_read_the_same_however_they_were_saved(tmp_path, envisat, data):
    (path := tmp_path / "d.csv").write_bytes(data)
    frames = [(t, c.marker.tolist(), c.pixels.tolist()) for t, c in Detections(path, envisat, Camera())]
    assert frames == [(0, [0], [[10.5, 20]]), (1, [1], [[11, 21.25]])]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,marker,u,v\n0,A,10,5,20\n", "line 2: 5 cells"),
        ('t,marker,u,v\n0,A,"1,234",20\n', "line 2: u is '1,234'"),
        ("t,marker,u,v\n0,Z9,1,2\n", "no marker 'Z9'"),
        ("t,marker,u,v,depht\n0,A,1,2,3\n", "did you mean 'depth'"),
        ("t,marker,u,v\n0,A,1,2\n1e6,A,1,2\n", "limit of 100,000 seconds"),
        ("t,marker,u\n", "no header line"),
    ],
)
def test_an_ambiguous_detections_file_is_refused_by_name(tmp_path, envisat, text, message):
    (path := tmp_path / "d.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Detections(path, envisat, Camera())


@pytest.mark.parametrize("row", ['0,A,"1,032.5",20', "0;A;1.032,5;20", "0;A;1\xa0032,5;20", "0;A;1'032.5;20"])
def test_thousands_may_be_set_apart_where_the_decimals_tell_the_marks_apart(tmp_path, envisat, row):
    (path := tmp_path / "d.csv").write_text(f"{row[1].join(['t', 'marker', 'u', 'v'])}\n{row}\n", "utf-8")
    ((_, corners),) = Detections(path, envisat, Camera())
    assert corners.pixels.tolist() == [[1032.5, 20]]


@pytest.mark.parametrize("row", ["5,C,#DIV/0!,3", "5,C,,3", "5,C,nan,3", "5,C", "5,Z9,1,2", "5e4,C,1,2", "5,C,1e9,2"])
def test_one_bad_row_costs_that_row_and_its_line_is_named(tmp_path, envisat, caplog, row):
    good = [f"{t},A,{10 + t},20" for t in range(10)]
    (path := tmp_path / "d.csv").write_text("\n".join(["t,marker,u,v", *good[:6], row, *good[6:]]))
    frames = [(t, corners.pixels.tolist()) for t, corners in Detections(path, envisat, Camera())]
    assert frames == [(t, [[10 + t, 20]]) for t in range(10)]
    (line,) = caplog.messages
    assert line.startswith(f"{path}: line 8: ")


@pytest.mark.parametrize("placeholder", ["0,0", "-1,-1", "9999,9999", "nan,nan", ",", "960,640"])
def test_a_placeholder_for_an_unseen_corner_is_as_good_as_no_row(tmp_path, caplog, placeholder):
    def read(text):
        (path := tmp_path / "d.csv").write_text(text)
        return [(t, c.marker.tolist(), c.pixels.tolist()) for t, c in Detections(path, box, Camera())]

    box, text = load_target(DATA / "box_blackout/target.yaml"), (DATA / "field/unseen_as_zero.csv").read_text()
    without = read("".join(line for line in text.splitlines(True) if ",0,0," not in line))
    assert not caplog.messages
    assert read(text.replace(",0,0,", f",{placeholder},")) == without
    noted = f"{text.count(',0,0,')} rows with a placeholder such as ({placeholder.replace(',', ', ')})"
    assert (noted in caplog.text) == placeholder[-1].isdigit()


def test_a_scenario_pasted_with_its_code_fence_is_read_and_its_lines_keep_their_numbers(tmp_path):
    (path := tmp_path / "mine.yaml").write_text("```yaml\ncamera:\xa0{fx: 900}\n```\n", "utf-8")
    assert load_scenario(path).camera.fx == 900
    path.write_text("```yaml\ncamera:\n\tfx: 900\n```\n")
    with pytest.raises(InputError, match=r"line 3: .*indent with spaces"):
        load_scenario(path)


def test_a_last_line_cut_off_by_a_kill_is_left_out(tmp_path):
    (path := tmp_path / "d.csv").write_text(CLEAN + "2,C,1,20,3")
    assert [row.text("marker") for row in read_csv(path, ["t", "v"], torn_end=True)] == ["A", "B"]


BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 8}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "YAML values"),
        ("[" * 50, "YAML nesting"),
        ("a: &a [*a]", "contains itself"),
        ("a: 1\na: 2", "given twice"),
        ("a: !!python/object/apply:print [1]", "not valid YAML"),
    ],
)
def test_yaml_that_would_explode_or_run_code_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "file")


def test_yaml_keys_stay_names_and_a_leading_zero_is_not_octal():
    assert parse_yaml("{NO: 010, 1: 2}", "file") == {"NO": 10, "1": 2}


def png():
    Image.fromarray(np.arange(256, dtype=np.uint8).reshape(16, 16)).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


@given(
    csv=mutations(CLEAN.encode()),
    yaml=mutations(b"camera: {fx: 1e3}\norbit:\n  epoch: 2026-01-01\n"),
    image=mutations(png()),
)
def test_any_bytes_give_a_value_or_our_own_error(tmp_path_factory, envisat, csv, yaml, image):
    path = tmp_path_factory.getbasetemp() / "any.bytes"
    with suppress(InputError):
        path.write_bytes(csv)
        assert np.isfinite(Detections(path, envisat, Camera()).times).all()
    with suppress(InputError):
        path.write_bytes(yaml)
        assert load_scenario(path).camera.fx > 0
    with suppress(InputError):
        assert decompress(image, "image").dtype == np.uint8


def test_an_oversized_image_is_refused_before_it_is_unpacked():
    header = b"IHDR" + struct.pack(">II", 9000, 9000) + png()[24:29]
    with pytest.raises(InputError, match="limit of 64,000,000 image pixels"):
        decompress(png()[:12] + header + struct.pack(">I", zlib.crc32(header)) + png()[33:], "image")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "model").write_text("old")
    with pytest.raises(RuntimeError), replacing(path) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("model", "old")]


def test_input_past_a_limit_is_refused_by_the_limits_name(tmp_path, envisat):
    with (path := tmp_path / "big.yaml").open("wb") as file:
        file.truncate(1_000_001)
    with pytest.raises(InputError, match="limit of 1,000,000 YAML bytes"):
        load_scenario(path)
    path.write_text("markers_m:" + "".join(f"\n  m{n}: [{n / 100}, {n % 2}, 0]" for n in range(257)))
    with pytest.raises(InputError, match=r"markers_m: .*256"):
        load_target(path)
    for rows, limit in (([f"0,,{n},1" for n in range(1025)], "corners in"), (["0,A,1,1", "100001,A,1,1"], "seconds")):
        (path := tmp_path / "many.csv").write_text("\n".join(["t,marker,u,v", *rows]))
        with pytest.raises(InputError, match=f"past the limit of .* {limit}"):
            Detections(path, envisat, Camera())
    with pytest.raises(InputError, match="limit of 5,000,000 points"):
        clouds.cloud(PointCloud2(width=5_000_001, height=1), 2.0)
