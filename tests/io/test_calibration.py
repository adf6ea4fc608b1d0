import json
from contextlib import suppress

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from relnav import InputError, load_scenario
from relnav_geometry.sensors import read_calibration

from drivers import mutations
from support import DATA

NAMES = ["opencv.yml", "opencv.xml", "camchain.yaml", "speed.json"]
SAMPLES = {name: (DATA / "field" / name).read_text() for name in NAMES}
SAVED = {
    "as written": str.encode,
    "on Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "by PowerShell": lambda text: text.encode("utf-16"),
    "with a code fence": lambda text: f"```\n{text}\n```\n".encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("name", NAMES)
def test_each_tools_calibration_gives_the_same_lens(tmp_path, name, save):
    (path := tmp_path / name).write_bytes(save(SAMPLES[name]))
    camera = load_scenario("demo", {"camera.calibration": str(path)}).camera
    assert (camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy) == (
        (1920, 1280, 1920, 1280, 960, 640)
    )
    assert (camera.distortion_model, camera.distortion[:2]) == ("plumb_bob", (-0.1, 0))


def test_a_kalibr_chain_gives_its_first_camera_with_a_note_or_the_one_that_is_named(tmp_path, caplog):
    first = yaml.safe_load(SAMPLES["camchain.yaml"])["cam0"]
    second = {**first, "intrinsics": [700, 710, 320, 240], "distortion_model": "equidistant"}
    (path := tmp_path / "chain.yaml").write_text(yaml.safe_dump({"cam0": first, "cam1": second}))
    assert read_calibration(path)["fx"] == 1920
    assert "for another, name chain.yaml#cam1" in caplog.text
    named = read_calibration(tmp_path / "chain.yaml#cam1")
    assert (named["fx"], named["fy"], named["distortion_model"]) == (700, 710, "equidistant")


def test_a_matrix_that_is_written_by_columns_is_read_as_such(tmp_path):
    content = {"width": 640, "height": 480, "intrinsic_matrix": [525, 0, 0, 0, 526, 0, 319.5, 239.5, 1]}
    (path := tmp_path / "open3d.json").write_text(json.dumps(content))
    assert [read_calibration(path)[key] for key in ("fx", "fy", "cx", "cy")] == [525, 526, 319.5, 239.5]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.yaml", SAMPLES["camchain.yaml"].replace("pinhole", "omni"), "'omni' is not modelled"),
        ("a.json", "// mine\n" + SAMPLES["speed.json"], "not valid JSON"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        ("a.xml", SAMPLES["opencv.xml"].ljust(1_000_001), "limit of 1,000,000"),
        ("a.yml", "image_width: 640", "no camera_matrix"),
    ],
    ids=["another projection", "a comment", "entities", "too large", "no matrix"],
)
def test_a_calibration_that_cannot_be_used_says_why(tmp_path, name, text, words):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words):
        read_calibration(path)


@pytest.mark.parametrize("name", NAMES)
@given(data=st.data())
def test_any_bytes_give_a_lens_or_our_own_error(tmp_path_factory, name, data):
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(data.draw(mutations(SAMPLES[name].encode())))
    with suppress(InputError):
        assert read_calibration(path)["fx"] > 0
